"""Sparse LDL' in parts that share no row, so that each can be factored and solved alone.

With few PMUs a grid falls into many such islands, and most are done long before the last.
"""

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ssopt.arrays import Floats, Ints, Mask

# Each part costs a few calls in every solve, so islands are gathered into parts of at least so
# many unknowns, and into no more than so many parts.
_LEAST_PART, _MOST_PARTS = 600, 100


def _gathered(islands: Ints) -> Ints:
    """Each unknown's part, from its island."""
    sizes = np.bincount(islands)
    least = max(_LEAST_PART, len(islands) / _MOST_PARTS)
    parts, part, filled = np.empty(len(sizes), np.intp), 0, 0
    for island in np.argsort(-sizes, kind="stable").tolist():
        if filled >= least:
            part, filled = part + 1, 0
        parts[island] = part
        filled += sizes[island]
    return parts[islands]


class _Part:
    """A block on the diagonal: its `columns`, and its upper triangle."""

    def __init__(self, columns: Ints, upper: sp.csc_matrix) -> None:
        self.columns, self._upper = columns, upper
        self.solver: qdldl.Solver = None

    def factor(self) -> None:
        if self.solver is None:
            self.solver = qdldl.Solver(self._upper, upper=True)
        else:
            self.solver.update(self._upper, upper=True)


class Parts:
    """The factor of a matrix on this upper triangle. A zero pivot may raise RuntimeError.

    islands, labels  each unknown's island and part
    stale            the parts whose values have changed since they were factored
    """

    def __init__(self, pattern: sp.csc_array, order: Ints) -> None:
        """qdldl finds its own order, but is faster if the unknowns already lie in one like it."""
        self.islands: Ints = connected_components(pattern.T, directed=False)[1]
        self.labels = _gathered(self.islands)
        order = order[np.argsort(self.labels[order], kind="stable")]
        rank, ends = np.argsort(order).astype(np.int32), np.cumsum(np.bincount(self.labels))
        i, j = rank[pattern.indices], rank.repeat(np.diff(pattern.indptr))
        cells = np.arange(pattern.nnz, dtype=np.int32), (np.minimum(i, j), np.maximum(i, j))
        whole = sp.csc_array(cells, pattern.shape)
        # The values are kept part by part, and each part's matrix is a view of them.
        self._values, self._sources, self._parts = np.zeros(pattern.nnz), whole.data, []
        self._places = np.empty_like(self._sources)
        self._places[self._sources] = cells[0]
        for first, end in zip([0, *ends[:-1].tolist()], ends.tolist(), strict=True):
            indptr = whole.indptr[first : end + 1]
            own = slice(indptr[0], indptr[-1])
            entries = self._values[own], whole.indices[own] - first, indptr - indptr[0]
            upper = sp.csc_matrix(entries, (end - first,) * 2)  # qdldl would convert an array
            upper.data = self._values[own]
            self._parts.append(_Part(order[first:end], upper))
        self.stale = np.ones(len(ends), bool)

    def __len__(self) -> int:
        return len(self._parts)

    def load(self, values: Floats) -> None:
        values.take(self._sources, out=self._values, mode="clip")

    def add(self, entries: Ints, values: Floats) -> None:
        np.add.at(self._values, self._places.take(entries), values)

    def solve(self, g: Floats, wanted: Mask) -> Floats:
        """x of G x = g in the `wanted` parts. Those that are `stale` are factored first."""
        x, stale = np.zeros(len(g)), self.stale
        for k in wanted.nonzero()[0].tolist():
            part = self._parts[k]
            if stale[k]:
                part.factor()
                stale[k] = False
            x[part.columns] = part.solver.solve(g.take(part.columns))
        return x
