"""When a loop's steps are small enough: for each state, on its own scale."""

from dataclasses import dataclass, replace

import numpy as np

from ssopt.arrays import Floats, Mask, largest
from ssopt.fitting.layout import Layout
from ssopt.formulation.program import Program
from ssopt.solvers.session import Session

# `tolerance` is a share of so many standard deviations, if that is less than the state's unit. The
# default tolerance then asks for a hundredth of one.
_DEVIATIONS = 1e4
_ROUNDING = 1e-13
# A state near zero has no size to go by. After fast steps, `tolerance` times so many of its
# deviations may be left.
_FAST, _LEFT = 0.1, 10.0


@dataclass(frozen=True)
class Stop:
    """A state that is `per_unit` has the unit 1. Any other's is its own size, or its deviation.

    `noise` is below 1 where the sigmas, and so the deviations, overstate the residuals.
    """

    tolerance: float
    limit: int
    per_unit: bool | Mask
    noise: float = 1.0

    def on(self, layout: Layout) -> "Stop":
        """This rule, for all the states of a window."""
        if isinstance(self.per_unit, bool):
            return self
        return replace(self, per_unit=layout.joined([self.per_unit] * layout.states))

    def units(
        self, session: Session, program: Program, x: Floats, deviations: float = 1.0
    ) -> Floats | float:
        if self.per_unit is True:
            return 1.0
        own = np.maximum(np.abs(x), deviations * self.noise * session.spread(program))
        return own if self.per_unit is False else np.where(self.per_unit, 1, own)

    def stride(self, step: Floats) -> float:
        """The longest step of a state whose unit is 1."""
        return largest(np.abs(step) * self.per_unit)

    def is_near(self, longest: float) -> bool:
        """Whether a step of this length may be short enough. Only `reached` can tell that it is."""
        return self.per_unit is not True or longest <= 2 * self.tolerance

    def reached(
        self,
        session: Session,
        program: Program,
        x: Floats,
        step: Floats,
        previous: Floats | None = None,
    ) -> bool:
        """If this step is a small share of the `previous`, it leaves only that share of itself."""
        excess = np.abs(step) - _ROUNDING * np.abs(x)
        most, on_grid = largest(excess), self.per_unit is True
        if most <= 0 or (on_grid and most > self.tolerance):
            return most <= 0
        if on_grid and session.is_within(program, step, self.tolerance * _DEVIATIONS):
            return True
        std, rate = session.spread(program), 1.0
        if not on_grid and previous is not None and previous.any():
            rate = largest(np.abs(step / std)) / largest(np.abs(previous / std))
        units = self.units(session, program, x, _LEFT / rate if rate < _FAST else 1.0)
        scale = np.minimum(units, _DEVIATIONS * self.noise * std)
        return bool((excess <= self.tolerance * scale).all())

    def negligible(self, session: Session, program: Program, x: Floats, step: Floats) -> bool:
        """Whether steps that no longer shrink, for rounding or a solver's noise, may be ignored."""
        allowed = self.tolerance * self.units(session, program, x)
        if (np.abs(step) > _DEVIATIONS * allowed).any():
            return False
        std = self.noise * session.spread(program)
        fine = self.tolerance * _DEVIATIONS / 10 * std
        return bool((np.abs(step) <= np.maximum(fine, np.minimum(allowed, std / 100))).all())
