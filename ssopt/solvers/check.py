"""Whether an answer is optimal, judged from the program and never from the solver's word.

A solver may offer duals, but they are first clipped to what the residuals allow, so wrong ones
can only fail a good answer, never pass a bad one.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, scale_rows
from ssopt.formulation.losses import Chebyshev, Huber, Quadratic
from ssopt.formulation.program import Program
from ssopt.linalg.augmented import reciprocal, row_norms
from ssopt.solvers.base import Solution
from ssopt.solvers.system import System

OPTIMALITY = 1e-5  # in sigmas
NEAR = 1e-4  # within this many sigmas of a kink or a limit counts as on it
DISTANCE = 1e-6  # relative to the largest unknown
VIOLATION = 1e-8  # relative to the largest unknown
_ROUNDING = 1e-14


@dataclass(frozen=True, slots=True)
class Check:
    """What the check measured. `fault` is None if the answer passed."""

    objective: float
    violation: float
    optimality: float
    fault: str | None = None


def check(
    system: System, program: Program, solution: Solution, full_rank: bool, stale: bool = False
) -> Check:
    """Optimality is the Lagrangian's largest derivative, per sigma of residual that x moves."""
    x = solution.x
    size = np.abs(x).max()
    if not np.isfinite(size):
        return Check(np.nan, np.nan, np.nan, "the answer is not finite")
    if (extended := solution._extended) is not None:
        fault = "a constraint is broken" if extended.violation > 1e-5 * max(1.0, size) else None
        return Check(extended.objective, extended.violation, np.nan, fault)

    system.load(program)
    if full_rank:
        system.factor.update(system.weights, stale)
        scale = system.factor.scale
    else:
        scale = np.sqrt(reciprocal(system.gain.diagonal(system.weights)))
    r, c = system.evaluate(x)
    rounding = _ROUNDING * size / scale.min()
    smooth = system.quadratic or all(type(t.loss) in (Quadratic, Huber) for t in program.terms)

    if system.quadratic:
        slopes = system.weigh(r)
        objective = float(slopes @ r) / 2
    else:
        parts = zip(program.terms, system.slices, strict=True)
        objective = sum(term.loss._cost(r[rows], term.weights) for term, rows in parts)
        a = system.thresholds()
        slopes = system.weigh(np.clip(r, -a, a))
    violation, binding = 0.0, False
    if system.constrained:
        outside = np.maximum(system.lower - c, c - system.upper)
        violation = max(0.0, float(outside.max()))
        room = NEAR / np.sqrt(system.stiffness)
        binding = bool((outside >= -room).any())
        if violation > 0:
            allowed = VIOLATION * size * row_norms(system.A)[system.m :] + 1e-5 * room
            if (outside > allowed).any():
                return Check(
                    objective, violation, np.nan, f"a constraint is off by {violation:.1e}"
                )

    if smooth and not binding:
        candidates = iter([system.stack(slopes)])
    else:
        candidates = _Duals(system, program, r, c, rounding).candidates(solution, scale, smooth)
    for y in candidates:
        scaled = scale * (system.At @ y)
        optimality = float(np.abs(scaled).max())
        strength = np.sqrt(y[: system.m] @ y[: system.m] / system.m)
        fault = None
        if not optimality <= OPTIMALITY * max(1.0, strength) + rounding:
            fault = f"its optimality residual is {optimality:.1e}"
        elif smooth and full_rank:
            # Where the problem is ill-conditioned, a tiny gradient can hide a large error.
            limit = DISTANCE * size + 1e-10 * strength * scale.max()
            factor, length = system.factor, np.sqrt(scaled @ scaled)
            # In a sound problem, a thousandth of the estimate's own standard deviation will do.
            sound = factor.condition < 1e9 and length * factor.condition**0.5 <= 3e-4 * strength
            if not (sound or factor.reach * length <= limit):
                distance = np.abs(factor.solve(y)).max()
                if not distance <= (10 * limit if factor.ill_conditioned else limit):
                    fault = f"it is about {distance:.1e} from the optimum"
        if fault is None:
            break
    return Check(objective, violation, optimality, fault)


class _Duals:
    """The range that each row's dual may take at this x: a slope, or minus a multiplier."""

    def __init__(
        self, system: System, program: Program, r: Floats, c: Floats, rounding: float
    ) -> None:
        self.system = system
        radius = NEAR * min(1.0, np.abs(r[system.w > 0]).mean()) + rounding
        a = system.thresholds()
        low, high = np.clip(r, -a, a), np.clip(r, -a, a)
        # For a Chebyshev term, share . y must be 1: its slope is shared among the largest rows.
        self.shares: list[Floats] = []
        for term, rows in zip(program.terms, system.slices, strict=True):
            if type(term.loss) is Chebyshev:
                sizes = term.weights * np.abs(r[rows])
                largest = (sizes >= sizes.max() - radius) & (term.weights > 0)
                sign = np.sign(r[rows]) * largest
                low[rows], high[rows] = np.minimum(sign, 0), np.maximum(sign, 0)
                share = np.zeros(system.m)
                share[rows] = sign * reciprocal(term.weights)
                if sizes.max() > radius:
                    self.shares.append(system.stack(share))
            elif type(term.loss) not in (Quadratic, Huber):
                low[rows], high[rows] = term.loss._slopes(r[rows], radius)
        room = NEAR / np.sqrt(system.stiffness)
        low, high = system.w * np.minimum(low, high), system.w * np.maximum(low, high)
        self.low = system.stack(low, np.where(c >= system.upper - room, -np.inf, 0))
        self.high = system.stack(high, np.where(c <= system.lower + room, np.inf, 0))

    def candidates(self, solution: Solution, scale: Floats, smooth: bool) -> Iterator[Floats]:
        """The solver's duals, if it gave them; then the best that there are."""
        system, slopes, multipliers = self.system, solution.slopes, solution.multipliers
        if (smooth or slopes is not None) and (multipliers is not None or not system.constrained):
            y = system.stack(
                np.zeros(system.m) if slopes is None else slopes,
                0.0 if multipliers is None else -multipliers,
            )
            y = np.clip(y, self.low, self.high)
            if all(abs(share @ y - 1) < 1e-6 for share in self.shares):
                yield y
        yield self._best(scale)

    def _best(self, scale: Floats) -> Floats:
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
        if result.x is None:
            return np.full(len(y), np.nan)
        y[free] = result.x[: len(free)] * units
        return np.clip(y, self.low, self.high)
