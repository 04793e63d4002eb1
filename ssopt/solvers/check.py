"""Whether an answer is optimal, judged from the program and never from the solver's word.

Every limit is in sigmas, or in the estimate's own standard deviations. None grows with the answer.
"""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from ssopt.arrays import Floats, Mask, largest, shrink
from ssopt.formulation.program import Program
from ssopt.linalg.augmented import reciprocal
from ssopt.solvers.base import Solution
from ssopt.solvers.duals import Duals
from ssopt.solvers.system import System

OPTIMALITY = 1e-5  # in sigmas
NEAR = 1e-4  # within this many sigmas of a kink or a limit counts as on it
DISTANCE = 1e-3  # from the optimum, in standard deviations of any function of the unknowns
# Where that may be far (an ill-conditioned problem, or sigmas that overstate the noise), each
# unknown must also be right to this share of its own value.
_DIGITS, _SOUND = 1e-6, 1e9
# A constraint may be off by so many sigmas, and by 1e-8 of its own terms: so many roundings.
VIOLATION, _BEYOND_ROUNDING = 1e-7, 1e6


@dataclass(frozen=True, slots=True)
class Check:
    """What the check measured. `fault` is None if the answer passed.

    Among the constraints, `exact` marks independent equalities and `binding` the inequalities
    that are at a limit. `duals` proved it: the rows' slopes, then minus the multipliers.
    """

    objective: float
    violation: float
    optimality: float
    fault: str | None = None
    exact: Mask | None = None
    binding: Mask | None = None
    duals: Floats | None = None


def check(
    system: System, program: Program, solution: Solution, full_rank: bool, stale: bool = False
) -> Check:
    """Optimality is the Lagrangian's largest derivative, per sigma of residual that x moves."""
    if (extended := solution.extended) is not None:
        return Check(extended.objective, extended.violation, extended.optimality, extended.fault)
    system.load(program)
    answer = _Answer(system, program, solution, full_rank, stale)
    verdict = answer.judged(None)
    if verdict.fault is None:
        return verdict
    # Rounding error grows with x, but only an x that the readings call for may excuse it.
    if full_rank:
        justified = np.abs(system.factor.fit(system.targets))
    else:
        justified = system.column_scale * np.linalg.norm(system.b)
    return answer.judged(system.rounding(np.minimum(np.abs(solution.x), 10 * justified)))


class _Answer:
    def __init__(
        self, system: System, program: Program, solution: Solution, full_rank: bool, stale: bool
    ) -> None:
        self.system, self.program, self.solution = system, program, solution
        self.factored = full_rank
        if full_rank:
            system.factor.update(system.weights, stale)
            self.scale = system.factor.scale
        else:
            self.scale = np.sqrt(reciprocal(system.gain.diagonal(system.penalised)))
        self.r, self.c = r, _ = system.evaluate(solution.x)
        self.curved = [term.loss.form in ("quadratic", "huber") for term in program.terms]
        if system.quadratic:
            self.slopes = system.weigh(r)
            self.objective = float(self.slopes @ r) / 2
            self.typical = (2 * self.objective / system.m) ** 0.5
        else:
            parts = zip(program.terms, system.slices, strict=True)
            self.objective = sum(
                term.loss.weighted_cost(r[rows], term.weights) for term, rows in parts
            )
            a = system.thresholds()
            self.slopes = system.weigh(np.clip(r, -a, a))
            self.typical = float(np.abs(r) @ (used := system.w > 0)) / max(used.sum(), 1)
        self.noise = system.noise(self.typical)

    def judged(self, rounding: Floats | None) -> Check:
        """Most answers pass at a first look, which allows for no rounding and seeks no duals."""
        system, m, c, smooth = self.system, self.system.m, self.c, all(self.curved)
        violation, binding, at_lower, at_upper = 0.0, None, system.equal, system.equal
        if system.constrained:
            lost = 0.0 if rounding is None else rounding[m:]
            sigma = self.noise * system.constraint_sigma
            outside = np.maximum(system.lower - c, c - system.upper)
            violation = max(0.0, largest(outside))
            if violation and (outside > VIOLATION * sigma + _BEYOND_ROUNDING * lost).any():
                fault = f"a constraint is off by {violation:.1e}"
                return Check(self.objective, violation, np.nan, fault)
            room = NEAR * sigma + lost
            binding = (outside >= -room) > system.equal
            if binding.any():
                at_lower = (c <= system.lower + room) | system.equal
                at_upper = (c >= system.upper - room) | system.equal

        if smooth and at_lower is system.equal and (self.factored or binding is None):
            candidates = iter([system.stack(self.slopes)])
        else:
            radius = NEAR * self.noise + (np.zeros(m) if rounding is None else rounding[:m])
            duals = Duals(system, self.program, self.r, radius, at_lower, at_upper)
            if rounding is None:
                candidates = duals.offered(self.solution, smooth)
            else:
                candidates = duals.candidates(self.solution, smooth, self.scale)
        optimality, fault = np.nan, "no multipliers prove it optimal"
        for y in candidates:
            optimality, found = self._stationarity(y, rounding)
            if found is None:
                return Check(self.objective, violation, optimality, None, system.exact, binding, y)
            fault = found
        return Check(self.objective, violation, optimality, fault)

    def _stationarity(self, y: Floats, rounding: Floats | None) -> tuple[float, str | None]:
        """The largest scaled derivative with these duals, and what is wrong, if anything.

        Where the problem is ill-conditioned, a tiny derivative can hide a long Newton step.
        """
        system, factor, smooth = self.system, self.system.factor, all(self.curved)
        # A straight loss has slopes of one, however small the residuals are.
        unit = self.noise if smooth else 1.0
        flat, limit = OPTIMALITY * min(1.0, 1e3 * unit), DISTANCE * unit
        share = DISTANCE if factor.condition < _SOUND else _DIGITS
        enough = share * min(1.0, self.typical) if smooth else limit
        if self.factored and (rounding is not None or len(factor.exact)):
            step, optimality, distance = self._newton_step(y, rounding)
        else:
            gradient = system.At @ y
            scaled = np.abs(self.scale * gradient)
            spared = 0.0 if rounding is None else float(np.linalg.norm(rounding[: system.m]))
            optimality = max(largest(scaled) - spared, 0.0)
            if not optimality <= flat:
                return optimality, f"its optimality residual is {optimality:.1e}"
            if not self.factored or 3 * sqrt(factor.condition * (scaled @ scaled)) <= enough:
                return optimality, None
            if factor.ill_conditioned:
                step, _, distance = self._newton_step(y, None)
            else:
                step = factor.inverse_times(gradient)
                distance = sqrt(abs(step @ gradient))
        if not optimality <= flat:
            return optimality, f"its optimality residual is {optimality:.1e}"
        if not distance <= limit:
            return optimality, f"it is about {distance:.1e} standard deviations from the optimum"
        if distance > enough:
            off = np.abs(step) > _DIGITS * np.abs(self.solution.x) + limit * self.scale
            if off.any():
                return optimality, f"it is about {np.abs(step[off]).max():.1e} from the optimum"
        return optimality, None

    def _newton_step(self, y: Floats, rounding: Floats | None) -> tuple[Floats, float, float]:
        """The step, the scaled derivative that it takes away, and its length in deviations."""
        system, m = self.system, self.system.m
        if len(system.factor.exact):  # the step finds their multipliers, and closes their gaps
            gaps = shrink(system.lower - self.c, 0.0 if rounding is None else rounding[m:])
            y = system.stack(y[:m], np.where(system.exact, gaps, y[m:] * ~system.equal))
        step = system.factor.solve(y)
        moved = (system.A @ step)[:m]
        if rounding is not None:
            lengths = [rows.stop - rows.start for rows in system.slices]
            lost = rounding[:m] * np.repeat(self.curved, lengths)
            moved = shrink(moved, lost + self._leak(lost))
        slopes = system.weigh(moved)
        optimality = largest(np.abs(self.scale * (system.At @ system.stack(slopes))))
        return step, optimality, sqrt(slopes @ moved)

    def _leak(self, lost: Floats) -> Floats | float:
        """How far rounding moves the other rows, where nearly exact ones overlap."""
        system = self.system
        if lost.max() < OPTIMALITY:
            return 0.0
        # The bound on a row's rounding is a hundred times the usual, so a tenth of it is ample.
        draws = np.random.default_rng(0).standard_normal((3, system.m)) * lost / 10
        moves = [system.A @ system.factor.fit(system.stack(noise)) for noise in draws]
        return np.asarray(np.abs(moves).max(axis=0)[: system.m])
