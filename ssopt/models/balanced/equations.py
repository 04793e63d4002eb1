"""What each meter reads at given bus voltages, and the derivative of that.

Every meter looks at one phasor F = L V: a voltage, or a current through a row of admittances.
It reads F's real part, imaginary part, magnitude or angle, or the power V conj(F) at its bus.
Meters that read parts of one complex number W, as P and Q do of conj(V) F, share a site: a row of
L, whose value and derivatives are worked out once for them all.
"""

import copy
from typing import NamedTuple, Self, cast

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
    scale_rows,
    stacked,
    sums,
    with_values,
    wrap,
)
from ssopt.grid.network import Network
from ssopt.grid.parameters import GridParameters
from ssopt.linalg.patterns import unit_rows
from ssopt.models.balanced.phasors import pairs
from ssopt.models.balanced.placing import Places
from ssopt.models.meters import ANGLE_TYPES, POWER_TYPES, VOLTAGE_TYPES, Meters
from ssopt.models.products import Products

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


class Equations:
    """The meters' equations. Polar pairs of the `paired` types are read in rectangular form.

    Unless they are `timed`, no clock turns their phasors.

    parts  where each meter finds its value among the real and imaginary parts of all W, in turn
    """

    _last: tuple[Sparse, Complexes, Sensed] | None = None
    _scaled: tuple[Floats, Floats, Floats] | None = None

    def __init__(
        self,
        net: Network,
        meters: Meters,
        places: Places,
        paired: tuple[tuple[str, str], ...],
        timed: bool,
    ) -> None:
        Y, n = net.kept_admittance, net.n_buses
        every = stacked([unit_rows(np.arange(n), n), Y.bus, Y.from_end, Y.to_end])
        at_bus = np.where(meters.of_type(*VOLTAGE_TYPES), 0, n) + places.bus
        sources = np.where(places.end < 0, at_bus, 2 * n + places.end)
        self.radial, self.tangential = pairs(meters, places, *paired)
        power, polar = meters.of_type(*POWER_TYPES), meters.of_type(*_POLAR_TYPES)
        # Powers come first and polar sites last, each pair on its own since its readings turn it.
        kind = 1 + polar - power.astype(int)
        kind[self.radial] = kind[self.tangential] = 3 + np.arange(len(self.radial))
        _, readers, self.sites = np.unique(kind * every.shape[0] + sources, True, True)
        self._power = slice(np.count_nonzero(power[readers]))
        self._polar = slice(len(readers) - np.count_nonzero(polar[readers]), None)

        self._sources, bus = sources[readers], places.bus[readers]
        self.L = compact(every[self._sources])
        self._unturned = self.L.data
        self._turn = self._ones = np.ones(len(readers), complex)
        self._timed_at = np.where(power | (not timed), -1, places.bus)
        self.rows, self.columns = entry_rows(self.L), self.L.indices.astype(np.intp)
        self._power_bus, self._buses = bus[self._power], places.bus
        self._own_entry = np.flatnonzero(self.columns == bus[self.rows])[self._power]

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
        V.conj().take(self._power_bus, out=g[self._power], mode="clip")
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

    def products(self) -> Products:
        """For meters of P, Q and magnitudes."""
        right, squared = self.L[self.sites], self.sites >= self._power.stop
        buses = self._buses
        turns = np.where(self.parts % 2, -1j, 1)  # Q is the real part of -j S
        own = scale_rows(unit_rows(buses, right.shape[1]), turns)
        left = scale_rows(own, 1.0 - squared) + scale_rows(right, 1.0 * squared)
        return Products(left, right, squared, buses)

    def with_sigma(self, sigma: Floats) -> Self:
        other = copy.copy(self)
        other.sigma = sigma
        return other

    def with_parameters(self, parameters: GridParameters, values: Floats) -> Self:
        """These equations with other parameters, and with their phasors turned by clocks."""
        reach, other = self._reach(parameters), copy.copy(self)
        if len(reach.entries):
            other._unturned = self._unturned.copy()
            changes = parameters.ports(values)[0].take(reach.ports)
            np.add.at(other._unturned, reach.entries, changes)
        if len(reach.timed):
            other._turn = self._turn.copy()
            # A site that two meters share is listed twice, and turned once.
            other._turn[self.sites[reach.timed]] *= np.exp(1j * values[reach.clocks])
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
        reach, at = self._reach(parameters), self.at(V)
        g, gains = (at.g, at.gains) if z is None else self.linearise(at, z, scale)[1:]
        dY, sites = parameters.ports(values)[1].take(reach.derivatives), self.sites[reach.rows]
        fed, timed = np.split(sites, [len(dY)])
        dW = g[sites] * np.concatenate([dY * V[reach.buses] * self._turn[fed], 1j * at.F[timed]])
        changes = np.where(self.parts[reach.rows] % 2, dW.imag, dW.real) * gains[reach.rows]
        return with_values(reach.pattern, sums(reach.cells, changes, reach.pattern.nnz))

    def _reach(self, parameters: GridParameters) -> "_Reach":
        """Equations on one pattern share it, as do those of a network in which a branch opens."""
        key = self.sites, self._sources, self.columns, self._timed_at
        for known, reach in parameters.plans:
            if isinstance(known, tuple) and all(map(same_values, known, key)):
                return cast(_Reach, reach)
        parameters.plans.append((key, reach := _Reach(self, parameters)))
        return reach


class _Reach:
    """Where the parameters come into the equations.

    Each admittance `ports[k]` is a part of L's entry `entries[k]`. The phasor of meter
    `rows[k]` has the derivative `derivatives[k]` of an admittance, times the voltage at `buses[k]`.
    The rest of `rows` are the meters `timed`, which are turned by the values `clocks`.
    """

    def __init__(self, equations: Equations, parameters: GridParameters) -> None:
        net, sites, branches = parameters.net, equations.sites, parameters.branches
        n, m, (f, t) = net.n_buses, len(sites), (end[branches] for end in net.end_positions)
        shunts, slots, nowhere = parameters.shunts, parameters.slots, 2 * len(net.closed)
        near, far = (np.append(np.column_stack(e), shunts) for e in ([f, f, t, t], [f, t, f, t]))
        ends = branches[:, None] + len(net.closed) * np.array([0, 0, 1, 1])
        ends = np.append(ends, np.full(len(shunts), nowhere))
        readers = unit_rows(equations._sources, 2 * n + nowhere + 1).T.tocsr()
        read = (readers[n + near] + readers[2 * n + ends]).tocoo()
        self.ports, own = read.row, read.col.astype(np.intp)
        keys = equations.rows * n + equations.columns
        self.entries = keys.searchsorted(own * n + far[self.ports])

        # Each derivative is of one admittance, by one parameter.
        after = np.arange(len(shunts))
        port = np.append(4 * slots[:, None] + np.arange(4), 4 * len(branches) + after)
        by = np.append(np.arange(len(slots)).repeat(4), len(slots) + after)
        read = (read.tocsr() @ unit_rows(sites, len(equations._sources)).T)[port].tocoo()
        self.derivatives, self.buses, fed = read.row, far[port[read.row]], read.col.astype(np.intp)
        clock = pd.Index(parameters.clocks).get_indexer(equations._timed_at)
        self.timed = np.flatnonzero(clock >= 0)
        self.clocks = len(parameters.fields) + clock[self.timed]

        self.rows, count = np.r_[fed, self.timed], len(parameters.nominal)
        cells = self.rows * count + np.r_[by[read.row], self.clocks]
        keys, self.cells = np.unique(cells, return_inverse=True)
        self.pattern = compact(
            sp.csr_array((np.ones(len(keys)), np.divmod(keys, count)), (m, count))
        )


def selection(mask: Mask) -> Ints | slice:
    """The marked rows; as a slice, which is much faster, if they are all together."""
    rows = np.flatnonzero(mask)
    together = len(rows) and rows[-1] - rows[0] == len(rows) - 1
    return slice(rows[0], rows[-1] + 1) if together else rows
