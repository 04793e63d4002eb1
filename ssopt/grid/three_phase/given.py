"""Voltages that come from elsewhere, made into those of a feeder's nodes."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ssopt.arrays import Complexes
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.linalg.patterns import unit_rows


def from_reported(net: Feeder, given: Complexes) -> Complexes:
    """Frames of the nodes' voltages, from those of the report's live rows.

    Voltages between phases leave each bus's common voltage open. It is the one at which no current
    leaves the zone to the ground.
    """
    report, bus, zones, n = net.report, net.node_bus, net.zones, net.n_nodes
    one, other = report.one[report.live], report.other[report.live]
    spare = (other >= 0) & (other == one - 2)  # ca follows from ab and bc
    buses = np.unique(bus[one[other >= 0]])
    nodes = np.flatnonzero(np.isin(bus, np.setdiff1d(buses, bus[zones.replaced])))
    each, group = np.unique(bus[nodes], return_inverse=True)
    balances = unit_rows(group, len(each)).T @ net.admittance[nodes]
    earth = zones.earth[np.isin(bus[zones.replaced], buses)]
    matrix = sp.vstack([report.voltages[report.live][~spare], balances, earth], "csc", complex)
    right = np.zeros((n, len(given)), complex)
    right[: np.count_nonzero(~spare)] = given[:, ~spare].T
    return np.asarray(splu(matrix).solve(right).T)


def referred(net: Feeder, V: Complexes) -> Complexes:
    """Each island turned to the angle of its first source. That changes no flow."""
    supply = net.supply
    behind = V[supply.nodes] + supply.impedance @ (net.admittance @ V)[supply.nodes]
    island = net.island[net.node_bus[supply.nodes]]
    first = np.unique(island, return_index=True)[1]
    votes, own = np.zeros(net.n_buses, complex), np.isin(supply.row, supply.row[first])
    np.add.at(votes, island[own], (supply.emf * behind.conj())[own])
    return np.asarray(V * np.exp(1j * np.angle(votes))[net.island[net.node_bus]])
