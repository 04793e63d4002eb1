"""A balanced, positive-sequence network."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ssopt.arrays import Complexes, Floats, Ints, Mask, as_positive, compact
from ssopt.errors import InputError, listing, unknown
from ssopt.grid import tables
from ssopt.grid.admittance import Admittances, admittances


class Network:
    """Buses, branches and generators, as tables in per unit on `base_mva` and in degrees.

    buses       bus, type (pq, pv, ref, isolated), pd, qd, gs, bs, vm, va, base_kv, name, auxiliary
    branches    from_bus, to_bus, r, x, g, b, ratio, shift, in_service
    generators  bus, pg, qg, vg, in_service

    `aliases` maps further bus numbers to the bus they are fused with. An auxiliary bus, such as
    a transformer's star point, injects nothing and is left out of results.

    With `keep_open`, a branch that is out of service may have meters, which then read zero.
    Without it, such a meter is taken for a mistake.

    A network does not change: its tables come back as copies, and `replace` makes a new one.
    """

    keep_open = False

    def __init__(
        self,
        buses: Any,
        branches: Any,
        generators: Any = None,
        *,
        base_mva: float = 100.0,
        name: str = "network",
        aliases: Mapping[int, int] | None = None,
        keep_open: bool = False,
    ) -> None:
        self.name, self.keep_open = name, bool(keep_open)
        self.base_mva = as_positive(base_mva, "base_mva")
        self.aliases = dict(aliases or {})
        self._buses = tables.complete(buses, tables.BUS_COLUMNS, "bus").set_index("bus")
        self._branches = tables.complete(branches, tables.BRANCH_COLUMNS, "branch")
        self._generators = tables.complete(generators, tables.GENERATOR_COLUMNS, "generator")
        self._validate()

    @property
    def buses(self) -> pd.DataFrame:
        return self._buses.copy()

    @property
    def branches(self) -> pd.DataFrame:
        return self._branches.copy()

    @property
    def generators(self) -> pd.DataFrame:
        return self._generators.copy()

    def replace(self, **changes: Any) -> "Network":
        """A network like this one, with some of the constructor's arguments changed."""
        names = ("buses", "branches", "generators", "base_mva", "name", "aliases", "keep_open")
        for name in changes.keys() - names:
            raise unknown("argument", name, names)
        return Network(**{name: getattr(self, name) for name in names} | changes)

    @cached_property
    def bus_numbers(self) -> Ints:
        """The buses that are not isolated, in the order that states and matrices use."""
        return self.live_buses.index.to_numpy()

    @property
    def n_buses(self) -> int:
        return len(self.bus_numbers)

    def positions(self, buses: Any) -> Ints:
        """Where each of these bus numbers stands in `bus_numbers`."""
        numbers = pd.Index(np.atleast_1d(np.asarray(buses)))
        found = self.position.index.get_indexer(numbers)
        if (found < 0).any():
            raise InputError(f"{self.name} has no bus {listing(numbers[found < 0].unique())}.")
        result = self.position.to_numpy()[found]
        if (result < 0).any():
            raise InputError(f"Bus {listing(numbers[result < 0].unique())} is isolated.")
        return result

    def admittances(self) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
        """Ybus, Yf and Yt, whose columns follow `bus_numbers`.

        Times the bus voltages, they give the currents into the network at each bus, and into each
        branch's from end and to end. The rows of an open branch are empty.
        """
        Y = self.admittance
        return Y.bus.copy(), Y.from_end.copy(), Y.to_end.copy()

    # The rest is for models and readers. It is kept, so none of it may be changed in place.

    @cached_property
    def live_buses(self) -> pd.DataFrame:
        return self._buses[self._buses["type"] != "isolated"]

    @cached_property
    def position(self) -> pd.Series:
        """The position of every bus number and alias; -1 for an isolated bus."""
        own = pd.Series(self.live_buses.index.get_indexer(self._buses.index), self._buses.index)
        if not self.aliases:
            return own
        fused = pd.Series(own.loc[list(self.aliases.values())].to_numpy(), list(self.aliases))
        return pd.concat([own, fused]).sort_index()

    @cached_property
    def end_positions(self) -> tuple[Ints, Ints]:
        """Each branch's from and to position."""
        f, t = (self.position.loc[self._branches[end]] for end in ("from_bus", "to_bus"))
        return f.to_numpy(), t.to_numpy()

    @cached_property
    def branch_values(self) -> dict[str, Floats]:
        """The branch table's real columns. pandas takes longer to find one than a sum over it."""
        return {name: v.to_numpy() for name, v in self._branches.select_dtypes(float).items()}

    @cached_property
    def closed(self) -> Mask:
        """Which branches carry current."""
        f, t = self.end_positions
        return self._branches["in_service"].to_numpy() & (f >= 0) & (t >= 0)

    @cached_property
    def kept(self) -> Mask:
        """Which branches have a place in a model."""
        f, t = self.end_positions
        return (f >= 0) & (t >= 0) if self.keep_open else self.closed

    def switched(self, rows: Any) -> "Network":
        """The network with these branches in their other status, and with their meters kept."""
        in_service = self._branches["in_service"] ^ np.isin(np.arange(len(self.closed)), rows)
        return self.replace(branches=self._branches.assign(in_service=in_service), keep_open=True)

    @cached_property
    def circuits(self) -> tuple[Ints, Ints]:
        """Each branch's number among all between its buses, and how many of them are closed."""
        f, t = self.end_positions
        pair = np.minimum(f, t) * (self.n_buses + 1) + np.maximum(f, t)
        groups = pd.Series(self.closed).groupby(pair)
        return groups.cumcount().to_numpy() + 1, groups.transform("sum").to_numpy()

    @cached_property
    def running_generators(self) -> pd.DataFrame:
        """The generators that produce, with their bus's position."""
        table = self._generators.assign(at=self.position.loc[self._generators["bus"]].to_numpy())
        return table[table["in_service"] & (table["at"] >= 0)]

    @cached_property
    def admittance(self) -> Admittances:
        return self._admittance_of(self.closed)

    @cached_property
    def kept_admittance(self) -> Admittances:
        """The same, with stored zeros for the open branches that are kept."""
        same = np.array_equal(self.kept, self.closed)
        return self.admittance if same else self._admittance_of(self.kept)

    def _admittance_of(self, stored: Mask) -> Admittances:
        shunts = (self.live_buses["gs"] + 1j * self.live_buses["bs"]).to_numpy()
        return admittances(self._branches, self.end_positions, self.closed, shunts, stored)

    @cached_property
    def graph(self) -> sp.csr_array:
        """The symmetric adjacency matrix of the closed branches."""
        f, t = (end[self.closed] for end in self.end_positions)
        shape = (self.n_buses, self.n_buses)
        return compact(sp.csr_array((np.ones(2 * len(f)), (np.r_[f, t], np.r_[t, f])), shape=shape))

    @cached_property
    def island(self) -> Ints:
        """The island that each bus is in."""
        return connected_components(self.graph, directed=False)[1]

    @cached_property
    def _generating(self) -> Mask:
        return np.bincount(self.running_generators["at"], minlength=self.n_buses) > 0

    @cached_property
    def references(self) -> Ints:
        """Each island's reference bus: the case's, else its first PV bus, else its first bus."""
        kind = self.live_buses["type"].to_numpy()
        rank = np.where(kind == "ref", 0, np.where((kind == "pv") & self._generating, 1, 2))
        order = np.lexsort((rank, self.island))
        return order[np.unique(self.island[order], return_index=True)[1]]

    @cached_property
    def case_angles(self) -> Floats:
        return np.radians(self.live_buses["va"].to_numpy())

    @cached_property
    def zero_injection_buses(self) -> list[int]:
        """Buses with no load and no running generator. A shunt belongs to the network."""
        live = self.live_buses
        idle = (live["pd"] == 0) & (live["qd"] == 0) & (live["type"] != "ref") & ~self._generating
        return live.index[idle].tolist()

    @cached_property
    def auxiliary(self) -> Mask:
        return self.live_buses["auxiliary"].to_numpy()

    @cached_property
    def reported_buses(self) -> pd.Series:
        """The position of each bus that results show."""
        return self.position.drop(self._buses.index[self._buses["auxiliary"]]).rename_axis("bus")

    # One phasor stands for a bus's three, so each bus is one node.

    @property
    def n_nodes(self) -> int:
        return self.n_buses

    @property
    def node_names(self) -> Ints:
        return self.bus_numbers

    def bus_positions(self, buses: Any) -> Ints:
        return self.positions(buses)

    def buses_at(self, positions: Ints) -> list[int]:
        return sorted(self.reported_buses.index[self.reported_buses.isin(positions)].tolist())

    def injection_table(self, p: Floats, q: Floats) -> pd.DataFrame:
        table = self.bus_table(p=p, q=q)
        table.loc[table.index.isin(list(self.aliases))] = 0.0  # fused buses count once
        return table

    @property
    def flow_places(self) -> pd.DataFrame:
        ends = self._branches[["from_bus", "to_bus"]].reset_index(drop=True)
        return ends.assign(circuit=self.circuits[0])

    def bus_table(self, **columns: Floats) -> pd.DataFrame:
        """Values by position, under the user's bus numbers. Isolated buses get NaN."""
        at = self.reported_buses.to_numpy()
        data = {name: np.append(values, np.nan)[at] for name, values in columns.items()}
        return pd.DataFrame(data, index=self.reported_buses.index)

    def _voltage_table(self, V: Complexes) -> pd.DataFrame:
        return self.bus_table(vm=np.abs(V), va=np.degrees(np.angle(V)))

    def _validate(self) -> None:
        buses, branches = self._buses, self._branches
        numbers = buses.index.append(pd.Index(list(self.aliases), dtype=np.int64))
        if numbers.has_duplicates:
            raise InputError(f"Bus {listing(numbers[numbers.duplicated()])} is defined twice.")
        if (numbers < 0).any():
            raise InputError(f"Bus numbers cannot be negative: {listing(numbers[numbers < 0])}.")
        for kind in set(buses["type"]) - set(tables.BUS_TYPES):
            raise unknown("bus type", kind, tables.BUS_TYPES)
        if not len(self.live_buses):
            raise InputError(f"{self.name} has no bus in service.")
        for what, column, known in (
            ("Branch", branches["from_bus"], numbers),
            ("Branch", branches["to_bus"], numbers),
            ("Generator", self._generators["bus"], numbers),
            ("Alias", pd.Series(list(self.aliases.values())), buses.index),
        ):
            lost = column[~column.isin(known)]
            if len(lost):
                raise InputError(
                    f"{what} {listing(lost.index + 1)} is at bus {listing(lost.unique())}, "
                    "which the bus table does not have."
                )
        for bad, fault in (
            ((branches["r"] == 0) & (branches["x"] == 0), "has zero impedance"),
            (branches["ratio"] <= 0, "has a ratio that is not positive (a line's is 1)"),
        ):
            rows = np.flatnonzero(bad & self.closed)
            if len(rows):
                raise InputError(f"Branch {listing(rows + 1)} {fault}.")

    def __repr__(self) -> str:
        return (
            f"<Network {self.name}: {len(self.reported_buses)} buses, {len(self._branches)} "
            f"branches, {len(self._generators)} generators, base {self.base_mva:g} MVA>"
        )
