"""What all estimators share: taking in frames, and turning fits and failures into words."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np

from ssopt.arrays import Floats, Mask, as_count, as_floats, as_positive, largest
from ssopt.changes import snapshot, unchanged
from ssopt.diagnostics.mirrors import Mirror, MirrorSearch, confirmed
from ssopt.diagnostics.observability import Observability, unobservable_error
from ssopt.dynamics.rotation import Rotation
from ssopt.errors import InputError, SolverError
from ssopt.estimators import verdicts
from ssopt.estimators.clock import Clock
from ssopt.estimators.estimate import Estimate
from ssopt.estimators.options import Assignments, choice, default_solver, state_limits
from ssopt.estimators.result import Result, run_frames
from ssopt.fitting.fit import Fit
from ssopt.fitting.minimiser import Minimiser, Opening
from ssopt.fitting.starts import Starts, is_sound
from ssopt.fitting.window import Assembler, Frame, Window
from ssopt.formulation.losses import Loss, check_loss
from ssopt.formulation.program import Program
from ssopt.linalg.factor import RankError
from ssopt.models.base import GridModel, Model, check_model
from ssopt.solvers.base import Solver
from ssopt.solvers.handover import Relay
from ssopt.solvers.registry import make_solver

if TYPE_CHECKING:
    from ssopt.formulation.statement import Statement


class Estimator(Assignments):
    """The base of all estimators. These options are common to them.

    solver           a name (osqp, highs, direct, cvxpy, cvxpy:NAME, admm, qr, svd) or a `Solver`;
                     if none is named, the default hands a frame that it fails to another
    solver_options   for the solver
    bounds           (lower, upper) on the state, or {state type: (lower, upper)}
    constraints      (C, lower, upper), for lower <= C x <= upper on each state
    extend           a function that adds cvxpy variables, penalties and constraints
    start            on the AC model: "linear", "flat", a state or a table of voltages
    reweight_from    "huber", the convex optimum, or "previous", as Chen (2017) prints it
    tolerance        on each state's step, in re-weighting and in Gauss-Newton (1e-6)
    max_iterations   of re-weighting (200) and of Gauss-Newton (100)
    unobservable     "raise"; "nan" to estimate the rest; "allow" if an extension determines it
    follow_rotation  turn past frames along with phasors that are off the nominal frequency

    A change to `window`, to `solver` or to an attribute of the loss or the model counts from the
    next frame. The other options are fixed, and assigning one raises.
    """

    arrival: str | None = None
    _window_seen: int

    def __init__(
        self,
        model: Model,
        loss: Loss,
        window: int,
        *,
        solver: str | Solver | None = None,
        solver_options: Mapping[str, Any] | None = None,
        bounds: Any = None,
        constraints: Any = None,
        extend: "Callable[[Statement], None] | None" = None,
        start: Any = "linear",
        reweight_from: Literal["huber", "previous"] = "huber",
        tolerance: float | None = None,
        max_iterations: int | None = None,
        unobservable: Literal["raise", "nan", "allow"] = "raise",
        follow_rotation: bool = True,
    ) -> None:
        check_model(model)
        self.model, self.loss, self.window = model, check_loss(loss), window
        if extend is not None and not callable(extend):
            raise InputError("extend must be a function of one argument, the Statement.")
        default = default_solver(model, loss, extend is not None, self.arrival is not None)
        self.solver = make_solver(default if solver is None else solver, solver_options)
        self._default_solver = self.solver if solver is None else None
        self._limits, self._extend = state_limits(model, bounds, constraints), extend
        self._starts = Starts(model, start)
        self._printed = choice("reweight_from", reweight_from, "huber", "previous") == "previous"
        self._unobservable = choice("unobservable", unobservable, "raise", "nan", "allow")
        self._stop = (
            None if tolerance is None else as_positive(tolerance, "tolerance"),
            None if max_iterations is None else as_count(max_iterations, "max_iterations"),
        )
        self._follow_rotation = follow_rotation
        self._shape, self._version = (model.n_meters, model.n_states), -1
        self._rotation: Rotation | None = None
        self.reset()

    def _set_up(self) -> None:
        """Everything that is worked out from the model, the loss and the solver."""
        model, version = self.model, self.model._sync()
        if (model.n_meters, model.n_states) != self._shape:
            raise InputError("The model's size has changed. Make a new estimator.")
        if version != self._version:
            self._take_in_model()
        self.loss.check_parameters()
        self._assembler = Assembler(model, self._limits, self._extend)
        self._assembler.tiled(self.loss, 1)
        backed = self.solver is self._default_solver
        self._relay = Relay(self.solver, self._unobservable != "allow", backed)
        self._minimiser = Minimiser(self._relay, self.loss, model.net is not None, *self._stop)
        self._mirrors = MirrorSearch(self._assembler)
        self._version, self._warm = version, False
        self._loss_seen = {name: snapshot(value) for name, value in vars(self.loss).items()}

    def _take_in_model(self) -> None:
        """Forget what was known of the model's meters."""
        self._meter_set: Observability | None = None

    def _keep_up(self) -> None:
        """Take in what the user has changed since the last frame."""
        same = self.solver is self._relay.solver and self.model._sync(False) == self._version
        for name, value in vars(self.loss).items():
            same = (
                same and name in self._loss_seen and unchanged(value, self._loss_seen[name], True)
            )
        if not same:
            self._set_up()
        if self.window != self._window_seen:
            self._follow()

    def _follow(self) -> None:
        """Start to follow the phasors' rotation, if there is a past to turn."""
        model, wander, self._window_seen = self.model, self._wander(), self.window
        turning = isinstance(model, GridModel) and len(model._synchronised) > 0
        if self._rotation is None and self._follow_rotation and turning and wander is not None:
            self._rotation = Rotation(cast(GridModel, model)._phasors, wander)

    def reset(self) -> None:
        """Forget all frames, and whatever the solver has kept."""
        self._set_up()
        self._frames: tuple[Frame, ...] = ()
        self._time, self._count, self._clock = -1.0, 0, Clock()
        self._warnings = verdicts.Warnings()
        self._rotation = None
        self._follow()

    def step(self, z: Any, gap: float = 1.0) -> Estimate:
        """Estimate from one more frame, which comes `gap` nominal intervals after the last.

        A frame that fails raises, and leaves the estimator ready for the next.
        """
        began = time.perf_counter()
        self._keep_up()
        z, now, relay = self._readings(z), self._now(gap), self._relay
        relay.begin()
        self._time, self._count = now, self._count + 1
        if self._rotation is not None:
            self._rotation = self._rotation.observe(z, now)
        estimate = self._estimate(z, now)
        verdicts.judge(estimate, relay, self._warnings)
        estimate._record(self.arrival, relay, time.perf_counter() - began)
        return estimate

    def run(
        self, z: Any, *, error_bars: bool = False, resume: bool = False, progress: bool = False
    ) -> Result:
        """Estimate every frame of an array, or of `Measurements`, whose times give the gaps.

        It starts afresh, unless it is to `resume` after earlier frames. A frame that fails gets
        NaN and its reason in `result.failures`, with one warning for all of them.
        """
        return run_frames(self, z, error_bars, resume, progress)

    def program(self, z: Any, gap: float = 1.0) -> Program:
        """The program that `step` would solve first. The estimator is left as it is."""
        self._keep_up()
        z, now = self._readings(z), self._now(gap)
        rotation = None if self._rotation is None else self._rotation.observe(z, now)
        window = self._window(self._new_frame(z, now, rotation), rotation, self._count + 1)
        return self._minimiser.first_program(window, self._opening(self._count + 1))

    def _wander(self) -> float | None:
        """The state's variance a frame; None if the past is not to be turned."""
        raise NotImplementedError

    def _window(self, frame: Frame, rotation: Rotation | None, count: int) -> Window:
        """The window that ends with this frame, the `count`-th so far."""
        raise NotImplementedError

    def _estimate(self, z: Floats, now: float) -> Estimate:
        raise NotImplementedError

    def _doubts(self, result: Result) -> list[str]:
        """What only a whole run can show."""
        return []

    def _readings(self, z: Any) -> Floats:
        z, m = as_floats(self.model._in_order(z), "z"), self.model.n_meters
        if z.shape == (1, m):
            z = z[0]
        if z.shape != (m,):
            many = " For many frames, use run." if z.ndim == 2 else ""
            raise InputError(f"z must have {m} readings, one a meter, not shape {z.shape}.{many}")
        # Beyond these a square overflows or, on a grid, a solver takes the cost for infinite.
        limit = 1e100 if self.model.net is None else 1e10
        if not largest(np.abs(z)) <= limit and (wild := np.flatnonzero(np.abs(z) > limit)).size:
            raise InputError(
                f"Reading {wild[0]} ({self.model._label(wild[0])}) is {z[wild[0]]:g}, which "
                "no meter reads. Use NaN for a missing one."
            )
        return z

    def _now(self, gap: float) -> float:
        return self._time + (1.0 if gap == 1 else as_positive(gap, "gap"))

    def _skip(self, gap: float) -> None:
        """Let a frame's time pass without it."""
        self._time, self._count = self._now(gap), self._count + 1

    def _opening(self, count: int) -> Opening:
        if not self._printed:
            return "convex"
        return "guess" if self._frames and count >= self.window else "quadratic"

    def _new_frame(self, z: Floats, now: float, rotation: Rotation | None) -> Frame:
        if self._frames and (self._warm or self.model.linear):
            last = self._turned(self._frames[-1], now, rotation)
            rows = None if last.rows is None else self.model._reread(last.rows, last.z, z)
            return Frame(z, now, last.x, rows)
        return Frame(z, now, self._starts.first(z))

    def _turned(self, frame: Frame, now: float, rotation: Rotation | None) -> Frame:
        """A past frame as it would read now."""
        if rotation is None or not rotation.rate:
            return frame
        assert isinstance(self.model, GridModel)
        angle = rotation.rate * (now - frame.time)
        z, x = rotation.phasors.rotate(frame.z, angle), self.model._rotate(frame.x, angle)
        return Frame(z, frame.time, x)

    def _fit(self, window: Window) -> Fit:
        """The window's optimum. On the AC model, each start is tried until one serves."""
        minimise = partial(self._minimiser.minimise, opening=self._opening(self._count))
        if self.model.linear:
            return minimise(window)
        fit, warm, self._warm = None, self._warm, False
        if warm:
            with suppress(SolverError, RankError):
                fit = minimise(window, warm=True)
        if fit is None or not is_sound(fit):
            z = window.frames[-1].z
            cold = window.starting_at(self._starts.first(z)) if warm else window
            fit = self._starts.best_fit(cold, minimise)
        fit.mirror = self._mirror(fit)
        if fit.mirror is not None and fit.mirror.better:
            with suppress(SolverError, RankError):
                other = minimise(window.starting_at(fit.mirror.x))
                if other.objective < fit.objective:
                    fit, other.mirror = other, self._mirror(other)
        self._warm = is_sound(fit)
        return fit

    def _mirror(self, fit: Fit) -> Mirror | None:
        mirror = self._mirrors.find(fit)
        if mirror is None or self._extend is None:
            return mirror
        return confirmed(mirror, fit, self._minimiser.minimise)

    def _free_states(self) -> Mask:
        """The states that even a full frame leaves undetermined."""
        if self._meter_set is None:
            self._meter_set = Observability(self.model, np.ones(self.model.n_meters, bool))
        return self._meter_set._free

    def _always_unobservable(self) -> bool:
        return self._unobservable == "raise" and bool(self._free_states().any())

    def _unobservable_error(self, free: Mask, z: Floats) -> Exception:
        if self._always_unobservable():
            return unobservable_error(self.model, self._free_states())
        return unobservable_error(self.model, free, int(np.isnan(z).sum()))

    def _settled(self, fit: Fit, k: int = -1) -> Frame:
        """The window's k-th frame, with what this fit made of it."""
        window, m = fit.window, self.model.n_meters
        k %= len(window.frames)
        own, column = slice(k * m, (k + 1) * m), window.columns[k]
        return replace(
            window.frames[k],
            x=fit.solution.x[column : column + window.n],
            rows=window.rows[k],
            weights=fit.weights[own],
            residual=None if self.loss.form == "quadratic" else fit.residual[own],
        )

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.loss!r}, window {self.window}, "
            f"solver {self.solver.name}, on {self.model!r}>"
        )
