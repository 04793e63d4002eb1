"""From MATPOWER's matrices to a Network."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Floats, Ints
from ssopt.errors import InputError, listing, notice
from ssopt.grid.network import Network
from ssopt.grid.tables import BUS_TYPES, POWER_UNITS
from ssopt.io.networks.checks import Fault, check_all, faults
from ssopt.io.networks.matpower.functions import COLUMNS
from ssopt.io.tables.cells import Table, as_cells

# For each of our tables, MATPOWER's name for it and for each column. Versions 1 and 2 agree.
LAYOUT = {
    "buses": (
        "bus",
        {"bus": "BUS_I", "type": "BUS_TYPE", "pd": "PD", "qd": "QD", "gs": "GS", "bs": "BS"}
        | {"vm": "VM", "va": "VA", "base_kv": "BASE_KV"},
    ),
    "generators": (
        "gen",
        {"bus": "GEN_BUS", "pg": "PG", "qg": "QG", "vg": "VG", "in_service": "GEN_STATUS"},
    ),
    "branches": (
        "branch",
        {"from_bus": "F_BUS", "to_bus": "T_BUS", "r": "BR_R", "x": "BR_X", "b": "BR_B"}
        | {"ratio": "TAP", "shift": "SHIFT", "in_service": "BR_STATUS"},
    ),
}
_DC_LINES = (
    "dcline",
    {"from_bus": "F_BUS", "to_bus": "T_BUS", "in_service": "BR_STATUS", "p": "PF"}
    | {"q_from": "QF", "q_to": "QT", "v_from": "VF", "v_to": "VT"}
    | {"loss": "LOSS0", "loss_rate": "LOSS1"},
)
_REQUIRED = ("baseMVA", "bus", "gen", "branch")


def to_network(
    case: Mapping[str, Any],
    name: str,
    source: str,
    row_lines: Callable[[str], Ints | None] = lambda field: None,
) -> Network:
    """`row_lines` says on which line of the file each row of a field stands."""
    if missing := [field for field in _REQUIRED if field not in case]:
        raise InputError(f"{source} is not a MATPOWER case: it has no {listing(missing)}.")
    if np.size(case.get("bus3p", [])):
        raise InputError(f"{source} has three-phase buses (bus3p). ssopt models balanced networks.")
    base = _matrix(case, "baseMVA", source, 0)
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(f"{source}: baseMVA must be one positive number.")
    layout = LAYOUT | ({"dc": _DC_LINES} if "dcline" in case else {})
    given = {table: _columns(case, field, at, source) for table, (field, at) in layout.items()}
    if not len(given["buses"]["bus"]):
        raise InputError(f"{source} has no buses.")
    tables = {table: dict(columns) for table, columns in given.items()}
    with np.errstate(over="ignore"):
        for columns in tables.values():
            columns |= {c: columns[c] / base.item() for c in POWER_UNITS if c in columns}
    buses, generators, branches = (tables[table] for table in LAYOUT)
    known = np.isin(buses["type"], (1, 2, 3, 4))
    buses["type"] = np.array(BUS_TYPES)[np.where(known, buses["type"], 1).astype(int) - 1]
    branches["ratio"] = np.where(branches["ratio"] == 0, 1.0, branches["ratio"])

    found = list(faults(tables))
    if not known.all():
        found.append(Fault("buses", "type", ~known, "{} is not a bus type (1 to 4)"))
    shown: dict[str, Table] = {}
    for table, column, rows, why in found:
        field, headers = layout[table]
        if table not in shown:
            shown[table] = _cited(given[table], headers, source, field, row_lines(field))
        shown[table].fault(rows, list(headers).index(column), why)
    check_all(shown)

    if "bus_name" in case:
        buses["name"] = _names(case["bus_name"], len(known), source)
    generators["in_service"] = generators["in_service"] > 0
    try:
        running = pd.DataFrame(generators)
        if "dc" in tables and (on := np.count_nonzero(tables["dc"]["in_service"] > 0)):
            running = _with_terminals(running, pd.DataFrame(tables["dc"]), base.item())
            notice(
                f"{source}: {on} DC line{'s are' if on > 1 else ' is'} read as injections, "
                "by a generator at each end."
            )
        return Network(buses, branches, running, base_mva=base.item(), name=name)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _matrix(case: Mapping[str, Any], field: str, source: str, width: int) -> Floats:
    try:
        matrix = np.atleast_2d(case[field])
    except ValueError:
        matrix = np.array([[None]])
    if matrix.dtype.kind not in "biuf" or matrix.ndim != 2:
        raise InputError(f"{source}: {field} must hold real numbers, in rows of equal length.")
    if not matrix.size:
        return np.zeros((0, width))
    if matrix.shape[1] < width:
        raise InputError(f"{source}: {field} has {matrix.shape[1]} columns, and needs {width}.")
    return matrix.astype(float, copy=False)


def _columns(
    case: Mapping[str, Any], field: str, headers: dict[str, str], source: str
) -> dict[str, np.ndarray]:
    at = {column: COLUMNS[field].split().index(header) for column, header in headers.items()}
    matrix = _matrix(case, field, source, max(at.values()) + 1)
    return {column: matrix[:, j] for column, j in at.items()}


def _cited(
    columns: dict[str, Floats], headers: dict[str, str], source: str, field: str, lines: Ints | None
) -> Table:
    """The table as messages cite it: by line if the file writes it out, or else by row."""
    cells = [as_cells([f"{value:.15g}" for value in column]) for column in columns.values()]
    count = len(cells[0])
    if lines is not None and len(lines) == count:
        return Table(source, list(headers.values()), cells, lines)
    return Table(source, list(headers.values()), cells, np.arange(1, count + 1), f"{field} row")


def _names(cells: Any, count: int, source: str) -> np.ndarray:
    names = np.array(cells, dtype=object).ravel()
    if len(names) == count and all(isinstance(name, str) for name in names):
        return np.array([name.strip() for name in names], dtype=object)
    if len(names):
        notice(f"{source}: bus_name is left out, as it is not one text for each of {count} buses.")
    return np.full(count, "")


def _with_terminals(generators: pd.DataFrame, dc: pd.DataFrame, base: float) -> pd.DataFrame:
    """The generators, and one more at each end of each DC line that is in service."""
    dc = dc[dc["in_service"] > 0]
    arriving = dc["p"] - dc["loss"] - dc["loss_rate"] * dc["p"]  # MATPOWER, too, ignores PT
    buses = pd.Series(np.r_[dc["from_bus"], dc["to_bus"]])
    # Where a real generator already holds the voltage, its set point stands.
    held = generators[generators["in_service"]].groupby("bus")["vg"].last()
    terminals = {
        "bus": buses,
        "pg": pd.Series(np.r_[-dc["p"], arriving]) / base,
        "qg": pd.Series(np.r_[dc["q_from"], dc["q_to"]]) / base,
        "vg": buses.map(held).fillna(pd.Series(np.r_[dc["v_from"], dc["v_to"]])),
        "in_service": True,
    }
    return pd.concat([generators, pd.DataFrame(terminals)], ignore_index=True)
