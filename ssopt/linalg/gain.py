"""The gain matrix A' diag(h) A, on a pattern that never changes.

scipy's product drops entries that cancel, so its pattern moves with the weights, and a kept
factorisation then returns garbage. Here the pattern is fixed once and only its values are filled.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Ints, Sparse, compact, entry_rows, same_values, with_values


class Gain:
    """Blocks of rows stacked as `A`, and the upper triangle of their gain matrix.

    `version` counts changes to A's values.
    """

    def __init__(self, blocks: Sequence[Sparse]) -> None:
        self._sources = [block.data for block in blocks]
        self._entries = np.cumsum([0] + [block.nnz for block in blocks])
        self.offsets = np.cumsum([0] + [block.shape[0] for block in blocks]).tolist()
        self.n = blocks[0].shape[1]
        lengths = np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)])
        indices = np.concatenate([block.indices for block in blocks])
        stacked = (np.concatenate(self._sources), indices, np.cumsum(lengths))
        self.A = compact(sp.csr_array(stacked, shape=(self.offsets[-1], self.n)))
        self.At = self.A.T
        self.At.data = self.A.data
        self.rows = entry_rows(self.A)
        self.version = 0
        self._filled: tuple[int, Floats, Floats] | None = None

    def update(self, blocks: Sequence[Sparse]) -> None:
        """Take in new values on the same patterns."""
        for k, block in enumerate(blocks):
            if block.data is not self._sources[k]:
                self._sources[k] = block.data
                self.A.data[self._entries[k] : self._entries[k + 1]] = block.data
                self.version += 1

    def values(self, h: Floats) -> Floats:
        """The entries of `pattern`. The same array comes back while nothing has changed."""
        filled = self._filled
        if filled is None or filled[0] != self.version or not same_values(filled[1], h):
            filled = self._filled = (self.version, h, self._plan.fill(self, h))
        return filled[2]

    def diagonal(self, h: Floats) -> Floats:
        return np.bincount(self.A.indices, self.A.data**2 * h[self.rows], self.n)

    @property
    def pattern(self) -> sp.csc_array:
        """The upper triangle, with every diagonal entry stored."""
        return self._plan.pattern

    @cached_property
    def diagonal_at(self) -> Ints:
        return self.pattern.indptr[1:].astype(np.intp) - 1

    @cached_property
    def _plan(self) -> "_Plan":
        return _Plan(self)


class _Plan:
    """Where the product of each two entries in a row of A lands in the gain matrix."""

    def __init__(self, gain: Gain) -> None:
        A, n = gain.A, gain.n
        partners = A.indptr[1:][gain.rows] - np.arange(A.nnz, dtype=np.int32)
        ones = with_values(A, np.ones(A.nnz, dtype=np.float32))
        structure = sp.eye_array(n, format="csr", dtype=np.float32)
        dense = []
        for k, (first, last) in enumerate(zip(gain.offsets, gain.offsets[1:], strict=False)):
            entries = slice(gain._entries[k], gain._entries[k + 1])
            columns = np.flatnonzero(np.bincount(A.indices[entries], minlength=n))
            # Listing a dense block's pairs would take cubic memory: BLAS forms its product.
            if (
                len(columns) > 8
                and entries.stop - entries.start > (last - first) * len(columns) / 3
            ):
                partners[entries], ones.data[entries] = 0, 0
                i, j = np.triu_indices(len(columns))
                full = (np.ones(len(i), np.float32), (columns[j], columns[i]))
                structure = structure + sp.csr_array(full, shape=(n, n))
                dense.append((slice(first, last), entries, columns, i, j))

        lower = compact(sp.tril(structure + ones.T.tocsr() @ ones, format="csr"))
        position = with_values(lower, np.arange(lower.nnz, dtype=np.int32))
        self.pattern = with_values(lower, np.ones(lower.nnz)).T

        def locate(low: Ints, high: Ints) -> Ints:
            return np.asarray(position[high, low]).ravel() if len(low) else np.zeros(0, np.int32)

        starts = np.r_[0, np.cumsum(partners)]
        self._partner = np.arange(starts[-1]) + np.repeat(np.arange(A.nnz) - starts[:-1], partners)
        targets = locate(np.repeat(A.indices, partners), A.indices[self._partner])
        starts = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)
        self._products = sp.csc_array(
            (np.empty(len(targets)), targets, starts), shape=(lower.nnz, A.nnz)
        )
        self._version = -1
        self._dense = [
            (
                rows,
                entries,
                (gain.rows[entries] - rows.start) * len(columns)
                + np.searchsorted(columns, A.indices[entries]),
                np.zeros((rows.stop - rows.start, len(columns))),
                locate(columns[i], columns[j]).astype(np.intp),
                i * len(columns) + j,
            )
            for rows, entries, columns, i, j in dense
        ]

    def fill(self, gain: Gain, h: Floats) -> Floats:
        data = gain.A.data
        if self._version != gain.version:
            self._version = gain.version
            data.take(self._partner, out=self._products.data, mode="clip")
            for _, entries, cells, block, _, _ in self._dense:
                block.ravel()[cells] = data[entries]
        values = self._products @ (data * h.take(gain.rows))
        for rows, _, _, block, targets, upper in self._dense:
            values[targets] += ((block.T * h[rows]) @ block).take(upper)
        return values
