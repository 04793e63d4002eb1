"""From MATPOWER's matrices to a Network."""

from typing import Any

import numpy as np

from ssopt.grid.network import Network
from ssopt.grid.tables import BUS_TYPES


def to_network(case: Any, name: str) -> Network:
    base, bus, gen, br = case["baseMVA"], case["bus"].T, case["gen"].T, case["branch"].T
    buses = {"bus": bus[0], "type": np.array(BUS_TYPES)[bus[1].astype(int) - 1]}
    buses |= dict(zip(("pd", "qd", "gs", "bs"), bus[2:6] / base, strict=True))
    buses |= {"vm": bus[7], "va": bus[8], "base_kv": bus[9], "name": case.get("bus_name", "")}
    branches = dict(zip(("from_bus", "to_bus", "r", "x", "b"), br, strict=False))
    branches |= {"ratio": np.where(br[8] == 0, 1, br[8]), "shift": br[9], "in_service": br[10]}
    generators = {"bus": gen[0], "pg": gen[1] / base, "qg": gen[2] / base, "vg": gen[5]}
    generators["in_service"] = gen[7] > 0
    return Network(buses, branches, generators, base_mva=base, name=name)
