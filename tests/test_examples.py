"""Each script in examples/, checked against a published answer or a dense computation."""

import itertools
import runpy

import numpy as np
import pytest
from dense import jacobian
from pages import ROOT
from scipy.optimize import least_squares

import ssopt

pytestmark = pytest.mark.filterwarnings("error::ssopt.SsoptWarning")


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_each_is_short_public_and_tested_here(path):
    text = path.read_text("utf-8")
    assert len(text.splitlines()) <= 30 and "._" not in text and "from ssopt." not in text
    assert f'example("{path.stem}")' in (ROOT / "tests/test_examples.py").read_text("utf-8")


def test_the_regression_has_nists_certified_values():
    names = example("regression")
    np.testing.assert_allclose(names["estimate"].x, [2.3894212918e02, 5.5015643181e-04], rtol=1e-7)
    np.testing.assert_allclose(names["estimate"].std, [2.7070075241, 7.2668688436e-06], rtol=1e-5)
    assert names["sigma"] == pytest.approx(1.0187876330e-01, rel=1e-7)


def test_holt_is_the_iterated_kalman_filter_of_the_textbook():
    names = example("holt")
    model, data, result, (alpha, beta) = names["model"], names["data"], names["result"], (0.9, 0.2)
    forecast, P, trend, level = data.x[0], 100 * np.eye(model.n_states), 0, None
    for z, ours in zip(data.z, result.x, strict=True):
        x = forecast
        for _ in range(6):
            H = jacobian(model.measure, x)
            gain = np.linalg.inv(np.linalg.inv(P) + H.T @ (H / model.sigma[:, None] ** 2))
            x = forecast + gain @ H.T @ (
                (z - model.measure(x) - H @ (forecast - x)) / model.sigma**2
            )
        np.testing.assert_allclose(ours, x, atol=1e-6)
        before, level = (x, x) if level is None else (level, alpha * x + (1 - alpha) * forecast)
        trend = beta * (level - before) + (1 - beta) * trend
        forecast, P = level + trend, (alpha * (1 + beta)) ** 2 * gain + 1e-7 * np.eye(len(x))
    assert abs(result.x - data.x).mean() < abs(names["alone"].x - data.x).mean()


def test_the_reactance_is_that_of_all_frames_fitted_at_once():
    names = example("reactance")
    net, meters, data, line = (names[key] for key in ("net", "meters", "data", "line"))

    def cost(x):
        """Each frame's own optimum, on a network built anew with this reactance."""
        branches = net.branches
        branches.loc[line, "x"] = x
        model = ssopt.ACModel(net.replace(branches=branches), meters)
        return ssopt.WLS(model, solver="direct").run(data).frames["objective"].sum()

    tried = 0.17632 + np.array([-1e-3, 0, 1e-3])
    a, b, _ = np.polyfit(tried, list(map(cost, tried)), 2)
    table = names["result"].parameters
    assert table["std"].iloc[-1] == pytest.approx((2 * a) ** -0.5, rel=0.03)
    assert abs(table["value"].iloc[-1] + b / (2 * a)) < 0.25 * table["std"].iloc[-1]
    assert (np.diff(table["std"]) < 0).all()


def test_the_clocks_are_those_that_were_put_in():
    names = example("clocks")
    found = names["result"].last.parameters
    assert (abs(found["value"] - [0, 0.05, 0, -0.02, 0]) < 3 * found["std"]).all()
    assert found["std"].max() < 1.2e-3
    on_time = ssopt.RMHE(names["model"], solver="direct").run(names["data"]).x
    errors = [abs(x[:, :28] - names["data"].x)[20:].mean() for x in (names["result"].x, on_time)]
    assert errors[0] < 1.3 * errors[1]


def test_the_zones_load_against_scipy():
    names = example("zone_load")
    model, z, zone = names["model"], names["z"], names["net"].positions(names["zone"])
    Y = names["net"].admittances()[0]

    def residual(x):
        V = model.phasors(x)
        drawn = -(V * (Y @ V).conj()).real[zone].sum()
        return np.r_[(z[:-1] - model.measure(x)) / model.sigma, (z[-1] - drawn) / 0.005]

    peer = least_squares(residual, model.flat_state(), "3-point", xtol=1e-14, ftol=1e-14)
    np.testing.assert_allclose(names["estimate"].x, peer.x, atol=1e-6)


def test_the_noise_scale_is_the_one_that_was_simulated():
    # The outliers are 2% of the readings, and a robust fit spreads a little more than WLS.
    assert example("noise_scale")["scale"] == pytest.approx(3, rel=0.1)


def test_the_areas_agree_on_the_central_estimate():
    names = example("consensus")
    model = names["model"]
    central = np.linalg.lstsq(model.H.toarray() / model.sigma[:, None], names["z"] / model.sigma)[0]
    alone = ssopt.WLS(names["areas"][0]).step(names["z"][names["owners"][0]]).x
    assert abs(alone - central[names["areas"][0].states]).max() > 1e-3
    np.testing.assert_allclose(names["x"], central, atol=2e-5)
    assert max(area.n_states for area in names["areas"]) < 0.5 * model.n_states


def test_the_group_lasso_finds_the_spoofed_pmu_and_no_other():
    names = example("spoofed_pmu")
    model, z, data, result = (names[name] for name in ("model", "z", "data", "result"))
    assert names["spoofed"] == [12]
    assert abs(result.x - data.x).mean() < abs(ssopt.WLS(model).run(z).x - data.x).mean() / 1.5


def test_low_rank_plus_sparse_beats_a_robust_fit_of_each_frame():
    names = example("low_rank")
    data, estimate = names["data"], names["estimate"]
    assert (names["singular"] > 1e-5).sum() == 1
    assert abs(estimate.states - data.x).mean() < abs(names["huber"].x - data.x).mean() * 0.8


def test_the_integer_program_trims_what_a_search_of_all_pairs_does():
    names = example("trimmed_squares")
    model, estimate = names["model"], names["estimate"]
    A = model.H.toarray() / model.sigma[:, None]
    b = (names["data"].z[0] - model.offset) / model.sigma
    squares = {
        pair: np.linalg.lstsq(np.delete(A, pair, 0), np.delete(b, pair))[1].sum() or np.inf
        for pair in itertools.combinations(range(len(b)), 2)
    }
    best = min(squares, key=squares.get)
    assert tuple(np.flatnonzero(estimate.variables["out"])) == best
    assert 0 <= squares[best] / 2 - estimate.objective <= len(b) * 0.125**2 / 2  # the tangents' gap


def test_a_relaxation_finds_the_minimum_that_a_flat_start_misses():
    names = example("relaxation")
    flat, socp, sdp, started = names["estimates"].values()
    model, z, truth = names["model"], names["data"].z[0], names["data"].x[0]
    best = least_squares(lambda x: (z - model.measure(x)) / model.sigma, truth,
                         lambda x: -model.jacobian(x).toarray() / model.sigma[:, None])  # fmt: skip
    assert started.objective == pytest.approx(best.cost, rel=1e-3)
    assert socp.lower_bound < sdp.lower_bound < best.cost < flat.objective / 4
