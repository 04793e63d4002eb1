"""From complex derivatives to the real rows of a Jacobian."""

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Complexes, Floats, Ints, Sparse, compact, compressed, with_values


class RealLayout:
    """The fixed pattern of a real matrix with two columns for each column of a complex one, L.

    `first` and `second` give each bus's two columns; -1 leaves one out. Row i is a part of L's row
    `parts[i] // 2`: the real part if `parts[i]` is even, and else the imaginary.
    """

    def __init__(self, L: Sparse, parts: Ints, first: Ints, second: Ints) -> None:
        columns = np.column_stack([first[L.indices], second[L.indices]]).ravel()
        kept = np.flatnonzero(columns >= 0)
        entries = (
            (kept & ~1) + (kept & 1) * 2 * L.nnz,
            columns[kept],
            kept.searchsorted(2 * L.indptr),
        )
        real = compact(compressed(sp.csr_array, *entries, (L.shape[0], int(second.max()) + 1)))
        self._pattern = compact(real[parts // 2])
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
