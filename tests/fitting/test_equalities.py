"""Equalities and binding bounds in solving and in statistics."""

import numpy as np
import pytest
import scipy.linalg
from grids import case, exact, feeder, paper_model

import ssopt
from ssopt import losses


def stiff_model(seed):
    """Hopeless as a matrix with penalty rows, but sound where the idle buses inject nothing."""
    rng, n = np.random.default_rng(seed), 12
    switch = np.arange(n - 1) % 3 == 1
    x = np.where(switch, 1e-8, rng.uniform(0.01, 0.05, n - 1))
    load = 0.05 * np.r_[0, np.arange(1, n) % 3 == 0]
    net = ssopt.Network(
        {"bus": range(n), "type": ["ref"] + ["pq"] * (n - 1), "pd": load},
        {"from_bus": range(n - 1), "to_bus": range(1, n), "r": x / 2, "x": x},
        {"bus": [0]},
    )
    model = ssopt.PMUModel(net, ssopt.pmu_meters(net, [0, 1, 3, 6, 9, 11]), zero_injection=True)
    idle = net.zero_injection_buses
    C = ssopt.PMUModel(net, ssopt.Meters("i_re", idle, 1) + ssopt.Meters("i_im", idle, 1)).H
    N = scipy.linalg.null_space(C.toarray() / abs(C).sum(axis=1)[:, None])
    return model, N, model.H @ N / model.sigma[:, None]


@pytest.mark.parametrize("solver", ["osqp", "direct", "qr", "svd", "cvxpy", "admm"])
@pytest.mark.parametrize("seed", range(3))
def test_switches_between_idle_buses(seed, solver):
    model, N, A = stiff_model(seed)
    z = ssopt.simulate(model, seed=seed).z[0]
    estimate, fit = ssopt.WLS(model, solver=solver).step(z), np.linalg.pinv(A)
    np.testing.assert_allclose(estimate.x, N @ fit @ (z / model.sigma), atol=1e-7)
    np.testing.assert_allclose(estimate.std, np.linalg.norm(N @ fit, axis=1), rtol=1e-4)
    spare = np.eye(len(z)) - A @ fit
    expected = abs(spare @ (z / model.sigma)) / np.sqrt(spare.diagonal())
    np.testing.assert_allclose(estimate.normalised_residual, expected, atol=1e-3)
    assert estimate.chi_square().degrees_of_freedom == len(z) - N.shape[1]


@pytest.mark.parametrize("loss", [losses.Absolute(), losses.Huber(1), losses.Hampel()], ids=repr)
def test_and_with_any_loss(loss):
    model, _, A = stiff_model(0)
    z = ssopt.simulate(model, outliers=0.05).z[0]
    plain = ssopt.LinearModel(A)
    expected = ssopt.MEstimator(plain, loss).step(z / model.sigma).objective
    assert ssopt.MEstimator(model, loss).step(z).objective == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("vague", [1e-3, 1.0, 1e4])
def test_an_equality_is_as_firm_through_a_vaguely_read_state(vague):
    model, tie = ssopt.LinearModel(np.eye(3), [0.01, vague, 0.01]), np.diff(np.eye(3), axis=0)
    estimate = ssopt.WLS(model, constraints=(tie, 0, 0), bad_data=True).step([1.0, 1.01, 1.02])
    variance = 1 / (2e4 + vague**-2)
    np.testing.assert_allclose(estimate.std, variance**0.5, rtol=1e-6)
    assert estimate.normalised_residual[0] == pytest.approx(0.01 / (1e-4 - variance) ** 0.5, 1e-4)
    assert estimate.suspects.empty
    assert estimate.chi_square().degrees_of_freedom == 2


@pytest.mark.parametrize("arrival", ["exact", "sparse"])
def test_a_horizon_remembers_what_the_equalities_told_it(arrival):
    """Bus 8 is seen only through the zero injection at bus 7."""
    net = case("ieee14")
    model = ssopt.PMUModel(net, ssopt.pmu_meters(net, [2, 6, 9]), zero_injection=True)
    z = ssopt.simulate(model, 12).z
    everything = ssopt.MHE(model, 12).run(z).last
    filtered = ssopt.MHE(model, 1, arrival=arrival).run(z).last
    np.testing.assert_allclose(
        filtered.std, everything.std, rtol=1e-6 if arrival == "exact" else 0.3
    )


@pytest.mark.parametrize(
    ("options", "degrees"),
    [
        ({}, [30, 58, 58]),
        ({"window": 2}, [30, 88, 116]),
        ({"P0": 1e-2}, [58, 58, 58]),
        ({"P0": np.r_[1e4, np.full(27, 1e-2)]}, [57, 58, 58]),
        ({"P0": np.inf}, [30, 58, 58]),
        ({"Q": 50.0, "window": 2}, [30, 60, 60]),
    ],
)
def test_a_vague_prior_tests_nothing(options, degrees):
    model = paper_model()
    z = ssopt.simulate(model, 3).z
    estimator = ssopt.MHE(model, **{"window": 1} | options)
    tests = [estimator.step(frame).chi_square() for frame in z]
    assert [test.degrees_of_freedom for test in tests] == degrees
    np.testing.assert_allclose(estimator.run(z).frames["p_value"], [t.p_value for t in tests])


@pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")
def test_the_prior_gives_way_state_by_state():
    estimator = ssopt.Kalman(ssopt.LinearModel(np.eye(2).repeat(2, axis=0)))
    frames = [[1, 1, np.nan, np.nan], [1, 1, np.nan, np.nan], [1, 1, 2, 2], [1, 1, 2, 2]]
    assert [estimator.step(z).chi_square().degrees_of_freedom for z in frames] == [1, 2, 3, 4]


def test_a_binding_bound_counts_in_the_residual_tests():
    estimate = ssopt.WLS(ssopt.LinearModel(np.ones((2, 1))), bounds=(None, 0)).step([1.0, 2.5])
    np.testing.assert_allclose(estimate.normalised_residual, [1, 2.5], atol=1e-6)
    assert estimate.chi_square().degrees_of_freedom == 2
    assert estimate.std == pytest.approx(0.5**0.5)


def test_a_critical_reading_that_a_bound_belies_is_corrected_and_not_removed():
    model = ssopt.LinearModel([[1, 0], [1, 0], [0, 1]])
    estimate = ssopt.WLS(model, bounds=(-1, 1), bad_data=True).step([0, 0.2, 9])
    assert estimate.suspects[["meter", "action"]].to_numpy().tolist() == [[2, "corrected"]]
    np.testing.assert_allclose(estimate.x, [0.1, 1], atol=1e-6)


def test_removal_stops_to_look_when_it_would_break_a_bound():
    """Without the bound, 3.2 would go as well."""
    model = ssopt.LinearModel(np.ones((7, 1)))
    estimate = ssopt.WLS(model, bounds=(0.8, None), bad_data=True).step([9, 3.2, *[-1] * 5])
    assert estimate.suspects["meter"].tolist() == [0]


@pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")
@pytest.mark.parametrize("width", [1e-4, 2e-3])
def test_clean_frames_survive_cleaning_within_tight_bounds(width):
    model = paper_model()
    data = ssopt.simulate(model, 25, seed=1)
    bounds = data.x[0] - width, data.x[0] + width
    result = ssopt.WLS(model, bounds=bounds, bad_data=True).run(data)
    assert not result.failures
    assert len(result.suspects) < 0.01 * data.z.size


def test_a_loose_bound_beside_a_repeated_equality_is_feasible():
    rng = np.random.default_rng(47)
    for _ in range(30):
        C, x = np.outer([1, -2], rng.standard_normal(4)), rng.standard_normal(4)
        options = {
            "bounds": (None, np.r_[1e9, 1e9, x[2:] + 1e-4]),
            "constraints": (C, C @ x, C @ x),
        }
        np.testing.assert_allclose(ssopt.WLS(ssopt.LinearModel(np.eye(4)), **options).step(x).x, x)


@pytest.mark.parametrize("seed", range(4))
def test_a_meter_that_repeats_an_equality_with_a_tiny_sigma(seed):
    net, base = feeder(seed, 1e-3)
    meters = ssopt.scada_meters(net, flows="both")
    z = exact(ssopt.ACModel(net, meters))[0]
    meters = meters.with_sigma(np.maximum(abs(z) / 300, 1e-7 * base))
    model = ssopt.ACModel(net, meters, zero_injection=True)
    estimate = ssopt.WLS(model, solver="direct").step(ssopt.simulate(model, seed=seed).z[0])
    assert 1e-3 < estimate.chi_square().p_value < 1 - 1e-3


@pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")
@pytest.mark.parametrize("window", [1, 2, 3])
def test_a_gap_under_a_matrix_a_is_as_so_many_blank_frames(window):
    rng = np.random.default_rng(window)
    model, A = ssopt.LinearModel(np.eye(3), 0.1), np.eye(3) + 0.2 * rng.standard_normal((3, 3))
    options = {"Q": 1e-3, "A": A, "constraints": (np.ones((1, 3)), 1, 1)}
    skipping, waiting = (ssopt.MHE(model, window, **options) for _ in range(2))
    for gap in (1, 4, 1, 2, 3):
        for _ in range(gap - 1):
            waiting.step([np.nan] * 3)
        z = rng.dirichlet(np.ones(3))
        np.testing.assert_allclose(skipping.step(z, gap).x, waiting.step(z).x, atol=1e-8)
