"""Dynamics that learn how fast, and in which directions, the state moves."""

import copy
from typing import Any, NamedTuple

import numpy as np

from ssopt.arrays import Floats, Mask
from ssopt.dynamics import screening
from ssopt.dynamics.auto.alone import Alone
from ssopt.dynamics.auto.bank import Bank
from ssopt.dynamics.auto.learnt import LEAST_WORTH, Learnt, Step, Worth
from ssopt.dynamics.base import Dynamics, Forecast
from ssopt.dynamics.noise import Precision
from ssopt.models.base import Model

# The least that a frame adds to the variance. One reading cannot tell less from its noise.
_LEVEL_WALK, _READING_WALK = 0.01, 0.5
# Beyond so many standard deviations, a reading's or a state's prior gives way by as much as it
# was wrong. A state's takes more, as its level has filters of its own.
_READING_LEAP, _STATE_LEAP = 3.0, 4.0
# Up to this share of an area's readings leap by chance. Beyond it, its level gains a variance
# that reaches one frame's when 43% of them do.
_CALM, _STIRRED = 0.25, 30.0
_UNHEARD = 100.0  # times a full frame's variance
_OPEN = 0.1  # frames: a past that is worth less has been dropped


class AutoQ(Dynamics):
    """What `Q="auto"` stands for. A and u are any part of the motion that is known.

    `last` is the `Forecast` for the newest frame.
    """

    last: Forecast | None = None
    _learnt: Learnt | None = None
    _step: Step | None = None

    def __init__(self, A: Any = None, u: Any = None) -> None:
        super().__init__(A, u)

    def __deepcopy__(self, memo: Any) -> "AutoQ":
        """What it has learnt is replaced and never changed, so copies can share that."""
        memo.update({id(part): part for part in (self._learnt, self._step, self.last)})
        other = copy.copy(self)
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other

    def forecast(self, model: Model, z: Floats, x: Floats, gap: float, rate: float) -> Forecast:
        if (past := self._learnt) is None:
            return Forecast()
        gauge, bank, (before, turn) = past.gauge, past.bank, past.rates
        # The newest rate has this frame's noise in it, which would flatter the slow filters.
        if turn != before:
            bank = bank.with_trend(gauge.signals(x - model.rotated_state(x, turn - before)))
        turned, bank = model.rotated_state(x, turn * gap) if turn else x, bank.predicted(gap)

        look = _look(past, bank, gauge.alone(model, z, turned), gap)
        bank, move, areas, level_walk = _weak_directions(past, bank, look, gap)
        reading_walk = _strong_directions(past, look, move)
        levels = 1 / (1 / past.worth.levels + level_walk)
        readings = 1 / (1 / past.worth.readings + reading_walk)

        def precision(readings: Floats, levels: Floats) -> Precision:
            weights = (1 - gauge.weak.share) * readings, gauge.weak.information * levels
            return Precision(gauge.rows, np.concatenate(weights))

        worth = Worth(areas, levels, readings)
        self._step = Step(z, turned, gap, move, bank, worth, look.doubted, (turn, rate))
        self.last = Forecast(
            u=move + (turned - x)[: gauge.n],
            Q=precision(1 / reading_walk, 1 / level_walk),
            prior=precision(readings, levels),
            doubted=look.doubted,
        )
        error = gauge.deviation**2 * (gauge.ridge == 0)  # a state counts by its share of it
        self._report = {
            "move": float(np.sqrt(move @ move / gauge.n)) / gap,
            "walk": float(np.sqrt(error @ level_walk * past.noise.scale / (gap * gauge.n))),
            "memory": float(error @ levels / (error.sum() or 1.0)),
            "opened": float(np.mean(levels < _OPEN)),
            "rotation": turn,
            "doubted": int(np.count_nonzero(look.doubted)),
        }
        return self.last

    def learn(self, estimate: Any) -> None:
        model, past, step, self._step = estimate.model, self._learnt, self._step, None
        x = np.where(np.isnan(estimate.x), step.x if step else model.flat_state(), estimate.x)
        if past is None or step is None:
            self._learnt, self._report = Learnt.at_first(model, x, np.isnan(estimate.residual)), {}
        else:
            self._learnt = past.after(step, model, x)

    def report(self) -> dict[str, float]:
        return dict(vars(self).get("_report", {}))


class _Look(NamedTuple):
    """`seen` is where a frame alone puts the state, but for the readings that are `doubted`.

    Those that `leapt` are surprising too, but believed. `walk` is each reading's usual one.
    """

    frame: Alone
    seen: Floats
    doubted: Mask
    leapt: Mask
    walk: Floats


def _look(past: Learnt, bank: Bank, frame: Alone, gap: float) -> _Look:
    gauge, weak = past.gauge, past.gauge.weak
    expected = bank.expected[gauge.areas] * weak.deviation
    innovation = (frame.residual - frame.A @ expected) * (frame.weights > 0)
    walk = gap * np.maximum(past.walk, _READING_WALK)
    variance = (1 / past.worth.readings + walk) * past.noise.scale
    deviation = np.sqrt(1 + variance * weak.leverage * frame.weights)
    doubted = screening.lone(gauge, innovation, deviation, frame.fitted)
    # A critical meter has only its own past against it, and one reading is as good as another.
    doubted &= past.agreed | (weak.leverage < screening.CRITICAL)
    leapt = (np.abs(innovation) > _READING_LEAP * deviation) & ~doubted
    return _Look(frame, expected + frame.robust_move(innovation * ~doubted), doubted, leapt, walk)


def _weak_directions(
    past: Learnt, bank: Bank, look: _Look, gap: float
) -> tuple[Bank, Floats, Floats, Floats]:
    """The filters, the move that they expect, each area's worth, and each state's walk."""
    gauge, weak, frame, scale = past.gauge, past.gauge.weak, look.frame, past.noise.scale
    signals, noise = gauge.signals(look.seen), frame.area_noise * scale
    # A level seldom stays where many readings leap. Where none is heard, it goes by the others.
    more = _STIRRED * scale * np.maximum(gauge.share_by_area(look.leapt) - _CALM, 0) ** 2
    if (unheard := frame.area_noise > _UNHEARD).any() and not unheard.all():
        more += unheard * bank.leaps(signals, noise)[~unheard].mean()
    mean, worth = (bank := bank.widened(more)).prior(signals, noise)
    move, worth = mean[gauge.areas] * weak.deviation, worth / frame.area_noise

    usual = 1 / (np.maximum(worth, LEAST_WORTH)[gauge.areas] * weak.information)
    leap, own = (look.seen - move) ** 2 / scale, gauge.deviation**2 * frame.noise
    variance = weak.information * _opened(usual, leap, own, _STATE_LEAP)
    # A state that has gone unseen is known less well than its area, and walks as far.
    known = np.maximum(past.worth.levels, past.worth.areas[gauge.areas] * (frame.noise > _UNHEARD))
    return bank, move, worth, np.maximum(variance - 1 / known, _LEVEL_WALK * gap)


def _strong_directions(past: Learnt, look: _Look, move: Floats) -> Floats:
    """Each fitted reading's walk."""
    gauge, before = past.gauge, 1 / past.worth.readings
    surprise = gauge.surprise(look.seen - move) / past.noise.scale
    walk = np.maximum(_opened(before + look.walk, surprise, 1.0, _READING_LEAP) - before, look.walk)
    if (heard := look.frame.weights > 0).all():
        return walk
    return np.where(heard, walk, np.maximum(walk, gauge.like_neighbours(walk, heard)))


def _opened(variance: Floats, squared: Floats, noise: Floats | float, limit: float) -> Floats:
    return np.where(squared > limit**2 * (variance + noise), squared, variance)
