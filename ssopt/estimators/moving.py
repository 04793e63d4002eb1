"""Moving-horizon estimators: equations (12) to (17) of Chen (2017)."""

import copy
from typing import Any, Literal, Unpack

import numpy as np

from ssopt.arrays import Floats, Mask
from ssopt.changes import all_unchanged, snapshot
from ssopt.dynamics.auto.learner import AutoQ
from ssopt.dynamics.base import Dynamics, defines
from ssopt.dynamics.noise import DENSE_AT_MOST
from ssopt.dynamics.process import NOTHING, Given, Process
from ssopt.errors import InputError, SolverError
from ssopt.estimators import watchdog
from ssopt.estimators.base import Estimator
from ssopt.estimators.coverage import Coverage, free_over_time
from ssopt.estimators.estimate import Estimate
from ssopt.estimators.horizon import Horizon
from ssopt.estimators.lag import Lag
from ssopt.estimators.memory import Memory, Tracking
from ssopt.estimators.options import Options, choice
from ssopt.estimators.result import Result
from ssopt.estimators.tracker import Tracker
from ssopt.fitting.fit import Fit
from ssopt.fitting.window import Frame, Window
from ssopt.formulation.losses import Hampel, Loss, Quadratic
from ssopt.formulation.program import Program
from ssopt.linalg.factor import RankError
from ssopt.models.base import Model, check_model
from ssopt.models.observing import unobservable_error

_Q = 1e-6
_EXACT_BY_DEFAULT = 250  # states


class MHE(Estimator):
    """One state for each of the last `window` frames, tied by x[k] = A x[k-1] + u + w.

    Q           "auto" to learn it from the stream, or the variance of w for one frame interval:
                a scalar, a diagonal or a matrix
    x0, P0      the state at the first frame, before its readings, and its variance
    dynamics    a `Dynamics`, which may be nonlinear or learn as it goes
    arrival     "exact" (dense), "sparse", or "auto": exact up to 250 states, if Q is given
    covariance  update it with the "final" weights, or the "nominal" ones as the paper prints
    restart     drop the past when the grid has really changed; by default, if the loss rejects
                and Q is given

    Q may be zero for some states. See `Estimator` for the other options.
    """

    _free_whatever_A: Mask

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
        if isinstance(Q, str) and Q.strip().lower() == "auto":
            if dynamics is not None:
                raise InputError(
                    'Q="auto" stands for dynamics=ssopt.AutoQ(), so give only one of the two. '
                    "AutoQ takes an A and a u, and can be subclassed."
                )
            Q, dynamics = _Q, AutoQ()
        loss, dynamics = self._default_loss() if loss is None else loss, dynamics or Dynamics()
        if not isinstance(dynamics, Dynamics):
            raise InputError(f"dynamics must be an instance of ssopt.Dynamics, not {dynamics!r}.")
        if defines(dynamics, "jacobian") and not defines(dynamics, "predict"):
            raise InputError(f"{type(dynamics).__name__} has a jacobian, but no predict.")
        own_Q = (
            dynamics.Q is not None or defines(dynamics, "variance") or isinstance(dynamics, AutoQ)
        )
        if (own_Q and Q is not _Q) or (dynamics.A is not None and A is not None):
            raise InputError("Give A and Q to the estimator or to its dynamics, but not to both.")
        self._process, self._dynamics = Process(model, Q, A), dynamics
        self._linear_dynamics = dynamics.linear or not defines(dynamics, "predict")
        self._x0 = None if x0 is None else model.given_state(x0, "x0")
        self._tracker = Tracker(
            model, self._process, P0, self._x0, options.get("unobservable", "raise") != "raise"
        )
        # Its own prior is sparse at any size, but has no room for extra unknowns.
        self._brings_prior = isinstance(dynamics, AutoQ) and not model.extra_unknowns
        self._foresees = defines(dynamics, "forecast")
        self.arrival = arrival
        self._nominal = choice("covariance", covariance, "final", "nominal") == "nominal"
        super().__init__(model, loss, window, **options)
        # The printed algorithm has no restart, and asking for its start means asking for it.
        usual = not (loss.convex or self._paper_variant or self._foresees)
        self._restart = usual if restart is None else bool(restart)
        if self._paper_variant and isinstance(dynamics, AutoQ):
            raise InputError(
                'reweight_from="previous" rejects the readings that show an event, so it cannot go '
                'with Q="auto".'
            )
        if self._restart and self._foresees:
            raise InputError('restart is for a given Q. With Q="auto", the past gives way at once.')
        if self._restart and loss.form == "quadratic":
            raise InputError("restart needs a robust loss: least squares cannot tell an outlier.")

    @staticmethod
    def _default_loss() -> Loss:
        return Quadratic()

    @property
    def dynamics(self) -> Dynamics:
        """The dynamics, with what they have learnt so far."""
        return vars(self).get("dynamics", self._memory.tracked.dynamics)

    @dynamics.setter
    def dynamics(self, value: Any) -> None:
        vars(self)["dynamics"] = value  # a subclass may keep something of its own under this name

    def reset(self) -> None:
        super().reset()
        coverage = Coverage.at_first(self.model.n_meters, informed=self._x0 is not None)
        self._dynamics_seen = {k: snapshot(v) for k, v in vars(self._dynamics).items()}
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
        return self._step(z, gap, sigma, self._given(A=A, u=u, Q=Q))

    def run(
        self,
        z: Any,
        *,
        sigma: Any = None,
        A: Any = None,
        u: Any = None,
        Q: Any = None,
        error_bars: bool | Literal["states"] = False,
        resume: bool = False,
        progress: bool = False,
    ) -> Result:
        """As `Estimator.run`. Each of sigma, A, u and Q has one entry for each frame."""
        if isinstance(A, list | tuple) and A and A[0] is None and not resume:
            A = [next((each for each in A if each is not None), None), *A[1:]]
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
        return self._program(z, gap, sigma, self._given(A=A, u=u, Q=Q))

    def _given(self, **own: Any) -> Given:
        if self._memory.number:
            return self._process.given(own.get("A"), own.get("u"), own.get("Q"), self._memory.time)
        return NOTHING if own.get("A") is None else Given(self._process.identity)  # more will come

    def _assigned(self, name: str, value: Any) -> Any:
        if name != "arrival":
            return super()._assigned(name, value)
        n = self._process.n
        self._arrival_by_size = choice("arrival", value, "auto", "exact", "sparse") == "auto"
        if self._arrival_by_size:
            value = "exact" if n <= _EXACT_BY_DEFAULT and not self._brings_prior else "sparse"
        if value == "exact" and n > DENSE_AT_MOST:
            raise InputError(
                f"The exact arrival cost is dense, and {n} states are too many for it "
                f"(the limit is {DENSE_AT_MOST}). Use arrival='sparse'."
            )
        return value

    def _later(self, memory: Memory, gap: float, given: Given) -> Memory:
        memory, tracking = super()._later(memory, gap, given), memory.tracked
        if tracking.dynamics is not self._dynamics and not all_unchanged(
            self._dynamics, self._dynamics_seen
        ):
            raise InputError(
                "These dynamics learn, so the estimator works on a copy, which a change to yours "
                "does not reach. Change estimator.dynamics, or give the frame its own A, u or Q."
            )
        if given.A is not None and not tracking.mixed:
            memory = memory._replace(tracking=tracking._replace(mixed=True))
        pushed = given.A is not None or given.u is not None or tracking.dynamics.u is not None
        if not memory.steered and (pushed or self._process.mixes(tracking.dynamics)):
            return memory._replace(steered=True, rotation=None)
        return memory

    def _wander(self, memory: Memory) -> float | None:
        noise, scale = self._process.noise(memory.tracked.dynamics, 1.0)
        return None if noise.variance == np.inf else noise.variance * scale

    def _window(self, memory: Memory, frame: Frame, given: Given) -> Window:
        return self._advanced(memory, frame, given, self._working_copy(memory))[1]

    def _working_copy(self, memory: Memory) -> Dynamics:
        """The dynamics, to be changed by one frame."""
        dynamics = memory.tracked.dynamics
        if not (self._foresees or defines(dynamics, "learn")):
            return dynamics
        return copy.deepcopy(dynamics, {id(part): part for part in (self.model, self.model.net)})

    def _advanced(
        self, memory: Memory, frame: Frame, given: Given, dynamics: Dynamics
    ) -> tuple[Horizon | None, Window, tuple[Frame, ...]]:
        """The horizon once this frame is in, its window, and the recent frames before this one."""
        horizon = self._tracker.advanced(memory, frame, given, self.arrival == "exact")
        if horizon is None:
            return None, Window(self._assembler, [frame]), ()
        tracking, rate = memory.tracked, memory.rate
        if self._foresees:  # and then the forecast has the turn in its u
            horizon, rate = self._tracker.foreseen(horizon, dynamics, given, memory), 0.0
        blanks = horizon.frames[len(tracking.horizon.frames) : -1] if tracking.horizon else ()
        horizon = horizon.shortened(self.window, self._assembler, self._nominal)
        return horizon, horizon.window(self._assembler, rate), tracking.recent + blanks

    def _estimate(self, memory: Memory, frame: Frame, given: Given) -> tuple[Memory, Estimate]:
        tracking, dynamics = memory.tracked, self._working_copy(memory)
        horizon, window, recent = self._advanced(memory, frame, given, dynamics)
        free, coverage = self._undetermined(memory, frame.z, carried=horizon is not None)
        try:
            fit = self._fit(memory, window)
        except RankError as error:
            raise self._unobservable_error(memory, window.state(error.free), frame.z) from None
        warm, merged = self._is_warm(fit), self._search.mirrors.merged
        if not tracking.undecided and watchdog.rules_out(memory.last, fit):
            fit.mirror = None
        if not (self.loss.convex or self._paper_variant or fit.program.extension or self._foresees):
            fit = watchdog.reconsidered(fit, self._minimiser)
        recent = (*recent, last := fit.settled())[-watchdog.FRAMES :]
        if horizon is not None:
            horizon = horizon.solved(last, memory.rotation)
            if self._restart and (fresh := self._restarted(memory, horizon, recent, fit)):
                horizon, fit = fresh
                recent = (last := horizon.frames[-1],)
        estimate = Estimate(fit)._without(free, coverage.unseen)
        dynamics.learn(estimate)
        estimate.learnt, lag = dynamics.report(), None
        if window.frames[-1].transition and not isinstance(dynamics, AutoQ):
            lag = (tracking.lag or Lag.at_first(fit)).after(fit)
            estimate._lagging = lag.found
        undecided = fit.mirror is not None or merged
        tracking = Tracking(dynamics, coverage, undecided, horizon, recent, (), tracking.mixed, lag)
        return memory._replace(last=last, warm=warm, tracking=tracking), estimate

    def _failed(self, memory: Memory, frame: Frame | None, given: Given) -> Memory:
        """The state went on through the frame, so its A, u and Q are kept for the next."""
        if given is NOTHING or memory.number == 1:
            return memory
        missed = *memory.tracked.missed, (memory.time, given)
        return memory._replace(tracking=memory.tracked._replace(missed=missed))

    def _restarted(
        self, memory: Memory, horizon: Horizon, recent: tuple[Frame, ...], fit: Fit
    ) -> tuple[Horizon, Fit] | None:
        """If the past has gone stale, the horizon and the fit of the newest frames alone."""
        if not (doubted := watchdog.doubted(recent, fit)):
            return None
        vague = self._tracker.afresh(horizon, recent)
        try:
            fresh = self._minimiser.minimise(vague.window(self._assembler, memory.rate))
        except (SolverError, RankError):
            return None
        settled = tuple(fresh.settled(k) for k in range(len(recent)))
        if not any(watchdog.convincing(old, settled, self.model.n_states) for old in doubted):
            return None
        fresh.status = "restarted"
        horizon = vague._replace(frames=settled).shortened(1, self._assembler, self._nominal)
        return horizon._replace(restarted=True), fresh

    def _undetermined(
        self, memory: Memory, z: Floats, carried: bool
    ) -> tuple[Mask | None, Coverage]:
        """The states to leave out, and those that are only predicted.

        A prior makes any program solvable, so the meters are tested apart from it.
        """
        tracking, coverage = memory.tracked, memory.tracked.coverage
        if self._unobservable == "allow" or self.solver.allows_rank_deficiency:
            return None, coverage
        free = self._free_states(memory)
        if (lost := np.count_nonzero(free)) and self._unobservable == "raise":
            error = unobservable_error(self.model, free)
            if not (self.model.net or tracking.mixed or self._process.mixes(tracking.dynamics)):
                error.args = (f"{error} If each frame has its own A, give one at the first too.",)
            raise error
        if carried and not (tracking.mixed or self._process.mixes(tracking.dynamics)):
            coverage = coverage.after(self.model, z, free, self._near)
        elif coverage.unseen is not None:
            coverage = Coverage.at_first(len(z), informed=True)
        if coverage.unseen is not None and self._unobservable == "nan":
            return free | coverage.unseen, coverage
        return free if lost else None, coverage

    def _free_states(self, memory: Memory) -> Mask:
        if self._free is None:
            found = free_over_time(self.model, self._process, memory.tracked.dynamics, self._near())
            self._free, self._free_whatever_A = found
        return self._free_whatever_A if memory.tracked.mixed else self._free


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
