"""One frame's own least squares, beside the gauge of a full frame."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ssopt.arrays import (
    Floats,
    Ints,
    Mask,
    Sparse,
    compact,
    same_pattern,
    scale_rows,
    sums,
    with_values,
)
from ssopt.dynamics.gauge import Fitter, Gauge
from ssopt.dynamics.screening import SURPRISE
from ssopt.linalg.augmented import reciprocal, row_norms
from ssopt.linalg.factor import Factor
from ssopt.linalg.patterns import unit_rows
from ssopt.models.base import Model

# The weight of a missing reading, at its expected value. A bus that no reading shows then moves
# with its neighbours.
_SLIGHT = 1e-5
_LEAST_LEVERAGE = 1e-3  # a reading that an equality fixes has none
# States share their filters if their levels' errors are so alike, link by link. A long chain of
# links is cut where a few draws of those errors change by so many deviations.
_ALIKE, _CUT = 0.99, 0.5


class Alone(NamedTuple):
    """A frame's rows near a state, and its residuals there, which are zero if missing.

    weights  each reading's information, over what it has in the gauge
    noise    the variance of each state's level, over what it is in the gauge; and each area's
    """

    A: Sparse
    residual: Floats
    weights: Floats
    noise: Floats
    area_noise: Floats
    factor: Factor

    def move(self, residual: Floats) -> Floats:
        """How far a fit of these residuals moves the state."""
        return self.factor.solve(np.pad(residual, (0, len(self.factor.weights) - len(residual))))

    def robust_move(self, residual: Floats) -> Floats:
        """The same, once each reading that the fit leaves far off has its fitted value."""
        left = residual - self.A @ (move := self.move(residual))
        gross = (np.abs(left) > SURPRISE) & (self.weights > 0)
        return move - self.move(left * gross) if gross.any() else move

    def fitted(self, residual: Floats) -> Floats:
        return np.asarray(self.A @ self.move(residual))


class Yardstick(Gauge):
    """A gauge that also fits single frames. `rows` has the readings' rows, then each state's.

    `areas` gives each state's group, within which a frame tells all levels with the same error.
    """

    def __init__(self, model: Model, x: Floats) -> None:
        super().__init__(model, x)
        self.rows = compact(sp.vstack([self.H, sp.eye_array(self.n)], "csr"))
        self._frames = Fitter()
        self.rows.data.flags.writeable = False  # so nobody need compare them again
        self.areas = _areas(self.H, self.weak.draws)
        self._sizes = np.bincount(self.areas)
        counts = unit_rows(self.areas, len(self._sizes)).T @ abs(self.H.sign()).T
        self._shares = scale_rows(sp.csr_array(counts), reciprocal(counts.sum(axis=1)))
        self._area_of_row = self.areas[np.append(self.H.indices, 0)[self.H.indptr[:-1]]]
        self._pulls = [self.H.T @ (self.H @ p) + self.ridge * p for p in self.weak.samples]

    def signals(self, change: Floats) -> Floats:
        """Each area's level, in standard deviations."""
        return self.by_area(self.level(change[: self.n]) / self.weak.deviation)

    def surprise(self, change: Floats) -> Floats:
        """The square of what it does to each fitted reading, over that reading's variance."""
        return np.asarray((self.H @ change) ** 2 / np.maximum(self.weak.leverage, _LEAST_LEVERAGE))

    def by_area(self, values: Floats) -> Floats:
        return sums(self.areas, values, len(self._sizes)) / self._sizes

    def share_by_area(self, readings: Mask) -> Floats:
        """The share of each area's readings that these are."""
        return np.asarray(self._shares @ (1.0 * readings))

    def like_neighbours(self, values: Floats, heard: Mask) -> Floats:
        """For each reading, the mean of the values that are heard in its area, or else of all."""
        total, count = (self._shares @ (heard * v) for v in (values, 1.0))
        overall = values[heard].mean() if heard.any() else 0.0
        means = np.where(count > 0, total * reciprocal(count), overall)
        return np.asarray(means[self._area_of_row])

    def alone(self, model: Model, z: Floats, x: Floats) -> Alone:
        rows = model.whitened_rows(z, x)
        A, residual = self.own(rows.A), (rows.b - rows.A @ x) * rows.present
        weights, noise, H, ridge = rows.present, np.ones(self.n), self.H, self.ridge
        if A is H and weights.all():
            return Alone(A, residual, weights, noise, noise[: len(self._sizes)], self.factor)
        if A is not H:
            weights = weights * (row_norms(A) * reciprocal(self.norms)) ** 2
            ridge = ridge + _SLIGHT**2 * self.weak.information  # they may have lost rank
            if not rows.present.all() and same_pattern(A, H):  # a missing reading may have no row
                missing = (rows.present == 0).repeat(np.diff(A.indptr))
                A = with_values(A, np.where(missing, H.data, A.data))
        held = self.equalities(model, x)
        factor = self._frames.factor(A, np.maximum(rows.present, _SLIGHT), ridge, held)
        # Along a weak direction, G^-1 times the gauge's G is the ratio of the two variances.
        grown = sum(factor.inverse_times(pull) ** 2 for pull in self._pulls)
        noise = np.sqrt(grown * reciprocal((self.weak.samples**2).sum(axis=0)))
        noise = np.where(noise > 0, noise, 1.0)
        # An area goes by those of its states that are still seen.
        area_noise = self.by_area(1 / noise) / self.by_area(1 / noise**2)
        return Alone(A, residual, weights, noise, area_noise, factor)


def _areas(H: Sparse, draws: Floats) -> Ints:
    unit = draws * reciprocal(np.linalg.norm(draws, axis=0))
    i, j = sp.triu((touches := abs(H)).T @ touches, 1).nonzero()
    alike = sum(draw[i] * draw[j] for draw in unit) > _ALIKE
    links = sp.coo_array(
        (np.ones(np.count_nonzero(alike)), (i[alike], j[alike])), (H.shape[1],) * 2
    )
    groups = connected_components(links, directed=False)[1]
    centred = [draw - (sums(groups, draw, 0) / np.bincount(groups))[groups] for draw in unit[:4]]
    cells = np.rint(np.array(centred) * len(draws) ** 0.5 / _CUT)
    return np.unique(np.vstack([groups, cells]), axis=1, return_inverse=True)[1].ravel()
