"""A nonlinear model, as a sequence of linearised programs."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, compact
from ssopt.errors import SolverError
from ssopt.estimators.fit import Fit, residual, robust_weights
from ssopt.estimators.reweighting import Lookahead, reweighted
from ssopt.estimators.window import Window
from ssopt.formulation.losses import Huber, Loss, Quadratic
from ssopt.formulation.program import Constraints, Program
from ssopt.linalg.factor import RankError
from ssopt.solvers.base import Solution
from ssopt.solvers.check import Check
from ssopt.solvers.session import Session

_HALVINGS = 30
# An old factor is kept while each step is at most this share of the one before.
_FAST = 0.25
# Below this, what a step does to the cost is lost in rounding.
_TINY = 1e-9


class Stalled(SolverError):
    """Gauss-Newton gave up at `x`, after the steps in `history`."""

    def __init__(self, message: str, x: Floats, history: list[dict[str, float]]) -> None:
        super().__init__(message)
        self.x, self.history = x, history


class _MoveLimits:
    """A trust region, for a loss whose straight pieces have no curvature to shorten a step.

    Each unknown has its own limit, which shrinks while it swings and grows while it presses on.
    """

    radius: Floats | None = None
    _last: Floats | float = 0.0

    def update(self, step: Floats, length: float) -> None:
        if self.radius is not None:
            pressing = np.abs(step) > 0.99 * self.radius
            growth = np.where(step * self._last < 0, 0.5, np.where(pressing, 1.5, 1.0))
            radius = self.radius * growth * length
            self.radius = np.maximum(radius, 1e-2 * length * np.abs(step).max())
        elif length < 1:
            self.radius = np.full(len(step), length * np.abs(step).max() / 2)
        self._last = step


def gauss_newton(
    session: Session,
    window: Window,
    loss: Loss,
    start: Solution,
    tolerance: float,
    limit: int,
    *,
    warm: bool = False,
    reweighting: bool = False,
    only_a_start: bool = False,
) -> Fit:
    """Step until the largest change is under `tolerance`, halving a step that raises the cost.

    With `reweighting`, each linearisation renews the weights too. A `warm` start is close
    enough for the solver to try the factor it has.
    """
    current, program = start, window.program(start.x, loss)
    history: list[dict[str, float]] = []
    rough, last, region = warm, np.inf, _MoveLimits()
    cost, previous = _cost(program, current), np.zeros_like(start.x)
    lookahead = Lookahead(program.terms[0].loss) if reweighting else None
    for iteration in range(1, limit + 1):
        x = current.x
        solved = _subproblem(window, program, current, lookahead)
        try:
            solved, solution = _attempt(session, solved, x, region.radius, rough)
        except (RankError, SolverError) as error:
            if iteration == 1 and isinstance(error, RankError):
                raise
            why = "the Jacobian lost rank." if isinstance(error, RankError) else str(error)
            raise Stalled(f"In iteration {iteration}, {why}", x, history) from None
        step = solution.x - x
        size = float(np.abs(step).max())
        if size > tolerance and _is_flat(solved, cost, solution, x):
            solution, size = replace(solution, x=x), 0.0
        done = size <= tolerance
        # Re-weighting and move limits converge only linearly, and may end while still creeping.
        creeping = (
            size < 1e-3 if reweighting else region.radius is not None and _level(history, cost)
        )
        if done or (iteration == limit and creeping):
            history.append({"step": size, "length": 1.0, "objective": cost})
            status = "optimal" if done else "iteration limit"
            unchecked = solution, Check(cost, np.nan, np.nan)
            checked = unchecked if only_a_start else session.certify(solved, solution, rough)
            return Fit(window, program, solved, *checked, status, history)

        penalty = _penalty(program, solution)
        merit, length = cost + _infeasibility(program, x, penalty), min(1.0, np.pi / size)
        if iteration > 3 and type(loss) is Quadratic and program.constraints is None:
            length *= _extrapolation(step, previous)
        for _ in range(_HALVINGS):
            current = replace(solution, x=x + length * step)
            program = window.program(current.x, loss)
            trial = _cost(program, current)
            allowed = merit * (1 + _TINY) + _TINY - _infeasibility(program, current.x, penalty)
            # An extension's own variables are not followed, so its cost cannot be compared.
            if trial <= allowed or program.extension is not None or length * size < _TINY:
                break
            length /= 2
        cost = trial
        if lookahead is not None and (length < 1 or iteration > limit // 4):
            lookahead.active = False
        history.append({"step": size, "length": length, "objective": cost})
        if not np.isfinite(cost):
            raise Stalled("The cost is not finite.", x, history)
        if type(solved.terms[0].loss) is not Quadratic:
            region.update(step, length)
        rough = length == 1 and size <= _FAST * last and (rough or size < 1e-3)
        last, previous = size, step * (length == 1)
    raise Stalled(f"It did not converge in {limit} iterations.", current.x, history)


def _extrapolation(step: Floats, previous: Floats) -> float:
    """Where a residual's curvature rivals a weak gain, steps form a geometric series: sum it."""
    along, before = step @ previous, previous @ previous
    if along**2 <= 0.98 * before * (step @ step) or abs(along) >= 0.97 * before:
        return 1.0
    return float(1 / (1 - along / before)) if abs(along) > _FAST * before else 1.0


def _level(history: list[dict[str, float]], cost: float) -> bool:
    """Whether the last ten iterations have gained next to nothing."""
    return len(history) > 9 and history[-10]["objective"] < cost + 1e-3


def _cost(program: Program, at: Solution) -> float:
    first = program.terms[0]
    rest = sum(term.cost(at.x) for term in program.terms[1:])
    return first.loss._cost(residual(first, at), first.weights) + rest


def _subproblem(
    window: Window, program: Program, at: Solution, lookahead: Lookahead | None
) -> Program:
    if lookahead is not None:
        r = residual(program.terms[0], at)
        program = reweighted(program, r, lookahead(r))
    first = program.terms[0]
    if type(first.loss) not in (Quadratic, Huber):
        return program
    weights = first.weights
    if type(first.loss) is Huber:
        weights = robust_weights(first, residual(first, at))
    bend = window.curvature(at.x, weights)
    return program if bend is None else replace(program, terms=(*program.terms, bend))


def _attempt(
    session: Session, program: Program, x: Floats, radius: Floats | None, rough: bool
) -> tuple[Program, Solution]:
    if radius is not None:
        box = Constraints(sp.eye_array(len(x), format="csr"), x - radius, x + radius)
        if (own := program.constraints) is not None:
            C = compact(sp.vstack([own.C, box.C]).tocsr())
            box = Constraints(C, np.r_[own.lower, box.lower], np.r_[own.upper, box.upper])
        boxed = replace(program, constraints=box)
        try:
            return boxed, session.attempt(boxed, x)
        except SolverError:
            pass  # the region may be too small to meet the equalities
    return program, session.attempt(program, x, rough)


def _is_flat(solved: Program, cost: float, solution: Solution, x: Floats) -> bool:
    """Whether x is as good as the answer, which straight pieces allow however far off that is."""
    if type(solved.terms[0].loss) is Quadratic or solved.extension is not None:
        return False
    if _infeasibility(solved, x, 1.0) > 1e-9:
        return False
    return abs(cost - solved.objective(solution.x)) <= 1e-11 * cost


def _penalty(program: Program, solution: Solution) -> Floats | float:
    """Prices above the multipliers make a step toward feasibility count as progress."""
    if program.constraints is None:
        return 0.0
    if solution.multipliers is None:
        return 1e6
    return 2 * np.abs(solution.multipliers[: len(program.constraints.lower)])


def _infeasibility(program: Program, x: Floats, penalty: Floats | float) -> float:
    if (given := program.constraints) is None:
        return 0.0
    c = given.C @ x
    return float(np.sum(penalty * np.maximum(0, np.maximum(given.lower - c, c - given.upper))))
