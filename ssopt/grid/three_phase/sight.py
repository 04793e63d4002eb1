"""What a PMU on a feeder sees."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ssopt.arrays import Sparse, compact
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.linalg.patterns import unit_rows


def sight(net: Feeder) -> Sparse:
    """Nodes by buses: a PMU sees its own, and those across a branch whose currents suffice.

    A delta winding passes no zero sequence, so it has a current less and hides a common voltage.
    """
    branches, buses = net.branches, net.n_buses
    terminal, keys = pd.factorize(branches.branch * buses + branches.bus)
    members = unit_rows(terminal, len(keys)).T.tocsr()
    common, each = (abs(rows).max(axis=1).toarray().ravel()
                    for rows in (members @ branches.admittance, branches.admittance))  # fmt: skip
    wires = np.bincount(terminal)
    delta = common < 1e-4 * (members @ each) / wires
    ends = branches.ends[branches.ends.groupby("branch")["near"].transform("size") == 2]
    near, far = (
        pd.Index(keys).get_indexer(ends["branch"] * buses + ends[e]) for e in ("near", "far")
    )
    floating = (net.zones.of_bus[ends["far"]] >= 0) & (wires[far] > 1)
    clear = (wires[near] - delta[near] >= wires[far] - floating) & (floating | ~delta[far])
    seen = members[far[clear]] @ unit_rows(branches.node, net.n_nodes)
    coupled = members[near[clear]] @ abs(branches.admittance)  # an open conductor is not
    across = seen.multiply(coupled > 0).T @ unit_rows(ends["near"].to_numpy()[clear], buses)
    return compact(sp.csr_array(across + unit_rows(net.node_bus, buses)).sign())
