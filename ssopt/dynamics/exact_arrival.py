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
from ssopt.dynamics.squared import Squared, moves_alone
from ssopt.dynamics.transition import Link
from ssopt.linalg.rank import independent_rows

_SETTLED = 1e-9  # of the diagonal
_RANK = 1e-11  # a singular value of rows of unit length
# A state that decays without noise is known ever better. Beyond so many times what one reading
# tells, that adds nothing but rounding error, and at last an overflow.
_SUREST = 1e7
_MANY = 60  # states, from which the QR's time matters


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
    `squared` is there if the last frame left by that faster way.
    """

    steady: Departure | None = None
    basis: _Basis | None = None
    triangle: tuple[Sparse, Ints, Ints] | None = None
    squared: Squared | None = None

    def absorb(self, frame: Departure) -> Self:
        link, n, basis = frame.out.link, len(frame.x), self.basis
        diffuse = link.noise.vague is not None or bool(self.vague_from and self.vague is not None)
        rest = self.weights, frame.out.predict(frame.x), link.noise.vague_from if diffuse else None
        if self.steady is not None and _alike(self.steady, frame):
            return type(self)(
                self.A, *rest, 0, False, self.exact, self.steady, basis, self.triangle
            )
        pattern, i, j = triangle = self.triangle or _triangle(n)
        full, H, left, squared = self.A.indices is pattern.indices, frame.rows.A, None, None
        held = frame.C is not None or link.noise.any_exact or self.exact is not None
        if full and n >= _MANY and not (held or diffuse) and moves_alone(link):
            squared = (self.squared or Squared.of(self.A.toarray())).after(frame)
        if squared is not None:
            root = squared.root[i, j]
        else:
            if held:
                key = frame.C, link if link.noise.any_exact else None, self.exact
                if basis is None or any(a is not b for a, b in zip(key, basis.key, strict=True)):
                    basis = _basis(frame.C, link, self.exact)._replace(key=key)
                left = basis.left
            rows = i if full else entry_rows(self.A)
            root = self._by_qr(frame, rows, basis if held else None, diffuse)[i, j]
        if link.noise.any_exact and not link.holds_constants_only:
            sizes = np.maximum.reduceat(np.abs(root), pattern.indptr[:-1])
            most = _SUREST * (np.abs(H.data).max(initial=0) or np.inf)
            root /= np.maximum(sizes / most, 1)[i]
        # Once the filter has settled, keeping the matrix lets the solver keep its factor.
        settled = full and _settled(self.A, root)
        A, steady = (self.A, frame) if settled else (with_values(pattern, root), None)
        return type(self)(
            A, *rest, 0, False, left, steady, basis, triangle, None if settled else squared
        )

    def _by_qr(self, frame: Departure, rows: Ints, basis: _Basis | None, diffuse: bool) -> Floats:
        """One QR adds the readings and eliminates the old state, without squaring anything."""
        link, H, n, m = frame.out.link, frame.rows.A, len(frame.x), len(frame.weights)
        # Rows of next to nothing go first, to be spent on an old state of which nothing is known.
        top = n * (link.noise.any_exact or diffuse)
        stack, read = np.zeros((top + n + m + len(link.dense), 2 * n), order="F"), entry_rows(H)
        stack[top + rows, self.A.indices] = self.A.data
        stack[top + n + read, H.indices] = np.sqrt(frame.weights)[read] * H.data
        stack[top + n + m :] = link.dense * np.sqrt(link.noise.weights / frame.out.scale)[:, None]
        if basis is not None:
            old, new = stack[:, :n], stack[:, n:]
            new = new if basis.driven is None else new + old @ basis.driven
            stack = np.asfortranarray(np.hstack([old @ basis.free, new]))
        spent = np.arange(stack.shape[1] - n)
        if top:
            stack[spent, spent] = 1e-14 * np.abs(stack[:, spent]).max(axis=0, initial=0)
        return np.asarray(
            dgeqrf(stack, lwork=64 * n, overwrite_a=True)[0][len(spent) :, len(spent) :]
        )


def _settled(before: Sparse, root: Floats) -> bool:
    """Whether a triangle is what it was, but for signs. Most often its diagonal tells."""
    first = before.indptr[:-1]
    room = _SETTLED * np.abs(root[first])
    if largest(np.abs(np.abs(root[first]) - np.abs(before.data[first])) - room) > 0:
        return False
    change = np.abs(np.abs(root) - np.abs(before.data))
    return largest(change - room.repeat(np.diff(before.indptr))) <= 0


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
