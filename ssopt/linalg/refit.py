"""Least squares again and again, where each time only a few rows differ from the plain fit."""

import numpy as np

from ssopt.arrays import Floats, Ints, Mask, sums
from ssopt.linalg.gain import Gain
from ssopt.linalg.parts import Parts

# Below so many entries in the gain matrix, the bookkeeping costs more than it saves.
_WORTHWHILE = 3000
# A part keeps its factor until one of its weights has changed by this share.
_DRIFT = 0.01
# How far rounding may take a step's energy beyond the work of the pulls, in a sound factor.
_IMBALANCE = 1e-3
_NOTHING = 1e-18  # an energy, in squared deviations
_TINY = 1e-300


def worthwhile(gain: Gain) -> bool:
    return bool(gain.pattern.nnz >= _WORTHWHILE)


class Refit:
    """Newton steps on rows of weights `w`, in which a few of the first `m` rows go their own way.

    After a step the rows' slopes balance: A' slopes = 0. So the next step answers only to the
    rows whose slopes then change, and only their parts of the factor need any work. What an old
    factor or a resting part leaves undone stays in that balance, and goes into the next step.
    `r` has the first rows' residuals.
    """

    def __init__(self, gain: Gain, m: int, order: Ints) -> None:
        self._gain, self._parts, self._A = gain, Parts(gain.pattern, order), gain.first_rows(m)
        first = np.append(gain.A.indices, 0)[gain.A.indptr[:-1]]
        self._part_of, self._island_of = self._parts.labels[first[:m]], self._parts.islands[first]
        self._w: Floats = np.zeros(0)
        self._version = -1

    def weigh(self, w: Floats, anew: bool) -> None:
        """Take these as the usual weights. Unless `anew`, the last steps' factor may serve on."""
        if w is self._w and self._version == self._gain.version and not anew:
            return
        self._w, self._version = w, self._gain.version
        self._parts.load(self._gain.values(w))
        self._parts.stale[:] = True
        m = self._A.shape[0]
        self._unusual = np.zeros(m, bool)
        # The weights that are asked for, and those that the factor has.
        self._h, self._held = w[:m].copy(), w[:m].copy()
        # How far each row's slope is from w r: as it is asked for, and as it balances.
        self._asked, self._excess = np.zeros(m), np.zeros(m)

    def start(self, r: Floats, resting: float, rows: Ints | None = None) -> None:
        """Go on from these residuals of all rows: everywhere, or in the parts that have `rows`.

        A part rests while its step would be under `resting` standard deviations.
        """
        self.r, self._resting = r[: len(self._h)], resting
        self._unbalanced: Floats | None = self._w * r
        self._open = np.ones(len(self._parts), bool) if rows is None else self._parts_with(rows)

    def step(self, rows: Ints, curvatures: Floats, slopes: Floats) -> tuple[Floats, Floats] | None:
        """dx and the first rows of A dx, where `rows` have such curvatures and slopes, times w.

        None means that the gain matrix is too ill-conditioned for this.
        """
        w, h, held, asked, own = self._w, self._h, self._held, self._asked, self._w[rows]
        self._unusual[rows] = own > 0
        watched = self._unusual.nonzero()[0]
        h[watched], asked[watched] = w[watched], 0.0
        h[rows], asked[rows] = own * curvatures, own * (slopes - self.r[rows])

        parts, moving = self._part_of[watched], self._open
        pull = asked[watched] - self._excess[watched]
        if self._unbalanced is None:
            # No leverage exceeds one, so this bounds the square of each part's step.
            bounds = sums(parts, pull**2 / (h[watched] + _TINY), len(moving))
            moving = moving & (bounds > self._resting**2)
        live = moving[parts].nonzero()[0]
        watched, parts = watched[live], parts[live]
        if self._unbalanced is None:
            gradient = self._gain.pulled(watched, pull[live])
        else:
            self._unbalanced[watched] += asked[watched]
            gradient, self._unbalanced = self._gain.At @ self._unbalanced, None

        self._renew(watched, parts)
        try:
            dx = self._parts.solve(gradient, moving)
        except RuntimeError:
            dx = np.full(len(gradient), np.nan)
        d = self._A @ dx
        # Some of the rows cannot take up more energy than the pulls have put in.
        if not d @ (held * d) <= (1 + _IMBALANCE) * (gradient @ dx) + _NOTHING:
            self._version = -1
            return None
        self._excess[watched] = asked[watched] + (w[watched] - held[watched]) * d[watched]
        self.r = self.r - d
        return dx, d

    def _renew(self, rows: Ints, parts: Ints) -> None:
        """Give the rows their new weights, in those of their parts that have drifted too far."""
        gain, held, stale, h = self._gain, self._held, self._parts.stale, self._h[rows]
        change = h - held[rows]
        stale[parts[np.abs(change) > _DRIFT * h]] = True
        if not len(renewed := (stale[parts] & (change != 0)).nonzero()[0]):
            return
        rows = rows[renewed]
        held[rows] = h[renewed]
        if (products := gain.products(rows, change[renewed])) is not None:
            self._parts.add(*products)
        else:
            self._parts.load(gain.values(np.r_[held, self._w[len(held) :]]))

    def slopes(self) -> Floats:
        """Those that the last step foresaw, as multiples of w."""
        slopes, rows = self.r.copy(), self._unusual.nonzero()[0]
        slopes[rows] += self._excess[rows] / self._w[rows]
        return slopes

    def response(self, rows: Ints, pulls: Floats) -> Floats:
        """How x would move under these pulls, with the last step's weights."""
        return self._parts.solve(self._gain.pulled(rows, pulls), self._parts_with(rows))

    def islands(self, rows: Ints) -> tuple[Mask, Mask]:
        """The unknowns and the rows that any chain of rows ties to these."""
        tied = np.zeros(len(self._parts.islands), bool)
        tied[self._island_of[rows]] = True
        return tied[self._parts.islands], tied[self._island_of]

    def _parts_with(self, rows: Ints) -> Mask:
        found = np.zeros(len(self._parts), bool)
        found[self._part_of[rows]] = True
        return found
