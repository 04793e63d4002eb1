"""The columns of a network's tables, their defaults and their checks."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Floats
from ssopt.errors import InputError, listing, notice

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
# Columns that cases often carry, and that cannot be one of ours under another name.
_NOT_OURS = re.compile(
    r"(loss)?(area|zone|owner|region|year|cost|lat|latitude|lon|long|longitude|[xy](coord)?)"
    r"|id|no|index|level0|unnamed\d*|(line|branch|gen|generator)(id|no|number|name)?|ckt|circuit"
    r"|name|label|element|length(k?m|mi)?|mbase|(rate|rating|limit)[abc123]?(mva|mw|k?a)?"
    r"|((vm?|p|q|ang|angle)(max|min)|(max|min)(vm?|p|q|i))(pu|mw|mvar|ka|deg)?"
)
_NUMBER_OR_FLAG = r"(?i)\s*([-+]?[.,]?\d[\d.,' ]*(e[-+]?\d+)?\D{0,6}|true|false|yes|no)\s*"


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
    own = {name: given[name] for name in given if name not in columns}
    defaulted = {name: np.True_ for name in defaultable(columns) if name not in given}
    unread = {name: column for name, column in own.items() if name not in ASYMMETRY_COLUMNS}
    warn_of_unread(f"The {what} table", unread, defaulted)
    return pd.DataFrame(result | own)


def defaultable(columns: Mapping[str, Any]) -> list[str]:
    """The columns whose default may stand in for data that a user has under another name."""
    rare = ("name", "auxiliary", "distance", *ASYMMETRY_COLUMNS)
    return [c for c, default in columns.items() if not isinstance(default, type) and c not in rare]


def warn_of_unread(
    source: str, unread: Mapping[Any, pd.Series], defaulted: Mapping[str, Any]
) -> None:
    """Warn of unknown columns that have numbers where ours took a default.

    `defaulted` gives, for each of our columns, a mask of the rows in which it did.
    """
    suspects: list[str] = []
    beside: dict[str, None] = {}
    for name, column in unread.items() if any(map(np.any, defaulted.values())) else ():
        if _NOT_OURS.fullmatch(re.sub(r"[\W_]", "", str(name).lower())):
            continue
        filled = column.notna().to_numpy()
        numeric = filled & column.astype(str).str.fullmatch(_NUMBER_OR_FLAG).to_numpy(bool)
        ours = [c for c, rows in defaulted.items() if (rows & numeric).any()]
        if ours and 2 * numeric.sum() >= filled.sum():
            suspects.append(repr(name))
            beside |= dict.fromkeys(ours)
    if suspects:
        notice(
            f"{source}: the column {listing(suspects)} is not known and is not used, while "
            f"{listing(beside)} took the default. If it is one of those, give it that name."
        )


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
