"""When a loop's steps are small enough: for each state, on its own scale."""

from dataclasses import dataclass

import numpy as np

from ssopt.arrays import Floats, largest
from ssopt.formulation.program import Program
from ssopt.solvers.session import Session

# `tolerance` is a share of so many standard deviations, if that is less than the state's unit. The
# default tolerance then asks for a hundredth of one.
_DEVIATIONS = 1e4
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Stop:
    """On a grid, a state's unit is 1: per unit, or a radian. Elsewhere it is its own size."""

    tolerance: float
    limit: int
    on_grid: bool

    def reached(self, session: Session, program: Program, x: Floats, step: Floats) -> bool:
        excess = np.abs(step) - _ROUNDING * np.abs(x)
        most = largest(excess)
        if most <= 0 or (self.on_grid and most > self.tolerance):
            return most <= 0
        if self.on_grid and session.is_within(program, step, self.tolerance * _DEVIATIONS):
            return True
        std = session.spread(program)
        unit = 1.0 if self.on_grid else np.maximum(np.abs(x), std)
        return bool((excess <= self.tolerance * np.minimum(unit, _DEVIATIONS * std)).all())

    def negligible(self, session: Session, program: Program, step: Floats) -> bool:
        """Whether steps that no longer shrink, for rounding or a solver's noise, may be ignored."""
        if np.abs(step).max() > _DEVIATIONS * self.tolerance:
            return False
        std = session.spread(program)
        fine = self.tolerance * _DEVIATIONS / 10 * std
        return bool((np.abs(step) <= np.maximum(fine, np.minimum(self.tolerance, std / 100))).all())
