"""Moving-horizon estimators: equations (12) to (17) of Chen (2017)."""

from dataclasses import replace
from itertools import pairwise
from typing import Any, Literal, Unpack

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Mask, compact
from ssopt.diagnostics.mirrors import EQUAL, Mirror
from ssopt.diagnostics.observability import unobservable_error
from ssopt.dynamics.arrival import Arrival, ExactArrival, SparseArrival
from ssopt.dynamics.process import DENSE_AT_MOST, Process, whitener
from ssopt.dynamics.rotation import Rotation
from ssopt.errors import InputError, SolverError, either
from ssopt.estimators import watchdog
from ssopt.estimators.base import Estimator
from ssopt.estimators.coverage import Coverage
from ssopt.estimators.estimate import Estimate
from ssopt.estimators.options import Options, choice, given_state
from ssopt.estimators.result import Result
from ssopt.fitting.fit import Fit
from ssopt.fitting.window import Frame, Window
from ssopt.formulation.losses import Hampel, Loss, Quadratic
from ssopt.linalg.factor import RankError
from ssopt.linalg.rank import free_columns
from ssopt.models.base import GridModel, Model, check_model
from ssopt.solvers.base import Solution

_EXACT_BY_DEFAULT = 250
_LONGEST_GAP = 10_000
# Variances that say only "unknown": the default P0 and, on a grid, a whole per unit or radian.
_VAGUE, _VAGUE_ON_GRID = 100.0, 1.0
# Leaps are in sigmas of the process. When many states leap, only a wild one points to a reading.
_LEAP, _WILD_LEAP, _LEAPING = 4.5, 300.0, 4


class MHE(Estimator):
    """One state for each of the last `window` frames, tied by x[k+1] = A x[k] + w.

    Q           the variance of w for one frame interval: a scalar, a diagonal or a matrix
    x0, P0      the state at the first frame, before its readings, and its variance
    arrival     "exact" (dense), "sparse", or "auto": exact up to 250 states
    covariance  update it with the "final" weights, or the "nominal" ones as the paper prints
    restart     drop the past when the grid has really changed; by default, if the loss rejects

    See `Estimator` for the other options.
    """

    def __init__(
        self,
        model: Model,
        window: int = 3,
        Q: Any = 1e-6,
        P0: Any = 100.0,
        x0: Any = None,
        A: Any = None,
        *,
        loss: Loss | None = None,
        arrival: Literal["auto", "exact", "sparse"] = "auto",
        covariance: Literal["final", "nominal"] = "final",
        restart: bool | None = None,
        **options: Unpack[Options],
    ) -> None:
        check_model(model)
        n, loss = model.n_states, self._default_loss() if loss is None else loss
        self._process = Process(n, Q, A, _VAGUE if model.net is None else _VAGUE_ON_GRID)
        self._P0, self._x0 = whitener(P0, n, "P0"), None
        if x0 is not None:
            self._x0 = given_state(model, x0, "x0")
        self.arrival = arrival
        self._nominal = choice("covariance", covariance, "final", "nominal") == "nominal"
        super().__init__(model, loss, window, **options)
        # The printed algorithm has no restart, and asking for its start means asking for it.
        self._restart = not (loss.convex or self._printed) if restart is None else bool(restart)
        if self._restart and loss.form == "quadratic":
            raise InputError("restart needs a robust loss: least squares cannot tell an outlier.")

    @staticmethod
    def _default_loss() -> Loss:
        return Quadratic()

    def reset(self) -> None:
        super().reset()
        self._arrival: Arrival | None = None
        self._held = 0  # how many of the newest frames the arrival cost has yet to take in
        self._rates: dict[float, tuple[float, float]] = {}  # by time, the rate and lag then
        self._restarted_at: Frame | None = None
        self._undecided = self._x0 is None  # between two states that fit each frame equally
        self._coverage = Coverage(self.model, informed=self._x0 is not None)

    def _take_in_model(self) -> None:
        super()._take_in_model()
        self._free: Mask | None = None

    def _assigned(self, name: str, value: Any) -> Any:
        if name != "arrival":
            return super()._assigned(name, value)
        n = self._process.n
        if choice("arrival", value, "auto", "exact", "sparse") == "auto":
            value = "exact" if n <= _EXACT_BY_DEFAULT else "sparse"
        if value == "exact" and n > DENSE_AT_MOST:
            raise InputError(
                f"The exact arrival cost is dense, and {n} states are too many for it "
                f"(the limit is {DENSE_AT_MOST}). Use arrival='sparse'."
            )
        return value

    def _wander(self) -> float | None:
        process = self._process
        return process.variance if process.A is None and not process.memoryless else None

    def _prior(self, W: Any, mean: Floats, time: float) -> Arrival:
        kind = ExactArrival if self.arrival == "exact" else SparseArrival
        return kind(self._process, W, np.ones(len(mean)), mean, time)

    def _absorb(self, arrival: Arrival, frame: Frame, gap: float) -> Arrival:
        assert frame.rows is not None and frame.weights is not None
        weights = frame.rows.present if self._nominal else frame.weights
        held = self._assembler.equalities(frame.x)
        if held is not None and frame.skipped:  # which no fit has held to the equalities
            frame = replace(frame, x=arrival.expected(held))
        return arrival.absorb(frame, weights, gap, None if held is None else held.C)

    def _advance(self, frame: Frame) -> tuple[Arrival, list[Frame]]:
        """The arrival cost and the frames once this one is in, none of them turned."""
        arrival, past = self._arrival, list(self._frames[len(self._frames) - self._held :])
        if arrival is None:
            # On the AC model, the start has the right turn of each angle and a flat state may not.
            x0 = self.model.flat_state() if self.model.linear else frame.x
            arrival = self._prior(self._P0, x0 if self._x0 is None else self._x0, frame.time)
        elif isinstance(arrival, ExactArrival) != (self.arrival == "exact"):
            raise InputError("arrival cannot change in the middle of a stream. Call reset() first.")
        elif self._process.A is not None:
            past += self._blanks(past[-1], frame.time)
            frame = Frame(frame.z, frame.time, self._process.predict(past[-1].x))
        frames = [*past, frame]
        # The prior after a restart has the restart's frame in its mean, so that frame must leave.
        while len(frames) > self.window or frames[0] is self._restarted_at:
            leaving = frames.pop(0)
            arrival = self._absorb(arrival, leaving, frames[0].time - leaving.time)
        return arrival, frames

    def _blanks(self, last: Frame, now: float) -> list[Frame]:
        """Frames with no readings, to carry a general A across a gap."""
        gap = now - last.time
        if abs(gap - round(gap)) > 1e-6 or not 1 <= round(gap) <= _LONGEST_GAP:
            raise InputError(
                f"With a matrix A, a gap must be a whole number of frames up to {_LONGEST_GAP}, "
                f"not {gap:g}."
            )
        z, blanks = np.full(self.model.n_meters, np.nan), []
        for _ in range(round(gap) - 1):
            x = self._process.predict(last.x)
            rows = self.model._linearise(z, x)
            last = Frame(z, last.time + 1, x, rows, rows.present, rows.present, skipped=True)
            blanks.append(last)
        return blanks

    def _aligned(self, arrival: Arrival, frames: list[Frame], rotation: Rotation | None) -> Window:
        now = frames[-1].time
        if rotation is not None and self._rates:
            assert isinstance(self.model, GridModel)
            then, lag = self._rates.get(arrival.time, (rotation.rate, 0.0))
            angle = rotation.rate * (now - arrival.time) + (rotation.rate - then) * lag
            if angle:
                arrival = replace(arrival, mean=self.model._rotate(arrival.mean, angle))
            frames = [*(self._turned(frame, now, rotation) for frame in frames[:-1]), frames[-1]]
        return Window(self._assembler, frames, arrival)

    def _window(self, frame: Frame, rotation: Rotation | None, count: int) -> Window:
        if self._process.memoryless:  # no frame says anything of another
            return Window(self._assembler, [frame])
        return self._aligned(*self._advance(frame), rotation)

    def _estimate(self, z: Floats, now: float) -> Estimate:
        free, predicted = self._undetermined(z)
        frame, rotation = self._new_frame(z, now, self._rotation), self._rotation
        try:
            if self._process.memoryless:
                fit = self._fit(self._window(frame, rotation, self._count))
                self._frames = (self._settled(fit),)
            else:
                arrival, frames = self._advance(frame)
                fit = self._reconsider(self._fit(self._aligned(arrival, frames, rotation)))
                known = [f for f in self._frames if f.time < frames[0].time] + frames[:-1]
                self._frames = (*known, self._settled(fit))[-max(self.window, watchdog.FRAMES) :]
                self._arrival, self._held = arrival, len(frames)
                if rotation is not None:
                    self._rates = {t: v for t, v in self._rates.items() if t >= arrival.time}
                    self._rates[now] = rotation.rate, rotation.lag
                fit = self._review(fit)
        except RankError as error:
            raise self._unobservable_error(error.free[-self.model.n_states :], z) from None
        self._undecided = fit.mirror is not None or self._mirrors.merged
        if predicted and fit.status == "optimal":
            fit.status = "predicted"
        return Estimate(fit)._without(free)

    def _mirror(self, fit: Fit) -> Mirror | None:
        """The past holds the estimate on one side, which is evidence only if the past knew."""
        mirror = super()._mirror(fit)
        if mirror is None or mirror.better or self._undecided:
            return mirror
        if not self._frames:  # x0 has chosen
            return None
        last, process = self._frames[-1], self._process
        gap = fit.window.frames[-1].time - last.time
        here, there = (
            np.sum((process.W @ (x - process.predict(last.x))) ** 2) / (2 * gap)
            for x in (fit.solution.x[-process.n :], mirror.x)
        )
        return mirror if there < here + EQUAL else None

    def _reconsider(self, fit: Fit) -> Fit:
        """This fit or, if that costs less, one in which the states that leapt stay behind.

        Huber's loss lets a bad critical reading drag its state so far that it then looks good.
        """
        window = fit.window
        if self.loss.convex or self._printed or not self._frames or fit.program.extension:
            return fit
        guess, x = window.guess().reshape(-1, window.n), fit.solution.x.reshape(-1, window.n)
        gap = window.frames[-1].time - self._frames[-1].time
        leap = np.abs(self._process.W @ (x[-1] - guess[-1])) / gap**0.5
        if np.count_nonzero(leapt := leap > _LEAP) > _LEAPING:
            leapt = leap > max(_WILD_LEAP, 30 * np.median(leap))
        if not leapt.any():
            return fit
        try:
            other = self._minimiser.descend(window, Solution(np.where(leapt, guess, x).ravel()))
        except (SolverError, RankError):
            return fit
        other.mirror = fit.mirror
        return other if other.objective < fit.objective - 1e-3 else fit

    def _review(self, fit: Fit) -> Fit:
        """This fit or, if the past has gone stale, one of the newest frames alone."""
        recent, rotation = list(self._frames[-watchdog.FRAMES :]), self._rotation
        if not self._restart or len(recent) < watchdog.FRAMES:
            return fit
        # Every window-th frame rests on the same priors, so those frames can go astray alone.
        # Hence the recent frames are judged both as they were first fitted, and as they are now.
        again = [self._settled(fit, -k) for k in range(min(self._held, len(recent)), 0, -1)]
        views = map(watchdog.residuals, (recent, recent[: -len(again)] + again))
        doubted = [tracked for tracked in views if watchdog.suspicious(tracked)]
        if not doubted:
            return fit
        vague = self._prior(1e-4 * self._process.W, recent[0].x, recent[0].time)
        try:
            fresh = self._minimiser.minimise(self._aligned(vague, recent, rotation))
        except (SolverError, RankError):
            return fit
        settled = [self._settled(fresh, k) for k in range(len(recent))]
        better = watchdog.residuals(settled)
        if not any(watchdog.convincing(old, better, self.model.n_states) for old in doubted):
            return fit
        arrival = vague
        for frame, later in pairwise(settled):
            arrival = self._absorb(arrival, frame, later.time - frame.time)
        self._arrival, self._held, self._frames = arrival, 1, (settled[-1],)
        self._restarted_at = settled[-1]
        fresh.status = "restarted"
        return fresh

    def _undetermined(self, z: Floats) -> tuple[Mask | None, bool]:
        """The states to leave out, and whether some are only predicted.

        A prior makes any program solvable, so the meters are tested apart from it.
        """
        if self._unobservable == "allow" or self.solver.allows_rank_deficiency:
            return None, False
        if self._free is None:
            self._free = self._free_states()
        free, process, unseen = self._free, self._process, None
        if free.any() and self._unobservable == "raise":
            raise unobservable_error(self.model, free)
        if process.A is None and not process.memoryless:
            unseen = self._coverage.unseen(z, free)
        if unseen is not None and self._unobservable == "nan":
            free = free | unseen
        return free if free.any() else None, unseen is not None

    def _doubts(self, result: Result) -> list[str]:
        turning = self._rotation is not None and self._rotation.following
        if turning or self._process.A is not None or len(result.x) < 8:
            return []
        lag = watchdog.lagging(np.diff(result.x, axis=0) @ self._process.W.T)
        if lag is None:
            return []
        Q = either("Q", "--q")
        return [
            f"The estimate keeps moving one way, by {lag:.2g} times the root of {Q} a frame. It "
            f"may lag the grid, and its error bars be too small: try {lag**2:.0f} times this {Q}."
        ]

    def _free_states(self) -> Mask:
        free, A = super()._free_states(), self._process.A
        if A is None or not free.any():
            return free
        # The dynamics can show what one frame does not: test [H; HA; HA^2; ...].
        assert self._meter_set is not None
        blocks = [self._meter_set._A]
        while free.any() and len(blocks) < min(self.model.n_states, 50):
            blocks.append(blocks[-1] @ A)
            free = free_columns(compact(sp.vstack(blocks).tocsr()))
        return free


class RMHE(MHE):
    """Re-weighted MHE: `MHE` whose loss is Hampel(3, 4, 5) unless another is given."""

    @staticmethod
    def _default_loss() -> Loss:
        return Hampel(3.0, 4.0, 5.0)


class Kalman(MHE):
    """The Kalman filter, extended and iterated on the AC model: `MHE` with a window of one."""

    def __init__(
        self,
        model: Model,
        Q: Any = 1e-6,
        P0: Any = 100.0,
        x0: Any = None,
        A: Any = None,
        *,
        arrival: Literal["auto", "exact", "sparse"] = "auto",
        **options: Unpack[Options],
    ) -> None:
        super().__init__(model, 1, Q, P0, x0, A, arrival=arrival, **options)
