"""The process model of a moving horizon, and variances as users give them."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ssopt.arrays import Floats, Sparse, as_floats, as_sparse, compact, require, with_values
from ssopt.errors import InputError, either

DENSE_AT_MOST = 3000  # states


def whitener(variance: Any, n: int, name: str) -> Sparse:
    """W with W'W the inverse of a variance given as a scalar, a diagonal or a matrix."""
    if sp.issparse(variance):
        matrix = as_sparse(variance, name)
        diagonal = matrix.shape == (n, n) and matrix.count_nonzero() <= np.count_nonzero(
            matrix.diagonal()
        )
        if not diagonal and max(matrix.shape) > DENSE_AT_MOST:
            raise InputError(
                f"{name} must be diagonal beyond {DENSE_AT_MOST} states: its inverse is dense."
            )
        variance = matrix.diagonal() if diagonal else matrix.toarray()
    values = as_floats(variance, name)
    if values.shape not in ((), (n,), (n, n)):
        raise InputError(
            f"{name} must be a scalar, {n} variances or a {n} by {n} matrix, "
            f"but has shape {values.shape}."
        )
    if values.ndim == 2 and np.count_nonzero(values) == np.count_nonzero(values.diagonal()):
        values = values.diagonal()
    if values.ndim < 2:
        require(values > 0, values, name, "positive")
        own = np.arange(n + 1)
        return compact(sp.csr_array((np.broadcast_to(values, n) ** -0.5, own[:-1], own), (n, n)))
    try:
        if not np.allclose(values, values.T, rtol=0, atol=1e-9 * np.abs(values).max()):
            raise ValueError
        root = scipy.linalg.cholesky(values, lower=True)
    except ValueError:
        raise InputError(f"{name} must be finite, symmetric and positive definite.") from None
    return compact(sp.csr_array(scipy.linalg.solve_triangular(root, np.eye(n), lower=True)))


def vague_directions(W: Sparse, variance: float) -> Sparse | None:
    """Orthonormal sums of a whitener's rows that have at least this variance, if any do."""
    least = 1.001 / variance**0.5
    if len(W.data) == W.shape[0]:  # diagonal
        mixes = sp.eye_array(W.shape[0], format="csr")[np.abs(W.data) <= least]
    else:
        U, sizes, _ = scipy.linalg.svd(W.toarray())
        mixes = sp.csr_array(U.T[sizes <= least])
    return mixes if mixes.shape[0] else None


class Process:
    """x[k+1] = A x[k] + w, with variance Q. `link` gives w in sigmas from the two states.

    A variance of `vague_from` or more only says "unknown", and nobody expects errors that large.
    """

    def __init__(self, n: int, Q: Any, A: Any, vague_from: float) -> None:
        self.n, self.W, self.vague_from = n, whitener(Q, n, either("Q", "--q")), vague_from
        identity = sp.eye_array(n, format="csr")
        matrix = identity if A is None else as_sparse(A, "A")
        if matrix.shape != (n, n):
            raise InputError(f"A must be {n} by {n}, but has shape {matrix.shape}.")
        self.A = matrix if (matrix != identity).nnz else None
        self.link = compact(sp.hstack([-self.W @ matrix, self.W]).tocsr())
        self.memoryless = not self.W.data.any()
        information = with_values(self.W, self.W.data**2).sum(axis=0)
        self.variance = 1 / np.median(information[information > 0]) if information.any() else np.inf

    def predict(self, x: Floats) -> Floats:
        return x if self.A is None else self.A @ x

    @cached_property
    def vague(self) -> Sparse | None:
        return vague_directions(self.W, self.vague_from)

    @cached_property
    def dense_link(self) -> Floats:
        return np.asarray(self.link.toarray())

    @cached_property
    def triangle(self) -> tuple[Sparse, tuple[np.ndarray, np.ndarray]]:
        """The pattern of a full upper triangle, and its entries' rows and columns."""
        i, j = np.triu_indices(self.n)
        return compact(sp.csr_array((np.ones(len(i)), (i, j)))), (i, j)
