"""Each dual is how far the objective falls for a unit by which its limit is raised."""

import numpy as np
import pytest
from grids import grid_model

import ssopt
from ssopt import losses

pytestmark = pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")

SOLVERS = [
    *[(losses.Quadratic(), s) for s in ("osqp", "direct", "cvxpy", "admm", "qr", "cvxpy:SCS")],
    *[(losses.Absolute(), s) for s in ("highs", "cvxpy", "interior")],
    *[(losses.Huber(1), s) for s in ("osqp", "direct", "cvxpy", "admm")],
    (losses.Hampel(), "direct"),
]


def limited(model, truth, raised=(0, 0, 0, 0)):
    """An upper and a lower bound, an inequality and an equality, all of which bind."""
    n = model.n_states
    lower, upper, C = np.full(n, -np.inf), np.full(n, np.inf), np.zeros((3, n))
    upper[2], lower[5] = truth[2] - 0.004 + raised[0], truth[5] + 0.004 + raised[1]
    C[1, [3, 4]], C[2, [8, 9]] = (1, -1), (2, 1)
    c = C @ truth + [0, -0.002 + raised[2], 0.003 + raised[3]]
    return {
        "bounds": (lower, upper),
        "constraints": (C, [-np.inf, -np.inf, c[2]], [np.inf, *c[1:]]),
    }


def listed(duals):
    return [*duals["bounds"].iloc[[2, 5]], *duals["constraints"].iloc[1:]]


def slopes(objective, count, step=1e-7):
    return [(objective(-d) - objective(d)) / (2 * step) for d in step * np.eye(count)]


@pytest.mark.parametrize("kind", ["pmu", "dc", "ac"])
@pytest.mark.parametrize(("loss", "solver"), SOLVERS, ids=str)
def test_bounds_and_constraints_on_every_solver(kind, loss, solver):
    model = grid_model(kind, zero_injection=True)
    data, exact = ssopt.simulate(model), "highs" if loss.form == "absolute" else "direct"

    def fit(raised, solver=exact):
        options = limited(model, data.x[0], raised)
        return ssopt.MEstimator(model, loss, solver=solver, tolerance=1e-9, **options).step(
            data.z[0]
        )

    duals = fit(np.zeros(4), solver).duals
    expected = slopes(lambda d: fit(d).objective, 4)
    np.testing.assert_allclose(
        listed(duals), expected, rtol=5e-3, atol=1e-3 * np.abs(expected).max()
    )
    assert duals["bounds"].iloc[2] > 0 > duals["bounds"].iloc[5]
    assert np.count_nonzero(duals["bounds"]) == 2 and duals["constraints"][0] == 0
    assert duals["bounds"].index[2] == f"{model.state_types[2]} {model.state_buses[2]}"


@pytest.mark.parametrize(
    ("kind", "types"), [("pmu", ["i_re", "i_im"]), ("dc", ["p"]), ("ac", ["p", "q"])]
)
@pytest.mark.parametrize("solver", ["osqp", "direct", "cvxpy"])
def test_a_zero_injections_is_that_of_a_very_good_meter(kind, types, solver):
    model = grid_model(kind, zero_injection=True)
    z = ssopt.simulate(model).z[0]
    duals = ssopt.WLS(model, solver=solver).step(z).duals["zero_injection"]
    meters = sum((ssopt.Meters(name, [7], 1e-5) for name in types), start=model.meters)
    soft = ssopt.WLS(type(model)(model.net, meters), solver="direct", tolerance=1e-10)
    residual = soft.step(np.r_[z, np.zeros(len(types))]).residual[len(z) :]
    np.testing.assert_allclose(duals[[f"{name} 7" for name in types]], -residual / 1e-10, rtol=1e-3)


@pytest.mark.parametrize("solver", ["cvxpy", "osqp", "cvxpy:SCS", "highs"])
@pytest.mark.parametrize("kind", ["pmu", "ac"])
def test_an_extensions_constraints_have_the_same_signs(kind, solver):
    model, make = (
        grid_model(kind, zero_injection=True),
        ssopt.LAV if solver == "highs" else ssopt.WLS,
    )
    data = ssopt.simulate(model)
    given = limited(model, data.x[0])
    (lower, upper), (C, _, c) = given.values()

    def extend(statement):
        statement.constrain("cap", statement.x[2] <= upper[2])
        statement.constrain("floor", statement.x[5] >= lower[5])
        statement.constrain("two", C[1] @ statement.x <= c[1], C[2:] @ statement.x == c[2:])

    plain = make(model, **given).step(data.z[0]).duals
    ours = make(model, extend=extend, solver=solver).step(data.z[0]).duals
    found = [ours["cap"], ours["floor"], ours["two"][0], *ours["two"][1]]
    np.testing.assert_allclose(found, listed(plain), rtol=1e-3, atol=0.05)
    np.testing.assert_allclose(
        ours["zero_injection"], plain["zero_injection"], rtol=1e-3, atol=0.05
    )
    idle = lambda s: s.constrain("bounds", s.x[0] <= 9)  # noqa: E731
    both = make(model, extend=idle, solver=solver, **given).step(data.z[0]).duals
    np.testing.assert_allclose(listed(both), listed(plain), rtol=1e-3, atol=0.05)
    assert abs(both["extend: bounds"]) < 1e-3


@pytest.mark.parametrize("arrival", ["exact", "sparse"])
def test_a_horizon_gives_those_of_its_newest_state(arrival):
    """Only they act on the gradient by that state."""
    model = grid_model("pmu", zero_injection=True)
    data = ssopt.simulate(model, 5, drift=1e-3)
    given = limited(model, data.x[0])
    estimate = ssopt.MHE(model, Q=1e-5, arrival=arrival, **given).run(data).last
    duals, (before, x) = estimate.duals, estimate.states[-2:]
    descent = model.H.T @ (estimate.residual / model.sigma**2) - (x - before) / 1e-5
    pull = duals["bounds"].to_numpy() + given["constraints"][0].T @ duals["constraints"].to_numpy()
    pull += model.equalities(x)[0].T @ duals["zero_injection"].to_numpy()
    np.testing.assert_allclose(pull, descent, atol=1e-3 * np.abs(descent).max())


def test_there_are_none_without_constraints_and_unnamed_ones_are_numbered():
    model = ssopt.LinearModel([[1.0], [1.0]], 0.5)
    assert ssopt.WLS(model).step([1, 3]).duals == {}
    duals = ssopt.WLS(model, bounds=(None, 1.0)).step([1, 3]).duals
    assert duals["bounds"].to_dict() == {0: pytest.approx(8)}
