"""From a spec to the work: models built, options resolved, inputs hashed, mistakes found."""

import hashlib
import json
import pickle
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ssopt.arrays import Floats, as_floats
from ssopt.errors import InputError, SolverError, UnobservableError, unknown
from ssopt.experiments.metrics.scoring import Recipe, Trial
from ssopt.experiments.provenance import hash_input, versions
from ssopt.experiments.reports.figures import named_loss
from ssopt.experiments.running.usercode import describe, read_code
from ssopt.experiments.spec import Experiment, PMUs, Scenario, Simulation
from ssopt.grid.network import Network
from ssopt.io.networks.cases import case_file, load_case
from ssopt.io.truth import truth_file
from ssopt.models.balanced.ac import ACModel
from ssopt.models.balanced.dc import DC_TYPES, DCModel
from ssopt.models.balanced.grid import GridModel
from ssopt.models.balanced.pmu import PMUModel, all_phasors
from ssopt.models.meters import (
    CURRENT_TYPES,
    POWER_TYPES,
    TYPES,
    VOLTAGE_TYPES,
    Meters,
    pmu_meters,
    scada_meters,
)
from ssopt.simulation.simulate import simulate
from ssopt.simulation.trajectory import given_truth

_GROUPS = {"voltage": VOLTAGE_TYPES, "current": CURRENT_TYPES, "power": POWER_TYPES}
Key = tuple[str, int, str]


@dataclass(frozen=True)
class Plan:
    """`digest` stands for all in the spec that can change a run; `inputs` are the files' hashes."""

    experiment: Experiment
    base: Path
    trials: dict[str, Trial]
    packed: dict[str, bytes]
    digest: str
    inputs: dict[str, str]

    def runs(self, seeds: int) -> Iterator[Key]:
        """Each run's scenario, seed and estimator, with those on the same frames together."""
        for seed in range(seeds):
            for name, trial in self.trials.items():
                for label in trial.recipes:
                    yield name, seed, label


def make_plan(experiment: Experiment, base: Path) -> Plan:
    """Read every input. Relative paths count from `base`."""
    methods, scenarios = experiment._methods(), experiment._scenarios()
    inputs = {name: hash_input(base / name) for name in experiment.inputs}
    codes, nets, trials = {}, {}, {}
    for label, method in methods.items():
        if ":" in method.method and method.method not in codes:
            with _within(f"Estimator {label}"):
                codes[method.method] = read_code(method.method, base)
            inputs[method.method] = codes[method.method].digest
    for scenario in scenarios:
        with _within(f"Scenario {scenario.name}"):
            case = str(scenario.case)
            if case not in nets:
                local = base / Path(case).expanduser()
                source = local if local.exists() or local.suffix else case
                nets[case] = load_case(source)
                inputs[case] = hash_input(case_file(source) or local)
            model = _model(nets[case], scenario, base)
            if scenario.meters is not None:
                inputs[scenario.meters] = hash_input(base / scenario.meters)
            recipes = {
                label: Recipe(m.method, _options(m.options, scenario, model), codes.get(m.method))
                for label, m in methods.items()
                if label in (scenario.estimators or methods)
            }
            simulation = scenario.model_dump(
                include=set(Simulation.model_fields), exclude_none=True
            )
            if scenario.truth is not None:
                # The trial carries the voltages themselves, since a worker has none of the files.
                file = truth_file(scenario.truth, base)
                simulation["truth"] = truth = given_truth(file, model, scenario.frames)
                simulation["frames"] = len(truth.phasors)
                inputs[_truth_name(scenario.truth, file)] = hash_input(file)
            traced = _traced(experiment, scenario.name, model)
        trials[scenario.name] = Trial(scenario.name, model, simulation, recipes, traced, versions())
    decisive = [
        {s.name: s.model_dump(exclude={"table", "grid"}, exclude_none=True) for s in scenarios},
        {label: method.model_dump() for label, method in methods.items()},
        {name: list(trial.traced) for name, trial in trials.items()},
    ]
    digest = hashlib.sha256(json.dumps(decisive, sort_keys=True).encode()).hexdigest()
    packed = {name: pickle.dumps(trial) for name, trial in trials.items()}
    return Plan(experiment, base, trials, packed, digest, inputs)


def rehearse(plan: Plan) -> None:
    """Simulate each scenario and build each estimator once, so that mistakes show at the start."""
    for figure in plan.experiment.figures:
        with _within(f"Figure {figure.name}"):
            for name, thresholds in (figure.losses or {}).items():
                named_loss(name, thresholds)
    for trial in plan.trials.values():
        with _within(f"Scenario {trial.name}"):
            simulate(trial.model, **trial.simulation)
        for label, recipe in trial.recipes.items():
            try:
                with warnings.catch_warnings(action="ignore"), recipe.built(trial.model):
                    pass
            except (UnobservableError, SolverError):
                continue  # a result, which the runs will count
            except (Exception, SystemExit) as error:
                if recipe.code is None and not isinstance(error, InputError):
                    raise
                reason = describe(error, recipe.code)
                raise InputError(f"Estimator {label} in {trial.name}: {reason}") from error


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except (InputError, SolverError) as error:
        raise type(error)(f"{place}: {error}") from None


def _truth_name(given: str, file: Path) -> str:
    """A bundled event shares its name with its case, which has a hash of its own."""
    return given if Path(given).name == file.name else f"{given}/{file.name}"


def _model(net: Network, scenario: Scenario, base: Path) -> GridModel:
    parts = []
    if scenario.pmus is not None:
        parts.append(_pmus(net, scenario.pmus))
    if scenario.scada is not None:
        parts.append(scada_meters(net, **scenario.scada.model_dump(exclude_none=True)))
    if scenario.model == "dc":
        parts = [part[part.of_type(*DC_TYPES)] for part in parts]
    if scenario.meters is not None:
        from ssopt.io.readings.measurements import read_meters

        parts.append(read_meters(base / scenario.meters, net))
    if not parts:
        raise InputError('It has no meters. Give pmus = "optimal", scada = true or meters = FILE.')
    meters = sum(parts[1:], parts[0])
    kinds: dict[str, Any] = {"pmu": PMUModel, "dc": DCModel, "ac": ACModel}
    kind = kinds.get(scenario.model) or (PMUModel if all_phasors(net, meters) else ACModel)
    return kind(net, meters, zero_injection=scenario.zero_injection)


def _pmus(net: Network, pmus: PMUs) -> Meters:
    buses = pmus.buses
    if buses == "optimal":
        from ssopt.diagnostics.placement import place_pmus

        buses = place_pmus(net)
    elif buses == "all":
        buses = None
    elif isinstance(buses, str):
        raise unknown("placement", buses, ("optimal", "all"))
    return pmu_meters(net, **pmus.model_dump(exclude_none=True) | {"buses": buses})


def _options(options: dict[str, Any], scenario: Scenario, model: GridModel) -> dict[str, Any]:
    """The options with the scenario's "$values" put in, and thresholds given for each meter."""

    def filled(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: filled(item) for key, item in value.items()}
        if isinstance(value, list):
            return [filled(item) for item in value]
        if isinstance(value, str) and value.startswith("$"):
            if value[1:] not in scenario.values:
                raise unknown("value", value, (f"${name}" for name in scenario.values))
            return scenario.values[value[1:]]
        return value

    result = filled(options)
    if result.get("bounds") == {}:  # TOML has no None
        del result["bounds"]
    if isinstance(result.get("thresholds"), list):
        result["thresholds"] = tuple(
            _by_meter(item, model.meters) if isinstance(item, dict) else item
            for item in result["thresholds"]
        )
    return result


def _by_meter(table: dict[str, Any], meters: Meters) -> Floats:
    """One value a meter, from values by type. A type's own value beats its group's."""
    values = np.full(len(meters), np.nan)
    for key in sorted(table, key=lambda key: key in TYPES):
        if key not in TYPES and key not in _GROUPS:
            raise unknown("meter type", key, [*_GROUPS, *TYPES])
        value = as_floats(table[key], f"The threshold for {key}")
        if value.ndim:
            raise InputError(f"The threshold for {key} must be one number.")
        values[meters.of_type(*_GROUPS.get(key, [key]))] = value
    meters.forbid(np.isnan(values), "the thresholds have no value for this type")
    return values


def _traced(experiment: Experiment, scenario: str, model: GridModel) -> dict[str, int]:
    wanted = sorted({f.state for f in experiment.figures if f.state and f.scenario == scenario})
    if not wanted:
        return {}
    names = [f"{t} {bus}" for t, bus in zip(model.state_types, model.state_buses, strict=True)]
    for state in set(wanted) - set(names):
        raise unknown("state", state, names)
    return {state: names.index(state) for state in wanted}
