"""How a moving horizon begins, takes in each frame, and begins again."""

from typing import Any

import numpy as np

from ssopt.arrays import Floats, Sparse, scale_rows
from ssopt.dynamics.base import Dynamics, Forecast
from ssopt.dynamics.exact_arrival import ExactArrival
from ssopt.dynamics.noise import Noise
from ssopt.dynamics.process import NOTHING, Given, Process
from ssopt.dynamics.sparse_arrival import SparseArrival
from ssopt.dynamics.transition import Transition
from ssopt.errors import InputError
from ssopt.estimators.horizon import Horizon
from ssopt.estimators.memory import Memory
from ssopt.fitting.window import Frame
from ssopt.linalg.augmented import row_norms
from ssopt.models.base import Model

_FORGOTTEN = 1e-4  # of the process's whitener, in the prior after a restart
_VAGUE = 100.0  # an unknown's deviation, over its size


class Tracker:
    """It has the first prior, in which an extra unknown has its own or none."""

    def __init__(
        self, model: Model, process: Process, P0: Any, x0: Floats | None, lenient: bool
    ) -> None:
        """If `lenient`, an unknown that nothing determines must not stop the rest."""
        extra, n = model.extra_unknowns, model.n_states
        self._informed = np.r_[np.zeros(n - len(extra), bool), [bool(u.std) for u in extra]] > 0
        if self._informed.any() and np.shape(P0)[:1] == (n,):
            raise InputError("P0 covers an unknown that has a prior. Leave the unknowns out of it.")
        vague = _VAGUE if lenient else np.inf
        priors = np.array([(u.std or vague * max(abs(u.value), 1)) ** 2 for u in extra])
        self._P0 = Noise(P0, n, priors, "P0", process.vague_from, zero=False).W
        self._model, self._process, self._x0 = model, process, x0

    def advanced(self, memory: Memory, frame: Frame, given: Given, exact: bool) -> Horizon | None:
        """The horizon with this frame and the blanks before it; None if the frame stands alone."""
        process, last, tracking = self._process, memory.last, memory.tracked
        dynamics, horizon, missed = tracking.dynamics, tracking.horizon, tracking.missed
        given = given if memory.number > 1 else NOTHING
        if process.noise(dynamics, frame.time - last.time if last else 1.0, given)[0].memoryless:
            return None
        if horizon is None and last:  # which stood alone
            horizon = self._begun(0 * self._P0, last.x, (last,), exact)
        elif horizon is None:
            mean, first = self._first_mean(frame), missed[0][1] if missed else given
            if first is NOTHING:
                return self._begun(self._P0, mean, (frame,), exact)
            horizon = self._begun(self._P0, mean, (self._blank(first.since, mean, None),), exact)
        elif isinstance(horizon.arrival, ExactArrival) != exact:
            raise InputError("arrival cannot change in the middle of a stream. Call reset() first.")
        frames = [past.kept() for past in horizon.frames]
        legs = process.legs(dynamics, frames[-1].time, [*missed, (frame.time, given)])
        for time, gap, own in legs:
            into = process.transition(dynamics, gap, own, frames[-1].x)
            moves = into.link.A is not None or into.u is not None or len(legs) > 1
            x = into.predict(frames[-1].x) if moves else frame.x
            newest = Frame(frame.model, frame.z, time, x, None, into, probe=frame.probe)
            frames.append(self._blank(time, x, into) if time < frame.time else newest)
        return horizon._replace(frames=tuple(frames))

    def foreseen(
        self, horizon: Horizon, dynamics: Dynamics, given: Given, memory: Memory
    ) -> Horizon:
        """The horizon once the dynamics have seen its newest frame, and made their forecast."""
        (*past, frame), process = horizon.frames, self._process
        if frame.transition is None or memory.last is None:
            return horizon
        x, gap = frame.transition.predict(past[-1].x), frame.time - memory.last.time
        forecast = dynamics.forecast(frame.model, frame.z.copy(), x.copy(), gap, memory.rate)
        if not isinstance(forecast, Forecast):
            raise InputError(f"{type(dynamics).__name__}.forecast must give an ssopt.Forecast.")
        doubted = None if forecast.doubted is None else np.array(forecast.doubted)
        if doubted is not None and (doubted.shape, doubted.dtype) != (frame.z.shape, bool):
            raise InputError(f"The forecast's doubted must be a mask of {len(frame.z)} readings.")
        given = process.foreseen(forecast, given)
        into = process.transition(dynamics, frame.time - past[-1].time, given, past[-1].x)
        frame = frame._replace(x=into.predict(past[-1].x), transition=into, doubted=doubted)
        return horizon._replace(frames=(*past, frame), rates=())

    def afresh(self, horizon: Horizon, recent: tuple[Frame, ...]) -> Horizon:
        """These frames with no past. A state without noise goes back to its first prior."""
        assert recent[-1].transition is not None
        noise = recent[-1].transition.link.noise
        W = scale_rows(noise.W, np.where(noise.exact, row_norms(self._P0), _FORGOTTEN))
        mean = np.where(noise.fixed, self._first_mean(recent[0]), recent[0].x)
        exact = isinstance(horizon.arrival, ExactArrival)
        return self._begun(W, mean, tuple(past.kept() for past in recent), exact)._replace(
            rates=horizon.rates
        )

    def _begun(self, W: Sparse, mean: Floats, frames: tuple[Frame, ...], exact: bool) -> Horizon:
        kind = ExactArrival if exact else SparseArrival
        return Horizon(
            kind(W, np.ones(len(mean)), mean, self._process.vague_from), frames[0].time, frames
        )

    def _first_mean(self, frame: Frame) -> Floats:
        """On the AC model, the start has the right turn of each angle and a flat state may not."""
        model, x0 = self._model, self._x0
        x = x0 if x0 is not None else model.flat_state() if model.linear else frame.x
        mean = model.given_state(x[: len(x) - len(model.extra_unknowns)], "flat_state()")
        return mean if x0 is None else np.where(self._informed, mean, x0)

    def _blank(self, time: float, x: Floats, into: Transition | None) -> Frame:
        """A frame with no readings, which carries the dynamics across a gap."""
        rows = self._model.whitened_rows(z := np.full(self._model.n_meters, np.nan), x)
        return Frame(self._model, z, time, x, rows, into, rows.present, rows.present, skipped=True)
