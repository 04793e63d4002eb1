import copy

import numpy as np
import pytest
from grids import case, grid_model, paper_model
from scipy.linalg import null_space

import ssopt
from ssopt.dynamics.auto.alone import Yardstick
from ssopt.dynamics.gauge import Gauge


def covariance(model, x, present=1.0):
    A = model.jacobian(x).toarray() * (present / model.sigma)[:, None]
    held = model.equalities(x)
    N = np.eye(len(x)) if held is None else null_space(held[0].toarray())
    return A, N @ np.linalg.inv(N.T @ A.T @ A @ N) @ N.T


@pytest.mark.parametrize("zero_injection", [False, True])
@pytest.mark.parametrize("name, room", [("ieee14", 1e-6), ("ieee118", 0.3)])
@pytest.mark.parametrize("kind", ["pmu", "dc", "ac"])
def test_the_gauge_has_the_dense_variances(kind, name, room, zero_injection):
    model = grid_model(kind, case(name), zero_injection=zero_injection)
    gauge = Gauge(model, x := model.operating_point())
    A, P = covariance(model, x)
    S = P * gauge.weak.information
    np.testing.assert_allclose(gauge.deviation, np.sqrt(np.diag(P)), rtol=room)
    np.testing.assert_allclose(gauge.weak.deviation, np.sqrt(np.diag(S @ P @ S.T)), rtol=room)
    np.testing.assert_allclose(gauge.weak.leverage, np.diag(A @ P @ A.T), atol=room)
    # A level is a part of the state: all of the weakest direction, and never much more.
    assert 0.9 < np.linalg.eigvals(S).real.max() < 1.5


def test_voltage_meters_hold_the_weak_directions():
    model = paper_model()
    share = Gauge(model, model.flat_state()).weak.share
    voltages = model.meters.of_type("v_re", "v_im")
    assert share[voltages].min() > 0.6
    assert share[~voltages].max() < 0.3


def test_a_frame_with_fewer_readings_has_noisier_levels():
    model = paper_model()
    gauge = Yardstick(model, x := model.operating_point())
    z = np.where(model.meters.of_type("v_re") & (model.meters.bus > 4), np.nan, model.measure(x))
    common = np.repeat([1.0, 0.0], 14)
    full, fewer = (common @ covariance(model, x, p)[1] @ common for p in (1, ~np.isnan(z)))
    noise = copy.deepcopy(gauge).alone(model, z, x).noise
    assert noise[:14].mean() == pytest.approx(fewer / full, rel=0.15)
    assert noise[:14].min() > 2
    assert noise[14:].max() < 1.3


def test_an_area_never_spans_meters_that_share_no_bus():
    net = case("ieee118")
    model = ssopt.PMUModel(net, ssopt.pmu_meters(net, ssopt.place_pmus(net)))
    gauge = Yardstick(model, x := model.operating_point())
    P = covariance(model, x)[1]
    levels = P * gauge.weak.information @ P * gauge.weak.information @ P
    correlation = levels / np.sqrt(np.outer(*[np.diag(levels)] * 2))
    assert correlation[gauge.areas == gauge.areas[:, None]].min() > 0.8
    assert gauge.areas.max() < model.n_states / 3
