"""A program in other unknowns, for a solver that would lose digits in the given ones.

Behind a closed switch or an open line end, the stiff part of each row lies along the equalities.
What is left on their null space is as sound as the rest of the grid. A stiff row that is no
equality, such as the flow through a short link, becomes an unknown in place of a voltage.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Ints, compact, with_values
from ssopt.formulation.program import Program
from ssopt.formulation.terms import Constraints
from ssopt.linalg.augmented import row_norms
from ssopt.linalg.elimination import eliminate
from ssopt.solvers.base import Solution
from ssopt.solvers.system import System

# A row that elimination shrinks by this much was a sum of the equalities.
_CANCELLED = 1e-13
_STIFF = 1e5


def stiff_rows(system: System, spread: Floats) -> Ints:
    """The terms' rows that fix a difference far more closely than its parts are known."""
    sizes = with_values(system.A, np.abs(system.A.data)) @ spread
    return np.flatnonzero(sizes[: system.m] > _STIFF)


class Reduction:
    """`program` is in y, where x = origin + N y. The system must be factored for its weights."""

    def __init__(self, system: System, program: Program, near: Floats, stiff: Ints) -> None:
        self._system, m, exact = system, system.m, np.flatnonzero(system.exact)
        # Each stiff row is set equal to a new unknown, which then takes the place of an old one.
        rows, count = system.A[np.r_[m + exact, stiff]], len(stiff)
        new = sp.eye_array(rows.shape[0], count, k=-len(exact))
        gaps = np.r_[(system.lower - system.evaluate(near)[1])[exact], np.zeros(count)]
        N, shift, solved = eliminate(sp.hstack([rows, -new], "csr"), gaps)
        N = N[: system.n]
        self._N = N = N[:, np.unique(N.indices)]
        self._origin = origin = near + shift[: system.n]
        terms = (replace(t, A=compact(t.A @ N), b=t.residual(origin)) for t in program.terms)
        self.program, self._kept = Program(tuple(terms)), ~system.equal
        if (given := program.constraints) is not None:
            C, c = given.C @ N, given.C @ origin
            before = with_values(given.C, np.abs(given.C.data)) @ abs(N)
            self._kept = kept = ~system.equal & (row_norms(C) > _CANCELLED * row_norms(before))
            kept[exact[~solved[: len(exact)]]] = True
            if kept.any():
                rest = Constraints(
                    compact(C[kept]), (given.lower - c)[kept], (given.upper - c)[kept]
                )
                self.program = replace(self.program, constraints=rest)

    def restored(self, solution: Solution) -> Solution:
        """The answer in x, with the multipliers of every constraint."""
        system, x = self._system, self._origin + self._N @ solution.x
        if not system.constrained:
            return replace(solution, x=x)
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
