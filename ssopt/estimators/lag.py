"""Whether a horizon holds its estimate back from where the readings put it.

With the right Q, the newest frame's residuals are white and no larger than its noise. So a fit of
them alone moves no state by much more than its one-frame deviation, now or frame after frame.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ssopt.arrays import Floats, largest
from ssopt.dynamics import screening
from ssopt.dynamics.gauge import Gauge
from ssopt.fitting.fit import Fit

_FALSE_ALARM = 1e-5  # a frame
_MEMORY = 0.7  # a steady lag then shows from about two deviations
_NOW = 2.0  # deviations that the frame must show itself


class Lag(NamedTuple):
    """`lean` is each state's recent lag, scaled to unit variance. `limit` is beyond chance."""

    gauge: Gauge
    limit: float
    lean: Floats
    found: bool = False

    @classmethod
    def at_first(cls, fit: Fit) -> "Lag":
        gauge = Gauge(fit.window.model, fit.x)
        return cls(gauge, -float(ndtri(_FALSE_ALARM / (2 * gauge.n))), np.zeros(gauge.n))

    def after(self, fit: Fit) -> "Lag":
        gauge, limit, binding = self.gauge, self.limit, fit.check.binding
        if fit.program.extension or (binding is not None and binding.any()):  # these hold it too
            return Lag(gauge, limit, _MEMORY * self.lean)
        m = gauge.H.shape[0]
        residual = fit.residual[-m:] * fit.program.terms[0].weights[-m:]
        # Clipped, one gross error hardly ever calls for the closer look.
        now = self._shift(np.minimum(np.maximum(residual, 0.5 - limit), limit - 0.5))
        lean = self._leaning(now)
        if max(largest(now * now), largest(lean * lean)) < limit**2:
            return Lag(gauge, limit, lean)

        scale, leverage = 1.0, gauge.weak.leverage
        if len(spare := np.flatnonzero((leverage < screening.CRITICAL) & (residual != 0))):
            left = (residual - gauge.fitted(residual))[spare] ** 2 / (1 - leverage[spare])
            scale = sqrt(max(1.0, np.median(left) / 0.455))  # if the sigmas understate the noise
        lone = screening.lone(gauge, residual, scale, gauge.fitted)
        now = self._shift(residual * ~lone) / scale
        if fit.loss.form == "quadratic":  # which a gross error drags along, and that is no lag
            now = np.clip(self._shift(residual) * np.sign(now), 0, np.abs(now)) * np.sign(now)
        lean = self._leaning(np.clip(now, -limit, limit))
        found = (np.abs(now) > limit) | ((lean * np.sign(now) > limit) & (np.abs(now) > _NOW))
        return Lag(gauge, limit, lean, bool(found.any()))

    def _shift(self, residual: Floats) -> Floats:
        return self.gauge.move(residual) * self.gauge.per_deviation

    def _leaning(self, now: Floats) -> Floats:
        return _MEMORY * self.lean + sqrt(1 - _MEMORY**2) * now
