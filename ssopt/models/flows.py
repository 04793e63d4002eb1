"""Tables of the powers that follow from a state."""

import pandas as pd

from ssopt.arrays import Floats
from ssopt.models.base import Model


def injections(model: Model, x: Floats) -> pd.DataFrame:
    (p, q), net = model.network_powers(x), model.net
    assert net is not None
    return net.injection_table(p[: net.n_nodes], q[: net.n_nodes])


def flows(model: Model, x: Floats) -> pd.DataFrame:
    powers, net = model.network_powers(x), model.net
    assert net is not None
    p, q = (values[net.n_nodes :].reshape(2, -1) for values in powers)
    return net.flow_places.assign(p_from=p[0], q_from=q[0], p_to=p[1], q_to=q[1])
