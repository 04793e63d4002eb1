import copy
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from grids import PAPER_BOUNDS, case, grid_model, paper_model

import ssopt
from ssopt import losses

pytestmark = pytest.mark.filterwarnings("ignore:The voltage is")

QUIET, EVENT, AFTER = slice(30, 118), slice(120, 150), slice(150, None)


def errors(x, truth):
    return np.sqrt(((x - truth) ** 2).mean(axis=-1))


def tracker(model, window=1, **options):
    return ssopt.RMHE(model, window, "auto", solver="direct", **options)


def against_huber(model, data, estimator=None):
    pair = estimator or tracker(model), ssopt.MEstimator(model, solver="direct")
    return [errors(each.run(data).x, data.x) for each in pair]


@cache
def event(redundant, frames=220):
    net = case("ieee39-fault")
    meters = ssopt.pmu_meters(net, ssopt.place_pmus(net, redundant=redundant), 0.002, 0.002)
    model = ssopt.PMUModel(net, meters)
    return model, ssopt.simulate(model, truth="ieee39-fault", outliers=0.03)[:frames]


@pytest.mark.parametrize("redundant, window", [(True, 1), (False, 3)])
def test_it_beats_one_frame_through_a_fault_and_knows_its_error(redundant, window):
    model, data = event(redundant, 300)
    result = tracker(model, window).run(data, error_bars=True)
    ours = errors(result.x, data.x)
    huber = errors(ssopt.MEstimator(model, solver="direct").run(data).x, data.x)
    table, V = result.to_frame(), np.array([model.phasors(x) for x in data.x]).ravel()
    inside = np.array([
        abs(table["vm"] - abs(V)) < 1.96 * table["vm_std"],
        abs(table["va"] - np.degrees(np.angle(V))) < 1.96 * table["va_std"],
    ]).reshape(2, len(ours), -1)  # fmt: skip
    for phase, most in ((QUIET, 0.7), (EVENT, 1.1), (AFTER, 0.9)):
        assert ours[phase].mean() < most * huber[phase].mean()
        assert 0.9 < inside[:, phase].mean() < 0.99
    assert ours.max() < 1.5 * huber.max()

    learnt = result.learnt
    assert learnt["memory"][QUIET].median() > 1
    assert learnt["opened"][QUIET].median() == 0
    assert learnt["opened"][120] == 1
    assert learnt["walk"][120] > 100 * learnt["walk"][QUIET].median()
    settled = learnt[-20:]  # the machines swing for seconds
    assert settled["opened"].median() == 0
    assert settled["memory"].median() > 3 * learnt["memory"][EVENT].median()


@pytest.mark.parametrize("how", ["dropouts", "gaps"])
def test_it_does_so_with_missing_readings_or_frames(how):
    (model, full), rng = event(True), np.random.default_rng(0)
    kept = np.flatnonzero(rng.random(220) < (0.6 if how == "gaps" else 2))
    z = np.where(rng.random(full.z.shape) < 0.03 * (how == "dropouts"), np.nan, full.z)[kept]
    data = ssopt.Measurements(None, z, time=pd.Index(kept * 1.0))
    ours = errors(tracker(model).run(data).x, full.x[kept])
    huber = errors(
        ssopt.MEstimator(model, solver="direct", unobservable="nan").run(z).x, full.x[kept]
    )
    ours[np.isnan(huber)] = np.nan
    assert np.nanmean(ours[kept < 118]) < 0.75 * np.nanmean(huber[kept < 118])
    assert np.nanmean(ours[kept >= 120]) < 0.95 * np.nanmean(huber[kept >= 120])


def test_error_bars_grow_through_a_blackout():
    model, data = event(True)
    estimator, found = tracker(model), []
    with pytest.warns(ssopt.SsoptWarning, match="No recent reading"):
        for k, z in enumerate(data.z[140:200], 140):
            estimate = estimator.step(z * (np.nan if 175 <= k < 190 else 1))
            found.append((errors(estimate.x, data.x[k]), errors(estimate.std, 0)))
    error, std = np.transpose(found)
    assert std[49] > 10 * std[34]
    assert (error < 4 * std).all()
    assert error[50] < 1e-3


def test_on_the_papers_walk_it_is_as_good_as_being_told_q():
    model = paper_model()
    a = np.where(model.meters.of_type("v_re", "v_im"), 2.5, 3.0)
    options = {"loss": losses.Hampel(a, a + 1, a + 2), "bounds": PAPER_BOUNDS, "solver": "direct"}
    runs = [ssopt.simulate(model, 60, seed, 0.03, 1e-3, bounds=PAPER_BOUNDS) for seed in range(6)]
    learnt, told = (
        np.mean([errors(ssopt.RMHE(model, Q=Q, **options).run(d).x, d.x) for d in runs])
        for Q in ("auto", 1e-6)
    )
    assert learnt < 1.05 * told


@pytest.mark.parametrize("window", [1, 3])
@pytest.mark.parametrize("solver", ["direct", None])
def test_figure_nines_bad_data_is_rejected(window, solver):
    model = paper_model()
    wrong = [{"meter": name, "frames": [22], "relative": 0.6} for name in ("v_re 2", "v_im 7")]
    data = ssopt.simulate(model, 26, drift=1e-3, gross_errors=wrong)
    result = ssopt.RMHE(model, window, "auto", solver=solver).run(data)
    rejected = np.array(model.meters.labels)[result.weights[22] == 0]
    assert set(rejected) == {"v_re 2", "v_im 7"}
    assert errors(result.x, data.x)[22:].max() < 2.5e-3


@pytest.mark.parametrize("window", [1, 3])
def test_a_lone_error_on_any_critical_meter_is_rejected(window):
    model, _ = event(False)
    data = ssopt.simulate(model, truth="ieee39-fault")
    critical = np.isnan(ssopt.WLS(model).step(data.z[0]).normalised_residual)
    settled = tracker(model, window)
    settled.run(data.z[:50])
    assert critical.sum() > 40
    for meter in np.flatnonzero(critical)[::3]:
        estimator, z = copy.deepcopy(settled), data.z[50:53].copy()
        z[0, meter] += 20 * model.sigma[meter]
        result = estimator.run(z, resume=True)
        assert list(result.weights[:, meter]) == [0, 1, 1]
        assert errors(result.x, data.x[50:53]).max() < 1e-3


def test_errors_on_a_few_scattered_voltage_meters_are_no_event():
    model, _ = event(False)
    data = ssopt.simulate(model, truth="ieee39-fault")[:51]
    apart = np.isin(model.meters.bus, [10, 20, 22])  # neighbours would bear each other out
    wrong, z = np.flatnonzero(model.meters.of_type("v_re") & apart), data.z.copy()
    z[-1, wrong] += 20 * model.sigma[wrong]
    result = tracker(model).run(z)
    assert result.learnt["doubted"].iloc[-1] == len(wrong) == 3
    assert not result.weights[-1, wrong].any()
    assert errors(result.x[-1], data.x[-1]) < 1e-3


@pytest.mark.parametrize(
    "step, late",
    [
        ({"buses": [9, 10, 11, 12, 13, 14], "scale": 0.96, "turn": -0.05}, 0),
        ({"buses": list(range(1, 15)), "scale": 0.97}, 0),  # which the currents hardly show
        ({"buses": list(range(1, 15)), "turn": 0.03}, 0),
        ({"buses": [14], "scale": 0.97}, 0),  # two currents
        ({"buses": [8], "scale": 0.95}, 1),  # one, which might as well be wrong
    ],
)
def test_a_step_is_followed_as_soon_as_it_can_be_told_from_an_error(step, late):
    model = paper_model()
    data = ssopt.simulate(model, 50, 1, drift=3e-4, steps=[{"start": 20, **step}])
    result = tracker(model).run(data)
    assert abs(result.x - data.x)[20 + late :].max() < 0.01
    assert errors(result.x, data.x)[40:].mean() < 1.3e-3


def test_a_critical_meter_at_half_rate_is_believed_in_its_second_reading():
    model = paper_model()
    data = ssopt.simulate(model, 30, steps=[{"start": 20, "buses": [8], "scale": 0.9}])
    data.z[1::2, model.meters.bus == 7] = np.nan
    assert abs(tracker(model).run(data).x - data.x)[22:].max() < 0.01


@pytest.mark.parametrize("window", [1, 3])
def test_an_error_in_the_first_frame_does_not_outvote_the_second(window):
    model = paper_model()
    data = ssopt.simulate(model, 4, gross_errors=[{"meter": "i_re 7-8", "frames": [0], "add": 1}])
    error = abs(tracker(model, window).run(data).x - data.x).max(axis=1)
    assert error[0] > 0.1
    assert error[1:].max() < 0.01


@pytest.mark.parametrize("window", [1, 3])
@pytest.mark.parametrize("redundant, buses", [(False, [6]), (False, [29]), (True, [19, 20, 34])])
def test_buses_that_go_unseen_through_a_fault_say_how_wrong_they_may_be(redundant, buses, window):
    model, data = event(redundant)
    estimator, z = tracker(model, window), data.z[100:132].copy()
    z[18:27, np.isin(model.meters.bus, buses)] = np.nan
    for frame, x in zip(z, data.x[100:], strict=False):
        estimate = estimator.step(frame)
        assert abs(model.phasors(estimate.x)).max() < 1.15
        assert (abs(estimate.x - x) < 0.01 + 6 * estimate.std).all()


def test_an_event_on_a_large_grid_opens_only_its_own_area():
    net = case("ieee300")
    model = ssopt.PMUModel(net, ssopt.pmu_meters(net, ssopt.place_pmus(net)))
    near = net.branches.query("from_bus == 15 or to_bus == 15")[["from_bus", "to_bus"]]
    step = {"start": 15, "buses": np.unique(near).tolist(), "scale": 0.95, "turn": 0.03}
    data = ssopt.simulate(model, 18, outliers=0.03, drift=1e-4, steps=[step])
    result = tracker(model).run(data)
    huber = errors(ssopt.MEstimator(model, solver="direct").run(data).x, data.x)
    assert 0 < result.learnt["opened"][15] < 0.25
    assert errors(result.x, data.x)[15:].mean() < 0.7 * huber[15:].mean()
    at = np.isin(model.state_buses, step["buses"])
    assert abs(result.x - data.x)[15, at].max() < 0.015


@pytest.mark.parametrize("kind", ["ac", "dc", "hybrid", "polar"])
def test_load_ramps_and_steps(kind):
    model = grid_model(kind)
    data = ssopt.simulate(model, 75, outliers=0.03, loads={0: 1, 15: 1, 40: 1.2, 54: 1.2, 55: 0.9})
    ours, huber = against_huber(model, data)
    for phase in np.split(np.arange(75), [15, 40, 55, 62]):
        assert ours[phase].mean() < huber[phase].mean()
    assert ours.max() < (1.5 if kind == "polar" else 1.1) * huber.max()


@pytest.mark.parametrize("kind", ["pmu", "polar"])
def test_it_follows_a_frequency_that_changes(kind):
    model = grid_model(kind)
    rate = np.interp(np.arange(120), [20, 70, 80, 120], [0, 0.1, 0.1, 0.05])  # up to 0.5 Hz
    V = model.phasors(model.operating_point()) * np.exp(1j * rate.cumsum())[:, None]
    truth = pd.DataFrame({
        "frame": np.arange(120).repeat(14), "bus": np.tile(model.net.bus_numbers, 120),
        "vm": abs(V).ravel(), "va": np.degrees(np.angle(V)).ravel(),
    })  # fmt: skip
    data = ssopt.simulate(model, truth=truth, outliers=0.03)
    ours, huber = against_huber(model, data, estimator := tracker(model))
    assert ours[20:].mean() < 0.85 * huber[20:].mean()
    assert estimator.dynamics.report()["rotation"] == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize("factor", [0.1, 10])
def test_sigmas_that_change_for_good_are_taken_in(factor):
    model, rng = paper_model(), np.random.default_rng(0)
    data = ssopt.simulate(model, 90, drift=1e-3 * factor, noise="none")
    sigma = model.sigma * np.where(np.arange(90) < 10, 1, factor)[:, None]
    z = data.z + sigma * rng.standard_normal(sigma.shape)
    learnt, told = (
        errors(ssopt.Kalman(model, Q, solver="direct").run(z, sigma=sigma).x, data.x)[50:].mean()
        for Q in ("auto", (1e-3 * factor) ** 2)
    )
    assert learnt < 1.2 * told


def test_sigmas_that_overstate_the_noise_hide_no_lag():
    model, data = event(True)
    exact = data.x[:118] @ model.H.T
    quieter = ssopt.Measurements(None, exact + (data.z[:118] - exact) / 10, x=data.x[:118])
    ours, huber = against_huber(model, quieter)
    assert ours[QUIET].mean() < 1.05 * huber[QUIET].mean()


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_model_without_a_grid_needs_no_units(unit):
    rng = np.random.default_rng(0)
    model = ssopt.LinearModel(H := rng.standard_normal((9, 3)), sigma=0.1 * unit)
    x = unit * np.sin(np.arange(120)[:, None] * [0.02, 0.04, 0.01] + [0, 1, 2])
    z = x @ H.T + model.sigma * rng.standard_normal((120, 9))
    ours = ssopt.Kalman(model, "auto", P0=100 * unit**2, solver="direct").run(z).x
    assert errors(ours, x)[20:].mean() < 0.75 * errors(ssopt.WLS(model).run(z).x, x)[20:].mean()


def test_what_no_meter_sees_is_left_out():
    net = case("ieee14")
    model = ssopt.PMUModel(net, ssopt.pmu_meters(net, [2, 6]))
    data = ssopt.simulate(model, 40, drift=3e-4)
    ours, alone = (
        each(model, unobservable="nan").run(data).x - data.x for each in (tracker, ssopt.WLS)
    )
    np.testing.assert_array_equal(np.isnan(ours), np.isnan(alone))
    assert np.nanstd(ours[10:]) < 0.6 * np.nanstd(alone[10:])


def test_an_unknown_reactance_sharpens_as_with_a_given_q():
    model = paper_model()
    data = ssopt.simulate(model, 30, drift=1e-3)
    joint = ssopt.augment(model, branches=[(2, 4, "x")])
    learnt, told = (ssopt.Kalman(joint, Q, solver="direct").run(data).last for Q in ("auto", 1e-6))
    assert learnt.arrival == "exact"
    ours, theirs = learnt.parameters.iloc[0], told.parameters.iloc[0]
    assert ours["std"] == pytest.approx(theirs["std"], rel=0.2)
    assert ours["value"] == pytest.approx(theirs["value"], abs=theirs["std"])


def test_a_stream_can_be_copied_looked_into_and_run_again():
    model = paper_model()
    z = ssopt.simulate(model, 12, outliers=0.03, drift=1e-3, dropouts=0.02).z
    estimator = tracker(model, 3)
    whole = estimator.run(z).x
    estimator.run(z[:6])
    program = estimator.program(z[11])
    assert [term.name for term in program.terms] == ["measurement", "process", "arrival"]
    assert all(term.A.nnz < 8 * model.H.nnz for term in program.terms)
    for other in (copy.deepcopy(estimator), pickle.loads(pickle.dumps(estimator)), estimator):
        np.testing.assert_allclose(other.run(z[6:], resume=True).x, whole[6:], atol=1e-6)


def test_a_forecast_of_ones_own_may_give_q_by_its_inverse():
    model = paper_model()
    A = sp.diags_array(1 / model.sigma) @ model.H

    class AlongTheGain(ssopt.Dynamics):
        def forecast(self, model, z, x, gap, rate):
            return ssopt.Forecast(Q=ssopt.Precision(A, 1 / (0.3 * gap)))

        def report(self):
            return {"c": 0.3}

    z = ssopt.simulate(model, 8, drift=1e-3).z
    result = ssopt.MHE(model, dynamics=AlongTheGain(), solver="direct").run(z)
    dense = ssopt.MHE(model, Q=0.3 * np.linalg.inv((A.T @ A).toarray()), solver="direct").run(z)
    np.testing.assert_allclose(result.x, dense.x, atol=1e-9)
    assert list(result.learnt["c"]) == [0.3] * 8
    assert dense.learnt.shape == (8, 0)


@pytest.mark.parametrize(
    "given, words",
    [
        ((1, 2), "must give an ssopt.Forecast"),
        (ssopt.Forecast(u=np.zeros(3)), "forecast's u must be a scalar or 28 values"),
        (ssopt.Forecast(Q=ssopt.Precision(np.eye(3), 1)), "must have 28 columns"),
        (ssopt.Forecast(Q=ssopt.Precision(np.eye(28), -1)), "weights must be zero or more"),
        (ssopt.Forecast(Q=1e-6, prior=1e-6), "prior must be a Precision"),
        (ssopt.Forecast(prior=np.eye(28)), "must have a Q too"),
        (ssopt.Forecast(doubted=[3]), "mask of 58 readings"),
    ],
)
def test_a_wrong_forecast_is_named(given, words):
    class Wrong(ssopt.Dynamics):
        def forecast(self, *_):
            return given

    with pytest.raises(ssopt.InputError, match=words):
        ssopt.MHE(paper_model(), dynamics=Wrong()).run(ssopt.simulate(paper_model(), 2))


def test_what_does_not_go_with_it_is_refused():
    model = paper_model()
    z = ssopt.simulate(model, 3).z
    with pytest.raises(ssopt.InputError, match="only one of the two"):
        ssopt.MHE(model, Q="auto", dynamics=ssopt.Dynamics())
    with pytest.raises(ssopt.InputError, match="not to both"):
        ssopt.MHE(model, Q=1e-3, dynamics=ssopt.AutoQ())
    with pytest.raises(ssopt.InputError, match="as dynamics="):
        ssopt.MHE(model, Q=ssopt.AutoQ())
    with pytest.raises(ssopt.InputError, match="rejects the readings that show an event"):
        ssopt.RMHE(model, Q="auto", reweight_from="previous")
    with pytest.raises(ssopt.InputError, match="restart is for a given Q"):
        ssopt.RMHE(model, Q="auto", restart=True)
    with pytest.raises(ssopt.InputError, match="for the estimator alone"):
        ssopt.MHE(model).run(z, Q="auto")
    result = ssopt.Kalman(model, "auto").run(z)
    assert result.frames["p_value"][1:].isna().all()
    with pytest.raises(ssopt.InputError, match="a given Q"):
        result.last.chi_square()


def test_cheap_passes_on_a_large_grid_end_where_whole_programs_do():
    net = case("ieee300")
    model = ssopt.PMUModel(net, ssopt.pmu_meters(net, ssopt.place_pmus(net)))
    data = ssopt.simulate(model, 8, outliers=0.03, drift=3e-4)
    cheap, whole = (tracker(model, bounds=bounds).run(data) for bounds in (None, (-9, 9)))
    assert (abs(cheap.weights - whole.weights) > 0.1).mean() < 1e-3
    assert np.quantile(abs(cheap.x - whole.x), 0.9) < 1e-5
