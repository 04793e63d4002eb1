"""Sparse LDL' in parts that share no row, so that each can be factored and solved alone.

With few PMUs a grid falls into many such islands, and most are done long before the last.
"""

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ssopt.arrays import Floats, Ints, Mask
from ssopt.linalg.gain import Gain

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
    """A `Revisable` factor."""

    def __init__(self, gain: Gain, order: Ints) -> None:
        """qdldl finds its own order, but is faster if the unknowns already lie in one like it."""
        self._gain, pattern = gain, gain.pattern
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

    def load(self, h: Floats) -> None:
        self.h, self.stale[:] = h.copy(), True
        self._gain.values(h).take(self._sources, out=self._values, mode="clip")

    def revise(self, rows: Ints, h: Floats) -> None:
        products = self._gain.products(rows, h - self.h[rows])
        self.h[rows] = h
        if products is None:
            self._gain.values(self.h.copy()).take(self._sources, out=self._values, mode="clip")
        else:
            np.add.at(self._values, self._places.take(products[0]), products[1])

    def update(self, matrix: sp.csc_array, upper: bool) -> None:
        """As qdldl's, so that a `Factor` can use this instead. The weights are then unknown."""
        self.h, self.stale[:] = np.zeros(0), False
        matrix.data.take(self._sources, out=self._values, mode="clip")
        for part in self._parts:
            part.factor()

    def solve(self, g: Floats, wanted: Mask | None = None) -> Floats:
        x, stale = np.zeros(len(g)), self.stale
        for k in range(len(stale)) if wanted is None else wanted.nonzero()[0].tolist():
            part = self._parts[k]
            if stale[k]:
                part.factor()
                stale[k] = False
            x[part.columns] = part.solver.solve(g.take(part.columns))
        return x

    def response(self, rows: Ints, pulls: Floats, wanted: Mask) -> Floats:
        return self.solve(self._gain.pulled(rows, pulls), wanted)
