"""A scenario, ready to be sent to a worker that has none of the files."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ssopt.arrays import Ints
from ssopt.errors import InputError
from ssopt.experiments.keys.metric import Metric
from ssopt.experiments.metrics.comparison import Sample, require_comparable
from ssopt.experiments.metrics.outcome import EVIDENCE
from ssopt.experiments.running.blueprint import Blueprint, columns_read
from ssopt.experiments.running.parts import Part
from ssopt.experiments.running.recipe import Recipe
from ssopt.experiments.running.usercode import Loader, UserCode, blaming, loaded, seeded
from ssopt.models.base import Model
from ssopt.models.measurements import Measurements
from ssopt.simulation.events import Outage
from ssopt.simulation.recorded import given_readings
from ssopt.simulation.simulate import simulate

# Added to the seed, so that an estimator's global draws are not those that made its noise.
_APART = 2**31
_FLAG_METRICS = {"precision", "recall", "false_alarms", "f1", "flagged"}
_CAUSE_METRICS = {"found", "listed", "false_findings"}


@dataclass(frozen=True)
class Trial:
    """`traced` are the states whose course a figure shows. `repeats` if its data go by the seed."""

    name: str
    blueprint: Blueprint
    simulation: dict[str, Any]
    generator: Part | None
    repeats: bool
    recipes: dict[str, Recipe]
    metrics: dict[str, Metric]
    metric_codes: dict[str, UserCode]
    traced: dict[str, int]
    keep: list[str]
    versions: dict[str, str]

    def codes(self, label: str | None = None) -> list[UserCode]:
        """The user's code that makes the data or, for an estimator, that runs and scores it."""
        own = [] if self.blueprint.code is None else [self.blueprint.code]
        if label is not None:
            return [*own, *self.recipes[label].codes, *self.metric_codes.values()]
        return own + ([self.generator.code] if self.generator and self.generator.code else [])

    @property
    def model(self) -> Model:
        with loaded(self.codes()) as loader:
            return self.blueprint.built(loader)

    def models(self, label: str, loader: Loader) -> tuple[Model, Model, Ints]:
        """The scenario's model, the estimator's, and which of the readings the latter takes."""
        true, blueprint = self.blueprint.built(loader), self.recipes[label].blueprint
        if blueprint is None:
            return true, true, np.arange(true.n_meters)
        require_comparable(own := blueprint.built(loader), true)
        return true, own, columns_read(own, true.meters, true.n_meters, true.net)

    @cached_property
    def wanted(self) -> frozenset[str]:
        """What the metrics and `keep` need of an estimator, besides its states."""
        names = {metric.name for metric in self.metrics.values()}
        wanted = names & set(EVIDENCE) | {"weights"} & set(self.keep)
        wanted |= {"std"} if "coverage" in names else set()
        wanted |= {"flagged"} if names & _FLAG_METRICS or "flags" in self.keep else set()
        wanted |= {"findings"} if names & _CAUSE_METRICS else set()
        return frozenset(
            wanted | ({"weights", "flagged", "returned"} if self.metric_codes else set())
        )

    def sample(self, seed: int) -> Sample:
        with seeded(seed + _APART), loaded(self.codes()) as loader:
            model, given = self.blueprint.built(loader), dict(self.simulation)
            if self.generator is not None:
                with blaming(f"Generator {self.generator.name}", loader):
                    given["readings"] = self._generated(model, seed, loader)
            if self.blueprint.code is None:
                data = simulate(model, seed=seed, **given)
            else:
                with blaming(f"Simulating model {self.blueprint.keys.name}", loader):
                    data = simulate(model, seed=seed, **given)
        return Sample(data, [Outage(**keys) for keys in given.get("outages", ())])

    def _generated(self, model: Model, seed: int, loader: Loader) -> Measurements:
        assert self.generator is not None and self.generator.code is not None
        frames, options = self.simulation["frames"], copy.deepcopy(self.generator.arguments)
        made = loader.find(self.generator.code)(copy.deepcopy(model), frames, seed, **options)
        data = given_readings(made, model, None, "what it returns")
        if len(data.z) != frames:
            raise InputError(
                f"It gave {len(data.z)} frames, and the scenario has frames = {frames}."
            )
        return data
