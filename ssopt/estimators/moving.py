"""Moving-horizon estimators: equations (12) to (17) of Chen (2017)."""

import copy
from contextlib import suppress
from typing import Any, Literal, Unpack

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Mask, Sparse, compact, scale_rows
from ssopt.diagnostics.mirrors import EQUAL
from ssopt.dynamics.arrival import Arrival
from ssopt.dynamics.base import Dynamics, defines
from ssopt.dynamics.exact_arrival import ExactArrival
from ssopt.dynamics.noise import DENSE_AT_MOST, Noise
from ssopt.dynamics.process import NOTHING, Given, Process
from ssopt.dynamics.sparse_arrival import SparseArrival
from ssopt.errors import InputError, SolverError, either
from ssopt.estimators import watchdog
from ssopt.estimators.base import Estimator
from ssopt.estimators.coverage import Coverage
from ssopt.estimators.estimate import Estimate
from ssopt.estimators.horizon import Horizon, blank
from ssopt.estimators.memory import Memory, Tracking
from ssopt.estimators.options import Options, choice
from ssopt.estimators.result import Result
from ssopt.fitting.fit import Fit
from ssopt.fitting.window import Frame, Window
from ssopt.formulation.losses import Hampel, Loss, Quadratic
from ssopt.formulation.program import Program
from ssopt.linalg.augmented import row_norms
from ssopt.linalg.factor import RankError
from ssopt.linalg.rank import free_columns
from ssopt.models.base import Model, check_model
from ssopt.models.observing import unobservable_error
from ssopt.solvers.base import Solution

_Q = 1e-6
_EXACT_BY_DEFAULT = 250  # states
_FORGOTTEN = 1e-4  # of the process's whitener, in the prior after a restart
_LOOKAHEAD = 50  # frames, within which the dynamics must show every state


class MHE(Estimator):
    """One state for each of the last `window` frames, tied by x[k] = A x[k-1] + u + w.

    Q           the variance of w for one frame interval: a scalar, a diagonal or a matrix
    x0, P0      the state at the first frame, before its readings, and its variance
    dynamics    a `Dynamics`, which may be nonlinear or learn as it goes
    arrival     "exact" (dense), "sparse", or "auto": exact up to 250 states
    covariance  update it with the "final" weights, or the "nominal" ones as the paper prints
    restart     drop the past when the grid has really changed; by default, if the loss rejects

    Q may be zero for some states. See `Estimator` for the other options.
    """

    _short: bool

    def __init__(
        self,
        model: Model,
        window: int = 3,
        Q: Any = _Q,
        P0: Any = 100.0,
        x0: Any = None,
        A: Any = None,
        *,
        loss: Loss | None = None,
        dynamics: Dynamics | None = None,
        arrival: Literal["auto", "exact", "sparse"] = "auto",
        covariance: Literal["final", "nominal"] = "final",
        restart: bool | None = None,
        **options: Unpack[Options],
    ) -> None:
        check_model(model)
        loss, dynamics = self._default_loss() if loss is None else loss, dynamics or Dynamics()
        if not isinstance(dynamics, Dynamics):
            raise InputError(f"dynamics must be an instance of ssopt.Dynamics, not {dynamics!r}.")
        own_Q = dynamics.Q is not None or defines(dynamics, "variance")
        if (own_Q and Q is not _Q) or (dynamics.A is not None and A is not None):
            raise InputError("Give A and Q to the estimator or to its dynamics, but not to both.")
        self._process, self._dynamics = Process(model, Q, A), dynamics
        self._linear_dynamics = dynamics.linear or not defines(dynamics, "predict")
        priors = np.array([(unknown.std or np.inf) ** 2 for unknown in model.extra_unknowns])
        self._P0 = Noise(P0, model.n_states, priors, "P0", self._process.vague_from, zero=False).W
        self._x0 = None if x0 is None else model.given_state(x0, "x0")
        self.arrival = arrival
        self._nominal = choice("covariance", covariance, "final", "nominal") == "nominal"
        super().__init__(model, loss, window, **options)
        # The printed algorithm has no restart, and asking for its start means asking for it.
        self._restart = (
            not (loss.convex or self._paper_variant) if restart is None else bool(restart)
        )
        if self._restart and loss.form == "quadratic":
            raise InputError("restart needs a robust loss: least squares cannot tell an outlier.")

    @staticmethod
    def _default_loss() -> Loss:
        return Quadratic()

    @property
    def dynamics(self) -> Dynamics:
        """The dynamics, with what they have learnt so far."""
        return _tracking(self._memory).dynamics

    def reset(self) -> None:
        super().reset()
        coverage = Coverage.at_first(self.model.n_meters, informed=self._x0 is not None)
        self._memory = Memory(tracking=Tracking(self._dynamics, coverage, self._x0 is None))

    def step(
        self,
        z: Any,
        gap: float = 1.0,
        *,
        sigma: Any = None,
        A: Any = None,
        u: Any = None,
        Q: Any = None,
    ) -> Estimate:
        """As `Estimator.step`. A, u and Q are for the whole step into this frame, whatever its gap.

        A and Q take the place of the dynamics' own, and u is added. A first frame ignores them.
        """
        return self._step(z, gap, sigma, self._process.given(A, u, Q, self._memory.time))

    def run(
        self,
        z: Any,
        *,
        sigma: Any = None,
        A: Any = None,
        u: Any = None,
        Q: Any = None,
        error_bars: bool = False,
        resume: bool = False,
        progress: bool = False,
    ) -> Result:
        """As `Estimator.run`. Each of sigma, A, u and Q has one entry for each frame."""
        return self._run(z, {"sigma": sigma, "A": A, "u": u, "Q": Q}, error_bars, resume, progress)

    def program(
        self,
        z: Any,
        gap: float = 1.0,
        *,
        sigma: Any = None,
        A: Any = None,
        u: Any = None,
        Q: Any = None,
    ) -> Program:
        return self._program(z, gap, sigma, self._process.given(A, u, Q, self._memory.time))

    def _given(self, **own: Any) -> Given:
        return self._process.given(own.get("A"), own.get("u"), own.get("Q"), self._memory.time)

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

    def _later(self, memory: Memory, gap: float, given: Given) -> Memory:
        memory, tracking = super()._later(memory, gap, given), _tracking(memory)
        if given.A is not None and not tracking.mixed:
            memory = memory._replace(tracking=tracking._replace(mixed=True))
        pushed = given.A is not None or given.u is not None or tracking.dynamics.u is not None
        if not memory.steered and (pushed or self._process.mixes(tracking.dynamics)):
            return memory._replace(steered=True, rotation=None)
        return memory

    def _wander(self, memory: Memory) -> float | None:
        noise, scale = self._process.noise(_tracking(memory).dynamics, 1.0)
        return None if noise.variance == np.inf else noise.variance * scale

    def _prior(self, W: Sparse, mean: Floats, time: float) -> Horizon:
        kind = ExactArrival if self.arrival == "exact" else SparseArrival
        arrival: Arrival = kind(W, np.ones(len(mean)), mean, self._process.vague_from)
        return Horizon(arrival, time)

    def _horizon(self, memory: Memory, frame: Frame, given: Given) -> Horizon | None:
        """The horizon with this frame and the blanks before it; None if the frame stands alone."""
        tracking, process, model = _tracking(memory), self._process, self.model
        horizon, dynamics, last = tracking.horizon, tracking.dynamics, memory.last
        given = given if memory.number > 1 else NOTHING
        gap = frame.time - last.time if last else 1.0
        if process.noise(dynamics, gap, given)[0].memoryless:
            return None
        if horizon is None and last:  # which stood alone
            horizon = self._prior(0 * self._P0, last.x, last.time)._replace(frames=(last,))
        elif horizon is None:
            horizon = self._prior(self._P0, self._first_mean(frame), frame.time)
            first = tracking.missed[0][1] if tracking.missed else given
            if first is NOTHING:
                return horizon._replace(frames=(frame,))
            frames = (blank(model, first.since, horizon.arrival.mean, None),)
            horizon = horizon._replace(time=first.since, frames=frames)
        elif isinstance(horizon.arrival, ExactArrival) != (self.arrival == "exact"):
            raise InputError("arrival cannot change in the middle of a stream. Call reset() first.")
        past = list(horizon.frames)
        legs = process.legs(dynamics, past[-1].time, [*tracking.missed, (frame.time, given)])
        for time, gap, own in legs:
            into = process.transition(dynamics, gap, own, past[-1].x)
            moves = into.link.A is not None or into.u is not None or len(legs) > 1
            x = into.predict(past[-1].x) if moves else frame.x
            past.append(blank(model, time, x, into) if time < frame.time
                        else Frame(frame.model, frame.z, time, x, None, into))  # fmt: skip
        return horizon._replace(frames=tuple(past))

    def _first_mean(self, frame: Frame) -> Floats:
        """On the AC model, the start has the right turn of each angle and a flat state may not."""
        if self._x0 is not None:
            return self._x0
        x = self.model.flat_state() if self.model.linear else frame.x
        return self.model.given_state(x[: len(x) - len(self.model.extra_unknowns)], "flat_state()")

    def _window(self, memory: Memory, frame: Frame, given: Given) -> Window:
        if (horizon := self._horizon(memory, frame, given)) is None:
            return Window(self._assembler, [frame])
        return self._shortened(horizon, self.window).window(self._assembler, memory.rate)

    def _shortened(self, horizon: Horizon, length: int) -> Horizon:
        return horizon.shortened(length, self._assembler, self._nominal)

    def _estimate(self, memory: Memory, frame: Frame, given: Given) -> tuple[Memory, Estimate]:
        tracking, horizon = _tracking(memory), self._horizon(memory, frame, given)
        free, coverage = self._undetermined(memory, frame.z, carried=horizon is not None)
        recent: tuple[Frame, ...] = ()
        try:
            if horizon is None:
                fit = self._fit(memory, Window(self._assembler, [frame]))
            else:
                recent = (*tracking.recent, *(f for f in horizon.frames if f.skipped and (
                    not tracking.recent or f.time > tracking.recent[-1].time)))  # fmt: skip
                horizon = self._shortened(horizon, self.window)
                fit = self._fit(memory, horizon.window(self._assembler, memory.rate))
        except RankError as error:
            lost = np.logical_or.reduce(error.free.reshape(-1, self.model.n_states))
            raise self._unobservable_error(memory, lost, frame.z) from None
        warm, merged = self._is_warm(fit), self._search.mirrors.merged
        if (
            not tracking.undecided
            and fit.mirror
            and not fit.mirror.better
            and self._rules_out(memory, fit)
        ):
            fit.mirror = None
        if horizon is not None:
            fit = self._reconsider(fit)
        recent = (*recent, last := fit.settled())[-watchdog.FRAMES :]
        if horizon is not None:
            rotation = memory.rotation
            rates = (*horizon.rates, (frame.time, rotation.rate, rotation.lag)) if rotation else ()
            horizon = Horizon(*horizon[:2], (*horizon.frames[:-1], last), rates)
            if self._restart and (fresh := self._restarted(memory, horizon, recent, fit)):
                horizon, fit = fresh
                recent = (last := horizon.frames[-1],)
        estimate, dynamics = Estimate(fit)._without(free, coverage.unseen), tracking.dynamics
        if defines(dynamics, "learn"):
            shared = {id(part): part for part in (self.model, self.model.net)}
            (dynamics := copy.deepcopy(dynamics, shared)).learn(estimate)
        undecided = fit.mirror is not None or merged
        tracking = Tracking(dynamics, coverage, undecided, horizon, recent, (), tracking.mixed)
        return memory._replace(last=last, warm=warm, tracking=tracking), estimate

    def _failed(self, memory: Memory, frame: Frame | None, given: Given) -> Memory:
        """The state went on through the frame, so its A, u and Q are kept for the next."""
        if given is NOTHING or memory.number == 1:
            return memory
        missed = *_tracking(memory).missed, (memory.time, given)
        return memory._replace(tracking=_tracking(memory)._replace(missed=missed))

    def _rules_out(self, memory: Memory, fit: Fit) -> bool:
        """Whether the past, which knew its side, is against the mirror. At first, x0 has chosen."""
        into, last = fit.window.frames[-1].transition, memory.last
        if last is None or into is None or fit.mirror is None:
            return last is None
        expected = into.predict(last.x)
        here, there = (np.sum(into.surprise(x - expected) ** 2) / 2 for x in (fit.x, fit.mirror.x))
        return bool(there >= here + EQUAL)

    def _reconsider(self, fit: Fit) -> Fit:
        """This fit or, if that costs less, one in which the states that leapt stay behind.

        Huber's loss lets a bad critical reading drag its state so far that it then looks good.
        """
        if self.loss.convex or self._paper_variant or fit.program.extension:
            return fit
        if (start := watchdog.leapt(fit.window, fit.solution.x)) is not None:
            with suppress(SolverError, RankError):
                other = self._minimiser.descend(fit.window, Solution(start))
                other.mirror = fit.mirror
                return other if other.objective < fit.objective - 1e-3 else fit
        return fit

    def _restarted(
        self, memory: Memory, horizon: Horizon, recent: tuple[Frame, ...], fit: Fit
    ) -> tuple[Horizon, Fit] | None:
        """If the past has gone stale, the horizon and the fit of the newest frames alone."""
        if len(recent) < watchdog.FRAMES or (into := recent[-1].transition) is None:
            return None
        # Every window-th frame rests on the same priors, so those frames can go astray alone.
        # Hence the recent frames are judged both as they were first fitted, and as they are now.
        again = [fit.settled(-k) for k in range(min(len(horizon.frames), len(recent)), 0, -1)]
        views = map(watchdog.residuals, (recent, [*recent[: -len(again)], *again]))
        if not (doubted := [tracked for tracked in views if watchdog.suspicious(tracked)]):
            return None
        # A state without noise has no scale in Q, so it goes back to its first prior.
        noise, start = into.link.noise, recent[0]
        W = scale_rows(noise.W, np.where(noise.exact, row_norms(self._P0), _FORGOTTEN))
        mean = np.where(noise.fixed, self._first_mean(start), start.x)
        vague = self._prior(W, mean, start.time)._replace(frames=recent, rates=horizon.rates)
        try:
            fresh = self._minimiser.minimise(vague.window(self._assembler, memory.rate))
        except (SolverError, RankError):
            return None
        settled = tuple(fresh.settled(k) for k in range(len(recent)))
        better = watchdog.residuals(settled)
        if not any(watchdog.convincing(old, better, self.model.n_states) for old in doubted):
            return None
        fresh.status = "restarted"
        return self._shortened(vague._replace(frames=settled), 1)._replace(restarted=True), fresh

    def _undetermined(
        self, memory: Memory, z: Floats, carried: bool
    ) -> tuple[Mask | None, Coverage]:
        """The states to leave out, and those that are only predicted.

        A prior makes any program solvable, so the meters are tested apart from it.
        """
        tracking = _tracking(memory)
        coverage = tracking.coverage
        if self._unobservable == "allow" or self.solver.allows_rank_deficiency:
            return None, coverage
        free = self._free_states(memory)
        if (lost := free.any()) and self._unobservable == "raise":
            raise unobservable_error(self.model, free)
        if carried and not (tracking.mixed or self._process.mixes(tracking.dynamics)):
            coverage = coverage.after(self.model, z, free, self._near)
        elif coverage.unseen is not None:
            coverage = coverage._replace(heard=coverage.heard | True, unseen=None)
        if coverage.unseen is not None and self._unobservable == "nan":
            return free | coverage.unseen, coverage
        return free if lost else None, coverage

    def _free_states(self, memory: Memory) -> Mask:
        """The dynamics can show what one frame does not: test [H; HA; HA^2; ...]."""
        tracking, n = _tracking(memory), self.model.n_states
        if self._free is None:
            blocks, x = [self._determining_rows()], self._near()
            free, moved = free_columns(blocks[0]), sp.eye_array(n, format="csr")
            self._short = (
                bool(free_columns(blocks[0][:, : n - len(self.model.extra_unknowns)]).any())
                if free.any()
                else False
            )
            while (
                free.any()
                and self._process.mixes(tracking.dynamics)
                and len(blocks) < min(n, _LOOKAHEAD)
            ):
                step = self._process.transition(tracking.dynamics, 1.0, NOTHING, x)
                x, moved = step.predict(x), step.link.A @ moved
                blocks.append(
                    (blocks[0] if self.model.linear else self._determining_rows(x)) @ moved
                )
                free = free_columns(compact(sp.vstack(blocks).tocsr()))
            self._free = free
        # What the A of frames yet to come will show cannot be told.
        return self._free & False if tracking.mixed and self._short else self._free

    def _doubts(self, result: Result) -> list[str]:
        memory, tracking = self._memory, _tracking(self._memory)
        into = memory.last and memory.last.transition
        turning = memory.rotation is not None and memory.rotation.following
        if not into or turning or memory.steered or len(result.x) < 8:
            return []
        if into.link.noise is not self._process.noise(tracking.dynamics, 1.0)[0]:
            return []
        noise = into.link.noise
        lag = watchdog.lagging((np.diff(result.x, axis=0) @ noise.W.T)[:, ~noise.exact])
        if lag is None:
            return []
        Q = either("Q", "--q")
        return [
            f"The estimate keeps moving one way, by {lag:.2g} times the root of {Q} a frame. It "
            f"may lag the grid, and its error bars be too small: try {lag**2:.0f} times this {Q}."
        ]


def _tracking(memory: Memory) -> Tracking:
    assert memory.tracking is not None
    return memory.tracking


class RMHE(MHE):
    """Re-weighted MHE: `MHE` whose loss is Hampel(3, 4, 5) unless another is given."""

    @staticmethod
    def _default_loss() -> Loss:
        return Hampel(3.0, 4.0, 5.0)


class Kalman(MHE):
    """The Kalman filter, extended and iterated on a nonlinear model: `MHE` with a window of one."""

    def __init__(
        self,
        model: Model,
        Q: Any = _Q,
        P0: Any = 100.0,
        x0: Any = None,
        A: Any = None,
        *,
        dynamics: Dynamics | None = None,
        arrival: Literal["auto", "exact", "sparse"] = "auto",
        **options: Unpack[Options],
    ) -> None:
        super().__init__(model, 1, Q, P0, x0, A, dynamics=dynamics, arrival=arrival, **options)
