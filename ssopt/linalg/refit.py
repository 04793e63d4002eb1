"""Least squares again and again, where each time only a few rows differ from the plain fit."""

from typing import Protocol

import numpy as np

from ssopt.arrays import Floats, Ints, Mask, sums
from ssopt.linalg.gain import Gain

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


class Revisable(Protocol):
    """A factor of the gain matrix, of which a few rows at a time get other weights.

    h                the weights
    islands, labels  each unknown's island, which shares no row with another, and its part
    stale            the parts that must be factored again before they are solved
    """

    h: Floats
    islands: Ints
    labels: Ints
    stale: Mask

    def load(self, h: Floats) -> None: ...

    def revise(self, rows: Ints, h: Floats) -> None: ...

    def solve(self, g: Floats, wanted: Mask) -> Floats:
        """x of G x = g in the `wanted` parts. It raises RuntimeError if it cannot factor them."""

    def response(self, rows: Ints, pulls: Floats, wanted: Mask) -> Floats:
        """The same, where g is A' times these pulls on these rows."""


class Refit:
    """Newton steps on rows of weights `w`, in which a few of the first `m` rows go their own way.

    After a step the rows' slopes balance: A' slopes = 0. So the next step answers only to the
    rows whose slopes then change, and only their parts of the factor need any work. What an old
    factor or a resting part leaves undone stays in that balance, and goes into the next step.
    `r` has the first rows' residuals.
    """

    def __init__(self, gain: Gain, m: int, factor: Revisable) -> None:
        self._gain, self._factor, self._A = gain, factor, gain.first_rows(m)
        first = np.append(gain.A.indices, 0)[gain.A.indptr[:m]]
        self._part_of, self._island_of = factor.labels[first], factor.islands[first]
        self._parts = int(factor.labels.max()) + 1
        self._w: Floats = np.zeros(0)
        self._held: Floats = self._w
        self._version = -1

    def weigh(self, w: Floats, anew: bool) -> None:
        """Take these as the usual weights. Unless `anew`, the last steps' factor may serve on."""
        same = not anew and w is self._w and self._version == self._gain.version
        if same and self._held.base is self._factor.h:
            return
        self._w, self._version = w, self._gain.version
        self._factor.load(w)
        m = self._A.shape[0]
        self._unusual = np.zeros(m, bool)
        # The weights that are asked for, and those that the factor has.
        self._h, self._held = w[:m].copy(), self._factor.h[:m]
        # How far each row's slope is from w r: as it is asked for, and as it balances.
        self._asked, self._excess = np.zeros(m), np.zeros(m)

    def start(self, r: Floats, resting: float, rows: Ints | None = None) -> None:
        """Go on from these residuals of all rows: everywhere, or in the parts that have `rows`.

        A part rests while its step would be under `resting` standard deviations.
        """
        self.r, self._resting = r[: len(self._h)], resting
        self._unbalanced: Floats | None = self._w * r
        self._open = np.ones(self._parts, bool) if rows is None else self._parts_with(rows)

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
        watched, pull = watched[live], pull[live]
        self._renew(watched, parts[live])
        if (found := self._solved(watched, pull, moving)) is None:
            self._version = -1
            return None
        dx, d = found
        self._excess[watched] = asked[watched] + (w[watched] - held[watched]) * d[watched]
        self.r = self.r - d
        return dx, d

    def _solved(self, rows: Ints, pulls: Floats, parts: Mask) -> tuple[Floats, Floats] | None:
        slopes, self._unbalanced = self._unbalanced, None
        try:
            if slopes is None:
                d = self._A @ (dx := self._factor.response(rows, pulls, parts))
                work = pulls @ d[rows]
            else:
                slopes[rows] += self._asked[rows]
                d = self._A @ (dx := self._factor.solve(gradient := self._gain.At @ slopes, parts))
                work = gradient @ dx
        except RuntimeError:
            return None
        # Some of the rows cannot take up more energy than the pulls have put in.
        return (dx, d) if d @ (self._held * d) <= (1 + _IMBALANCE) * work + _NOTHING else None

    def _renew(self, rows: Ints, parts: Ints) -> None:
        """Give the rows their new weights, in those of their parts that have drifted too far."""
        held, stale, h = self._held, self._factor.stale, self._h[rows]
        change = h - held[rows]
        stale[parts[np.abs(change) > _DRIFT * h]] = True
        if len(renewed := (stale[parts] & (change != 0)).nonzero()[0]):
            self._factor.revise(rows[renewed], h[renewed])

    def slopes(self) -> Floats:
        """Those that the last step foresaw, as multiples of w."""
        slopes, rows = self.r.copy(), self._unusual.nonzero()[0]
        slopes[rows] += self._excess[rows] / self._w[rows]
        return slopes

    def response(self, rows: Ints, pulls: Floats) -> Floats:
        """How x would move under these pulls, with the last step's weights."""
        return self._factor.response(rows, pulls, self._parts_with(rows))

    def islands(self, rows: Ints) -> tuple[Mask, Mask]:
        """The unknowns and the first rows that any chain of rows ties to these."""
        tied = np.zeros(len(self._factor.islands), bool)
        tied[self._island_of[rows]] = True
        return tied[self._factor.islands], tied[self._island_of]

    def _parts_with(self, rows: Ints) -> Mask:
        found = np.zeros(self._parts, bool)
        found[self._part_of[rows]] = True
        return found
