"""How to build an estimator. Estimators hold solvers, so they cannot be sent themselves."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ssopt.arrays import Floats, as_floats
from ssopt.errors import InputError, unknown
from ssopt.estimators.named import make_estimator
from ssopt.experiments.keys.grids import PARTS
from ssopt.experiments.keys.names import as_table
from ssopt.experiments.running.blueprint import Blueprint
from ssopt.experiments.running.diagnoser import Diagnoser
from ssopt.experiments.running.inputs import Inputs
from ssopt.experiments.running.parts import Part
from ssopt.experiments.running.usercode import Loader, UserCode
from ssopt.models.base import Model
from ssopt.models.meters import CURRENT_TYPES, POWER_TYPES, TYPES, VOLTAGE_TYPES, Meters

_GROUPS = {"voltage": VOLTAGE_TYPES, "current": CURRENT_TYPES, "power": POWER_TYPES}


@dataclass(frozen=True)
class Recipe:
    """`blueprint` is that of the estimator's model, if it is not the scenario's."""

    method: str
    options: dict[str, Any]
    code: UserCode | None
    parts: tuple[Part, ...]
    blueprint: Blueprint | None

    @property
    def codes(self) -> list[UserCode]:
        holders = self, *self.parts, self.blueprint
        return [each.code for each in holders if each is not None and each.code is not None]

    def prepared(self, model: Model, loader: Loader) -> Callable[[], Any]:
        """What makes the estimator. The user's modules are imported now, and not on its time."""
        for code in self.codes:
            loader.find(code)
        return partial(self._built, copy.deepcopy(model) if self.code else model, loader)

    def _built(self, model: Model, loader: Loader) -> Any:
        options = copy.deepcopy(self.options)
        options |= {part.role: part.built(model, loader) for part in self.parts}
        if self.method.lower() == "diagnose":
            return Diagnoser(model, **options)
        if self.code is None:
            return make_estimator(self.method, model, **options)
        estimator = loader.find(self.code)(model, **options)
        if not hasattr(estimator, "run") and not hasattr(estimator, "step"):
            raise InputError(
                f"{self.method} must return an object with run(z) or step(z), "
                f"not {type(estimator).__name__}."
            )
        return estimator

    def own_parts(self) -> str:
        """For the end of a message about a failure."""
        named = [f"{part.role} {part.name}" for part in self.parts if part.code is not None]
        return f" [with {', '.join(named)}]" if named else ""


def make_recipe(
    method: str,
    options: dict[str, Any],
    blueprint: Blueprint | None,
    meters: Meters | None,
    inputs: Inputs,
) -> Recipe:
    """Parts are taken out of the options, and thresholds are given for each meter."""
    code, options, parts = inputs.code(method) if ":" in method else None, dict(options), []
    if options.get("bounds") == {}:  # TOML has no None
        del options["bounds"]
    if isinstance(options.get("thresholds"), list):
        options["thresholds"] = tuple(_by_meter(item, meters) for item in options["thresholds"])
    for role in PARTS:
        if role not in options or (code is not None and not names_a_file(options[role])):
            continue
        part = Part.read(role, options[role], inputs)
        if role == "solver" and part.code is None and not part.arguments:
            options[role] = part.name  # which leaves solver_options to the estimator
            continue
        if role == "solver" and code is None:
            part.arguments.update(options.pop("solver_options", {}))
        if role == "loss" and part.code is None:
            part.arguments.update({k: _by_meter(v, meters) for k, v in part.arguments.items()})
        parts.append(part)
        del options[role]
    return Recipe(method, options, code, tuple(parts), blueprint)


def names_a_file(value: Any) -> bool:
    """A user's estimator gets any other option as it was written."""
    table = as_table(value)
    return isinstance(table, dict) and ".py:" in str(table.get("name"))


def filled(value: Any, values: dict[str, Any]) -> Any:
    """With the scenario's values in place of each "$name"."""
    if isinstance(value, dict):
        return {key: filled(item, values) for key, item in value.items()}
    if isinstance(value, list):
        return [filled(item, values) for item in value]
    if isinstance(value, str) and value.startswith("$"):
        if value[1:] not in values:
            raise unknown("value", value, (f"${name}" for name in values))
        return values[value[1:]]
    return value


def _by_meter(table: Any, meters: Meters | None) -> Any:
    """One value a meter, from values by type. A type's own value beats its group's."""
    if not isinstance(table, dict):
        return table
    if meters is None:
        raise InputError("Thresholds by type need a model that has meters.")
    values: Floats = np.full(len(meters), np.nan)
    for key in sorted(table, key=lambda key: key in TYPES):
        if key not in TYPES and key not in _GROUPS:
            raise unknown("meter type", key, [*_GROUPS, *TYPES])
        value = as_floats(table[key], f"The threshold for {key}")
        if value.ndim:
            raise InputError(f"The threshold for {key} must be one number.")
        values[meters.of_type(*_GROUPS.get(key, [key]))] = value
    meters.forbid(np.isnan(values), "the thresholds have no value for this type")
    return values
