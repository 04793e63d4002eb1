"""How fast all phasors turn together, as they do off the nominal frequency."""

import math
import statistics
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from ssopt.arrays import Complexes, Floats
from ssopt.models.phasors import Phasors

# The rate is a line fitted to the phase over the longest of these spans that the shorter confirm.
_SPANS = (8, 24, 96)
_SIGNIFICANT = 5.0


@dataclass(frozen=True, eq=False, slots=True)
class Rotation:
    """`rate` is in radians a frame interval.

    It stays exactly zero until the turning is beyond chance, so a still grid is estimated just
    as it would be without this. `wander` is the variance that the state itself gains a frame.
    """

    phasors: Phasors
    wander: float
    rate: float = 0.0
    following: bool = False
    _signals: Complexes | None = None
    _time: float = 0.0
    _turns: tuple[tuple[float, float, float, float], ...] = ()

    def observe(self, z: Floats, time: float) -> Self:
        signals = self.phasors.signals(z)
        # A current's angle moves with the load, so voltages are the better witnesses.
        if self.phasors.any_voltage:
            signals = signals[self.phasors.is_voltage]
        if self._signals is None:
            return replace(self, _signals=signals, _time=time)
        gap = time - self._time
        lead = signals * self._signals.conj()
        if self.rate:
            lead *= np.exp(-1j * self.rate * gap)
        lead = lead[np.abs(lead) > 0]
        if not len(lead):
            return self if np.isnan(signals).all() else replace(self, _signals=signals, _time=time)
        angle, noise, wander = _common_turn(lead, self.wander * gap)
        turns = (*self._turns[1 - _SPANS[-1] :], (angle + self.rate * gap, gap, noise, wander))
        following, rate = self.following, 0.0
        # A turn too slow to show in one frame can wait a few frames for the full test.
        if following or angle**2 > 4 * (2 * noise + wander) or int(time) % _SPANS[0] == 0:
            rate, error = _slope(np.array(turns))
            following = following or (len(turns) > 1 and abs(rate) > _SIGNIFICANT * error)
            rate = rate if following else 0.0
        return type(self)(self.phasors, self.wander, rate, following, signals, time, turns)


def _median(values: Floats) -> float:
    return float(statistics.median(values.tolist()) if len(values) < 200 else np.median(values))


def _common_turn(lead: Complexes, wander: float) -> tuple[float, float, float]:
    """The phasors' common angle, robustly; its variance from noise, and from their own motion."""
    weight, centre = np.abs(lead), np.sum(lead / np.abs(lead))
    angles = np.angle(lead * centre.conjugate())
    middle = _median(angles)
    off, spread = angles - middle, 2 / weight
    scatter = 2.2 * _median(off * off)  # the variance, were they Gaussian
    kept = weight * (off * off <= 12 * np.maximum(spread, scatter))
    total = kept.sum()
    wander = max(wander, scatter - 2 * len(lead) / weight.sum())
    return float(np.angle(centre) + middle + kept @ off / total), 1 / total, wander / len(lead)


@cache
def _line_weights(count: int) -> tuple[Floats, float, float]:
    """A least-squares slope as a mean of differences, and what it keeps of each kind of noise."""
    k = np.arange(1, count + 1)
    weights = k * (count + 1 - k) / (count * (count + 1) * (count + 2) / 6)
    return weights, 12 / (count * (count + 1) * (count + 2)), float(weights @ weights)


def _slope(turns: Floats) -> tuple[float, float]:
    """The rate and its standard error."""
    angles, gaps = turns[:, 0], turns[:, 1]
    noise, wander = turns[:, 2:].mean(axis=0).tolist()
    rate = error = math.nan
    for span in _SPANS:
        count = min(span, len(turns))
        weights, of_noise, of_wander = _line_weights(count)
        angle, gap = angles[-count:], gaps[-count:]
        # A sudden change of state is not a change of frequency.
        usual = _median(angle / gap) * gap
        limit = 4 * math.sqrt(2 * noise + wander)
        angle = np.where(np.abs(angle - usual) > limit, usual, angle)
        if count == 2 and (angle == usual).all():
            return float(usual[0] / gap[0]), math.inf
        interval = weights @ gap
        longer = float(weights @ angle / interval)
        if abs(longer - rate) > 4 * error:
            break
        rate, error = longer, math.sqrt(of_noise * noise + of_wander * wander) / interval
        if count < span:
            break
    return rate, error
