"""Small Kalman filters that follow each of many signals, one filter for each way of moving.

They interact as in Blom and Bar-Shalom (1988). Arrays are filters by signals, and a signal's unit
is its noise in a full frame. Levels are kept as offsets from the estimator's own answer, so they
stay small enough for single precision, which halves the time.
"""

from typing import NamedTuple

import numpy as np

from ssopt.arrays import Floats, Ints

# The variance that a frame adds to the level, in filters without a trend, and to the trend in the
# others. Their gains run from 0.13 to 0.9, and a filter's error hardly changes between two of them.
_WALKS, _TRENDS = (0.02, 0.3), (0.003, 0.03, 0.3, 5.0)
_JUMP = 1e4, 100.0  # both of these, in the last filter
# The chance in a frame that one filter takes over. A jump is then believed from five sigmas.
_SWITCH = 3e-4
_POOLING = 0.01  # the chance that a signal comes to move as the others do
_STILL_AT_FIRST = 0.9
# So much of a jump's chance is left out of a prior. With no reading to rule it out, its huge
# variance would drop the past at every dropout.
_IDLE = 0.02
_LONGEST = 10.0  # a gap counts as no more frames than this, for those chances
_HOPELESS = 100.0  # a squared innovation; the exponential of more would underflow


def _column(*values: float) -> Floats:
    return np.array(values, np.float32)[:, None]


_WALK = _column(*_WALKS, *[0] * len(_TRENDS), _JUMP[0])
_TREND = _column(*[0] * len(_WALKS), *_TRENDS, _JUMP[1])
_HAS_TREND = np.sign(_TREND)
# A swing is no random trend, nor is it still. On simulated events the errors' variance is about so
# much above the filters' own, but for the slowest.
_MISMATCH = _column(0, *[0.3] * (len(_WALK) - 1))


def _mean(chance: Floats, values: Floats) -> Floats:
    return np.asarray(np.einsum("fs,fs->s", chance, values))


class Bank(NamedTuple):
    """Each filter's probability, its level and trend, and their variances and covariance."""

    chance: Floats
    level: Floats
    trend: Floats
    ll: Floats
    lt: Floats
    tt: Floats

    @classmethod
    def at_first(cls, noise: Floats) -> "Bank":
        """After one frame, whose signals had this variance."""
        one = np.ones((len(_WALK), len(noise)), np.float32)
        chance = one * ((1 - _STILL_AT_FIRST) / len(one))
        chance[0] += _STILL_AT_FIRST
        ll = one * noise.astype(np.float32)
        return cls(chance, 0 * one, 0 * one, ll, 0 * one, 30 * _TREND * one)

    @property
    def expected(self) -> Floats:
        return _mean(self.chance, self.level)

    def predicted(self, gap: float) -> "Bank":
        """A filter that takes over starts from the mixture of them all."""
        chance, level, trend, ll, lt, tt = self
        new = min(gap, _LONGEST) * (_SWITCH + _POOLING * chance.mean(axis=1, keepdims=True))
        total = chance + new
        fresh = new / total
        dl, dt = _mean(chance, level) - level, _mean(chance, trend) - trend
        kept, mixed = 1 - fresh, []
        for own, apart in ((ll, dl * dl), (lt, dl * dt), (tt, dt * dt)):
            mixed.append(kept * (own + fresh * apart) + fresh * _mean(chance, own + apart))
        ll, lt, tt = mixed[0], mixed[1] * _HAS_TREND, mixed[2] * _HAS_TREND + gap * _TREND
        trend = (trend + fresh * dt) * _HAS_TREND
        ll += gap * (2 * lt + gap * tt + _WALK)
        total /= 1 + new.sum()
        return Bank(total, level + fresh * dl + gap * trend, trend, ll, lt + gap * tt, tt)

    def with_trend(self, change: Floats) -> "Bank":
        return self._replace(trend=self.trend + _HAS_TREND * change.astype(np.float32))

    def widened(self, variance: Floats) -> "Bank":
        return self._replace(ll=self.ll + variance.astype(np.float32))

    def leaps(self, seen: Floats, noise: Floats) -> Floats:
        """The square of each signal's innovation where that calls for a jump, and otherwise 0."""
        squared = (seen - self.expected) ** 2
        return squared * (squared > 25 * (_mean(self.chance[:-1], self.ll[:-1]) + noise))

    def regrouped(self, old: Ints, factor: Floats) -> "Bank":
        """For new signals, each of which is a factor times one of the old."""
        f, (chance, level, trend, *rest) = factor.astype(np.float32), (v[:, old] for v in self)
        return Bank(chance, f * level, f * trend, *(f * f * values for values in rest))

    def _weighed(self, seen: Floats, noise: Floats) -> tuple[Floats, Floats, Floats]:
        """The probabilities once the signals are seen, the innovations, and their precisions."""
        innovation = seen.astype(np.float32) - self.level
        precision = 1 / (self.ll + noise.astype(np.float32))
        misfit = np.minimum(innovation * innovation * precision, _HOPELESS)
        misfit[-1] = 0  # a jump may have any size
        chance = self.chance * np.sqrt(precision) * np.exp(-0.5 * misfit)
        chance /= chance.sum(axis=0)
        return chance, innovation, precision

    def prior(self, seen: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """The one Gaussian prior that leads to the mixture's own mean, and its variance.

        Returns its mean, and its precision over that of the signal.
        """
        chance, innovation, precision = self._weighed(seen, noise)
        kept = precision * noise  # of each filter's prediction
        kept[-1] /= np.maximum(innovation[-1] ** 2 * precision[-1], 1)
        chance[-1] = np.maximum(chance[-1] - _IDLE, 0)
        chance /= chance.sum(axis=0)
        back = kept * innovation
        share, mean = _mean(chance, kept), _mean(chance, back)
        gains = self.ll * precision
        gain = _mean(chance, gains)  # 1 - share, without its rounding
        # Filters that disagree widen the answer. Past some point, only the mean could be matched.
        disagreement = np.maximum(_mean(chance, back * back) - mean * mean, 0) / noise
        widening = np.minimum(disagreement + _mean(chance, _MISMATCH * gains), share / 2)
        share = np.maximum(share - widening, 1e-30)
        return seen - mean / share, share / (gain + widening)

    def updated(self, seen: Floats, noise: Floats, moved: Floats) -> "Bank":
        """After a frame in which the estimator's own answer has `moved` by so much."""
        chance, innovation, precision = self._weighed(seen, noise)
        ll, tt, noise = self.ll.copy(), self.tt.copy(), noise.astype(np.float32)
        size = np.clip(innovation[-1] ** 2 * precision[-1], 1, 1e10)  # of the jump, now it is seen
        ll[-1] *= size
        tt[-1] = np.minimum(tt[-1] * size, 1e12)
        precision[-1] = 1 / (ll[-1] + noise)
        gain, trend_gain = ll * precision, self.lt * precision
        level = self.level + gain * innovation - moved.astype(np.float32)
        learnt = trend_gain * self.lt
        tt = np.maximum(tt - learnt, learnt * noise / ll)  # rounding must leave it definite
        trend = self.trend + trend_gain * innovation
        return Bank(chance, level, trend, gain * noise, trend_gain * noise, tt)
