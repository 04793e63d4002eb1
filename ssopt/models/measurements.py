"""Readings, read from a file or simulated."""

from dataclasses import dataclass

import pandas as pd

from ssopt.arrays import Floats
from ssopt.models.meters import Meters


@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    """Frames of readings, in time order.

    meters   what each column of `z` is; None when there is no grid
    z        frames by meters, in per unit and radians; NaN where a reading is missing
    time     each frame's label as the user gave it; None if there was none
    elapsed  each frame's time as a number (seconds, for timestamps); None if there was none
    x        the true states, frames by states; None unless simulated
    """

    meters: Meters | None
    z: Floats
    time: pd.Index | None = None
    elapsed: Floats | None = None
    x: Floats | None = None

    def __repr__(self) -> str:
        return f"<Measurements: {self.z.shape[0]} frames of {self.z.shape[1]} readings>"
