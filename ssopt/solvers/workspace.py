"""OSQP's own object, with its errors in our words."""

import threading
from typing import Any

import numpy as np
import osqp
import scipy.sparse as sp

from ssopt.arrays import Floats, Sparse
from ssopt.errors import InputError, SolverError, options_name

# While it solves, OSQP swaps the process's handler of Ctrl-C for its own, and so does SCS. Two
# threads that overlap would put back each other's, and the user's would be lost for good.
SIGNAL_LOCK = threading.Lock()


class Workspace:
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
