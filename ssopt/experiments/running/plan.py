"""From a spec to the work: models built, options resolved, inputs hashed, mistakes found."""

import hashlib
import inspect
import json
import pickle
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from ssopt.errors import InputError, SolverError, SsoptWarning, UnobservableError
from ssopt.experiments.keys.method import Tuning
from ssopt.experiments.keys.metric import Metric
from ssopt.experiments.provenance import versions
from ssopt.experiments.running.inputs import Inputs
from ssopt.experiments.running.parts import Part, named_loss
from ssopt.experiments.running.recipe import Recipe, filled
from ssopt.experiments.running.scenarios import Stage, within
from ssopt.experiments.running.trial import Trial
from ssopt.experiments.running.usercode import blaming, loaded
from ssopt.experiments.spec import Experiment

Key = tuple[str, int, str]


@dataclass(frozen=True)
class Plan:
    """`digest` stands for all in the spec that can change a run; `inputs` are the files' hashes.

    By scenario and label, `candidates` are a tuned estimator's recipes, and `chosen` the best.
    """

    experiment: Experiment
    base: Path
    trials: dict[str, Trial]
    digest: str
    inputs: dict[str, str]
    buses: dict[str, int]
    candidates: dict[tuple[str, str], dict[str, Recipe]]
    chosen: dict[tuple[str, str], str] = field(default_factory=dict)
    first_seed: int = 0

    @cached_property
    def packed(self) -> dict[str, bytes]:
        return {name: pickle.dumps(trial) for name, trial in self.trials.items()}

    @property
    def metrics(self) -> dict[str, Metric]:
        """All that are measured, which includes AMSE."""
        return next(iter(self.trials.values())).metrics

    def runs(self, seeds: int) -> Iterator[Key]:
        """Each run's scenario, seed and estimator, with those on the same frames together.

        Recorded readings are run once, unless something in the scenario can depend on the seed.
        """
        varies = {
            name: trial.repeats or any(recipe.codes for recipe in trial.recipes.values())
            for name, trial in self.trials.items()
        }
        for seed in range(seeds):
            for name, trial in self.trials.items():
                for label in trial.recipes if varies[name] or not seed else ():
                    yield name, self.first_seed + seed, label


def make_plan(experiment: Experiment, base: Path) -> Plan:
    """Read every input. Relative paths count from `base`."""
    inputs, variants = Inputs(base), experiment._variants()
    metrics = {"amse": Metric(name="amse")} | experiment._metrics()
    for name in experiment.inputs:
        inputs.file(name)
    codes, trials, buses, candidates = {}, {}, {}, {}
    for column, metric in metrics.items():
        if ":" in metric.name:
            with within(f"Metric {column}"):
                codes[column] = inputs.code(metric.name)
    for scenario in experiment._scenarios():
        name, recipes, generator = scenario.name, {}, None
        with within(f"Scenario {name}"):
            stage = Stage(scenario, inputs)
            simulation = stage.simulation()
            if scenario.generator is not None:
                generator = Part.read(
                    "generator", filled(scenario.generator, scenario.values), inputs
                )
            traced = stage.traced(
                {f.state for f in experiment.figures if f.state and f.scenario == name}
            )
        for label in (label for label in variants if label in (scenario.estimators or variants)):
            with within(f"Estimator {label} in {name}"):
                options = stage.recipes(variants[label])
                if variants[label].entry.tune and not scenario._repeats():
                    raise InputError(
                        "Every seed has the same readings, so none is apart to tune on."
                    )
            recipes[label] = next(iter(options.values()))
            if variants[label].entry.tune:
                candidates[name, label] = options
        buses[name] = 0 if stage.model.net is None else stage.model.net.n_buses
        trials[name] = Trial(
            name, stage.blueprint, simulation, generator, scenario._repeats(), recipes, metrics,
            codes, traced, sorted(set(experiment.keep)), versions(),
        )  # fmt: skip
    longest = max(trial.simulation["frames"] for trial in trials.values())
    for column, metric in metrics.items():
        if not len(metric.among(longest)):
            raise InputError(f"Metric {column} takes {metric.span}, but the last is {longest - 1}.")
    return Plan(
        experiment, base, trials, _digest(experiment, trials), inputs.hashes, buses, candidates
    )


def _digest(experiment: Experiment, trials: dict[str, Trial]) -> str:
    """Stored folders hold this. So a key that is not used must add nothing to it."""
    shown = {"table", "grid", "expected_warnings"}
    methods = {
        label: {"method": v.entry.method, "label": label, "options": v.options, "grid": {}}
        | ({"tune": list(v.entry.tune.items())} if v.entry.tune else {})
        for label, v in experiment._variants().items()
    }
    decisive: list[Any] = [
        {s.name: s.model_dump(exclude=shown, exclude_none=True) for s in experiment._scenarios()},
        methods,
        {name: list(trial.traced) for name, trial in trials.items()},
    ]
    unmeasured, tuned = (
        {"table", "published", "unit", "verify"},
        any(e.tune for e in experiment.estimators),
    )
    metrics = experiment._metrics()
    further = {
        "metrics": {c: m.model_dump(exclude=unmeasured) for c, m in metrics.items() if c != "amse"},
        "keep": sorted(set(experiment.keep)),
        "tuning": tuned and (experiment.tuning or Tuning()).model_dump(),
        "time_limit": experiment.time_limit,
        # On a feeder, to leave this key out is not to set it to false.
        "zero_injection": [n for n, t in trials.items() if t.blueprint.zero_injection is None],
    }
    decisive += [{key: value} for key, value in further.items() if value]
    return hashlib.sha256(json.dumps(decisive, sort_keys=True).encode()).hexdigest()


def rehearse(plan: Plan) -> dict[str, str]:
    """Simulate each scenario and build each estimator once, so that mistakes show at the start.

    It gives the first warning of each scenario's simulation.
    """
    for figure in plan.experiment.figures:
        with within(f"Figure {figure.name}"):
            for name, thresholds in (figure.losses or {}).items():
                named_loss(name, thresholds)
    first, doubts = next(iter(plan.trials.values())), dict[str, str]()
    for column, code in first.metric_codes.items():
        metric = first.metrics[column]
        with loaded([code]) as loader, blaming(f"Metric {metric.name}", loader):
            inspect.signature(loader.find(code)).bind("result", "data", "model", **metric.options)
    for name, trial in plan.trials.items():
        seed = f", seed {plan.first_seed}" * bool(trial.codes())
        with within(f"Scenario {name}{seed}"), warnings.catch_warnings(record=True) as notices:
            warnings.simplefilter("default", SsoptWarning)
            trial.sample(plan.first_seed)
        for notice in notices:
            warnings.warn_explicit(notice.message, notice.category, notice.filename, notice.lineno)
            if notice.category is SsoptWarning:
                doubts.setdefault(name, str(notice.message))
        for label in trial.recipes:
            with within(f"Estimator {label} in {name}"):
                _build(trial, label)
    return doubts


def _build(trial: Trial, label: str) -> None:
    recipe = trial.recipes[label]
    with warnings.catch_warnings(action="ignore"), loaded(trial.codes(label)) as loader:
        try:
            recipe.prepared(trial.models(label, loader)[1], loader)()
        except (UnobservableError, SolverError):
            return  # a result, which the runs will count
        except (Exception, SystemExit) as error:
            if not loader.in_use and not isinstance(error, InputError):
                raise
            raise InputError(loader.describe(error) + recipe.own_parts()) from error
