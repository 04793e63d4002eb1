"""How well one full frame tells the state, and in which directions it tells it least.

With G the gain matrix, a one-frame fit has the covariance G^-1, and nearly all of its error lies
along a few weak directions, such as the common voltage of buses that current meters tie together.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssopt.arrays import Floats, Sparse, compact, same_pattern, with_values
from ssopt.linalg.augmented import reciprocal, row_norms
from ssopt.linalg.factor import Factor, RankError
from ssopt.linalg.gain import Gain
from ssopt.linalg.patterns import unit_rows
from ssopt.linalg.rank import independent_rows
from ssopt.models.base import Model

_DRAWS = 128  # give a standard deviation to 6%; with fewer meters than this it is exact
_FEW_DRAWS = 16  # for a ratio of two sums of the same draws, which is far steadier
_FIXED = 1e-6  # of the deviation that a state would have if the others were known
_HELD = 1e-6  # of a state's own readings, on one that they leave undetermined


class Fitter:
    """Least squares on rows, a weight on each state and equalities, with the factor kept."""

    def __init__(self) -> None:
        self._blocks: list[Sparse] = []

    def __getstate__(self) -> dict[str, object]:
        return {"_blocks": []}  # a factor cannot be copied

    def factor(self, A: Sparse, weights: Floats, ridge: Floats, C: Sparse | None) -> Factor:
        n, known = A.shape[1], self._blocks
        blocks = [A, known[1] if known else unit_rows(np.arange(n), n), *([] if C is None else [C])]
        if len(blocks) != len(known) or not all(map(same_pattern, blocks, known)):
            self._factor = Factor(Gain(blocks))
            self._held = np.zeros(0) if C is None else np.where(independent_rows(C), np.inf, 0)
        self._blocks = blocks
        self._factor.gain.update(blocks)
        self._factor.update(np.concatenate([weights, ridge, self._held]))
        return self._factor


class Weak(NamedTuple):
    """The weak directions, each state's and each reading's own.

    information  M, what a frame tells of the weak directions in which a state takes part
    deviation    of the state's level, G^-1 M x, in a one-frame fit
    leverage     the variance of a fitted reading, in sigmas
    share        how much of that comes from the weak directions
    samples      some states that lie along them
    draws        of the error of each state's level, one a row
    """

    information: Floats
    deviation: Floats
    leverage: Floats
    share: Floats
    samples: Floats
    draws: Floats


class Gauge:
    """A model's rows `H` near x with every meter present. Extra unknowns are taken as known."""

    def __init__(self, model: Model, x: Floats) -> None:
        self.n = model.n_states - len(model.extra_unknowns)
        rows = model.whitened_rows(model.checked_measure(x), x)
        self.H, self._present, self._C = self.own(rows.A), rows.present, self.equalities(model, x)
        self.norms, self._Ht, self._fitter = row_norms(self.H), self.H.T, Fitter()
        self.ridge = np.zeros(self.n)  # holds the states that no frame determines
        try:
            _ = self.factor
        except RankError as error:
            own = np.bincount(self.H.indices, self.H.data**2, self.n)
            self.ridge = _HELD * error.free * np.where(own > 0, own, 1.0)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "factor"}

    def own(self, A: Sparse) -> Sparse:
        return A if A.shape[1] == self.n else compact(A[:, : self.n])

    def equalities(self, model: Model, x: Floats) -> Sparse | None:
        return None if (held := model.equalities(x)) is None else self.own(held[0])

    @cached_property
    def factor(self) -> Factor:
        return self._fitter.factor(self.H, self._present, self.ridge, self._C)

    def move(self, residual: Floats) -> Floats:
        """How far a fit of these residuals, in sigmas, moves the state."""
        return self.factor.inverse_times(self._Ht @ residual)

    def fitted(self, residual: Floats) -> Floats:
        return np.asarray(self.H @ self.move(residual))

    def on_states(self, values: Floats) -> Floats:
        """For each state, the sum over the readings that depend on it."""
        return np.asarray(self._touches[1] @ values)

    def on_rows(self, values: Floats) -> Floats:
        """For each reading, the sum over the states on which it depends."""
        return np.asarray(self._touches[0] @ values)

    @cached_property
    def _touches(self) -> tuple[Sparse, Sparse]:
        return (ones := with_values(self.H, 1.0 * (self.H.data != 0))), ones.T

    def level(self, x: Floats) -> Floats:
        """G^-1 M x: the part of x that lies along the weak directions."""
        return self.factor.inverse_times(self.weak.information * x)

    def _errors(self, most: int) -> Iterator[tuple[Floats, Floats]]:
        """Noise and the fit's error, scaled so that sums of their squares are variances."""
        factor, m = self.factor, self.H.shape[0]
        root = np.sqrt(factor.weights[: m + self.n])
        rows, random = np.flatnonzero(root), np.random.default_rng(0)
        exact = len(rows) <= _DRAWS
        for k in range(len(rows) if exact else most):
            noise = np.zeros(len(factor.weights))
            if exact:
                noise[rows[k]] = 1
            else:
                noise[rows] = (2 * random.integers(2, size=len(rows)) - 1) / most**0.5
            noise[: len(root)] *= root
            yield noise[:m], factor.solve(noise)

    @cached_property
    def deviation(self) -> Floats:
        """Of each state, in a one-frame fit."""
        return np.sqrt(sum(error**2 for _, error in self._errors(_DRAWS)))

    @cached_property
    def per_deviation(self) -> Floats:
        """Its inverse, and zero for a state that an equality fixes."""
        return reciprocal(self.deviation * (self.deviation > _FIXED * self.factor.scale))

    @cached_property
    def weak(self) -> Weak:
        inverse, H = self.factor.inverse_times, self.H
        few = np.array([error for _, error in self._errors(_FEW_DRAWS)])
        few = np.array([inverse(error) for error in few])  # now nearly all weak
        smooth = np.array([inverse(error) for error in few])
        # A Rayleigh quotient for each state, in the form that cannot be negative.
        M = np.sqrt((few**2).sum(axis=0) * reciprocal((smooth**2).sum(axis=0)))
        M = np.where(M > 0, M, 1.0)
        variance, (fitted, left, weak) = np.zeros(self.n), np.zeros((3, H.shape[0]))
        draws, random = np.zeros((_FEW_DRAWS, self.n)), np.random.default_rng(0)
        for noise, error in self._errors(_DRAWS):
            level, fit = inverse(M * error), H @ error
            draws += random.standard_normal((_FEW_DRAWS, 1)) * level
            variance += level**2
            fitted += fit**2
            left += (noise - fit) ** 2
            weak += fit * (H @ level)
        return Weak(
            M,
            np.sqrt(np.where(variance > 0, variance, 1.0)),
            fitted * reciprocal(fitted + left),  # so a critical meter's is 1, whatever the draws
            np.clip(weak * reciprocal(fitted), 0, 1),
            random.standard_normal((4, len(smooth))) @ smooth,
            draws,
        )
