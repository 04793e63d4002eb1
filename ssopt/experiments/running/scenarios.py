"""From one scenario of a spec to its models, its data and its estimators' recipes."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ssopt.errors import InputError, SolverError, unknown
from ssopt.experiments.keys.method import Variant
from ssopt.experiments.keys.names import as_table
from ssopt.experiments.keys.scenario import Assumed, Modelling, PMUs, Scenario, Simulation
from ssopt.experiments.metrics.comparison import require_same_buses
from ssopt.experiments.running.blueprint import (
    MODELS,
    Blueprint,
    columns_of,
    columns_read,
    with_errors,
)
from ssopt.experiments.running.inputs import Inputs
from ssopt.experiments.running.recipe import Recipe, filled, make_recipe, names_a_file
from ssopt.experiments.running.usercode import loaded
from ssopt.grid.kinds import Grid
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.io.readings.forecasts import pseudo_measurements
from ssopt.models.balanced.dc import DC_TYPES
from ssopt.models.base import Model
from ssopt.models.measurements import Measurements
from ssopt.models.meters import Meters
from ssopt.models.plans import pmu_meters, scada_meters
from ssopt.simulation.trajectory import given_truth


@contextmanager
def within(place: str) -> Iterator[None]:
    try:
        yield
    except (InputError, SolverError) as error:
        kind = InputError if isinstance(error, InputError) else SolverError
        raise kind(f"{place}: {error}") from error.__cause__


class Stage:
    """A scenario whose files are read, and whose true model is built."""

    def __init__(self, scenario: Scenario, inputs: Inputs) -> None:
        self._scenario, self._inputs = scenario, inputs
        keys = Modelling.read_table(as_table(scenario.model), "model")
        net = None if scenario.case is None else inputs.network(scenario.case)
        meters, self._recorded = self._meters(net, keys.name == "dc")
        unset = isinstance(net, Feeder) and "zero_injection" not in scenario.model_fields_set
        self._zero_injection = None if unset else scenario.zero_injection
        self.blueprint = self._blueprint(keys, net, meters, self._zero_injection)
        self.model = _built(self.blueprint)
        self._assumed: dict[str, tuple[Blueprint, Model]] = {}

    def _blueprint(
        self, keys: Modelling, net: Grid | None, meters: Meters | None, zero_injection: Any
    ) -> Blueprint:
        code = self._inputs.code(keys.name) if ":" in keys.name else None
        return Blueprint(keys, code, net, meters, zero_injection)

    def _meters(self, net: Grid | None, dc: bool) -> tuple[Meters | None, Measurements | None]:
        """Planned meters and a table's add up. With recorded readings, the planned ones choose."""
        scenario, parts = self._scenario, list[Any]()
        if net is None:
            for key in ("pmus", "scada", "forecasts", "meters", "truth", "readings"):
                if getattr(scenario, key) is not None:
                    raise InputError(f"{key} needs a case.")
            return None, None
        if scenario.pmus is not None:
            parts.append(_pmus(net, scenario.pmus))
        if scenario.scada is not None:
            parts.append(scada_meters(net, **scenario.scada.model_dump(exclude_none=True)))
        if (error := scenario.forecasts) is not None and (parts or scenario.readings is None):
            parts.append(pseudo_measurements(net, error=error).meters)
        parts = [_for_dc(part) if dc else part for part in parts]
        if scenario.readings is None:
            if scenario.meters is not None:
                parts.append(self._inputs.meters(scenario.meters, net))
            return sum(parts[1:], parts[0]) if parts else None, None
        data = self._inputs.readings(scenario.readings, net, scenario.meters)
        data = data if error is None else pseudo_measurements(net, data, error=error)
        meters = data.meters
        assert meters is not None
        if parts:
            try:
                meters = meters[columns_of(sum(parts[1:], parts[0]), meters, net)]
            except InputError as error:
                raise InputError(
                    f"{error} Beside readings, pmus and scada choose among the recorded meters. "
                    "Set them to false to take all."
                ) from None
        return _for_dc(meters) if dc else meters, data

    def simulation(self) -> dict[str, Any]:
        """The arguments of `simulate`, with the files' contents in place of their names."""
        scenario, model, net = self._scenario, self.model, self.blueprint.net
        given = scenario.model_dump(include=set(Simulation.model_fields), exclude_none=True)
        if (data := self._recorded) is not None:
            columns = columns_read(model, data.meters, data.z.shape[1], net)
            given["readings"] = replace(data, meters=model.meters, z=data.z[:, columns])
            given.setdefault("frames", len(data.z))
        if scenario.truth is not None and net is not None:
            truth = self._inputs.truth(scenario.truth, net)
            given["truth"] = truth = given_truth(truth, model, None if data else scenario.frames)
            given.setdefault("frames", len(truth.phasors))
        return given

    def recipes(self, variant: Variant) -> dict[str, Recipe]:
        """One for each candidate of tuning."""
        method, found = variant.entry.method, {}
        for choice, given in variant.candidates().items():
            options, own = filled(given, self._scenario.values), None
            if "model" in options and (":" not in method or _is_modelling(options["model"])):
                own = options.pop("model")
            blueprint, model = self._estimators_model(own)
            found[choice] = make_recipe(method, options, blueprint, model.meters, self._inputs)
        return found

    def _estimators_model(self, own: Any) -> tuple[Blueprint | None, Model]:
        """The scenario's model, changed by its `assumed` and then by the estimator's `model`."""
        scenario = self._scenario
        if own is None and scenario.assumed is None:
            return None, self.model
        table: dict[str, Any] = {}
        for layer in (scenario.model, scenario.assumed or {}, {} if own is None else own):
            Assumed.read_table(layer := as_table(layer), "model")
            if layer.get("name", table.get("name")) != table.get("name"):
                table.pop("options", None)
            table |= layer
        if (text := json.dumps(table, sort_keys=True)) not in self._assumed:
            keys, meters = Assumed.read_table(table, "model"), self.blueprint.meters
            net = self.blueprint.net if keys.case is None else self._inputs.network(keys.case)
            if net is not None and self.model.net is not None:
                require_same_buses(net, self.model.net)
            if net is None and keys.branch_errors:
                raise InputError("branch_errors need a case.")
            blueprint = self._blueprint(
                keys,
                net and with_errors(net, keys.branch_errors),
                _for_dc(meters) if meters and keys.name == "dc" else meters,
                self._zero_injection if keys.zero_injection is None else keys.zero_injection,
            )
            self._assumed[text] = blueprint, _built(blueprint)
        return self._assumed[text]

    def traced(self, states: set[str]) -> dict[str, int]:
        """Each state's index, by its label or by its number."""
        if not states:
            return {}
        names = self.model.state_labels() or list(map(str, range(self.model.n_states)))
        for state in states - set(names):
            raise unknown("state", state, names)
        return {state: names.index(state) for state in sorted(states)}


def _is_modelling(value: Any) -> bool:
    """A user's estimator may have an option of its own by that name."""
    ours = isinstance(value, dict) and bool(value) and value.keys() <= Assumed.model_fields.keys()
    return names_a_file(value) or (ours and value.get("name", "auto") in MODELS)


def _built(blueprint: Blueprint) -> Model:
    with loaded([] if blueprint.code is None else [blueprint.code]) as loader:
        return blueprint.built(loader)


def _for_dc(meters: Meters) -> Meters:
    return meters[meters.of_type(*DC_TYPES)]


def _pmus(net: Grid, pmus: PMUs) -> Meters:
    buses = pmus.buses
    if buses == "optimal":
        from ssopt.diagnostics.placement import place_pmus

        buses = place_pmus(net)
    elif buses == "all":
        buses = None
    elif isinstance(buses, str):
        raise unknown("placement", buses, ("optimal", "all"))
    return pmu_meters(net, **pmus.model_dump(exclude_none=True) | {"buses": buses})
