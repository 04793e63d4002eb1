"""Which column of a case's table is which, and in what unit."""

import difflib
import math
import re
from dataclasses import dataclass
from typing import Any

from ssopt.errors import InputError, listing
from ssopt.grid import tables as schema
from ssopt.io.tables import header_units
from ssopt.io.tables.cells import Table, key, matches, quote

_SYNONYMS = {
    "bus": "bus_i bus_id bus_no bus_number gen_bus",
    "type": "bus_type",
    "name": "bus_name",
    "vm": "vm_pu",
    "va": "va_deg va_degree",
    "vg": "vg_pu vm_pu",
    "base_kv": "vn_kv",
    "base_mva": "sn_mva",
    "from_bus": "from f_bus",
    "to_bus": "to t_bus",
    "r": "r_pu br_r",
    "x": "x_pu br_x",
    "g": "g_pu",
    "b": "b_pu br_b",
    "ratio": "tap tap_ratio",
    "shift": "angle shift_deg shift_degree",
    "in_service": "status br_status gen_status",
}
# These, and any name with a unit added, serve only for a column that the table otherwise lacks.
_SECOND_CHOICES = {
    "pd": "load demand p_load load_p pl p_demand active_load real_load",
    "qd": "load demand q_load load_q ql q_demand reactive_load",
    "gs": "shunt g_shunt shunt_g gsh shunt_conductance",
    "bs": "shunt b_shunt shunt_b bsh shunt_susceptance",
    "pg": "p gen generation p_gen gen_p",
    "qg": "q gen generation q_gen gen_q",
    "vm": "v_mag voltage_magnitude",
    "va": "angle v_ang voltage_angle",
    "vg": "vm v_set v_setpoint voltage_setpoint",
    "base_kv": "base base_voltage v_base vn v_nom nominal nominal_voltage",
    "base_mva": "base s_base",
    "r": "resistance series_resistance line_resistance line_r",
    "x": "reactance series_reactance line_reactance line_x",
    "g": "shunt_conductance",
    "b": "charging line_charging charging_susceptance shunt_susceptance total_line_charging",
    "ratio": "turns_ratio transformer_ratio",
    "shift": "phase_shift shift_angle",
}
_ACTIVE, _REACTIVE = {"MW": 1.0, "kW": 1e-3, "W": 1e-6}, {"MVAr": 1.0, "kVAr": 1e-3, "VAr": 1e-6}
_ANGLE = {"deg": 1.0, "rad": 180 / math.pi}
_PER_UNIT = {"pu": 1.0, "%": 0.01}
# Each unit's size in the column's own unit or, for a power, in MW or MVAr.
_UNITS: dict[str, dict[str, float]] = {
    **dict.fromkeys(("pd", "gs", "pg"), _ACTIVE | {"pu": 1.0}),
    **dict.fromkeys(("qd", "bs", "qg"), _REACTIVE | {"pu": 1.0}),
    **dict.fromkeys(("vm", "vg", "r", "x", "g", *schema.ASYMMETRY_COLUMNS), _PER_UNIT),
    **dict.fromkeys(("va", "shift"), _ANGLE),
    "b": _PER_UNIT | _REACTIVE,
    "ratio": {"pu": 1.0},  # a tap in percent may be 2.5 or 102.5
    "base_kv": {"kV": 1.0, "V": 1e-3},
    "base_mva": {"MVA": 1.0},
}
_FILE_UNITS = {"mw": ("mw", "kw", "pu"), "mvar": ("mvar", "kvar", "pu")}


@dataclass(frozen=True)
class Column:
    """Where one of our columns is in a file, and its unit there ("" if none is named)."""

    at: int
    unit: str

    def converted(self, name: str, values: Any, base_mva: float) -> Any:
        if not self.unit:
            return values
        power = self.unit in _ACTIVE or self.unit in _REACTIVE
        return values * _UNITS[name][self.unit] / (base_mva if power else 1.0)


def header(column: str) -> str:
    """What a column is called in the files that ssopt writes."""
    return f"{column}_{schema.POWER_UNITS[column]}" if column in schema.POWER_UNITS else column


def spellings(columns: dict[str, Any]) -> dict[str, tuple[str, str]]:
    """By a header's key: the column that it means, and the spelling, which may hold a unit."""
    known: dict[str, tuple[str, str]] = {}
    for column in columns:
        if unit := schema.POWER_UNITS.get(column):
            names = [f"{column}_{suffix}" for suffix in _FILE_UNITS[unit]]
        else:
            names = [column, *_SYNONYMS.get(column, "").split()]
        known |= {key(name): (column, name) for name in names}
    return known


def find_columns(table: Table, columns: dict[str, Any]) -> tuple[dict[str, Column], dict[str, int]]:
    """Our columns that the table has, and the places of the user's own."""
    known = spellings(columns)
    found: dict[str, Column] = {}
    others: dict[str, int] = {}
    problems, refused = [], set()

    def take(column: str, j: int, named: list[str]) -> None:
        if column in found:
            problems.append(f"there are two columns for {quote(column)}")
        elif why := _unit_fault(column, named):
            problems.append(f"the column {quote(table.headers[j])} {why}")
            refused.add(column)
        else:
            found[column] = Column(j, named[0] if named else "")

    for j, text in enumerate(table.headers):
        if key(text) in known:
            column, spelling = known[key(text)]
            take(column, j, [*header_units.split(spelling)[1], *_symbols(text)])
        elif text in others:
            problems.append(f"there are two columns for {quote(text)}")
        elif text and not key(text).startswith("unnamed"):  # pandas's index
            others[text] = j
    lacking = _UNITS.keys() - found.keys() - refused
    for text, j in list(others.items()):
        column, named = _second_choice(text, columns)
        if column in lacking and (
            not len(table) or matches(table.columns[j].cast("string"), r"\d").any()
        ):
            take(column, others.pop(text), named)
    absent = {c: default for c, default in columns.items() if c not in {*found, *refused}}
    problems += _absences(table, absent, others)
    if problems:
        raise InputError("\n".join(f"{table.source}: {problem}." for problem in problems))
    return found, others


def _symbols(text: str) -> list[str]:
    """The units that a header's key has lost."""
    return [unit for unit in header_units.split(text)[1] if unit in ("%", "\u2030", "deg")]


def _second_choice(text: str, columns: dict[str, Any]) -> tuple[str, list[str]]:
    """The column that a header means, if any, and the units that it names."""
    stem, named = header_units.split(text)
    meant = []
    for column in columns:
        names = [column, *f"{_SYNONYMS.get(column, '')} {_SECOND_CHOICES.get(column, '')}".split()]
        # A power with no unit, or a bare `base`, could be anything.
        bare = not named and (column in schema.POWER_UNITS or key(stem) in ("base", "nominal"))
        if key(stem) in map(key, names) and not bare:
            meant.append(column)
    if len(meant) > 1:  # only its unit tells what `Load` is
        meant = [column for column in meant if named and named[0] in _UNITS[column]]
    return (meant[0], named) if len(meant) == 1 else ("", [])


def _unit_fault(column: str, named: list[str]) -> str:
    if len(set(named)) > 1:
        return f"names more than one unit: {listing(dict.fromkeys(named))}"
    if not named or named[0] in _UNITS.get(column, ()):
        return ""
    if column not in _UNITS:
        return f"names the unit {named[0]}, but {column!r} has none"
    return (
        f"is in {named[0]}, which is not read for {column!r}. "
        f"Convert it to one of {listing(_UNITS[column])}, and say which in the header"
    )


def _absences(table: Table, absent: dict[str, Any], others: dict[str, int]) -> list[str]:
    """A misspelt header must not pass for a column of the user's own, and leave a default."""
    names = {header(column): column for column in absent}
    problems = []
    for text in others:
        stem = re.split(r"[\W_]", text.lower())[0]
        same = [name for name, column in names.items() if stem == column != "name"]
        close = difflib.get_close_matches(key(text), map(key, names), 1, 0.8)
        for name in (same or [name for name in names if key(name) in close])[:1]:
            unit = " (or end it in _pu)" * (names[name] in schema.POWER_UNITS)
            problems.append(
                f"the column {quote(text)} is not known. Call it {name!r}{unit} if it is "
                "that, in that unit; if not, add that column"
            )
    if needed := [name for name, column in names.items() if isinstance(absent[column], type)]:
        headers = listing(map(quote, table.headers))
        problems.append(f"there is no column {listing(map(repr, needed))} among {headers}")
    return problems
