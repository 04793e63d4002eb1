"""Dynamics that learn how fast, and in which directions, the state moves.

Variances here are in units of a full frame's own, so that their inverses count frames.
"""

import copy
from typing import Any, NamedTuple

import numpy as np

from ssopt.arrays import Floats, Mask
from ssopt.dynamics import screening
from ssopt.dynamics.auto.alone import Alone, Yardstick
from ssopt.dynamics.auto.bank import Bank
from ssopt.dynamics.base import Dynamics, Forecast
from ssopt.dynamics.noise import Precision
from ssopt.models.base import Model

_LEAST_WORTH = 1e-7  # frames; it keeps the prior definite
# The least that a frame adds to the variance. One reading cannot tell less from its noise.
_LEVEL_WALK, _READING_WALK = 0.01, 0.5
_MEMORY = 0.9  # of a reading's walk, and of the noise's size
# Beyond so many standard deviations, a reading's or a state's prior gives way by as much as it
# was wrong. A state's takes more, as its level has filters of its own.
_READING_LEAP, _STATE_LEAP = 3.0, 4.0
# Up to this share of an area's readings leap by chance. Beyond it, its level gains a variance
# that reaches one frame's when 43% of them do.
_CALM, _STIRRED = 0.25, 30.0
_LEAST_LEVERAGE = 1e-3  # a reading that an equality fixes has none
_UNHEARD = 100.0  # times a full frame's variance
_REGAUGE, _CHANGED = 30, 3.0  # frames at least, and the factor on a variance that calls for it
_OPEN = 0.1  # frames: a past that is worth less has been dropped


class _Noise(NamedTuple):
    """Recent squared residuals and degrees of freedom: of all readings, then of the weak ones."""

    squares: Floats = np.zeros(2)
    degrees: Floats = np.zeros(2)

    @property
    def scale(self) -> float:
        """Below 1 if the sigmas clearly overstate the noise, which would hide a lag."""
        degrees = np.maximum(self.degrees, 1e-9)
        least = degrees - 2 * np.sqrt(2 * degrees)
        return float(np.clip(np.where(least > 0, self.squares / least, 1).min(), 1e-6, 1))

    def after(self, residual: Floats, spare: Floats, share: Floats) -> "_Noise":
        squares = residual * residual
        return _Noise(
            _MEMORY * self.squares + (squares.sum(), squares @ share),
            _MEMORY * self.degrees + (spare.sum(), spare @ share),
        )


class _Learnt(NamedTuple):
    """Each `worth` is how many frames the past is worth.

    walk     the variance that a frame adds to each fitted reading
    agreed   whether each meter's last reading agreed with its past
    rates    of rotation: that of the last step, and that of the next
    """

    gauge: Yardstick
    bank: Bank
    area_worth: Floats
    level_worth: Floats
    reading_worth: Floats
    walk: Floats
    agreed: Mask
    noise: _Noise = _Noise()
    rates: tuple[float, float] = (0.0, 0.0)
    age: int = 0


class _Step(NamedTuple):
    """A forecast from x, and the worth of the past that it gives the new frame."""

    z: Floats
    x: Floats
    gap: float
    move: Floats
    bank: Bank
    area_prior: Floats
    level_prior: Floats
    reading_prior: Floats
    doubted: Mask
    rates: tuple[float, float]


class AutoQ(Dynamics):
    """What `Q="auto"` stands for. A and u are any part of the motion that is known.

    `last` is the `Forecast` for the newest frame.
    """

    last: Forecast | None = None

    def __init__(self, A: Any = None, u: Any = None) -> None:
        super().__init__(A, u)
        self._learnt: _Learnt | None = None
        self._step: _Step | None = None
        self._report: dict[str, float] = {}

    def __deepcopy__(self, memo: Any) -> "AutoQ":
        """What it has learnt is replaced and never changed, so copies can share that."""
        memo.update({id(part): part for part in (self._learnt, self._step, self.last)})
        other = copy.copy(self)
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other

    def report(self) -> dict[str, float]:
        return self._report

    def forecast(self, model: Model, z: Floats, x: Floats, gap: float, rate: float) -> Forecast:
        if (past := self._learnt) is None:
            return Forecast()
        gauge, bank, scale, unturned = past.gauge, past.bank, past.noise.scale, x
        weak, (before, turn) = gauge.weak, past.rates
        # The newest rate has this frame's noise in it, which would flatter the slow filters.
        if turn != before:
            bank = bank.with_trend(gauge.signals(x - model.rotated_state(x, turn - before)))
        x = model.rotated_state(x, turn * gap) if turn else x
        frame, bank = gauge.alone(model, z, x), bank.predicted(gap)

        # Where this frame alone puts the state, but for its lone gross errors.
        expected = bank.expected[gauge.areas] * weak.deviation
        innovation = (frame.residual - frame.A @ expected) * (frame.weights > 0)
        variance: Floats = 1 / past.reading_worth + gap * np.maximum(past.walk, _READING_WALK)
        deviation = np.sqrt(1 + variance * scale * weak.leverage * frame.weights)
        doubted = screening.lone(gauge, innovation, deviation, frame.fitted)
        # A critical meter has only its own past against it, and one reading is as good as another.
        doubted &= past.agreed | (weak.leverage < screening.CRITICAL)
        seen = expected + frame.robust_move(innovation * ~doubted)

        # The weak directions, from the filters. They seldom stay where many readings leap.
        leapt = (np.abs(innovation) > _READING_LEAP * deviation) & ~doubted
        signals, noise = gauge.signals(seen), frame.area_noise * scale
        more = _STIRRED * scale * np.maximum(gauge.share_by_area(leapt) - _CALM, 0) ** 2
        if (unheard := frame.area_noise > _UNHEARD).any() and not unheard.all():
            more += unheard * bank.leaps(signals, noise)[~unheard].mean()
        bank = bank.widened(more)
        mean, worth = bank.prior(signals, noise)
        move, worth = mean[gauge.areas] * weak.deviation, worth / frame.area_noise
        usual = 1 / (np.maximum(worth, _LEAST_WORTH)[gauge.areas] * weak.information)
        leap, own = (seen - move) ** 2 / scale, gauge.deviation**2 * frame.noise
        level = weak.information * _opened(usual, leap, own, _STATE_LEAP)
        # A state that has gone unseen is known less well than its area, and walks as far.
        known = np.maximum(
            past.level_worth, past.area_worth[gauge.areas] * (frame.noise > _UNHEARD)
        )
        level_walk = np.maximum(level - 1 / known, _LEVEL_WALK * gap)
        level_prior = 1 / (1 / past.level_worth + level_walk)

        # All the others, from each reading's own surprises.
        variance = _opened(variance, _surprise(gauge, seen - move) / scale, 1.0, _READING_LEAP)
        walk = np.maximum(variance - 1 / past.reading_worth, gap * _READING_WALK)
        strong = 1 - weak.share
        if not (heard := frame.weights > 0).all():
            walk = np.where(heard, walk, np.maximum(walk, gauge.like_neighbours(walk, heard)))
            variance = walk + 1 / past.reading_worth

        priors = worth, level_prior, 1 / variance
        self._step = _Step(z, x, gap, move, bank, *priors, doubted, (turn, rate))
        self.last = Forecast(
            u=move + (x - unturned)[: gauge.n],
            Q=Precision(gauge.rows, np.concatenate([strong / walk, weak.information / level_walk])),
            prior=Precision(
                gauge.rows, np.concatenate([strong / variance, weak.information * level_prior])
            ),
            doubted=doubted,
        )
        error = gauge.deviation**2 * (gauge.ridge == 0)  # a state counts by its share of it
        self._report = {
            "move": float(np.sqrt(move @ move / gauge.n)) / gap,
            "walk": float(np.sqrt(error @ level_walk * scale / (gap * gauge.n))),
            "memory": float(error @ level_prior / (error.sum() or 1.0)),
            "opened": float(np.mean(level_prior < _OPEN)),
            "rotation": turn,
            "doubted": int(np.count_nonzero(doubted)),
        }
        return self.last

    def learn(self, estimate: Any) -> None:
        model, past, step, self._step = estimate.model, self._learnt, self._step, None
        x = np.where(np.isnan(estimate.x), step.x if step else model.flat_state(), estimate.x)
        if past is None or step is None:
            self._learnt, self._report = _first(model, x, estimate.residual), {}
            return
        gauge, scale = past.gauge, past.noise.scale
        frame, moved = gauge.alone(model, step.z, x), (x - step.x)[: gauge.n]
        # The fit has now told the gross errors from the rest, even in an event.
        size = np.abs(frame.residual)
        doubted = step.doubted & (size > screening.SURPRISE / 2)
        good = (size < screening.SURPRISE) & ~doubted & (frame.weights > 0)
        rest = frame.move(residual := frame.residual * good)
        seen = moved + rest
        bank = step.bank.updated(
            gauge.signals(seen), frame.area_noise * scale, gauge.signals(moved)
        )

        surprise, heard = _surprise(gauge, seen - step.move) / scale, frame.weights * ~doubted
        walk = (surprise - 1 - 1 / past.reading_worth) / step.gap
        walk = past.walk + (1 - _MEMORY) * (walk - past.walk)
        # After a leap it halves in each calm frame, or it would take a hundred frames to fall.
        walk = np.clip(walk, 0, np.maximum(30 * (surprise + 1), past.walk / 2))
        noise, weak = past.noise, gauge.weak
        if 10 * np.count_nonzero(good) > 9 * np.count_nonzero(frame.weights):
            left = (residual - frame.A @ rest) * good
            noise = noise.after(left, good - weak.leverage, weak.share)
        learnt = _Learnt(
            gauge, bank, step.area_prior + 1 / frame.area_noise, step.level_prior + 1 / frame.noise,
            step.reading_prior + heard, np.where(heard > 0, walk, past.walk),
            np.where(frame.weights > 0, ~step.doubted, past.agreed), noise, step.rates,
            past.age + 1,
        )  # fmt: skip
        self._learnt = _regauged(learnt, frame, model, x)


def _first(model: Model, x: Floats, residual: Floats) -> _Learnt:
    gauge, m = Yardstick(model, x), model.n_meters
    frame = gauge.alone(model, model.checked_measure(x) + 0 * residual, x)
    worths = 1 / frame.area_noise, 1 / frame.noise, np.maximum(frame.weights, _LEAST_WORTH)
    return _Learnt(gauge, Bank.at_first(frame.area_noise), *worths, np.ones(m), np.zeros(m, bool))


def _regauged(learnt: _Learnt, frame: Alone, model: Model, x: Floats) -> _Learnt:
    """With a new gauge, if the rows or their sigmas have changed much."""
    if learnt.age < _REGAUGE or frame.A is learnt.gauge.H:
        return learnt
    if np.mean(np.abs(np.log(frame.noise)) > np.log(_CHANGED)) < 0.1:
        return learnt
    gauge = Yardstick(model, x)
    ratio = learnt.gauge.weak.deviation / gauge.weak.deviation
    gain = np.where(learnt.gauge.norms * gauge.norms > 0, gauge.norms, 1.0) ** 2
    gain /= np.where(learnt.gauge.norms * gauge.norms > 0, learnt.gauge.norms, 1.0) ** 2
    one = np.unique(gauge.areas, return_index=True)[1]  # a state of each new area
    bank = learnt.bank.regrouped(learnt.gauge.areas[one], ratio[one])
    return learnt._replace(
        area_worth=learnt.area_worth[learnt.gauge.areas[one]] / ratio[one] ** 2,
        gauge=gauge, bank=bank, level_worth=learnt.level_worth / ratio**2,
        reading_worth=learnt.reading_worth / gain, walk=learnt.walk * gain, age=0,
    )  # fmt: skip


def _surprise(gauge: Yardstick, change: Floats) -> Floats:
    """The square of what it does to each fitted reading, over that reading's variance."""
    return np.asarray((gauge.H @ change) ** 2 / np.maximum(gauge.weak.leverage, _LEAST_LEVERAGE))


def _opened(variance: Floats, squared: Floats, noise: Floats | float, limit: float) -> Floats:
    return np.where(squared > limit**2 * (variance + noise), squared, variance)
