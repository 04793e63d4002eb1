"""Clarabel, kept alive between frames."""

from collections.abc import Mapping
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from ssopt.arrays import same_pattern
from ssopt.errors import InputError, SolverError, options_name
from ssopt.formulation.conic import Cones, Conic
from ssopt.solvers.conic.engine import Answer, Engine

# Presolve and chordal decomposition would forbid updates.
_COMMON = {
    "verbose": False,
    "presolve_enable": False,
    "chordal_decomposition_enable": False,
    "max_threads": 1,
    "tol_gap_abs": 1e-9,
    "tol_gap_rel": 1e-9,
}
# The form is scaled already. Refining each linear solve takes over half of Clarabel's time, and
# mostly undoes its own regularisation. Its usual settings are the last resort.
_SCALED = {
    "equilibrate_enable": False,
    "static_regularization_constant": 1e-10,
}
_BY_CARE: list[dict[str, Any]] = [
    _SCALED | {"iterative_refinement_enable": False, "max_iter": 60},
    _SCALED,
    {},
]
# PSD blocks that overlap make the linear systems singular at the optimum. With less
# regularisation, or with QDLDL, Clarabel stalls early or breaks down on dense grids.
_PSD = _SCALED | {"dynamic_regularization_enable": False, "direct_solve_method": "faer"}
_PSD_BY_CARE: list[dict[str, Any]] = [
    _PSD | {"static_regularization_constant": 1e-8, "max_iter": 60},
    {},
    _PSD | {"static_regularization_constant": 1e-7},
]
_IMPOSSIBLE = {"PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}


class Clarabel(Engine):
    def __init__(self, name: str = "cvxpy", options: Mapping[str, Any] | None = None) -> None:
        self._name, self._options = name, options or {}
        self._live: dict[int, tuple[Any, Conic]] = {}

    def solve(self, conic: Conic, care: int) -> Answer:
        solver, last = self._live.pop(care, (None, conic))
        alike = same_pattern(conic.P, last.P) and same_pattern(conic.A, last.A)
        changed = conic.P is not last.P or conic.A is not last.A
        own = _COMMON | (_PSD_BY_CARE if conic.cones.psd else _BY_CARE)[care] | {**self._options}
        # Clarabel keeps its first equilibration, which other matrices would not suit.
        stale = changed and own.get("equilibrate_enable", True)
        if solver is None or not alike or conic.cones != last.cones or stale:
            settings = self._settings(own)
            P, A, cones = _upper(conic), conic.A.tocsc(), _cones(conic.cones)
            solver = clarabel.DefaultSolver(P, conic.q, A, conic.b, cones, settings)
        else:
            vectors = {"q": conic.q, "b": conic.b}
            if changed:
                vectors |= {"P": _upper(conic).data, "A": conic.A.tocsc().data}
            solver.update(**{name: v.tolist() for name, v in vectors.items() if len(v)})
        try:
            result = solver.solve()
        except BaseException as error:  # Rust's panics are no Exceptions
            if type(error).__name__ != "PanicException":
                raise
            raise SolverError(f"{self._name} failed: {error}.") from None
        status = str(result.status)
        if (why := _IMPOSSIBLE.get(status.removeprefix("Almost"))) is not None:
            raise SolverError(f"{self._name} stopped with status '{why}'.")
        self._live[care] = solver, conic
        y, z, stop = np.array(result.x), np.array(result.z), None if status == "Solved" else status
        return Answer(y, z, max(result.iterations, 1), stop)

    def _settings(self, options: dict[str, Any]) -> Any:
        settings = clarabel.DefaultSettings()
        for name, value in options.items():
            try:
                setattr(settings, name, value)
            except (TypeError, AttributeError, OverflowError):
                raise InputError(
                    f"{self._name} rejects its {options_name()}: {name} = {value!r}."
                ) from None
        return settings


def _upper(conic: Conic) -> sp.csc_array:
    return sp.csc_array(sp.triu(conic.P))


def _cones(cones: Cones) -> list[Any]:
    powers = [
        clarabel.PowerConeT(a[0]) if len(a) == 2 else clarabel.GenPowerConeT(list(a), 1)
        for a in cones.power
    ]
    return [
        *[clarabel.ZeroConeT(cones.zero)] * (cones.zero > 0),
        *[clarabel.NonnegativeConeT(cones.nonneg)] * (cones.nonneg > 0),
        *map(clarabel.SecondOrderConeT, cones.second_order),
        *map(clarabel.PSDTriangleConeT, cones.psd),
        *[clarabel.ExponentialConeT()] * cones.exponential,
        *powers,
    ]
