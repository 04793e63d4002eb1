"""The pairs of entries in each row of A, sorted by where their product lands in A'A."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Ints, Sparse, compressed, with_values

# A pair travels through the sort as one integer, with its first entry in the upper half.
_HALF = 32
_LOWER = 2**_HALF - 1


class Pairs(NamedTuple):
    """Pair k is the entries `first[k]` and `second[k]` of A.

    Entry i of `pattern`, the upper triangle of A'A, sums the pairs from `starts[i]` to the next.
    """

    first: Ints
    second: Ints
    starts: Ints
    pattern: sp.csc_array


def sorted_pairs(A: Sparse, skipped: Sequence[slice] = ()) -> Pairs:
    """Each entry with itself and with those after it in its row, but for the `skipped` rows."""
    shape = A.shape[1], A.shape[1]
    by_column = with_values(A, np.arange(A.nnz)).tocsc()
    entries, starts = by_column.data, np.zeros(A.nnz + 1, np.intp)
    lengths = A.indptr[1:].take(by_column.indices) - entries
    for rows in skipped:
        lengths[(rows.start <= by_column.indices) & (by_column.indices < rows.stop)] = 0
    lengths.cumsum(out=starts[1:])
    packed = ((entries << _HALF) + entries - starts[:-1]).repeat(lengths)
    # These arrays are the largest of a whole estimate, so each is used again where it can be.
    packed += (scratch := np.arange(len(packed)))
    columns = A.indices.take(np.bitwise_and(packed, _LOWER, out=scratch), mode="clip")
    del scratch
    # A transpose is a counting sort, after which the pairs of one entry of A'A are together.
    listed = compressed(sp.csr_array, packed, columns, starts[by_column.indptr], shape).tocsc()
    fresh = np.ones(len(packed) + 1, bool)
    np.not_equal(listed.indices[1:], listed.indices[:-1], out=fresh[1:-1])
    fresh[listed.indptr] = True
    heads = np.flatnonzero(fresh)
    upper = (
        np.ones(len(heads) - 1),
        listed.indices.take(heads[:-1]),
        heads.searchsorted(listed.indptr),
    )
    first = np.right_shift(listed.data, _HALF, out=columns, casting="unsafe")
    listed.data &= _LOWER
    return Pairs(first, listed.data, heads, compressed(sp.csc_array, *upper, shape))
