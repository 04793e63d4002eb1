"""The parts of a feeder that only stray admittances tie to the ground."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ssopt.arrays import Complexes, Ints, Sparse, compact, sums
from ssopt.grid.three_phase.elements import Primitives

# A current below this share of an element's largest is charging, or the like.
_STRAY = 1e-2
_ROUNDING = 1e-13
# The most entries in a zone's own equation. A larger zone has charging enough to do without it.
_DENSE = 300


class Zones(NamedTuple):
    """Each bus's zone, or -1 if it is grounded. `earth` has an equation for some of the zones.

    No current leaves a zone to the ground, and that fixes its common voltage. The balances of its
    nodes say so too, but only in their last digits. So the row of `earth` takes the place of the
    balance at the node in `replaced`.
    """

    of_bus: Ints
    replaced: Ints
    earth: Sparse


def find_zones(entries: Primitives, bus: Ints, buses: int, grounded: Ints, least: float) -> Zones:
    """`grounded` has the buses of sources and of loads to ground. A path under `least` is none."""
    size = np.zeros(int(entries.element.max(initial=0)) + 1)
    np.maximum.at(size, entries.element, np.abs(entries.y))
    zone = _zone_of_bus(entries, bus, buses, grounded, size, least)
    replaced, rows = [], [sp.csr_array((0, len(bus)), dtype=complex)]
    inside = zone[bus[entries.row]]
    for k, own in pd.Series(np.flatnonzero(inside >= 0)).groupby(inside[inside >= 0]):
        nodes = np.flatnonzero(zone[bus] == k)
        cells = entries.element[own], entries.column[own]
        each = sp.coo_array(sp.csr_array((entries.y[own], cells), (len(size), len(bus))))
        real = np.abs(each.data) > _ROUNDING * size[each.row]
        row = _sums(each.col[real], each.data[real], len(bus))
        if abs(row[nodes].sum()) <= 1e-6 * np.abs(row).sum():  # then it floats about its first bus
            row = (bus == bus[nodes[0]]).astype(complex)
        if np.count_nonzero(row) <= _DENSE:
            replaced.append(nodes[0])
            rows.append(sp.csr_array(row[None] / row[nodes].sum()))
    return Zones(zone, np.array(replaced, int), compact(sp.vstack(rows, "csr")))


def _zone_of_bus(
    entries: Primitives, bus: Ints, buses: int, grounded: Ints, size: np.ndarray, least: float
) -> Ints:
    """Raise all conductors of one terminal together, and see what the element does.

    A delta winding takes no current. A line takes the same from either end, and ties them. Anything
    else leads to the ground.
    """
    terminal, keys = pd.factorize(entries.element * buses + bus[entries.column])
    element, at = np.divmod(keys, buses)
    port = pd.factorize(entries.element * len(bus) + entries.row)[0]
    currents = sp.csr_array((entries.y, (terminal, port)), (len(keys), port.max(initial=0) + 1))
    length = np.sqrt(abs(currents).power(2).sum(axis=1))
    active = np.flatnonzero(length > np.maximum(_STRAY * size[element], least))
    active = active[np.argsort(element[active], kind="stable")]
    two = active[np.bincount(element[active])[element[active]] == 2]
    one, other = two[::2], two[1::2]
    overlap = np.abs(currents[one].multiply(currents[other].conj()).sum(axis=1))
    tied = overlap**2 > (1 - _STRAY**2) * (length[one] * length[other]) ** 2
    earthed = np.r_[grounded, at[np.setdiff1d(active, np.r_[one[tied], other[tied]])]]
    links = np.r_[at[one[tied]], earthed], np.r_[at[other[tied]], np.full(len(earthed), buses)]
    graph = sp.csr_array((np.ones(len(links[0])), links), (buses + 1, buses + 1))
    label = connected_components(graph, directed=False)[1]
    floating = (label[:-1] != label[-1]) & (np.bincount(bus, minlength=buses) > 0)
    zone = np.full(buses, -1)
    zone[floating] = pd.factorize(label[:-1][floating])[0]
    return zone


def _sums(groups: Ints, values: Complexes, size: int) -> Complexes:
    return sums(groups, values.real, size) + 1j * sums(groups, values.imag, size)
