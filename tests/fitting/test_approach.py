"""Cheap passes must end where whole programs do. `qr` is dense, and has none."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg
from grids import case

import ssopt
from ssopt import losses
from ssopt.dynamics import exact_arrival
from ssopt.fitting import reweighting
from ssopt.linalg import bordered, parts, refit
from ssopt.solvers import system

pytestmark = pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")


class Skipped(losses.Loss):
    """A user's loss that is quadratic up to a threshold, which it does not declare."""

    def __init__(self, a):
        self.a = a

    def value(self, u):
        return np.minimum(u, self.a) ** 2 * (1 - np.sqrt(self.weight(u + 1e-12)) / 2)

    def weight(self, u):
        return np.minimum(1, (self.a / u) ** 4)


class Cauchy(losses.Loss):
    def value(self, u):
        return 2 * np.log1p(u**2 / 4)

    def weight(self, u):
        return 1 / (1 + u**2 / 4)


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    monkeypatch.setattr(refit, "_WORTHWHILE", 0)
    monkeypatch.setattr(parts, "_LEAST_PART", 10)
    monkeypatch.setattr(reweighting, "_MANY", 0)


@cache
def uneven(name):
    """Two readings that are just alike would leave it to rounding which of them is rejected."""
    plain = ssopt.PMUModel(net := case(name), ssopt.pmu_meters(net, ssopt.place_pmus(net)))
    factors = np.random.default_rng(0).uniform(0.8, 1.2, plain.n_meters)
    return plain.with_sigma(plain.sigma * factors)


def each(model):
    return np.random.default_rng(1).uniform(2.5, 3, model.n_meters)


ESTIMATORS = {
    "hampel": lambda m, s: ssopt.MEstimator(m, losses.Hampel(), solver=s),
    "thresholds": lambda m, s: ssopt.MEstimator(m, losses.Hampel(each(m)), solver=s),
    "own": lambda m, s: ssopt.MEstimator(m, Skipped(2.5), solver=s),
    "undeclared": lambda m, s: ssopt.MEstimator(m, Skipped(each(m)), solver=s),
    "smooth": lambda m, s: ssopt.MEstimator(m, Cauchy(), solver=s),
    "huber": lambda m, s: ssopt.MHE(m, 1, loss=losses.Huber(), arrival="sparse", solver=s),
    "sparse": lambda m, s: ssopt.RMHE(m, 2, arrival="sparse", solver=s),
    "exact": lambda m, s: ssopt.RMHE(m, 2, solver=s),
    "limit": lambda m, s: ssopt.MEstimator(m, losses.Hampel(), max_iterations=2, solver=s),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_same_minimum_as_a_dense_solver(name, monkeypatch):
    steps, step = [], refit.Refit.step
    monkeypatch.setattr(refit.Refit, "step", lambda *given: steps.append(1) or step(*given))
    data = ssopt.simulate(model := uneven("ieee57"), 6, 0, outliers=0.04, drift=1e-3)
    fast, dense = (ESTIMATORS[name](model, solver).run(data) for solver in ("direct", "qr"))
    assert steps and not fast.failures
    assert list(fast.frames["status"]) == list(dense.frames["status"])
    assert fast.x == pytest.approx(dense.x, abs=2e-5)


def test_the_same_readings_are_anchored():
    """Two states hang on two readings that disagree. Other islands have plain outliers."""
    rng = np.random.default_rng(0)
    loose = [[1, 0], [0, 1], [100, -100], [100, -100], [0.01, 0]]
    H = scipy.linalg.block_diag(loose, *rng.normal(size=(6, 15, 4)))
    z = np.r_[7.0, -7.0, 0, 0, 0, rng.normal(size=90) + 8 * (rng.random(90) < 0.1)]
    model = ssopt.LinearModel(H, 1.0)
    fast, dense = (ESTIMATORS["hampel"](model, solver).step(z) for solver in ("direct", "qr"))
    assert fast.weights[:2] == pytest.approx([3 / 7] * 2, rel=1e-3)
    assert fast.weights[5:].min() == 0
    assert fast.x == pytest.approx(dense.x, abs=1e-3)


@pytest.mark.parametrize("name", ["hampel", "huber", "sparse"])
def test_a_huge_grid_has_one_factor_for_all_its_uses(name, monkeypatch):
    data = ssopt.simulate(model := uneven("ieee57"), 6, 0, outliers=0.04, drift=1e-3)
    apart = ESTIMATORS[name](model, "direct").run(data)
    monkeypatch.setattr(system, "_HUGE", 0)
    assert ESTIMATORS[name](model, "direct").run(data).x == pytest.approx(apart.x, abs=2e-6)


def test_the_inliers_of_a_users_loss_are_found_by_asking_it():
    assert Skipped(2.6).full_weight_within(9) == 2.5
    assert losses.Huber([1.1, 3.0, 2.0]).full_weight_within(3).tolist() == [1.0, 3.0, 2.0]
    assert Skipped(np.full(9, 2.6)).full_weight_within(9) is None
    assert Cauchy().full_weight_within(9) is None


def test_a_dense_arrival_cost_gives_what_whole_factorisations_do(monkeypatch):
    data = ssopt.simulate(model := uneven("ieee57"), 10, 0, 0.03, 1e-3, dropouts=0.01)
    fast = (estimator := ssopt.RMHE(model, solver="direct")).run(data)
    assert estimator._relay.session.system.border._bordered is not None
    monkeypatch.setattr(refit, "_WORTHWHILE", np.inf)
    monkeypatch.setattr(bordered, "_LEAST_COLUMNS", np.inf)
    monkeypatch.setattr(exact_arrival, "_MANY", np.inf)
    assert fast.x == pytest.approx(ssopt.RMHE(model, solver="direct").run(data).x, abs=2e-6)
