"""Equalities solved for some of the unknowns, by sparse Gaussian elimination."""

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Ints, Mask, Sparse, entry_rows, scale_rows
from ssopt.linalg.augmented import reciprocal, row_norms

_PIVOT = 0.5  # of the row's largest entry
# The most entries that one pivot may add. Past it, a long feeder would become a dense matrix.
_FILL = 2000


def eliminate(C: Sparse, d: Floats) -> tuple[Sparse, Floats, Mask]:
    """N and x0 such that every x0 + N y meets the marked rows of C x = d. No other x does.

    The rows must be independent. Those that would fill N in are left unmarked.
    """
    n, rows = C.shape[1], np.arange(C.shape[0])
    N, x0, solved = sp.eye_array(n, format="csr"), np.zeros(n), np.zeros(len(rows), bool)
    while len(rows):
        unit = reciprocal(row_norms(C))
        C, d = scale_rows(C, unit), d * unit
        i, j, pivots = _pivots(C, N)
        if not len(i):
            break
        width = C.shape[1]
        lift = sp.csr_array((1 / pivots, (j, i)), shape=(width, len(rows)))
        kept = np.setdiff1d(np.arange(width), j)
        step, shift = (sp.eye_array(width, format="csr") - lift @ C)[:, kept], lift @ d
        solved[rows[i]] = True
        rest = ~solved[rows]
        x0, N = x0 + N @ shift, N @ step
        rows, C, d = rows[rest], C[rest] @ step, (d - C @ shift)[rest]
    return N, x0, solved


def _pivots(C: Sparse, N: Sparse) -> tuple[Ints, Ints, Floats]:
    """Large entries of little fill, of which none has its column in another's row."""
    size, row = np.abs(C.data), entry_rows(C)
    largest = np.zeros(C.shape[0])
    np.maximum.at(largest, row, size)
    uses = np.bincount(np.r_[C.indices, N.indices], minlength=C.shape[1])
    fill = np.diff(C.indptr)[row] * uses[C.indices]
    able = np.flatnonzero((size >= _PIVOT * largest[row]) & (size > 0) & (fill <= _FILL))
    chosen = []
    touched: set[int] = set()
    taken: set[int] = set()
    indices, indptr = C.indices.tolist(), C.indptr.tolist()
    for entry in able[np.argsort(fill[able], kind="stable")].tolist():
        if indices[entry] not in touched:
            columns = indices[indptr[row[entry]] : indptr[row[entry] + 1]]
            if taken.isdisjoint(columns):
                chosen.append(entry)
                touched.update(columns)
                taken.add(indices[entry])
    return row[chosen], C.indices[chosen], C.data[chosen]
