"""What each meter reads at given voltages, and the derivative of that.

Every meter looks at one phasor F = L V: a voltage, or a current through a row of admittances.
It reads F's real part, imaginary part, magnitude or angle, or the power V conj(F) at its bus.
Meters that read parts of one complex number W, as P and Q do of conj(V) F, share a site: a row of
L, whose value and derivatives are worked out once for them all.
"""

import copy
from typing import NamedTuple, Self

import numpy as np

from ssopt.arrays import (
    Complexes,
    Floats,
    Ints,
    Mask,
    Sparse,
    compact,
    entry_rows,
    same_values,
    wrap,
)
from ssopt.models.meters import ANGLE_TYPES, POWER_TYPES, Meters

_NO_CURRENT = 1e-9
_POLAR_TYPES = ("vm", "va", "im", "ia")


class Sensed(NamedTuple):
    """At some voltages: each site's F and W, and the g for which dW = g dF at a held bus voltage.

    Each meter reads its one of the `values`, which moves by its `gains` times its part of dW.
    """

    F: Complexes
    W: Complexes
    g: Complexes
    values: Floats
    gains: Floats


class Sites:
    """Each meter looks at its row `sources` of `every`. The `paired` ones, a magnitude with an
    angle, are read in rectangular form.

    parts    where each meter finds its value among the real and imaginary parts of all W, in turn
    readers  a meter of each site
    """

    _last: tuple[Sparse, Complexes, Sensed] | None = None
    _scaled: tuple[Floats, Floats, Floats] | None = None

    def __init__(
        self, meters: Meters, every: Sparse, sources: Ints, paired: tuple[Ints, Ints]
    ) -> None:
        self.radial, self.tangential = paired
        power, polar = meters.of_type(*POWER_TYPES), meters.of_type(*_POLAR_TYPES)
        # Powers come first and polar sites last, each pair on its own since its readings turn it.
        kind = 1 + polar - power.astype(int)
        kind[self.radial] = kind[self.tangential] = 3 + np.arange(len(self.radial))
        _, readers, self.sites = np.unique(kind * every.shape[0] + sources, True, True)
        self._power = slice(np.count_nonzero(power[readers]))
        self._polar = slice(len(readers) - np.count_nonzero(polar[readers]), None)

        self.readers, self._sources = readers, sources[readers]
        self.L, self._ones = compact(every[self._sources]), np.ones(len(readers), complex)
        self.rows, self.columns = entry_rows(self.L), self.L.indices.astype(np.intp)
        self.parts = 2 * self.sites + meters.of_type("q", "v_im", "i_im", *ANGLE_TYPES)
        self.sign, self.sigma = np.where(meters.of_type("q"), -1.0, 1.0), meters.sigma
        self.magnitude = selection(meters.of_type("vm", "im"))
        self._angle = selection(meters.of_type(*ANGLE_TYPES))
        self._angle_sites = self.sites[self._angle]
        self.any_angle = bool(len(self._angle_sites))

    def values(self, V: Complexes) -> Floats:
        return self.at(V).values.copy()

    def at(self, V: Complexes) -> Sensed:
        """Values and derivatives are mostly asked for at the same voltages, so this is kept."""
        last = self._last
        if last is None or last[0] is not self.L or not same_values(last[1], V):
            last = self._last = self.L, V, self._sensed(V)
        return last[2]

    def _sensed(self, V: Complexes) -> Sensed:
        F = self.L @ V
        g, size = self._ones.copy(), np.abs(F[self._polar])
        self._put_voltages(V, g[self._power])
        # Neither a magnitude nor an angle has a derivative where the phasor is zero.
        per_size = 1 / np.where(size > _NO_CURRENT, size, np.inf)
        np.multiply(F[self._polar].conj(), per_size, out=g[self._polar])
        W, gains = g * F, self.sign
        values = W.view(float).take(self.parts, mode="clip")
        values *= gains
        if self.any_angle:
            values[self._angle], gains = np.angle(F[self._angle_sites]), gains.copy()
            gains[self._angle] = per_size[self._angle_sites - self._polar.start]
        return Sensed(F, W, g, values, gains)

    def _put_voltages(self, V: Complexes, out: Complexes) -> None:
        """The conjugate of the voltage of each site of powers."""
        raise NotImplementedError

    def linearise(
        self, at: Sensed, z: Floats, scale: Floats | None = None
    ) -> tuple[Floats, Complexes, Floats]:
        """The residuals, and the g and gains that go with these readings.

        The first and the last come multiplied, row by row, by `scale`.
        """
        residual, g, gains = z - at.values, at.g, at.gains
        # A magnitude below zero would put the optimum on the kink of |F|.
        residual[self.magnitude] -= np.minimum(z[self.magnitude], 0)
        if self.any_angle:
            residual[self._angle] = wrap(residual[self._angle])
        if len(self.radial):
            self._make_rectangular(z, at.F, residual, g := g.copy(), gains := gains.copy())
        if scale is None:
            return residual, g, gains
        # Gains that have not changed stay one array, by which a layout knows them.
        if (known := self._scaled) is None or known[0] is not scale or known[1] is not gains:
            known = self._scaled = scale, gains, scale * gains
        residual *= scale
        return residual, g, known[2]

    def phasor_rows(self, z: Floats, scale: Floats) -> tuple[Floats, Complexes, Floats]:
        """As `linearise`, where all are phasors and no state is needed. Half a pair is missing."""
        b, g, gains = self.linearise(self.at(np.zeros(self.L.shape[1], complex)), z, scale)
        halved = np.isnan(b[self.radial] + b[self.tangential])
        b[self.radial[halved]] = b[self.tangential[halved]] = np.nan
        return b, g, gains

    def _make_rectangular(
        self, z: Floats, F: Complexes, residual: Floats, g: Complexes, gains: Floats
    ) -> None:
        """Read each polar pair along and across its measured direction.

        These are the axes of the pair's 2x2 error covariance, so the two rows are uncorrelated
        and each stays its meter's. The error across is sigma_angle times the true magnitude,
        whose mean square is magnitude^2 + sigma_magnitude^2: never zero, even with no current.
        """
        along, across = self.radial, self.tangential
        whole = ~np.isnan(z[along] + z[across])
        along, across = along[whole], across[whole]
        size, direction, sites = z[along], np.exp(-1j * z[across]), self.sites[along]
        turned, per_length = direction * F[sites], 1 / np.hypot(size, self.sigma[along])
        g[sites], gains[across] = direction, per_length
        residual[along], residual[across] = size - turned.real, -turned.imag * per_length

    def with_sigma(self, sigma: Floats) -> Self:
        other = copy.copy(self)
        other.sigma = sigma
        return other


def bends(z: Floats, F: Complexes) -> Floats:
    """|I| bends by 1/|I| across its own direction, which a small current cannot ignore.

    These are the weights of the rows across, for such readings of such currents.
    """
    return np.nan_to_num(np.clip(1 - z / np.maximum(np.abs(F), 1e-12), 0, 1))


def selection(mask: Mask) -> Ints | slice:
    """The marked rows; as a slice, which is much faster, if they are all together."""
    rows = np.flatnonzero(mask)
    together = len(rows) and rows[-1] - rows[0] == len(rows) - 1
    return slice(rows[0], rows[-1] + 1) if together else rows
