"""The readings fitted on the assumption that some causes are all that is wrong."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssopt.arrays import Floats, Mask, stacked
from ssopt.causes.candidates import Cause
from ssopt.causes.evidence import Evidence
from ssopt.causes.joint import Joint, Shared
from ssopt.errors import SolverError
from ssopt.fitting.gauss_newton import gauss_newton
from ssopt.fitting.starts import first_state
from ssopt.fitting.stopping import Stop
from ssopt.fitting.window import Assembler, Frame, Window
from ssopt.formulation.losses import QUADRATIC, Huber, Loss
from ssopt.formulation.program import Program
from ssopt.grid.network import Network
from ssopt.linalg.factor import Factor, RankError
from ssopt.linalg.patterns import unit_rows
from ssopt.models.base import Model
from ssopt.models.unknowns import Unknown
from ssopt.solvers.base import Solution

# A residual of so many sigmas may have dragged a nonlinear fit to where good meters look bad.
_WILD = 1000.0
_ANCHOR = 0.1  # sigmas, for a state that moves by one unit
_TOLERANCE, _STEPS = 1e-4, 20
_ROBUST_TOLERANCE, _ROBUST_STEPS = 1e-3, 50


@dataclass(frozen=True, eq=False)
class Explanation:
    """Some `causes`, and the state that they give each of the `frames`.

    shared  the model's own extra unknowns, and then the parameters among the causes
    held    whether those stay as they are, since the other frames have settled them
    cost    the sum of squared residuals, in sigmas; infinite until it is fitted
    rough   whether least squares goes wild. A robust fit then has the cost of one step from there
    """

    evidence: Evidence
    causes: tuple[Cause, ...]
    frames: range
    states: list[Floats]
    shared: Floats
    held: bool = False
    cost: float = np.inf
    rough: bool = False

    @cached_property
    def switched(self) -> list[tuple[int, ...]]:
        """In each frame, the branches whose status is not the case's."""
        statuses = tuple(self.evidence.candidates.of_kind("status", self.causes))
        return [self.evidence.candidates.switched(statuses, k) for k in self.frames]

    @cached_property
    def free(self) -> tuple[int, ...]:
        """Which of the candidates' parameters are among the causes."""
        return self.evidence.candidates.parameters(self.causes)

    @cached_property
    def bases(self) -> list[Model]:
        """Each frame's model, with the branches in their status but the case's parameters."""
        return [self.evidence.assumed(rows) for rows in self.switched]

    @cached_property
    def closed(self) -> Mask:
        """Frames by branches."""
        return np.array(
            [base.net.closed if isinstance(base.net, Network) else [] for base in self.bases], bool
        )

    @cached_property
    def acting(self) -> list[tuple[int, ...]]:
        """In each frame, the free parameters but for those of an open branch."""
        rows = {k: self.evidence.candidates.branch(k) for k in self.free}
        return [
            tuple(k for k, row in rows.items() if row is None or own[row]) for own in self.closed
        ]

    @cached_property
    def _uses(self) -> list[list[int]]:
        own = len(self.shared) - len(self.free)
        return [[*range(own), *(own + self.free.index(k) for k in each)] for each in self.acting]

    @cached_property
    def bad(self) -> Mask:
        bad = np.zeros((len(self.frames), self.evidence.model.n_meters), bool)
        for meter, start, stop, _ in self.evidence.candidates.of_kind("meter", self.causes):
            bad[max(start - self.frames.start, 0) : max(stop - self.frames.start, 0), meter] = True
        return bad

    @property
    def values(self) -> Floats:
        """Those of the `free` parameters."""
        return self.shared[len(self.evidence.model.extra_unknowns) :]

    def every_value(self, moved: tuple[int, ...]) -> Floats:
        """Those of all the candidates' parameters, of which only these are not the case's."""
        grid = self.evidence.candidates.grid
        values = np.zeros(0) if grid is None else grid.nominal.copy()
        values[list(moved)] = self.values[[self.free.index(k) for k in moved]]
        return values

    def whole(self, k: int) -> Floats:
        """The state of the k-th frame's model."""
        return np.concatenate([self.states[k], self.shared[self._uses[k]]])

    def parameter(self, candidate: int) -> tuple[float, float, int]:
        """A free one's value in the case, its value here, and its place among the unknowns."""
        k = self.free.index(candidate - self.evidence.candidates.first_parameter)
        given = self.evidence.grid(self.free).nominal[k]
        return float(given), float(self.values[k]), k - len(self.free)

    @cached_property
    def joint(self) -> Joint:
        unit, power = np.ones((2, len(self.shared)))
        if count := len(self.free):
            # Flows are nearly linear in 1/x, and stay so as a branch opens.
            grid = self.evidence.grid(self.free)
            inverted = (grid.fields == "x") & (2 * grid.nominal**2 > grid.scale**2)
            unit[-count:] = np.where(inverted, grid.nominal, grid.scale)
            power[-count:] = np.where(inverted, -1, 1)
        models = list(map(self.evidence.assumed, self.switched, self.acting))
        unknowns = [*self.evidence.model.extra_unknowns, *[Unknown("parameter")] * count]
        z, held = self.evidence.z[self.frames], self.shared if self.held else None
        return Joint(models, z, self.bad, Shared(unknowns, unit, power, self._uses, held))

    def only(self, frame: int) -> "Explanation":
        """That of one frame alone."""
        states, frames = [self.states[frame - self.frames.start]], range(frame, frame + 1)
        return replace(self, frames=frames, states=states, held=True, cost=np.inf)

    def with_frame(self, part: "Explanation") -> "Explanation":
        """With the causes and the state that were found in one frame alone."""
        states = self.states.copy()
        states[part.frames.start] = part.states[0]
        return replace(self, causes=part.causes, states=states)

    def assuming(self, causes: tuple[Cause, ...]) -> "Explanation":
        """Other causes, not yet fitted, less the parameters of a branch that they leave open."""
        own, free = len(self.shared) - len(self.free), self.evidence.candidates.parameters(causes)
        shared = np.concatenate([self.shared[:own], self.every_value(self.free)[list(free)]])
        other = Explanation(self.evidence, causes, self.frames, [*self.states], shared, self.held)
        for k, (old, new) in enumerate(zip(self.bases, other.bases, strict=True)):
            if old.n_states != new.n_states:
                other.states[k] = other.start(k)
        first = self.evidence.candidates.first_parameter
        idle = set() if self.held else {first + k for k in set(free).difference(*other.acting)}
        return (
            other.assuming(tuple(c for c in causes if c.candidate not in idle)) if idle else other
        )

    def start(self, k: int, model: Model | None = None) -> Floats:
        """A state from the readings alone."""
        model, z = model or self.bases[k], self.evidence.z[self.frames[k]]
        x = first_state(model, np.where(self.bad[k], np.nan, z))
        return x[: model.n_states - len(model.extra_unknowns)]

    def fitted(self, robust: bool) -> "Explanation | None":
        """By least squares. If that goes wild, a `robust` fit may take its place."""
        plain = None
        with suppress(SolverError, RankError):
            plain = self._minimised(QUADRATIC, _TOLERANCE, _STEPS)
        if robust and (plain is None or plain.rough):
            with suppress(SolverError, RankError):
                near = self._minimised(Huber(3.0), _ROBUST_TOLERANCE, _ROBUST_STEPS)
                return replace(near, cost=Linearised(near).cost, rough=True)
        return plain

    def _minimised(self, loss: Loss, tolerance: float, steps: int) -> "Explanation":
        window, stop = self.window(), Stop(tolerance, steps, self.joint.per_unit)
        start, robust = Solution(window.guess()), loss is not QUADRATIC
        fit = gauss_newton(self.evidence.relay, window, loss, start, stop, reweighting=robust)
        states, shared = self.joint.split(x := fit.solution.x)
        worst = np.abs(fit.residual * fit.program.terms[0].weights).max()
        wild = (worst > _WILD or self.joint.implausibility(x)) and not self.evidence.model.linear
        return replace(self, states=states, shared=shared, cost=2 * fit.objective, rough=bool(wild))

    def window(self) -> Window:
        x = self.joint.joined(self.states, self.shared)
        assembler = Assembler(self.joint)
        if self.evidence.anchored:
            priors = [*([] if assembler.prior is None else [assembler.prior])]
            priors.append((unit_rows(np.arange(len(x)), len(x), _ANCHOR), _ANCHOR * x))
            assembler.prior = (
                stacked([A for A, _ in priors]),
                np.concatenate([b for _, b in priors]),
            )
        return Window(assembler, [Frame(self.joint, self.joint.sigma, 0.0, x)])


class Linearised:
    """Least squares on an explanation's rows. It serves until the next fit takes its factor.

    A slope is what the cost gains from a row: a reading's residual, or an equality's multiplier.

    slopes   those of the readings themselves
    cost     their sum of squares
    degrees  its degrees of freedom
    """

    def __init__(self, explanation: Explanation) -> None:
        window = explanation.window()
        x = window.guess()
        self._explanation, self._x = explanation, x
        program: Program = window.program(x, QUADRATIC)
        self.factor: Factor = explanation.evidence.relay.session.factor(program)
        self.weights = self.factor.weights
        self.soft = np.where(self.weights == np.inf, 0.0, self.weights)
        held = [] if program.constraints is None else [program.constraints.lower]
        targets = np.concatenate([*(term.b for term in program.terms), *held])
        self.slopes = self.project(self.project(targets - self.factor.gain.A @ x), again=True)
        self.cost = float(self.soft @ self.slopes**2)
        self.degrees = int(np.count_nonzero(self.weights)) - len(x) * (
            1 + explanation.evidence.anchored
        )

    def std(self, asked: Floats) -> float:
        """The error bar of a weighted sum of all the frames' states and the shared values."""
        asked = asked * self._explanation.joint.slopes(self._x)
        return max(float(asked @ self.factor.inverse_times(asked)), 0.0) ** 0.5

    def parameter_std(self, candidate: int) -> float:
        asked = np.zeros(len(self._x))
        asked[self._explanation.parameter(candidate)[2]] = 1
        return self.std(asked)

    def project(self, targets: Floats, again: bool = False) -> Floats:
        """The slopes that a fit of these targets leaves. `again` refines slopes."""
        factor, exact = self.factor, self.factor.exact
        y = self.soft * targets
        y[exact] = 0 if again else targets[exact]
        x, multipliers = factor.solve_with_multipliers(y)
        slopes = self.soft * (targets - factor.gain.A @ x)
        slopes[exact] = -multipliers
        return slopes
