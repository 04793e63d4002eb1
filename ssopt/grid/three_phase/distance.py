"""How far each bus of a feeder lies from its source."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from ssopt.arrays import Floats, compact
from ssopt.grid.three_phase.feeder import Feeder


def distances(net: Feeder, lines: pd.DataFrame) -> Floats:
    """Along these lines, by their from_bus, to_bus and length. Other branches have no length."""
    ends = net.branches.ends[["near", "far"]].drop_duplicates()
    f, t = (net.bus_names.get_indexer(lines[end]) for end in ("from_bus", "to_bus"))
    lengths = pd.Series(np.tile(lines["length"], 2)).groupby([np.r_[f, t], np.r_[t, f]]).min()
    weights = lengths.reindex(pd.MultiIndex.from_frame(ends), fill_value=0.0).to_numpy(float)
    graph = sp.csr_array((weights, (ends["near"], ends["far"])), (net.n_buses,) * 2)
    found = dijkstra(compact(graph), indices=net.node_bus[net.supply.nodes], min_only=True)
    return np.where(np.isfinite(found), found, 0.0)
