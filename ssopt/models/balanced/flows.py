"""The powers that follow from a state."""

import numpy as np
import pandas as pd

from ssopt.arrays import Floats
from ssopt.grid.angles import angle_equations
from ssopt.models.balanced.dc import DCModel
from ssopt.models.base import GridModel
from ssopt.models.meters import branch_ends


def _powers(model: GridModel, x: Floats) -> tuple[Floats, Floats]:
    """P and Q at every bus, then every from end, then every to end."""
    net, Y = model.net, model.net.admittance
    n, (f, t) = net.n_buses, net.end_positions
    if isinstance(model, DCModel):
        ends = np.r_[np.full(n, -1), np.arange(2 * len(f))]
        buses = np.r_[np.arange(n), f, t]
        H, c = angle_equations(net, model._susceptance, buses, ends, np.zeros(len(ends), bool))
        p = H @ model._angles(x) + c
        return p, np.full(len(p), np.nan)
    V = model.phasors(x)
    near = np.r_[V, np.where(np.tile(net.closed, 2), V[np.r_[f, t]], 0)]
    S = near * np.r_[Y.bus @ V, Y.from_end @ V, Y.to_end @ V].conj()
    return S.real, S.imag


def injections(model: GridModel, x: Floats) -> pd.DataFrame:
    net = model.net
    p, q = (values[: net.n_buses] for values in _powers(model, x))
    table = net.bus_table(p=p, q=q)
    table.loc[table.index.isin(list(net.aliases))] = 0.0  # fused buses count once
    return table


def flows(model: GridModel, x: Floats) -> pd.DataFrame:
    net = model.net
    p, q = (values[net.n_buses :].reshape(2, -1) for values in _powers(model, x))
    ends = branch_ends(net)[: p.shape[1]]
    table = ends[["bus", "to_bus", "circuit"]].rename(columns={"bus": "from_bus"})
    return table.assign(p_from=p[0], q_from=q[0], p_to=p[1], q_to=q[1])
