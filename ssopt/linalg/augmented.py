"""Least squares and null spaces by the augmented system, which does not square the conditioning."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from ssopt.arrays import Floats, Mask, Sparse, scale_rows, stacked, transposed, with_values
from ssopt.linalg.patterns import unit_rows

# A singular value of the equilibrated matrix below this counts as zero.
RANK_TOLERANCE = 3e-13
# One above this is so far from it that one solve can tell.
_CLEAR = 1e-8
# An entry of a null vector of order one below this is rounding error.
NULL_ENTRY = 1e-8


def row_norms(A: Sparse) -> Floats:
    return np.sqrt(with_values(A, A.data**2) @ np.ones(A.shape[1]))


def reciprocal(values: Floats) -> Floats:
    """1 / values, and 1 where a value is zero."""
    return 1 / np.where(values > 0, values, 1.0)


def equilibrate(A: Sparse) -> tuple[Sparse, Floats, Floats]:
    """diag(rows) A diag(columns) with rows and columns near unit length, and those two scalings."""
    rows, columns = np.ones(A.shape[0]), np.ones(A.shape[1])
    for _ in range(2):
        by_row = reciprocal(row_norms(A))
        A = scale_rows(A, by_row)
        by_column = reciprocal(np.sqrt(np.bincount(A.indices, A.data**2, A.shape[1])))
        A = with_values(A, A.data * by_column[A.indices])
        rows, columns = rows * by_row, columns * by_column
    return A, rows, columns


def _augmented(A: Sparse, top: Floats, bottom: float) -> sp.csc_array:
    """[diag(top) A; A' bottom I]. It is symmetric, so its rows serve as its columns."""
    m, n = A.shape
    upper = sp.hstack([unit_rows(np.arange(m), m, top), A], "csr")
    lower = sp.hstack([A.T.tocsr(), unit_rows(np.arange(n), n, bottom)], "csr")
    K = stacked([upper, lower])
    K.eliminate_zeros()
    return transposed(K)


def _lu(K: sp.csc_array) -> SuperLU:
    """A grid's factor has next to no supernodes, and SuperLU is faster if it looks for none."""
    return splu(K, relax=2, panel_size=2)


class AugmentedSystem:
    """Hachtel's form of (A' diag(h) A) x = A'y, factored by LU with pivoting.

    A row of infinite weight is the equality A[i] x = y[i].
    """

    def __init__(self, A: Sparse, h: Floats, maybe_singular: bool = False) -> None:
        self._used = (h > 0) & (row_norms(A) > 0)
        self._unused = A[~self._used].T
        B, self._rows, self._columns = equilibrate(A[self._used])
        h = h[self._used]
        variance = self._rows**2 / h
        # A small first block makes LU pivot on B, and not on the block, which would form B'B.
        self._alpha = 1e-3 / (variance.max() or 1.0)
        # It must take the most exact rows first, or the rest lose their digits (Powell and Reid).
        least = variance[variance > 0].min() if variance.any() else 1.0
        first = np.sqrt((variance.max() or 1.0) / np.maximum(variance, 1e-8 * least))
        self._targets = first * self._rows / np.where(h == np.inf, 1.0, h)
        # SuperLU can fail badly on a matrix that is singular by its pattern, hence the corner.
        self._B, self._K = B, _augmented(B, self._alpha * variance, -1e-60 * maybe_singular)
        self._order = np.r_[first, np.ones(B.shape[1])]
        self._K.data *= self._order[self._K.indices]
        self._lu = _lu(self._K)

    def is_clear_of_null(self, response: Floats) -> bool:
        """Whether the response to a random g is far from a null vector, which would swamp it."""
        x = response / self._columns
        return bool(np.linalg.norm(self._B @ x) > _CLEAR * np.linalg.norm(x))

    def solve(
        self, y: Floats, g: Floats | float = 0.0, refined: bool = True
    ) -> tuple[Floats, Floats]:
        """x of (A' diag(h) A) x = A'y + g, and each row's slope y - h A x."""
        g = g + self._unused @ y[~self._used]
        rhs = np.concatenate([self._targets * y[self._used], -self._columns * g / self._alpha])
        if refined:
            solution = self._lu.solve(rhs)
            solution += self._lu.solve(rhs - self._K @ solution)
        else:  # K is symmetric but for its scales, and the transposed solve is twice as fast
            solution = self._order * self._lu.solve(rhs / self._order, "T")
        slopes, count = y.copy(), len(self._rows)
        slopes[self._used] = self._alpha * self._rows * solution[:count]
        return self._columns * solution[count:], slopes


def null_vectors(A: Sparse, count: int = 2, seed: int = 0) -> tuple[Floats, Floats]:
    """Random vectors N projected on the equilibrated A's null space, and the columns' scaling.

    A @ (scaling * N) is zero. N is zero if A has full column rank, and otherwise, with
    probability one, non-zero in just the rows of the undetermined unknowns.
    """
    B, _, columns = equilibrate(A)
    (m, n), delta = B.shape, RANK_TOLERANCE
    lu = _lu(_augmented(B, np.full(m, delta), -delta))
    N = np.random.default_rng(seed).standard_normal((n, count))
    for _ in range(5):  # each pass multiplies by delta^2 / (singular value^2 + delta^2)
        N = -delta * lu.solve(np.vstack([np.zeros((m, count)), N]))[m:]
    N[np.abs(N).max(axis=1) < NULL_ENTRY] = 0
    return N, columns


def undetermined(A: Sparse) -> Mask:
    """Which unknowns A x = b leaves free."""
    return np.asarray(null_vectors(A)[0].any(axis=1))
