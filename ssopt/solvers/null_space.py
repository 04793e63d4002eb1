"""A program with its equalities eliminated, for a solver that would lose digits over them.

Behind a closed switch or an open line end, the stiff part of each row lies along the equalities.
What is left on their null space is as sound as the rest of the grid.
"""

from dataclasses import replace

import numpy as np

from ssopt.arrays import Floats, compact, with_values
from ssopt.formulation.program import Constraints, Program
from ssopt.linalg.augmented import row_norms
from ssopt.linalg.elimination import eliminate
from ssopt.solvers.base import Solution
from ssopt.solvers.system import System

# A row that elimination shrinks by this much was a sum of the equalities.
_CANCELLED = 1e-13


class Reduction:
    """`program` is in y, where x = origin + N y. The system must be factored for its weights."""

    def __init__(self, system: System, program: Program, near: Floats) -> None:
        given, self._system = program.constraints, system
        assert given is not None
        exact = np.flatnonzero(system.exact)
        self._N, shift, solved = eliminate(given.C[exact], (given.lower - given.C @ near)[exact])
        self._origin = origin = near + shift
        N, C, c = self._N, given.C @ self._N, given.C @ origin
        before = with_values(given.C, np.abs(given.C.data)) @ abs(N)
        self._kept = ~system.equal & (row_norms(C) > _CANCELLED * row_norms(before))
        self._kept[exact[~solved]] = True
        rest = (compact(C[self._kept]), *((v - c)[self._kept] for v in (given.lower, given.upper)))
        terms = (replace(t, A=compact(t.A @ N), b=t.residual(origin)) for t in program.terms)
        self.program = Program(tuple(terms), Constraints(*rest) if self._kept.any() else None)

    def restored(self, solution: Solution) -> Solution:
        """The answer in x, with the multipliers of every constraint."""
        system, x = self._system, self._origin + self._N @ solution.x
        multipliers, slopes = np.zeros(len(self._kept)), solution.slopes
        if solution.multipliers is not None and self._kept.any():
            multipliers[self._kept] = solution.multipliers
        if slopes is None:
            r, kinks = system.evaluate(x)[0], system.kinks()
            slopes = system.w * np.where(kinks > 0, np.clip(r, -kinks, kinks), np.sign(r))
        system.factor.update(system.weights)
        y = system.stack(slopes, -multipliers * ~system.equal)
        multipliers[system.exact] = system.factor.solve_with_multipliers(y)[1]
        return replace(solution, x=x, multipliers=multipliers)
