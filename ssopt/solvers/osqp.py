"""OSQP, kept alive between frames."""

import threading
from typing import Any

import numpy as np
import osqp
import scipy.sparse as sp

from ssopt.arrays import Floats, Sparse, compact, entry_rows, sums
from ssopt.errors import InputError, SolverError
from ssopt.formulation.program import Program
from ssopt.linalg.augmented import reciprocal
from ssopt.solvers.base import Solution, options_name
from ssopt.solvers.multipliers import LeastSquaresSolver
from ssopt.solvers.system import LastAnswer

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

# While it solves, OSQP swaps the process's handler of Ctrl-C for its own, and so does SCS. Two
# threads that overlap would put back each other's, and the user's would be lost for good.
SIGNAL_LOCK = threading.Lock()


class OSQP(LeastSquaresSolver):
    """The gain form, solved for the change from the last answer. `settings` are OSQP's own.

    Where OSQP's iteration crawls on the constraints, the answer is polished by the method of
    multipliers, in which OSQP solves each unconstrained program.
    """

    name = "osqp"
    _polishing = _crawls = _holds_equalities = False

    def __init__(self, **settings: Any) -> None:
        self._settings = settings

    def prepare(self, program: Program) -> None:
        super().prepare(program)
        self._last = LastAnswer()
        self._free = _Instance(self._system.gain.pattern, None, _FREE | self._settings)
        self._constrained: _Instance | None = None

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
            self._constrained = _Instance(system.gain.pattern, self._by_column, settings)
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


class _Instance:
    """One OSQP workspace. A matrix is handed over, and so factored, only when it has changed."""

    def __init__(self, P: Sparse, A: Sparse | None, settings: dict[str, Any]) -> None:
        self._patterns, self._settings = (P, A), settings
        self._osqp: Any = None
        self._Px: Floats | None = None
        self._Ax: Floats | None = None

    def solve(self, Px: Floats, q: Floats, Ax: Floats | None = None, **limits: Floats) -> Any:
        if self._osqp is None:
            self._setup(Px, q, Ax, limits)
        else:
            changed = {} if Px is self._Px else {"Px": Px}
            if Ax is not None and not np.array_equal(Ax, self._Ax):  # type: ignore[arg-type]
                changed["Ax"] = Ax
            self._osqp.update(q=q, **limits, **changed)
        self._Px, self._Ax = Px, Ax
        with SIGNAL_LOCK:
            result = self._osqp.solve(raise_error=False)
        # At the iteration limit the point goes on to the check, which refines or rejects it.
        status = osqp.SolverStatus
        usable = (status.OSQP_SOLVED, status.OSQP_SOLVED_INACCURATE, status.OSQP_MAX_ITER_REACHED)
        if result.info.status_val == status.OSQP_SIGINT:
            raise KeyboardInterrupt
        if result.info.status_val not in usable:
            self._osqp = None
            raise SolverError(f"osqp stopped with status '{result.info.status}'.")
        return result

    def _setup(self, Px: Floats, q: Floats, Ax: Floats | None, limits: dict[str, Floats]) -> None:
        P, A = (
            None if pattern is None else _csc(values, pattern)
            for values, pattern in zip((Px, Ax), self._patterns, strict=True)
        )
        # Naming the algebra spares OSQP a search for its CUDA and MKL builds.
        instance = osqp.OSQP(algebra="builtin")
        try:
            instance.setup(P, q, A, limits.get("l"), limits.get("u"), **self._settings)
        except (TypeError, ValueError) as error:
            raise InputError(f"osqp rejects its {options_name()}: {error}") from None
        except osqp.OSQPException as error:
            if error.args and error.args[0] == osqp.SolverError.OSQP_SETTINGS_VALIDATION_ERROR:
                raise InputError(f"osqp rejects a value in its {options_name()}.") from None
            raise SolverError("osqp could not factor the gain matrix.") from None
        self._osqp = instance


def _csc(values: Any, pattern: Sparse) -> sp.csc_matrix:
    indices, indptr = pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32)
    return sp.csc_matrix((values, indices, indptr), shape=pattern.shape)
