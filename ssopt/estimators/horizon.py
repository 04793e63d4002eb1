"""The frames of a moving horizon, and the arrival cost that takes them in as they leave."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from ssopt.dynamics.arrival import Arrival, Departure
from ssopt.dynamics.rotation import Rotation
from ssopt.fitting.window import Assembler, Frame, Window


class Horizon(NamedTuple):
    """None of its frames is turned, and the arrival cost's mean was estimated at `time`.

    rates      by time, the rate of rotation that was assumed then, and the lag of that
    restarted  whether the prior has the first frame in its mean, so that this frame must leave
    """

    arrival: Arrival
    time: float
    frames: tuple[Frame, ...] = ()
    rates: tuple[tuple[float, float, float], ...] = ()
    restarted: bool = False

    def shortened(self, length: int, assembler: Assembler, nominal: bool) -> "Horizon":
        """Frames leave with their final weights or, as the paper prints, their `nominal` ones."""
        arrival, time, frames = self.arrival, self.time, self.frames
        leaving = max(len(frames) - length, self.restarted, 0)
        for frame, later in pairwise(frames[: leaving + 1]):
            assert frame.rows and frame.weights is not None and later.transition
            x, held = frame.x, assembler.equalities(frame.x)
            if held is not None and frame.skipped:  # which no fit has held to the equalities
                x = arrival.expected(held, frame.transition)
            weights = frame.rows.present if nominal else frame.weights
            sigmas = frame.model.sigma, assembler.model.sigma
            C, out = None if held is None else held.C, later.transition.at(x)
            arrival = arrival.absorb(
                Departure(frame.rows, weights, x, C, frame.transition, out, *sigmas)
            )
            time = frame.time
        rates = tuple(row for row in self.rates if row[0] >= time)
        return Horizon(arrival, time, frames[leaving:], rates)

    def solved(self, newest: Frame, rotation: Rotation | None) -> "Horizon":
        rates = (*self.rates, (newest.time, rotation.rate, rotation.lag)) if rotation else ()
        return Horizon(self.arrival, self.time, (*self.frames[:-1], newest), rates)

    def window(self, assembler: Assembler, rate: float) -> Window:
        """The past is turned at this rate, to read as it would now."""
        arrival, now = self.arrival, self.frames[-1].time
        then, lag = next((row[1:] for row in self.rates if row[0] == self.time), (rate, 0.0))
        if angle := rate * (now - self.time) + (rate - then) * lag:
            arrival = replace(arrival, mean=assembler.model.rotated_state(arrival.mean, angle))
        return Window(assembler, [frame.turned(rate, now) for frame in self.frames], arrival)
