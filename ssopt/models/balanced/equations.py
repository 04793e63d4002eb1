"""What each meter reads at given bus voltages, and the derivative of that.

Every meter looks at one phasor F = L V: a voltage, or a current through a row of admittances.
It reads F's real part, imaginary part, magnitude or angle, or the power V conj(F) at its bus.
"""

import copy
from typing import Self, cast

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ssopt.arrays import (
    Complexes,
    Floats,
    Ints,
    Mask,
    Sparse,
    compact,
    entry_rows,
    same_values,
    sums,
    with_values,
    wrap,
)
from ssopt.grid.network import Network
from ssopt.grid.parameters import GridParameters
from ssopt.linalg.patterns import unit_rows
from ssopt.models.balanced.phasors import pairs
from ssopt.models.balanced.placing import Places
from ssopt.models.meters import POWER_TYPES, VOLTAGE_TYPES, Meters

_NO_CURRENT = 1e-9


class Equations:
    """The meters' equations. Polar pairs of the `paired` types are read in rectangular form.

    Unless they are `timed`, no clock turns their phasors.
    """

    _last: tuple[Sparse, Complexes, Complexes, Complexes] | None = None

    def __init__(
        self,
        net: Network,
        meters: Meters,
        places: Places,
        paired: tuple[tuple[str, str], ...],
        timed: bool,
    ) -> None:
        Y, n = net.admittance, net.n_buses
        every = sp.vstack([sp.eye_array(n, format="csr"), Y.bus, Y.from_end, Y.to_end]).tocsr()
        at_bus = np.where(meters.of_type(*VOLTAGE_TYPES), 0, n) + places.bus
        self._sources = np.where(places.end < 0, at_bus, 2 * n + places.end)
        self.L = compact(every[self._sources])
        self._unturned, self._turn = self.L.data, np.ones(len(meters), complex)
        self._timed_at = np.where(meters.of_type(*POWER_TYPES) | (not timed), -1, places.bus)
        self.rows, self.columns = entry_rows(self.L), self.L.indices.astype(np.intp)
        self.sigma = meters.sigma

        # A reading is Re(part * quantity), magnitudes and angles apart.
        self.part = np.where(meters.of_type("v_im", "i_im", "q"), -1j, 1)
        self.power = _selection(meters.of_type("p", "q"))
        self.magnitude = _selection(meters.of_type("vm", "im"))
        self.angle = _selection(meters.of_type("va", "ia"))
        self.any_angle = bool(meters.of_type("va", "ia").any())
        self.radial, self.tangential = pairs(meters, places, *paired)
        self._power_bus = places.bus[self.power]
        self._own_entry = np.flatnonzero(self.columns == places.bus[self.rows])[self.power]

    def values(self, V: Complexes) -> Floats:
        return self._values(*self._at(V))

    def _at(self, V: Complexes) -> tuple[Complexes, Complexes]:
        """F and its factors. Values and derivatives are mostly asked for at the same voltages."""
        last = self._last
        if last is None or last[0] is not self.L or not same_values(last[1], V):
            last = self._last = self.L, V, (F := self.L @ V), self._factors(V, F)
        return last[2], last[3].copy() if len(self.radial) else last[3]

    def _factors(self, V: Complexes, F: Complexes) -> Complexes:
        """The f for which each reading changes by Re(f dF), with its bus voltage held."""
        factor = self.part.copy()
        factor[self.power] = (self.part[self.power] * V.take(self._power_bus)).conj()
        # Neither a magnitude nor an angle has a derivative where the phasor is zero.
        for rows, exponent, part in [(self.magnitude, 1, 1), (self.angle, 2, -1j)][
            : 1 + self.any_angle
        ]:
            size = np.abs(F[rows])
            factor[rows] = F[rows].conj() * (
                part / np.where(size > _NO_CURRENT, size**exponent, np.inf)
            )
        return factor

    def _values(self, F: Complexes, factor: Complexes) -> Floats:
        """Every reading but an angle is homogeneous in F, so it is Re(f F)."""
        values = (factor * F).real.copy()
        if self.any_angle:
            values[self.angle] = np.angle(F[self.angle])
        return values

    def linearise(
        self, V: Complexes, z: Floats | None = None, scale: Floats | float = 1.0
    ) -> tuple[Floats, Complexes]:
        """The residuals, and on L's pattern the D for which the readings change by Re(D dV).

        Both come multiplied, row by row, by `scale`.
        """
        F, factor = self._at(V)
        if z is None:
            residual = np.zeros(len(F))
        else:
            residual = z - self._values(F, factor)
            # A magnitude below zero would put the optimum on the kink of |F|.
            residual[self.magnitude] -= np.minimum(z[self.magnitude], 0)
            if self.any_angle:
                residual[self.angle] = wrap(residual[self.angle])
            if len(self.radial):
                self._make_rectangular(z, F, factor, residual)
        D = (factor * scale).take(self.rows)
        D *= self.L.data
        D[self._own_entry] = D.take(self._own_entry) + (self.part * scale * F.conj())[self.power]
        return residual * scale, D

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

    def with_sigma(self, sigma: Floats) -> Self:
        other = copy.copy(self)
        other.sigma = sigma
        return other

    def with_parameters(self, parameters: GridParameters, values: Floats) -> Self:
        """These equations with other branch parameters, and with their phasors turned by clocks."""
        reach, other = self._reach(parameters), copy.copy(self)
        if len(reach.entries):
            other._unturned = self._unturned.copy()
            changes = parameters.ports(values)[0].take(reach.ports)
            np.add.at(other._unturned, reach.entries, changes)
        if len(reach.timed):
            other._turn = self._turn.copy()
            other._turn[reach.timed] *= np.exp(1j * values[reach.clocks])
        data, turned = other._unturned, len(reach.timed) or self.L.data is not self._unturned
        other.L = with_values(self.L, data * other._turn.take(self.rows) if turned else data)
        return other

    def parameter_jacobian(
        self,
        parameters: GridParameters,
        values: Floats,
        V: Complexes,
        z: Floats | None = None,
        scale: Floats | None = None,
    ) -> Sparse:
        """The derivative of the readings by those parameters, in the rows of `linearise`."""
        reach, (F, factor) = self._reach(parameters), self._at(V)
        if z is not None and len(self.radial):
            self._make_rectangular(z, F, factor, np.zeros(len(F)))
        dY = parameters.ports(values)[1].take(reach.derivatives)
        dF = np.concatenate([dY * V[reach.buses] * self._turn[reach.fed], 1j * F[reach.timed]])
        changes = (factor[reach.rows] * dF).real * (1.0 if scale is None else scale[reach.rows])
        return with_values(reach.pattern, sums(reach.cells, changes, reach.pattern.nnz))

    def _reach(self, parameters: GridParameters) -> "_Reach":
        for rows, reach in parameters.plans:
            if rows is self.rows:
                return cast(_Reach, reach)
        parameters.plans.append((self.rows, reach := _Reach(self, parameters)))
        return reach


class _Reach:
    """Where the parameters come into the equations.

    Each branch admittance `ports[k]` is a part of L's entry `entries[k]`. The phasor of meter
    `fed[k]` has the derivative `derivatives[k]` of an admittance, times the voltage at `buses[k]`.
    The meters `timed` are turned by the values `clocks`.
    """

    def __init__(self, equations: Equations, parameters: GridParameters) -> None:
        net, L, branches = parameters.net, equations.L, parameters.branches
        n, m, (f, t) = net.n_buses, L.shape[0], (end[branches] for end in net.end_positions)
        near, far = np.column_stack([f, f, t, t]).ravel(), np.column_stack([f, t, f, t]).ravel()
        ends = (branches[:, None] + len(net.closed) * np.array([0, 0, 1, 1])).ravel()
        readers = unit_rows(equations._sources, 2 * n + 2 * len(net.closed)).T.tocsr()
        read = (readers[n + near] + readers[2 * n + ends]).tocoo()
        self.ports, meters = read.row, read.col.astype(np.intp)
        keys = equations.rows * n + equations.columns
        self.entries = keys.searchsorted(meters * n + far[self.ports])

        shared = unit_rows(self.ports // 4, len(branches))
        pairs = (shared @ unit_rows(parameters.slots, len(branches)).T).tocoo()
        port, self.fed = self.ports[pairs.row], meters[pairs.row]
        self.derivatives, self.buses = 4 * pairs.col + port % 4, far[port]
        clock = pd.Index(parameters.clocks).get_indexer(equations._timed_at)
        self.timed = np.flatnonzero(clock >= 0)
        self.clocks = len(parameters.slots) + clock[self.timed]

        self.rows, count = np.r_[self.fed, self.timed], len(parameters.nominal)
        cells = self.rows * count + np.r_[pairs.col, self.clocks]
        keys, self.cells = np.unique(cells, return_inverse=True)
        self.pattern = compact(
            sp.csr_array((np.ones(len(keys)), np.divmod(keys, count)), (m, count))
        )


def _selection(mask: Mask) -> Ints | slice:
    """The marked rows; as a slice, which is much faster, if they are all together."""
    rows = np.flatnonzero(mask)
    together = len(rows) and rows[-1] - rows[0] == len(rows) - 1
    return slice(rows[0], rows[-1] + 1) if together else rows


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
        return with_values(self._pattern, entries.view(float).take(self._source, mode="clip"))
