"""The gain matrix A' diag(h) A, on a pattern that never changes.

scipy's product drops entries that cancel, so its pattern moves with the weights, and a kept
factorisation then returns garbage. Here the pattern is fixed once and only its values are filled.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import (
    Floats,
    Ints,
    Sparse,
    compact,
    compressed,
    entry_rows,
    same_values,
    stacked,
    sums,
    transposed,
    with_values,
)
from ssopt.linalg.pairs import sorted_pairs


class Gain:
    """Blocks of rows stacked as `A`, and the upper triangle of their gain matrix.

    `version` counts changes to A's values.
    """

    def __init__(self, blocks: Sequence[Sparse]) -> None:
        self._sources = [block.data for block in blocks]
        self._entries = [0, *accumulate(block.nnz for block in blocks)]
        self.offsets = [0, *accumulate(block.shape[0] for block in blocks)]
        self.A, self.n = compact(stacked(blocks)), blocks[0].shape[1]
        self.At = transposed(self.A)
        self.rows = entry_rows(self.A)
        self.version = 0
        self._filled: tuple[int, Floats, Floats] | None = None
        self._scaled: tuple[Floats, sp.csc_array, Floats] | None = None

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

    def scaled(self, h: Floats) -> tuple[sp.csc_array, Floats]:
        """The upper triangle scaled to a unit diagonal, and that scaling; kept as `values` are."""
        values = self.values(h)
        if self._scaled is None or self._scaled[0] is not values:
            diagonal, pattern = values[self.diagonal_at], self.pattern
            scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
            entries = values * scale.take(pattern.indices) * scale.repeat(np.diff(pattern.indptr))
            self._scaled = values, with_values(pattern, entries), scale
        return self._scaled[1:]

    def diagonal(self, h: Floats) -> Floats:
        return sums(self.A.indices, self.A.data**2 * h[self.rows], self.n)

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
        self._dense = [block for k in range(len(gain.offsets) - 1) if (block := _Block.of(gain, k))]
        first, self._partner, starts, pattern = sorted_pairs(A, [b.rows for b in self._dense])
        # The pattern has room for the whole diagonal and the dense blocks too.
        if self._dense or not np.diff(pattern.indptr).all():
            room = sum((b.room for b in self._dense), sp.eye_array(n, format="csc", dtype=int))
            total = compact(with_values(pattern, 2 * np.diff(starts)) + room.sign())
            starts = np.r_[0, np.cumsum(total.data // 2)]
            pattern = with_values(total, np.ones(total.nnz))
            position = with_values(total, np.arange(total.nnz))
            self._targets = [block.targets(position) for block in self._dense]
        products = np.empty(len(first)), first, starts, (pattern.nnz, A.nnz)
        self.pattern, self._products = pattern, compressed(sp.csr_array, *products)
        self._version = -1

    def fill(self, gain: Gain, h: Floats) -> Floats:
        data = gain.A.data
        if self._version != gain.version:
            self._version = gain.version
            data.take(self._partner, out=self._products.data, mode="clip")
        values = self._products @ (data * h.take(gain.rows))
        for k, block in enumerate(self._dense):
            values[self._targets[k]] += block.product(data, h)
        return values


class _Block:
    """A dense block of rows. Listing its pairs would take cubic memory, so BLAS multiplies it."""

    def __init__(self, gain: Gain, rows: slice, entries: slice, columns: Ints) -> None:
        self.rows, self.entries = rows, entries
        self._values = np.zeros((rows.stop - rows.start, len(columns)))
        own = np.searchsorted(columns, gain.A.indices[entries])
        self._cells = (gain.rows[entries] - rows.start) * len(columns) + own
        i, j = np.triu_indices(len(columns))
        self._upper, self._at = i * len(columns) + j, (columns[i], columns[j])
        self.room = sp.csc_array((np.ones(len(i), int), self._at), shape=(gain.n, gain.n))

    @classmethod
    def of(cls, gain: Gain, k: int) -> "_Block | None":
        rows, entries = slice(*gain.offsets[k : k + 2]), slice(*gain._entries[k : k + 2])
        columns = np.flatnonzero(np.bincount(gain.A.indices[entries], minlength=gain.n))
        full = (rows.stop - rows.start) * len(columns)
        dense = len(columns) > 8 and entries.stop - entries.start > full / 3
        return cls(gain, rows, entries, columns) if dense else None

    def targets(self, position: sp.csc_array) -> Ints:
        return np.asarray(position[self._at]).ravel()

    def product(self, data: Floats, h: Floats) -> Floats:
        self._values.ravel()[self._cells] = data[self.entries]
        weighted = self._values * np.sqrt(h[self.rows])[:, None]
        return (weighted.T @ weighted).take(self._upper)
