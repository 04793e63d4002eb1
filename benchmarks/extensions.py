"""Compiled extensions, against cvxpy scripts that state the same program once, with Parameters."""

import warnings
from collections.abc import Callable, Iterator

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from grids import LARGE, close, pmu_frames, pmu_model
from harness import Row, ms, side_by_side

import ssopt

CASES = {"ieee118": 40, LARGE[0]: 16}  # and their frames
Penalty = Callable[[cp.Expression], cp.Expression]


def _sparsity(model: ssopt.PMUModel) -> Penalty:
    return lambda attack: 3 * cp.norm1(attack)


def _groups(model: ssopt.PMUModel) -> Penalty:
    """One 2-norm for each PMU. Those with as many readings share an atom, as cvxpy likes it."""
    pmus = [np.flatnonzero(model.meters.bus == bus) for bus in np.unique(model.meters.bus)]
    sizes = {len(rows) for rows in pmus}
    alike = [np.array([rows for rows in pmus if len(rows) == size]) for size in sorted(sizes)]

    def penalty(attack: cp.Expression) -> cp.Expression:
        blocks = (cp.reshape(attack[rows.ravel()], rows.shape, order="C") for rows in alike)
        return sum(1.5 * np.sqrt(b.shape[1]) * cp.sum(cp.norm(b, axis=1)) for b in blocks)

    return penalty


def _script(model: ssopt.PMUModel, penalty: Penalty, solver: str) -> Callable:
    A = sp.csr_array(sp.diags_array(1 / model.sigma) @ model.H)
    x, attack, b = cp.Variable(A.shape[1]), cp.Variable(A.shape[0]), cp.Parameter(A.shape[0])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(b - A @ x - attack) / 2 + penalty(attack)))

    def step(z: np.ndarray) -> np.ndarray:
        b.value = z / model.sigma
        problem.solve(solver=solver, warm_start=True)
        return x.value

    return step


def _extension(penalty: Penalty) -> Callable:
    def attacked(statement: ssopt.Statement) -> None:
        attack = statement.variable("attack", statement.residuals["measurement"].shape)
        statement.residuals["measurement"] -= attack
        statement.penalise("attack", penalty(attack))

    return attacked


def _ridge(statement: ssopt.Statement) -> None:
    statement.penalise("ridge", cp.sum_squares(statement.x) / 100)


def _stream(model: ssopt.PMUModel, extend: Callable | None, **options) -> Callable:
    estimator = ssopt.WLS(model, extend=extend, **options)
    return lambda z: estimator.step(z).x


def _case(case: str, count: int) -> Iterator[Row]:
    model = pmu_model(case)
    frames = pmu_frames(model, count).z
    for name, penalty, solver, ours in (
        ("sparse attack, Clarabel", _sparsity(model), "CLARABEL", "cvxpy"),
        ("sparse attack, OSQP", _sparsity(model), "OSQP", "osqp"),
        ("group lasso, Clarabel", _groups(model), "CLARABEL", "cvxpy"),
    ):
        compiled = _stream(model, ssopt.compiled(_extension(penalty)), solver=ours)
        script = _script(model, penalty, solver)
        # Where the optimum is not unique, two solvers' answers differ by some sigmas.
        times = side_by_side(compiled, script, inputs=frames, agree=close(5e-2))
        label = f"Compiled {name}, {case}"
        yield Row(label, times[0] / times[1], "x the script's time", ("<=", 1), ms(*times))

    plain, *others = side_by_side(
        _stream(model, None),
        _stream(model, ssopt.compiled(lambda statement: None)),
        _stream(model, ssopt.compiled(_ridge)),
        _stream(model, _ridge),
        inputs=pmu_frames(model, 5 * count).z,
        agree=close(1e-3),
    )
    names = "Compiled, empty", "Compiled ridge", "Ridge, not compiled"
    for name, time, target in zip(names, others, (("<=", 3), None, None), strict=True):
        yield Row(f"{name}, {case}", time / plain, "x plain WLS's time", target, ms(time, plain))


def run() -> Iterator[Row]:
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    for case, count in CASES.items():
        yield from _case(case, count)
