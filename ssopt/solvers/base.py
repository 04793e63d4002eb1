"""The protocol that every solver follows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ssopt.arrays import Floats
from ssopt.errors import either
from ssopt.formulation.conic import Need
from ssopt.formulation.losses import Form
from ssopt.formulation.program import Program
from ssopt.formulation.terms import Term
from ssopt.solvers.conic.engine import Engine
from ssopt.solvers.system import System


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer. Only `x` is needed: duals that are left out are worked out by the check.

    multipliers  one a constraint row: positive at an upper limit, negative at a lower
    slopes       weight times the loss's subgradient, one a row of the stacked terms
    history      one record an iteration
    variables    the values of an extension's variables
    """

    x: Floats
    iterations: int = 1
    multipliers: Floats | None = None
    slopes: Floats | None = None
    history: list[dict[str, float]] = field(default_factory=list)
    variables: dict[str, np.ndarray] = field(default_factory=dict)
    extended: "Extended | None" = None


@dataclass(frozen=True, eq=False)
class Extended:
    """An extended program's answer at `x`, as its conic form was found to bear it out.

    gap     how far the objective can be above the optimum
    shift   what the extension adds to the first term's residual
    own     the values of its unknowns, for `Extension.evaluate`
    duals   of its named constraints; `prices` has a size for each of all its constraints' rows
    """

    x: Floats
    objective: float
    violation: float
    optimality: float
    gap: float
    fault: str | None
    status: str
    shift: Floats
    own: list[Any]
    duals: dict[str, Any]
    prices: Floats


_NEEDS: dict[Need, str] = {
    "integers": "integer variables",
    "cones": "a cone, such as a 2-norm or a relaxation's",
    "inequalities": "an extension beside inequalities, which abs and Huber's loss need too",
    "squares": "an extended program with a quadratic cost",
}


def cannot_take(term: Term) -> str:
    loss = type(term.loss).__name__.lower()
    return "it cannot take the " + either(
        f"loss {term.loss!r} of term {term.name!r}", f"{loss} loss of this --estimator"
    )


class Solver:
    """The base of all solvers. A subclass needs `name` and `solve`.

    An estimator works on shallow copies, one for each sparsity pattern it meets, so one solver
    object can serve many estimators. Whatever `solve` returns is checked independently.
    """

    name = "custom"
    allows_rank_deficiency = False
    # Whether equalities cost it no accuracy. If they do, the worst are eliminated before it runs.
    _holds_equalities = True
    _system: System | None = None

    def refusal(self, program: Program) -> str | None:
        """Why this solver cannot take the program, or None if it can."""
        return None if program.extension is None else "it cannot take an extension"

    def prepare(self, program: Program) -> None:
        """Work that depends only on the sparsity patterns. It is called before the first solve."""

    def solve(self, program: Program, start: Floats | None) -> Solution:
        """Minimise. `start` is a point near the answer, if one is known."""
        raise NotImplementedError

    def _approximate(self, program: Program, start: Floats | None) -> Solution:
        """A step toward the optimum, where that is much cheaper than reaching it."""
        return self.solve(program, start)

    def _refine(self, program: Program, solution: Solution) -> Solution:
        """Improve an answer that failed the check."""
        return self.solve(program, solution.x)

    def _refits(self) -> bool:
        """Whether its steps may be those of a `Refit`, on its system's own factor."""
        return False

    def __repr__(self) -> str:
        return f"<Solver {self.name}>"


class SystemSolver(Solver):
    """A solver that works on the stacked program, and shares that with the check."""

    _system: System
    _forms: tuple[Form, ...] = ()
    # What it can give an extended program, if it has an `_engine` for those.
    _meets: frozenset[Need] | None = None

    def _engine(self, program: Program) -> Engine:
        raise NotImplementedError

    def refusal(self, program: Program) -> str | None:
        if program.extension is not None and self._meets is not None:
            for term in (term for term in program.terms if not term.loss.convex):
                return cannot_take(term)
            lacking = [
                words for need, words in _NEEDS.items() if need in program.needs - self._meets
            ]
            return f"it cannot take {lacking[0]}" if lacking else None
        for term in program.terms:
            if term.loss.form not in self._forms:
                curable = term.loss.form == "convex" and "weighted" in self._forms
                return cannot_take(term) + ", which gives no weight(u)" * curable
            if term.loss.form == "weighted" and (fault := term.loss.weight_fault(len(term.b))):
                return fault
        return super().refusal(program)

    def prepare(self, program: Program) -> None:
        self._system = System(program)
