"""Extended programs against plain cvxpy scripts, dense computations and built-in estimators."""

import copy
import dataclasses
import itertools
import pickle

import cvxpy as cp
import highspy
import numpy as np
import pytest
import scipy.sparse as sp
from grids import LogCosh, grid_model, paper_model
from scipy.optimize import least_squares, linprog

import ssopt
from ssopt import losses

pytestmark = pytest.mark.filterwarnings("ignore:The (fit converged|voltage is)")

BOTH = pytest.mark.parametrize("wrap", [lambda f: f, ssopt.compiled], ids=["plain", "compiled"])
MODEL = paper_model()
A = MODEL.H.toarray() / MODEL.sigma[:, None]
DATA = ssopt.simulate(MODEL, 6, outliers=0.05, drift=1e-3)


def attack(statement):
    residual = statement.residuals["measurement"]
    own = statement.variable("attack", residual.shape)
    statement.residuals["measurement"] = residual - own
    statement.penalise("sparsity", 3 * cp.norm1(own))


def ridge(statement):
    statement.penalise("ridge", 300 * cp.sum_squares(statement.states[-1]))


# Each gives a residual, a penalty and constraints from the unknowns and the plain residual.
FORMS = {
    "ridge": lambda x, r: (r, 1e3 * cp.sum_squares(x - 0.5) + 7, [x[0] + x[1] == 2.1]),
    "lasso": lambda x, r: (r - (a := cp.Variable(58)), 2 * cp.norm1(a), [x[3] <= 0.99]),
    "group": lambda x, r: (r - (a := cp.Variable(58)), 4 * cp.norm(a[:30]) + cp.norm(a[30:]), []),
    "signed": lambda x, r: (r - (a := cp.Variable(58, nonneg=True)), cp.sum(a), [r >= -25]),
    "dead zone": lambda x, r: (cp.pos(cp.abs(r) - 1), 0 * x[0], []),
    "ball": lambda x, r: (r, 0 * x[0], [cp.norm(x[:14] - 1) <= 0.1]),
    "nuclear": lambda x, r: (
        r - (a := cp.Variable(58)),
        3 * cp.normNuc(cp.reshape(a, (2, 29), order="C")[:, :4]) + 2 * cp.norm1(a),
        [],
    ),
    "logarithm": lambda x, r: (r, -300 * cp.sum(cp.log(x[:14])), []),
    "power": lambda x, r: (r, 0 * x[0], [cp.PowCone3D(x[0], x[1], 1.08 + 0 * x[2], 0.3)]),
}


def of_form(name):
    def extend(statement):
        residual, penalty, constraints = FORMS[name](
            statement.x, statement.residuals["measurement"]
        )
        statement.residuals["measurement"] = residual
        statement.penalise("own", penalty)
        statement.constrain("own", *constraints)

    return extend


def script(name, z, cost=lambda r: cp.sum_squares(r) / 2):
    x = DATA.x[0] + cp.Variable(28) / 200
    residual, penalty, constraints = FORMS[name](x, z / MODEL.sigma - A @ x)
    problem = cp.Problem(cp.Minimize(cost(residual) + penalty), constraints)
    return problem.solve("CLARABEL"), x.value


@BOTH
@pytest.mark.parametrize("name", FORMS)
def test_each_cone_gives_a_scripts_optimum_and_a_checked_one(name, wrap):
    estimator = ssopt.WLS(MODEL, extend=wrap(of_form(name)))
    for z in DATA.z[:2]:
        defined = estimator.program(z).to_cvxpy().solve("CLARABEL")
        estimate, (objective, x) = estimator.step(z), script(name, z)
        assert estimate.objective == pytest.approx(objective, rel=1e-6, abs=1e-5)
        assert defined == pytest.approx(objective, rel=1e-4, abs=1e-3)
        assert 0 <= estimate.optimality <= 1e-5 and estimate.gap < 1e-5
        if name in ("ridge", "ball", "logarithm", "power"):
            np.testing.assert_allclose(estimate.x, x, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "loss", "able"),
    [
        ("ridge", losses.Quadratic(), {"osqp", "direct", "cvxpy", "cvxpy:SCS", "cvxpy:OSQP"}),
        ("lasso", losses.Absolute(), {"highs", "cvxpy", "cvxpy:HIGHS", "cvxpy:SCIPY", "cvxpy:SCS"}),
        ("lasso", losses.Huber(2), {"osqp", "cvxpy", "cvxpy:SCS"}),
        ("group", losses.Quadratic(), {"cvxpy", "cvxpy:SCS"}),
        ("nuclear", losses.Quadratic(), {"cvxpy", "cvxpy:SCS"}),
        ("logarithm", losses.Quadratic(), {"cvxpy", "cvxpy:SCS"}),
        ("power", losses.Quadratic(), {"cvxpy", "cvxpy:SCS"}),
        ("signed", losses.Chebyshev(), {"highs", "cvxpy"}),
        ("ball", LogCosh(), {"cvxpy"}),
    ],
)
def test_compare_takes_extended_programs(name, loss, able):
    estimator = ssopt.MEstimator(MODEL, loss, extend=ssopt.compiled(of_form(name)))
    programs = [estimator.program(z) for z in DATA.z[:2]]
    table = ssopt.compare(programs, [*able, "admm"]).table
    assert table.loc["admm", "status"] == "refused"
    table = table.drop("admm")
    assert (table["status"] == "optimal").all() and table["optimality"].max() <= 1e-5
    objective = script(name, DATA.z[1], lambda r: loss._total(r, np.ones(58)))[0]
    np.testing.assert_allclose(table["objective"], objective, rtol=1e-5)


def test_a_solver_that_cannot_take_an_extension_says_why():
    with pytest.raises(ssopt.InputError, match=r"osqp.*a cone.*Try solver 'cvxpy'"):
        ssopt.WLS(MODEL, extend=of_form("group"), solver="osqp").step(DATA.z[0])


@pytest.mark.parametrize("part", ["y", "z"])
@pytest.mark.parametrize("name", FORMS)
def test_the_check_fails_a_wrong_answer(name, part, monkeypatch):
    from ssopt.solvers.conic.clarabel import Clarabel

    def spoiled(self, conic, care, solve=Clarabel.solve):
        answer = solve(self, conic, care)
        return answer._replace(**{part: getattr(answer, part) + 0.01})

    monkeypatch.setattr(Clarabel, "solve", spoiled)
    with pytest.raises(ssopt.SolverError, match="failed the check"):
        ssopt.WLS(MODEL, extend=of_form(name), solver="cvxpy").step(DATA.z[0])


def test_an_answer_that_is_feasible_but_not_the_best_is_caught_by_the_gap(monkeypatch):
    """In a linear program, a looser bound on |r| changes nothing else that the check sees."""
    from ssopt.solvers.conic.clarabel import Clarabel

    def slack(self, conic, care, solve=Clarabel.solve):
        answer = solve(self, conic, 0)
        return answer._replace(y=answer.y + 0.5 * (conic.q > 0))

    monkeypatch.setattr(Clarabel, "solve", slack)
    with pytest.raises(ssopt.SolverError, match="duality gap"):
        ssopt.LAV(MODEL, extend=attack, solver="cvxpy").step(DATA.z[0])


def test_a_users_solver_cannot_pass_by_ignoring_the_extension():
    class Deaf(ssopt.Solver):
        def refusal(self, program):
            return None

        def solve(self, program, start):
            return ssopt.Solution(np.linalg.lstsq(A, program.terms[0].b)[0])

    class Wrapping(Deaf):
        def prepare(self, program):
            self.inner = ssopt.make_solver("cvxpy")
            self.inner.prepare(program)

        def solve(self, program, start):
            return self.inner.solve(program, start)

    with pytest.raises(ssopt.InputError, match="cannot take an extension"):
        ssopt.WLS(MODEL, extend=attack, solver=Deaf()).step(DATA.z[0])
    wrapped = ssopt.WLS(MODEL, extend=attack, solver=Wrapping()).step(DATA.z[0])
    assert wrapped.objective == pytest.approx(ssopt.MEstimator(MODEL).step(DATA.z[0]).objective)


@BOTH
@pytest.mark.parametrize("wild", [1e3, 1e6])
def test_a_wild_reading_and_a_far_limit_cost_no_accuracy(wrap, wild):
    z = DATA.z[0].copy()
    z[5] += wild * MODEL.sigma[5]
    estimate = ssopt.WLS(MODEL, extend=wrap(attack), bounds=(-1e9, 1e9)).step(z)
    huber = ssopt.MEstimator(MODEL, solver="direct").step(z)
    np.testing.assert_allclose(estimate.x, huber.x, atol=1e-5)


@pytest.mark.parametrize("kind", ["pmu", "ac"])
def test_closed_switches_cost_no_accuracy(kind):
    """A tiny gradient can then hide an error of a standard deviation."""
    branches = (net := ssopt.load_case("ieee30")).branches.copy()
    branches.loc[branches.index[[3, 12, 20]], ["r", "x"]] = 0, 1e-8
    model = grid_model(kind, net.replace(branches=branches), zero_injection=True)
    z = ssopt.simulate(model).z[0]
    ours, huber = ssopt.WLS(model, extend=attack), ssopt.MEstimator(model, solver="direct").step(z)
    assert (np.abs(ours.step(z).x - huber.x) < 1e-3 * huber.std + 1e-12).all()


def test_sigmas_that_overstate_the_noise_cost_no_accuracy():
    rng = np.random.default_rng(0)
    H, z = rng.standard_normal((20, 3)), 1e-7 * rng.standard_normal(20)
    extend = lambda s: s.constrain("sign", s.x >= 0)  # noqa: E731
    ours = ssopt.WLS(ssopt.LinearModel(H, 1.0), extend=extend).step(z).x
    bounded = ssopt.WLS(ssopt.LinearModel(H, 1e-7), bounds=(0, None), solver="direct").step(z).x
    np.testing.assert_allclose(ours, bounded, atol=1e-12)


@BOTH
@pytest.mark.parametrize(
    ("extend", "verdict"),
    [
        (lambda s: s.penalise("slope", 1e-7 * s.variable("v")), "unbounded"),
        (lambda s: s.penalise("slope", s.variable("v", nonpos=True)), "unbounded"),
        (lambda s: s.constrain("both", s.x[0] == 1, s.x[0] == 1.001), "infeasible"),
        (lambda s: s.constrain("both", s.x[0] <= 1, s.x[0] >= 1.001), "infeasible"),
    ],
)
def test_a_program_with_no_optimum_is_called_what_it_is(extend, verdict, wrap):
    with pytest.raises(ssopt.SolverError, match=f"status '{verdict}'"):
        ssopt.WLS(MODEL, extend=wrap(extend)).step(DATA.z[0])


@BOTH
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_unusual_variables_and_limits(wrap):
    def extend(statement):
        faint, square = statement.variable("faint"), statement.variable("square", (2, 2), diag=True)
        statement.penalise("faint", 1e-6 * faint + 1e-16 * faint**2)
        statement.penalise("square", cp.sum_squares(square - 2))
        statement.constrain("open", statement.x[:2] <= np.array([9, np.inf]))

    found = ssopt.WLS(MODEL, extend=wrap(extend)).step(DATA.z[0]).variables
    assert found["faint"] == pytest.approx(-5e9, rel=1e-4)
    np.testing.assert_allclose(found["square"], 2 * np.eye(2), atol=1e-6)
    steps = lambda s: s.constrain("set", cp.FiniteSet(s.x[1], [0.3, 0.52, 0.7]))  # noqa: E731
    assert ssopt.LAV(LINE, extend=wrap(steps)).step(POINTS).x[1] == pytest.approx(0.52)


def test_a_state_that_is_left_out_cannot_pull_on_the_rest():
    model = ssopt.PMUModel(MODEL.net, ssopt.pmu_meters(MODEL.net, [2, 6]))
    z = ssopt.simulate(model).z[0]
    expected = ssopt.WLS(model, unobservable="nan").step(z).x
    for apart in (attack, lambda s: s.penalise("each", 1e-3 * cp.sum_squares(s.x - 1))):
        ours = ssopt.WLS(model, unobservable="nan", extend=apart).step(z).x
        np.testing.assert_allclose(ours, expected, atol=1e-5)
    for tied in (
        lambda s: s.constrain("a", s.x[7] == s.x[5]),
        lambda s: s.penalise("b", cp.norm(s.x)),
    ):
        with pytest.raises(ssopt.UnobservableError, match="extension ties it"):
            ssopt.WLS(model, unobservable="nan", extend=tied).step(z)


def test_a_program_that_a_user_has_built_or_changed():
    (term,) = ssopt.WLS(MODEL).program(DATA.z[0]).terms
    built, solver = ssopt.Program((term,), None, attack), ssopt.make_solver("cvxpy")
    assert solver.refusal(built) is None
    solver.prepare(built)
    huber = ssopt.MEstimator(MODEL).step(DATA.z[0])
    np.testing.assert_allclose(solver.solve(built, None).x, huber.x, atol=1e-6)
    changed = dataclasses.replace(built, terms=(dataclasses.replace(term, A=2 * term.A),))
    x = ssopt.compare(changed, "cvxpy").solutions["cvxpy"].x
    np.testing.assert_allclose(x, huber.x / 2, atol=1e-6)


# Compiling


@pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")
@pytest.mark.parametrize("kind", ["pmu", "ac"])
@pytest.mark.parametrize(("make", "shapes"), [(ssopt.WLS, 1), (ssopt.MHE, 3), (ssopt.RMHE, 3)])
def test_it_is_stated_once_for_each_shape_and_its_solver_lives(kind, make, shapes, monkeypatch):
    import clarabel

    model, calls, made = grid_model(kind), [], []
    z = ssopt.simulate(model, 6, outliers=0.03, drift=1e-4).z
    z[4, 7] = np.nan
    plain = make(model, extend=attack).run(z)

    def counted(statement):
        calls.append(len(statement.states))
        attack(statement)

    new = clarabel.DefaultSolver
    monkeypatch.setattr(clarabel, "DefaultSolver", lambda *data: made.append(1) or new(*data))
    result = make(model, extend=ssopt.compiled(counted)).run(z)
    assert calls == [1, 2, 3][:shapes] and not result.failures
    assert len(made) <= (shapes if (kind, make) == ("pmu", ssopt.WLS) else 4 * shapes)
    np.testing.assert_allclose(result.x, plain.x, atol=1e-5)


def test_readings_presence_point_and_a_users_values_are_parameters():
    pull, level = cp.Parameter(nonneg=True), cp.Parameter(28)

    def extend(statement):
        z, there = statement.readings[-1], statement.present[-1]
        gain = statement.variable("gain")
        statement.residuals["measurement"] -= gain * cp.multiply(z, np.arange(58) < 9) * 100
        statement.penalise("pull", pull * cp.sum_squares(statement.x))
        statement.penalise("level", 1e4 * cp.sum_squares(statement.x - level))
        statement.penalise("last", 1e4 * cp.sum_squares(statement.x - statement.point))
        statement.penalise("count", cp.sum(there) * statement.x[0])

    estimator, last, programs = ssopt.WLS(MODEL, extend=ssopt.compiled(extend)), None, []
    for k, z in enumerate(DATA.z.copy()):
        pull.value, level.value, z[k] = 100.0 * k, DATA.x[k], np.nan
        programs.append(estimator.program(z))
        estimate, there = estimator.step(z), ~np.isnan(z)
        point = MODEL.flat_state() if last is None else last
        rows = np.c_[A, 100 * z * (np.arange(58) < 9)][there]
        G = rows.T @ rows + np.diag([2 * pull.value + 4e4] * 28 + [0])
        g = rows.T @ (z / MODEL.sigma)[there] + np.r_[2e4 * (level.value + point), 0]
        expected = np.linalg.solve(G, g - 57 * np.eye(29)[0])
        np.testing.assert_allclose([*estimate.x, estimate.variables["gain"]], expected, atol=1e-8)
        last = estimate.x
        if k == 1:
            second = estimate.x
    # A program keeps the values that it was made with, and the user's Parameter keeps its own.
    np.testing.assert_allclose(ssopt.compare(programs[1], "cvxpy").solutions["cvxpy"].x, second)
    assert pull.value == 500


@pytest.mark.parametrize(
    ("extend", "message"),
    [
        (lambda s: s.penalise("a", cp.norm1(s.x / s.point)), "compiled: penalty 'a' is not affine"),
        (
            lambda s: s.constrain("b", s.x[0] * s.point[0] * s.point[1] <= 1),
            "constraint 'b' is not affine",
        ),
        (lambda s: np.isnan(s.readings), "cvxpy Parameters"),
        (lambda s: s.readings.value[0], "cvxpy Parameters with no value"),
        (lambda s: s.present.all(), "cvxpy Parameters"),
        (lambda s: s.penalise("c", cp.Parameter(name="cost") * s.x[0]), "cost has no value"),
        (lambda s: s.penalise("d", cp.norm1(s.x - np.full(28, np.nan))), "NaN"),
        (lambda s: s.variable("idle"), "idle is in no term"),
    ],
)
def test_what_cannot_be_compiled_is_explained(extend, message):
    with pytest.raises(ssopt.InputError, match=message):
        ssopt.WLS(MODEL, extend=ssopt.compiled(extend)).step(DATA.z[0])


def test_the_default_solver_goes_by_what_a_compiled_extension_adds():
    def solver(extend, make=ssopt.WLS):
        return make(MODEL, extend=extend).step(DATA.z[0]).solver

    empty = ssopt.compiled(lambda statement: None)
    assert (solver(empty), solver(empty, ssopt.LAV)) == ("osqp", "highs")
    assert [solver(ssopt.compiled(f)) for f in (ridge, attack)] == ["direct", "cvxpy"]
    assert solver(ridge) == solver(lambda statement: None) == "cvxpy"


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_on_as_the_original(clone):
    estimator = ssopt.MHE(MODEL, extend=ssopt.compiled(attack))
    result = estimator.run(DATA.z[:4])
    program, twin = estimator.program(DATA.z[4]), clone(estimator)
    expected = estimator.step(DATA.z[4])
    np.testing.assert_allclose(twin.step(DATA.z[4]).x, expected.x, atol=1e-7)
    table = ssopt.compare(clone(program), "cvxpy").table
    assert table["objective"].item() == pytest.approx(expected.objective)
    assert clone(result).last.optimality == result.last.optimality


# Missing readings, and windows


@BOTH
@pytest.mark.parametrize("lost", [[0], [57], [10, 11, 30]])
def test_a_whitening_gives_the_other_readings_their_own_covariance(wrap, lost):
    W = np.eye(58) - 0.7 * np.eye(58, k=-1)
    z = ssopt.simulate(MODEL).z[0]
    z[lost], kept = np.nan, np.delete(np.arange(58), lost)

    def whiten(statement):
        statement.residuals["measurement"] = sp.csr_array(W) @ statement.residuals["measurement"]

    root = np.linalg.inv(np.linalg.cholesky(np.linalg.inv(W.T @ W)[np.ix_(kept, kept)]))
    x, squares = np.linalg.lstsq(root @ A[kept], root @ (z / MODEL.sigma)[kept])[:2]
    estimator = ssopt.WLS(MODEL, extend=wrap(whiten))
    assert estimator.program(z).to_cvxpy().solve() == pytest.approx(squares[0] / 2, rel=1e-5)
    estimate = estimator.step(z)
    np.testing.assert_allclose(estimate.x, x, atol=1e-8)
    assert estimate.objective == pytest.approx(squares[0] / 2)


def test_a_missing_reading_is_in_no_penalty_or_constraint():
    def extend(statement):
        statement.penalise("more", cp.sum_squares(statement.residuals["measurement"]))
        statement.constrain("near", cp.abs(statement.residuals["measurement"]) <= 10)
        assert statement.present.tolist() == [(np.arange(58) != 2).tolist()]

    z = ssopt.simulate(MODEL).z[0]
    z[2] = np.nan
    estimate, plain = (ssopt.WLS(MODEL, extend=f).step(z) for f in (extend, None))
    np.testing.assert_allclose(estimate.x, plain.x, atol=1e-7)
    assert estimate.objective == pytest.approx(3 * plain.objective)


@BOTH
def test_a_sum_over_the_readings_that_there_are(wrap):
    def extend(statement):
        total = cp.vec(statement.present, order="C") @ statement.residuals["measurement"]
        statement.constrain("sum", total == 0)

    z = np.where(np.arange(58) == 4, np.nan, DATA.z[0])
    assert (
        abs(np.nansum(ssopt.WLS(MODEL, extend=wrap(extend)).step(z).residual / MODEL.sigma)) < 1e-6
    )


def test_an_extension_does_not_see_a_rejected_reading_moved():
    def extend(statement):
        own = statement.variable("seen", 58)
        statement.constrain("seen", own == statement.residuals["measurement"])

    estimate = ssopt.MEstimator(MODEL, losses.Hampel(), extend=extend).step(DATA.z[0])
    assert (estimate.weights == 0).any()
    np.testing.assert_allclose(
        estimate.variables["seen"], estimate.residual / MODEL.sigma, atol=1e-5
    )


def test_a_wild_reading_that_is_rejected_pulls_on_nothing():
    def extend(statement):
        statement.residuals["measurement"] = 1.0 * statement.residuals["measurement"]

    z = ssopt.simulate(MODEL).z[0] + 500 * (np.arange(58) == 0)
    ours, plain = (
        ssopt.MEstimator(MODEL, losses.Hampel(), extend=f).step(z) for f in (extend, None)
    )
    np.testing.assert_allclose(ours.x, plain.x, atol=1e-6)


def clock_errors(shared):
    meters = MODEL.meters
    re, im = (np.flatnonzero(meters.of_type(f"v_{p}", f"i_{p}")) for p in ("re", "im"))
    turn = np.zeros((58, 58))
    turn[re, im], turn[im, re] = -1, 1
    owner = (meters.bus[:, None] == np.unique(meters.bus)) / MODEL.sigma[:, None]

    def extend(statement):
        delta = statement.variable("clock", 6, shared=shared)
        statement.residuals["measurement"] -= cp.multiply(
            turn @ statement.readings[-1], owner @ delta
        )
        statement.constrain("reference", delta[0] == 0)

    data = ssopt.simulate(MODEL, 12, drift=1e-4)
    late = (data.z[:, re] + 1j * data.z[:, im]) * np.exp(0.05j * (meters.bus[re] == 6))
    data.z[:, re], data.z[:, im] = late.real, late.imag
    return extend, data


@BOTH
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("make", [ssopt.MHE, ssopt.RMHE, ssopt.WLS])
def test_an_extension_for_one_frame_is_applied_to_each(make, shared, wrap):
    extend, data = clock_errors(shared)
    result = make(MODEL, window=3, extend=wrap(extend)).run(data)
    clocks = np.array([result.variables[k]["clock"] for k in range(2, 12)])
    np.testing.assert_allclose(clocks.mean(0), [0, 0, 0.05, 0, 0, 0], atol=0.01)
    unaware = ssopt.WLS(MODEL, window=3).run(data)
    assert np.abs(result.x - data.x)[4:].mean() < np.abs(unaware.x - data.x)[4:].mean() * 0.7


def test_frame_by_frame_is_the_sum_of_the_frames_costs():
    def one_frame(statement):
        own = statement.variable("attack", 58)
        statement.residuals["measurement"] -= own
        statement.penalise("sparsity", 3 * cp.norm1(own))

    ours = ssopt.WLS(MODEL, 3, extend=one_frame).run(DATA).last
    huber = ssopt.MEstimator(MODEL, losses.Huber(3), 3).run(DATA).last
    assert ours.objective == pytest.approx(huber.objective)
    u = huber.residual / MODEL.sigma
    np.testing.assert_allclose(ours.variables["attack"], u - u.clip(-3, 3), atol=1e-3)


def test_an_attack_does_not_get_into_the_arrival_cost():
    data = ssopt.simulate(MODEL, 8)
    data.z[:, MODEL.meters.labels.index("v_re 4")] += 0.5
    assert np.abs(ssopt.MHE(MODEL, extend=attack).run(data).x - data.x)[-1].max() < 8e-3


def test_a_fault_in_an_extension_that_knows_of_windows_is_not_hidden():
    def extend(statement):
        for before, after in itertools.pairwise(statement.states):
            statement.penalise("smooth", cp.norm1(after - before[:5]))

    with pytest.raises(ssopt.InputError, match="The window has 2 frames"):
        ssopt.MHE(MODEL, extend=extend).run(DATA)


def test_a_loss_with_a_value_for_each_meter_suits_a_window():
    loss = losses.Huber(np.linspace(1, 3, 58))
    ours = ssopt.WLS(MODEL, 2, extend=lambda s: s.losses.update(measurement=loss)).run(DATA)
    np.testing.assert_allclose(ours.x, ssopt.MEstimator(MODEL, loss, 2).run(DATA).x, atol=1e-6)


# Step control


def lav_by_loss(statement):
    statement.losses["measurement"] = losses.Absolute()


def lav_by_penalty(statement):
    statement.penalise("lav", cp.norm1(statement.residuals["measurement"]))
    statement.residuals["measurement"] *= 0


def lav_by_constraints(statement):
    residual = statement.residuals["measurement"]
    size = statement.variable("size", residual.shape)
    statement.constrain("size", -size <= residual, residual <= size)
    statement.penalise("lav", cp.sum(size))
    statement.residuals["measurement"] = 0 * residual


@pytest.mark.filterwarnings("error::ssopt.SsoptWarning")
@pytest.mark.parametrize("extend", [lav_by_loss, lav_by_penalty, lav_by_constraints])
def test_lav_on_the_ac_model_however_it_is_stated(extend):
    net = ssopt.load_case("ieee14")
    model = ssopt.ACModel(net, ssopt.scada_meters(net))
    for z in ssopt.simulate(model, 20, outliers=0.05, drift=1e-3).z[12:18]:
        ours, lav = (
            ssopt.WLS(model, extend=ssopt.compiled(extend)).step(z),
            ssopt.LAV(model).step(z),
        )
        assert ours.status == "optimal"
        assert ours.objective == pytest.approx(lav.objective, rel=1e-6)


@BOTH
def test_a_step_that_would_raise_an_extensions_cost_is_cut(wrap):
    """From here, Gauss-Newton's full steps on an arctangent swing ever wider."""
    model = ssopt.NonlinearModel(lambda x: np.arctan([x[0], x[0]]), sigma=0.1, x0=[3.0])

    def extend(statement):
        statement.penalise("all", cp.sum_squares(statement.residuals["measurement"]) / 2)
        statement.penalise("prior", cp.sum_squares(statement.x - 1) / 200)
        statement.residuals["measurement"] *= 0

    estimate = ssopt.WLS(model, extend=wrap(extend)).step([0.1, 0.2])
    peer = least_squares(lambda x: np.r_[([0.1, 0.2] - np.arctan(x)) * 10, (x - 1) / 10], [0.0])
    assert estimate.x == pytest.approx(peer.x, abs=1e-5)
    history = estimate.history
    assert history["length"].iloc[0] < 1 and (history["objective"].diff()[1:] <= 1e-9).all()
    assert history["objective"].iloc[-1] == pytest.approx(peer.cost)


# Integers

LINE = ssopt.LinearModel(np.c_[np.ones(9), np.arange(9)], 0.1)
POINTS = 1 + 0.5 * np.arange(9) + 0.1 * np.sin(np.arange(9) * 2.0) + np.r_[np.zeros(7), 4, 5]


def trimmed(statement):
    residual = statement.residuals["measurement"]
    out = statement.variable("out", residual.shape, boolean=True)
    excess = statement.variable("excess", residual.shape)
    statement.residuals["measurement"] = residual - excess
    statement.constrain("only if out", cp.abs(excess) <= 1000 * out)
    statement.constrain("few", cp.sum(out) <= max(2, residual.size // 6))


def lav_cost(H, b):
    m, n = H.shape
    bounds = [(None, None)] * n + [(0, None)] * 2 * m
    rows = np.c_[H, np.eye(m), -np.eye(m)]
    return linprog(np.r_[np.zeros(n), np.ones(2 * m)], A_eq=rows, b_eq=b, bounds=bounds).fun


@BOTH
@pytest.mark.parametrize("solver", [None, "highs", "cvxpy:HIGHS", "cvxpy:SCIPY"])
def test_integers_give_the_best_of_all_subsets(solver, wrap):
    H, b = LINE.H.toarray() * 10, POINTS * 10
    best = min(lav_cost(H[[*kept]], b[[*kept]]) for kept in itertools.combinations(range(9), 7))
    estimate = ssopt.LAV(LINE, extend=wrap(trimmed), solver=solver).step(POINTS)
    assert (estimate.status, estimate.solver) == ("optimal", solver or "highs")
    assert estimate.objective == pytest.approx(best) and estimate.optimality <= 1e-5
    assert estimate.variables["out"].tolist() == [0] * 7 + [1] * 2


def test_integers_on_a_nonlinear_model():
    t = np.arange(9.0)
    model = ssopt.NonlinearModel(lambda x: x[0] + np.exp(x[1]) * t, sigma=0.1, x0=[0.0, 0.0])
    ours, line = (ssopt.LAV(m, extend=trimmed).step(POINTS) for m in (model, LINE))
    assert ours.objective == pytest.approx(line.objective, rel=1e-6) and ours.status == "optimal"


@pytest.mark.parametrize("solver", [None, "cvxpy:HIGHS"])
def test_at_a_time_limit_the_best_answer_comes_with_its_gap(solver):
    """It would take HiGHS hours to prove this one."""
    z = ssopt.simulate(MODEL, outliers=0.1).z[0]
    estimator = ssopt.LAV(MODEL, extend=trimmed, solver=solver, solver_options={"time_limit": 1.0})
    with pytest.warns(ssopt.SsoptWarning, match="ran out of time"):
        estimate = estimator.step(z)
    assert estimate.status == "time limit" and 0.01 < estimate.gap == estimate.optimality
    left = (z / MODEL.sigma - A @ estimate.x)[estimate.variables["out"] == 0]
    assert len(left) >= 49 and estimate.objective == pytest.approx(np.abs(left).sum())


@pytest.mark.parametrize(
    ("make", "solver", "message"),
    [
        (ssopt.WLS, None, "quadratic cost.*HiGHS takes integers only where all else is linear"),
        (ssopt.LAV, "cvxpy", "integer variables. Try solver 'highs'"),
    ],
)
def test_integers_that_a_solver_cannot_take(make, solver, message):
    with pytest.raises(ssopt.InputError, match=message):
        make(LINE, extend=trimmed, solver=solver).step(POINTS)


# Files


@pytest.mark.parametrize(
    ("make", "z"),
    [
        (lambda: ssopt.WLS(MODEL, bounds=(None, 1.0)), DATA.z[0]),
        (lambda: ssopt.LAV(grid_model("pmu", zero_injection=True)), None),
        (lambda: ssopt.MEstimator(MODEL, losses.Chebyshev()), DATA.z[0]),
        (lambda: ssopt.MEstimator(LINE), POINTS),
        (lambda: ssopt.WLS(LINE, extend=ridge), POINTS),
        (lambda: ssopt.LAV(LINE, extend=trimmed), POINTS),
    ],
)
def test_an_mps_file_has_the_same_optimum(make, z, tmp_path):
    estimator, path = make(), tmp_path / "frame.mps"
    z = ssopt.simulate(estimator.model).z[0] if z is None else z.copy()
    z[1] = np.nan
    program = estimator.program(z)
    program.write(path)
    estimate, reader = estimator.step(z), highspy.Highs()
    reader.setOptionValue("output_flag", False)
    reader.readModel(str(path))
    reader.run()
    assert reader.getInfo().objective_function_value == pytest.approx(estimate.objective, rel=1e-5)
    values = dict(zip(reader.getLp().col_names_, reader.getSolution().col_value, strict=True))
    x = np.array([values[f"x{k}"] for k in range(program.size)])
    assert program.objective(x) == pytest.approx(program.objective(estimate.x), rel=1e-4)


def test_what_cannot_be_written_is_refused_and_loses_no_file(tmp_path):
    (path := tmp_path / "frame.mps").write_text("kept")
    with pytest.raises(ssopt.InputError, match="has a cone"):
        ssopt.WLS(MODEL, extend=of_form("group")).program(DATA.z[0]).write(path)
    program = ssopt.WLS(MODEL).program(DATA.z[0])
    with pytest.raises(ssopt.InputError, match=r"must end in \.mps"):
        program.write(tmp_path / "frame.lp")
    with pytest.raises(ssopt.InputError, match="Cannot write"):
        program.write(tmp_path / "nowhere" / "frame.mps")
    assert path.read_text() == "kept" and list(tmp_path.iterdir()) == [path]
