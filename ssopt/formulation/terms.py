"""The parts of a program."""

from dataclasses import dataclass

import numpy as np

from ssopt.arrays import Floats, Ints, Sparse
from ssopt.formulation.losses import Loss


@dataclass(frozen=True, eq=False)
class Term:
    """weights . loss(b - A x), row by row. `A` (sparse) and `b` are already divided by sigma."""

    name: str
    loss: Loss
    A: Sparse
    b: Floats
    weights: Floats

    def residual(self, x: Floats) -> Floats:
        return self.b - self.A @ x

    def cost(self, x: Floats) -> float:
        return self.loss.weighted_cost(self.residual(x), self.weights)

    def __repr__(self) -> str:
        return f"<Term {self.name}: {self.loss!r} on {len(self.b)} rows>"


@dataclass(frozen=True, eq=False)
class Constraints:
    """lower <= C x <= upper. A limit may be infinite, and equal limits make an equality."""

    C: Sparse
    lower: Floats
    upper: Floats

    def __repr__(self) -> str:
        return f"<Constraints: {len(self.lower)} rows>"


def sides(lower: Floats, upper: Floats) -> list[Ints]:
    """The rows that are equalities, that have an upper limit, and that have a lower one."""
    equal = lower == upper
    masks = equal, np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    return [np.flatnonzero(mask) for mask in masks]
