"""The columns of a network's tables, their defaults and their checks."""

from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Floats
from ssopt.errors import InputError, listing

BUS_TYPES = ("pq", "pv", "ref", "isolated")

# A column's type is that of its default. A bare type marks a column that must be given.
BUS_COLUMNS: dict[str, Any] = {
    "bus": int,
    "type": "pq",
    "pd": 0.0,
    "qd": 0.0,
    "gs": 0.0,
    "bs": 0.0,
    "vm": 1.0,
    "va": 0.0,
    "base_kv": 0.0,
    "name": "",
    "auxiliary": False,
}
BRANCH_COLUMNS: dict[str, Any] = {
    "from_bus": int,
    "to_bus": int,
    "r": 0.0,
    "x": float,
    "g": 0.0,
    "b": 0.0,
    "ratio": 1.0,
    "shift": 0.0,
    "in_service": True,
}
# Optional: by how much r, x, g and b are larger as seen from the to end.
ASYMMETRY_COLUMNS = ("r_asym", "x_asym", "g_asym", "b_asym")
GENERATOR_COLUMNS: dict[str, Any] = {
    "bus": int,
    "pg": 0.0,
    "qg": 0.0,
    "vg": 1.0,
    "in_service": True,
}
# Per unit in a Network, and in these units in files.
POWER_UNITS = {"pd": "mw", "qd": "mvar", "gs": "mw", "bs": "mvar", "pg": "mw", "qg": "mvar"}


def in_megawatts(per_unit: Floats, base_mva: float) -> Floats:
    """Powers for a file: 21.7, not 21.700000000000003, wherever that reads back the same."""
    exact = per_unit * base_mva
    short = np.array([float(f"{value:.15g}") for value in exact.tolist()])
    for candidate in (np.nextafter(exact, np.inf), np.nextafter(exact, -np.inf), exact, short):
        exact = np.where(candidate / base_mva == per_unit, candidate, exact)
    return exact


def complete(table: Any, columns: dict[str, Any], what: str) -> pd.DataFrame:
    """A typed copy of the table with every column. Columns of the user's own are kept."""
    try:
        given = pd.DataFrame(table)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} table is not a table: {error}") from None
    if given.columns.has_duplicates:
        twice = listing(map(repr, given.columns[given.columns.duplicated()]))
        raise InputError(f"The {what} table has the column {twice} twice.")
    given = given.reset_index(drop=given.index.name not in set(columns) - set(given.columns))
    result = {}
    for name, default in columns.items():
        required = isinstance(default, type)
        kind = default if required else type(default)
        if name in given:
            result[name] = _typed(given[name], kind, f"{what} table, column {name!r}")
        elif required and len(given):
            raise InputError(f"The {what} table has no column {name!r}.")
        else:
            result[name] = pd.Series(np.full(len(given), kind() if required else default))
    for name in ASYMMETRY_COLUMNS:
        if columns is BRANCH_COLUMNS and name in given:
            given[name] = _typed(given[name], float, f"{what} table, column {name!r}")
    return pd.DataFrame(result | {name: given[name] for name in given if name not in columns})


def _typed(column: pd.Series, kind: type, where: str) -> pd.Series:
    if kind is str:
        return column.astype(object).where(column.notna(), "").astype(str)
    numbers = pd.to_numeric(column, errors="coerce")
    values = numbers.to_numpy(dtype=float, na_value=np.nan)
    bad = ~np.isfinite(values)
    if kind is int:
        bad |= (values != np.round(values)) | (np.abs(values) > 2**53)
    if bad.any():
        rows = np.flatnonzero(bad)
        raise InputError(
            f"The {where}, needs a {'whole' if kind is int else 'finite'} number "
            f"in row {listing(rows + 1)} (found {listing(column.iloc[rows], 3)})."
        )
    return pd.Series(values.astype(kind))
