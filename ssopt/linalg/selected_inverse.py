"""Variances of a least-squares fit, from the inverse gain matrix on its factor's pattern alone."""

from collections.abc import Sequence

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg.lapack import dtrtri

from ssopt.arrays import Floats, Sparse, entry_rows, with_values
from ssopt.linalg.factor import Factor
from ssopt.linalg.fronts import frontal_variances
from ssopt.linalg.gain import Gain

# Beyond this condition number, the inverse keeps fewer than six digits.
_SQUARED_AT_MOST = 1e10
_CHUNK = 20_000


def factored(blocks: Sequence[Sparse], h: Floats) -> Factor:
    factor = Factor(Gain(blocks))
    factor.update(h)
    return factor


def fit_variances(factor: Factor, h: Floats, rows: slice) -> Floats:
    """a G^-1 a' for these rows a of the factored matrix. A row with h = 0 only asks."""
    gain = factor.gain
    B = gain.A[rows]
    if len(factor.exact) or factor.condition > _SQUARED_AT_MOST:
        return frontal_variances(gain.A, h, gain.pattern, B)
    Z = _selected_inverse(factor.ldl, gain.pattern)
    chunks = (B[first : first + _CHUNK] for first in range(0, B.shape[0], _CHUNK))
    return np.concatenate([(chunk @ Z).multiply(chunk).sum(axis=1) for chunk in chunks])


def _selected_inverse(ldl: qdldl.Solver, pattern: sp.csc_array) -> Sparse:
    """The inverse on the gain's pattern, by Takahashi's recurrence, a supernode at a time.

    With Z = (L D L')^-1, a supernode's columns J and the rows R below them, and U = L_RJ L_JJ^-1:
    Z_RJ = -Z_RR U, and Z_JJ = L_JJ^-T D^-1 L_JJ^-1 - U' Z_RJ. Z_RR lies in the parent's block.
    """
    L, D, order = ldl.factors()
    n, indptr, indices = len(D), L.indptr, L.indices
    counts = np.diff(indptr)
    parent = np.where(counts > 0, np.append(indices, 0)[indptr[:-1]], -1)
    joined = (parent[:-1] == np.arange(1, n)) & (counts[:-1] == counts[1:] + 1)
    first = np.flatnonzero(np.r_[True, ~joined])
    last = np.r_[first[1:], n] - 1
    above = np.where(parent[last] < 0, -1, np.searchsorted(first, parent[last], "right") - 1)
    waiting = np.bincount(above[above >= 0], minlength=len(first)).tolist()

    lower, diagonal = np.empty(len(L.data)), np.empty(n)
    blocks: dict[int, tuple[np.ndarray, Floats]] = {}
    masks: dict[tuple[int, int], np.ndarray] = {}
    for node in range(len(first) - 1, -1, -1):
        a, b, up = int(first[node]), int(last[node]) + 1, int(above[node])
        s, below = b - a, indices[indptr[b - 1] : indptr[b]]
        shape = s, s + len(below)
        if shape not in masks:
            masks[shape] = ~np.tri(*shape, dtype=bool)
        panel = np.eye(*shape)  # the supernode's columns of L, transposed
        panel[masks[shape]] = L.data[indptr[a] : indptr[b]]
        inverse = dtrtri(panel[:, :s])[0]
        Z = np.empty((shape[1], shape[1]))
        Z[:s, :s] = (inverse / D[a:b]) @ inverse.T
        if up >= 0:
            members, block = blocks[up]
            at = members.searchsorted(below)
            Z[s:, s:] = inner = block.take(at, 0).take(at, 1)
            Ut = inverse @ panel[:, s:]
            Z[:s, s:] = cross = -Ut @ inner
            Z[s:, :s] = cross.T
            Z[:s, :s] -= cross @ Ut.T
            waiting[up] -= 1
            if not waiting[up]:
                del blocks[up]
        if waiting[node]:
            blocks[node] = np.concatenate([np.arange(a, b), below]), Z
        lower[indptr[a] : indptr[b]], diagonal[a:b] = Z[:s][masks[shape]], Z.diagonal()[:s]

    rank = np.argsort(order)
    i, j = rank[pattern.indices], rank[entry_rows(pattern.T)]
    strict = sp.csr_array((lower, indices, indptr), shape=(n, n))
    values = np.asarray(strict[np.minimum(i, j), np.maximum(i, j)]).ravel()
    half = with_values(pattern, np.where(i == j, diagonal[i] / 2, values))
    return half + half.T.tocsr()
