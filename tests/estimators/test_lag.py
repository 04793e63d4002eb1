import warnings

import numpy as np
import pytest
from grids import case, grid_model, paper_model

import ssopt


def lagging(estimator, z):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = estimator.run(z)
    marked = (result.frames["status"] == "lagging").to_numpy()
    assert sum('Try Q="auto"' in str(each.message) for each in caught) == marked.any()
    return result, marked


def test_a_fixed_q_says_so_wherever_it_is_far_worse_than_one_frame():
    net = case("ieee39-fault")
    meters = ssopt.pmu_meters(net, ssopt.place_pmus(net, redundant=True), 0.002, 0.002)
    model = ssopt.PMUModel(net, meters)
    data = ssopt.simulate(model, truth="ieee39-fault", outliers=0.03)[90:170]
    result, marked = lagging(ssopt.RMHE(model, 1, solver="direct"), data)
    ours, alone = (
        np.sqrt(((x - data.x) ** 2).mean(axis=1))
        for x in (result.x, ssopt.MEstimator(model, solver="direct").run(data).x)
    )
    bad = ours > 4 * alone.mean()
    assert bad.sum() > 20
    assert "optimal" not in set(result.frames["status"][bad])
    assert not marked[:30].any()


@pytest.mark.parametrize("kind", ["ac", "dc"])
def test_a_q_too_small_for_a_load_ramp(kind):
    model = grid_model(kind)
    data = ssopt.simulate(model, 20, loads={0: 1, 19: 1.6})
    assert lagging(ssopt.Kalman(model, 1e-7, solver="direct"), data)[1][5:].all()
    for Q in (1e-3, "auto"):
        assert not lagging(ssopt.Kalman(model, Q, solver="direct"), data)[1].any()


def test_a_slow_ramp_shows_in_time():
    model = paper_model()
    data = ssopt.simulate(model, 120)
    z = data.z * (1 + 1e-4 * np.arange(120))[:, None]
    assert lagging(ssopt.Kalman(model, 1e-10, solver="direct"), z)[1][70:].mean() > 0.8


def test_the_two_frames_before_a_restart_lag():
    model = paper_model()
    step = {"start": 10, "buses": [9, 10, 11, 12, 13, 14], "scale": 0.96, "turn": -0.05}
    result, _ = lagging(ssopt.RMHE(model), ssopt.simulate(model, 16, drift=1e-3, steps=[step]))
    assert "".join(status[0] for status in result.frames["status"]) == "oooooooooollrooo"


@pytest.mark.parametrize("kind", [ssopt.RMHE, ssopt.Kalman])
@pytest.mark.parametrize("trouble", ["outliers", "a bad meter", "small sigmas", "dropouts"])
def test_the_right_q_does_not_lag_whatever_the_readings(kind, trouble):
    model = paper_model()
    bad = [{"meter": "v_re 2", "frames": list(range(10, 60)), "sigmas": 12}]
    options = {"outliers": {"outliers": 0.03}, "a bad meter": {"gross_errors": bad}}.get(
        trouble, {}
    )
    data = ssopt.simulate(model, 60, drift=1e-3, dropouts=0.2 * (trouble == "dropouts"), **options)
    if trouble == "small sigmas":
        model = model.with_sigma(model.sigma / 2)
    assert lagging(kind(model, solver="direct"), data.z)[1].sum() <= 1
