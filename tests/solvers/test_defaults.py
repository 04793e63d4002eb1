"""The default solvers on ordinary input, the handover, and what the check lets through."""

import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from grids import case, dense_wls, exact, feeder, grid_model, paper_model

import ssopt
from ssopt import losses
from ssopt.solvers import cvxpy, direct, osqp

ROBUST = [losses.Absolute(), losses.Huber(), losses.Hampel()]
quiet = pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")


@pytest.mark.filterwarnings("error::ssopt.SsoptWarning")
@pytest.mark.parametrize("loss", [losses.Quadratic(), *ROBUST], ids=repr)
@pytest.mark.parametrize(("seed", "stiffest"), [(0, 1.0), (1, 1.0), (2, 1e-3), (3, 1e-3)])
def test_percentage_sigmas_and_stiff_links_need_no_handover(seed, stiffest, loss):
    net, base = feeder(seed, stiffest)
    meters = ssopt.scada_meters(net, flows="both")
    sigma = np.maximum(abs(exact(ssopt.ACModel(net, meters))[0]) / 300, 1e-5 * base)
    model = ssopt.ACModel(net, meters.with_sigma(sigma))
    z = ssopt.simulate(model, seed=seed).z[0]
    other = ssopt.MEstimator(model, loss, solver="highs" if loss is ROBUST[0] else "direct")
    estimate = ssopt.MEstimator(model, loss).step(z)
    assert estimate.solver == "cvxpy"
    assert estimate.objective == pytest.approx(other.step(z).objective, rel=1e-5)


@quiet
@pytest.mark.parametrize("solver", [None, "direct"])
def test_tiny_sigmas_where_no_current_flows(solver):
    net = case("case1354pegase")
    model = ssopt.PMUModel(net, ssopt.pmu_meters(net, None, 1e-6, 1e-6, sigma_angle=1e-6))
    data = ssopt.simulate(model)
    assert abs(ssopt.WLS(model, solver=solver).step(data.z[0]).x - data.x[0]).max() < 3e-6


@quiet
@pytest.mark.parametrize("bounds", [None, (-1e12, 1.03), (-1e30, 1e30)])
@pytest.mark.parametrize("loss", [losses.Quadratic(), losses.Chebyshev(), *ROBUST[:2]], ids=repr)
def test_exact_and_zero_readings_and_loose_bounds(loss, bounds):
    model = paper_model()
    z = exact(model)[0]
    frames = [z, 0 * z, ssopt.simulate(model).z[0], 0 * z, z]
    estimator = ssopt.MEstimator(model, loss, bounds=bounds)
    result = estimator.run(frames)
    assert result.frames["solver"].tolist() == [estimator.solver.name] * 5
    tight = bounds and (None, min(bounds[1], 2))
    programs = [ssopt.MEstimator(model, loss, bounds=tight).program(frame) for frame in frames]
    optima = [program.to_cvxpy().solve("CLARABEL") for program in programs]
    np.testing.assert_allclose(result.frames["objective"], optima, rtol=1e-5, atol=1e-5)


def test_highs_follows_a_change_of_threads_and_of_loss():
    model = paper_model()
    z = ssopt.simulate(model).z[0]
    costs = [ssopt.LAV(model, solver_options={"threads": k}).step(z).objective for k in (1, 2)]
    assert costs[0] == pytest.approx(costs[1])
    largest = ssopt.MEstimator(model, losses.Chebyshev())
    table = ssopt.compare([ssopt.LAV(model).program(z), largest.program(z)], ["highs"]).table
    assert table["objective"].item() == pytest.approx(largest.step(z).objective)


def spoil(monkeypatch, kind, when=lambda: True):
    """Make a solver's answers wrong, however it is asked."""

    def spoilt(own):
        def solve(self, program, start):
            answer = own(self, program, start)
            return ssopt.Solution(answer.x + 1e-3) if when() else answer

        return solve

    for name in ("solve", "_refine"):
        monkeypatch.setattr(kind, name, spoilt(getattr(kind, name)))


@pytest.mark.parametrize("name", ["wls", "hampel", "mhe"])
@pytest.mark.parametrize(("kind", "default"), [("pmu", osqp.OSQP), ("ac", cvxpy.CVXPY)])
def test_a_failing_default_hands_over_frame_by_frame(monkeypatch, kind, default, name):
    model = grid_model(kind)
    z = ssopt.simulate(model, 4, outliers=0.02 * (name == "hampel")).z
    expected = ssopt.make_estimator(name, model, solver="direct").run(z).x
    estimator = ssopt.make_estimator(name, model)
    spoil(monkeypatch, default, lambda: estimator._memory.number in (1, 2))
    with pytest.warns(ssopt.SsoptWarning, match="handed a frame over to direct") as caught:
        result = estimator.run(z)
    own = estimator.solver.name
    assert len(caught) == 1
    assert result.frames["solver"].tolist() == [own, "direct", "direct", own]
    np.testing.assert_allclose(result.x, expected, atol=1e-5)


@pytest.mark.parametrize(("kind", "name"), [("pmu", "osqp"), ("ac", "cvxpy")])
def test_a_named_solver_never_does_and_is_itself_blamed(monkeypatch, kind, name):
    model = grid_model(kind)
    estimator = ssopt.WLS(model, solver=name)
    spoil(monkeypatch, type(estimator.solver))
    with pytest.raises(ssopt.SolverError, match=f"from {name} failed the check") as caught:
        estimator.step(ssopt.simulate(model).z[0])
    assert "residuals" not in str(caught.value)


def test_if_all_fail_the_error_names_them(monkeypatch):
    model = paper_model()
    for kind in (osqp.OSQP, direct.Direct, type(ssopt.make_solver("qr"))):
        spoil(monkeypatch, kind)
    with pytest.raises(ssopt.SolverError, match=r"from osqp failed.* direct and qr failed as well"):
        ssopt.WLS(model).step(ssopt.simulate(model).z[0])


class Given(ssopt.Solver):
    def __init__(self, x):
        self.x = np.array(x, float)

    def solve(self, program, start):
        return ssopt.Solution(self.x)


@pytest.mark.parametrize("loss", [losses.Quadratic(), losses.Huber()], ids=repr)
def test_the_check_holds_its_documented_limit(loss):
    """The optimality residual of x is 2 |x|, in a problem with no other way to fail."""
    model, z = ssopt.LinearModel(np.ones((4, 1))), [1, -1, 2, -2]
    near = ssopt.MEstimator(model, loss, solver=Given([4e-6])).step(z)
    assert near.optimality == pytest.approx(8e-6)
    with pytest.raises(ssopt.SolverError, match=r"optimality residual is 1\.2e-05"):
        ssopt.MEstimator(model, loss, solver=Given([6e-6])).step(z)


def test_a_small_gradient_does_not_excuse_a_long_way_to_go():
    model = ssopt.LinearModel([[1e6, -1e6], [1, 0], [0, 1]])
    with pytest.raises(ssopt.SolverError, match="standard deviations from the optimum"):
        ssopt.WLS(model, solver=Given([0.01, 0.01])).step([0, 1, -1])


def test_a_broken_bound_is_judged_by_its_own_state():
    model = ssopt.LinearModel(np.eye(2))
    with pytest.raises(ssopt.SolverError, match="constraint is off"):
        ssopt.WLS(model, bounds=(None, [np.inf, 0]), solver=Given([1e9, 1e-3])).step([1e9, 1e-3])


@pytest.mark.parametrize("size", [1e3, 1e12, 1e40])
@pytest.mark.parametrize("loss", [losses.Quadratic(), losses.Chebyshev(), *ROBUST], ids=repr)
def test_a_huge_answer_does_not_loosen_the_check(loss, size):
    model = paper_model()
    solver = Given(size * np.random.default_rng(1).standard_normal(28))
    with pytest.raises(ssopt.SolverError, match="failed the check"):
        ssopt.MEstimator(model, loss, solver=solver).step(ssopt.simulate(model).z[0])


@quiet
@pytest.mark.parametrize("grid", [True, False])
@pytest.mark.parametrize("name", ["hampel", "sr", "huber"])
def test_a_huge_state_does_not_loosen_the_loops(name, grid):
    model = paper_model()
    critical = ssopt.observability(model).critical[0]
    frames = ssopt.simulate(model, 12, seed=5, outliers=0.06).z
    estimator = ssopt.make_estimator(
        name, model if grid else ssopt.LinearModel(model.H, model.sigma), solver="direct"
    )
    for z in frames:
        usual, wild = estimator.step(z), estimator.step(np.where(np.arange(58) == critical, 1e6, z))
        apart = abs(wild.x - usual.x) < 1
        assert apart.sum() == 26
        assert (abs(wild.x - usual.x) / usual.std)[apart].max() < 0.01


@pytest.mark.parametrize("name", ["wls", "sr"])
def test_the_loops_go_by_the_deviations_however_small(name):
    """A linear fit to the same residuals, in sigmas, is a million times as easy."""
    net = case("ieee14")
    meters = ssopt.scada_meters(net)
    model = ssopt.ACModel(net, meters.with_sigma(1e-6 * meters.sigma))
    z = ssopt.simulate(model, seed=2, outliers=0.1 * (name == "sr")).z[0]
    estimate = ssopt.make_estimator(name, model, solver="direct").step(z)
    linear = ssopt.LinearModel(model.jacobian(estimate.x) / meters.sigma[:, None], 1.0)
    rest = ssopt.make_estimator(name, linear, tolerance=1e-9).step(estimate.residual / model.sigma)
    assert abs(rest.x / rest.std).max() < 0.05


class Thrifty(ssopt.Solver):
    """Least squares whatever the loss, written into its start or into a buffer of its own."""

    def __init__(self, into_start):
        self.into_start = into_start

    def prepare(self, program):
        self.buffer = np.zeros(program.size)

    def solve(self, program, start):
        x = start if self.into_start and start is not None else self.buffer
        roots = [np.sqrt(term.weights) for term in program.terms]
        A = np.vstack(
            [w[:, None] * t.A.toarray() for w, t in zip(roots, program.terms, strict=True)]
        )
        b = np.concatenate([w * t.b for w, t in zip(roots, program.terms, strict=True)])
        x[:] = np.linalg.lstsq(A, b)[0]
        return ssopt.Solution(x)


@pytest.mark.parametrize("into_start", [True, False])
@pytest.mark.parametrize(("kind", "name"), [("pmu", "hampel"), ("pmu", "mhe"), ("ac", "hampel")])
def test_a_users_solver_may_use_its_arrays_again(kind, name, into_start):
    model = paper_model() if kind == "pmu" else grid_model(kind)
    z = ssopt.simulate(model, 40 if kind == "pmu" else 3, outliers=0.05 * (name != "mhe")).z
    ours = ssopt.make_estimator(name, model, solver="direct").run(z)
    theirs = ssopt.make_estimator(name, model, solver=Thrifty(into_start)).run(z)
    np.testing.assert_allclose(theirs.x, ours.x, atol=3e-5)


def test_ctrl_c_outlives_osqp_in_threads():
    net = case("ieee300")
    model = ssopt.PMUModel(net, ssopt.pmu_meters(net))
    z, heard = ssopt.simulate(model, 150).z, []
    before = signal.signal(signal.SIGINT, lambda *_: heard.append(True))
    try:
        with ThreadPoolExecutor(2) as pool:
            results = list(pool.map(lambda _: ssopt.WLS(model).run(z), range(4)))
        signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, before)
    assert heard
    np.testing.assert_allclose(results[-1].x[0], dense_wls(model, z[0]), atol=1e-8)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_bound_cannot_pull_the_answer_toward_itself(sign):
    """On a limit that the readings point away from, any multiplier has the wrong sign."""
    model, bounds = ssopt.LinearModel(np.eye(1)), sorted([0, sign * 5])
    with pytest.raises(ssopt.SolverError, match="failed the check"):
        ssopt.WLS(model, bounds=bounds, solver=Given([0])).step([sign])


@pytest.mark.parametrize("solver", ["osqp", "highs", "cvxpy"])
def test_a_stiff_row_that_is_no_equality(solver):
    """In the unknowns x1 and 1e10 (x1 - x2), this is a well-conditioned problem."""
    rng = np.random.default_rng(0)
    plain, z = rng.standard_normal((9, 2)), rng.standard_normal(9)
    plain[:4, 1] = 0
    make = ssopt.LAV if solver == "highs" else ssopt.WLS
    expected = make(ssopt.LinearModel(plain)).step(z)
    estimate = make(ssopt.LinearModel(plain @ [[1, 0], [1e10, -1e10]]), solver=solver).step(z)
    assert estimate.x[0] == pytest.approx(expected.x[0], abs=1e-3)


class Lazy(Thrifty):
    """It gives its start back, unless it is asked a second time."""

    asked = None

    def solve(self, program, start):
        again, self.asked = self.asked is program, program
        return super().solve(program, start) if again or start is None else ssopt.Solution(start)


@pytest.mark.parametrize(("kind", "name"), [("pmu", "sr"), ("ac", "wls")])
def test_a_solver_that_stands_still_does_not_pass_for_convergence(kind, name):
    model = grid_model(kind)
    z = ssopt.simulate(model, outliers=0.1 * (name == "sr")).z[0]
    expected = ssopt.make_estimator(name, model, solver="direct").step(z)
    estimate = ssopt.make_estimator(name, model, solver=Lazy(False)).step(z)
    np.testing.assert_allclose(estimate.x, expected.x, atol=2e-6)
