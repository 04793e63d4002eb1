"""A window's optimum, and what it took to get there."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from ssopt.arrays import Floats
from ssopt.fitting.anchors import Anchored
from ssopt.fitting.window import Window
from ssopt.formulation.losses import Loss
from ssopt.formulation.program import Program, Term
from ssopt.solvers.base import Solution
from ssopt.solvers.check import Check

if TYPE_CHECKING:
    from ssopt.diagnostics.mirrors import Mirror


def residual(term: Term, solution: Solution) -> Floats:
    """The measurement term's residuals in sigmas, as an extension has changed them."""
    plain = term.residual(solution.x)
    return plain if solution.extended is None else plain + solution.extended.shift


def robust_weights(term: Term, r: Floats) -> Floats:
    """How much each reading counts, from 0 to 1 for the built-in losses."""
    return term.weights * term.loss.reliance(r)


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
    mirror: "Mirror | None" = None

    @cached_property
    def residual(self) -> Floats:
        return residual(self.program.terms[0], self.solution)

    @cached_property
    def weights(self) -> Floats:
        term = self.program.terms[0]
        return (
            term.weights if term.loss.form == "quadratic" else robust_weights(term, self.residual)
        )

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
