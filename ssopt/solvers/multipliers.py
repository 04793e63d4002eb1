"""Constraints by the method of multipliers, for any solver of least-squares problems."""

from collections.abc import Callable

import numpy as np

from ssopt.arrays import Floats
from ssopt.solvers.newton import NewtonSolver, line_search
from ssopt.solvers.system import PENALTY

_MAX_STEPS = 500


class LeastSquaresSolver(NewtonSolver):
    """An active inequality is one more weighted row, so the sparsity pattern never changes.

    Shifting its limit by multiplier / penalty, again and again, makes it exact. Unlike a plain
    active-set method this cannot cycle, and dependent constraints do it no harm. Equalities go
    the same way only if the solver does not hold them itself.
    """

    def _least_squares(self, h: Floats, y: Floats) -> tuple[Floats, Floats]:
        """dx of (A' diag(h) A) dx = A'y, and the multipliers of the rows of infinite weight."""
        raise NotImplementedError

    def _step(self, h: Floats, y: Floats, c: Floats) -> tuple[Floats, Floats | None, int]:
        system = self._system
        if not system.constrained:
            return self._least_squares(h, y)[0], None, 1
        m, sigmas = system.m, np.sqrt(system.stiffness)
        exact, equal = system.exact & self._holds_equalities, system.equal
        lower, upper = system.lower, system.upper
        if self._holds_equalities:
            lower, upper = np.where(equal, -np.inf, lower), np.where(equal, np.inf, upper)
            equal = np.zeros_like(equal)

        def beyond(c: Floats) -> Floats:
            return c - np.minimum(np.maximum(c, lower), upper)

        penalty = PENALTY * system.stiffness
        dx, multipliers, last = np.zeros(system.n), np.zeros(len(c)), np.inf
        # The first step ignores inequalities: most often it breaks none.
        excess, iterations, size = beyond(c) * equal, 0, np.abs(c)
        while iterations < _MAX_STEPS:
            iterations += 1
            active = (excess != 0) | equal
            step, reactions = self._least_squares(
                system.stack(h, np.where(exact, np.inf, penalty * active)),
                system.stack(y, np.where(exact, system.lower - c, -penalty * excess)),
            )
            change = system.A @ step
            shifted, size = c + multipliers / penalty, np.maximum(size, np.abs(change[m:]))
            after = beyond(shifted + change[m:])
            # Settled: the rows that were taken as active, and no others, are so after the step.
            surprise = np.abs(after - (excess + change[m:]) * active) - 1e-15 * size
            settled = (surprise * penalty / sigmas).max() <= 1e-9
            if not settled and iterations > 1:
                derivative = _derivative(h, y, penalty, beyond, shifted, change)
                length = line_search(derivative, 1e-3)
                step, change = length * step, length * change
            dx, y, c = dx + step, y - h * change[:m], c + change[m:]
            if settled:
                gap = ((np.abs(after - multipliers / penalty) - 1e-15 * size) * sigmas).max()
                multipliers = penalty * after
                if gap <= 1e-10:
                    break
                if gap > last / 4 and penalty[0] < 1e9 * system.stiffness[0]:
                    penalty = 30 * penalty
                last = gap
            excess = beyond(c + multipliers / penalty)
        multipliers[exact] = reactions
        return dx, multipliers, iterations


def _derivative(
    h: Floats,
    y: Floats,
    penalty: Floats,
    beyond: Callable[[Floats], Floats],
    c: Floats,
    change: Floats,
) -> Callable[[float], float]:
    d, dc = np.split(change, [len(h)])
    curvature, descent = d @ (h * d), d @ y
    return lambda t: float(t * curvature - descent + (penalty * dc) @ beyond(c + t * dc))
