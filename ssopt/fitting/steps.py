"""How far a Gauss-Newton step goes: halving, damping and move limits."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, compact
from ssopt.errors import UndefinedError
from ssopt.fitting.point import TINY, Point, Prices
from ssopt.fitting.window import Window
from ssopt.formulation.losses import QUADRATIC, Loss
from ssopt.formulation.program import Program
from ssopt.formulation.terms import Constraints, Term
from ssopt.solvers.base import Solution
from ssopt.solvers.direct import Direct
from ssopt.solvers.session import Session

_HALVINGS = 30
# An old factor is kept, and no series summed, while each step is at most this share of the last.
FAST = 0.25
# A step that had to be cut to this share points to a curved valley, or to a solver's error.
SHORT = 1 / 8


def backtrack(
    window: Window, loss: Loss, point: Point, target: Solution, length: float, size: float
) -> tuple[Point, float]:
    """Halve this share of the way to the target until the merit does not rise.

    `size` is that of the whole step, in the states' units.
    """
    prices = Prices.of(point.program, target)
    allowed = point.merit(prices) + point.indifference + TINY
    trial = point
    for count in range(_HALVINGS):
        try:
            trial = Point.at(window, loss, point.toward(target, length))
        except UndefinedError:
            length /= 4
            continue
        merit = trial.merit(prices)
        if count == 0 and not merit <= allowed:
            allowed += point.rounding(prices)
        unknown = trial.program.extension is not None and np.isnan(merit + allowed)
        if merit <= allowed or unknown or length * size < TINY:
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
    if solved.extension or factor.ill_conditioned or window.model.error_correlation is not None:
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
