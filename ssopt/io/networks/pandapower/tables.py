"""The tables of a pandapower net, from the object or from its JSON file.

pandapower's own loader imports the modules and builds the objects that a file names. Here a file
is only data, and pandapower need not be installed.
"""

import json
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Floats, Ints, Mask
from ssopt.errors import InputError, listing
from ssopt.io.networks.matpower.values import MAX_BYTES
from ssopt.io.tables import text
from ssopt.io.tables.cells import SHOWN, quote, report


class Net:
    """A net's fields. Mistakes in its tables collect until `check` raises them."""

    def __init__(self, source: Any) -> None:
        is_file = isinstance(source, str | os.PathLike)
        self.source = os.fsdecode(source) if is_file else "The pandapower net"
        self._fields = _read_json(self.source) if is_file else source
        self._tables: dict[str, Elements] = {}
        self._faults: list[str] = []
        self._count = 0
        stated = str(self.get("format_version") or self.get("version") or "3.0")
        self.version = tuple(int(n) for n in re.findall(r"[0-9]{1,9}", stated)[:2])
        if self.version < (2,):
            raise InputError(
                f"{self.source} is from before pandapower 2.0. Load and save it with a newer one."
            )

    def get(self, name: str) -> Any:
        value = self._fields.get(name)
        return value["_object"] if isinstance(value, dict) and "_object" in value else value

    def positive(self, name: str) -> float:
        try:
            if 0 < (number := float(self.get(name))) < np.inf:
                return number
        except (TypeError, ValueError, OverflowError):
            pass
        raise InputError(f"{self.source}: {name} must be a positive number.")

    def __getitem__(self, name: str) -> "Elements":
        if name not in self._tables:
            self._tables[name] = Elements(self, name, self._frame(name))
        return self._tables[name]

    def _frame(self, name: str) -> pd.DataFrame:
        value = self.get(name)
        if value is None:
            return pd.DataFrame()
        try:
            if not isinstance(value, pd.DataFrame):
                parts = json.loads(value) if isinstance(value, str) else value
                if any(len(row) != len(parts["columns"]) for row in parts["data"]):
                    raise ValueError
                value = pd.DataFrame(parts["data"], parts["index"], parts["columns"], dtype=object)
            index = np.array(value.index, dtype=float)
            if index.ndim == 1 and (np.abs(index) < 2**53).all() and not (index % 1).any():
                value = value.set_axis(index.astype(np.int64))
                if value.index.is_unique and value.columns.is_unique:
                    return value
        except (ValueError, TypeError, KeyError, IndexError, OverflowError, RecursionError):
            pass
        raise InputError(f"{self.source}: {name} is not a table with distinct whole indices.")

    def note(self, messages: list[str], count: int) -> None:
        self._faults += messages
        self._count += count

    def check(self) -> None:
        if self._faults:
            raise report(self._faults, self._count)


class Elements:
    """One table. Only the rows that are in service, `on`, must have sound numbers."""

    def __init__(self, net: Net, name: str, frame: pd.DataFrame) -> None:
        self._net, self.name, self._frame = net, name, frame
        self.index: Ints = frame.index.to_numpy(dtype=np.int64)
        self.on = self.flag("in_service", True)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, column: str) -> bool:
        return column in self._frame

    def fault(self, rows: Mask, column: str, why: str) -> None:
        """Note a mistake in these rows. In `why`, {} is the cell."""
        place = f"{self._net.source}, {self.name}"
        messages = [
            f"{place} {self.index[row]}, column {column!r}: "
            f"{why.replace('{}', quote(self._cells(column)[row]))}."
            for row in np.flatnonzero(rows)[:SHOWN]
        ]
        self._net.note(messages, int(np.count_nonzero(rows)))

    def _cells(self, column: str) -> np.ndarray:
        if column not in self:
            return np.full(len(self), None)
        return self._frame[column].to_numpy(dtype=object)

    def _floats(self, column: str) -> tuple[Floats, Mask]:
        """The column as numbers, and which cells are empty."""
        cells = self._cells(column)
        blank = pd.isna(cells)
        cells = np.where(blank, np.nan, cells)
        try:
            return cells.astype(float), blank
        except (TypeError, ValueError, OverflowError):
            return np.array([_number(cell) for cell in cells]), blank

    def number(self, column: str, default: Any = None, positive: bool = False) -> Floats:
        """`default` fills empty cells. Without one, the column is required."""
        if default is None and len(self) and column not in self:
            raise InputError(f"{self._net.source}: {self.name} has no column {column!r}.")
        values, blank = self._floats(column)
        bad = ~np.isfinite(values) | (positive & (values <= 0))
        if default is not None:
            values, bad = np.where(blank, default, values), bad & ~blank
        kind = "positive" if positive else "finite"
        self.fault(bad & self.on, column, f"{{}} is not a {kind} number")
        return np.where(bad, 1.0, values)

    def flag(self, column: str, default: bool = False) -> Mask:
        values, blank = self._floats(column)
        self.fault(~blank & (values != 0) & (values != 1), column, "{} is neither true nor false")
        return np.where(blank, default, values == 1)

    def words(self, column: str, default: str = "") -> np.ndarray:
        cells = self._cells(column)
        words = [str(cell).encode(errors="replace").decode() for cell in cells]
        return np.where(pd.isna(cells), default, np.array(words, dtype=object))

    def rows_in(self, other: str, column: str, among: Mask | bool = True) -> Ints:
        """Where the element that this column names stands in the other table."""
        indices = self._net[other].index.astype(float)
        rows = pd.Index(indices).get_indexer(self._floats(column)[0])
        self.fault((rows < 0) & among, column, f"there is no {other} {{}}")
        if ((rows < 0) & among).any():
            self._net.check()
        return rows

    def listed(self, rows: Mask) -> str:
        return f"{self.name} {listing(self.index[rows], 5)}"


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def _read_json(path: str) -> Mapping[str, Any]:
    try:
        fields = json.loads(text.decode(os.path.expanduser(path), limit=MAX_BYTES))
        if isinstance(fields, dict) and "_object" in fields:
            fields = fields["_object"]
            fields = json.loads(fields) if isinstance(fields, str) else fields
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: this is not JSON ({error.msg})."
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} is nested too deeply, or has too long a number.") from None
    if not isinstance(fields, dict) or "bus" not in fields:
        raise InputError(f"{path} is not a pandapower net: it has no bus table.")
    return fields
