"""OSQP, kept alive between frames."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, compact, entry_rows, sums
from ssopt.formulation.program import Program
from ssopt.linalg.augmented import reciprocal
from ssopt.solvers.base import Solution
from ssopt.solvers.conic.engine import Engine
from ssopt.solvers.conic.osqp import Osqp
from ssopt.solvers.multipliers import LeastSquaresSolver
from ssopt.solvers.system import LastAnswer
from ssopt.solvers.workspace import Workspace

# The problem is scaled here, since OSQP would do it again at every update of the matrix.
_COMMON = {"verbose": False, "scaling": 0, "check_dualgap": False, "sigma": 1e-13}
# With no constraints and these settings, one iteration is one step of iterative refinement.
_FREE = _COMMON | {
    "alpha": 1.0,
    "check_termination": 1,
    "adaptive_rho": False,
    "warm_starting": False,
    "eps_abs": 1e-10,
    "eps_rel": 1e-10,
    "eps_dual_inf": 1e-30,
    "max_iter": 8,
}
_CONSTRAINED = _COMMON | {
    "check_termination": 5,
    "adaptive_rho_interval": 25,
    "eps_abs": 1e-9,
    "eps_rel": 1e-10,
    "eps_prim_inf": 1e-12,
    "eps_dual_inf": 1e-30,
    "max_iter": 300,
}


class OSQP(LeastSquaresSolver):
    """The gain form, solved for the change from the last answer. `settings` are OSQP's own.

    Where OSQP's iteration crawls on the constraints, the answer is polished by the method of
    multipliers, in which OSQP solves each unconstrained program.
    """

    name = "osqp"
    _polishing = _crawls = _holds_equalities = False
    _meets = frozenset(("squares", "inequalities"))

    def __init__(self, **settings: Any) -> None:
        self._settings = settings

    def _engine(self, program: Program) -> Engine:
        return Osqp(self._settings)

    def prepare(self, program: Program) -> None:
        super().prepare(program)
        self._last = LastAnswer()
        self._free = Workspace(self._system.gain.pattern, None, _FREE | self._settings)
        self._constrained: Workspace | None = None

    def solve(self, program: Program, start: Floats | None) -> Solution:
        self._system.load(program)
        if start is None and self._system.quadratic:
            start = self._last.near(self._system)
        solution = super().solve(program, start)
        self._last.keep(self._system, solution.x)
        return solution

    def _refine(self, program: Program, solution: Solution) -> Solution:
        self._polishing = True
        try:
            return self.solve(program, solution.x)
        finally:
            self._polishing = False

    def _least_squares(self, h: Floats, y: Floats) -> tuple[Floats, Floats]:
        P, scale = self._system.gain.scaled(h)
        return scale * self._free.solve(P.data, -scale * (self._system.At @ y)).x, np.zeros(0)

    def _step(self, h: Floats, y: Floats, c: Floats) -> tuple[Floats, Floats | None, int]:
        system = self._system
        if self._polishing or self._crawls:
            return super()._step(h, y, c)
        lower, upper = system.lower - c, system.upper - c
        # Equalities also go into the cost. That leaves the optimum where it is, and P definite.
        penalty = system.penalised[system.m :]
        P, self._scale = system.gain.scaled(
            system.penalised if h is system.w else system.stack(h, penalty)
        )
        self._P = P.data
        if not system.constrained:
            result = self._free.solve(self._P, -self._scale * (system.At @ y))
            return self._scale * result.x, None, result.info.iter

        q = -self._scale * (system.At @ system.stack(y, penalty * np.where(penalty > 0, lower, 0)))
        held, iterations = penalty > 0, 0
        multipliers: Floats = np.zeros(len(c))
        # Idle inequalities slow ADMM badly, so each is handed over only once it has been broken.
        while True:
            if held.any():
                step, multipliers, spent = self._hold(q, lower, upper, held)
                if spent >= (_CONSTRAINED | self._settings)["max_iter"]:
                    self._crawls = True  # and it would again
                    step, exact, more = super()._step(h, y, c)
                    return step, exact, iterations + spent + more
            else:
                result = self._free.solve(self._P, q)
                step, spent = self._scale * result.x, result.info.iter
            iterations += spent
            moved = (system.A @ step)[system.m :]
            broken = ((moved < lower) | (moved > upper)) & ~held
            if not broken.any():
                return step, multipliers, iterations
            held = held | broken

    def _hold(
        self, q: Floats, lower: Floats, upper: Floats, held: np.ndarray
    ) -> tuple[Floats, Floats, int]:
        system = self._system
        if self._constrained is None:
            C = system.A[system.m :]
            first = system.A.indptr[system.m]
            order = compact(sp.csr_array((np.arange(C.nnz) + first, C.indices, C.indptr), C.shape))
            self._by_column = order.tocsc()
            settings = _CONSTRAINED | self._settings
            self._constrained = Workspace(system.gain.pattern, self._by_column, settings)
            self._entry_columns = entry_rows(self._by_column.T)
        rows = self._by_column.indices
        entries = system.A.data[self._by_column.data] * self._scale[self._entry_columns]
        scale = np.sqrt(reciprocal(sums(rows, entries**2, len(lower))))
        result = self._constrained.solve(
            self._P,
            q,
            Ax=entries * (scale * held)[rows],
            l=np.where(held, lower * scale, -1.0),
            u=np.where(held, upper * scale, 1.0),
        )
        return self._scale * result.x, scale * result.y * held, result.info.iter
