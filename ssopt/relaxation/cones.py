"""The relaxation itself, in cvxpy: W need not be V V*, but only positive semidefinite.

It is an extension like any other, on a program whose unknowns are a `Lifting`'s.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Sparse
from ssopt.errors import InputError
from ssopt.relaxation.lifting import Lifting


@dataclass(frozen=True, eq=False)
class Cones:
    """The cones, and then the user's own `extend`, whose statement also has `W`."""

    lifting: Lifting
    extend: Callable[[Any], None] | None

    def __call__(self, statement: Any) -> None:
        x = statement.x
        for size, rows in self.lifting.blocks.items():
            blocks = [_second_order(rows, x)] if size == 2 else _semidefinite(size, rows, x)
            statement.constrain("psd", *blocks)
        if self.extend is not None:
            statement.W = lambda buses, others=None: self._entries(x, buses, others)
            self.extend(statement)

    def _entries(self, x: cp.Expression, buses: Any, others: Any) -> Any:
        net, own = self.lifting.net, others is None
        ends = np.broadcast_arrays(np.atleast_1d(buses), buses if own else others)
        i, j = (net.positions(end.tolist()) for end in ends)
        for k in np.flatnonzero(~self.lifting.has(i, j))[:1]:
            raise InputError(
                f"W has no entry for buses {ends[0][k]} and {ends[1][k]}, which share no block."
            )
        rows = self.lifting.entries(i, j)
        return rows.real @ x if own else (rows.real @ x, rows.imag @ x)


def _second_order(rows: Sparse, x: cp.Expression) -> cp.Constraint:
    """[[a, c], [conj c, b]] is PSD if a b >= |c|^2, which is a rotated cone."""
    a, c, b = rows[0::4].real, rows[1::4], rows[3::4].real
    return cp.SOC((a + b) @ x, cp.vstack([(a - b) @ x, 2 * c.real @ x, 2 * c.imag @ x]))


def _semidefinite(size: int, rows: Sparse, x: cp.Expression) -> list[cp.Constraint]:
    """A Hermitian H is PSD if [[Re H, -Im H], [Im H, Re H]] is, even less one row and column.

    That real matrix has each eigenvalue twice, so by interlacing the smallest one stays.
    """
    count, order = rows.shape[0], 2 * size - 1
    own, parts = np.arange(size**2).reshape(size, size), [rows.real, rows.imag, -rows.imag]
    real = np.block([[own, 2 * count + own], [count + own, own]])
    kept = np.delete(np.delete(real, size, 0), size, 1).ravel()
    every = sp.vstack(parts, "csr")
    every.eliminate_zeros()
    return [
        cp.reshape(every[first + kept] @ x, (order, order), order="C") >> 0
        for first in range(0, count, size**2)
    ]
