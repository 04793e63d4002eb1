"""A metric of a spec: which, on which frames, and under what label."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from ssopt.arrays import Ints
from ssopt.errors import InputError, listing, unknown
from ssopt.experiments.keys.names import FileName, Label, Reference
from ssopt.experiments.metrics.catalogue import METRICS, Kind
from ssopt.schema import Finite, Index, Table


class Metric(Table):
    name: Reference
    label: FileName | None = None
    start: Index | None = None
    stop: Index | None = None
    frames: Annotated[list[Index], Field(min_length=1)] | None = None
    table: bool = True
    published: dict[str, dict[str, Finite]] = Field(default_factory=dict)
    options: dict[str, Any] = Field(default_factory=dict)
    per_frame: bool = False
    unit: Label | None = None
    verify: bool = True

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.frames is not None and (self.start, self.stop) != (None, None):
            raise InputError("Give frames, or start and stop, but not both.")
        if self.stop is not None and self.stop <= (self.start or 0):
            raise InputError("stop must come after start.")
        if ":" in self.name:
            if not self.name.rpartition(":")[2].isidentifier():
                raise InputError(f'{self.name!r} must be like "file.py:name" or "module:name".')
        elif self.name not in METRICS:
            raise unknown("metric", self.name, [*METRICS, "file.py:name"])
        elif own := [key for key in ("options", "per_frame", "unit") if getattr(self, key)]:
            raise InputError(f"{listing(own)} is for a metric of your own, not for {self.name}.")
        return self

    @property
    def column(self) -> str:
        words = [self.name.rpartition(":")[2]]
        if self.frames is not None:
            words += ["at", *map(str, self.frames[:4]), *["etc"] * (len(self.frames) > 4)]
        elif self.stop is not None:
            words += [str(self.start or 0), str(self.stop)]
        elif self.start is not None:
            words += ["from", str(self.start)]
        return self.label or "_".join(words)

    @property
    def kind(self) -> Kind:
        if self.name in METRICS:
            return METRICS[self.name]
        return Kind(self.column, self.unit or "", f"what {self.name} gives")

    @property
    def has_series(self) -> bool:
        return self.per_frame or self.name in METRICS

    @property
    def heading(self) -> str:
        return self.kind.heading if self.column == self.name else self.column

    @property
    def span(self) -> str:
        """Its frames in words, if it is limited to some."""
        if self.frames is not None:
            return f"frame{'s' * (len(self.frames) > 1)} {listing(self.frames)}"
        if self.stop is not None:
            return f"frames {self.start or 0} to {self.stop - 1}"
        return "" if self.start is None else f"frames from {self.start} on"

    def among(self, frames: int) -> Ints:
        """Its frames; none if a scenario of so many does not have them all."""
        if self.frames is not None:
            return np.unique(self.frames) if max(self.frames) < frames else np.arange(0)
        return np.arange(frames if (self.stop or 0) <= frames else 0)[self.start : self.stop]
