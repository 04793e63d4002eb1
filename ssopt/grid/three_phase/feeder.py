"""An unbalanced feeder."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ssopt.arrays import Floats, Ints, Mask, Sparse, as_positive, compact
from ssopt.errors import InputError, listing, unknown
from ssopt.grid.three_phase.branches import Branches
from ssopt.grid.three_phase.elements import Primitives, by_sequence, primitives
from ssopt.grid.three_phase.flows import Flows
from ssopt.grid.three_phase.loads import Loads
from ssopt.grid.three_phase.phases import CONDUCTORS, WIDTH, names
from ssopt.grid.three_phase.power_flow import PowerFlow, Sources
from ssopt.grid.three_phase.report import Report, by_bus_and_phase
from ssopt.grid.three_phase.tables import COLUMNS, Tables
from ssopt.grid.three_phase.zones import Zones, find_zones

_LEAST_PATH = 1e-4  # MVA: what a path to the ground must take at the rated voltage


def _table(name: str) -> Any:
    return property(lambda self: self._tables.frames[name].copy())


class Feeder:
    """Buses with one to three phases, and the elements between them, as tables.

    buses         bus (a name), base_kv (line to line), distance (for plots)
    sources       bus, phases, vm, va, and r1, x1, r0, x0 in ohms
    line_codes    code, entry (aa, ab, ...; or positive, zero), r and x in ohms and b in
                  microsiemens, per (the length that they are for)
    lines         name, from_bus, to_bus, phases, code, length, in_service
    switches      name, from_bus, to_bus, phases, r in ohms, in_service
    transformers  name, from_bus, to_bus, phases, connection, kva, from_kv, to_kv, r and x in per
                  unit of the rating, tap, in_service
    capacitors    name, bus, phase, kvar, in_service
    admittances   element, bus, phase, to_bus, to_phase, g, b: any element's matrix, in siemens
    loads         name, bus, phase, kw, kvar, model, kv, vlow, vmin, vmax

    A node is one conductor at one bus. Voltages are in per unit of each bus's base to neutral, and
    powers of `base_mva`. A feeder does not change: its tables come back as copies, and `replace`
    makes a new one.
    """

    buses, sources, line_codes, lines, switches = map(_table, list(COLUMNS)[:5])
    transformers, capacitors, admittances, loads = map(_table, list(COLUMNS)[5:])

    def __init__(
        self,
        buses: Any,
        sources: Any,
        *,
        line_codes: Any = None,
        lines: Any = None,
        switches: Any = None,
        transformers: Any = None,
        capacitors: Any = None,
        admittances: Any = None,
        loads: Any = None,
        base_mva: float = 1.0,
        name: str = "feeder",
    ) -> None:
        self.name, self.base_mva = name, as_positive(base_mva, "base_mva")
        given = buses, sources, line_codes, lines, switches, transformers, capacitors, admittances
        self._tables = tables = Tables(dict(zip(COLUMNS, (*given, loads), strict=True)))
        self.bus_names: pd.Index = tables.buses
        self.base_kv: Floats = tables.base_kv
        (entries, keys), fed = primitives(tables), self._source_keys()
        self._keys = np.union1d(keys, fed[1])
        self._node_of = self._live_nodes(entries, fed[1])
        self.node_bus, self.node_conductor = np.divmod(np.flatnonzero(self._node_of >= 0), WIDTH)

        live = (self._node_of[entries.row] >= 0) & (self._node_of[entries.column] >= 0)
        element, row, column, y = entries.among(live)
        scale = self.base_kv[row // WIDTH] * self.base_kv[column // WIDTH] / (3 * self.base_mva)
        self._entries = Primitives(element, self._node_of[row], self._node_of[column], y * scale)
        self.supply = self._supply(*fed)
        self.demand = Loads(tables, self._node_of, self.n_nodes, self.base_mva)

    def replace(self, **changes: Any) -> "Feeder":
        """A feeder like this one, with some of the constructor's arguments changed."""
        known = (*COLUMNS, "base_mva", "name")
        for name in changes.keys() - known:
            raise unknown("argument", name, known)
        return Feeder(**{name: getattr(self, name) for name in known} | changes)

    @property
    def n_buses(self) -> int:
        return len(self.bus_names)

    @property
    def n_nodes(self) -> int:
        return len(self.node_bus)

    @cached_property
    def nodes(self) -> pd.MultiIndex:
        """The bus and phase of each node that a source reaches, in the order that states use."""
        return by_bus_and_phase(self.bus_names, self.node_bus, CONDUCTORS[self.node_conductor])

    @property
    def ungrounded_zones(self) -> list[list[str]]:
        """The buses of each part that has no path to the ground, as behind a delta winding."""
        zone = self.zones.of_bus
        return [self.bus_names[zone == k].tolist() for k in range(zone.max() + 1)]

    @cached_property
    def admittance(self) -> Sparse:
        """Times the voltages at `nodes`, the currents into the network there. Do not change it."""
        _, row, column, y = self._entries
        return compact(sp.csr_array((y, (row, column)), (self.n_nodes, self.n_nodes)))

    # The rest is for models and readers. It is kept, so none of it may be changed in place.

    def bus_positions(self, buses: Any) -> Ints:
        given = np.atleast_1d(names(buses))
        if ((found := self.bus_names.get_indexer(given)) < 0).any():
            raise InputError(f"{self.name} has no bus {listing(pd.unique(given[found < 0]))}.")
        return found

    def positions(self, buses: Any) -> Ints:
        """Where the nodes of these buses stand in `nodes`."""
        return np.flatnonzero(np.isin(self.node_bus, self.bus_positions(buses)))

    def node_at(self, bus: Ints, conductor: Ints | int) -> Ints:
        """By the bus's position: -1 for a node that no source reaches, and -2 if there is none."""
        return np.where((bus < 0) | (conductor < 0), -2, self._node_of[bus * WIDTH + conductor])

    @cached_property
    def node_names(self) -> np.ndarray:
        return np.array([f"{bus}.{phase}" for bus, phase in self.nodes], dtype=object)

    @property
    def auxiliary(self) -> Mask:
        """Unlike a balanced network, it hides no node."""
        return np.zeros(self.n_nodes, bool)

    def buses_at(self, positions: Ints) -> list[str]:
        return self.bus_names[np.unique(self.node_bus[positions])].tolist()

    @cached_property
    def branches(self) -> Branches:
        return Branches(self._entries, self.node_bus, self.node_conductor)

    @cached_property
    def zones(self) -> Zones:
        earthed = np.r_[self.supply.nodes, self.demand.one[self.demand.other < 0]]
        bus, least = self.node_bus, _LEAST_PATH / self.base_mva
        return find_zones(self._entries, bus, self.n_buses, bus[earthed], least)

    @cached_property
    def island(self) -> Ints:
        """The island that each bus is in."""
        ends = self.branches.ends
        links = np.ones(len(ends)), (ends["near"], ends["far"])
        return connected_components(sp.csr_array(links, (self.n_buses,) * 2), directed=False)[1]

    @cached_property
    def report(self) -> Report:
        return Report(self.bus_names, self._keys, self._node_of, self.zones.of_bus >= 0)

    @cached_property
    def flow(self) -> PowerFlow:
        return PowerFlow(self.admittance, self.supply, self.demand, self.zones, self.name)

    @cached_property
    def flows(self) -> Flows:
        return Flows(self.branches, self.bus_names, self.node_conductor)

    @property
    def flow_places(self) -> pd.DataFrame:
        return self.flows.places

    def injection_table(self, p: Floats, q: Floats) -> pd.DataFrame:
        return pd.DataFrame({"p": p, "q": q}, self.nodes)

    def _source_keys(self) -> tuple[Ints, Ints, Ints]:
        """For each conductor of a source: its row, its node's key, and its place in the source."""
        tables, at = self._tables, self._tables.positions("sources")
        if not len(at):
            raise InputError(f"{self.name} has no source: its sources table needs a row.")
        tables.require_positive("sources", "vm")
        tables.forbid("sources", "bus", pd.Index(at).duplicated(), "bus {} has a source already")
        parts = [
            (row, at[row] * WIDTH + conductor, k)
            for own, rows in tables.groups("sources", "phases")
            for row in np.flatnonzero(rows)
            for k, conductor in enumerate(own)
        ]
        row, keys, order = np.array(sorted(parts, key=lambda part: part[0])).T
        tables.forbid("sources", "phases", np.bincount(row) > 3, "{} is more than three phases")
        return row, keys, order

    def _live_nodes(self, entries: Primitives, fed: Ints) -> Ints:
        """The node of each key. It ends with one for the key -1."""
        used = np.isin(np.arange(self.n_buses), self._keys // WIDTH)
        self._tables.forbid("buses", "bus", ~used, "no element is connected to bus {}")
        node_of = np.full(self.n_buses * WIDTH + 1, -2)
        node_of[self._keys] = np.arange(count := len(self._keys))
        links = np.ones(len(entries.y)), (node_of[entries.row], node_of[entries.column])
        label = connected_components(sp.csr_array(links, (count, count)), directed=False)[1]
        live = np.isin(label, label[node_of[fed]])
        node_of[self._keys] = np.where(live, live.cumsum() - 1, -1)
        return node_of

    def _supply(self, row: Ints, keys: Ints, order: Ints) -> Sources:
        """A source's phases follow each other by 120°, in the order in which it names them."""
        table = self._tables.frames["sources"]
        angles = np.radians(table["va"].to_numpy()[row] - 120.0 * order)
        per_ohm = 3 * self.base_mva / self.base_kv[self._tables.positions("sources")] ** 2
        z1, z0 = ((table[f"r{k}"] + 1j * table[f"x{k}"]) * per_ohm for k in (1, 0))
        blocks = [by_sequence(*own) for own in zip(z1, z0, np.bincount(row), strict=True)]
        emf = table["vm"].to_numpy()[row] * np.exp(1j * angles)
        return Sources(row, self._node_of[keys], emf, sp.csr_array(sp.block_diag(blocks)))

    def __repr__(self) -> str:
        return (
            f"<Feeder {self.name}: {self.n_buses} buses, {self.n_nodes} nodes, "
            f"{len(self._tables.frames['loads'])} loads, base {self.base_mva:g} MVA>"
        )
