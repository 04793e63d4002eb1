"""The options that every estimator takes, and what they turn into."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypedDict

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ssopt.arrays import Floats, as_count, as_sparse, compact, limits, require
from ssopt.errors import InputError, option, unknown
from ssopt.formulation.losses import Loss
from ssopt.formulation.program import Constraints
from ssopt.models.base import GridModel, Model
from ssopt.models.bounds import state_bounds
from ssopt.solvers.base import Solver
from ssopt.solvers.registry import make_solver

if TYPE_CHECKING:
    from ssopt.formulation.statement import Statement


class Options(TypedDict, total=False):
    """See `Estimator`."""

    solver: str | Solver | None
    solver_options: Mapping[str, Any] | None
    bounds: Any
    constraints: Any
    extend: "Callable[[Statement], None] | None"
    start: Any
    reweight_from: Literal["huber", "previous"]
    tolerance: float | None
    max_iterations: int | None
    unobservable: Literal["raise", "nan", "allow"]
    follow_rotation: bool


_FIXED = {*Options.__annotations__} - {"solver"} | {"model", "loss", "arrival", "leverage_weights"}
_FIXED |= {"Q", "P0", "x0", "A", "a", "covariance", "restart", "bad_data", "bad_data_threshold"}


class Assignments:
    """An assignment to an estimator's option takes effect, or raises."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name[0] != "_":
            value = self._assigned(name, value)
        super().__setattr__(name, value)

    def _assigned(self, name: str, value: Any) -> Any:
        if name == "window":
            return as_count(value, "window")
        if name == "solver":
            return make_solver(value)
        # A user's subclass may keep options of its own under these names.
        fixed = _FIXED if type(self).__module__.startswith("ssopt.") else ("model", "loss")
        if name in fixed and "_relay" in vars(self) and vars(self).get(name, self) is not value:
            raise InputError(f"{type(self).__name__}'s {name} is fixed. Make a new estimator.")
        return value


def choice(name: str, value: Any, *known: str) -> Any:
    if not isinstance(value, str) or value not in known:
        raise unknown(f"value of {option(name)}", value, known)
    return value


def default_solver(model: Model, loss: Loss, extended: bool, moving: bool) -> str:
    if extended or not model.linear:
        return "cvxpy"
    if loss.form == "quadratic" or not loss.convex:
        return "osqp"
    return "highs" if loss.form in ("absolute", "chebyshev") and not moving else "cvxpy"


def state_limits(model: Model, bounds: Any, constraints: Any) -> Constraints | None:
    """Bounds and general inequalities on one state, as one set of rows that some state meets."""
    n = model.n_states
    lower, upper = state_bounds(model, bounds)
    C = sp.eye_array(n, format="csr")
    if constraints is not None:
        if not isinstance(constraints, tuple | list) or len(constraints) != 3:
            raise InputError("constraints must be (C, lower, upper), for lower <= C x <= upper.")
        given = as_sparse(constraints[0], "constraints: C")
        if given.shape[1] != n:
            raise InputError(f"constraints: C must have {n} columns, not {given.shape[1]}.")
        low, high = limits(constraints[1:], given.shape[0], "constraints")
        C, lower, upper = sp.vstack([C, given]).tocsr(), np.r_[lower, low], np.r_[upper, high]
    rows = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    if not len(rows):
        return None
    result = Constraints(compact(C[rows]), lower[rows], upper[rows])
    exact = model._equalities(model.flat_state()) if model.linear else None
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


def given_state(model: Model, value: Any, name: str) -> Floats:
    """A state, from a vector or from a table of voltages such as `power_flow` gives."""
    if isinstance(value, pd.DataFrame) and isinstance(model, GridModel):
        if not {"vm", "va"} <= set(value.columns):
            raise InputError(f"{name}, as a table, needs the columns vm and va.")
        own = value[["vm", "va"]].reindex(model.net.bus_numbers)
        hidden = model.net.auxiliary
        V = (own["vm"] * np.exp(1j * np.radians(own["va"]))).to_numpy()
        if (lost := np.isnan(V) & ~hidden).any():
            raise InputError(f"{name} has no voltage for bus {model.net.bus_numbers[lost][0]}.")
        return model.state(model.net.admittance.completed(V, hidden))
    state = model._as_state(value, name)
    require(np.isfinite(state), state, name, "finite")
    return state
