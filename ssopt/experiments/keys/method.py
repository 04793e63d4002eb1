"""An estimator of a spec, and the tuning of its options."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from pydantic import Field, model_validator

from ssopt.errors import InputError, listing
from ssopt.experiments.keys.grids import Grid, family_label, placed, point_label, points
from ssopt.experiments.keys.names import Label, Reference
from ssopt.schema import Count, Table


class Method(Table):
    method: Reference
    label: Label | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    grid: Grid = Field(default_factory=dict)
    tune: Grid = Field(default_factory=dict)
    table: bool = True

    _hint: ClassVar[str] = " An estimator's own setting goes in options = { ... }."

    @model_validator(mode="after")
    def _varied_once(self) -> Self:
        if both := sorted(self.grid.keys() & self.tune.keys()):
            raise InputError(f"{listing(both)} is in both grid and tune.")
        return self

    def _variants(self) -> Iterator["Variant"]:
        for point in points(self.grid):
            label = point_label(self.label or self.method, point)
            Method.read_table({"method": self.method, "label": label}, "estimators")
            yield Variant(self, label, point, placed(self.options, point))


@dataclass(frozen=True)
class Variant:
    """The estimator at one point of an entry's grid."""

    entry: Method
    label: str
    point: dict[str, Any]
    options: dict[str, Any]

    def candidates(self) -> dict[str, dict[str, Any]]:
        """The options that tuning chooses among, by what sets each apart. Untuned, there is one."""
        return {
            ", ".join(f"{key}={value}" for key, value in point.items()): placed(self.options, point)
            for point in points(self.entry.tune)
        }

    def family(self, varied: str) -> str:
        name = self.entry.label or self.entry.method
        return family_label(name, self.point, varied) or self.entry.method


class Tuning(Table):
    """`maximise` is needed only for a user's metric of which more is better."""

    seeds: Count = 5
    metric: str = "amse"
    maximise: bool | None = None
