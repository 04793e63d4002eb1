"""Sparse LDL', with the ordering kept."""

from ssopt.arrays import Floats
from ssopt.formulation.program import Program
from ssopt.linalg.refit import worthwhile
from ssopt.solvers.conic.engine import Engine
from ssopt.solvers.conic.kkt import KKT
from ssopt.solvers.multipliers import LeastSquaresSolver


class Direct(LeastSquaresSolver):
    """LDL' of the gain matrix, or LU of the augmented system where conditioning needs it."""

    name = "direct"
    _meets = frozenset(("squares",))

    def _engine(self, program: Program) -> Engine:
        return KKT()

    def _refits(self) -> bool:
        system = self._system
        assert system.program is not None
        if system.constrained or not worthwhile(system.gain):
            return False
        return all(term.loss.form == "quadratic" for term in system.program.terms[1:])

    def _least_squares(self, h: Floats, y: Floats) -> tuple[Floats, Floats]:
        system = self._system
        # The gradient is exact, so an old factor changes the path but not where it ends.
        system.factor.update(h, stale=self._rough and system.quadratic and bool(system.equal.all()))
        return system.factor.solve_with_multipliers(y)
