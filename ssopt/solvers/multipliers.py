"""Constraints by the method of multipliers, for any solver of least-squares problems."""

from collections.abc import Callable

import numpy as np

from ssopt.arrays import Floats
from ssopt.solvers.newton import NewtonSolver, line_search
from ssopt.solvers.system import PENALTY

_MAX_STEPS = 500


class LeastSquaresSolver(NewtonSolver):
    """An active constraint is one more weighted row, so the sparsity pattern never changes.

    Shifting its limit by multiplier / penalty, again and again, makes it exact. Unlike a plain
    active-set method this cannot cycle, and dependent constraints do it no harm.
    """

    def _least_squares(self, h: Floats, y: Floats) -> Floats:
        """dx of (A' diag(h) A) dx = A'y, over all rows."""
        raise NotImplementedError

    def _step(self, h: Floats, y: Floats, c: Floats) -> tuple[Floats, Floats | None, int]:
        system = self._system
        if not system.constrained:
            return self._least_squares(h, y), None, 1
        m, equal, sigmas = system.m, system.lower == system.upper, np.sqrt(system.stiffness)
        penalty = PENALTY * system.stiffness
        dx, multipliers, last = np.zeros(system.n), np.zeros(len(c)), np.inf
        # The first step ignores inequalities: most often it breaks none.
        excess, iterations = self._excess(c) * equal, 0
        while iterations < _MAX_STEPS:
            iterations += 1
            active = (excess != 0) | equal
            step = self._least_squares(
                system.stack(h, penalty * active), system.stack(y, -penalty * excess)
            )
            change = system.A @ step
            shifted = c + multipliers / penalty
            after = self._excess(shifted + change[m:])
            # Settled: the rows that were taken as active, and no others, are so after the step.
            surprise = np.abs(after - (excess + change[m:]) * active) * penalty / sigmas
            settled = surprise.max() <= 1e-9 + 1e-15 * (np.abs(c) * penalty / sigmas).max()
            if not settled and iterations > 1:
                length = line_search(self._derivative(h, y, penalty, shifted, change), 1e-3)
                step, change = length * step, length * change
            dx, y, c = dx + step, y - h * change[:m], c + change[m:]
            if settled:
                gap = (np.abs(after - multipliers / penalty) * sigmas).max()
                multipliers = penalty * after
                if gap <= 1e-10 + 1e-15 * np.abs(c * sigmas).max():
                    break
                if gap > last / 4 and penalty[0] < 1e9 * system.stiffness[0]:
                    penalty = 30 * penalty
                last = gap
            excess = self._excess(c + multipliers / penalty)
        return dx, multipliers, iterations

    def _excess(self, c: Floats) -> Floats:
        return c - np.minimum(np.maximum(c, self._system.lower), self._system.upper)

    def _derivative(
        self, h: Floats, y: Floats, penalty: Floats, c: Floats, change: Floats
    ) -> Callable[[float], float]:
        d, dc = np.split(change, [self._system.m])
        curvature, descent = d @ (h * d), d @ y
        return lambda t: float(t * curvature - descent + (penalty * dc) @ self._excess(c + t * dc))
