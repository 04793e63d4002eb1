"""What is assumed of the voltage behind a feeder's source.

The phases of a feeder are only weakly coupled. One fixed angle would leave the other two all but
free, and so would one voltmeter the other two magnitudes. The source is what ties them.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Complexes, Ints, Mask, Sparse
from ssopt.errors import notice, option, unknown
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.grid.three_phase.phases import NEUTRAL
from ssopt.linalg.patterns import unit_rows
from ssopt.models.meters import VOLTAGE_TYPES, Meters
from ssopt.models.places import Places
from ssopt.models.three_phase.placing import wires

ASSUMPTIONS = ("auto", "balanced", "free")
SYNCHRONISED_TYPES = ("va", "ia", "v_re", "v_im", "i_re", "i_im")
_NEGLIGIBLE = 1e-5  # per unit


def source_rows(
    net: Feeder, meters: Meters, places: Places, assumed: str
) -> tuple[Sparse, list[str]]:
    """Complex rows whose real parts are zero, for the first source of each island; and names."""
    if not isinstance(assumed, str) or assumed not in ASSUMPTIONS:
        raise unknown(f"value of {option('source')}", assumed, ASSUMPTIONS)
    supply, found = net.supply, list(assumptions(net, meters, places, assumed))
    drawn = net.admittance[supply.nodes] + _loads_at_sources(net)
    behind = unit_rows(supply.nodes, net.n_nodes) + supply.impedance @ drawn
    rows = [sp.csr_array(weights[None]) @ behind[own] for _, own, weights in found]
    return sp.vstack([sp.csr_array((0, net.n_nodes)), *rows], "csr"), [own[0] for own in found]


def assumptions(
    net: Feeder, meters: Meters, places: Places, assumed: str, present: Mask | bool = True
) -> Iterator[tuple[str, Ints, Complexes]]:
    """Those that these readings call for: each one's name, sources' phases and weights on them."""
    supply, (one, other) = net.supply, wires(places)[:2]
    bus = net.node_bus[supply.nodes]
    for first in np.unique(net.island[bus], return_index=True)[1]:
        own = np.flatnonzero(supply.row == supply.row[first])
        here = (net.island[places.bus] == net.island[bus[first]]) & (one < NEUTRAL) & present

        def phases_read(chosen: Mask) -> int:
            return len(np.unique(one[chosen & here]))  # noqa: B023

        angles = phases_read(meters.of_type(*SYNCHRONISED_TYPES))
        sizes = phases_read(meters.of_type("vm", "v_re", "v_im"))
        enough = min(sizes, angles or sizes) >= len(own)
        at_source = (places.bus == bus[first]) & (other < 0) & meters.of_type(*VOLTAGE_TYPES)
        hidden = bool(angles) and not phases_read(at_source) and _blocked(net, own)
        unbalanced = assumed == "free" or (assumed == "auto" and enough)
        phases = net.node_names[supply.nodes[own]]
        turns = np.exp(-1j * np.angle(supply.emf[own]))
        for weights, name in _conditions(turns, unbalanced, bool(angles), hidden, phases):
            yield name, own, weights


def _loads_at_sources(net: Feeder) -> Sparse:
    """Their current is not in the state, so they count as the admittances that the case gives."""
    loads, fed = net.demand, net.supply.nodes
    if not np.isin(loads.one, fed).any():
        return sp.csr_array((len(fed), net.n_nodes))
    y = loads.admittances(net.flow.solve(), net.flow.rated)
    return sp.csr_array(loads.across[:, fed].T @ sp.diags_array(y) @ loads.across)


def note_loads_at_sources(net: Feeder) -> None:
    if (drawn := _loads_at_sources(net)).nnz:
        drops = np.abs(net.supply.impedance @ (drawn @ net.flow.start))
        if drops.max() > _NEGLIGIBLE:
            [bus] = net.buses_at(net.supply.nodes[[drops.argmax()]])
            notice(
                f"The load at the source's bus {bus} "
                f"drops {drops.max():.2g} p.u. across the source. That is taken from the case, and "
                "is not estimated. Move the load to a bus of its own, behind a switch."
            )


def _conditions(
    turns: Complexes, unbalanced: bool, synchronised: bool, hidden: bool, phases: np.ndarray
) -> Iterator[tuple[Complexes, str]]:
    """Weights on the source's voltages. `turns` bring each to the real axis."""
    along = np.diag(turns)
    if not synchronised:
        yield from ((-1j * own, f"angle {at}") for own, at in zip(along, phases, strict=True))
    if not unbalanced:
        for own, at in zip(along[1:] - along[0], phases[1:], strict=True):
            yield own, f"magnitude {at}"
            yield from [(-1j * own, f"angle {at}")] * synchronised
    elif synchronised and hidden:
        yield from ((part * np.ones(3), f"zero sequence {phases[0]}") for part in (1 + 0j, -1j))


def _blocked(net: Feeder, own: np.ndarray) -> bool:
    """Whether nothing beyond the source sees its zero sequence, as behind a delta winding."""
    columns = net.admittance[:, net.supply.nodes[own]]
    return len(own) == 3 and np.abs(columns.sum(axis=1)).max() < 1e-4 * abs(columns).max()
