"""A window's optimum, and what it took to get there."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssopt.arrays import Floats
from ssopt.fitting.anchors import Anchored
from ssopt.fitting.window import Frame, Window
from ssopt.formulation.losses import Loss
from ssopt.formulation.program import Program
from ssopt.formulation.terms import Term
from ssopt.solvers.base import Solution
from ssopt.solvers.check import Check

# The share of the readings that may be gross errors, in a frame that is otherwise in order.
FEW = 0.1
_WILD = 10.0  # sigmas


class Mirror(NamedTuple):
    """Another minimum. If it is `better`, the fit that it mirrors is only a local one."""

    x: Floats
    meter: int
    better: bool


def residual(term: Term, solution: Solution) -> Floats:
    """The measurement term's residuals in sigmas, as an extension has changed them."""
    plain = term.residual(solution.x)
    return plain if solution.extended is None else plain + solution.extended.shift


@dataclass(eq=False)
class Fit:
    """`program` has the estimator's own loss; `solved` is the convex one that was checked.

    `opening` has the residuals that the last loop started from, and `mirror` another minimum.
    """

    window: Window
    program: Program
    solved: Program
    solution: Solution
    check: Check
    status: str = "optimal"
    history: list[dict[str, float]] = field(default_factory=list)
    opening: Floats | None = None
    mirror: Mirror | None = None

    def __post_init__(self) -> None:
        self.x: Floats = self.window.state(self.solution.x)  # the newest frame's
        if self.solution.extended is not None and self.status == "optimal":
            self.status = self.solution.extended.status

    @cached_property
    def residual(self) -> Floats:
        return residual(self.program.terms[0], self.solution)

    @cached_property
    def weights(self) -> Floats:
        """How much each reading counts, from 0 to 1 for the built-in losses."""
        term = self.program.terms[0]
        if term.loss.form == "quadratic":
            return term.weights
        return term.weights * term.loss.reliance(self.residual)

    @property
    def squares(self) -> float:
        return float(self.program.terms[0].weights @ self.residual**2)

    @property
    def is_absurd(self) -> bool:
        """Whether the residuals are far beyond noise.

        A robust loss expects a few gross errors, and so does a stream of phasors.
        """
        term = self.program.terms[0]
        present = int(np.count_nonzero(term.weights != 0))
        if term.loss.form == "quadratic":
            spare = present - self.window.n
            if (exact := self.check.exact) is not None and len(exact):
                spare += int(np.count_nonzero(exact)) // self.window.layout.states
            limit = 100 + 10 * max(spare, 0)
            if 2 * self.check.objective <= limit or self.squares <= limit:
                return False
            if not self.window.model.expects_gross_errors:
                return True
        wild = np.count_nonzero(np.abs(self.residual) * term.weights > _WILD)
        return bool(wild > max(3, FEW * present))

    @property
    def is_sound(self) -> bool:
        return not self.is_absurd and self.window.model.implausibility(self.x) is None

    def settled(self, k: int = -1) -> Frame:
        """The window's k-th frame, with what this fit made of it."""
        window = self.window
        frame, m = window.frames[k], window.model.n_meters
        own = slice(first := k % len(window.frames) * m, first + m)
        residual = None if self.program.terms[0].loss.form == "quadratic" else self.residual[own]
        doubted = None if frame.doubted is None else frame.doubted & (self.weights[own] == 0)
        return Frame(frame.model, frame.z, frame.time, window.state(self.solution.x, k),
                     window.rows[k], frame.transition, self.weights[own], residual,
                     probe=frame.probe, frozen=frame.frozen, doubted=doubted)  # fmt: skip

    @property
    def loss(self) -> Loss:
        """The readings' loss, as the user chose it."""
        loss = self.program.terms[0].loss
        return loss.loss if isinstance(loss, Anchored) else loss

    @property
    def objective(self) -> float:
        own, used = self.program.terms[0], self.solved.terms[0]
        if own.loss.convex:
            return self.check.objective
        stand_in = used.loss.weighted_cost(self.residual + (used.b - own.b), used.weights)
        return self.check.objective - stand_in + self.loss.weighted_cost(self.residual, own.weights)
