"""The examples of docs/extending.md and docs/formulations.md, as they stand there."""

import cvxpy as cp
import numpy as np
import pytest
from grids import errors, grid_model, paper_model
from pages import ROOT, blocks
from scipy.optimize import least_squares

import ssopt
from ssopt import losses

PAGES = [blocks(ROOT / "docs" / name) for name in ("extending.md", "formulations.md")]


def example(title):
    ((start, code),) = (
        (page[0][1], code) for page in PAGES for name, code in page if title in name
    )
    assert len(code.splitlines()) < 25 and "._" not in code
    exec(start + code, names := {})
    return names


@pytest.mark.parametrize("kind", ["pmu", "dc", "ac"])
def test_the_cauchy_loss_on_every_model(kind):
    model, loss = grid_model(kind), example("Cauchy")["Cauchy"](2.0)
    data = ssopt.simulate(model, 6, outliers=0.05)
    estimate = ssopt.MEstimator(model, loss, tolerance=1e-9).step(data.z[0])
    peer = least_squares(
        lambda x: (data.z[0] - model.measure(x)) / model.sigma, data.x[0], "3-point", loss="cauchy",
        f_scale=2.0, xtol=1e-14, ftol=1e-14,
    )  # fmt: skip
    np.testing.assert_allclose(estimate.x, peer.x, atol=1e-6)
    single = errors(ssopt.MEstimator(model, loss, solver="direct").run(data).x, data.x)[2:].mean()
    loss.c = np.full(model.n_meters, 2.0)
    for estimator in (
        ssopt.MEstimator(model, loss, window=3, solver="direct"),
        ssopt.MHE(model, Q=1e-9, loss=loss, solver="direct"),
    ):
        assert errors(estimator.run(data).x, data.x)[2:].mean() < single


class Deadzone(losses.Loss):
    def expression(self, u):
        return cp.square(cp.pos(cp.abs(u) - 0.3))


class LogCosh(losses.Loss):
    def expression(self, u):
        return cp.logistic(2 * u) - u - np.log(2)


class Pinball(losses.Loss):
    def expression(self, u):
        return cp.maximum(0.7 * u, -0.3 * u)


@pytest.mark.parametrize("loss", [Deadzone(), LogCosh(), Pinball()], ids=repr)
@pytest.mark.parametrize("kind", ["pmu", "dc", "ac"])
def test_a_convex_loss_on_every_model(kind, loss):
    model = grid_model(kind)
    data = ssopt.simulate(model, 3, outliers=0.03)
    estimate = ssopt.MEstimator(model, loss).step(data.z[0])

    def cost(x):
        return loss.value((data.z[0] - model.measure(x)) / model.sigma).sum()

    assert estimate.objective == pytest.approx(cost(estimate.x), rel=1e-5)
    nearby = estimate.x + 1e-4 * np.random.default_rng(0).standard_normal((20, model.n_states))
    assert min(map(cost, nearby)) > estimate.objective
    assert errors(ssopt.MHE(model, loss=loss).run(data).x, data.x).max() < 5e-3


@pytest.mark.parametrize("kind", ["pmu", "ac"])
def test_a_sparse_attack_is_hubers_estimator(kind):
    names = example("sparse attack")
    assert np.flatnonzero(np.abs(names["attack"]) > 1).tolist() == [
        names["model"].meters.labels.index("v_re 4")
    ]
    model = grid_model(kind)
    z = ssopt.simulate(model, 2, outliers=0.05).z
    result = ssopt.WLS(model, 2, extend=names["sparse_attack"]).run(z)
    huber = ssopt.MEstimator(model, losses.Huber(3), 2).run(z)
    np.testing.assert_allclose(result.x, huber.x, atol=1e-5)
    assert result.variables[1]["attack"].shape == (2 * model.n_meters,)
    assert result.last.objective == pytest.approx(huber.last.objective, rel=1e-6)


@pytest.mark.filterwarnings("ignore:The fit converged")
def test_an_l1_process_term_follows_a_step():
    names = example("sudden changes")
    data, plain = names["data"], ssopt.MHE(names["model"], Q=1e-5)
    assert errors(names["agile"].x, data.x)[8] < errors(plain.run(data).x, data.x)[8] / 2


@pytest.mark.parametrize("make", [ssopt.WLS, ssopt.MHE])
def test_clock_errors_are_found(make):
    model = paper_model()
    meters = model.meters
    pmus = np.unique(meters.bus)
    re, im = meters.of_type("v_re", "i_re"), meters.of_type("v_im", "i_im")
    owner = meters.bus[:, None] == pmus

    def clock_errors(statement):
        z = statement.readings[-1]
        jz = np.empty_like(z)
        jz[re], jz[im] = -z[im], z[re]
        delta = statement.variable("clock", len(pmus))  # in radians
        statement.residuals["measurement"] -= (owner * (jz / model.sigma)[:, None]) @ delta
        statement.constrain("reference", delta[0] == 0)

    z = ssopt.simulate(model, 5).z
    turned = (z[:, re] + 1j * z[:, im]) * np.exp(0.1j * (meters.bus[re] == 6))
    z[:, re], z[:, im] = turned.real, turned.imag
    clocks = make(model, extend=clock_errors).run(z).last.variables["clock"]
    np.testing.assert_allclose(clocks, [0, 0, 0.1, 0, 0, 0], atol=0.02)


def test_a_users_solver_serves_rmhe():
    names = example("A solver")
    expected = ssopt.RMHE(names["model"]).step(names["z"])
    np.testing.assert_allclose(names["estimate"].x, expected.x, atol=1e-5)


class Concave(losses.Loss):
    def expression(self, u):
        return cp.sqrt(cp.abs(u))


@pytest.mark.parametrize(
    ("extend", "message"),
    [
        (lambda s: s.penalise("bump", -cp.norm1(s.x)), "'bump' is not convex"),
        (lambda s: s.penalise("many", cp.abs(s.x)), r"'many' has shape \(28,\)"),
        (lambda s: s.constrain("ring", cp.norm(s.x) >= 1), "'ring' is not convex"),
        (lambda s: s.constrain("plain", True), "'plain' is not a cvxpy constraint"),
        (lambda s: s.residuals.update(measurement=s.x), "term 'measurement' must be"),
        (lambda s: s.losses.update(measurement=Concave()), "Term 'measurement'.*not convex"),
        (lambda s: s.losses.update(measurment=losses.Absolute()), "Did you mean 'measurement'"),
        (lambda s: s.penalise("sum", cp.norm1(s.x - np.ones(3))), "extend.*ValueError"),
    ],
)
def test_a_bad_extension_is_named(extend, message):
    with pytest.raises(ssopt.InputError, match=message):
        ssopt.WLS(paper_model(), extend=extend).step(np.ones(58))


def test_a_subclass_of_a_built_in_loss_is_what_it_defines():
    class ByWeight(losses.Huber):
        def value(self, u):
            return np.logaddexp(u, -u) - np.log(2)

        def weight(self, u):
            return np.tanh(u) / u

    class ByExpression(losses.Quadratic):
        expression = LogCosh.expression

    model = paper_model()
    z = ssopt.simulate(model, outliers=0.05).z[0]
    one, other = (ssopt.MEstimator(model, loss).step(z) for loss in (ByWeight(), ByExpression()))
    np.testing.assert_allclose(one.x, other.x, atol=1e-5)
    assert one.objective == pytest.approx(other.objective)
