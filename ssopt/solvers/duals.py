"""The duals that could prove an answer optimal.

A solver may offer its own, but they are first clipped to what the residuals allow, so wrong ones
can only fail a good answer, never pass a bad one.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Mask, scale_rows
from ssopt.errors import SolverError
from ssopt.formulation.program import Program
from ssopt.linalg.augmented import reciprocal
from ssopt.linalg.factor import Factor, RankError
from ssopt.solvers.base import Solution
from ssopt.solvers.system import System


class Duals:
    """The range that each row's dual may take at this x: a slope, or minus a multiplier.

    A residual within `radius` of a kink counts as on it.
    """

    def __init__(
        self,
        system: System,
        program: Program,
        r: Floats,
        radius: Floats,
        at_lower: Mask,
        at_upper: Mask,
    ) -> None:
        self.system = system
        a = system.thresholds()
        low, high = np.clip(r, -a, a), np.clip(r, -a, a)
        # For a Chebyshev term, share . y must be 1: its slope is shared among the largest rows.
        self.shares: list[Floats] = []
        for term, rows in zip(program.terms, system.slices, strict=True):
            if term.loss.form == "chebyshev":
                sizes = term.weights * np.abs(r[rows])
                peak = (sizes - radius[rows]).max()
                largest = (sizes + radius[rows] >= peak) & (term.weights > 0)
                sign = np.sign(r[rows]) * largest
                low[rows], high[rows] = np.minimum(sign, 0), np.maximum(sign, 0)
                share = np.zeros(system.m)
                share[rows] = sign * reciprocal(term.weights)
                if peak > 0:
                    self.shares.append(system.stack(share))
            elif term.loss.form not in ("quadratic", "huber"):
                low[rows], high[rows] = term.loss.slope_range(r[rows], radius[rows])
        low, high = system.w * np.minimum(low, high), system.w * np.maximum(low, high)
        self.low = system.stack(low, np.where(at_upper, -np.inf, 0))
        self.high = system.stack(high, np.where(at_lower, np.inf, 0))

    def offered(self, solution: Solution, smooth: bool) -> Iterator[Floats]:
        """The solver's duals, if it gave those that are needed."""
        system, slopes, multipliers = self.system, solution.slopes, solution.multipliers
        if (smooth or slopes is not None) and (multipliers is not None or not system.constrained):
            y = system.stack(
                np.zeros(system.m) if slopes is None else slopes,
                0.0 if multipliers is None else -multipliers,
            )
            yield from self._admitted(y)

    def candidates(self, solution: Solution, smooth: bool, scale: Floats) -> Iterator[Floats]:
        """The solver's duals and then the best that there are, each also without its rounding."""
        for found in (self.offered(solution, smooth), self._best(scale)):
            for y in found:
                yield y
                yield from self._polished(y)

    def _admitted(self, y: Floats) -> Iterator[Floats]:
        y = np.clip(y, self.low, self.high)
        if all(abs(share @ y - 1) < 1e-6 for share in self.shares):
            yield y

    def _polished(self, y: Floats) -> Iterator[Floats]:
        """What is left of the gradient, taken up by the duals that are strictly inside their range.

        A solver's tolerance is on each unknown alone, which in a stiff problem is not enough.
        """
        system = self.system
        inside = (y > self.low + 1e-6) & (y < self.high - 1e-6)
        h = system.stack(system.w, system.stiffness * ~system.equal) * np.where(inside, 1, 1e-10)
        h[system.m :] *= inside[system.m :]
        exact, factor = system.weights == np.inf, Factor(system.gain)
        with suppress(RankError, SolverError):
            factor.update(np.where(exact, np.inf, h))
            y = y - h * (system.A @ factor.solve(y * ~exact))
            total = self.shares[0] @ y if len(system.slices) == len(self.shares) == 1 else 1.0
            yield from self._admitted(y / total if total > 0 else y)

    def _best(self, scale: Floats) -> Iterator[Floats]:
        """The duals that make the gradient smallest, by a linear program over the undecided."""
        from scipy.optimize import linprog

        system, n = self.system, self.system.n
        free = np.flatnonzero(self.high > self.low)
        y = np.where(self.high > self.low, 0.0, self.low)
        units = system.stack(np.ones(system.m), np.sqrt(system.stiffness))[free]
        rows = [(scale_rows(system.A[free], units) @ sp.diags_array(scale)).T]
        rows += [sp.csr_array(share[free][None]) for share in self.shares]
        slack = sp.eye_array(n + len(self.shares), n)
        limits = np.column_stack([self.low[free] / units, self.high[free] / units])
        result = linprog(
            np.r_[np.zeros(len(free)), np.ones(2 * n)],
            A_eq=sp.hstack([sp.vstack(rows), slack, -slack]),
            b_eq=np.r_[-scale * (system.At @ y), np.ones(len(self.shares))],
            bounds=np.vstack([limits, np.tile([0, np.inf], (2 * n, 1))]),
            options={"primal_feasibility_tolerance": 1e-9},
        )
        if result.x is not None:
            y[free] = result.x[: len(free)] * units
            yield np.clip(y, self.low, self.high)
