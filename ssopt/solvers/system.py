"""A program's terms and constraints as one stack of rows, kept while the pattern stays."""

from functools import cached_property

import numpy as np

from ssopt.arrays import Floats, Sparse, same_pattern, same_values, with_values
from ssopt.formulation.losses import Absolute, Huber, Quadratic
from ssopt.formulation.program import Program
from ssopt.linalg.augmented import reciprocal
from ssopt.linalg.factor import Factor, RankError
from ssopt.linalg.gain import Gain

# How much stiffer than the terms a constraint is, where a penalty stands in for it.
PENALTY = 1e3
_WILD = 300  # sigmas
_NONE: Floats = np.zeros(0)


def _blocks(program: Program) -> list[Sparse]:
    constraints = [] if program.constraints is None else [program.constraints.C]
    return [term.A for term in program.terms] + constraints


class System:
    """The first `m` rows of `A` are the terms', with `b` and `w`; the rest are constraints."""

    def __init__(self, program: Program) -> None:
        self._patterns = _blocks(program)
        self.gain = Gain(self._patterns)
        self.factor = Factor(self.gain)
        self.A, self.At, self.n = self.gain.A, self.gain.At, self.gain.n
        offsets = self.gain.offsets
        self.slices = [slice(*offsets[k : k + 2]) for k in range(len(program.terms))]
        self.m = offsets[len(program.terms)]
        self.constrained = program.constraints is not None
        self.program: Program | None = None
        self.w = self.lower = self.upper = _NONE
        self._weights: Floats | None = None
        self.load(program)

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
            self.w, self._unit, self._weights = w, bool((w == 1).all()), None
        self.quadratic = all(type(term.loss) is Quadratic for term in terms)
        if program.constraints is not None:
            self.lower, self.upper = program.constraints.lower, program.constraints.upper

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
        """The terms' weights, and a penalty on each equality: the rows that determine x."""
        if self._weights is None:
            equal = self.lower == self.upper
            self._weights = self.stack(self.w, PENALTY * self.stiffness * equal)
        return self._weights

    def rough_optimum(self) -> Floats:
        """The least-squares fit, freed from wild readings if the loss would ignore them.

        It is zero if there is no single fit.
        """
        targets = self.stack(self.b, np.where(self.lower == self.upper, self.lower, 0.0))
        h, x, straight = self.weights, np.zeros(self.n), np.isfinite(self.kinks())
        for _ in range(30):
            try:
                self.factor.update(h)
            except RankError:
                break
            before, x = x, x + self.factor.solve(h * (targets - self.A @ x))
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
            if type(term.loss) is Absolute:
                kinks[rows] = 0
        return kinks

    def thresholds(self) -> Floats:
        """Each row's Huber threshold; infinite for any other loss."""
        assert self.program is not None
        a = np.full(self.m, np.inf)
        for term, rows in zip(self.program.terms, self.slices, strict=True):
            if type(term.loss) is Huber:
                a[rows] = term.loss.a
        return a

    @cached_property
    def stiffness(self) -> Floats:
        """For each constraint, the weight at which it pulls on x as hard as the terms do."""
        if not self.constrained:
            return _NONE
        C = self.A[self.m :]
        return reciprocal(with_values(C, C.data**2) @ self.column_scale**2)

    @cached_property
    def column_scale(self) -> Floats:
        """The change in each unknown that moves the residuals by one sigma."""
        diagonal = self.gain.diagonal(self.stack(np.ones(self.m)))
        seen = diagonal > 0
        return np.where(seen, diagonal, np.median(diagonal[seen]) if seen.any() else 1.0) ** -0.5
