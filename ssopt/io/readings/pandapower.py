"""A pandapower net's measurement table as one frame of readings."""

from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Floats, Mask
from ssopt.errors import InputError, listing, notice
from ssopt.grid.network import Network
from ssopt.io.networks.pandapower.branches import SIDES, label
from ssopt.io.networks.pandapower.tables import Net
from ssopt.io.readings.fillers import check_fillers
from ssopt.io.tables import units
from ssopt.models.balanced.plans import branch_ends
from ssopt.models.measurements import Measurements
from ssopt.models.meters import AT_BUS, POWER_TYPES, Meters
from ssopt.models.placing import locate

# By pandapower's name: ours, and the unit.
_TYPES = {"v": ("vm", "pu"), "va": ("va", "deg"), "p": ("p", "MW"), "q": ("q", "MVAr")}
_TYPES |= {"i": ("im", "kA"), "ia": ("ia", "deg")}
_AT_A_BUS = ("load", "gen", "sgen", "shunt", "ward", "xward", "ext_grid", "storage", "motor")


def pandapower_measurements(source: Any, network: Network) -> Measurements:
    """`network` must have been loaded from the same net, whose elements it names."""
    net = Net(source)
    table = net["measurement"]
    if not len(table):
        raise InputError(f"{net.source} has no measurements.")
    rows = _rows(net)
    _place_on_branches(net, network, rows)
    near = network.position.reindex(rows["bus"], fill_value=-2).to_numpy()
    far = network.position.reindex(rows["to_bus"], fill_value=-2).to_numpy()
    apart = rows["element"].isin(_AT_A_BUS).to_numpy()
    table.fault((near == -2) & ~apart, "element", f"{network.name} does not have its bus")
    net.check()

    def leave_out(which: Mask, why: str) -> None:
        if which.any():
            notice(f"{net.source}: {table.listed(which)} is left out: {why}.")

    dead = ~apart & ((near == -1) | (near == far) | ~rows["closed"].to_numpy())
    leave_out(apart, "it reads one element at a bus, and only a whole bus or a branch can be used")
    leave_out(dead, "its bus or branch is out of service, cut off or bridged by a switch")
    rows = rows.assign(at=near)[~apart & ~dead]
    if rows["value"].isna().all():
        raise InputError(f"{net.source} has no measurement that can be used.")
    with np.errstate(all="ignore"):
        read = _in_per_unit(rows, network, net)
        rows = _summed_over_fused(read)
        _warn_of_partial_sums(read, network, net)
    for each in (read, rows):
        unusable = np.isinf(each["value"]) | ~(np.isfinite(each["sigma"]) & (each["sigma"] > 0))
        if unusable.any():
            raise InputError(f"{net.source}: {listing(each['name'][unusable])} is out of range.")
    # Before any sum, which would hide a filler.
    check_fillers(*_frame(read), read["scale"].to_numpy(), net.source)
    meters, z = _frame(rows)
    units.check_voltages(meters, locate(network, meters), z, net.source)
    return Measurements(meters, z)


def _frame(rows: pd.DataFrame) -> tuple[Meters, Floats]:
    meters = Meters(**{c: rows[c] for c in ("type", "bus", "sigma", "to_bus", "circuit", "name")})
    return meters, rows["value"].to_numpy()[None, :].copy()


def _rows(net: Net) -> pd.DataFrame:
    """Each measurement, with the bus it is read at and the label of its branch, if any."""
    table = net["measurement"]
    kind, element = table.words("measurement_type"), table.words("element_type")
    table.fault(~np.isin(kind, [*_TYPES]), "measurement_type", f"{{}} is not {listing(_TYPES)}")
    known = np.isin(element, ["bus", *SIDES, *_AT_A_BUS])
    table.fault(~known, "element_type", f"{{}} is not bus, {listing(SIDES)}")
    misplaced = np.isin(kind, ["v", "va"]) & (element != "bus")
    table.fault(misplaced & known, "element_type", "a voltage is read at a bus, not at a {}")
    indices, at_bus = net["bus"].index, element == "bus"
    bus, branch = np.full(len(table), -1), np.full(len(table), "", dtype=object)
    bus[at_bus] = indices[table.rows_in("bus", "element", at_bus)[at_bus]]
    given, from_end = table.words("side"), np.zeros(len(table), dtype=bool)
    for name, sides in SIDES.items():
        among = element == name
        if not among.any():
            continue
        row, placed = table.rows_in(name, "element", among), ~among
        for side in sides:
            ends = indices[net[name].rows_in("bus", f"{side}_bus")][row]
            # A side may also be given as its bus.
            fits = [s.lower() in (side, f"{b}", f"{b}.0") for s, b in zip(given, ends, strict=True)]
            here = ~placed & fits
            bus[here], from_end[here], placed = ends[here], side == sides[0], placed | here
            branch[here] = [label(name, k, side) for k in net[name].index[row[here]]]
        table.fault(~placed, "side", f"{{}} is not {listing(sides)} or one of the {name}'s buses")
    names = zip(table.words("name"), table.index, strict=True)
    rows = {"kind": kind, "element": element, "bus": bus, "branch": branch, "from_end": from_end}
    rows["name"] = np.array([name or f"measurement {k}" for name, k in names], dtype=object)
    rows |= {
        "value": table.number("value", np.nan),
        "sigma": table.number("std_dev", positive=True),
    }
    net.check()
    return pd.DataFrame(rows)


def _place_on_branches(net: Net, network: Network, rows: pd.DataFrame) -> None:
    """Add `to_bus`, `circuit` and `closed`. At an open end, `bus` becomes that end's own."""
    rows["to_bus"], rows["circuit"], rows["closed"] = AT_BUS, 0, True
    on = (rows["branch"] != "").to_numpy()
    if not on.any():
        return
    branches = network.branches
    row_of = {name: k for k, name in enumerate(branches.get("element", ()))}
    row = np.array([row_of.get(name, -1) for name in rows["branch"][on]])
    if (wrong := row < 0).any():
        raise _other_network(net, network, rows["branch"][on][wrong])
    ends = branch_ends(network).iloc[row + len(branches) * ~rows["from_end"][on].to_numpy()]
    hidden = network.buses.index[network.buses["auxiliary"]]
    wrong = (ends["bus"] != rows["bus"][on].to_numpy()) & ~ends["bus"].isin(hidden)
    if wrong.any():
        raise _other_network(net, network, rows["branch"][on][wrong.to_numpy()])
    circuit = np.where((ends["parallel"] > 1) | ~ends["closed"], ends["circuit"], 0)
    ends = ends.assign(circuit=circuit, closed=network.kept[row])
    for column in ("bus", "to_bus", "circuit", "closed"):
        rows.loc[on, column] = ends[column].to_numpy()


def _other_network(net: Net, network: Network, elements: pd.Series) -> InputError:
    return InputError(
        f"{net.source} has measurements on {listing(elements.unique(), 5)}, which {network.name} "
        "lacks or has between other buses. Load the case from the same pandapower net."
    )


def _in_per_unit(rows: pd.DataFrame, network: Network, net: Net) -> pd.DataFrame:
    sizes = {name: units.conversion(*ours, network) for name, ours in _TYPES.items()}
    size, power = np.array([sizes[name] for name in rows["kind"]]).T
    scale = size * network.live_buses["base_kv"].to_numpy()[rows["at"]] ** power
    rows = rows.assign(type=[_TYPES[name][0] for name in rows["kind"]])
    rows["injection"] = (rows["to_bus"] == AT_BUS) & rows["type"].isin(POWER_TYPES)
    # Since version 2.4, pandapower counts a bus's load as positive.
    sign = np.where(rows["injection"] & (net.version >= (2, 4)), -1, 1)
    return rows.assign(
        value=sign * scale * rows["value"], sigma=scale * rows["sigma"], scale=sign * scale
    )


def _summed_over_fused(rows: pd.DataFrame) -> pd.DataFrame:
    """Fused buses are one node, whose injection is the sum of those read at each of them."""
    rows, spare = rows.copy(), []
    read = rows[rows["injection"] & rows["value"].notna()]
    shared = read[read.groupby(["type", "at"])["bus"].transform("nunique") > 1]
    for _, group in shared.groupby(["type", "at"]):
        weight = group["sigma"] ** -2
        total = weight.groupby(group["bus"]).sum()
        means = (weight * group["value"]).groupby(group["bus"]).sum() / total
        merged = means.sum(), np.sqrt((1 / total).sum()), " + ".join(group["name"])
        rows.loc[group.index[0], ["value", "sigma", "name"]] = merged
        spare += group.index[1:].tolist()
    return rows.drop(spare)


def _warn_of_partial_sums(rows: pd.DataFrame, network: Network, net: Net) -> None:
    if not network.aliases:
        return
    tables = [net[name] for name in _AT_A_BUS if name != "shunt"]
    active = net["bus"].index[np.concatenate([t.rows_in("bus", "bus")[t.on] for t in tables])]
    node = network.position.reindex(np.unique(active))
    unread: set[int] = set()
    for _, read in rows[rows["injection"] & rows["value"].notna()].groupby("type"):
        unread.update(node.index[node.isin(read["at"]) & ~node.index.isin(read["bus"])])
    if unread:
        notice(
            f"{net.source}: bus {listing(sorted(unread))} has load or generation but no power "
            "measurement, and is fused with a bus that has one. As in pandapower, what is "
            "measured there counts as the injection of them all."
        )
