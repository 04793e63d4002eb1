"""A pandapower net as a Network, under its own bus indices.

Until the end, a bus is known by its row in the bus table. The buses that a model needs (star
points, open ends, the sources of extended wards) get the rows after those.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ssopt.arrays import Complexes, Floats, Ints, Mask
from ssopt.errors import InputError, SolverError, listing, notice
from ssopt.grid.network import Network
from ssopt.grid.power_flow import linear_angles, solve_voltages
from ssopt.grid.tables import ASYMMETRY_COLUMNS
from ssopt.io.networks.pandapower import branches as models
from ssopt.io.networks.pandapower.tables import Elements, Net

_UNSUPPORTED = ("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc")
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_DEFAULT_OPTIONS = {"trafo_model": "t", "trafo3w_losses": "hv", "switch_rx_ratio": 2}
_DEFAULT_OPTIONS |= {"consider_line_temperature": False, "neglect_open_switch_branches": False}
_ENDS = ["from_bus", "to_bus"]


def pandapower_network(source: Any) -> Network:
    """`source` is a pandapower net, which is left as it is, or the path of its JSON file."""
    net = Net(source)
    _check_scope(net)
    stem = Path(source).stem if isinstance(source, Path) else "pandapower net"
    with np.errstate(all="ignore"):  # what is not finite is reported below
        grid = _Grid(net)
        net.check()
        try:
            return grid.network(str(net.get("name") or stem))
        except InputError as error:
            raise InputError(f"{net.source}: {error}") from None


def _check_scope(net: Net) -> None:
    if not len(net["bus"]):
        raise InputError(f"{net.source} has no buses.")
    if found := [net[name].listed(net[name].on) for name in _UNSUPPORTED if net[name].on.any()]:
        raise InputError(
            f"{net.source}: ssopt has no model of {'; '.join(found)}. Take them out of service, "
            "or replace them by a shunt, an impedance or a generator."
        )
    options = net.get("user_pf_options")
    given = options if isinstance(options, dict) else {}
    if other := [name for name, v in _DEFAULT_OPTIONS.items() if given.get(name, v) != v]:
        notice(f"{net.source}: its option {listing(other)} is not used; pandapower's default is.")


def _components(count: int, near: Any, far: Any) -> Ints:
    graph = sp.coo_array((np.ones(len(near)), (near, far)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


class _Grid:
    def __init__(self, net: Net) -> None:
        self.net, self.base = net, net.positive("sn_mva")
        bus = net["bus"]
        self.kv, self.on = bus.number("vn_kv", positive=True), bus.on
        self.names = bus.words("name").tolist()
        star = self._add_buses(net["trafo3w"], "hv_bus", "star point")
        self.inner = self._add_buses(net["xward"], "bus", "source")
        parts = [
            models.lines(net, self.kv, self.base),
            models.transformers(net, self.kv, self.base),
            *models.three_winding(net, star, self.kv, self.base),
            models.impedances(net, self.base),
            self._bus_switches(),
            models.ward_impedances(net, self.inner, self.kv, self.base),
        ]
        self.branches = pd.concat([part for part in parts if len(part)] or parts[:1])
        self.branches = self.branches.reset_index(drop=True)
        self._open_ends()
        self.generators = self._generators()
        self.load, self.shunt = self._loads(), self._shunts()

    def _extend(self, like: Ints, names: list[str]) -> Ints:
        self.kv, self.on = np.r_[self.kv, self.kv[like]], np.r_[self.on, np.ones(len(like), bool)]
        self.names += names
        return np.arange(len(self.kv) - len(like), len(self.kv))

    def _add_buses(self, table: Elements, like: str, what: str) -> Ints:
        names = [f"{what} of {table.name} {k}" for k in table.index]
        return self._extend(table.rows_in("bus", like), names)

    def _bus_switches(self) -> pd.DataFrame:
        """The closed switches that have an impedance. The others fuse their buses."""
        switch = self.net["switch"]
        kind = switch.words("et")
        switch.fault(~np.isin(kind, ["b", *_SWITCHED]), "et", "{} is not b, l, t or t3")
        near, far = switch.rows_in("bus", "bus"), switch.rows_in("bus", "element", kind == "b")
        closed = (kind == "b") & switch.flag("closed", True) & self.on[near] & self.on[far]
        ohms = switch.number("z_ohm", 0.0)
        fusing = closed & (ohms <= 0)
        unequal = fusing & ~np.isclose(self.kv[near], self.kv[far], rtol=1e-9)
        switch.fault(unequal, "element", "bus {} has another vn_kv than the switch's bus")
        self.fused = near[fusing], far[fusing]
        return models.switches(self.net, (near, far), ohms, self.kv, self.base)[closed & ~fusing]

    def _open_ends(self) -> None:
        """A branch that is open at one end still draws current at the other."""
        switch, labels = self.net["switch"], self.branches["element"].to_numpy()
        ends, row_of = self.branches[_ENDS].to_numpy().copy(), {n: k for k, n in enumerate(labels)}
        at = switch.rows_in("bus", "bus")
        cut = ~self.on[ends] & np.array([name.startswith("line") for name in labels], bool)[:, None]
        for kind, name in _SWITCHED.items():
            among = (switch.words("et") == kind) & ~switch.flag("closed", True)
            elements, placed = switch.rows_in(name, "element", among), ~among
            for k in np.flatnonzero(among):
                for side in models.SIDES[name]:
                    row = row_of[models.label(name, self.net[name].index[elements[k]], side)]
                    cut[row] |= ends[row] == at[k]
                    placed[k] |= at[k] in ends[row]
            switch.fault(~placed, "bus", f"the switch's {name} does not end at bus {{}}")
        self.branches["in_service"] &= ~cut.all(axis=1)
        cut &= self.branches["in_service"].to_numpy()[:, None]
        ends[cut] = self._extend(ends[cut], [f"open end of {n}" for n in labels[cut.any(axis=1)]])
        self.branches[_ENDS] = ends

    def _generators(self) -> pd.DataFrame:
        net = self.net
        gen, link, grid = net["gen"], net["dcline"], net["ext_grid"]

        def rows(table: Elements, at: Ints, p: Any, vm: str, **more: Any) -> pd.DataFrame:
            columns = {"bus": at, "pg": p / self.base, "vg": table.number(vm, positive=True)}
            return pd.DataFrame(
                columns | {"in_service": table.on, "slack": False, "va": 0.0} | more
            )

        output, sent = gen.number("p_mw") * gen.number("scaling", 1.0), link.number("p_mw")
        arriving = np.abs(sent) * (1 - link.number("loss_percent") / 100) - link.number("loss_mw")
        parts = [rows(gen, gen.rows_in("bus", "bus"), output, "vm_pu", slack=gen.flag("slack"))]
        for side, sends in (("from", sent > 0), ("to", sent <= 0)):
            at, p = link.rows_in("bus", f"{side}_bus"), np.where(sends, -np.abs(sent), arriving)
            parts.append(rows(link, at, p, f"vm_{side}_pu"))
        if link.on.any():
            notice(
                f"{net.source}: {link.listed(link.on)} is read as injections, "
                "by a generator at each end."
            )
        va = grid.number("va_degree", 0.0)
        parts.append(rows(grid, grid.rows_in("bus", "bus"), 0.0, "vm_pu", slack=True, va=va))
        parts.append(rows(net["xward"], self.inner, 0.0, "vm_pu"))
        return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)

    def _total(self, powers: dict[str, Complexes]) -> Complexes:
        """The sum at each bus, in per unit, of what is in service in these tables."""
        total = np.zeros(len(self.kv), dtype=complex)
        for name, power in powers.items():
            table = self.net[name]
            np.add.at(total, table.rows_in("bus", "bus")[table.on], power[table.on] / self.base)
        return total

    def _loads(self) -> Complexes:
        net = self.net
        powers: dict[str, Any] = {}
        signs = {"load": 1, "storage": 1, "sgen": -1, "asymmetric_load": 1, "asymmetric_sgen": -1}
        for name, sign in signs.items():
            phases = ("_a", "_b", "_c") if name.startswith("asym") else ("",)
            power = sum(_power(net[name], phase) for phase in phases)
            powers[name] = sign * net[name].number("scaling", 1.0) * power
        powers |= {name: _power(net[name], "s") for name in ("ward", "xward")}
        motor, load = net["motor"], net["load"]
        p = motor.number("pn_mech_mw") * motor.number("loading_percent", 100.0)
        p *= motor.number("scaling", 1.0) / motor.number("efficiency_percent", 100.0, True)
        powers["motor"] = p * (1 + 1j * np.tan(np.arccos(motor.number("cos_phi", positive=True))))
        shares = [f"const_{kind}{part}_percent" for kind in "zi" for part in ("", "_p", "_q")]
        if (varies := load.on & np.any([load.number(c, 0.0) for c in shares], axis=0)).any():
            notice(
                f"{net.source}: {load.listed(varies)} depends on the voltage, but is read as "
                "constant power. That changes the power flow, but not an estimate."
            )
        return self._total(powers)

    def _shunts(self) -> Complexes:
        net, shunt = self.net, self.net["shunt"]
        kv, step = self.kv[shunt.rows_in("bus", "bus")], shunt.number("step", 1.0)
        p, q = (models.tabulated(net, shunt, c, shunt.number(c) * step) for c in ("p_mw", "q_mvar"))
        rated = shunt.number("vn_kv", kv, positive=True)
        powers: dict[str, Any] = {"shunt": (p + 1j * q) * (kv / rated) ** 2}
        powers |= {name: _power(net[name], "z") for name in ("ward", "xward")}
        return self._total(powers).conj()

    def _islands(self) -> tuple[Mask, Floats]:
        """Which buses a slack bus feeds, and that bus's angle. pandapower drops the others."""
        ends = self.branches[_ENDS].to_numpy()
        ends = ends[self.branches["in_service"].to_numpy() & self.on[ends].all(axis=1)]
        island = _components(len(self.kv), *np.c_[ends.T, self.fused])
        slack = self.generators.query("slack and in_service")
        slack = slack[self.on[slack["bus"]]]
        angle = np.zeros(len(island))
        angle[island[slack["bus"]]] = slack["va"]
        fed = np.isin(island, island[slack["bus"]]) if len(slack) else np.isin(island, island[ends])
        return self.on & fed, angle[island]

    def network(self, name: str) -> Network:
        own, count = self.net["bus"].index, len(self.kv)
        numbers = np.r_[own, own.max() + 1 + np.arange(count - len(own))]
        group = _components(count, *self.fused)
        leader = pd.Series(numbers).groupby(group).transform("min").to_numpy()
        fed, angle = self._islands()
        running = self.generators[self.generators["in_service"]]
        slack = running[running["slack"]]
        kind = np.where(np.isin(group, group[running["bus"]]), "pv", "pq")
        kind = np.where(np.isin(group, group[slack["bus"]]), "ref", kind)
        for at, va in zip(slack["bus"], slack["va"], strict=True):
            angle[group == group[at]] = va
        columns = {"pd": self.load.real, "qd": self.load.imag}
        columns |= {"gs": self.shunt.real, "bs": self.shunt.imag}
        buses = pd.DataFrame({c: np.bincount(group, v)[group] for c, v in columns.items()})
        inner = np.isin(np.arange(count), self.inner)
        buses = buses.assign(
            bus=numbers,
            type=np.where(fed, kind, "isolated"),
            va=angle,
            base_kv=self.kv,
            name=self.names,
            auxiliary=(np.arange(count) >= len(own)) & ~inner,
        )
        aliases = {int(a): int(b) for a, b in zip(numbers, leader, strict=True) if a != b}
        generators = self.generators.drop(columns=["slack", "va"])
        network = Network(
            buses[numbers == leader],
            self._sound_branches(numbers, fed),
            generators.assign(bus=numbers[generators["bus"]]),
            base_mva=self.base,
            name=name,
            aliases=aliases,
        )
        network = _with_start_angles(network)
        return _without_sources(network, numbers[inner]) if inner.any() else network

    def _sound_branches(self, numbers: Ints, fed: Mask) -> pd.DataFrame:
        branches, ends = self.branches.copy(), self.branches[_ENDS].to_numpy()
        values = branches.select_dtypes(float)
        finite = np.isfinite(values)
        bad = ~finite.all(axis=1) | ((values["r"] == 0) & (values["x"] == 0))
        bad = (bad | (values["ratio"] <= 0)) & branches["in_service"] & fed[ends].all(axis=1)
        if bad.any():
            raise InputError(f"{listing(branches['element'][bad])} has no usable impedance or tap.")
        branches[values.columns] = values.where(finite, 0.0)
        branches[_ENDS] = numbers[ends]
        return branches.drop(columns=[c for c in ASYMMETRY_COLUMNS if not branches[c].any()])


def _power(table: Elements, suffix: str) -> Complexes:
    return table.number(f"p{suffix}_mw") + 1j * table.number(f"q{suffix}_mvar")


def _with_start_angles(net: Network) -> Network:
    """A net states no solution, and from flat angles Newton's method can find a false one."""
    running, slack = net.running_generators, (net.live_buses["type"] == "ref").to_numpy().copy()
    slack[net.references] = True
    demand = (net.live_buses["pd"] + net.live_buses["gs"]).to_numpy()
    power = np.bincount(running["at"], running["pg"], net.n_buses) - demand
    angles, buses = np.degrees(linear_angles(net, power, slack)), net.buses
    buses.loc[net.bus_numbers[~slack], "va"] = np.nan_to_num(angles[~slack])
    return net.replace(buses=buses)


def _without_sources(net: Network, sources: Ints) -> Network:
    """Replace each extended ward's source and impedance by what they draw in the power flow.

    To a meter the ward is an injection like any other, and its inner voltage, which nobody
    reads, must not become a state.
    """
    buses, branches, generators = net.buses, net.branches, net.generators
    inner = branches["to_bus"].isin(sources).to_numpy()
    if len(rows := np.flatnonzero(inner & net.closed)):
        try:
            V = solve_voltages(net)
        except SolverError as error:
            raise InputError(f"An xward is read from the power flow. {error}") from None
        at = net.end_positions[0][rows]
        drawn = V[at] * (net.admittance.from_end[rows] @ V).conj()
        for column, part in (("pd", drawn.real), ("qd", drawn.imag)):
            buses.loc[net.bus_numbers, column] += np.bincount(at, part, net.n_buses)
    return net.replace(
        buses=buses.drop(sources),
        branches=branches[~inner],
        generators=generators[~generators["bus"].isin(sources)],
    )
