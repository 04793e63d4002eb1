"""The PMU model, per frame, against cvxpy scripts and bare linear algebra."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
import qdldl
import scipy.sparse as sp
from grids import LARGE, close, pmu_frames, pmu_model
from harness import Row, ms, side_by_side

import ssopt
from ssopt import losses


def _scaled(model: ssopt.PMUModel) -> sp.csr_matrix:
    A = sp.csr_matrix(sp.diags_array(1 / model.sigma) @ model.H)
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return A


def _script(model: ssopt.PMUModel, cost, solver: str):
    """What a cvxpy user writes: the problem stated once, with the readings as a Parameter."""
    x, b = cp.Variable(model.n_states), cp.Parameter(model.n_meters)
    problem = cp.Problem(cp.Minimize(cost(b - _scaled(model) @ x)))

    def solve(z):
        b.value = z / model.sigma
        problem.solve(solver=solver)
        return x.value

    return solve


def _restated(model: ssopt.PMUModel, cost, solver: str):
    """With a Parameter inside `huber`, cvxpy asks for 13 GB at 9241 buses. Constants avoid that."""
    A, x = _scaled(model), cp.Variable(model.n_states)

    def solve(z):
        cp.Problem(cp.Minimize(cost(z / model.sigma - A @ x))).solve(solver=solver)
        return x.value

    return solve


def _triangular_solves(model: ssopt.PMUModel):
    """The floor: A'z, and the two triangular solves on a kept factor. Nothing is checked."""
    A = _scaled(model)
    factor, right = qdldl.Solver((A.T @ A).tocsc()), (A.T @ sp.diags(1 / model.sigma)).tocsr()
    return lambda z: factor.solve(right @ z)


def _race(model, loss, peer, estimator, frames: int) -> list[float]:
    """LAV and Huber can have flat optima, so it is the costs that must agree."""

    def agree(theirs, ours):
        costs = [loss.value((z - model.H @ x) / model.sigma).sum() for z, x in (theirs, ours)]
        return abs(costs[0] - costs[1]) <= 1e-6 * costs[0]

    return side_by_side(
        lambda z: (z, peer(z)),
        lambda z: (z, estimator.step(z).x),
        inputs=pmu_frames(model, frames).z,
        agree=agree,
    )


def run() -> Iterator[Row]:
    for case in LARGE:
        model, few = pmu_model(case), 5 if case == LARGE[1] else 13
        stated = _restated if case == LARGE[1] else _script
        for name, loss, script, estimator, frames, target in (
            ("WLS, default, against cvxpy and OSQP", losses.Quadratic(),
             _script(model, cp.sum_squares, "OSQP"), ssopt.WLS(model), 41, 20),
            ("LAV, default, against cvxpy and HiGHS", losses.Absolute(),
             _script(model, cp.norm1, "HIGHS"), ssopt.LAV(model), few, 8),
            ("Huber, direct, against cvxpy and Clarabel", losses.Huber(3),
             stated(model, lambda r: cp.sum(cp.huber(r, 3)), "CLARABEL"),
             ssopt.MEstimator(model, losses.Huber(3), solver="direct"), 2 * few, 8),
        ):  # fmt: skip
            theirs, ours = _race(model, loss, script, estimator, frames)
            yield Row(
                f"{name}, {case}", theirs / ours, "x faster", (">=", target), ms(ours, theirs)
            )

    model = pmu_model(LARGE[1])
    direct = ssopt.WLS(model, solver="direct")
    floor, ours = side_by_side(
        _triangular_solves(model), lambda z: direct.step(z).x,
        inputs=pmu_frames(model, 200).z, agree=close(1e-6),
    )  # fmt: skip
    name = f"WLS, direct, against bare triangular solves, {LARGE[1]}"
    yield Row(name, ours / floor, "x the time", ("<=", 3), ms(ours, floor))
