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
# A steady lag shows from about two deviations in the first, and from one in the second.
_MEMORIES = np.array([[0.7], [0.95]])
_NEWEST = np.sqrt(1 - _MEMORIES**2)
_PASSES = 4
_CLIP = 4.0  # deviations; a frame that lags by more is not to be held against the next ones


class Lag(NamedTuple):
    """`lean` has each state's recent lag, scaled to unit variance. `limit` is beyond chance."""

    gauge: Gauge
    limit: float
    lean: Floats
    found: bool = False

    @classmethod
    def at_first(cls, fit: Fit) -> "Lag":
        gauge = Gauge(fit.window.model, fit.x)
        return cls(gauge, -float(ndtri(_FALSE_ALARM / (6 * gauge.n))), np.zeros((2, gauge.n)))

    def after(self, fit: Fit) -> "Lag":
        gauge, limit, binding = self.gauge, self.limit, fit.check.binding
        if fit.program.extension or (binding is not None and binding.any()):  # these hold it too
            return Lag(gauge, limit, _MEMORIES * self.lean)
        m = gauge.H.shape[0]
        residual, weights = fit.residual[-m:], fit.weights[-m:]
        now = self._shift(weights * residual)  # the readings' pull, which the past holds back
        lean = _MEMORIES * self.lean + _NEWEST * np.minimum(np.maximum(now, -_CLIP), _CLIP)
        residual = residual * fit.program.terms[0].weights[-m:]
        # A robust loss hides a sudden lag, by taking the readings for outliers.
        hidden = largest(self._clipped_shift(residual, weights) ** 2)
        if max(largest(now * now), largest((lean * lean).ravel()), hidden) < limit**2:
            return Lag(gauge, limit, lean)

        scale, leverage = 1.0, gauge.weak.leverage
        if len(spare := np.flatnonzero((leverage < screening.CRITICAL) & (residual != 0))):
            left = (residual - gauge.fitted(residual))[spare] ** 2 / (1 - leverage[spare])
            scale = sqrt(max(1.0, np.median(left) / 0.455))  # if the sigmas understate the noise
        kept = residual * ~screening.lone(gauge, residual, scale, gauge.fitted)
        fitted = gauge.fitted(kept)
        for _ in range(_PASSES):  # outliers that happen to lie together still fit no state
            gross = np.abs(kept - fitted) > screening.SURPRISE * scale
            fitted = gauge.fitted(np.where(gross, fitted, kept))
        clean = self._shift(fitted) / scale
        if fit.loss.form == "quadratic":  # which a gross error drags along, and that is no lag
            clean = np.where(clean * now > 0, np.minimum(np.abs(clean), np.abs(now)), 0) * np.sign(
                now
            )
        steady = (lean * np.sign(clean)).max(axis=0) > limit * scale
        found = np.abs(clean) > np.where(steady, 1.0, limit)
        return Lag(gauge, limit, lean, bool(found.any()))

    def _shift(self, residual: Floats) -> Floats:
        return self.gauge.move(residual) * self.gauge.per_deviation

    def _clipped_shift(self, residual: Floats, weights: Floats) -> Floats:
        """Too little for one gross error alone to call for a closer look."""
        if np.count_nonzero(residual * (weights < 0.5)) < 2:
            return np.zeros(1)
        return self._shift(np.clip(residual, 0.5 - self.limit, self.limit - 0.5))
