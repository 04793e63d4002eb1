"""What all estimators share: taking in frames, and turning fits and failures into words."""

import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ssopt.arrays import Floats, Mask, as_count, as_floats, as_positive, same_values
from ssopt.changes import Probe, all_unchanged, snapshot
from ssopt.dynamics.process import NOTHING, Given
from ssopt.dynamics.rotation import Rotation
from ssopt.errors import InputError, SolverError, UnobservableError, notice
from ssopt.estimators import verdicts
from ssopt.estimators.estimate import Estimate
from ssopt.estimators.memory import Memory
from ssopt.estimators.options import Assignments, ByProgram, choice, default_solver, per_frame
from ssopt.estimators.recovery import RelaxedStart
from ssopt.estimators.result import Result
from ssopt.estimators.search import Search
from ssopt.fitting.fit import Fit
from ssopt.fitting.limits import state_limits
from ssopt.fitting.minimiser import Minimiser, Opening
from ssopt.fitting.starts import first_state
from ssopt.fitting.window import Assembler, Frame, Window
from ssopt.formulation.compiled import Compiled
from ssopt.formulation.losses import Loss, check_loss
from ssopt.formulation.program import Program
from ssopt.linalg.rank import free_columns
from ssopt.models.base import Model, check_model
from ssopt.models.frames import as_frames, checked_frame
from ssopt.models.observing import determining_rows, unobservable_error
from ssopt.progress import tracked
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
    extend           a function that adds cvxpy variables, penalties and constraints; see
                     also `compiled`
    start            on a nonlinear model: "linear", "flat", "relaxation", a state or a table of
                     voltages
    reweight_from    "huber", the convex optimum, or "previous", as Chen (2017) prints it
    tolerance        on each state's step, in re-weighting and in Gauss-Newton (1e-6)
    max_iterations   of re-weighting (200) and of Gauss-Newton (100)
    unobservable     "raise"; "nan" to estimate the rest; "allow" if an extension determines it
    follow_rotation  turn past frames along with phasors that are off the nominal frequency

    A change to `window`, to `solver` or to an attribute of the loss or the model counts from the
    next frame. The other options are fixed, and assigning one raises.
    """

    arrival: str | None = None
    _x0: Floats | None = None
    _free: Mask | None
    _linear_dynamics, _arrival_by_size = True, False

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
        default = self._plain_default(loss) if extend is None else "cvxpy"
        self.solver = make_solver(default if solver is None else solver, solver_options)
        self._default_solver = self.solver if solver is None else None
        self._solver_options = solver_options
        self._limits, self._extend = state_limits(model, bounds, constraints), extend
        self._named_start, self._start = isinstance(start, str), None
        self._relaxes = self._named_start and start == "relaxation"
        if not isinstance(start, str):
            self._start = model.given_state(start, "start")
        elif choice("start", start, "linear", "flat", "relaxation") == "flat":
            self._start = model.generic_state(0.0)
        origin = choice("reweight_from", reweight_from, "huber", "previous")
        self._paper_variant = origin == "previous"
        self._unobservable = choice("unobservable", unobservable, "raise", "nan", "allow")
        self._stop = (
            None if tolerance is None else as_positive(tolerance, "tolerance"),
            None if max_iterations is None else as_count(max_iterations, "max_iterations"),
        )
        self._follow_rotation = follow_rotation
        self._shape, self._version = (model.n_meters, model.n_states), -1
        self.reset()

    def reset(self) -> None:
        """Forget all frames, and whatever the solver has kept."""
        self._set_up()
        self._memory = Memory()

    def step(self, z: Any, gap: float = 1.0, *, sigma: Any = None) -> Estimate:
        """Estimate from one more frame, which comes `gap` nominal intervals after the last.

        `sigma` is this frame's own, in place of the model's. A frame that fails raises, and
        leaves the estimator ready for the next.
        """
        return self._step(z, gap, sigma, NOTHING)

    def run(
        self,
        z: Any,
        *,
        sigma: Any = None,
        error_bars: bool | Literal["states"] = False,
        resume: bool = False,
        progress: bool = False,
    ) -> Result:
        """Estimate every frame of an array, or of `Measurements`, whose times give the gaps.

        `sigma` has one entry for each frame, as `step` takes it. The run starts afresh, unless it
        is to `resume` after earlier frames. A frame that fails gets NaN and its reason in
        `result.failures`, with one warning for all of them. `error_bars` adds those of the
        voltages to `result.to_frame()` or, as "states", gives `result.std`.
        """
        return self._run(z, {"sigma": sigma}, error_bars, resume, progress)

    def program(self, z: Any, gap: float = 1.0, *, sigma: Any = None) -> Program:
        """The program that `step` would solve first. The estimator is left as it is."""
        return self._program(z, gap, sigma, NOTHING)

    # What a kind of estimator defines. None of it changes the estimator's memory.

    def _wander(self, memory: Memory) -> float | None:
        """The state's variance a frame; None if there is no past to turn."""
        raise NotImplementedError

    def _window(self, memory: Memory, frame: Frame, given: Given) -> Window:
        raise NotImplementedError

    def _estimate(self, memory: Memory, frame: Frame, given: Given) -> tuple[Memory, Estimate]:
        raise NotImplementedError

    def _failed(self, memory: Memory, frame: Frame | None, given: Given) -> Memory:
        """The memory after a frame that was not solved. Without a `frame`, it was not even read."""
        raise NotImplementedError

    def _given(self, **dynamics: Any) -> Given:
        return NOTHING

    # One frame

    def _step(self, z: Any, gap: float, sigma: Any, given: Given) -> Estimate:
        began = time.perf_counter()
        memory, frame = self._receive(z, gap, sigma, given)
        self._relay.begin()
        try:
            memory, estimate = self._estimate(memory, frame, given)
        except (SolverError, UnobservableError):
            self._memory = self._failed(self._cooled(memory), frame, given)
            raise
        self._memory = memory
        for kind, words in verdicts.doubts(estimate, self._relay, self._arrival_by_size):
            if kind not in self._memory.warned:  # a stream would repeat it in every frame
                self._memory = self._memory._replace(warned=self._memory.warned | {kind})
                notice(words())
        estimate._record(self.arrival, self._relay, time.perf_counter() - began)
        return estimate

    def _program(self, z: Any, gap: float, sigma: Any, given: Given) -> Program:
        memory, frame = self._receive(z, gap, sigma, given)
        window = self._window(memory, frame, given)
        return self._minimiser.first_program(window, self._opening(memory))

    def _receive(self, z: Any, gap: float, sigma: Any, given: Given) -> tuple[Memory, Frame]:
        """The memory once this frame has come, and the frame with a guess at its state."""
        self._keep_up()
        z, memory = checked_frame(self.model, z), self._later(self._memory, gap, given)
        model, now, last = self._with_sigma(sigma, z), memory.time, memory.last
        if self._follow_rotation and not memory.steered:
            wander = memory.rotation.wander if memory.rotation else self._wander(memory)
            if wander is not None and (witnesses := model.phasor_angles(z)) is not None:
                rotation = (memory.rotation or Rotation(wander)).observe(*witnesses, now)
                memory = memory._replace(rotation=rotation)
        rows = None
        if last is None or not (memory.warm or model.linear):
            x = self._first_state(model, z)
        else:
            x = (last := last.turned(memory.rate, now)).x
            static = not (model.linear or self.arrival or model.error_correlation)
            if static and last.rows and last.model is model:
                rows = model.reread(last.rows, last.z, z, x)
        if model.may_change and (self.window > 1 or self.arrival):
            return memory, Frame(model, z, now, x, rows, probe=Probe(model.checked_measure, x))
        return memory, Frame(model, z, now, x, rows)

    def _later(self, memory: Memory, gap: float, given: Given) -> Memory:
        now = memory.time + (1.0 if gap == 1 else as_positive(gap, "gap"))
        return Memory(now, memory.number + 1, *memory[2:])

    def _with_sigma(self, sigma: Any, z: Floats) -> Model:
        """The frame's model. A missing reading needs no sigma."""
        if sigma is None:
            return self.model
        own = as_floats(self.model.in_meter_order(sigma), "sigma")
        if own.shape == z.shape:
            own = np.where(np.isnan(z) & ~((own > 0) & (own < np.inf)), self.model.sigma, own)
        return self.model if same_values(own, self.model.sigma) else self.model.with_sigma(own)

    def _first_state(self, model: Model, z: Floats) -> Floats:
        if self._relaxed_start is not None:
            return self._relaxed_start(model, z)
        return first_state(model, z, self._x0) if self._start is None else self._start

    def _opening(self, memory: Memory) -> Opening:
        if not self._paper_variant:
            return "convex"
        return "guess" if memory.last and memory.number >= self.window else "quadratic"

    def _fit(self, memory: Memory, window: Window) -> Fit:
        first = partial(self._first_state, window.model, window.frames[-1].z)
        return self._search.fit(window, self._opening(memory), memory.warm, first)

    @staticmethod
    def _is_warm(fit: Fit) -> bool:
        """Whether to start the next frame from it. Without a grid, there is no better start."""
        return not fit.window.linear and (fit.window.model.net is None or fit.is_sound)

    def _cooled(self, memory: Memory) -> Memory:
        """After a failure or a change, the last frame's rows are no guide to the next."""
        last = memory.last if self.arrival else memory.last and memory.last._replace(rows=None)
        return memory._replace(last=last, warm=memory.warm and not self.model.net)

    def _free_states(self, memory: Memory) -> Mask:
        """The states that even full frames leave undetermined."""
        if self._free is None:
            every = np.ones(self.model.n_meters, bool)
            self._free = free_columns(determining_rows(self.model, every, self._near())[0])
        return self._free

    def _near(self) -> Floats:
        """A generic state. A user's function may be defined only near the start that was given."""
        model, start = self.model, self._x0 if self._start is None else self._start
        if model.net or start is None:
            return model.generic_state()
        return start + model.generic_state() - model.generic_state(0.0)

    def _always_unobservable(self, memory: Memory) -> bool:
        return self._unobservable == "raise" and bool(self._free_states(memory).any())

    def _unobservable_error(self, memory: Memory, free: Mask, z: Floats) -> Exception:
        if self._always_unobservable(memory):
            return unobservable_error(self.model, self._free_states(memory))
        return unobservable_error(self.model, free, int(np.isnan(z).sum()))

    # Many frames

    def _run(
        self, z: Any, own: dict[str, Any], error_bars: bool | str, resume: bool, progress: bool
    ) -> Result:
        self._keep_up()
        model = self.model
        data = as_frames(model, z)
        result = Result._empty(model, data, error_bars)
        own = {name: per_frame(model, value, name, len(data.z))
               for name, value in own.items() if value is not None}  # fmt: skip
        if not resume:
            self.reset()
        clock, gaps = self._memory.clock.gaps(data, self._memory.time)
        self._memory = self._memory._replace(clock=clock)
        for k, gap in enumerate(tracked(gaps.tolist(), "Frames", progress)):
            began, extra = time.perf_counter(), {name: values[k] for name, values in own.items()}
            try:
                checked_frame(model, data.z[k])
            except InputError as error:
                given, result.failures[k] = self._given(**extra), str(error)
                self._memory = self._failed(self._later(self._memory, gap, given), None, given)
                continue
            try:
                estimate = self.step(data.z[k], gap, **extra)
            except (UnobservableError, SolverError) as error:
                if isinstance(error, UnobservableError) and self._always_unobservable(self._memory):
                    raise
                result.failures[k] = str(error)
            except InputError as error:
                error.args = (f"In frame {k}: " * bool(own) + str(error),)
                raise
            result.seconds[k] = time.perf_counter() - began
            if k not in result.failures:
                result._add(k, estimate)
        result._warn()
        return result

    # What is worked out from the model, the loss and the solver

    def _set_up(self) -> None:
        model, version = self.model, self.model.take_in_changes()
        if (model.n_meters, model.n_states) != self._shape:
            raise InputError("The model's size has changed. Make a new estimator.")
        if version != self._version:
            self._take_in_model()
        self.loss.check_parameters()
        self._assembler = Assembler(model, self._limits, self._extend)
        self._assembler.tiled(self.loss, 1)
        self._relay = self._new_relay(self._extend, self._unobservable != "allow")
        self._relaxed_start = RelaxedStart(model, self.loss) if self._relaxes else None
        self._minimiser = Minimiser(self._relay, self.loss, model.per_unit, *self._stop)
        self._search = Search(self._assembler, self._minimiser, retry=self._named_start)
        self._version = version
        self._loss_seen = {name: snapshot(value) for name, value in vars(self.loss).items()}

    def _new_relay(self, extend: Any, full_rank: bool) -> Relay:
        backed, choose = self.solver is self._default_solver, None
        if backed and extend is not None:
            plain = self._plain_default if isinstance(extend, Compiled) else None
            choose = ByProgram(self.solver, self._solver_options, plain)
        return Relay(self.solver, full_rank, backed, choose)

    def _plain_default(self, loss: Loss) -> str:
        """The default solver of a program with this loss and no extension."""
        linear, moving = self.model.linear and self._linear_dynamics, self.arrival is not None
        return default_solver(loss if self.loss.convex else self.loss, linear, moving)

    def _take_in_model(self) -> None:
        """Forget what was known of the model's meters."""
        self._free = None

    def _keep_up(self) -> None:
        """Take in what the user has changed since the last frame."""
        same = (
            self.solver is self._relay.solver and self.model.take_in_changes(False) == self._version
        )
        if not (same and all_unchanged(self.loss, self._loss_seen)):
            self._set_up()
            self._memory = self._cooled(self._memory)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.loss!r}, window {self.window}, "
            f"solver {self.solver.name}, on {self.model!r}>"
        )
