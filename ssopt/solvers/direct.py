"""Sparse LDL', with the ordering kept."""

from ssopt.arrays import Floats
from ssopt.formulation.program import Program
from ssopt.solvers.base import Solution
from ssopt.solvers.multipliers import LeastSquaresSolver


class Direct(LeastSquaresSolver):
    """LDL' of the gain matrix, or LU of the augmented system where conditioning needs it."""

    name = "direct"
    _stale = False

    def _least_squares(self, h: Floats, y: Floats) -> Floats:
        self._system.factor.update(h, self._stale)
        return self._system.factor.solve(y)

    def _approximate(self, program: Program, start: Floats) -> Solution:
        # The gradient is exact, so an old factor changes the path but not where it ends.
        self._system.load(program)
        self._stale = self._system.quadratic and not self._system.constrained
        try:
            return self.solve(program, start)
        finally:
            self._stale = False
