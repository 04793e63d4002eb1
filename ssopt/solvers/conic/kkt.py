"""A quadratic program with only equalities is one linear system, whose factor is kept."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ssopt.errors import SolverError
from ssopt.formulation.conic import Conic
from ssopt.solvers.conic.engine import Answer, Engine

# It lets equalities repeat and unknowns be idle, and refinement takes it out again.
_REGULARISATION = 1e-13
_ENOUGH, _STUCK, _STEPS = 1e-10, 1e-7, 10


class KKT(Engine):
    _last: Conic | None = None

    def solve(self, conic: Conic, care: int) -> Answer:
        n, last = len(conic.q), self._last
        if last is None or conic.P is not last.P or conic.A is not last.A:
            self._K = sp.block_array([[conic.P, conic.A.T], [conic.A, None]], format="csr")
            signs = np.r_[np.ones(n), -np.ones(len(conic.b))]
            try:
                self._lu = splu((self._K + sp.diags_array(_REGULARISATION * signs)).tocsc())
            except RuntimeError:
                raise SolverError("direct found the extended program singular.") from None
            self._last = conic
        left = target = np.concatenate([-conic.q, conic.b])
        both, count = np.zeros(len(target)), 0
        while count < _STEPS and (not count or care or np.abs(left).max() > _ENOUGH):
            both, count = both + self._lu.solve(left), count + 1
            left = target - self._K @ both
        # Where there is no solution, each step adds what is left over the regularisation.
        if (off := np.abs(left)).max() > _STUCK and np.abs(
            both
        ).max() > off.max() / _REGULARISATION:
            why = "unbounded" if off.argmax() < n else "infeasible"
            raise SolverError(f"direct stopped with status '{why}'.")
        return Answer(both[:n], both[n:], count)
