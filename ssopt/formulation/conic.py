"""The conic form, which any convex program can take.

minimise    y'P y / 2 + q'y + offset
subject to  b - A y in the cones
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Ints, Sparse

# What a program asks of a solver, beyond a linear cost and equalities.
Need = Literal["squares", "inequalities", "cones", "integers"]


@dataclass(frozen=True)
class Cones:
    """The rows, in this order. A PSD block has its upper triangle by columns, as in Clarabel.

    A power cone with exponents a holds prod(s[:-1] ** a) >= |s[-1]|.
    """

    zero: int = 0
    nonneg: int = 0
    second_order: tuple[int, ...] = ()
    psd: tuple[int, ...] = ()
    exponential: int = 0
    power: tuple[tuple[float, ...], ...] = ()

    @property
    def linear(self) -> int:
        return self.zero + self.nonneg

    @cached_property
    def sizes(self) -> list[Ints]:
        """For each of the six kinds, the number of rows in each of its cones."""
        triangles, powers = [k * (k + 1) // 2 for k in self.psd], [len(a) + 1 for a in self.power]
        rest = self.second_order, triangles, [3] * self.exponential, powers
        return [np.ones(self.zero, int), np.ones(self.nonneg, int)] + [
            np.array(sizes, int) for sizes in rest
        ]

    @cached_property
    def owner(self) -> Ints:
        """The number of each row's cone."""
        sizes = np.concatenate(self.sizes)
        return np.arange(len(sizes)).repeat(sizes)

    @staticmethod
    def joined(each: Sequence["Cones"]) -> tuple["Cones", Ints]:
        """All these cones, and the order into which that puts their rows."""
        kinds = [np.arange(6).repeat([sizes.sum() for sizes in own.sizes]) for own in each]
        whole = Cones(
            sum(own.zero for own in each),
            sum(own.nonneg for own in each),
            tuple(size for own in each for size in own.second_order),
            tuple(size for own in each for size in own.psd),
            sum(own.exponential for own in each),
            tuple(exponents for own in each for exponents in own.power),
        )
        return whole, np.argsort(np.concatenate(kinds), kind="stable")


def _none() -> Ints:
    return np.zeros(0, int)


@dataclass(frozen=True, eq=False)
class Conic:
    """The columns `integers` take whole values, and those of them that are `binary`, 0 or 1.

    A matrix that has not changed is the same object.
    """

    P: Sparse
    q: Floats
    offset: float
    A: Sparse
    b: Floats
    cones: Cones
    integers: Ints = field(default_factory=_none)
    binary: Ints = field(default_factory=_none)

    @staticmethod
    def of_rows(A: Sparse, b: Floats, cones: Cones) -> "Conic":
        """Constraints with no cost."""
        n = A.shape[1]
        return Conic(sp.csr_array((n, n)), np.zeros(n), 0.0, A, b, cones)

    @property
    def needs(self) -> set[Need]:
        found: dict[Need, bool] = {
            "squares": self.P.nnz > 0,
            "inequalities": len(self.b) > self.cones.zero,
            "cones": len(self.b) > self.cones.linear,
            "integers": len(self.integers) > 0,
        }
        return {need for need, there in found.items() if there}

    def objective(self, y: Floats) -> float:
        return float(y @ (self.P @ y / 2 + self.q)) + self.offset

    def shifted(self, y: Floats) -> "Conic":
        """The same program in the change from y."""
        q, b = self.q + self.P @ y, self.b - self.A @ y
        return replace(self, q=q, offset=self.objective(y), b=b)

    def among(self, columns: Ints) -> "Conic":
        """The continuous program in these unknowns, with the others at zero."""
        P, A = self.P[columns][:, columns], self.A[:, columns]
        return Conic(P, self.q[columns], self.offset, A, self.b, self.cones)
