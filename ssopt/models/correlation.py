"""Errors that are correlated between readings."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ssopt.arrays import Floats, Ints, Sparse, as_sparse, compact, require, with_values
from ssopt.errors import InputError, listing
from ssopt.linalg.patterns import Pattern
from ssopt.models.rows import Rows

_LARGEST_BLOCK = 3000
_SINGULAR = 1e-12


class Correlation:
    """A correlation matrix, as blocks of readings that are independent of each other.

    A block is whitened by its symmetric inverse root. Of all whitenings, that keeps each row
    closest to its own reading, whatever their order (Kessy, Lewin and Strimmer, 2018).
    """

    def __init__(self, matrix: Sparse) -> None:
        self.matrix = matrix
        label = connected_components(matrix, directed=False)[1]
        sizes, order = np.bincount(label)[label], np.argsort(label, kind="stable")
        if sizes.max() > _LARGEST_BLOCK:
            raise InputError(
                f"R ties {sizes.max()} readings together, and its inverse is dense there. Keep "
                f"each block within {_LARGEST_BLOCK}."
            )
        # Blocks of one size are worked on together.
        self._members = [order[sizes[order] == k].reshape(-1, k) for k in np.unique(sizes)]
        pairs = [np.broadcast_arrays(m[:, :, None], m[:, None, :]) for m in self._members]
        self._blocks = [np.asarray(matrix[i.ravel(), j.ravel()]).reshape(i.shape) for i, j in pairs]
        rows, columns = (np.concatenate([pair[k].ravel() for pair in pairs]) for k in (0, 1))
        self._layout = compact(sp.csr_array((np.arange(len(rows)), (rows, columns)), matrix.shape))
        for members, blocks in zip(self._members, self._blocks, strict=True):
            for bad in members[np.linalg.eigvalsh(blocks)[:, 0] < _SINGULAR][:1]:
                raise InputError(f"R is not positive definite among readings {listing(bad)}.")
        self._roots = [_power(blocks, -0.5) for blocks in self._blocks]
        self._whitener = self._assembled(self._roots)
        self._patterns: dict[int, Pattern] = {}

    def _assembled(self, blocks: list[Floats]) -> Sparse:
        values = np.concatenate([each.ravel() for each in blocks])
        return with_values(self._layout, values[self._layout.data])

    def _without(self, present: Floats) -> Sparse:
        """A missing reading leaves its block, and the rest keep their own covariance."""
        roots = [root.copy() for root in self._roots]
        for members, blocks, root in zip(self._members, self._blocks, roots, strict=True):
            broken = ~present[members].all(axis=1)
            there = present[members[broken]] > 0
            both = there[:, :, None] & there[:, None, :]
            alone = np.eye(members.shape[1])
            root[broken] = np.where(
                both, _power(np.where(both, blocks[broken], alone), -0.5), alone
            )
        return self._assembled(roots)

    def whiten(self, rows: Rows) -> Rows:
        W = self._whitener if rows.present.all() else self._without(rows.present)
        pattern = self._patterns.setdefault(rows.A.shape[1], Pattern(rows.A.shape, "The rows"))
        return Rows(pattern.conform(W @ rows.A), W @ rows.b, rows.present, W)

    def colour(self, errors: Floats) -> Floats:
        """Independent errors, frames by readings, made correlated."""
        return (self._assembled([_power(blocks, 0.5) for blocks in self._blocks]) @ errors.T).T

    def among(self, readings: Ints) -> "Correlation":
        return Correlation(compact(self.matrix[readings][:, readings]))


def _power(blocks: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(blocks)
    return (vectors * values[:, None, :] ** exponent) @ vectors.transpose(0, 2, 1)


def read_covariance(R: Any, count: int) -> tuple[Floats, Correlation | None]:
    """The sigmas and the correlation, from a matrix or from the blocks along its diagonal."""
    listed = isinstance(R, list | tuple) or (isinstance(R, np.ndarray) and R.ndim == 3)
    if listed and any(np.ndim(block) == 2 for block in R):
        blocks = [as_sparse(b if np.ndim(b) else [[b]], f"R[{k}]") for k, b in enumerate(R)]
        for k, block in enumerate(blocks):
            if block.shape[0] != block.shape[1]:
                raise InputError(f"R[{k}] must be square, but has shape {block.shape}.")
        R = sp.block_diag(blocks)
    matrix = as_sparse(R, "R")
    if matrix.shape != (count, count):
        raise InputError(f"R must be {count} by {count}, a row a meter, not {matrix.shape}.")
    variances = matrix.diagonal()
    require(variances > 0, variances, "R's diagonal", "positive")
    scale = sp.diags_array(variances**-0.5)
    matrix = scale @ matrix @ scale
    if abs(matrix - matrix.T).max() > 1e-9:
        raise InputError("R must be symmetric.")
    matrix = compact(((matrix + matrix.T) / 2).tocsr())
    return np.sqrt(variances), Correlation(matrix) if matrix.nnz > count else None
