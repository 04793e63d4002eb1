"""The protocol that every solver follows."""

from dataclasses import dataclass, field

import numpy as np

from ssopt.arrays import Floats
from ssopt.errors import either
from ssopt.formulation.losses import Form
from ssopt.formulation.program import Program
from ssopt.formulation.terms import Term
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
    """What only cvxpy can evaluate. `shift` is what the extension adds to the first residual."""

    objective: float
    violation: float
    feasible: bool
    shift: Floats


def cannot_take(term: Term) -> str:
    loss = type(term.loss).__name__.lower()
    return "it cannot take the " + either(
        f"loss {term.loss!r} of term {term.name!r}", f"{loss} loss of this --estimator"
    )


def options_name() -> str:
    return either("solver_options", "--solver-option")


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

    def refusal(self, program: Program) -> str | None:
        for term in program.terms:
            if term.loss.form not in self._forms:
                curable = term.loss.form == "convex" and "weighted" in self._forms
                return cannot_take(term) + ", which gives no weight(u)" * curable
            if term.loss.form == "weighted" and (fault := term.loss.weight_fault(len(term.b))):
                return fault
        return super().refusal(program)

    def prepare(self, program: Program) -> None:
        self._system = System(program)
