"""Readings, read from a file or simulated."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Floats, Mask, as_floats
from ssopt.errors import InputError
from ssopt.models.meters import Meters


@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    """Frames of readings, in time order. `data[10:20]` takes some of them.

    meters   what each column of `z` is; None when there is no grid
    z        frames by meters, in per unit and radians; NaN where a reading is missing
    time     each frame's label as the user gave it; None if there was none
    elapsed  each frame's time as a number (seconds, for timestamps); by default, from `time`
    x        the true states, frames by states; None unless simulated
    bad      which readings were made wrong, as a mask like `z`; None if that is not known
    """

    meters: Meters | None
    z: Floats
    time: pd.Index | None = None
    elapsed: Floats | None = None
    x: Floats | None = None
    epoch: float = field(default=0.0, kw_only=True)  # when `elapsed` is zero, in seconds
    bad: Mask | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        def keep(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        if not (isinstance(self.z, np.ndarray) and self.z.dtype == float and self.z.ndim == 2):
            keep("z", np.atleast_2d(as_floats(self.z, "z")))
        if self.time is not None:
            keep(
                "time",
                time := pd.Index(np.atleast_1d(self.time) if np.isscalar(self.time) else self.time),
            )
            if self.elapsed is None and len(time) and time.dtype.kind in "mM":
                keep("elapsed", (time - time[0]).total_seconds())
                keep("epoch", time[0].value / 1e9)
            elif self.elapsed is None and time.dtype.kind in "iuf":
                keep("elapsed", time)
        if self.elapsed is not None:
            keep("elapsed", as_floats(self.elapsed, "elapsed").ravel())
        for name in ("time", "elapsed"):
            if (values := getattr(self, name)) is not None and len(values) != len(self.z):
                raise InputError(
                    f"{name} must have one value for each of the {len(self.z)} frames."
                )

    def __getitem__(self, frames: Any) -> "Measurements":
        rows = np.atleast_1d(np.arange(len(self.z))[frames])
        columns = {name: getattr(self, name) for name in ("z", "time", "elapsed", "x")}
        taken = {name: v[rows] for name, v in columns.items() if v is not None}
        fits = self.bad is not None and len(self.bad) == len(self.z)  # unless z has been replaced
        return replace(self, **taken, bad=np.asarray(self.bad)[rows] if fits else None)

    def __repr__(self) -> str:
        return f"<Measurements: {self.z.shape[0]} frames of {self.z.shape[1]} readings>"
