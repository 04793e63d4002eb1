"""A Network as a MATPOWER case of version 2."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ssopt.atomic import atomic
from ssopt.errors import InputError, listing
from ssopt.grid.network import Network
from ssopt.grid.tables import ASYMMETRY_COLUMNS, BUS_TYPES, POWER_UNITS, in_megawatts
from ssopt.io.networks.matpower.convert import LAYOUT
from ssopt.io.networks.matpower.functions import COLUMNS

_WIDTHS = {"bus": 13, "gen": 21, "branch": 13}
# For what a Network does not hold: one area, the usual voltage band, and no other limits.
_FILLERS = {"BUS_AREA": 1, "ZONE": 1, "VMAX": 1.1, "VMIN": 0.9, "ANGMIN": -360, "ANGMAX": 360}
_FILLERS |= {"QMAX": np.inf, "QMIN": -np.inf, "PMAX": np.inf, "PMIN": -np.inf}


def write_mat(net: Network, path: Path) -> None:
    case = _case(net, path)
    with atomic(path) as scratch, open(scratch, "wb") as file:
        scipy.io.savemat(file, {"mpc": case}, do_compression=True)


def write_script(net: Network, path: Path) -> None:
    case = _case(net, path)
    function = re.sub(r"^(?![A-Za-z])", "case", re.sub(r"[^A-Za-z0-9]", "_", path.stem))
    lines = [f"function mpc = {function}", "mpc.version = '2';"]
    lines.append(f"mpc.baseMVA = {_number(net.base_mva)};")
    for field, width in _WIDTHS.items():
        lines += ["", "%\t" + "\t".join(COLUMNS[field].split()[:width]), f"mpc.{field} = ["]
        lines += ["\t" + "\t".join(map(_number, row)) + ";" for row in case[field].tolist()]
        lines.append("];")
    if "bus_name" in case:
        names = [name.replace("'", "''") for name in case["bus_name"][:, 0]]
        if broken := [repr(name) for name in names if re.search(r"[\n\r\0]", name)]:
            raise InputError(f"Cannot write {path}: it cannot hold the name {listing(broken, 3)}.")
        lines += ["", "mpc.bus_name = {", *(f"\t'{name}';" for name in names), "};"]
    with atomic(path) as scratch:
        scratch.write_bytes("\n".join([*lines, ""]).encode(errors="replace"))


def _number(value: float) -> str:
    return repr(value).removesuffix(".0").replace("inf", "Inf")


def _case(net: Network, path: Path) -> dict[str, Any]:
    buses, branches = net.buses.reset_index(), net.branches
    beyond = {
        "a bus numbered 0": (buses["bus"] == 0).any(),
        "fused buses": bool(net.aliases),
        "auxiliary buses": buses["auxiliary"].any(),
        "shunt conductance in branches": branches["g"].any(),
        "asymmetric branches": branches.filter(ASYMMETRY_COLUMNS).to_numpy().any(),
    }
    if found := [what for what, present in beyond.items() if present]:
        raise InputError(
            f"Cannot write {path}: a MATPOWER case cannot have {listing(found)}. "
            "Leave out the suffix, to write a folder of tables."
        )
    buses["type"] = [BUS_TYPES.index(kind) + 1 for kind in buses["type"]]
    branches.loc[(branches["ratio"] == 1) & (branches["shift"] == 0), "ratio"] = 0  # a line
    case: dict[str, Any] = {"version": "2", "baseMVA": net.base_mva}
    fillers = _FILLERS | {"MBASE": net.base_mva}
    for table, (field, ours) in zip(
        (buses, net.generators, branches), LAYOUT.values(), strict=True
    ):
        headers = COLUMNS[field].split()[: _WIDTHS[field]]
        case[field] = np.tile([float(fillers.get(h, 0)) for h in headers], (len(table), 1))
        for column, header in ours.items():
            values = table[column].to_numpy(dtype=float)
            in_mw = in_megawatts(values, net.base_mva) if column in POWER_UNITS else values
            case[field][:, headers.index(header)] = in_mw
    if any(buses["name"]):
        case["bus_name"] = buses["name"].to_numpy(dtype=object)[:, None]
    return case
