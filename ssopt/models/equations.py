"""What each meter reads at given bus voltages, and the derivative of that.

Every meter looks at one phasor F = L V: a voltage, or a current through a row of admittances.
It reads F's real part, imaginary part, magnitude or angle, or the power V conj(F) at its bus.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Complexes, Floats, Ints, Sparse, compact, entry_rows, with_values, wrap
from ssopt.grid.network import Network
from ssopt.models.meters import VOLTAGE_TYPES, Meters
from ssopt.models.phasors import pairs
from ssopt.models.placing import Places

_NO_CURRENT = 1e-9


class Equations:
    """The meters' equations. Polar pairs of the `paired` types are read in rectangular form."""

    def __init__(
        self, net: Network, meters: Meters, places: Places, paired: tuple[tuple[str, str], ...]
    ) -> None:
        Y, n = net._admittances, net.n_buses
        every = sp.vstack([sp.eye_array(n, format="csr"), Y.bus, Y.from_end, Y.to_end]).tocsr()
        at_bus = np.where(meters.of_type(*VOLTAGE_TYPES), 0, n) + places.bus
        self.L = compact(every[np.where(places.end < 0, at_bus, 2 * n + places.end)])
        self.rows, self.columns = entry_rows(self.L), self.L.indices.astype(np.intp)
        self.sigma = meters.sigma

        # A reading is Re(part * quantity), magnitudes and angles apart.
        self.part = np.where(meters.of_type("v_im", "i_im", "q"), -1j, 1)
        self.power = np.flatnonzero(meters.of_type("p", "q"))
        self.magnitude = np.flatnonzero(meters.of_type("vm", "im"))
        self.angle = np.flatnonzero(meters.of_type("va", "ia"))
        self.radial, self.tangential = pairs(meters, places, *paired)
        self._power_bus = places.bus[self.power]
        self._own_entry = np.flatnonzero(self.columns == places.bus[self.rows])[self.power]

    def values(self, V: Complexes) -> Floats:
        return self._values(V, self.L @ V)

    def _values(self, V: Complexes, F: Complexes) -> Floats:
        quantity = F.copy()
        quantity[self.power] = V[self._power_bus] * F[self.power].conj()
        values = (self.part * quantity).real.copy()
        values[self.magnitude] = np.abs(F[self.magnitude])
        values[self.angle] = np.angle(F[self.angle])
        return values

    def residual(self, z: Floats, V: Complexes) -> Floats:
        residual = z - self.values(V)
        residual[self.angle] = wrap(residual[self.angle])
        return residual

    def linearise(self, V: Complexes, z: Floats | None = None) -> tuple[Floats, Complexes]:
        """The residuals, and on L's pattern the D for which the readings change by Re(D dV)."""
        F = self.L @ V
        factor = self.part.copy()
        own = self.part[self.power]
        factor[self.power] = (own * V[self._power_bus]).conj()
        # Neither a magnitude nor an angle has a derivative where the phasor is zero.
        for rows, exponent, part in ((self.magnitude, 1, 1), (self.angle, 2, -1j)):
            size = np.abs(F[rows])
            factor[rows] = (
                part * F[rows].conj() / np.where(size > _NO_CURRENT, size**exponent, 1e99)
            )
        residual = np.zeros(len(F))
        if z is not None:
            residual = z - self._values(V, F)
            # A magnitude below zero would put the optimum on the kink of |F|.
            residual[self.magnitude] -= np.minimum(z[self.magnitude], 0)
            residual[self.angle] = wrap(residual[self.angle])
            if len(self.radial):
                self._make_rectangular(z, F, factor, residual)
        D = factor[self.rows] * self.L.data
        D[self._own_entry] += own * F[self.power].conj()
        return residual, D

    def _make_rectangular(
        self, z: Floats, F: Complexes, factor: Complexes, residual: Floats
    ) -> None:
        """Read each polar pair along and across its measured direction.

        These are the axes of the pair's 2x2 error covariance, so the two rows are uncorrelated
        and each stays its meter's. The error across is sigma_angle times the true magnitude,
        whose mean square is magnitude^2 + sigma_magnitude^2: never zero, even with no current.
        """
        along, across = self.radial, self.tangential
        whole = ~np.isnan(z[along] + z[across])
        along, across = along[whole], across[whole]
        size, direction = z[along], np.exp(-1j * z[across])
        factor[along] = direction
        factor[across] = -1j * direction / np.hypot(size, self.sigma[along])
        residual[along] = size - (factor[along] * F[along]).real
        residual[across] = -(factor[across] * F[across]).real

    @cached_property
    def entry_scale(self) -> Floats:
        """1/sigma for each entry of L."""
        return 1 / self.sigma[self.rows]


class RealLayout:
    """The fixed pattern of a real matrix with two columns for each column of a complex one.

    `first` and `second` give each bus's two columns; -1 leaves one out.
    """

    def __init__(self, L: Sparse, first: Ints, second: Ints) -> None:
        columns = np.column_stack([first[L.indices], second[L.indices]]).ravel()
        kept = np.flatnonzero(columns >= 0)
        indptr = np.searchsorted(kept, 2 * L.indptr)
        shape = (L.shape[0], int(second.max()) + 1)
        self._pattern = compact(sp.csr_array((kept, columns[kept], indptr), shape=shape))
        self._source = self._pattern.data

    def matrix(self, entries: Complexes) -> Sparse:
        """Real parts in the first columns, imaginary parts in the second."""
        return with_values(self._pattern, entries.view(float).take(self._source))
