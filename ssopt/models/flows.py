"""Tables of the powers that follow from a state."""

import pandas as pd

from ssopt.arrays import Floats
from ssopt.models.base import Model
from ssopt.models.meters import branch_ends


def injections(model: Model, x: Floats) -> pd.DataFrame:
    (p, q), net = model.network_powers(x), model.net
    assert net is not None
    table = net.bus_table(p=p[: net.n_buses], q=q[: net.n_buses])
    table.loc[table.index.isin(list(net.aliases))] = 0.0  # fused buses count once
    return table


def flows(model: Model, x: Floats) -> pd.DataFrame:
    powers, net = model.network_powers(x), model.net
    assert net is not None
    p, q = (values[net.n_buses :].reshape(2, -1) for values in powers)
    ends = branch_ends(net)[: p.shape[1]]
    table = ends[["bus", "to_bus", "circuit"]].rename(columns={"bus": "from_bus"})
    return table.assign(p_from=p[0], q_from=q[0], p_to=p[1], q_to=q[1])
