"""A loss, extension, solver, dynamics or generator that a spec names, and its arguments."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from ssopt.dynamics.auto.learner import AutoQ
from ssopt.dynamics.base import Dynamics
from ssopt.errors import InputError, unknown
from ssopt.experiments.keys.names import as_table
from ssopt.experiments.running.inputs import Inputs
from ssopt.experiments.running.usercode import Loader, UserCode
from ssopt.formulation import losses
from ssopt.formulation.compiled import Compiled
from ssopt.models.base import Model
from ssopt.solvers.base import Solver
from ssopt.solvers.registry import SOLVERS, make_solver

LOSSES: dict[str, type[losses.Loss]] = {
    name: kind
    for names, kind in (
        (("wls", "quadratic"), losses.Quadratic),
        (("lav", "absolute"), losses.Absolute),
        (("chebyshev",), losses.Chebyshev),
        (("huber", "ql"), losses.Huber),
        (("qc",), losses.QuadraticConstant),
        (("sr",), losses.SquareRoot),
        (("hampel", "ms"), losses.Hampel),
    )
    for name in names
}
_BUILT_IN: dict[str, dict[str, Any]] = {
    "loss": LOSSES,
    "dynamics": {"linear": Dynamics, "auto": AutoQ},
}
_BASES = {"loss": losses.Loss, "solver": Solver, "dynamics": Dynamics}


@dataclass(frozen=True)
class Part:
    role: str
    name: str
    arguments: dict[str, Any]
    code: UserCode | None

    @classmethod
    def read(cls, role: str, given: Any, inputs: Inputs) -> "Part":
        """From a name, or a table of `name` and arguments."""
        table = as_table(given)
        if not isinstance(table, dict) or not isinstance(name := table.get("name"), str):
            raise InputError(f'{role} must be a name, or a table like {{ name = "file.py:name" }}.')
        arguments = {key: value for key, value in table.items() if key != "name"}
        ours = role == "solver" and name.strip().partition(":")[0].lower() in SOLVERS
        if ":" in name and not ours:
            return cls(role, name, arguments, inputs.code(name))
        if role != "solver" and name.lower() not in _BUILT_IN.get(role, ()):
            raise unknown(role, name, [*_BUILT_IN.get(role, ()), "file.py:name"])
        return cls(role, name, arguments, None)

    def built(self, model: Model, loader: Loader) -> Any:
        arguments = copy.deepcopy(self.arguments)
        if self.code is None:
            if self.role == "solver":
                return make_solver(self.name, arguments)
            try:
                return _BUILT_IN[self.role][self.name.lower()](**arguments)
            except TypeError as error:
                raise InputError(
                    f"{self.role} {self.name} {str(error).split('() ')[-1]}."
                ) from None
        found, base = loader.find(self.code), _BASES.get(self.role)
        if base is not None and isinstance(found, base):
            if arguments:
                raise InputError(f"{self.name} is made already, and takes no arguments.")
            return found
        if not callable(found):
            raise InputError(
                f"{self.name} must be a function or class, not {type(found).__name__}."
            )
        if isinstance(found, Compiled):
            return Compiled(_bound(found.function, arguments, model))
        if base is None:
            return _bound(found, arguments, model)
        if not isinstance(made := _bound(found, arguments, model)(), base):
            raise InputError(f"{self.name} must give a {base.__name__}, not {type(made).__name__}.")
        return made


def _bound(function: Any, arguments: dict[str, Any], model: Model) -> Callable[..., Any]:
    """A function that has an argument called `model` is given the estimator's."""
    wants = "model" in inspect.signature(function).parameters
    return partial(function, **({"model": model} if wants else {}) | arguments)


def named_loss(name: str, thresholds: list[float]) -> losses.Loss:
    if name.lower() not in LOSSES:
        raise unknown("loss", name, LOSSES)
    kind = LOSSES[name.lower()]
    if len(thresholds) not in (0, len(kind.parameters)):
        raise InputError(f"{name} takes {len(kind.parameters)} thresholds, not {len(thresholds)}.")
    return kind(*thresholds)
