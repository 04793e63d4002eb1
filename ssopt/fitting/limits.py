"""A user's bounds and constraints on the state."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Ints, as_sparse, compact, limits
from ssopt.errors import InputError
from ssopt.formulation.terms import Constraints
from ssopt.linalg.patterns import shifted
from ssopt.models.base import Model
from ssopt.models.bounds import state_bounds


@dataclass(frozen=True, eq=False, repr=False)
class Limits(Constraints):
    """Of a bound for each state and then so many `general` rows, the `rows` that have a limit."""

    rows: Ints
    general: int
    bounded: bool


def state_limits(model: Model, bounds: Any, constraints: Any) -> Limits | None:
    """Bounds and general inequalities on one state, as one set of rows that some state meets."""
    if bounds is None and constraints is None:
        return None
    n = model.n_states
    lower, upper = state_bounds(model, bounds)
    C = sp.eye_array(n, format="csr")
    if constraints is not None:
        if not isinstance(constraints, tuple | list) or len(constraints) != 3:
            raise InputError("constraints must be (C, lower, upper), for lower <= C x <= upper.")
        given = as_sparse(constraints[0], "constraints: C")
        if given.shape[1] not in (n, n - len(model.extra_unknowns)):
            raise InputError(f"constraints: C must have {n} columns, not {given.shape[1]}.")
        low, high = limits(constraints[1:], given.shape[0], "constraints")
        C, lower, upper = (
            sp.vstack([C, shifted(given, 0, n)]).tocsr(),
            np.r_[lower, low],
            np.r_[upper, high],
        )
    rows = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    if not len(rows):
        return None
    result = Limits(
        compact(C[rows]), lower[rows], upper[rows], rows, C.shape[0] - n, bounds is not None
    )
    exact = model.equalities(model.flat_state()) if model.linear else None
    if constraints is not None or exact is not None:
        _require_feasible([(result.C, result.lower, result.upper)], exact)
    return result


def _require_feasible(parts: list[Any], exact: tuple[Any, Floats] | None) -> None:
    from scipy.optimize import Bounds, LinearConstraint, milp

    parts += [] if exact is None else [(exact[0], exact[1], exact[1])]
    rows = [LinearConstraint(*part) for part in parts]
    # Presolve would take a loose bound beside a repeated equality for a contradiction.
    cost = np.zeros(parts[0][0].shape[1])
    if milp(cost, constraints=rows, bounds=Bounds(), options={"presolve": False}).status == 2:
        also = "" if exact is None else " and the zero injections"
        raise InputError(f"The bounds and constraints are infeasible: no state meets them{also}.")
