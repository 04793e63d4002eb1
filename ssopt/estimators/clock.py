"""From the frames' times to the gaps between them, in nominal intervals."""

from typing import NamedTuple

import numpy as np

from ssopt.arrays import Floats
from ssopt.errors import InputError
from ssopt.models.measurements import Measurements


class Clock(NamedTuple):
    """It keeps the usual interval, and ties the last timestamp to the estimator's own time.

    So frames without timestamps between two runs use up a part of the gap, and do not add to it.
    """

    interval: float | None = None
    anchor: tuple[float, float] | None = None

    def gaps(self, data: Measurements, now: float) -> tuple["Clock", Floats]:
        """The clock after these frames, and their gaps. `now` is the time of the one before."""
        if data.elapsed is None or not len(data.z):
            return self, np.ones(len(data.z))
        steps, used = np.diff(data.elapsed), 0.0
        if self.anchor is not None:
            steps = np.r_[data.epoch + data.elapsed[0] - self.anchor[0], steps]
            used = now - self.anchor[1]
        if not (steps > 0).all():
            resumed = ", also from the run that this one resumes" * (self.anchor is not None)
            raise InputError(f"The frames' times must increase{resumed}.")
        interval = self.interval
        if interval is None and len(steps):
            single = np.r_[steps[0] / (1 + max(used, 0)), steps[1:]]
            usual = np.quantile(single, 0.5, method="lower")
            # Timestamps are rounded: at 30 frames a second they are 33 or 34 ms apart.
            interval = float(single[np.abs(single / usual - 1) < 0.1].mean())
        gaps = np.r_[[1.0] * (self.anchor is None), steps / (interval or 1.0)]
        gaps[0] -= used
        if used and gaps[0] < 1e-6:
            raise InputError(
                f"This run starts {gaps[0] + used:.3g} frame intervals after the last timed frame, "
                f"but the frames without times since then took {used:.3g}."
            )
        whole = np.round(gaps)
        gaps = np.where((np.abs(gaps - whole) < 0.1) & (whole > 0), whole, gaps)
        anchor = data.epoch + data.elapsed[-1], float(np.cumsum(np.r_[now, gaps])[-1])
        return Clock(interval, anchor), gaps
