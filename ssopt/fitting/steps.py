"""How far a Gauss-Newton step goes: the merit that it must lower, damping and move limits."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Sparse, compact, with_values
from ssopt.errors import UndefinedError
from ssopt.fitting.fit import residual
from ssopt.fitting.window import Window
from ssopt.formulation.losses import QUADRATIC, Loss
from ssopt.formulation.program import Program
from ssopt.formulation.terms import Constraints, Term
from ssopt.solvers.base import Solution
from ssopt.solvers.direct import Direct
from ssopt.solvers.session import Session

_HALVINGS = 30
# A step or a rise in the cost below this is of no account.
_TINY = 1e-9
# An old factor is kept, and no series summed, while each step is at most this share of the last.
FAST = 0.25
# A step that had to be cut to this share points to a curved valley, or to a solver's error.
SHORT = 1 / 8


@dataclass(frozen=True, eq=False)
class Point:
    """An iterate, the program linearised there, the readings' residuals and the cost."""

    solution: Solution
    program: Program
    residual: Floats
    cost: float

    @classmethod
    def at(cls, window: Window, loss: Loss, solution: Solution) -> "Point":
        program = window.program(solution.x, loss)
        first, rest = program.terms[0], sum(t.cost(solution.x) for t in program.terms[1:])
        r = residual(first, solution)
        return cls(solution, program, r, first.loss.weighted_cost(r, first.weights) + rest)

    @property
    def x(self) -> Floats:
        return self.solution.x

    @property
    def indifference(self) -> float:
        """A change in cost too small to matter. One wild reading's cost must not widen it."""
        return _TINY * min(self.cost, len(self.residual)) + 1e-13 * self.cost

    def breach(self, prices: Floats | float) -> float:
        """What the broken constraints cost at these prices."""
        if (given := self.program.constraints) is None:
            return 0.0
        c = given.C @ self.x
        return float(np.sum(prices * np.maximum(0, np.maximum(given.lower - c, c - given.upper))))

    def merit(self, prices: Floats | float) -> float:
        return self.cost + self.breach(prices)

    def rounding(self, prices: Floats | float) -> float:
        """How much of the merit is rounding error. On a stiff branch, that is much."""
        first, given = self.program.terms[0], self.program.constraints

        def lost(A: Sparse) -> Floats:
            return 1e-15 * (with_values(A, np.abs(A.data)) @ np.abs(self.x))

        slopes = first.weights * np.abs(first.loss.slope(self.residual))
        breach = 0.0 if given is None else np.sum(prices * lost(given.C))
        return float(slopes @ lost(first.A) + breach)


def constraint_prices(program: Program, solution: Solution) -> Floats | float:
    """Prices above the multipliers make a step toward feasibility count as progress."""
    if program.constraints is None:
        return 0.0
    if solution.multipliers is None:
        return 1e6
    return 2 * np.abs(solution.multipliers[: len(program.constraints.lower)])


def backtrack(
    window: Window, loss: Loss, point: Point, target: Solution, length: float, size: float
) -> tuple[Point, float]:
    """Halve this share of the way to the target until the merit does not rise.

    `size` is that of the whole step, in the states' units.
    """
    prices, step = constraint_prices(point.program, target), target.x - point.x
    allowed = point.merit(prices) + point.indifference + _TINY
    trial = point
    for count in range(_HALVINGS):
        try:
            trial = Point.at(window, loss, replace(target, x=point.x + length * step))
        except UndefinedError:
            length /= 4
            continue
        merit = trial.merit(prices)
        if count == 0 and not merit <= allowed:
            allowed += point.rounding(prices)
        # An extension's own variables are not followed, so its cost cannot be compared.
        if merit <= allowed or point.program.extension or length * size < _TINY:
            break
        length /= 2
    return trial, length


def correction(session: Session, window: Window, solved: Program, x: Floats) -> Floats | None:
    """One more step from x, on the factor that gave the last, if the models have their gradients.

    That takes a fraction of an iteration, since no Jacobian is formed.
    """
    factor, plain = session.system.factor, len(solved.terms) == 1 and session.system.quadratic
    if not (plain and type(session.solver) is Direct and solved.constraints is None):
        return None
    if factor.ill_conditioned or window.model.error_correlation is not None:
        return None
    descent = np.zeros(len(x))
    for frame in window.frames:
        if frame.frozen or (gradient := frame.model.cost_gradient(frame.z, x)) is None:
            return None
        descent -= gradient
    return factor.inverse_times(descent)


def extrapolation(step: Floats, previous: Floats) -> float:
    """Where a residual's curvature rivals a weak gain, steps form a geometric series: sum it."""
    along, before = step @ previous, previous @ previous
    if along**2 <= 0.98 * before * (step @ step) or abs(along) >= 0.97 * before:
        return 1.0
    return float(1 / (1 - along / before)) if abs(along) > FAST * before else 1.0


class Damping:
    """The curvature that least squares misses at a fold, learnt from the steps that were cut.

    Noise can put a reading beyond the most that any state gives. The Jacobian is then singular at
    the optimum. This is Levenberg and Marquardt's cure, on just the unknowns that overshoot.
    """

    _weights: Floats | None = None

    def update(self, solved: Program, step: Floats, length: float, units: Floats | float) -> None:
        if length == 1 and self._weights is not None:
            self._weights = self._weights / 2
        elif step.any() and (length <= SHORT or (length < 1 and self._weights is not None)):
            step = step / np.abs(step / units).max()
            assumed = sum(term.weights @ (term.A @ step) ** 2 for term in solved.terms)
            missed = (
                assumed * (1 / length - 1) * (step / units**2) ** 2 / np.sum((step / units) ** 4)
            )
            missed = np.minimum(missed, 1e30)
            self._weights = missed if self._weights is None else self._weights + missed

    def added(self, program: Program, x: Floats) -> Program:
        if self._weights is None:
            return program
        term = Term("damping", QUADRATIC, sp.eye_array(len(x), format="csr"), x, self._weights)
        return replace(program, terms=(*program.terms, term))


class MoveLimits:
    """A trust region, for a loss whose straight pieces have no curvature to shorten a step.

    Each unknown has its own limit, which shrinks while it swings and grows while it presses on.
    """

    radius: Floats | None = None
    _last: Floats | float = 0.0

    def update(self, step: Floats, length: float, units: Floats | float) -> None:
        reach = length * np.abs(step / units).max() * units
        if self.radius is not None:
            pressing = np.abs(step) > 0.99 * self.radius
            growth = np.where(step * self._last < 0, 0.5, np.where(pressing, 1.5, 1.0))
            radius = self.radius * growth * length
            self.radius = np.maximum(radius, 1e-2 * reach)
        elif length < 1:
            self.radius = np.full(len(step), reach / 2)
        self._last = step

    def around(self, program: Program, x: Floats) -> Program:
        assert self.radius is not None
        box = Constraints(sp.eye_array(len(x), format="csr"), x - self.radius, x + self.radius)
        if (own := program.constraints) is not None:
            C = compact(sp.vstack([own.C, box.C]).tocsr())
            box = Constraints(C, np.r_[own.lower, box.lower], np.r_[own.upper, box.upper])
        return replace(program, constraints=box)
