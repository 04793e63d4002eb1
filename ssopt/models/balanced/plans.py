"""The usual sets of meters on a balanced network."""

import numpy as np
import pandas as pd

from ssopt.arrays import Floats, Ints
from ssopt.grid.network import Network
from ssopt.models.meters import Meters


def branch_ends(net: Network) -> pd.DataFrame:
    """Both ends of every branch, from ends first, as meters name them.

    `near` and `far` are positions. `circuit` counts all branches between two buses; `parallel`
    counts those in service.
    """
    f, t = net.end_positions
    ends = net.branches["from_bus"].to_numpy(), net.branches["to_bus"].to_numpy()
    return pd.DataFrame(
        {
            "bus": np.concatenate(ends),
            "to_bus": np.concatenate(ends[::-1]),
            "near": np.r_[f, t],
            "far": np.r_[t, f],
            "circuit": np.tile(net.circuits[0], 2),
            "parallel": np.tile(net.circuits[1], 2),
            "closed": np.tile(net.closed, 2),
        }
    )


def branch_meters(ends: pd.DataFrame, type: str, sigma: float | Floats) -> Meters:
    """One meter on each of these rows of `branch_ends` that is in service."""
    ends = ends[ends["closed"] & (ends["near"] != ends["far"])]
    circuit = np.where(ends["parallel"] > 1, ends["circuit"], 0)
    bus, to_bus = ends["bus"].to_numpy(), ends["to_bus"].to_numpy()
    return Meters(type, bus, sigma, to_bus=to_bus, circuit=circuit)


class Plan:
    """Meters of one type, at each place of one kind."""

    def __init__(self, net: Network) -> None:
        self._net, self._ends = net, branch_ends(net)
        self.buses: Ints = net.bus_numbers[~net.auxiliary]

    def positions(self, buses: Ints) -> Ints:
        return self._net.positions(buses)

    def voltages(self, type: str, buses: Ints, sigma: float) -> Meters:
        return Meters(type, buses, sigma)

    def injections(self, type: str, sigma: float) -> Meters:
        return Meters(type, self.buses, sigma)

    def currents(self, type: str, buses: Ints, sigma: float) -> Meters:
        """Into every branch at these buses, bus by bus."""
        pmu = pd.Index(self.positions(buses)).get_indexer(self._ends["near"])
        ends = self._ends.assign(pmu=pmu)[pmu >= 0].sort_values("pmu", kind="stable")
        return branch_meters(ends, type, sigma)

    def flows(self, type: str, at_from: bool, at_to: bool, sigma: float) -> Meters:
        ends = self._ends[np.repeat([at_from, at_to], len(self._ends) // 2)]
        return branch_meters(ends[ends["near"].isin(self.positions(self.buses))], type, sigma)
