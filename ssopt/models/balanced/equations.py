"""The meters' equations on a balanced network, and how its parameters come into them."""

import copy
from typing import Self, cast

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ssopt.arrays import (
    Complexes,
    Floats,
    Sparse,
    compact,
    same_values,
    scale_rows,
    stacked,
    sums,
    with_values,
)
from ssopt.grid.network import Network
from ssopt.grid.parameters import GridParameters
from ssopt.linalg.patterns import unit_rows
from ssopt.models.meters import POWER_TYPES, VOLTAGE_TYPES, Meters
from ssopt.models.phasors import pairs
from ssopt.models.places import Places
from ssopt.models.products import Products
from ssopt.models.sites import Sites


class Equations(Sites):
    """Polar pairs of the `paired` types are read in rectangular form.

    Unless they are `timed`, no clock turns their phasors.
    """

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
        super().__init__(meters, every, sources, pairs(meters, places, *paired))
        self._unturned, self._turn, bus = self.L.data, self._ones, places.bus[self.readers]
        self._timed_at = np.where(meters.of_type(*POWER_TYPES) | (not timed), -1, places.bus)
        self._power_bus, self._buses = bus[self._power], places.bus
        self._own_entry = np.flatnonzero(self.columns == bus[self.rows])[self._power]

    def _put_voltages(self, V: Complexes, out: Complexes) -> None:
        V.conj().take(self._power_bus, out=out, mode="clip")

    def products(self) -> Products:
        """For meters of P, Q and magnitudes."""
        right, squared = self.L[self.sites], self.sites >= self._power.stop
        buses = self._buses
        turns = np.where(self.parts % 2, -1j, 1)  # Q is the real part of -j S
        own = scale_rows(unit_rows(buses, right.shape[1]), turns)
        left = scale_rows(own, 1.0 - squared) + scale_rows(right, 1.0 * squared)
        return Products(left, right, squared, buses)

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
