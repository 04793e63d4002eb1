"""The columns of a feeder's tables, and the mistakes that a row can have."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Ints, Mask
from ssopt.errors import InputError, listing
from ssopt.grid.tables import complete
from ssopt.grid.three_phase.phases import WIDTH, conductors, names

_ENDS = {"name": "", "from_bus": str, "to_bus": str, "phases": "abc"}
# As in a balanced network's tables: a default gives the type, and a bare type must be given.
COLUMNS: dict[str, dict[str, Any]] = {
    "buses": {"bus": str, "base_kv": float, "distance": 0.0},
    "sources": {"bus": str, "phases": "abc", "vm": 1.0, "va": 0.0}
    | dict.fromkeys(("r1", "x1", "r0", "x0"), 0.0),
    "line_codes": {"code": str, "entry": str, "r": 0.0, "x": 0.0, "b": 0.0, "per": 1.0},
    "lines": _ENDS | {"code": str, "length": float, "in_service": True},
    "switches": _ENDS | {"r": 1e-4, "in_service": True},
    "transformers": _ENDS
    | {"connection": str, "kva": float, "from_kv": 0.0, "to_kv": 0.0, "r": 0.0, "x": float}
    | {"tap": 1.0, "in_service": True},
    "capacitors": {"name": "", "bus": str, "phase": "abc", "kvar": float, "in_service": True},
    "admittances": {"element": str, "bus": str, "phase": str, "to_bus": str, "to_phase": str}
    | {"g": 0.0, "b": 0.0},
    "loads": {"name": "", "bus": str, "phase": "abc", "kw": float, "kvar": 0.0, "model": "power"}
    | {"kv": 0.0, "vlow": 0.0, "vmin": 0.0, "vmax": 10.0},
}
_NAMES = ("bus", "from_bus", "to_bus", "code", "element")
DELTA = "delta"
# As a user's own column, one of these would leave a default in force.
_MISTAKEN = {"phase": "phases", "phases": "phase"} | dict.fromkeys(
    ("in_service", "status", "enabled", "closed", "open"), "in_service"
)
_NO_ELEMENTS = ("buses", "line_codes")


class RowError(InputError):
    """A mistake in some rows of one table. A reader of files words it with their lines."""

    def __init__(self, table: str, column: str, rows: Ints, why: Callable[[int], str]) -> None:
        lines = [f"The {table} table, row {i + 1}, column {column!r}: {why(i)}." for i in rows[:10]]
        super().__init__("\n".join(lines + [f"And {len(rows) - 10} more."] * (len(rows) > 10)))
        self.table, self.column, self.rows, self.why = table, column, rows, why

    def __reduce__(self) -> tuple[Any, ...]:
        return InputError, self.args


class Tables:
    """A feeder's tables, typed and with every column. Their names are in lower case."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.frames = {name: _typed(given.get(name), name) for name in COLUMNS}
        self.buses = pd.Index(self.column("buses", "bus"), name="bus")
        self.base_kv = self.column("buses", "base_kv")
        self.forbid("buses", "bus", self.buses == "", "the name is empty")
        self.forbid("buses", "bus", self.buses.duplicated(), "bus {} is defined twice")
        self.require_positive("buses", "base_kv")

    def column(self, table: str, column: str) -> np.ndarray:
        return self.frames[table][column].to_numpy()

    def forbid(self, table: str, column: str, bad: Mask, why: str) -> None:
        """In `why`, {} stands for the cell."""
        if bad.any():
            cells = self.column(table, column)
            rows = np.flatnonzero(bad)
            raise RowError(table, column, rows, lambda i: why.replace("{}", _shown(cells[i])))

    def require_positive(self, table: str, *columns: str, or_zero: bool = False) -> None:
        for column in columns:
            values = self.column(table, column)
            rule = "negative" if or_zero else "not positive"
            self.forbid(table, column, values < 0 if or_zero else values <= 0, f"{{}} is {rule}")

    def positions(self, table: str, column: str = "bus") -> Ints:
        found = self.buses.get_indexer(self.column(table, column))
        self.forbid(table, column, found < 0, "the buses table has no bus {}")
        return found

    def ends(self, table: str) -> tuple[Ints, Ints]:
        f, t = self.positions(table, "from_bus"), self.positions(table, "to_bus")
        self.forbid(table, "to_bus", f == t, "both ends are at bus {}")
        if table != "transformers":
            why = "bus {} has another base_kv, and only a transformer joins two levels"
            self.forbid(
                table, "to_bus", np.abs(np.log(self.base_kv[f] / self.base_kv[t])) > 0.2, why
            )
        return f, t

    def groups(self, table: str, column: str) -> list[tuple[tuple[int, ...], Mask]]:
        """Each set of conductors that this column names, and the rows that name it."""
        codes, texts = pd.factorize(self.column(table, column))
        found = [(conductors(text), codes == k) for k, text in enumerate(texts)]
        for _, rows in (group for group in found if not group[0]):
            self.forbid(table, column, rows, "{} names no phases; write a, b, c, ab, abc or so")
        return found

    def keys(self, table: str, bus: str, phase: str) -> Ints:
        """The node that each row names."""
        keys = self.positions(table, bus) * WIDTH
        for own, rows in self.groups(table, phase):
            self.forbid(table, phase, rows & (len(own) > 1), "{} is more than one conductor")
            keys[rows] += own[0]
        return keys

    def legs(self, table: str) -> tuple[Ints, Ints, Ints]:
        """Of loads or capacitors: each leg's row, and the keys of its ends; -1 is the ground."""
        first = self.positions(table) * WIDTH
        codes, texts = pd.factorize(self.column(table, "phase"))
        parts = [np.zeros((3, 0), int)]
        for k, text in enumerate(texts):
            rows, own = np.flatnonzero(codes == k), conductors(text)
            if text.strip().lower() == DELTA:
                pairs = [(0, 1), (1, 2), (2, 0)]
            elif len(own) == 2 or (len(own) == 4 and own[3] > 2):
                pairs = [(each, own[-1]) for each in own[:-1]]
            else:
                why = "{} is not a, b or c; ab, bc or ca between phases; abc (wye) or delta"
                self.forbid(table, "phase", (codes == k) & (len(own) not in (1, 3)), why)
                pairs = [(each, -1) for each in own]
            at = first[rows]
            parts += [np.array([rows, at + i, np.where(j < 0, -1, at + j)]) for i, j in pairs]
        row, one, other = np.hstack(parts)
        order = np.argsort(row, kind="stable")
        return row[order], one[order], other[order]


def _shown(cell: object) -> str:
    return f"{cell:g}" if isinstance(cell, float) else f"'{listing([cell])}'"


def _typed(given: Any, name: str) -> pd.DataFrame:
    """An empty cell takes its column's default."""
    columns = COLUMNS[name]
    try:
        table = pd.DataFrame(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} table is not a table: {error}") from None
    if table.index.name in columns.keys() - set(table.columns):
        table = table.reset_index()
    for column in table.columns:
        meant = _MISTAKEN.get(str(column).lower())
        if meant and column not in columns and meant not in table and name not in _NO_ELEMENTS:
            fix = (
                f"Call it {meant!r}"
                if meant in columns
                else "Leave out the rows that are not there"
            )
            if meant in columns or meant == "in_service":
                raise InputError(f"The {name} table's column {column!r} would not be read. {fix}.")
    if table.columns.is_unique:
        own = {c: names(table[c]) for c in (*_NAMES, "phase", "phases", "entry") if c in table}
        for column, default in columns.items():
            if column in table and not isinstance(default, type):
                cells = pd.Series(own.get(column, table[column].to_numpy()))
                blank = cells.isna() | (cells == "")
                own[column] = (
                    np.where(blank, default, cells.astype(object)) if blank.any() else cells.array
                )
        table = table.assign(**own)
    return complete(table, columns, name)
