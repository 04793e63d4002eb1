"""A figure of a spec, and that what it names exists."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ssopt.errors import InputError, listing, unknown
from ssopt.experiments.keys.method import Variant
from ssopt.experiments.keys.metric import Metric
from ssopt.experiments.keys.names import FileName, Label, Labels, require_known
from ssopt.experiments.keys.scenario import Scenario
from ssopt.experiments.metrics.catalogue import METRICS
from ssopt.schema import Finite, Index, Table

TIMES = ("ms_per_frame", "seconds")
# The keys that each kind needs, and those that it may have.
_KEYS = {
    "error": ({"scenario"}, {"estimators", "seed", "y"}),
    "state": ({"scenario", "state"}, {"estimators", "seed"}),
    "sweep": ({"x"}, {"estimators", "y", "scenario"}),
    "loss": ({"losses"}, {"y"}),
    "roc": ({"scenario"}, {"estimators", "x"}),
    "distribution": ({"scenario"}, {"estimators", "y"}),
    "tradeoff": ({"scenario"}, {"estimators", "y"}),
    "profile": (set(), {"estimators", "y", "within"}),
}


class Figure(Table):
    name: FileName
    kind: Literal["error", "state", "sweep", "loss", "roc", "distribution", "tradeoff", "profile"]
    title: Label | None = None
    estimators: Labels | None = None
    scenario: str | None = None
    seed: Index | None = None
    state: str | None = None
    x: str | None = None
    y: str | None = None
    log: bool = False
    losses: Annotated[dict[str, list[Finite]], Field(min_length=1)] | None = None
    within: dict[str, Finite] | None = None

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        required, optional = _KEYS[self.kind]
        given = self.model_dump(exclude_none=True).keys() - {"name", "kind", "title", "log"}
        if required - given:
            raise InputError(f"A figure of kind {self.kind} needs {listing(required - given)}.")
        if extra := sorted(given - required - optional):
            raise InputError(f"A figure of kind {self.kind} takes no {listing(extra)}.")
        return self

    def _quantity(self, first: str) -> str:
        """What it shows, in a study whose first metric is this."""
        return self.y or {"loss": "value", "profile": TIMES[0]}.get(self.kind, first)

    def _sweeps_scenarios(self, scenarios: list[Scenario]) -> bool:
        keys = {
            "buses",
            *(key for scenario in scenarios if scenario.table for key in scenario.grid),
        }
        return self.kind == "sweep" and self.scenario is None and self.x in keys

    def _check_names(
        self, scenarios: list[Scenario], variants: dict[str, Variant], metrics: dict[str, Metric]
    ) -> None:
        place, run_in = f"in figure {self.name}", {s.name: s.estimators for s in scenarios}
        among = [s.name for s in scenarios if s.table]
        if self.scenario is not None:
            require_known(f"scenario {place}", among := [self.scenario], run_in)
        elif self._sweeps_scenarios(scenarios):
            among = [s.name for s in scenarios if s.table and self.x in ("buses", *s.grid)]
        drawn = [
            label for label in variants if any(label in (run_in[s] or variants) for s in among)
        ]
        require_known(f"estimator {place}", self.estimators or (), drawn)
        if self.x is not None and not self._sweeps_scenarios(scenarios):
            keys = {key for label in self.estimators or drawn for key in variants[label].point}
            if self.scenario is None:
                keys |= {"buses", *(key for s in scenarios if s.table for key in s.grid)}
            require_known(f"x {place}", [self.x], sorted(keys))
        shown = ["amse", *metrics]
        known = {
            "loss": ["value", "slope", "weight"],
            "error": ["amse", *(column for column, m in metrics.items() if m.has_series)],
            "sweep": [*shown, "worst", *TIMES],
            "distribution": [*shown, *TIMES],
            "profile": [*shown, *TIMES],
        }.get(self.kind, shown)
        needed = ["recall", "false_alarms"] if self.kind == "roc" else [*(self.within or ())]
        y = [] if self.kind in ("roc", "state") else [self._quantity(next(iter(metrics)))]
        for names, allowed in ((needed, shown), (y, known)):
            for name in (name for name in names if name not in allowed):
                if self.kind != "loss" and name in METRICS and name not in metrics:
                    raise InputError(f"Figure {self.name} needs {name!r} among the metrics.")
                raise unknown(f"y {place}", name, dict.fromkeys(allowed))
        if self.kind == "profile" and y[0] in metrics and metrics[y[0]].kind.more_is_better:
            raise InputError(f"A profile compares costs, and more {y[0]} is better.")
