"""An iterate of Gauss-Newton, and its merit: the cost, and a price on broken constraints."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ssopt.arrays import Floats, Sparse, with_values
from ssopt.fitting.window import Window
from ssopt.formulation.losses import Loss
from ssopt.formulation.program import Program
from ssopt.solvers.base import Solution

# A step or a rise in the cost below this is of no account.
TINY = 1e-9


class Prices(NamedTuple):
    """Of the program's constraints, and of its extension's.

    Prices above the multipliers make a step toward feasibility count as progress.
    """

    own: Floats | float = 1.0
    added: Floats | float = 1.0

    @staticmethod
    def of(program: Program, solution: Solution) -> "Prices":
        added = 0.0 if solution.extended is None else 2 * solution.extended.prices
        if program.constraints is None or solution.multipliers is None:
            return Prices(1e6, added)
        return Prices(2 * np.abs(solution.multipliers[: len(program.constraints.lower)]), added)


@dataclass(frozen=True, eq=False)
class Point:
    """An iterate, the program linearised there, the readings' residuals and the cost.

    `breaches` are of an extension's constraints. Without them, the cost leaves the extension out,
    for want of values for its variables.
    """

    solution: Solution
    program: Program
    residual: Floats
    cost: float
    breaches: Floats | None = None

    @classmethod
    def at(cls, window: Window, loss: Loss, solution: Solution) -> "Point":
        return cls.of(window.program(solution.x, loss), solution)

    @classmethod
    def of(cls, program: Program, solution: Solution) -> "Point":
        x, first, extension, known = (
            solution.x,
            program.terms[0],
            program.extension,
            solution.extended,
        )
        r = first.residual(x)
        if extension is None or known is None or not extension.fits(known.own):
            cost = first.loss.weighted_cost(r, first.weights)
            cost += sum(term.cost(x) for term in program.terms[1:])
            return cls(
                solution if known is None else replace(solution, extended=None), program, r, cost
            )
        cost, residuals, breaches = extension.evaluate(x, known.own)
        for term, own in zip(program.terms, residuals, strict=True):
            cost += extension.loss(term).weighted_cost(own, extension.weights(term))
        cost = np.inf if np.isnan(cost) else cost  # outside a penalty's domain
        known = replace(known, x=x, objective=cost, shift=residuals[0] - r)
        return cls(replace(solution, extended=known), program, residuals[0], cost, breaches)

    def comparable_with(self, target: Solution) -> "Point":
        """An extension's variables start at the target's values. Integers have none on the way."""
        if target.extended is None or (self.breaches is not None and not self._has_integers):
            return self
        return Point.of(self.program, replace(target, x=self.x))

    @property
    def _has_integers(self) -> bool:
        return "integers" in self.program.needs

    def toward(self, target: Solution, length: float) -> Solution:
        """This share of the way, in an extension's variables too."""
        here, there = self.solution, replace(target, x=self.x + length * (target.x - self.x))
        if here.extended is None or there.extended is None or length == 1:
            return there
        pairs = zip(here.extended.own, there.extended.own, strict=True)
        own = [a + length * (b - a) for a, b in pairs]
        variables = {k: v + length * (there.variables[k] - v) for k, v in here.variables.items()}
        return replace(there, variables=variables, extended=replace(there.extended, own=own))

    def in_place_of(self, answer: Solution) -> Solution:
        """This point, with the duals of an answer that is no better."""
        here = self.solution
        if answer.extended is None or here.extended is None:
            return replace(answer, x=self.x)
        own = {name: getattr(here.extended, name) for name in ("x", "objective", "shift", "own")}
        extended = replace(answer.extended, **own)
        return replace(answer, x=self.x, variables=here.variables, extended=extended)

    @property
    def x(self) -> Floats:
        return self.solution.x

    @property
    def indifference(self) -> float:
        """A change in cost too small to matter. One wild reading's cost must not widen it."""
        size = abs(self.cost) if self.cost < np.inf else 0.0
        return TINY * min(size, len(self.residual)) + 1e-13 * size

    def breach(self, prices: Prices) -> float:
        """What the broken constraints cost at these prices."""
        total = 0.0 if self.breaches is None else np.sum(prices.added * self.breaches)
        if (given := self.program.constraints) is not None:
            c = given.C @ self.x
            total += np.sum(
                prices.own * np.maximum(0, np.maximum(given.lower - c, c - given.upper))
            )
        return float(total)

    def merit(self, prices: Prices) -> float:
        """It is NaN if the extension has other variables or constraints here than it had."""
        if self.program.extension is not None and (
            self.breaches is None or np.shape(prices.added) not in ((), self.breaches.shape)
        ):
            return np.nan
        return self.cost + self.breach(prices)

    def rounding(self, prices: Prices) -> float:
        """How much of the merit is rounding error. On a stiff branch, that is much."""
        first, given = self.program.terms[0], self.program.constraints

        def lost(A: Sparse) -> Floats:
            return 1e-15 * (with_values(A, np.abs(A.data)) @ np.abs(self.x))

        slopes = first.weights * np.abs(first.loss.slope(self.residual))
        breach = 0.0 if given is None else np.sum(prices.own * lost(given.C))
        return float(slopes @ lost(first.A) + breach)
