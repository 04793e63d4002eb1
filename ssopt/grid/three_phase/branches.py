"""A feeder's elements, gathered into the branches at whose ends meters read."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ssopt.arrays import Ints, Sparse, compact
from ssopt.grid.three_phase.elements import Primitives


class Branches:
    """The elements between the same buses are one branch, as three regulators are.

    Only those on the very same conductors are parallel circuits. A port is one conductor of a
    branch at one of its buses.

    ends        a row for each way along a branch: branch, near, far, circuit and parallel
    branch      each port's; as are `node` and `bus`
    admittance  times the nodes' voltages, the current into the branch at each port
    """

    def __init__(self, entries: Primitives, bus: Ints, conductor: Ints) -> None:
        n, buses = len(bus), int(bus.max()) + 1
        # An element's terminals keep the order of its entries, so that its from end comes first.
        element, node = np.divmod(pd.unique(entries.element * n + entries.row), n)
        terminal, keys = pd.factorize(element * buses + bus[node])
        table = pd.DataFrame(dict(zip(("element", "near"), np.divmod(keys, buses), strict=True)))
        table["wires"] = np.bincount(terminal, 2.0 ** conductor[node].clip(max=30))
        table = table[table.duplicated("element", keep=False)].sort_values("element", kind="stable")

        each = table.sort_values(["element", "near"]).groupby("element")
        own = each.agg(low=("near", "first"), high=("near", "last"), wires=("wires", "first"))
        own["alone"] = np.where(each.size() > 2, own.index, -1)
        own["twin"] = own.groupby(["low", "high", "alone", "wires"]).cumcount()
        of_element = np.full(int(entries.element.max(initial=0)) + 1, -1)
        of_element[own.index] = own.groupby(["low", "high", "alone", "twin"], sort=False).ngroup()

        stops = table.assign(branch=of_element[table["element"]])[["branch", "near"]]
        stops = stops.drop_duplicates().sort_values("branch", kind="stable")
        ends = stops.merge(stops.rename(columns={"near": "far"}), on="branch").query("near != far")
        alike = ends.groupby(["near", "far"])["branch"]
        self.ends = ends.assign(circuit=alike.cumcount() + 1, parallel=alike.transform("size"))
        self.ends = self.ends.reset_index(drop=True)

        series = of_element[entries.element] >= 0
        ports = of_element[entries.element[series]] * n + entries.row[series]
        self._keys, port = np.unique(ports, return_inverse=True)
        self.branch, self.node = np.divmod(self._keys, n)
        cells = entries.y[series], (port, entries.column[series])
        self.admittance: Sparse = compact(sp.csr_array(cells, (len(self._keys), n)))
        self._n, self.bus = n, bus[self.node]

    def ports(self, branch: Ints, node: Ints) -> Ints:
        """The port of each branch at each node; -1 if it has none there."""
        found = pd.Index(self._keys).get_indexer(branch * self._n + node)
        return np.where((branch < 0) | (node < 0), -1, found)

    @property
    def listed(self) -> pd.DataFrame:
        """The `ends` from each branch's first bus."""
        first = self.ends.groupby("branch")["near"].transform("first")
        return self.ends[self.ends["near"] == first]
