"""The arrival cost of the Kalman filter: equation (17) of Chen (2017)."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg.lapack import dgeqrf

from ssopt.arrays import (
    Floats,
    Ints,
    Sparse,
    compact,
    entry_rows,
    largest,
    same_values,
    with_values,
)
from ssopt.dynamics.arrival import Arrival, Departure
from ssopt.dynamics.transition import Link
from ssopt.linalg.rank import independent_rows

_SETTLED = 1e-9  # of the diagonal
_RANK = 1e-11  # a singular value of rows of unit length
# A state that decays without noise is known ever better. Beyond so many times what one reading
# tells, that adds nothing but rounding error, and at last an overflow.
_SUREST = 1e7


class _Basis(NamedTuple):
    """Under some equalities, the old state is `free` y + `driven` x_new, and `left` x_new is 0."""

    key: tuple[object, ...]
    free: Floats
    driven: Floats | None = None
    left: Sparse | None = None


@dataclass(frozen=True, eq=False)
class ExactArrival(Arrival):
    """The covariance as the square root of its inverse, which is dense.

    `steady` is a frame that left it as it was, and `triangle` its pattern, rows and columns.
    """

    steady: Departure | None = None
    basis: _Basis | None = None
    triangle: tuple[Sparse, Ints, Ints] | None = None

    def absorb(self, frame: Departure) -> Self:
        link, n, basis = frame.out.link, len(frame.x), self.basis
        diffuse = link.noise.vague is not None or bool(self.vague_from and self.vague is not None)
        rest = self.weights, frame.out.predict(frame.x), link.noise.vague_from if diffuse else None
        if self.steady is not None and _alike(self.steady, frame):
            return type(self)(
                self.A, *rest, 0, False, self.exact, self.steady, basis, self.triangle
            )
        pattern, i, j = triangle = self.triangle or _triangle(n)
        full, H, m = self.A.indices is pattern.indices, frame.rows.A, len(frame.weights)
        # One QR adds the readings and eliminates the old state, without squaring anything. Rows
        # of next to nothing go first, to be spent on an old state of which nothing is known.
        top = n * (link.noise.any_exact or diffuse)
        stack, rows = np.zeros((top + n + m + len(link.dense), 2 * n), order="F"), entry_rows(H)
        stack[top + (i if full else entry_rows(self.A)), self.A.indices] = self.A.data
        stack[top + n + rows, H.indices] = np.sqrt(frame.weights)[rows] * H.data
        stack[top + n + m :] = link.dense * np.sqrt(link.noise.weights / frame.out.scale)[:, None]
        left = None
        if frame.C is not None or link.noise.any_exact or self.exact is not None:
            key = frame.C, link if link.noise.any_exact else None, self.exact
            if basis is None or any(a is not b for a, b in zip(key, basis.key, strict=True)):
                basis = _basis(frame.C, link, self.exact)._replace(key=key)
            old, new, left = stack[:, :n], stack[:, n:], basis.left
            new = new if basis.driven is None else new + old @ basis.driven
            stack = np.asfortranarray(np.hstack([old @ basis.free, new]))
        spent = np.arange(stack.shape[1] - n)
        if top:
            stack[spent, spent] = 1e-14 * np.abs(stack[:, spent]).max(axis=0, initial=0)
        root = dgeqrf(stack, lwork=64 * n, overwrite_a=True)[0][len(spent) :, len(spent) :][i, j]
        if link.noise.any_exact and not link.holds_constants_only:
            sizes = np.maximum.reduceat(np.abs(root), pattern.indptr[:-1])
            most = _SUREST * (np.abs(H.data).max(initial=0) or np.inf)
            root /= np.maximum(sizes / most, 1)[i]
        # Once the filter has settled, keeping the matrix lets the solver keep its factor.
        room = _SETTLED * np.abs(root[pattern.indptr[i]])
        settled = full and largest(np.abs(np.abs(root) - np.abs(self.A.data)) - room) <= 0
        A, steady = (self.A, frame) if settled else (with_values(pattern, root), None)
        return type(self)(A, *rest, 0, False, left, steady, basis, triangle)


def _triangle(n: int) -> tuple[Sparse, Ints, Ints]:
    i, j = np.triu_indices(n)
    return compact(sp.csr_array((np.ones(len(i)), (i, j)))), i, j


def _alike(a: Departure, b: Departure) -> bool:
    same = a.rows.A is b.rows.A and a.C is b.C and a.out.link is b.out.link
    return same and a.out.scale == b.out.scale and same_values(a.weights, b.weights)


def _basis(C: Sparse | None, link: Link, known: Sparse | None) -> _Basis:
    """From the frame's equalities, the link's rows without noise, and what was known exactly."""
    n = len(link.noise.fixed)
    rows = np.zeros((0, n)) if C is None else C[independent_rows(C)].toarray()
    if not link.noise.any_exact and known is None:
        return _Basis((), scipy.linalg.qr(rows.T)[0][:, len(rows) :])
    hard = link.dense[link.noise.exact]
    if known is not None:
        hard = np.vstack([hard, np.pad(known.toarray(), ((0, 0), (0, n)))])
    hard = hard / np.linalg.norm(hard, axis=1)[:, None]
    inverse, free, unmet = _inverse(hard[:, :n])
    driven, left = -inverse @ hard[:, n:], unmet @ hard[:, n:]
    # What the frame's equalities would say of the new state alone is left to the new state's own.
    if len(rows):
        rows = rows / np.linalg.norm(rows, axis=1)[:, None]
        inverse, within, _ = _inverse(rows @ free)
        driven, free = driven - free @ inverse @ rows @ driven, free @ within
    left = left[np.abs(left).max(axis=1, initial=0) > _RANK]
    return _Basis((), free, driven, compact(sp.csr_array(left)) if len(left) else None)


def _inverse(M: Floats) -> tuple[Floats, Floats, Floats]:
    """The pseudo-inverse, the null space in columns, and the left null space in rows."""
    U, sizes, Vt = np.linalg.svd(M)
    rank = np.count_nonzero(sizes > _RANK)
    return Vt[:rank].T / sizes[:rank] @ U[:, :rank].T, Vt[rank:].T, U[:, rank:].T
