"""One suite for all solvers, held against the program's cvxpy statement."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from grids import case, dense_wls, grid_model, paper_model

import ssopt
from ssopt import losses

SOLVERS = ["osqp", "highs", "direct", "admm", "interior", "qr", "svd", "cvxpy", "cvxpy:SCS"]
LOSSES = {
    "quadratic": losses.Quadratic(),
    "huber": losses.Huber(np.resize([1.0, 2.0, np.inf], 58)),
    "absolute": losses.Absolute(),
    "chebyshev": losses.Chebyshev(),
}
TAKES = {
    "highs": {"absolute", "chebyshev"},
    "admm": {"quadratic", "huber", "absolute"},
    "interior": {"absolute"},
}
LIMITS = {
    "free": {},
    "bounds": {"bounds": {"v_re": (1.0, 1.04), "v_im": (-0.27, -0.01)}},
    "rows": {
        "constraints": (
            np.eye(28)[:3] - np.eye(28)[3:6],
            [0.0, -np.inf, -0.04],
            [0.05, 0.02, -0.04],
        )
    },
}


@cache
def stream(loss, limits, shape):
    """Programs in which readings, weights and patterns change, and their optima."""
    model = paper_model()
    options = {"loss": LOSSES[loss], "solver": "cvxpy", **LIMITS[limits]}
    kind = ssopt.MHE if shape == "horizon" else ssopt.MEstimator
    estimator, programs = kind(model, window=2, **options), []
    frames = ssopt.simulate(model, 4, seed=3, outliers=0.05, drift=1e-3).z
    frames[2, [0, 20]] = np.nan
    for z in frames:
        programs.append(estimator.program(z))
        estimator.step(z)
    return programs, [program.to_cvxpy().solve("CLARABEL") for program in programs]


@pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")
@pytest.mark.parametrize("shape", ["static", "horizon"])
@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_reaches_the_optimum_of_the_statement(solver, loss, limits, shape):
    programs, optima = stream(loss, limits, shape)
    able = solver.startswith("cvxpy") or loss in TAKES.get(solver, {"quadratic", "huber"})
    if not able or (solver, shape) == ("highs", "horizon"):
        assert ssopt.compare(programs, [solver]).table["status"].item() == "refused"
        return
    for count in (3,) if solver == "cvxpy:SCS" else (1, 3, 4):
        comparison = ssopt.compare(programs[:count], [solver])
        assert comparison.table["reason"].item() == ""
        x, program = comparison.solutions[solver].x, programs[count - 1]
        assert program.objective(x) == pytest.approx(optima[count - 1], rel=2e-6)
        if (given := program.constraints) is not None:
            room = np.minimum(given.C @ x - given.lower, given.upper - given.C @ x)
            assert abs(room.min()) < 1e-7  # feasible, and some limit binds


def random_program(seed):
    rng = np.random.default_rng(seed)
    n, loss = (
        rng.integers(1, 12),
        [losses.Quadratic(), losses.Huber(0.5), losses.Absolute()][seed % 3],
    )
    A = np.vstack([np.eye(n), rng.standard_normal((2 * n, n)) * (rng.random((2 * n, n)) < 0.5)])
    A *= 10 ** rng.uniform(-1, 2, (3 * n, 1))
    inside = rng.standard_normal(n)
    b = A @ (inside + 0.3 * rng.standard_normal(n)) + rng.standard_cauchy(3 * n)
    C = rng.standard_normal((rng.integers(1, n + 2), n))
    slack = rng.choice([0, 0.1, np.inf], (2, len(C)), p=[0.3, 0.5, 0.2])
    limits = ssopt.Constraints(C, C @ inside - slack[0], C @ inside + slack[1])
    return ssopt.Program((ssopt.Term("fit", loss, A, b, rng.uniform(0.1, 2, 3 * n)),), limits)


@pytest.mark.parametrize("seed", range(45))
def test_random_programs(seed):
    program = random_program(seed)
    table = ssopt.compare(program, SOLVERS[:-1]).table.query("status != 'refused'")
    assert table["reason"].tolist() == [""] * len(table)
    optimum = program.to_cvxpy().solve("CLARABEL")
    np.testing.assert_allclose(table["objective"], optimum, rtol=1e-5, atol=1e-6)


def solved_or_refused(estimator, z):
    try:
        return estimator.step(z).x
    except ssopt.SolverError as error:
        assert "Try solver" in str(error)
        assert estimator.solver.name not in ("direct", "qr", "svd")


@pytest.mark.parametrize("solver", ["direct", "qr", "svd", "osqp", "cvxpy", "admm"])
@pytest.mark.parametrize("condition", [1e2, 1e5, 1e7, 1e10])
def test_ill_conditioning_gives_the_answer_or_an_error(solver, condition):
    rng = np.random.default_rng(1)
    U, V = (np.linalg.qr(rng.standard_normal(shape))[0] for shape in ((40, 8), (8, 8)))
    H, truth = U * np.geomspace(1, 1 / condition, 8) @ V, rng.standard_normal(8)
    x = solved_or_refused(ssopt.WLS(ssopt.LinearModel(H), solver=solver), H @ truth)
    assert x is not None or condition > 1e2
    if x is not None:
        np.testing.assert_allclose(x, truth, atol=max(1e-5, 1e-14 * condition))


@pytest.mark.parametrize("solver", ["direct", "qr", "svd", "osqp", "cvxpy", "admm"])
@pytest.mark.parametrize("seed", range(4))
def test_sigmas_from_1e_minus_7_to_1(solver, seed):
    from fractions import Fraction

    base = paper_model()
    model = ssopt.LinearModel(base.H, 10 ** np.random.default_rng(seed).uniform(-7, 0, 58))
    z = ssopt.simulate(model, seed=seed, x0=ssopt.simulate(base).x[0]).z[0]
    x = solved_or_refused(ssopt.WLS(model, solver=solver), z)
    if x is not None:
        # The gradient in exact arithmetic, and from it the distance to the optimum.
        exact = np.vectorize(Fraction)
        H = exact(model.H.toarray())
        gradient = H.T @ ((exact(z) - H @ exact(x)) / exact(model.sigma) ** 2)
        R = np.linalg.qr(model.H.toarray() / model.sigma[:, None], "r")
        assert np.abs(np.linalg.solve(R, np.linalg.solve(R.T, gradient.astype(float)))).max() < 1e-5


@pytest.mark.parametrize("size", [1e3, 1e9])
@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("huber", None),
        ("huber", "direct"),
        ("lav", "cvxpy"),
        ("huber", "admm"),
        ("lav", None),
        ("hampel", None),
        ("rmhe", None),
        ("qc", "direct"),
    ],
)
def test_a_wild_reading_does_no_more_harm_than_a_large_one(name, solver, size):
    model = paper_model()
    z = ssopt.simulate(model, 3).z
    large, wild = z.copy(), z.copy()
    large[1, 1], wild[1, 1] = 3.0, size
    results = [ssopt.make_estimator(name, model, solver=solver).run(each) for each in (large, wild)]
    np.testing.assert_allclose(results[1].x, results[0].x, atol=1e-5)


class Mistaken(ssopt.Solver):
    name = "mistaken"

    def __init__(self, by):
        self.by = by

    def solve(self, program, start):
        problem = program.to_cvxpy()
        problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        x = problem.var_dict["x"].value
        return ssopt.Solution(x + self.by, slopes=np.zeros(len(program.terms[0].b)))


@pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")
@pytest.mark.parametrize("limits", ["free", "bounds"])
@pytest.mark.parametrize("loss", LOSSES)
def test_the_check_passes_a_right_answer_and_no_wrong_one(loss, limits):
    model = paper_model()
    z = ssopt.simulate(model).z[0]
    options = {"loss": LOSSES[loss], **LIMITS[limits]}
    assert ssopt.MEstimator(model, solver=Mistaken(0.0), **options).step(z).optimality < 1e-4
    for by in (1e-4, np.nan):
        with pytest.raises(ssopt.SolverError, match="mistaken"):
            ssopt.MEstimator(model, solver=Mistaken(by), **options).step(z)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("admm", {"max_iterations": 3}),
        ("highs", {"simplex_iteration_limit": 1}),
        ("cvxpy", {"max_iter": 2}),
    ],
)
def test_an_unconverged_point_is_an_error(solver, options):
    model = paper_model()
    with pytest.raises(ssopt.SolverError, match="Try solver"):
        ssopt.LAV(model, solver=solver, solver_options=options).step(ssopt.simulate(model).z[0])


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_misspelt_option_is_an_error(solver):
    name = "lav" if solver == "highs" else "wls"
    with pytest.raises(ssopt.InputError, match="option"):
        ssopt.make_estimator(
            name, paper_model(), solver=solver, solver_options={"nonsense": 1}
        ).step(np.ones(58))


def test_defaults():
    expected = {"wls": "osqp", "mhe": "osqp", "rmhe": "osqp", "hampel": "osqp", "lav": "highs",
                "chebyshev": "highs", "huber": "cvxpy"}  # fmt: skip
    assert {
        name: ssopt.make_estimator(name, paper_model()).solver.name for name in expected
    } == expected
    assert ssopt.WLS(grid_model("ac")).solver.name == "cvxpy"


def test_no_solver_stands_in_for_another():
    with pytest.raises(ssopt.InputError, match=r"cannot take the loss Absolute.*'highs'"):
        ssopt.LAV(paper_model(), solver="direct").step(np.ones(58))
    with pytest.raises(ssopt.InputError, match="CLARABEL"):
        ssopt.WLS(paper_model(), solver="cvxpy:NOSUCH")
    with pytest.raises(ssopt.InputError, match="too large"):
        ssopt.WLS(ssopt.LinearModel(sp.eye_array(5000)), solver="qr").step(np.ones(5000))


def test_minimum_norm_on_request():
    H, z = np.array([[1.0, 2, 3], [2, 4, 6], [0, 1, 1]]), np.array([1.0, 3, 2])
    with pytest.raises(ssopt.UnobservableError):
        ssopt.WLS(ssopt.LinearModel(H), solver="svd").step(z)
    shortest = ssopt.WLS(ssopt.LinearModel(H), solver="svd", solver_options={"minimum_norm": True})
    np.testing.assert_allclose(shortest.step(z).x, np.linalg.pinv(H) @ z)


def test_admm_gives_its_residuals():
    model = paper_model()
    estimator = ssopt.MHE(
        model, solver="admm", solver_options={"history": True}, bounds={"v_re": (0.9, 1.05)}
    )
    estimate = estimator.step(ssopt.simulate(model).z[0])
    history = estimate.solver_history
    assert len(history) == estimate.iterations > 3
    assert history.iloc[-1].max() < 1e-7 < history["primal"].iloc[0]


def test_a_stream_shares_one_factor_and_a_dropout_one_pattern():
    model = ssopt.PMUModel(case("ieee118"), ssopt.pmu_meters(case("ieee118")))
    z, estimator = ssopt.simulate(model, 20).z, ssopt.WLS(model, solver="direct")
    estimator.run(z)
    system = estimator._relay.session.system
    assert system.factor.count == 1
    z[0, ::7] = np.nan
    np.testing.assert_allclose(estimator.step(z[0]).x, dense_wls(model, z[0]), atol=1e-9)
    assert estimator._relay.session.system is system


def test_cvxpy_takes_large_least_squares_in_gain_form():
    model = ssopt.PMUModel(case("ieee300"), ssopt.pmu_meters(case("ieee300")))
    z = ssopt.simulate(model).z[0]
    np.testing.assert_allclose(
        ssopt.WLS(model, solver="cvxpy").step(z).x, dense_wls(model, z), atol=1e-7
    )


def test_compare_shows_failures_as_failures():
    program = stream("huber", "free", "static")[0][1]
    entrants = {"good": "direct", "bad": Mistaken(1e-3), "slow": "admm", "lp": "highs"}
    comparison = ssopt.compare(program, entrants, solver_options={"slow": {"max_iterations": 1}})
    assert comparison.table["status"].tolist() == ["optimal", "failed", "failed", "refused"]
    assert list(comparison.solutions) == ["good"]
    assert comparison.table["ms"].notna().tolist() == [True, False, False, False]
    assert {"osqp", "admm", "cvxpy:SCS"} < set(ssopt.compare(program).table.index)


def test_a_program_of_the_wrong_shape_names_its_term():
    program = random_program(0)
    with pytest.raises(ssopt.InputError, match="Term 'fit': b"):
        ssopt.compare(replace(program, terms=(replace(program.terms[0], b=np.ones(99)),)))


@pytest.mark.parametrize("solver", ["osqp", "direct", "qr", "admm", "cvxpy"])
def test_an_infeasible_program_fails(solver):
    limits = ssopt.Constraints(np.ones((2, 1)), [1, -np.inf], [np.inf, 0])
    program = ssopt.Program((ssopt.Term("fit", losses.Quadratic(), np.ones((2, 1)), 1, 1),), limits)
    assert ssopt.compare(program, [solver]).table["status"].item() == "failed"


@pytest.mark.parametrize("solver", ["cvxpy", "highs", "interior"])
def test_a_column_of_mere_rounding_does_not_loosen_an_equality(solver):
    A = np.array([[1, 0, 0], [0, 1, 1e-19], [1, 1, 0]])
    limits = ssopt.Constraints(np.array([[1.0, 0, -1], [0, 1, -1]]), np.zeros(2), np.zeros(2))
    fit = ssopt.Term("fit", losses.Absolute(), A, np.array([1.0, 3, 4]), np.ones(3))
    found = ssopt.compare(ssopt.Program((fit,), limits), [solver]).solutions[solver]
    np.testing.assert_allclose(found.x, 2, atol=1e-6)
