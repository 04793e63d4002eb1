"""Variances of a least-squares fit with exact rows, by multifrontal QR. Nothing is squared.

The elimination tree is cut into fronts, each small enough for dense LAPACK. Going up, a front
writes its own unknowns as u = gain @ (what it hands on) + spread @ (unit noise). Going down,
that gives a square root of the covariance of each front's unknowns.
"""

from dataclasses import dataclass, field

import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg.lapack import dormqr

from ssopt.arrays import Floats, Ints, Sparse, entry_rows, scale_rows, with_values
from ssopt.linalg.augmented import equilibrate

_FRONT = 40  # unknowns; fewer waste time in Python, and more in LAPACK
# An equality that holds a front's own unknowns more weakly than this waits for a later front.
_PIVOT = 0.1


@dataclass(eq=False)
class _Front:
    """`own` and `later` number the unknowns. Those that an equality delays get new numbers."""

    own: Ints
    later: Ints
    children: list["_Front"] = field(default_factory=list)
    gain: Floats = field(init=False)
    spread: Floats = field(init=False)
    root: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    # The weighted and the exact rows that are left on the later unknowns.
    left: tuple[Floats, ...] = ()


def frontal_variances(A: Sparse, h: Floats, pattern: sp.csc_array, B: Sparse) -> Floats:
    """The variance of each row of B x, where x fits the rows of A with weights h.

    An infinite weight is an equality; these must be independent. `pattern` is the upper triangle
    of the gain matrix of A and B together.
    """
    scale = equilibrate(A[h > 0])[2]
    A, B = (with_values(M, M.data * scale[M.indices]) for M in (A, B))
    soft = (h > 0) & np.isfinite(h)
    fronts, front_of = _fronts(pattern)
    given = [_Rows(M, front_of) for M in (scale_rows(A[soft], np.sqrt(h[soft])), A[np.isinf(h)], B)]
    count = A.shape[1]
    for k, front in enumerate(fronts):
        delayed = [child.later[child.later >= A.shape[1]] for child in front.children]
        front.own = np.concatenate([front.own, *delayed])
        columns = np.r_[front.own, front.later]
        stacks = []
        for kind, rows in enumerate(given[:2]):
            blocks = [rows.dense(k, columns)[1]]
            for child in front.children:
                blocks.append(np.zeros((len(child.left[kind]), len(columns))))
                blocks[-1][:, _positions(columns, child.later)] = child.left[kind]
            stacks.append(np.vstack(blocks))
        waiting = _eliminate(front, *stacks)
        front.later, count = np.r_[count : count + waiting, front.later], count + waiting
        for child in front.children:
            child.left = ()

    variances = np.zeros(B.shape[0])
    for k, front in reversed(list(enumerate(fronts))):
        kept = front.later < A.shape[1]
        columns, free = np.r_[front.own, front.later[kept]], front.spread.shape[1]
        root = np.zeros((len(columns), free + front.root.shape[1]))
        root[: len(front.own), :free] = front.spread
        root[:, free:] = np.vstack([front.gain @ front.root, front.root[kept]])
        asked, block = given[2].dense(k, columns)
        variances[asked] = ((block @ root) ** 2).sum(axis=1)
        for child in front.children:
            own = root[_positions(columns, child.later)]
            child.root = np.transpose(np.linalg.qr(own.T, mode="r"))
    return variances


def _eliminate(front: _Front, soft: Floats, exact: Floats) -> int:
    """Fill in the front from its rows. Returns how many of its unknowns it delays."""
    own, later = len(front.own), len(front.later)
    turn, held, waiting = np.eye(own), 0, 0
    if len(exact):
        # Turn rows and unknowns, so that each equality has one own unknown and the later ones.
        exact = np.linalg.qr(exact.T)[0].T
        U, strength, Vt = scipy.linalg.svd(exact[:, :own], lapack_driver="gesvd")
        turn, exact = Vt.T, U.T @ exact
        held = int(np.count_nonzero(strength >= _PIVOT))
        waiting = len(strength) - held
    delayed, free = turn[:, held : held + waiting], turn[:, held + waiting :]
    gain = np.hstack([delayed, np.zeros((own, later))])
    if held:
        gain[:, waiting:] = -(turn[:, :held] / strength[:held]) @ exact[:held, own:]
    exact = np.hstack([exact[held:, :own] @ delayed, exact[held:, own:]])
    rest = soft[:, :own] @ gain
    rest[:, waiting:] += soft[:, own:]

    front.spread = free
    if count := free.shape[1]:
        # Sorted rows and pivoted columns keep QR accurate however unequal the weights are.
        first = soft[:, :own] @ free
        order = np.argsort(-np.abs(first).max(axis=1))
        (packed, tau), R, pivots = scipy.linalg.qr(first[order], mode="raw", pivoting=True)
        if rest.size:
            rest = dormqr("L", "T", packed, tau, rest[order], 64 * rest.shape[1])[0]
        front.spread = scipy.linalg.solve_triangular(R, free[:, pivots].T, trans="T").T
        gain, rest = gain - front.spread @ rest[:count], rest[count:]
    if len(rest) > rest.shape[1] > 0:
        order = np.argsort(-np.abs(rest).max(axis=1))
        R, pivots = scipy.linalg.qr(rest[order], mode="r", pivoting=True)
        rest = R[: rest.shape[1], np.argsort(pivots)]
    front.gain, front.left = gain, (rest, exact)
    return waiting


def _fronts(pattern: sp.csc_array) -> tuple[list[_Front], Ints]:
    """Connected pieces of the elimination tree, children first, and the piece of each unknown."""
    n = pattern.shape[0]
    stand_in = with_values(pattern, np.where(pattern.indices == entry_rows(pattern.T), n, 0.5))
    L, _, order = qdldl.Solver(stand_in, upper=True).factors()
    parent = np.where(np.diff(L.indptr) > 0, np.append(L.indices, 0)[L.indptr[:-1]], -1).tolist()
    size, top = [1] * n, list(range(n))
    for node, up in enumerate(parent):
        if up >= 0 and size[up] + size[node] <= _FRONT:
            size[up], top[node] = size[up] + size[node], up
    for node in range(n - 1, -1, -1):
        top[node] = top[top[node]]
    tops, piece = np.unique(top, return_inverse=True)
    members = np.split(order[np.argsort(piece, kind="stable")], np.cumsum(np.bincount(piece))[:-1])
    fronts = [
        _Front(own, order[L.indices[L.indptr[node] : L.indptr[node + 1]]])
        for own, node in zip(members, tops, strict=True)
    ]
    for front, node in zip(fronts, tops, strict=True):
        if parent[node] >= 0:
            fronts[piece[parent[node]]].children.append(front)
    return fronts, piece[np.argsort(order)]


class _Rows:
    """A matrix's rows, each with the first front that has one of its unknowns."""

    def __init__(self, M: Sparse, front_of: Ints) -> None:
        used = np.flatnonzero(np.diff(M.indptr))
        first = np.minimum.reduceat(front_of[M.indices], M.indptr[used]) if len(used) else used
        self._order = used[np.argsort(first, kind="stable")]
        self._starts = np.searchsorted(np.sort(first), np.arange(front_of.max() + 2))
        self._M = M[self._order]
        self._rows = entry_rows(self._M)

    def dense(self, k: int, columns: Ints) -> tuple[Ints, Floats]:
        """Which rows front k has, and their entries in these columns."""
        a, b = self._starts[k : k + 2]
        M, block = self._M, np.zeros((b - a, len(columns)))
        entries = slice(M.indptr[a], M.indptr[b])
        block[self._rows[entries] - a, _positions(columns, M.indices[entries])] = M.data[entries]
        return self._order[a:b], block


def _positions(among: Ints, wanted: Ints) -> Ints:
    order = np.argsort(among)
    return order[np.searchsorted(among, wanted, sorter=order)]
