"""The options that every estimator takes, and what they turn into."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal, TypedDict

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ssopt.arrays import Floats, as_count, as_floats, as_sparse, compact, limits
from ssopt.dynamics.noise import Precision
from ssopt.errors import InputError, option, unknown
from ssopt.formulation.losses import Loss
from ssopt.formulation.terms import Constraints
from ssopt.linalg.patterns import shifted
from ssopt.models.base import Model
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
_FIXED |= {
    "Q",
    "P0",
    "x0",
    "A",
    "a",
    "covariance",
    "restart",
    "bad_data",
    "bad_data_threshold",
    "dynamics",
}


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


def default_solver(loss: Loss, plain: bool, moving: bool) -> str:
    """A `plain` program is linear in the state, and has no extension."""
    if not plain:
        return "cvxpy"
    if loss.form == "quadratic" or not loss.convex:
        return "osqp"
    return "highs" if loss.form in ("absolute", "chebyshev") and not moving else "cvxpy"


def state_limits(model: Model, bounds: Any, constraints: Any) -> Constraints | None:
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
    result = Constraints(compact(C[rows]), lower[rows], upper[rows])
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


def per_frame(model: Model, value: Any, name: str, frames: int) -> Any:
    """One entry for each frame, of sigma, A, u or Q. One value alone serves for all frames."""
    if isinstance(value, pd.DataFrame | pd.Series):
        value = (model.in_meter_order(value) if name == "sigma" else value).to_numpy()
    single = sp.issparse(value) or np.isscalar(value) or isinstance(value, Precision)
    if single or getattr(value, "ndim", 1) == 0:
        return [value] * frames
    if not isinstance(value, list | tuple | np.ndarray):
        raise InputError(f"{name} must be a list or an array, with one entry for each frame.")
    shape: Any = None  # unless it is a plain vector or matrix
    if isinstance(value, np.ndarray) or all(map(np.isscalar, value)) or name == "A":
        with suppress(InputError):
            shape = as_floats(value, name).shape
    sizes = {model.n_states, model.n_states - len(model.extra_unknowns)}
    ranks = {"sigma": (1,), "u": (1,), "A": (2,), "Q": (1, 2)}[name]
    alone = shape is not None and len(shape) in ranks and len(set(shape)) == 1
    alone = alone and shape[0] in ({model.n_meters} if name == "sigma" else sizes)
    if alone and (len(value) != frames or name == "A" or frames == 1):
        return [value] * frames
    if alone and not (len(shape) == 2 and not np.array_equal(value, np.transpose(value))):
        raise InputError(
            f"{name} has shape {shape}, so it could be for all {frames} frames or for each. Give a "
            f"list of {frames} arrays, one a frame."
        )
    if len(value) != frames:
        raise InputError(
            f"{name} must have one entry for each of the {frames} frames, not {len(value)}."
        )
    return value
