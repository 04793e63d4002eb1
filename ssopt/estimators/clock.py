"""From the frames' times to the gaps between them, in nominal intervals."""

import numpy as np

from ssopt.arrays import Floats
from ssopt.errors import InputError
from ssopt.models.measurements import Measurements


class Clock:
    """It keeps the usual interval and the last time, so that a run can be resumed."""

    _interval: float | None = None
    _last: float | None = None

    def gaps(self, data: Measurements) -> Floats:
        if data.elapsed is None or not len(data.z):
            self._last = None
            return np.ones(len(data.z))
        first = [] if self._last is None else [data._origin + data.elapsed[0] - self._last]
        steps = np.r_[first, np.diff(data.elapsed)]
        if not (steps > 0).all():
            resumed = ", also from the run that this one resumes" * len(first)
            raise InputError(f"The frames' times must increase{resumed}.")
        self._last = data._origin + data.elapsed[-1]
        if self._interval is None and len(steps):
            usual = np.quantile(steps, 0.5, method="lower")
            # Timestamps are rounded: at 30 frames a second they are 33 or 34 ms apart.
            self._interval = float(steps[np.abs(steps / usual - 1) < 0.1].mean())
        gaps = np.r_[[1.0] * (not first), steps / (self._interval or 1.0)]
        whole = np.round(gaps)
        return np.where((np.abs(gaps - whole) < 0.1) & (whole > 0), whole, gaps)
