"""From complex derivatives to the real rows of a Jacobian."""

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import (
    Complexes,
    Floats,
    Ints,
    Sparse,
    compact,
    compressed,
    entry_rows,
    with_values,
)


class RealLayout:
    """The fixed pattern of a real matrix with two columns for each column of a complex one, L.

    `first` and `second` give each bus's two columns, in rising order; -1 leaves one out. Row i is
    a part of L's row `parts[i] // 2`: the real part if `parts[i]` is even, and else the imaginary.
    """

    def __init__(self, L: Sparse, parts: Ints, first: Ints, second: Ints) -> None:
        # Each row lists its first columns and then its second, so that it needs no sorting.
        entries, rows = np.arange(L.nnz), entry_rows(L)
        columns, source = np.empty((2, 2 * L.nnz), np.intp)
        for k, own in enumerate((first, second)):
            at = entries + L.indptr[k:].take(rows)
            columns[at], source[at] = own.take(L.indices), 2 * (entries + k * L.nnz)
        kept = np.flatnonzero(columns >= 0)
        real = source[kept], columns[kept], kept.searchsorted(2 * L.indptr)
        shape = L.shape[0], int(second.max()) + 1
        self._pattern = compact(compressed(sp.csr_array, *real, shape)[parts // 2])
        self._lengths = np.diff(self._pattern.indptr)
        self._source = self._pattern.data
        self._source += (parts % 2).repeat(self._lengths)
        self._scale: tuple[Floats, Floats] | None = None

    def matrix(self, derivatives: Complexes, scale: Floats) -> Sparse:
        """`derivatives` has two rows of L's entries, one for each column. `scale` is by row."""
        if (known := self._scale) is None or known[0] is not scale:
            known = self._scale = scale, scale.repeat(self._lengths)
        values = derivatives.view(float).take(self._source, mode="clip")
        values *= known[1]
        return with_values(self._pattern, values)
