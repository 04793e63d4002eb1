"""How fast all phasors turn together, as they do off the nominal frequency.

Each frame's common phase is measured against a slowly renewed pattern of the phasors' angles.
Small Kalman filters on phase and rate follow it, and the smoothest one that fits gives the rate.
"""

import math
import statistics
from typing import NamedTuple, Self

import numpy as np

from ssopt.arrays import Floats, Ints, wrap

# The variance that each filter lets the rate gain in a frame, over that of the phase's noise.
_AGILITY = (0.0, 1e-5, 1e-3, 1e-1)
_SIGNIFICANT = 4.5  # sigmas
_RENEWAL = 0.2  # the share of the pattern that a frame replaces
_MEMORY = 0.97  # of the filters' scores
_UNKNOWN = 1.0  # the variance of a phase or a rate of which nothing is known


class _Filter(NamedTuple):
    """Phase and rate, their covariance, the recent log-likelihood, and the last jump."""

    phase: float = 0.0
    rate: float = 0.0
    pp: float = _UNKNOWN
    pr: float = 0.0
    rr: float = _UNKNOWN
    score: float = 0.0
    jump: float = 0.0

    def updated(self, seen: float, noise: float, gap: float, wander: float, agility: float) -> Self:
        phase, rate, pp, pr, rr, score, last_jump = self
        rr += agility * noise * gap
        phase, pp, pr = phase + gap * rate, pp + gap * (2 * pr + gap * rr + wander), pr + gap * rr
        surprise = math.remainder(seen - phase, math.tau)
        misfit = surprise**2 / (pp + noise)
        score = _MEMORY * score - (min(misfit, _SIGNIFICANT**2) + math.log(pp + noise)) / 2
        if misfit > _SIGNIFICANT**2:
            # A jump is bad data if it goes, a step if it stays, and a new frequency if it grows.
            if surprise * last_jump <= 0:
                return type(self)(phase, rate, pp, pr, rr, score, surprise)
            spread = 2 * noise + gap * wander
            if (surprise - last_jump) ** 2 > _SIGNIFICANT**2 * (spread + rr * gap**2):
                rate, rr = rate + (surprise - last_jump) / gap, spread / gap**2
                return type(self)(phase + surprise, rate, noise, noise / gap, rr, score)
            pp += _UNKNOWN
        gain, rate_gain = pp / (pp + noise), pr / (pp + noise)
        phase, rate = phase + gain * surprise, rate + rate_gain * surprise
        return type(self)(phase, rate, noise * gain, noise * rate_gain, rr - pr * rate_gain, score)


class _Pattern(NamedTuple):
    """Each phasor's angle less the common phase, and how well the frames have kept to it."""

    angles: Floats
    strays: Ints
    frames: int = 0
    squares: float = 0.0
    degrees: float = 0.0

    def measured(self, angles: Floats, weights: Floats) -> tuple[Self, float, float, float]:
        """The pattern renewed; the common phase, its variance, and what motion adds a frame."""
        off = angles - self.angles
        known = ~np.isnan(off)
        if not len(seen := off[known]):
            return self._replace(angles=angles), math.nan, math.nan, math.nan
        centre = math.atan2(np.sin(seen).sum(), np.cos(seen).sum())
        centre += _median(wrap(seen - centre))
        off = wrap(off - centre)
        renewal = max(_RENEWAL, 1 / (self.frames + 2))
        squares = off * off * weights * (1 - renewal if renewal > _RENEWAL else 1 - renewal / 2)
        kept = squares <= 12 * max(1.0, 2.2 * _median(squares[known]))
        count, total = len(counted := weights[kept]), counted.sum()
        shift = counted @ off[kept] / total

        # A phasor that stays away has really moved, and one that is new has no place yet.
        strays, renewed = np.zeros(len(kept), int), self.angles + renewal * (off - shift)
        if count < len(kept):
            strays = np.where(kept, 0, self.strays + (weights > 0))
            moved = (weights > 0) & (~known | (strays > 1))
            renewed = np.where(kept, renewed, np.where(moved, angles - centre - shift, self.angles))
        spread = _MEMORY * self.squares + squares[kept].sum() - shift**2 * total * (1 - renewal)
        degrees = _MEMORY * self.degrees + count - 1
        excess = spread / degrees - 1 - 3 * math.sqrt(2 / degrees) if degrees else 0.0
        pattern = type(self)(renewed, strays, self.frames + 1, spread, degrees)
        return (
            pattern,
            float(centre + shift),
            float(1 / total),
            max(excess, 0.0) * 2 * renewal / total,
        )


def _median(values: Floats) -> float:
    return float(statistics.median(values.tolist()) if len(values) < 200 else np.median(values))


class Rotation(NamedTuple):
    """`rate` is in radians a frame interval.

    It stays exactly zero until the turning is beyond chance, so a still grid is estimated just
    as it would be without this. `wander` is the variance that each state gains in a frame.
    A recursive estimate made with the wrong rate is behind by `lag` times the difference.
    """

    wander: float
    rate: float = 0.0
    lag: float = 0.0
    following: bool = False
    time: float = 0.0
    pattern: _Pattern | None = None
    filters: tuple[_Filter, ...] = ()

    def observe(self, angles: Floats, weights: Floats, time: float) -> Self:
        """Take in one frame's phasor angles, whose inverse variances are `weights`."""
        if not np.count_nonzero(weights):
            return self
        if self.pattern is None:
            pattern = _Pattern(angles, np.zeros(len(angles), int))
            first = _Filter(pp=float(1 / weights.sum()))
            return self._replace(time=time, pattern=pattern, filters=(first,) * len(_AGILITY))
        pattern, phase, noise, motion = self.pattern.measured(angles, weights)
        if math.isnan(phase):
            return self._replace(pattern=None).observe(angles, weights, time)
        gap, wander = time - self.time, float(max(self.wander / len(angles), motion))
        filters = [
            old.updated(phase, noise, gap, wander, agility)
            for old, agility in zip(self.filters, _AGILITY, strict=True)
        ]
        best = filters[0]
        for other in filters[1:]:
            if other.score > best.score + (5 if self.following else 10):
                best = other
        filters = [best if old.score < best.score - 20 else old for old in filters]

        # The first turn may be a step and not a rate. It is undone if large, but proves nothing.
        early = pattern.frames < 2
        clear = best.rate**2 > (1 + 2 * early) * _SIGNIFICANT**2 * best.rr and not best.jump
        still = best is filters[0] and best.rate**2 < 4 * best.rr
        following = (self.following and not still) or (clear and not early)
        rate = best.rate if following or clear else 0.0
        lag = filters[0].pr / filters[0].rr
        return type(self)(self.wander, rate, lag, following, time, pattern, (*filters,))
