"""The options that every estimator takes, and what they turn into."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal, TypedDict

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ssopt.arrays import as_count, as_floats
from ssopt.dynamics.noise import Precision
from ssopt.errors import InputError, option, unknown
from ssopt.formulation.losses import Loss
from ssopt.formulation.program import Program
from ssopt.models.base import Model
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
    "kind",
    "recovery",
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


def default_solver(loss: Loss, linear: bool, moving: bool) -> str:
    if not linear:
        return "cvxpy"
    if loss.form == "quadratic" or not loss.convex:
        return "osqp"
    return "highs" if loss.form in ("absolute", "chebyshev") and not moving else "cvxpy"


class ByProgram:
    """The default solver of an extended estimator, which depends on what the extension adds.

    Integers go to HiGHS. Given the default of a `plain` program, so do programs that stay plain,
    and those with only equalities and squares go to `direct`.
    """

    def __init__(
        self,
        default: Solver,
        options: Mapping[str, Any] | None,
        plain: Callable[[Loss], str] | None,
    ) -> None:
        self._default, self._options, self._plain = default, options, None if options else plain
        self._solvers = {default.name: default}

    def __call__(self, program: Program) -> Solver:
        if "integers" in program.needs:
            return self._solver("highs")
        if self._plain is None:
            return self._default
        solver = self._solver("direct" if program.extension else self._plain(program.terms[0].loss))
        return self._default if solver.refusal(program) else solver

    def _solver(self, name: str) -> Solver:
        if name not in self._solvers:
            self._solvers[name] = make_solver(name, self._options)
        return self._solvers[name]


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
