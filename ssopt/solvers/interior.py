"""Least absolute values by a primal-dual interior point (Mehrotra, 1992), on our own factor.

Each iteration is one weighted least-squares fit. So it keeps its digits wherever `direct` does, as
on a large feeder, where a general solver's factorisation breaks down.
"""

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, as_count, as_positive
from ssopt.errors import SolverError
from ssopt.formulation.program import Program
from ssopt.solvers.base import Solution, SystemSolver
from ssopt.solvers.system import System

_TO_THE_EDGE = 0.9995  # of the way, at most


class Interior(SystemSolver):
    """For the absolute loss, beside any squares and constraints.

    tolerance  on the mean product of a slack and its price, in sigmas
    """

    name = "interior"
    _forms = ("quadratic", "absolute")

    def __init__(self, tolerance: float = 1e-10, max_iterations: int = 100) -> None:
        self._tolerance = as_positive(tolerance, "tolerance")
        self._max_iterations = as_count(max_iterations, "max_iterations")

    def refusal(self, program: Program) -> str | None:
        if all(term.loss.form == "quadratic" for term in program.terms):
            return "it is for the absolute loss"
        return super().refusal(program)

    def solve(self, program: Program, start: Floats | None) -> Solution:
        system = self._system
        system.load(program)
        path = _Path(system, system.rough_optimum() if start is None else start)
        for iteration in range(1, self._max_iterations + 1):
            path.advance()
            if path.gap <= self._tolerance * path.size and path.infeasible <= self._tolerance:
                return Solution(path.x, iteration, -path.y[system.m :], path.y[: system.m])
            if not path.gap < 1e30:
                break
        raise SolverError("interior did not converge: the constraints may be infeasible.")


class _Path:
    """Slacks s and their prices z, all positive. Each belongs to one row, with a sign.

    A residual of the absolute loss is the difference of two slacks, whose prices are w - y and
    w + y for its slope y. A limit has one slack, and its price is the row's slope, or minus that.

    infeasible  the share that is left of the first point's violations
    """

    def __init__(self, system: System, x: Floats) -> None:
        self._system, self.x, m = system, x, system.m
        self._kinked = kinked = np.flatnonzero((system.kinks() == 0) & (system.w > 0))
        limited = [
            np.flatnonzero(np.isfinite(a) & ~system.equal) for a in (system.lower, system.upper)
        ]
        self._limits = np.r_[system.lower[limited[0]], system.upper[limited[1]]]
        self._row = np.r_[kinked, kinked, m + limited[0], m + limited[1]]
        self._sign = np.repeat([1.0, -1, 1, -1], [len(kinked)] * 2 + [*map(len, limited)])
        self._split = np.arange(len(self._row)) < 2 * len(kinked)
        entries = self._sign, (self._row, np.arange(len(self._row)))
        self._gather = sp.csr_array(entries, (system.A.shape[0], len(self._row)))

        # These are carried along: worked out anew, a stiff row's would jump by its rounding.
        self._r, self._c = r, c = system.evaluate(x)
        self.size = system.noise(float(np.abs(r[kinked]).mean()) if len(kinked) else 1.0)
        reach = max(self.size, float(np.median(np.abs(r))))
        sigma = system.constraint_sigma[self._row[~self._split] - m]
        room = np.abs(c[self._row[~self._split] - m] - self._limits) + reach * sigma
        self.s = np.r_[np.maximum(np.r_[r[kinked], -r[kinked]], 0) + reach, room]
        self.z = np.r_[system.w[kinked], system.w[kinked], reach / room]
        self.y, self.infeasible = np.zeros(system.A.shape[0]), 1.0

    @property
    def gap(self) -> float:
        return float(self.s @ self.z / max(len(self.s), 1))

    def advance(self) -> None:
        system, s, z, split, kinked = self._system, self.s, self.z, self._split, self._kinked
        gather, sign, row = self._gather, self._sign, self._row
        r, c = self._r, self._c
        residual = system.stack(r, np.where(system.exact, system.lower - c, 0.0))
        # By how much each limit's slack is too small.
        short = np.zeros(len(s))
        short[~split] = sign[~split] * (c[row[~split] - system.m] - self._limits) - s[~split]
        h = system.weights + abs(gather) @ (z / s * ~split)
        h[kinked] = 1 / (abs(gather) @ (s / z))[kinked]
        system.factor.update(h)
        stiff = np.where(h == np.inf, 0.0, h)

        def newton(products: Floats) -> tuple[Floats, Floats, Floats, Floats]:
            """The step toward slacks and prices with these products, and the slopes after it."""
            pull = np.where(h == np.inf, 1.0, system.weights) * residual
            pull += gather @ ((products - z * short) / s * ~split)
            slopes = (z[: len(kinked)] - z[len(kinked) : 2 * len(kinked)]) / -2
            pull[kinked] = slopes + (stiff * (residual - gather @ (products / z)))[kinked]
            dx, multipliers = system.factor.solve_with_multipliers(pull)
            moved = system.A @ dx
            y = pull - stiff * moved
            y[system.factor.exact] = -multipliers
            ds, dz = sign * moved[row] + short, np.zeros(len(s))
            dz[split] = -sign[split] * np.tile(y[kinked] - slopes, 2)
            ds = np.where(split, (products - s * dz) / z - s, ds)
            return dx, ds, np.where(split, dz, (products - z * ds) / s - z), y

        _, ds, dz, _ = newton(np.zeros(len(s)))
        length = _longest(s, ds, z, dz)
        centring = ((s + length * ds) @ (z + length * dz) / (s @ z or 1.0)) ** 3
        dx, ds, dz, y = newton(centring * self.gap - length * ds * dz)
        length = _TO_THE_EDGE * _longest(s, ds, z, dz)
        moved = length * (system.A @ dx)
        self._r, self._c = r - moved[: system.m], c + moved[system.m :]
        self.x, self.s, self.z = self.x + length * dx, s + length * ds, z + length * dz
        self.y, self.infeasible = self.y + length * (y - self.y), self.infeasible * (1 - length)


def _longest(s: Floats, ds: Floats, z: Floats, dz: Floats) -> float:
    """The longest step, up to 1, that leaves both positive."""
    return float(1 / max(1.0, (-ds / s).max(initial=0), (-dz / z).max(initial=0)))
