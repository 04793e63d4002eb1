"""The gain matrix A' diag(h) A, on a pattern that never changes.

scipy's product drops entries that cancel, so its pattern moves with the weights, and a kept
factorisation then returns garbage. Here the pattern is fixed once and only its values are filled.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dlauum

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

_FEW = 0.1  # of the rows: to pick out more takes longer than a product with all
_CHUNK = 200_000  # entries at a time, which bounds the memory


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

    def products(self, rows: Ints, h: Floats) -> tuple[Ints, Floats] | None:
        """What these rows with these weights add to which entries, if `values` is not faster."""
        if len(rows) > _FEW * self.A.shape[0] or self._plan.in_a_block(rows):
            return None
        shares = self._plan.by_row(self)
        at, counts = _ranges(shares.indptr, rows)
        return shares.indices.take(at), shares.data.take(at) * h.repeat(counts)

    def entries(self, rows: Ints) -> Ints:
        """Where the values of these rows lie in `A.data`."""
        return _ranges(self.A.indptr, rows)[0]

    def first_rows(self, count: int) -> Sparse:
        """So many rows of A, which follow its values."""
        A, end = self.A, self.A.indptr[count]
        rows = sp.csr_array((A.data[:end], A.indices[:end], A.indptr[: count + 1]), (count, self.n))
        rows.data = A.data[:end]
        return rows

    def pulled(self, rows: Ints, y: Floats) -> Floats:
        """A'y, where y is zero but on these rows."""
        A = self.A
        if len(rows) > _FEW * A.shape[0]:
            return self.At @ sums(rows, y, A.shape[0])
        at, counts = _ranges(A.indptr, rows)
        return sums(A.indices.take(at), A.data.take(at) * y.repeat(counts), self.n)

    def fitted(self, rows: Ints, x: Floats) -> Floats:
        """These rows of A x."""
        at, counts = _ranges(self.A.indptr, rows)
        products = self.A.data.take(at) * x.take(self.A.indices.take(at))
        return sums(np.arange(len(rows)).repeat(counts), products, len(rows))

    def diagonal(self, h: Floats) -> Floats:
        return sums(self.A.indices, self.A.data**2 * h.repeat(np.diff(self.A.indptr)), self.n)

    @cached_property
    def rows(self) -> Ints:
        """The row of each of A's entries."""
        return entry_rows(self.A)

    @property
    def pattern(self) -> sp.csc_array:
        """The upper triangle, with every diagonal entry stored."""
        return self._plan.pattern

    @cached_property
    def dense(self) -> "list[_Block]":
        return [block for k in range(len(self.offsets) - 1) if (block := _Block.of(self, k))]

    @cached_property
    def diagonal_at(self) -> Ints:
        return self.pattern.indptr[1:].astype(np.intp) - 1

    @cached_property
    def _plan(self) -> "_Plan":
        return _Plan(self)


def _ranges(starts: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """The places of these rows' entries in a compressed matrix, and how many each has."""
    first = starts.take(rows)
    counts = starts.take(rows + 1) - first
    shifts = (first + counts - counts.cumsum()).repeat(counts)
    return shifts + np.arange(len(shifts)), counts


class _Plan:
    """Where the product of each two entries in a row of A lands in the gain matrix."""

    _by_row: sp.csc_array | None = None

    def __init__(self, gain: Gain) -> None:
        A, n = gain.A, gain.n
        self._dense = gain.dense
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

    def by_row(self, gain: Gain) -> sp.csc_array:
        """A column for each row of A, with what that row adds to the gain's entries.

        Once this has been asked for, it takes the place of the list by the gain's entries.
        """
        A = gain.A
        if self._by_row is None:
            pairs = with_values(self._products, np.zeros(self._products.nnz, np.int8)).tocsc()
            del self._products, self._partner
            vars(gain).pop("rows", None)
            listed = pairs.data, pairs.indices, pairs.indptr[A.indptr]
            self._by_row = sp.csc_array(listed, (pairs.shape[0], A.shape[0]))
            self._starts, self._version = pairs.indptr, -1
        if self._version != gain.version:
            self._version, products = gain.version, np.empty(self._by_row.nnz)
            for first in range(0, A.nnz, _CHUNK):
                starts = self._starts[first : first + _CHUNK + 1]
                counts, own = np.diff(starts), np.arange(first, first + len(starts) - 1)
                # Each entry is paired with itself and those after it.
                second = (own - starts[:-1]).repeat(counts) + np.arange(starts[0], starts[-1])
                products[starts[0] : starts[-1]] = A.data[second] * A.data[own].repeat(counts)
            self._by_row.data = products
        return self._by_row

    def in_a_block(self, rows: Ints) -> bool:
        return any(((rows >= b.rows.start) & (rows < b.rows.stop)).any() for b in self._dense)

    def fill(self, gain: Gain, h: Floats) -> Floats:
        data = gain.A.data
        if self._by_row is not None:
            values = self.by_row(gain) @ h
        else:
            if self._version != gain.version:
                self._version = gain.version
                data.take(self._partner, out=self._products.data, mode="clip")
            values = self._products @ (data * h.take(gain.rows))
        for k, block in enumerate(self._dense):
            values[self._targets[k]] += block.product(gain, h).take(block.upper)
        return values


class _Block:
    """A dense block of rows. Listing its pairs would take cubic memory, so BLAS multiplies it."""

    def __init__(self, gain: Gain, rows: slice, entries: slice, columns: Ints) -> None:
        self.rows, self.entries, self.columns = rows, entries, columns
        self._kept: tuple[int, Floats, Floats] | None = None
        self._values = np.zeros((rows.stop - rows.start, len(columns)))
        own = np.searchsorted(columns, gain.A.indices[entries])
        self._cells = (gain.rows[entries] - rows.start) * len(columns) + own
        square = self._values.shape[0] == len(columns)
        self._triangular = square and bool((own >= gain.rows[entries] - rows.start).all())
        i, j = np.triu_indices(len(columns))
        self.upper, self._at = i * len(columns) + j, (columns[i], columns[j])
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

    def product(self, gain: Gain, h: Floats) -> Floats:
        """Its gain matrix, right in the upper triangle. It stays the same array while it can."""
        kept, h = self._kept, h[self.rows]
        if kept is None or kept[0] != gain.version or not same_values(kept[1], h):
            self._values.ravel()[self._cells] = gain.A.data[self.entries]
            weighted = self._values if (h == 1).all() else self._values * np.sqrt(h)[:, None]
            if self._triangular:  # LAPACK has L'L, in half the time, so turn it end for end
                product = dlauum(weighted[::-1, ::-1], lower=True)[0][::-1, ::-1].copy()
            else:
                product = weighted.T @ weighted
            kept = self._kept = gain.version, h.copy(), product
        return kept[2]
