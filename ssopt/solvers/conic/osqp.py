"""OSQP on a quadratic program, from its last answer."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import same_pattern
from ssopt.formulation.conic import Conic
from ssopt.formulation.mps import row_floor
from ssopt.solvers.conic.engine import Answer, Engine
from ssopt.solvers.workspace import Workspace

# OSQP's usual sigma holds back a grid's weakest directions for thousands of iterations.
_SETTINGS = {
    "verbose": False,
    "sigma": 1e-10,
    "eps_abs": 1e-8,
    "eps_rel": 1e-10,
    "eps_prim_inf": 1e-8,
    "eps_dual_inf": 1e-12,
    "check_termination": 10,
    "check_dualgap": False,
    "adaptive_rho_interval": 50,
    "max_iter": 20_000,
}
_CAREFUL = {"polishing": True, "sigma": 1e-6}


class Osqp(Engine):
    _last: Conic | None = None
    _care = 0

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self._settings = settings

    def solve(self, conic: Conic, care: int) -> Answer:
        last, self._last = self._last, conic
        if last is None or conic.P is not last.P or conic.A is not last.A:
            self._P, self._A = sp.csc_array(sp.triu(conic.P)), conic.A.tocsc()
        alike = last and same_pattern(conic.P, last.P) and same_pattern(conic.A, last.A)
        if care or self._care or not alike:
            settings = _SETTINGS | (_CAREFUL if care else {}) | {**self._settings}
            self._workspace = Workspace(self._P, self._A, settings)
        self._care = care
        limits = {"l": row_floor(conic), "u": conic.b}
        result = self._workspace.solve(self._P.data, conic.q, self._A.data, **limits)
        stop = None if result.info.status == "solved" else result.info.status
        return Answer(np.array(result.x), np.array(result.y), result.info.iter, stop)
