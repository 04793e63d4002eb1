import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from grids import case, dense_wls, errors, grid_model, paper_model

import ssopt
from ssopt import losses


def test_the_published_fits():
    t = np.arange(5.0)
    quadratic = ssopt.LinearModel(np.vander(t, 3, increasing=True))
    np.testing.assert_allclose(ssopt.WLS(quadratic).step([0, 2, 4, 5, 4]).x, [-0.2, 3.1, -0.5])
    line = ssopt.LinearModel([[1, 1], [2, 1], [6, 1]])
    np.testing.assert_allclose(ssopt.WLS(line).step([1, 4, 4]).x, [0.429, 1.71], atol=5e-3)


def test_median_mean_and_mid_range():
    model, z = ssopt.LinearModel(np.ones((3, 1))), [1, 2, 9]
    assert ssopt.LAV(model).step(z).x == pytest.approx(2)
    assert ssopt.WLS(model).step(z).x == pytest.approx(4)
    assert ssopt.MEstimator(model, losses.Chebyshev()).step(z).x == pytest.approx(5)


def test_a_window_is_the_mean_of_its_frames():
    model = paper_model()
    z = ssopt.simulate(model, 6).z
    x = ssopt.WLS(model, window=3).run(z).x
    for k in range(6):
        np.testing.assert_allclose(x[k], dense_wls(model, z[max(0, k - 2) : k + 1].mean(axis=0)))


@pytest.mark.parametrize("start", ["huber", "previous"])
@pytest.mark.parametrize(
    "loss", [losses.QuadraticConstant(), losses.SquareRoot(), losses.Hampel()], ids=repr
)
def test_reweighting_ends_at_a_stationary_point(loss, start):
    model = paper_model()
    estimator = ssopt.MEstimator(model, loss, reweight_from=start, tolerance=1e-10)
    for z in ssopt.simulate(model, 10, outliers=0.08).z:
        estimate = estimator.step(z)
        u = estimate.residual / model.sigma
        np.testing.assert_allclose(estimate.weights, loss.weight(np.abs(u)))
        assert estimate.objective == pytest.approx(loss.value(u).sum())
        assert np.abs(model.H.T @ (estimate.weights * u / model.sigma)).max() < 1e-3


@pytest.mark.filterwarnings("ignore:The fit converged")
@pytest.mark.parametrize("name", ["lav", "huber", "qc", "sr", "hampel", "shgm"])
@pytest.mark.parametrize("kind", ["pmu", "polar", "dc", "ac"])
def test_robust_estimators_resist_and_name_a_gross_error(kind, name):
    model = grid_model(kind)
    data = ssopt.simulate(model)
    bad = len(model.sigma) - 3 if kind != "polar" else 3
    data.z[0, bad] += 100 * model.sigma[bad]
    estimate = ssopt.make_estimator(name, model).step(data.z[0])
    plain = ssopt.WLS(model).step(data.z[0])
    assert errors(estimate.x, data.x[0]) < errors(plain.x, data.x[0]) / 3
    worst = estimate.suspects.iloc[0]
    assert (worst["meter"], worst["name"]) == (bad, model.meters.labels[bad])


def test_shgm_resists_a_bad_leverage_point():
    t = np.r_[np.linspace(-2, 2, 12), 100]
    model, z = ssopt.LinearModel(np.column_stack([t, np.ones(13)]), 0.01), 2 * t + 1
    z[-1] = 0
    assert ssopt.observability(model).leverage_points == [12]
    assert abs(ssopt.MEstimator(model, losses.Huber(3)).step(z).x[0] - 2) > 1
    assert ssopt.SHGM(model).step(z).x == pytest.approx([2, 1], abs=0.05)


@pytest.mark.parametrize("name", ["wls", "lav", "huber", "hampel"])
def test_a_missing_reading_is_left_out_of_its_frame_alone(name):
    model = paper_model()
    z = ssopt.simulate(model, 3, outliers=0.03).z
    gappy = z.copy()
    gappy[1, 0] = np.nan
    result = ssopt.make_estimator(name, model).run(gappy)
    fewer = ssopt.PMUModel(model.net, model.meters[1:])
    np.testing.assert_allclose(
        result.x[1], ssopt.make_estimator(name, fewer).step(z[1, 1:]).x, atol=1e-5
    )
    np.testing.assert_allclose(
        result.x[2], ssopt.make_estimator(name, model).step(z[2]).x, atol=1e-5
    )
    assert result.weights[1, 0] == 0


@pytest.mark.parametrize("name", ["wls", "lav", "huber", "hampel"])
def test_a_failed_frame_is_recorded_and_the_next_is_solved(name):
    model = paper_model()
    z = ssopt.simulate(model, 5).z
    whole = ssopt.make_estimator(name, model).run(z).x
    z[1, model.meters.labels.index("i_re 7-8")] = np.nan
    z[3, 2] = np.inf
    with pytest.warns(ssopt.SsoptWarning, match="2 of 5 frames failed") as caught:
        result = ssopt.make_estimator(name, model).run(z)
    assert len(caught) == 1
    assert "bus 8" in result.failures[1] and "v_re 6" in result.failures[3]
    assert np.isnan(result.x[[1, 3]]).all()
    np.testing.assert_allclose(result.x[::2], whole[::2], atol=1e-6)
    assert result.to_frame().groupby("frame")["vm"].count().tolist() == [14, 0, 14, 0, 14]


@pytest.mark.parametrize("name", ["wls", "lav", "hampel", "mhe", "rmhe"])
def test_program_is_what_step_solves_first(name):
    model = paper_model()
    z = ssopt.simulate(model, 5, drift=1e-3).z
    asked, plain = (ssopt.make_estimator(name, model, window=2) for _ in range(2))
    for frame in z:
        optimum = asked.program(frame).to_cvxpy().solve("CLARABEL")
        estimate = asked.step(frame)
        np.testing.assert_array_equal(estimate.x, plain.step(frame).x)
        assert optimum == pytest.approx(estimate.objective, rel=1e-6 if asked.loss.convex else 0.02)


def test_an_estimate_is_not_changed_by_later_frames_or_by_its_input():
    model = paper_model()
    z, estimator = ssopt.simulate(model, 2).z, ssopt.WLS(model, window=2)
    reused = z[0].copy()
    first = estimator.step(reused)
    reused[:], first.x[:] = z[1], 0
    second = estimator.step(reused)
    np.testing.assert_allclose(first.residual, z[0] - model.H @ dense_wls(model, z[0]), atol=1e-10)
    np.testing.assert_allclose(second.x, dense_wls(model, z.mean(axis=0)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 0}, "window"),
        ({"window": 2.5}, "window"),
        ({"bounds": (1, 0)}, "infeasible at index 0"),
        ({"bounds": (np.zeros(3), 1)}, "bounds: lower"),
        ({"bounds": {"vm": (0, 1)}}, "v_re"),
        ({"bounds": (0, 1), "constraints": (np.ones((1, 28)), 30, None)}, "infeasible"),
        ({"solver": "osqpp"}, "Did you mean 'osqp'"),
        ({"bad_data": "drop"}, "bad_data"),
        ({"windw": 2}, "Did you mean 'window'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ssopt.InputError, match=message):
        ssopt.make_estimator("wls", paper_model(), **options)


def test_bad_readings():
    estimator = ssopt.WLS(paper_model())
    for z, message in ((np.ones(57), "58 readings"), (np.ones((2, 58)), "use run"),
                       (np.ones(58) * 1j, "real"), (["a"] * 58, "numbers")):  # fmt: skip
        with pytest.raises(ssopt.InputError, match=message):
            estimator.step(z)
    other = ssopt.PMUModel(case("ieee14"), paper_model().meters[::-1])
    with pytest.raises(ssopt.InputError, match="another meter"):
        estimator.run(ssopt.simulate(other))


def test_estimates_and_results_print():
    model = paper_model()
    result = ssopt.WLS(model).run(ssopt.simulate(model, 2))
    assert "2 frames, 0 failed" in repr(result)
    assert "optimal" in repr(result.last) and "<table" in result.last._repr_html_()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
@pytest.mark.parametrize(
    ("name", "options"), [("wls", {"bad_data": True}), ("lav", {}), ("huber", {}), ("rmhe", {})]
)
def test_a_copy_carries_on_where_the_original_stands(name, options, clone):
    model = paper_model()
    z = ssopt.simulate(model, 6, outliers=0.03).z
    estimator = ssopt.make_estimator(name, model, window=3, **options)
    result = estimator.run(z[:4])
    np.testing.assert_array_equal(clone(result).last.voltages, result.last.voltages)
    later = clone(estimator).run(z[4:], resume=True)
    np.testing.assert_allclose(later.x, estimator.run(z[4:], resume=True).x, atol=1e-5)


def test_labelled_readings_are_taken_by_label():
    model = paper_model()
    z = ssopt.simulate(model, 2).z
    shuffled = pd.DataFrame(z, columns=model.meters.labels).iloc[:, ::-1]
    np.testing.assert_allclose(ssopt.WLS(model).run(shuffled).x[1], dense_wls(model, z[1]))
    np.testing.assert_allclose(ssopt.WLS(model).step(shuffled.iloc[0]).x, dense_wls(model, z[0]))
    assert model.meters[["v_im 4", "v_re 2"]].labels == ["v_im 4", "v_re 2"]


@pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")
@pytest.mark.parametrize("name", ["wls", "lav", "hampel"])
@pytest.mark.parametrize("kind", ["pmu", "dc", "ac"])
def test_a_frame_that_fails_still_counts_in_the_window(kind, name):
    model = grid_model(kind)
    whole = ssopt.simulate(model).z[0]
    north = model.meters.bus <= 6
    z = np.where([north, ~north] * 3, whole, np.nan)
    result = ssopt.make_estimator(name, model, window=2).run(z)
    assert list(result.failures) == [0]
    expected = ssopt.make_estimator(name, model).step(whole).objective
    np.testing.assert_allclose(result.frames["objective"][1:], expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")
def test_unless_it_is_what_makes_the_window_fail():
    model = grid_model("ac")
    z = ssopt.simulate(model, 2).z
    z[0] = 1e4 * np.random.default_rng(0).standard_normal(model.n_meters)
    result = ssopt.WLS(model, 2, solver="direct", max_iterations=6).run(z)
    assert list(result.failures) == [0]
    np.testing.assert_allclose(result.x[1], ssopt.WLS(model).step(z[1]).x, atol=1e-6)


def test_lavs_error_bars_are_those_of_its_errors():
    model = ssopt.LinearModel(np.ones((101, 1)))
    z = np.random.default_rng(0).standard_normal((4000, 101))
    assert ssopt.LAV(model).step(z[0]).std == pytest.approx(np.median(z, axis=1).std(), rel=0.04)
