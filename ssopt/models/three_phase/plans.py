"""The usual sets of meters on a feeder."""

from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Ints
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.grid.three_phase.phases import CONDUCTORS
from ssopt.models.meters import Meters
from ssopt.models.three_phase.legs import case_legs


def at_legs(net: Feeder, type: Any, legs: Ints, sigma: Any, **more: Any) -> Meters:
    """A meter between each of these pairs of nodes."""
    one, other = (np.append(CONDUCTORS[net.node_conductor], "")[nodes] for nodes in legs)
    bus = net.bus_names[net.node_bus[legs[0]]]
    return Meters(type, bus, sigma, phase=np.char.add(one, other), **more)


def injection_legs(net: Feeder) -> Ints:
    """Where injections are read: on each leg, or at each node of a bus with legs of both kinds."""
    legs, bus = case_legs(net), net.node_bus
    earthed = np.isin(bus[legs[0]], bus[legs[0, legs[1] < 0]])
    nodes = np.unique(legs[:, earthed])
    between = legs[:, ~earthed]
    between = between[:, np.unique(np.sort(between, axis=0), True, axis=1)[1]]
    legs = np.hstack([[nodes[nodes >= 0], np.full(np.count_nonzero(nodes >= 0), -1)], between])
    return legs[:, np.argsort(legs[0], kind="stable")]


class FeederPlan:
    """Meters of one type, at each place of one kind."""

    def __init__(self, net: Feeder) -> None:
        self._net, self.buses = net, net.bus_names[np.unique(net.node_bus)].to_numpy()

    def positions(self, buses: Any) -> Ints:
        return self._net.bus_positions(buses)

    def voltages(self, type: str, buses: Any, sigma: float) -> Meters:
        """Those that results report."""
        report = self._net.report
        turn = pd.Index(self.positions(buses)).get_indexer(report.bus)
        rows = np.flatnonzero((turn >= 0) & report.live)
        rows = rows[np.argsort(turn[rows], kind="stable")]
        return at_legs(self._net, type, np.array([report.one, report.other])[:, rows], sigma)

    def injections(self, type: str, sigma: float) -> Meters:
        return at_legs(self._net, type, injection_legs(self._net), sigma)

    def currents(self, type: str, buses: Any, sigma: float) -> Meters:
        """Into every branch at these buses, bus by bus."""
        ends = self._net.branches.ends
        pmu = pd.Index(self.positions(buses)).get_indexer(ends["near"])
        return self._on(
            ends.assign(pmu=pmu)[pmu >= 0].sort_values("pmu", kind="stable"), type, sigma
        )

    def flows(self, type: str, at_from: bool, at_to: bool, sigma: float) -> Meters:
        ends = self._net.branches.ends
        first = ends.index.isin(self._net.branches.listed.index)
        return self._on(pd.concat([ends[first & at_from], ends[~first & at_to]]), type, sigma)

    def _on(self, ends: pd.DataFrame, type: str, sigma: float) -> Meters:
        net, node = self._net, self._net.branches.node
        ports = pd.DataFrame(
            {"branch": net.branches.branch, "near": net.node_bus[node], "node": node}
        )
        rows = ends.drop_duplicates(["branch", "near"]).merge(ports, "left", ["branch", "near"])
        legs = np.array([rows["node"], np.full(len(rows), -1)], int)
        circuit = np.where(rows["parallel"] > 1, rows["circuit"], 0)
        return at_legs(net, type, legs, sigma, to_bus=net.bus_names[rows["far"]], circuit=circuit)
