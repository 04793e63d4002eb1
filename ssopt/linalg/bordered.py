"""The gain matrix of sparse rows that stay, and a dense block that changes: an exact arrival cost.

The other unknowns are eliminated once, at the rows' usual weights. A new block then takes one
dense Cholesky factor, and each row of another weight one more column in Woodbury's identity.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf, dpotrs

from ssopt.arrays import Floats, Ints, Mask, same_values, scale_rows, sums
from ssopt.linalg.gain import Gain

_LEAST_COLUMNS = 80  # of the block: under that, qdldl is as fast
_MOST_CELLS = 4_000_000  # sparse rows times unknowns, which are kept dense
_MOST_UNUSUAL = 0.8  # rows, for each of the block's columns
# Woodbury's identity loses what the pivots have lost, and again what the new weights take away.
_LEAST_PIVOT = 1e-7


def _by_root(root: Floats, g: Floats) -> Floats:
    """On one vector, LAPACK's own routine takes several times as long."""
    return np.asarray(dtrsv(root, dtrsv(root, g, lower=1), lower=1, trans=1))


@dataclass(frozen=True, eq=False)
class Woodbury:
    """What solves G x = g, where the weights of some `rows` differ by `change` from the usual.

    `plain` solves it at the usual weights, and `responses` are its answers to those rows.
    """

    plain: Callable[[Floats], Floats]
    rows: Ints
    change: Floats
    responses: Floats
    lu: Floats
    pivots: Ints | None

    def __call__(self, g: Floats) -> Floats:
        if not len(self.rows):
            return self.plain(g)
        pulls = self.change * dgetrs(self.lu, self.pivots, self.responses @ g)[0]
        return self.plain(g) - pulls @ self.responses

    def response(self, pulls: Floats) -> Floats:
        """x of G x = A'pulls, with one pull for each of `rows`."""
        return np.asarray(dgetrs(self.lu, self.pivots, pulls, trans=1)[0] @ self.responses)


class Border:
    """A `Shortcut` for a factor. It waits to see that the block changes while the rest stays."""

    def __init__(self, gain: Gain) -> None:
        self._gain, self._first = gain, gain.A.data[: gain.dense[0].entries.start].copy()
        self._version = 0  # the last in which the sparse rows were as at first
        self._bordered: Bordered | None = None

    @staticmethod
    def suits(gain: Gain) -> bool:
        """Whether the last rows are the one dense block, and the sizes are right."""
        if len(gain.dense) != 1 or (block := gain.dense[0]).rows.stop != gain.A.shape[0]:
            return False
        return len(block.columns) >= _LEAST_COLUMNS and 0 < block.rows.start * gain.n <= _MOST_CELLS

    def __call__(self, h: Floats) -> Woodbury | None:
        gain = self._gain
        if gain.version != self._version:
            if not same_values(gain.A.data[: len(self._first)], self._first):
                return None
            self._version = gain.version
        elif not gain.version:
            return None
        if self._bordered is None:
            try:
                self._bordered = Bordered(gain, np.r_[np.ones(m := gain.offsets[1]), h[m:]])
            except RuntimeError:
                return None
        return self._bordered.factor(h)


class Whole:
    """A `Revisable` factor in one part."""

    def __init__(self, gain: Gain, border: Border) -> None:
        self._gain, self._border, self.stale = gain, border, np.ones(1, bool)
        self.islands = self.labels = np.zeros(gain.n, int)

    def load(self, h: Floats) -> None:
        self.h, self.stale[:] = h.copy(), True

    def revise(self, rows: Ints, h: Floats) -> None:
        self.h[rows] = h

    def solve(self, g: Floats, wanted: Mask) -> Floats:
        return self._current()(g) if wanted[0] else np.zeros(len(g))

    def response(self, rows: Ints, pulls: Floats, wanted: Mask) -> Floats:
        if not (wanted[0] and len(rows)):
            return np.zeros(self._gain.n)
        found, spread = self._current(), sums(rows, pulls, len(self.h))
        if np.count_nonzero(known := spread[found.rows]) < np.count_nonzero(pulls) or not len(
            known
        ):
            return found(self._gain.pulled(rows, pulls))
        return found.response(known)

    def _current(self) -> Woodbury:
        if self.stale[0]:
            if (found := self._border(self.h)) is None:
                raise RuntimeError("These rows need a whole factorisation.")
            self._found, self.stale[0] = found, False
        return self._found


class Bordered:
    """For the sparse rows as they are now, whose usual weights are `h`."""

    def __init__(self, gain: Gain, h: Floats) -> None:
        self._gain, self._block = gain, gain.dense[0]
        self._usual, inner = h[: self._block.rows.start], self._block.columns
        A = gain.first_rows(len(self._usual)).copy()
        self._outer = outer = np.setdiff1d(np.arange(gain.n), inner)
        S = sp.csr_array(A.T @ scale_rows(A, self._usual))
        self._across = S[outer][:, inner]
        self._back, self._schur = self._across.T.tocsr(), S[inner][:, inner].toarray()
        # How the others follow the block's unknowns, and how they answer each row with those held.
        self._ldl = qdldl.Solver(sp.csc_matrix(S[outer][:, outer])) if len(outer) else None
        inverse = np.eye(len(outer))
        if self._ldl is not None:
            inverse = np.array([self._ldl.solve(unit) for unit in inverse])
        self._follow, self._alone = -(self._back @ inverse).T, np.zeros(A.shape)
        self._alone[:, outer] = A[:, outer] @ inverse
        self._schur += self._back @ self._follow
        self._reduced = A[:, inner].toarray() + A[:, outer] @ self._follow
        self._diagonal = S.diagonal()[inner]
        self._dense = A.toarray()
        self._product: Floats | None = None

    def factor(self, h: Floats) -> Woodbury | None:
        """What solves G x = g at these weights. None if this is not the way to it."""
        usual = self._usual
        rows = (h[: len(usual)] != usual).nonzero()[0]
        if len(rows) > _MOST_UNUSUAL * len(self._schur):
            return None
        if (product := self._block.product(self._gain, h)) is not self._product:
            self._begin(product)
        if self._root is None:
            return None
        self._learn(rows[~self._learnt[rows]])
        change = h[self._rows] - usual[self._rows]
        lu, pivots, singular = np.zeros((0, 0)), None, False
        if len(change):
            lu, pivots, singular = dgetrf(self._variances * change + np.eye(len(change)))
        plain = partial(self._solve, self._root)
        return (
            None if singular else Woodbury(plain, self._rows, change, self._responses, lu, pivots)
        )

    def _begin(self, product: Floats) -> None:
        root, failed = dpotrf((self._schur + product).T, lower=True, overwrite_a=True, clean=False)
        kept = root.diagonal() ** 2 > _LEAST_PIVOT * (self._diagonal + product.diagonal())
        self._product, self._root = product, root if kept.all() and not failed else None
        self._rows: Ints = np.zeros(0, int)
        self._learnt, self._responses = np.zeros(len(self._usual), bool), self._alone[:0]

    def _learn(self, rows: Ints) -> None:
        """How x answers a pull on each of these rows, and how all such rows then move."""
        if not len(rows):
            return
        inner = dpotrs(self._root, self._reduced[rows].T, lower=True)[0]
        self._learnt[rows], self._rows = True, np.concatenate([self._rows, rows])
        responses = self._alone[rows]
        responses[:, self._block.columns] = inner.T
        responses[:, self._outer] += (self._follow @ inner).T
        self._responses = np.concatenate([self._responses, responses])
        self._variances = self._dense[self._rows] @ self._responses.T

    def _solve(self, root: Floats, g: Floats) -> Floats:
        x, inner, outer = np.empty(len(g)), self._block.columns, self._outer
        if self._ldl is None:
            return _by_root(root, g)
        own = self._ldl.solve(g[outer])
        x[inner] = _by_root(root, g[inner] - self._back @ own)
        x[outer] = own - self._ldl.solve(self._across @ x[inner])
        return x
