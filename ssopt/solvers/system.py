"""A program's terms and constraints as one stack of rows, kept while the pattern stays."""

from functools import cached_property
from typing import cast

import numpy as np

from ssopt.arrays import Floats, Mask, Sparse, same_pattern, same_values, with_values
from ssopt.formulation.losses import Huber, Loss
from ssopt.formulation.program import Program
from ssopt.formulation.terms import Constraints
from ssopt.linalg.augmented import reciprocal
from ssopt.linalg.bordered import Border, Whole
from ssopt.linalg.factor import ILL_CONDITIONED, Factor, RankError
from ssopt.linalg.gain import Gain
from ssopt.linalg.parts import Parts
from ssopt.linalg.rank import independent_rows
from ssopt.linalg.refit import Refit

# How much stiffer than the terms a constraint is in an augmented Lagrangian.
PENALTY = 1e3
# With more entries than this, there is memory for one factor only, which all uses then share.
_HUGE = 1_500_000
_DRAWS = 4
_WILD = 300  # sigmas
# What a sum of a few products can lose, relative to the sum of their sizes.
_ROUNDING = 1e-14
_FAINT = 1e-16  # of the median column's squares
_NONE: Floats = np.zeros(0)


def _blocks(program: Program) -> list[Sparse]:
    constraints = [] if program.constraints is None else [program.constraints.C]
    return [term.A for term in program.terms] + constraints


class System:
    """The first `m` rows of `A` are the terms', with `b` and `w`; the rest are constraints.

    Among the constraints, `equal` marks the equalities and `exact` an independent set of them.
    """

    def __init__(self, program: Program) -> None:
        self._patterns = _blocks(program)
        self.gain = Gain(self._patterns)
        self.A, self.At, self.n = self.gain.A, self.gain.At, self.gain.n
        offsets = self.gain.offsets
        self.slices = [slice(*offsets[k : k + 2]) for k in range(len(program.terms))]
        self.m = offsets[len(program.terms)]
        self.huge = self.A.nnz > _HUGE
        self.constrained = program.constraints is not None
        self.program: Program | None = None
        self.w = self.lower = self.upper = _NONE
        self.equal: Mask = np.zeros(0, bool)
        self.exact, self._C = self.equal, _NONE
        self._limits: Constraints | None = None
        self._weights: Floats | None = None
        self._penalised: Floats | None = None
        self.load(program)

    @cached_property
    def factor(self) -> Factor:
        return Factor(self.gain, self.border)

    @cached_property
    def border(self) -> Border | None:
        return Border(self.gain) if Border.suits(self.gain) else None

    def fits(self, program: Program) -> bool:
        blocks = _blocks(program)
        return (
            len(program.terms) == len(self.slices)
            and len(blocks) == len(self._patterns)
            and all(map(same_pattern, blocks, self._patterns))
        )

    def load(self, program: Program) -> None:
        """Take in what has changed. `w` stays the same object while its values stay."""
        if program is self.program:
            return
        self.program, terms = program, program.terms
        self.gain.update(_blocks(program))
        self.b = terms[0].b if len(terms) == 1 else np.concatenate([t.b for t in terms])
        w = terms[0].weights if len(terms) == 1 else np.concatenate([t.weights for t in terms])
        if not same_values(w, self.w):
            self.w, self._unit = w, bool((w == 1).all())
            self._weights = self._penalised = None
        self.quadratic = all(term.loss.form == "quadratic" for term in terms)
        if (given := program.constraints) is not None and given is not self._limits:
            self._limits = given
            self.lower, self.upper, equal = given.lower, given.upper, given.lower == given.upper
            # New values hardly ever make rows dependent, but they readily undo that.
            loosened = given.C.data is not self._C and not same_values(self.exact, self.equal)
            if loosened or not same_values(equal, self.equal):
                self.equal, self.exact, self._C = equal, equal.copy(), given.C.data
                if equal.any():
                    self.exact[equal] = independent_rows(given.C[equal])
                self._weights = self._penalised = None

    def weighted_terms(self) -> list[tuple[Loss, slice]]:
        """The convex losses that are known only by their weight, and their rows."""
        assert self.program is not None
        parts = zip(self.program.terms, self.slices, strict=True)
        return [(term.loss, rows) for term, rows in parts if term.loss.form == "weighted"]

    def weigh(self, values: Floats) -> Floats:
        return values if self._unit else self.w * values

    def stack(self, terms: Floats, constraints: Floats | float = 0.0) -> Floats:
        """One value a row, from the terms' and the constraints'."""
        if not self.constrained:
            return terms
        stacked = np.empty(self.A.shape[0])
        stacked[: self.m], stacked[self.m :] = terms, constraints
        return stacked

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        """The terms' residuals, and C x."""
        fit = self.A @ x
        return self.b - fit[: self.m], fit[self.m :]

    @property
    def weights(self) -> Floats:
        """The terms' weights, and an infinite one on each equality: the rows that determine x."""
        if self._weights is None:
            self._weights = self.stack(self.w, np.where(self.exact, np.inf, 0.0))
        return self._weights

    @property
    def penalised(self) -> Floats:
        """Finite weights that determine x too, for a solver that meets equalities its own way."""
        if self._penalised is None:
            self._penalised = self.stack(self.w, PENALTY * self.stiffness * self.equal)
        return self._penalised

    @property
    def targets(self) -> Floats:
        return self.stack(self.b, np.where(self.equal, self.lower, 0.0))

    def refit(self, anew: bool) -> Refit | None:
        """Cheap steps on the first term's rows, unless the rows have proved ill-conditioned."""
        if not self.factor.condition < ILL_CONDITIONED:
            return None
        if self.huge:
            self.factor.release()
        self._refit.weigh(self.w, anew)
        return self._refit

    @cached_property
    def _refit(self) -> Refit:
        gain, m, factor = self.gain, self.slices[0].stop, self.factor
        if self.border is not None:
            return Refit(gain, m, Whole(gain, self.border))
        assert factor.ldl is not None
        order = factor.ldl.factors()[2]
        if not self.huge:
            return Refit(gain, m, Parts(gain, order))
        factor.ldl = None  # before the parts take up as much again
        factor.ldl = Parts(gain, order)
        return Refit(gain, m, factor.ldl)

    def rounding(self, x: Floats) -> Floats:
        """How much of each row's value at an x of this size may be rounding error."""
        sizes = with_values(self.A, np.abs(self.A.data)) @ np.abs(x)
        return _ROUNDING * (sizes + np.abs(self.targets))

    def noise(self, residual: float) -> float:
        """The unit of tolerances: one sigma, or less if the sigmas overstate the residuals.

        It is at least a thousandth of the readings' size, since exact readings leave none.
        """
        if residual >= 1:
            return 1.0
        size = np.sqrt(self.b @ self.b / self.m)
        return float(min(1.0, max(residual, 1e-3 * size))) if size else 1.0

    def spread(self) -> Floats:
        """Each unknown's standard deviation with all readings in full, to a factor of two."""
        weights = self.weights.copy()
        readings = weights[self.slices[0]]
        # A few missing ones do not matter enough for another factorisation.
        if readings.mean() < 0.99 or not np.isin(readings, (0, 1)).all():
            readings[:] = 1
        self.factor.update(weights, stale=True)
        errors = self.factor.errors(_DRAWS)
        return np.maximum(np.sqrt((errors**2).mean(0)), self.factor.scale)

    def rough_optimum(self) -> Floats:
        """The least-squares fit, freed from wild readings if the loss would ignore them.

        It is zero if there is no single fit.
        """
        targets = self.targets
        h, x, straight = self.weights, np.zeros(self.n), np.isfinite(self.kinks())
        for _ in range(30):
            try:
                self.factor.update(h)
            except RankError:
                break
            before, x = x, x + self.factor.fit(targets - self.A @ x)
            size = np.abs(self.evaluate(x)[0]) * (straight & (self.w > 0))
            if size.max() < _WILD or np.abs(self.A @ (x - before)).max() < 10:
                break
            ordinary = max(10.0, float(np.median(size[straight])))
            h = self.weights * self.stack(ordinary / np.maximum(size, ordinary), 1.0)
        return x

    def kinks(self) -> Floats:
        """Where each row's loss turns straight: zero, Huber's threshold, or never."""
        assert self.program is not None
        kinks = self.thresholds()
        for term, rows in zip(self.program.terms, self.slices, strict=True):
            if term.loss.form == "absolute":
                kinks[rows] = 0
        return kinks

    def thresholds(self) -> Floats:
        """Each row's Huber threshold; infinite for any other loss."""
        assert self.program is not None
        a = np.full(self.m, np.inf)
        for term, rows in zip(self.program.terms, self.slices, strict=True):
            if term.loss.form == "huber":
                a[rows] = cast(Huber, term.loss).a
        return a

    @cached_property
    def stiffness(self) -> Floats:
        """For each constraint, the weight at which it pulls on x as hard as the terms do."""
        if not self.constrained:
            return _NONE
        C = self.A[self.m :]
        return reciprocal(with_values(C, C.data**2) @ self.column_scale**2)

    @cached_property
    def constraint_sigma(self) -> Floats:
        return self.stiffness**-0.5

    @cached_property
    def column_scale(self) -> Floats:
        """The change in each unknown that moves the residuals by one sigma."""
        diagonal = self.gain.diagonal(self.stack(np.ones(self.m)))
        if (seen := diagonal > 0).any() and self.equal.any():
            # Where an equality holds an unknown, a column of mere rounding would unhinge that.
            held = np.bincount(self.A[self.m :][self.equal].indices, minlength=self.n) > 0
            seen &= ~held | (diagonal > _FAINT * np.median(diagonal[seen]))
        return np.where(seen, diagonal, np.median(diagonal[seen]) if seen.any() else 1.0) ** -0.5


class LastAnswer:
    """A solver's last answer, as the origin of its next."""

    _x: Floats | None = None
    _size = 0.0

    def keep(self, system: System, x: Floats) -> None:
        self._x, self._size = x, float(system.b @ system.b)

    def near(self, system: System) -> Floats | None:
        """None after far larger readings: the change from there would be mostly rounding."""
        x, self._x = self._x, None
        return x if self._size <= 1e6 * (system.b @ system.b) else None
