"""Tests on the residuals of a least-squares fit."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri

from ssopt.arrays import Floats, Ints, compact, scale_rows
from ssopt.errors import InputError
from ssopt.fitting.fit import Fit
from ssopt.fitting.uncertainty import fit_factor
from ssopt.linalg.augmented import row_norms
from ssopt.linalg.selected_inverse import fit_variances

# Residuals correlated more closely than this cannot be told apart.
_ALIKE = 0.99


@dataclass(frozen=True)
class ChiSquare:
    """The weighted sum of squared residuals, against what Gaussian noise alone would give."""

    statistic: float
    degrees_of_freedom: int
    threshold: float
    p_value: float
    passed: bool


def chi_square(statistic: float, degrees: int, confidence: float) -> ChiSquare:
    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence!r}.")
    if degrees <= 0:  # with no redundancy there is nothing to test
        return ChiSquare(statistic, 0, np.inf, 1.0, True)
    threshold, p_value = chdtri(degrees, 1 - confidence), chdtrc(degrees, statistic)
    return ChiSquare(
        statistic, degrees, float(threshold), float(p_value), bool(statistic <= threshold)
    )


class ResidualCovariance:
    """Omega = I - A G^-1 A' over the first `m` rows, in sigmas: its diagonal, and any column.

    A column goes on over the factor's other rows, where it is minus the change in their values.
    A limit that binds moves the residuals as an equality does, so with `binding` it counts as one.

    Where errors are correlated, a gross error moves the rows along a column of the mixing, of
    length `reach`. Omega is then that of the residuals along those columns, which `along` gives.
    """

    def __init__(self, fit: Fit, binding: bool = True) -> None:
        term, U, asked = fit.program.terms[0], fit.window.mixing, None
        m = len(term.b)
        self.reach: Floats = np.ones(m)
        if U is not None:
            self.reach = row_norms(U.T.tocsr())
            U = scale_rows(U.T.tocsr(), 1 / self.reach)
            asked = compact(U @ term.A)
        factor, h = fit_factor(fit, term.weights, asked, binding)
        self._factor, self._h, self._m, self._U = factor, h, m, U
        rows = slice(m) if asked is None else slice(len(h) - m, None)
        self._noise = max(1e-8, 1e-16 * min(factor.condition, 1e12))
        self.diagonal = (1 - h[:m] * fit_variances(factor, h, rows)) * (h[:m] > 0)
        self._removed: tuple[Floats, ...] = ()

    def along(self, r: Floats) -> Floats:
        return r if self._U is None else np.r_[self._U @ r[: self._m], r[self._m :]]

    def normalise(self, r: Floats) -> Floats:
        """|r| / sqrt(Omega_ii); NaN for a missing or a critical reading."""
        variance = np.where(self.diagonal > self._noise, self.diagonal, np.nan)
        return np.abs(r[: self._m]) / np.sqrt(variance)

    def is_critical(self, i: int) -> bool:
        return bool(self.diagonal[i] <= self._noise)

    def column(self, i: int) -> Floats:
        unit = np.zeros(len(self._h))
        unit[i] = 1
        if self._U is not None:
            unit[: self._m] = self._U.T @ unit[: self._m]
        column = self.along(unit - self._factor.gain.A @ self._factor.solve(unit))
        column[: self._m] *= self._h[: self._m] > 0
        for earlier in self._removed:
            column -= earlier[i] * earlier
        return column

    def remove(self, i: int, column: Floats) -> None:
        """Leave reading i out: a rank-one change, so the factor still serves."""
        self._removed += (column / np.sqrt(column[i]),)
        self.diagonal = self.diagonal - self._removed[-1][: self._m] ** 2
        self.diagonal[i] = 0

    def alike(self, i: int, column: Floats) -> Ints:
        """The other readings whose error would leave the same residuals as reading i's."""
        rows = np.flatnonzero(self.normalise(column) > _ALIKE * np.sqrt(column[i]))
        return rows[rows != i]
