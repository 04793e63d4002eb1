"""What has been learnt from the stream so far, and how one more solved frame adds to it.

Variances here are in units of a full frame's own, so that their inverses count frames.
"""

from typing import NamedTuple

import numpy as np

from ssopt.arrays import Floats, Mask
from ssopt.dynamics.auto.alone import Alone, Yardstick
from ssopt.dynamics.auto.bank import Bank
from ssopt.dynamics.screening import SURPRISE
from ssopt.models.base import Model

LEAST_WORTH = 1e-7  # frames; it keeps the prior definite
_MEMORY = 0.9  # of a reading's walk, and of the noise's size
_REGAUGE, _CHANGED = 30, 3.0  # frames at least, and the factor on a variance that calls for it


class Worth(NamedTuple):
    """How many frames the past is worth: for each area, each state's level and each reading."""

    areas: Floats
    levels: Floats
    readings: Floats


class Step(NamedTuple):
    """A frame's readings, and what was expected of it: a move from x, and a past of this worth."""

    z: Floats
    x: Floats
    gap: float
    move: Floats
    bank: Bank
    worth: Worth
    doubted: Mask
    rates: tuple[float, float]


class _Noise(NamedTuple):
    """Recent squared residuals and degrees of freedom: of all readings, then of the weak ones."""

    squares: Floats = np.zeros(2)
    degrees: Floats = np.zeros(2)

    @property
    def scale(self) -> float:
        """Below 1 if the sigmas clearly overstate the noise, which would hide a lag."""
        degrees = np.maximum(self.degrees, 1e-9)
        least = degrees - 2 * np.sqrt(2 * degrees)
        ratios = np.divide(self.squares, least, out=np.ones(2), where=least > 0)
        return float(np.clip(ratios.min(), 1e-6, 1))

    def after(self, residual: Floats, spare: Floats, share: Floats) -> "_Noise":
        squares = residual * residual
        return _Noise(
            _MEMORY * self.squares + (squares.sum(), squares @ share),
            _MEMORY * self.degrees + (spare.sum(), spare @ share),
        )


class Learnt(NamedTuple):
    """It is replaced with each frame, and never changed.

    walk    the variance that a frame adds to each fitted reading
    agreed  whether each meter's last reading agreed with its past
    rates   of rotation: that of the last step, and that of the next
    age     of the gauge, in frames
    """

    gauge: Yardstick
    bank: Bank
    worth: Worth
    walk: Floats
    agreed: Mask
    noise: _Noise = _Noise()
    rates: tuple[float, float] = (0.0, 0.0)
    age: int = 0

    @classmethod
    def at_first(cls, model: Model, x: Floats, missing: Mask) -> "Learnt":
        gauge, m = Yardstick(model, x), model.n_meters
        frame = gauge.alone(model, np.where(missing, np.nan, model.checked_measure(x)), x)
        worth = Worth(1 / frame.area_noise, 1 / frame.noise, np.maximum(frame.weights, LEAST_WORTH))
        return cls(gauge, Bank.at_first(frame.area_noise), worth, np.ones(m), np.zeros(m, bool))

    def after(self, step: Step, model: Model, x: Floats) -> "Learnt":
        """The fit has ended at x, and has told the gross errors from the rest even in an event."""
        gauge, scale, noise = self.gauge, self.noise.scale, self.noise
        frame, moved = gauge.alone(model, step.z, x), (x - step.x)[: gauge.n]
        size, present = np.abs(frame.residual), frame.weights > 0
        doubted = step.doubted & (size > SURPRISE / 2)
        good = present & (size < SURPRISE) & ~doubted
        seen = moved + (rest := frame.move(frame.residual * good))
        signals = gauge.signals(seen), frame.area_noise * scale, gauge.signals(moved)
        if np.count_nonzero(good) > 0.9 * np.count_nonzero(present):  # or the rest is cut too short
            left = (frame.residual - frame.A @ rest) * good
            noise = noise.after(left, good - gauge.weak.leverage, gauge.weak.share)

        surprise, heard = gauge.surprise(seen - step.move) / scale, frame.weights * ~doubted
        walk = (surprise - 1 - 1 / self.worth.readings) / step.gap
        walk = self.walk + (1 - _MEMORY) * (walk - self.walk)
        # After a leap it halves in each calm frame, or it would take a hundred frames to fall.
        walk = np.clip(walk, 0, np.maximum(30 * (surprise + 1), self.walk / 2))

        areas, levels, readings = step.worth
        learnt = Learnt(
            gauge=gauge,
            bank=step.bank.updated(*signals),
            worth=Worth(areas + 1 / frame.area_noise, levels + 1 / frame.noise, readings + heard),
            walk=np.where(heard > 0, walk, self.walk),
            agreed=np.where(present, ~step.doubted, self.agreed),
            noise=noise,
            rates=step.rates,
            age=self.age + 1,
        )
        return learnt._regauged(Yardstick(model, x)) if learnt._outdated_by(frame) else learnt

    def _outdated_by(self, frame: Alone) -> bool:
        """Whether the rows or their sigmas have changed much since the gauge was made."""
        if self.age < _REGAUGE or frame.A is self.gauge.H:
            return False
        return bool(np.mean(np.abs(np.log(frame.noise)) > np.log(_CHANGED)) >= 0.1)

    def _regauged(self, gauge: Yardstick) -> "Learnt":
        old, (areas, levels, readings) = self.gauge, self.worth
        ratio = old.weak.deviation / gauge.weak.deviation
        both = old.norms * gauge.norms > 0
        gain = np.divide(gauge.norms, old.norms, out=np.ones(len(both)), where=both) ** 2
        one = np.unique(gauge.areas, return_index=True)[1]  # a state of each new area
        return self._replace(
            gauge=gauge,
            bank=self.bank.regrouped(old.areas[one], ratio[one]),
            worth=Worth(
                areas[old.areas[one]] / ratio[one] ** 2, levels / ratio**2, readings / gain
            ),
            walk=self.walk * gain,
            age=0,
        )
