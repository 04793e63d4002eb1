"""When a loop's steps are small enough: for each state, on its own scale."""

from dataclasses import dataclass

import numpy as np

from ssopt.arrays import Floats, Mask, largest
from ssopt.formulation.program import Program
from ssopt.solvers.session import Session

# `tolerance` is a share of so many standard deviations, if that is less than the state's unit. The
# default tolerance then asks for a hundredth of one.
_DEVIATIONS = 1e4
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Stop:
    """A state that is `per_unit` has the unit 1. Any other's is its own size, or its deviation."""

    tolerance: float
    limit: int
    per_unit: bool | Mask

    def units(self, session: Session, program: Program, x: Floats) -> Floats | float:
        if self.per_unit is True:
            return 1.0
        own = np.maximum(np.abs(x), session.spread(program))
        return own if self.per_unit is False else np.where(np.resize(self.per_unit, len(x)), 1, own)

    def stride(self, step: Floats) -> float:
        """The longest step of a state whose unit is 1."""
        marked = np.resize(self.per_unit, len(step)) if np.ndim(self.per_unit) else self.per_unit
        return largest(np.abs(step) * marked)

    def reached(self, session: Session, program: Program, x: Floats, step: Floats) -> bool:
        excess = np.abs(step) - _ROUNDING * np.abs(x)
        most, on_grid = largest(excess), self.per_unit is True
        if most <= 0 or (on_grid and most > self.tolerance):
            return most <= 0
        if on_grid and session.is_within(program, step, self.tolerance * _DEVIATIONS):
            return True
        scale = np.minimum(self.units(session, program, x), _DEVIATIONS * session.spread(program))
        return bool((excess <= self.tolerance * scale).all())

    def negligible(self, session: Session, program: Program, x: Floats, step: Floats) -> bool:
        """Whether steps that no longer shrink, for rounding or a solver's noise, may be ignored."""
        allowed = self.tolerance * self.units(session, program, x)
        if (np.abs(step) > _DEVIATIONS * allowed).any():
            return False
        std = session.spread(program)
        fine = self.tolerance * _DEVIATIONS / 10 * std
        return bool((np.abs(step) <= np.maximum(fine, np.minimum(allowed, std / 100))).all())
