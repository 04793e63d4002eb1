"""What hangs on a feeder's nodes, and what follows from that for the currents into them.

A leg is a load or a source between two nodes, or between one and the ground (-1).
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ssopt.arrays import Floats, Ints, Sparse, compact
from ssopt.errors import InputError
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.grid.three_phase.phases import NEUTRAL
from ssopt.linalg.patterns import unit_rows

_CANCELLED = 1e-13


def case_legs(net: Feeder) -> Ints:
    """Those of the loads, and then of the sources, as a row of nodes over a row of nodes."""
    fed = net.supply.nodes
    return np.array([np.r_[net.demand.one, fed], np.r_[net.demand.other, np.full(len(fed), -1)]])


def possible_legs(net: Feeder, zero_injection: Any, metered: Ints) -> Ints:
    """The legs that may carry current. In an ungrounded zone, none leads to the ground."""
    known, bus = case_legs(net), net.node_bus
    phases = np.flatnonzero(net.node_conductor < NEUTRAL)
    anywhere = np.array([phases, np.full(len(phases), -1)])
    if zero_injection is None:
        more = metered if len(net.demand.one) else np.hstack([anywhere, metered])
    elif isinstance(zero_injection, bool):
        more = known[:, :0] if zero_injection else np.hstack([anywhere, metered])
    elif isinstance(zero_injection, str) or not isinstance(zero_injection, Iterable):
        raise InputError("zero_injection must be None, True, False or a list of buses.")
    else:
        idle = net.bus_positions(list(zero_injection))
        known, more = (
            legs[:, ~np.isin(bus[legs[0]], idle)]
            for legs in (known, np.hstack([anywhere, metered]))
        )
    floating = (net.zones.of_bus[bus[more[0]]] >= 0) & (more[1] < 0)
    more = np.array([more[0], np.where(floating, bus.searchsorted(bus[more[0]]), more[1])])
    return np.hstack([known, more])


def balances(net: Feeder, legs: Ints) -> tuple[Sparse, Ints]:
    """Complex rows on the voltages that are exactly zero, and the first node of each.

    Nodes that legs join to each other, but not to the ground, inject no current in sum. So a node
    with no leg injects none at all.
    """
    n, zones = net.n_nodes, net.zones
    links = np.ones(legs.shape[1]), (legs[0], legs[1] % (n + 1))
    label = connected_components(sp.csr_array(links, (n + 1, n + 1)), directed=False)[1]
    nodes = np.flatnonzero(label[:-1] != label[-1])
    _, first, group = np.unique(label[nodes], True, True)
    members = sp.csr_array((np.ones(len(nodes)), (group, nodes)), (len(first), n))
    kept = ~np.isin(nodes[first], zones.replaced)
    rows = sp.vstack([summed(members[kept], net.admittance), zones.earth], "csr")
    return compact(rows), np.r_[nodes[first][kept], zones.replaced]


def summed(weights: Sparse, Y: Sparse) -> Sparse:
    """The product, without what is left of entries that cancel. A solver would scale by those."""
    rows = weights @ Y
    real = abs(rows) > _CANCELLED * (abs(weights) @ abs(Y))
    return compact(sp.csr_array(rows.multiply(real)))


class LegCurrents(NamedTuple):
    """The currents that some legs inject at their first node: `by_node` I + `by_loop` c.

    I is what the nodes inject. A current c can go round legs that form a loop, as those of a delta
    do, and leave no trace in the voltages. Where a meter sees one, it is an unknown of its own.

    of_loads  each c, from the currents that the legs of the case's loads draw
    nodes     a node of each loop
    """

    by_node: Sparse
    by_loop: Sparse
    of_loads: Sparse
    nodes: Ints


def leg_currents(net: Feeder, metered: Ints) -> LegCurrents:
    """Each bus has these legs between nodes, and those of the case."""
    n, bus, known = net.n_nodes, net.node_bus, case_legs(net)
    legs, count = np.hstack([metered, known]), metered.shape[1]
    near = np.flatnonzero(np.isin(bus[legs[0]], bus[metered[0]]))
    cells: list[list[tuple[int, int, float]]] = [[], [], []]
    nodes: list[int] = []
    for at, own in pd.Series(near).groupby(bus[legs[0, near]]).indices.items():
        own, first = near[own], int(bus.searchsorted(at))
        local = np.where(legs[:, own] < 0, -1, legs[:, own] - first)
        seen = own[own < count]
        by_node, by_loop, of_legs = _shares(tuple(map(tuple, local.T.tolist())), len(seen))
        loops, loads = len(nodes) + np.arange(by_loop.shape[1]), own - count
        of_legs = of_legs * ((loads >= 0) & (loads < len(net.demand.one)))
        parts = (
            (seen, first + np.arange(64), by_node),
            (seen, loops, by_loop),
            (loops, loads, of_legs),
        )
        for listed, (rows, columns, block) in zip(cells, parts, strict=True):
            listed += [(rows[i], columns[j], block[i, j]) for i, j in np.argwhere(block)]
        nodes += [first] * len(loops)
    shapes = (count, n), (count, len(nodes)), (len(nodes), len(net.demand.one))
    by_node, by_loop, of_loads = map(_matrix, cells, shapes)
    return LegCurrents(by_node, by_loop, -of_loads, np.array(nodes, int))


def _matrix(cells: list[tuple[int, int, float]], shape: tuple[int, int]) -> Sparse:
    rows, columns, values = np.array(cells).reshape(-1, 3).T
    return sp.csr_array((values, (rows.astype(int), columns.astype(int))), shape)


@lru_cache(maxsize=256)
def _shares(legs: tuple[tuple[int, int], ...], seen: int) -> tuple[Floats, Floats, Floats]:
    """The matrices of `LegCurrents` at one bus, for the first legs. Legs that coincide are one."""
    one, other = np.array(legs).T
    sign = np.where((other >= 0) & (other < one), -1.0, 1.0)
    ends, leg = np.unique(np.where(sign < 0, [other, one], [one, other]), False, True, axis=1)
    size = int(ends.max()) + 1
    incidence = (np.eye(size + 1)[ends[0]] - np.eye(size + 1)[ends[1]])[:, :size].T
    inverse = np.linalg.pinv(incidence)
    named = sign[:, None] * unit_rows(leg.ravel(), ends.shape[1]).toarray()
    around = named[:seen] @ (np.eye(ends.shape[1]) - inverse @ incidence)
    left, sizes, right = np.linalg.svd(around)
    rank = np.count_nonzero(sizes > 1e-9)
    blocks = named[:seen] @ inverse, left[:, :rank] * sizes[:rank], right[:rank] @ named.T
    by_node, by_loop, of_legs = (np.where(np.abs(block) < 1e-12, 0, block) for block in blocks)
    return by_node, by_loop, of_legs
