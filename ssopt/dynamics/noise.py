"""Variances as users give them, and the rows that whiten them."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ssopt.arrays import (
    Floats,
    Ints,
    Mask,
    Sparse,
    as_floats,
    as_sparse,
    compact,
    require,
    sums,
    with_values,
)
from ssopt.errors import InputError
from ssopt.linalg.augmented import row_norms
from ssopt.linalg.patterns import unit_rows

DENSE_AT_MOST = 3000  # states
_SINGULAR = 1e-12  # an eigenvalue of the correlation matrix


class Precision(NamedTuple):
    """A variance, given by its inverse: rows' diag(weights) rows.

    That can be sparse where the variance itself is dense. It may leave out the extra unknowns.
    """

    rows: Any
    weights: Any


class Noise:
    """An error w of n values. Row i of `W` w has unit variance or, if `exact[i]`, is zero.

    A variance is a scalar, a diagonal or a matrix. It may leave out the last states, which then
    have the variances `rest`. An infinite one gives a row of zeros, which says nothing.
    One of `vague_from` or more only says "unknown", and nobody expects errors that large.
    """

    def __init__(
        self, variance: Any, n: int, rest: Floats, name: str, vague_from: float, zero: bool
    ) -> None:
        diagonal, coupled, block = _read(variance, n, rest, name)
        rule = "zero or more" if zero else "positive"
        if len(coupled):
            rows, null = _whitened(block, name, zero)
        require(diagonal >= 0 if zero else diagonal > 0, diagonal, name, rule)
        self.vague_from, self.is_diagonal = vague_from, not len(coupled)
        self.exact: Mask = diagonal == 0
        self.fixed: Mask = diagonal == 0  # states, where `exact` has rows
        roots = np.where(self.exact, 1.0, diagonal) ** -0.5
        self.W = unit_rows(np.arange(n), n, roots)
        if len(coupled):
            self.exact[coupled] = null
            pick, roots[coupled] = unit_rows(coupled, n), 0
            self.W = compact(
                sp.csr_array(sp.diags_array(roots) + pick.T @ sp.csr_array(rows) @ pick)
            )
        self.weights: Floats = 1.0 - self.exact
        self.any_exact, self.memoryless = bool(self.exact.any()), not self.W.data.any()

    @cached_property
    def variance(self) -> float:
        """The usual variance of the states that have a finite one above zero."""
        W = self.W
        information = sums(
            W.indices, W.data**2 * self.weights.repeat(np.diff(W.indptr)), W.shape[1]
        )
        if information.any():
            return float(1 / np.median(information[information > 0]))
        return 0.0 if self.exact.all() else np.inf

    @cached_property
    def vague(self) -> Sparse | None:
        mixes = vague_directions(self.W[~self.exact], self.vague_from)
        rows = unit_rows(np.flatnonzero(~self.exact), len(self.exact))
        return None if mixes is None else mixes @ rows


class RowNoise(Noise):
    """An error whose precision is given by rows `W`. Their last keep so many states `fixed`."""

    def __init__(self, W: Sparse, weights: Floats, fixed: int, vague_from: float) -> None:
        self.W, self.weights = W, np.concatenate([weights, np.zeros(fixed)])
        self.exact, self.fixed = (np.arange(size) >= size - fixed for size in W.shape)
        self.vague_from, self.is_diagonal, self.vague = vague_from, False, None
        self.any_exact, self.memoryless = fixed > 0, False


def vague_directions(W: Sparse, variance: float) -> Sparse | None:
    """Orthonormal sums of a whitener's rows that have at least this variance, if any do."""
    least = 1.001 / variance**0.5
    # Only the rows that share a state are dense.
    shared = with_values(W, np.ones(W.nnz)) @ np.bincount(W.indices, minlength=W.shape[1]) > 1
    mixes = unit_rows(np.flatnonzero(~shared & (row_norms(W) <= least)), W.shape[0])
    if shared.any():
        block = W[shared]
        U, sizes, _ = scipy.linalg.svd(block[:, np.unique(block.indices)].toarray())
        found = sp.csr_array(U.T[sizes <= least]) @ unit_rows(np.flatnonzero(shared), W.shape[0])
        mixes = sp.vstack([mixes, found], "csr")
    return mixes if mixes.shape[0] else None


def _read(variance: Any, n: int, rest: Floats, name: str) -> tuple[Floats, Ints, Floats]:
    """Each state's variance, the states that are correlated with others, and their covariance."""
    values = as_sparse(variance, name) if sp.issparse(variance) else as_floats(variance, name)
    own = n - len(rest)
    if values.shape not in ((), (n,), (own,), (n, n), (own, own)):
        raise InputError(
            f"{name} must be a scalar, {own} variances or a {own} by {own} matrix, "
            f"but has shape {values.shape}."
        )
    coupled, block = np.zeros(0, int), np.zeros((0, 0))
    if values.ndim == 2:
        i, j = values.nonzero()
        coupled = np.union1d(i[i != j], j[i != j])
        if len(coupled) > DENSE_AT_MOST and sp.issparse(values):
            raise InputError(
                f"{name} must be diagonal beyond {DENSE_AT_MOST} states: its inverse is dense."
            )
        block, values = sp.csr_array(values[coupled][:, coupled]).toarray(), values.diagonal()
    diagonal = np.full(own, values) if values.ndim == 0 else values
    return np.concatenate([diagonal, rest[: n - len(diagonal)]]), coupled, block


def _whitened(block: Floats, name: str, zero: bool) -> tuple[Floats, Mask]:
    """Rows for a covariance, and which of them lie along its null space."""
    kind = "semidefinite" if zero else "definite"
    wrong = InputError(f"{name} must be finite, symmetric and positive {kind}.")
    if not np.isfinite(block).all() or block.diagonal().min() <= 0:
        raise wrong
    scale = block.diagonal() ** -0.5
    values, vectors = scipy.linalg.eigh(block * scale * scale[:, None])
    null = (values < _SINGULAR) & zero
    if np.abs(block - block.T).max() > 1e-9 * np.abs(block).max() or values[0] <= -1e-9 * zero:
        raise wrong
    if not null.any():
        root = scipy.linalg.cholesky(block, lower=True)
        return scipy.linalg.solve_triangular(root, np.eye(len(block)), lower=True), null
    rows = vectors.T * scale
    sizes = np.where(null, np.linalg.norm(rows, axis=1), np.sqrt(np.abs(values)))
    return rows / sizes[:, None], null
