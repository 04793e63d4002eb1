"""What a feeder's meters read, as functions of its voltages and of the currents round its loops."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ssopt.arrays import (
    Complexes,
    Floats,
    Ints,
    Sparse,
    compact,
    entry_rows,
    stacked,
    sums,
    with_values,
)
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.grid.three_phase.loads import across
from ssopt.linalg.patterns import shifted
from ssopt.models.layout import RealLayout
from ssopt.models.meters import POWER_TYPES, VOLTAGE_TYPES, Meters
from ssopt.models.phasors import POLAR_PAIRS, pairs
from ssopt.models.places import Places
from ssopt.models.sites import Sensed, Sites
from ssopt.models.three_phase.legs import leg_currents, summed
from ssopt.models.three_phase.placing import TOTALLED, wires


class Terms:
    """A total is the sum of one term for each conductor. Any other meter is one term.

    meter       each term's, in rising order
    one, other  the nodes that its voltage lies between; -1 is the ground
    port        where its current enters a branch; -1 at a bus
    """

    def __init__(self, net: Feeder, places: Places) -> None:
        total, (one, other) = np.asarray(places.phase == TOTALLED), wires(places)
        first, last = (net.node_bus.searchsorted(places.bus, side) for side in ("left", "right"))
        counts = np.where(total, last - first, 1)
        meter = np.arange(len(total)).repeat(counts)
        bus, turn = places.bus[meter], np.arange(len(meter)) - (counts.cumsum() - counts)[meter]
        one = np.where(
            total[meter], first[meter] + turn, net.node_at(bus, one[meter] * ~total[meter])
        )
        other = np.maximum(net.node_at(bus, other[meter]), -1)
        branch = np.append(net.branches.ends["branch"], -1)[places.end[meter]]
        port = net.branches.ports(branch, one)
        real = (branch < 0) | (port >= 0)
        self.meter, self.one, self.other, self.port = (a[real] for a in (meter, one, other, port))


class FeederEquations(Sites):
    """Its own meters are the terms. The complex unknowns are the voltages, then the loops'.

    metered   the legs whose injection some meter reads, other than by a total
    known     those of them that have two types of reading, as it takes to know a current
    totalled  the buses whose total P and Q are read
    """

    def __init__(self, net: Feeder, meters: Meters, places: Places, linear: bool) -> None:
        terms, n = Terms(net, places), net.n_nodes
        self.of_meter = terms.meter.searchsorted(np.arange(len(meters)))
        paired = pairs(meters, places, *POLAR_PAIRS[0 if linear else 1 :])
        self.pairs = np.array(paired)
        own = meters if len(terms.meter) == len(meters) else meters[terms.meter]
        voltage, ends = own.of_type(*VOLTAGE_TYPES), np.array([terms.one, terms.other])
        injected = ~voltage & (terms.port < 0)
        total = np.asarray(places.phase)[terms.meter] == TOTALLED
        self.metered, leg = (
            ends[:, injected & ~total],
            (terms.one * (n + 1) + terms.other) * 2 + total,
        )
        types = pd.factorize(own.type[injected])[0]
        whole = injected.copy()
        whole[injected] = pd.Series(types).groupby(leg[injected]).transform("nunique") > 1
        self.known = ends[:, whole & ~total]
        self.totalled = net.node_bus[terms.one[whole & total]]

        # Terms that differ only in their type share a row.
        kind = np.where(voltage, 0, np.where(own.of_type(*POWER_TYPES), 1, 2))
        cells = (((terms.port + 1) * n + terms.one) * (n + 1) + terms.other + 1) * 3 + kind
        _, first, sources = np.unique(cells, True, True)
        ends, port, kind = ends[:, first], terms.port[first], kind[first]
        between = (kind > 0) & (port < 0) & (ends[1] >= 0)
        self.loops = leg_currents(net, ends[:, between])
        width = n + len(self.loops.nodes)
        U, Y = across(ends[0], ends[1], width), net.admittance
        legs = sp.hstack([summed(self.loops.by_node, Y), self.loops.by_loop], "csr")
        currents = [shifted(Y, 0, width), shifted(net.branches.admittance, 0, width), compact(legs)]
        row = np.where(port < 0, ends[0], n + port)
        row[between] = n + len(net.branches.node) + np.arange(np.count_nonzero(between))
        every = stacked([U, *currents])[np.where(kind > 0, len(first) + row, np.arange(len(first)))]
        every = _with_room(compact(every), U, kind == 1)
        super().__init__(own, every, sources, (self.of_meter[paired[0]], self.of_meter[paired[1]]))

        self._U = U[self._sources[self._power]]
        self._own_rows = entry_rows(self._U)
        keys = self.rows * width + self.columns
        self._own = keys.searchsorted(self._own_rows * width + self._U.indices)
        self._columns = np.arange(width), width + np.arange(width)
        self._layout = RealLayout(self.L, self.parts, *self._columns)
        self.total = None if own is meters else _Total(terms.meter, len(meters))

    def _put_voltages(self, V: Complexes, out: Complexes) -> None:
        np.conjugate(self._U @ V, out=out)

    def derivatives(self, at: Sensed, g: Complexes) -> Complexes:
        """Each dW by the real and by the imaginary parts. A power also moves with its voltage."""
        D = np.empty((2, len(self.rows)), complex)
        g.take(self.rows, out=D[0], mode="clip")
        D[0] *= self.L.data
        np.multiply(D[0], 1j, out=D[1])
        own = self._U.data * at.F.take(self._own_rows)
        D[0, self._own] += own
        D[1, self._own] -= 1j * own
        return D

    def matrix(self, at: Sensed, g: Complexes, gains: Floats) -> Sparse:
        A = self._layout.matrix(self.derivatives(at, g), gains)
        return A if self.total is None else self.total.of_rows(A)

    def imaginary_layout(self, meters: Ints) -> RealLayout:
        return RealLayout(self.L, self.parts[self.of_meter[meters]] | 1, *self._columns)


class _Total:
    """From the terms to the meters."""

    def __init__(self, meter: Ints, count: int) -> None:
        self.meter, self._count = meter, count
        self._first = np.r_[True, np.diff(meter) > 0]
        self._plan: tuple[Sparse, np.ndarray] | None = None

    def of_values(self, values: Floats) -> Floats:
        return sums(self.meter, values, self._count)

    def shared_out(self, z: Floats) -> Floats:
        """The first term of each meter gets its whole reading."""
        return np.where(self._first, z[self.meter], 0.0)

    def of_rows(self, A: Sparse) -> Sparse:
        if self._plan is None:
            width = A.shape[1]
            keys, cells = np.unique(self.meter[entry_rows(A)] * width + A.indices, False, True)
            entries = np.ones(len(keys)), np.divmod(keys, width)
            self._plan = compact(sp.csr_array(entries, (self._count, width))), cells
        pattern, cells = self._plan
        return with_values(pattern, sums(cells, A.data, pattern.nnz))


def _with_room(L: Sparse, U: Sparse, rows: np.ndarray) -> Sparse:
    """L, with a stored entry wherever U has one in these rows."""
    own = entry_rows(U)
    row, column = np.r_[entry_rows(L), own[rows[own]]], np.r_[L.indices, U.indices[rows[own]]]
    values = np.r_[L.data, np.zeros(len(row) - L.nnz)]
    return compact(sp.csr_array((values, (row, column)), L.shape))
