"""A user's convex loss that gives its weight, on the solvers that go by it."""

import cvxpy as cp
import numpy as np
import pytest
from grids import PAPER_BOUNDS, LogCosh, grid_model, paper_model
from scipy.optimize import minimize

import ssopt
from ssopt import losses

SOLVERS = ["direct", "osqp", "admm"]


class OwnHuber(losses.Loss):
    def expression(self, u):
        return cp.huber(u, 2) / 2

    def weight(self, u):
        return np.where(u < 2, 1, 2 / u)  # right only for u > 0


class Expectile(losses.Loss):
    def expression(self, u):
        return cp.square(cp.pos(u)) + 0.25 * cp.square(cp.neg(u))

    def weight(self, u):
        return np.where(u > 0, 2, 0.5)


class DeadZone(losses.Loss):
    def __init__(self, width=1.0):
        self.width = width

    def expression(self, u):
        return cp.pos(cp.abs(u) - self.width)

    def weight(self, u):
        return (u > self.width) / u


class Pinball(losses.Loss):
    def expression(self, u):
        return cp.maximum(0.7 * u, -0.3 * u)

    def weight(self, u):
        return np.where(u > 0, 0.7, -0.3) / u


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("kind", [LogCosh, OwnHuber, Expectile, DeadZone, Pinball])
def test_it_reaches_the_optimum_of_its_cvxpy_statement(kind, bounded, solver):
    model = paper_model()
    bounds = PAPER_BOUNDS | {"v_re": (0.9, 1.05)} if bounded else None
    estimator = ssopt.MEstimator(model, kind(), solver=solver, bounds=bounds)
    z = ssopt.simulate(model, outliers=0.05).z[0]
    best = estimator.program(z).to_cvxpy().solve(solver="CLARABEL")
    assert estimator.step(z).objective == pytest.approx(best, rel=1e-5)


@pytest.mark.filterwarnings("ignore:The default solver handed")
@pytest.mark.parametrize("solver", [None, *SOLVERS])
def test_on_the_ac_model_against_scipy(solver):
    model, loss = grid_model("ac"), LogCosh()
    data = ssopt.simulate(model, 20, outliers=0.05, drift=1e-3)
    result = ssopt.MEstimator(model, loss, solver=solver).run(data[14:18])
    assert not result.failures

    def cost(x):
        u = (data.z[17] - model.measure(x)) / model.sigma
        return loss.value(u).sum(), -model.jacobian(x).T @ (np.tanh(u) / model.sigma)

    peer = minimize(cost, data.x[17], jac=True, method="BFGS", tol=1e-8)
    np.testing.assert_allclose(result.x[-1], peer.x, atol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_copy_of_hubers_loss_is_ours_in_a_horizon(solver):
    model = grid_model("pmu", zero_injection=True)
    z = ssopt.simulate(model, 6, outliers=0.05, drift=1e-3, dropouts=0.05).z
    own, ours = (
        ssopt.MHE(model, loss=loss, solver=solver).run(z) for loss in (OwnHuber(), losses.Huber(2))
    )
    np.testing.assert_allclose(own.x, ours.x, atol=1e-7)
    np.testing.assert_allclose(own.last.std, ours.last.std, rtol=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_weight_that_is_not_the_losss_is_named(solver):
    class Twice(losses.Loss):
        weight = OwnHuber.weight

        def expression(self, u):
            return cp.huber(u, 2)

    with pytest.raises(ssopt.InputError, match=r"Twice\(\).weight .* gives 1 where the loss has 2"):
        ssopt.MEstimator(paper_model(), Twice(), solver=solver).step(np.ones(58))


def test_a_loss_without_its_weight_is_told_to_give_it():
    class Bare(losses.Loss):
        expression = LogCosh.expression

    with pytest.raises(ssopt.InputError, match=r"gives no weight\(u\)"):
        ssopt.MEstimator(paper_model(), Bare(), solver="direct").step(np.ones(58))


class Faint(losses.Loss):
    def expression(self, u):
        return 1e-3 * cp.square(u)


class Quartic(losses.Loss):
    def expression(self, u):
        return cp.power(u, 4)


@pytest.mark.parametrize("loss", [DeadZone(), Faint(), Quartic()], ids=repr)
def test_error_bars_match_the_scatter_where_small_residuals_have_little_weight(loss):
    model = ssopt.LinearModel(np.random.default_rng(0).standard_normal((150, 8)), 0.01)
    data = ssopt.simulate(model, 40)
    table = ssopt.MEstimator(model, loss).run(data, error_bars=True).to_frame()
    assert np.sqrt(np.mean((table["x"] / table["std"]) ** 2)) == pytest.approx(1, abs=0.15)


def test_a_dead_zone_that_hides_all_the_noise_has_no_error_bars():
    z = ssopt.simulate(paper_model()).z[0]
    with pytest.raises(ssopt.InputError, match="ignores most of the noise"):
        _ = ssopt.MEstimator(paper_model(), DeadZone(4)).step(z).std


def test_a_weight_may_be_one_number():
    class Plain(losses.Loss):
        def expression(self, u):
            return cp.square(u) / 2

        def weight(self, u):
            return 1.0

    z = ssopt.simulate(paper_model()).z[0]
    own, ours = ssopt.MEstimator(paper_model(), Plain()).step(z), ssopt.WLS(paper_model()).step(z)
    np.testing.assert_allclose([own.x, own.std], [ours.x, ours.std], atol=1e-7)
