import warnings

import numpy as np
import pandas as pd
import pytest
from grids import PAPER_BOUNDS, case, errors, grid_model, paper_model

import ssopt
from ssopt import losses

INFINITE = losses.Hampel(np.inf, np.inf, np.inf)


def kalman(H, sigma, frames, Q, P, x, A, gaps=None):
    """The textbook filter, in covariance form."""
    states, covariances = [], []
    for k, z in enumerate(frames):
        for _ in range(0 if k == 0 else 1 if gaps is None else gaps[k]):
            x, P = A @ x, A @ P @ A.T + Q
        h, R = H[~np.isnan(z)], np.diag(sigma[~np.isnan(z)] ** 2)
        K = np.linalg.solve(h @ P @ h.T + R, h @ P).T
        rest = np.eye(len(x)) - K @ h
        x, P = x + K @ (z[~np.isnan(z)] - h @ x), rest @ P @ rest.T + K @ R @ K.T
        states.append(x)
        covariances.append(P)
    return np.array(states), covariances


@pytest.mark.parametrize("window", [1, 2, 3, 4, 5])
def test_unconstrained_mhe_is_the_kalman_filter_on_the_papers_grid(window):
    model, eye = paper_model(), np.eye(28)
    z = ssopt.simulate(model, 20, seed=window, drift=1e-3, dropouts=0.02).z
    expected, _ = kalman(
        model.H.toarray(), model.sigma, z, 1e-6 * eye, 100 * eye, model.flat_state(), eye
    )
    np.testing.assert_allclose(ssopt.MHE(model, window).run(z).x, expected, atol=1e-7)


@pytest.mark.parametrize("general", [True, False])
@pytest.mark.parametrize("window", [1, 2, 3, 4, 5])
def test_and_with_any_dynamics_covariances_and_gaps(window, general):
    rng = np.random.default_rng(window)
    H, sigma, x0 = rng.standard_normal((6, 4)), rng.uniform(0.1, 1, 6), rng.standard_normal(4)
    A = 0.4 * rng.standard_normal((4, 4)) if general else np.eye(4)
    Q, P0 = (M @ M.T + 0.1 * np.eye(4) for M in rng.standard_normal((2, 4, 4)))
    z, gaps = rng.standard_normal((12, 6)), rng.choice([1, 1, 2, 7], 12)
    z[4], z[7, :3] = np.nan, np.nan
    expected, covariances = kalman(H, sigma, z, Q, P0, x0, A, gaps)
    estimator = ssopt.MHE(ssopt.LinearModel(H, sigma), window, Q, P0, x0, A)
    for k, frame in enumerate(z):
        estimate = estimator.step(frame, gaps[k])
        np.testing.assert_allclose(estimate.x, expected[k], atol=1e-8)
        np.testing.assert_allclose(estimate.std**2, np.diag(covariances[k]), rtol=1e-7)


def test_times_give_the_gaps():
    model = paper_model()
    z, gaps = ssopt.simulate(model, 6, drift=1e-3).z, [1, 1, 1, 9, 1, 1]
    stamped = ssopt.Measurements(model.meters, z, elapsed=np.round(np.cumsum(gaps) / 30, 3))
    stepped = ssopt.Kalman(model)
    expected = [stepped.step(frame, gap).x for frame, gap in zip(z, gaps, strict=True)]
    np.testing.assert_allclose(ssopt.Kalman(model).run(stamped).x, expected, atol=1e-12)
    assert np.abs(ssopt.Kalman(model).run(z).x - expected).max() > 1e-4


def test_dynamics_can_make_a_state_observable():
    model = ssopt.LinearModel([[1.0, 0.0]], 1e-3)
    moving = ssopt.MHE(model, A=[[1, 1], [0, 1]], Q=1e-8)
    assert moving.run(np.arange(8.0)[:, None] * 2).x[-1] == pytest.approx([14, 2], abs=1e-4)
    with pytest.raises(ssopt.UnobservableError):
        ssopt.MHE(model).step([1.0])


def test_the_reductions_of_section_3_3():
    model = paper_model()
    z = ssopt.simulate(model, 12, outliers=0.03, drift=1e-3).z
    for one, other in (
        (ssopt.RMHE(model, loss=INFINITE), ssopt.MHE(model)),
        (ssopt.RMHE(model, 1, Q=np.inf), ssopt.MEstimator(model, losses.Hampel())),
        (ssopt.RMHE(model, 3, Q=np.inf), ssopt.MEstimator(model, losses.Hampel())),
        (ssopt.MHE(model, 3, Q=np.inf), ssopt.WLS(model)),
        (ssopt.RMHE(model, 1, Q=np.inf, loss=INFINITE), ssopt.WLS(model)),
        (ssopt.MHE(model, 1), ssopt.Kalman(model)),
    ):
        np.testing.assert_allclose(one.run(z).x, other.run(z).x, atol=1e-7)
    rigid = ssopt.MHE(model, 3, Q=1e-14).run(z[:3]).x
    np.testing.assert_allclose(rigid, ssopt.WLS(model, window=3).run(z[:3]).x, atol=1e-6)


@pytest.mark.parametrize("solver", ["osqp", "direct", "admm"])
def test_rmhe_keeps_to_its_limits_on_every_solver(solver):
    model = paper_model()
    z = ssopt.simulate(model, 8, outliers=0.03, drift=1e-3).z
    row = np.eye(28)[[0]] - np.eye(28)[[7]]
    options = {"bounds": {"v_im": (-0.35, -0.001)}, "constraints": (row, 0.003, None)}
    x = ssopt.RMHE(model, solver=solver, **options).run(z).x
    assert x[:, 14:].max() == pytest.approx(-0.001, abs=1e-8)
    assert (x @ row.T).min() == pytest.approx(0.003, abs=1e-8)
    np.testing.assert_allclose(x, ssopt.RMHE(model, solver="qr", **options).run(z).x, atol=1e-5)


def test_the_sparse_arrival_cost_is_nearly_as_good():
    net = case("ieee57")
    model = ssopt.PMUModel(net, ssopt.pmu_meters(net, ssopt.place_pmus(net)))
    data = ssopt.simulate(model, 60, drift=1e-3, dropouts=0.02)
    results = [ssopt.MHE(model, arrival=kind).run(data) for kind in ("auto", "sparse")]
    assert [result.last.arrival for result in results] == ["exact", "sparse"]
    exact, sparse = (errors(result.x, data.x).mean() for result in results)
    assert sparse < 1.05 * exact
    assert ssopt.MHE(grid_model("pmu", case("ieee300"))).arrival == "sparse"


def test_a_first_frame_that_leaves_a_bus_to_the_prior_warns():
    model = paper_model()
    z = ssopt.simulate(model, 3).z
    z[:, model.meters.labels.index("i_im 7-8")] = np.nan
    with pytest.warns(ssopt.SsoptWarning, match="bus 8"):
        ssopt.MHE(model).run(z)


STEPS = {
    "area": {"buses": [9, 10, 11, 12, 13, 14], "scale": 0.96, "turn": -0.05},
    "small": {"buses": [9, 10, 11, 12, 13, 14], "scale": 0.99, "turn": -0.01},
    "behind critical meters": {"buses": [8], "scale": 0.95},
    "all turn": {"buses": list(range(1, 15)), "turn": 0.1},
    "collapse": {"buses": list(range(6, 15)), "scale": 0.7, "turn": -0.3},
}


@pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")
@pytest.mark.parametrize("arrival", ["exact", "sparse"])
@pytest.mark.parametrize("step", STEPS)
def test_rmhe_is_back_within_five_frames_of_a_step(step, arrival):
    model = paper_model()
    for seed in range(3):
        data = ssopt.simulate(model, 30, seed, 0.03, 1e-3, steps=[{"start": 20, **STEPS[step]}])
        assert errors(ssopt.RMHE(model, arrival=arrival).run(data).x, data.x)[24:].max() < 5e-3


@pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")
def test_the_printed_algorithm_is_not():
    model = paper_model()
    data = ssopt.simulate(model, 50, 0, 0.03, 1e-3, steps=[{"start": 20, **STEPS["area"]}])
    printed = ssopt.RMHE(model, reweight_from="previous", covariance="nominal")
    assert errors(printed.run(data).x, data.x)[-1] > 2e-2


@pytest.mark.parametrize(
    "faults",
    [
        [{"meter": meter, "frames": [22], "relative": 0.6} for meter in ("v_re 2", "v_im 7")],
        [{"meter": "i_re 7-8", "frames": [22], "sigmas": 30}],
        [{"meter": "i_im 2-1", "frames": [22, 23], "sigmas": -30}],
        [{"meter": "v_re 4", "frames": list(range(22, 30)), "sigmas": 30}],
    ],
    ids=["figure 9", "critical meter", "critical meter twice", "lasting bias"],
)
def test_rmhe_rejects_bad_data_without_a_restart(faults):
    model = paper_model()
    data = ssopt.simulate(model, 30, drift=1e-3, bounds=PAPER_BOUNDS, gross_errors=faults)
    result = ssopt.RMHE(model, bounds=PAPER_BOUNDS).run(data)
    assert errors(result.x, data.x)[20:].max() < 2.5e-3
    assert set(result.frames["status"]) == {"optimal"}
    assert all(result.weights[22, model.meters.labels.index(f["meter"])] == 0 for f in faults)


def turning(model, data, angles):
    """The same truth and the same noise, with every phasor turned."""
    x = np.array(
        [
            model.state(model.phasors(s) * np.exp(1j * a))
            for s, a in zip(data.x, angles, strict=True)
        ]
    )
    z, meters = data.z.copy(), model.meters
    re, im = meters.of_type("v_re", "i_re"), meters.of_type("v_im", "i_im")
    phasors = (z[:, re] + 1j * z[:, im]) * np.exp(1j * angles)[:, None]
    z[:, re], z[:, im] = phasors.real, phasors.imag
    polar = meters.of_type("va", "ia")
    z[:, polar] = np.angle(np.exp(1j * (z[:, polar] + angles[:, None])))
    return z, x


def phasor_error(model, x, truth):
    return np.mean(
        [np.linalg.norm(model.phasors(a) - model.phasors(b)) for a, b in zip(x, truth, strict=True)]
    )


@pytest.mark.parametrize("name", ["wls", "hampel", "mhe", "rmhe"])
@pytest.mark.parametrize("kind", ["paper", "polar", "hybrid"])
def test_windows_follow_phasors_off_the_nominal_frequency(kind, name):
    """0.05 Hz at 30 frames a second, for five seconds, through the wrap at 180 degrees."""
    model = paper_model() if kind == "paper" else grid_model(kind)
    drift = 1e-3 if name.endswith("mhe") and kind != "hybrid" else 0
    data = ssopt.simulate(model, 150, outliers=0.03 * (name in ("hampel", "rmhe")), drift=drift)
    estimator, found = ssopt.make_estimator(name, model, window=3, solver="direct"), []
    for rate in (0.0, 0.6):
        z, x = turning(model, data, np.radians(140 + rate * np.arange(150)))
        found.append(phasor_error(model, estimator.run(z).x, x))
    assert found[1] < 1.1 * found[0]


def test_a_change_of_frequency_is_followed_too():
    model = paper_model()
    data = ssopt.simulate(model, 200, drift=1e-3)
    z, x = turning(model, data, np.radians(np.cumsum(np.repeat([0, 0.6, -0.3, -0.3], 50))))
    still = errors(ssopt.MHE(model).run(data).x, data.x)
    settled = np.r_[70:100, 130:200]
    assert errors(ssopt.MHE(model).run(z).x, x)[settled].mean() < 1.3 * still[settled].mean()
    with pytest.warns(ssopt.SsoptWarning):
        lagging = ssopt.MHE(model, follow_rotation=False).run(z).x
    assert errors(lagging, x)[settled].mean() > 10 * still[settled].mean()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Q": -1}, "Q must be zero or more"),
        ({"Q": np.ones(3)}, "28 variances"),
        ({"P0": -np.ones((28, 28))}, "P0 must be finite, symmetric and positive definite"),
        ({"A": np.eye(3)}, "A must be 28 by 28"),
        ({"x0": np.full(28, np.nan)}, "x0 must be finite"),
        ({"arrival": "dense"}, "arrival"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ssopt.InputError, match=message):
        ssopt.MHE(paper_model(), **options)


@pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")
@pytest.mark.parametrize("window", [1, 2, 3, 5])
@pytest.mark.parametrize("frame", [0, 1, 2])
def test_a_wild_critical_reading_at_the_start_leaves_no_trace(frame, window):
    model = paper_model()
    fault = {"meter": "i_im 7-8", "frames": [frame], "add": 9999}
    data = ssopt.simulate(model, 16, drift=1e-3, gross_errors=[fault])
    assert errors(ssopt.RMHE(model, window).run(data).x, data.x)[frame + 3 :].max() < 5e-3


@pytest.mark.parametrize("stamps", [False, True])
def test_a_resumed_run_knows_the_gap(stamps, tmp_path):
    model, times = paper_model(), np.r_[0:4, 1000:1004]
    time = pd.to_datetime(times, unit="s") if stamps else times.tolist()
    data = ssopt.Measurements(model.meters, ssopt.simulate(model, 8, drift=1e-3).z, time)
    stepped, estimator = ssopt.MHE(model), ssopt.MHE(model)
    expected = [
        stepped.step(z, gap).x for z, gap in zip(data.z, np.diff(times, prepend=-1), strict=True)
    ]
    np.testing.assert_allclose(estimator.run(data).x, expected, atol=1e-9)
    estimator.run(data[:4])
    ssopt.write_measurements(data[4:], tmp_path / "later.csv")
    later = ssopt.read_measurements(tmp_path / "later.csv", model.net)
    np.testing.assert_allclose(estimator.run(later, resume=True).x, expected[4:], atol=1e-9)
    with pytest.raises(ssopt.InputError, match="must increase"):
        estimator.run(later, resume=True)


def test_a_state_with_no_recent_reading_is_flagged():
    model = paper_model()
    z = ssopt.simulate(model, 20).z
    z[5:18, model.meters.bus == 2] = np.nan
    with pytest.warns(ssopt.SsoptWarning, match="determines bus 1") as caught:
        result = ssopt.RMHE(model, unobservable="nan").run(z)
    assert len(caught) == 1
    assert np.flatnonzero(result.frames["status"] == "predicted").tolist() == [14, 15, 16, 17]
    assert np.flatnonzero(np.isnan(result.x[:, 0])).tolist() == [14, 15, 16, 17]


@pytest.mark.filterwarnings("ignore:No recent reading")
@pytest.mark.parametrize("name", ["mhe", "rmhe"])
def test_an_ac_horizon_starts_with_an_area_missing(name):
    model = grid_model("ac")
    z = ssopt.simulate(model, 4).z
    z[:, model.meters.bus > 8] = np.nan
    default, direct = (ssopt.make_estimator(name, model, solver=s).run(z) for s in (None, "direct"))
    assert default.failures == {}
    np.testing.assert_allclose(default.x, direct.x, atol=1e-4)


@pytest.mark.parametrize("between", ["steps", "a run", "a failure"])
@pytest.mark.parametrize("first", [1, 3])
def test_frames_without_times_use_up_the_gap_between_timed_runs(first, between):
    model = paper_model()
    z = ssopt.simulate(model, 10, drift=1e-3).z
    z[5] = 1e30 if between == "a failure" else z[5]
    data = ssopt.Measurements(model.meters, z, time=0.02 * np.r_[:8, 11, 12])
    estimator = ssopt.Kalman(model)
    estimator.run(data[:first])
    with warnings.catch_warnings(action="ignore"):
        if between == "steps":
            for frame in z[first:8]:
                estimator.step(frame)
        else:
            estimator.run(z[first:8], resume=True)
        got, expected = estimator.run(data[8:], resume=True), ssopt.Kalman(model).run(data)
    np.testing.assert_allclose(got.x, expected.x[8:], atol=1e-9)
    np.testing.assert_allclose(got.last.std, expected.last.std)


def test_but_cannot_take_more_time_than_there_was():
    model = paper_model()
    data = ssopt.Measurements(model.meters, ssopt.simulate(model, 4).z, time=np.arange(4.0))
    estimator = ssopt.Kalman(model)
    estimator.run(data[:2])
    estimator.step(data.z[2], gap=5)
    with pytest.raises(ssopt.InputError, match=r"starts 2 frame intervals after .* took 5"):
        estimator.run(data[3:], resume=True)


@pytest.mark.parametrize("lost", [slice(0, 2), slice(12, 16)])
@pytest.mark.parametrize("window", [1, 3])
@pytest.mark.parametrize("kind", ["polar", "hybrid"])
@pytest.mark.filterwarnings("ignore:No recent reading")
def test_the_sparse_arrival_cost_survives_missing_polar_readings(kind, window, lost):
    net = case("ieee14")
    meters = ssopt.pmu_meters(net, [2, 6, 7, 9], sigma_angle=0.004)
    model = (ssopt.PMUModel if kind == "polar" else ssopt.ACModel)(net, meters)
    z = ssopt.simulate(model, 16).z
    z[lost, meters.bus == 6] = np.nan
    exact, sparse = (
        ssopt.MHE(model, window, 1e-8, arrival=arrival, solver="direct").run(z).last
        for arrival in ("exact", "sparse")
    )
    np.testing.assert_allclose(sparse.std, exact.std, rtol=0.25)
    assert (abs(sparse.x - exact.x) < exact.std).all()


@pytest.mark.parametrize("sigma", [0.003, 0.03])
def test_with_equal_meters_the_sparse_arrival_cost_is_the_exact_one_over_any_gaps(sigma):
    model, rng = ssopt.LinearModel(np.eye(3), sigma), np.random.default_rng(0)
    exact, sparse = (ssopt.MHE(model, 2, 1e-5, arrival=arrival) for arrival in ("exact", "sparse"))
    for gap in rng.choice([0.2, 1, 40], 12):
        z = sigma * rng.standard_normal(3)
        ours, expected = sparse.step(z, gap), exact.step(z, gap)
        np.testing.assert_allclose(ours.x, expected.x, atol=1e-3 * sigma)
        np.testing.assert_allclose(ours.std, expected.std, rtol=1e-3)
