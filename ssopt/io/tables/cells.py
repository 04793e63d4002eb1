"""A table's cells with the lines they came from, and what is wrong with them."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ssopt.arrays import Floats, Ints, Mask
from ssopt.errors import InputError
from ssopt.io.tables.text import option

Cells: TypeAlias = Any  # an Arrow column of trimmed text, numbers or times; an empty cell is null
SHOWN = 10
MAX_CELLS = 500_000_000
_MISSING = ["nan", "-nan", "nan(ind)", "-nan(ind)", "na", "n/a", "#n/a", "<na>", "null", "none"]
_MISSING += ["-", "--", "\u2014", "\\n"]
_PLAIN = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
_SPACED = r"^[+-]?\d{1,3}([ '\x{2019}\x{a0}\x{202f}\x{2009}]\d{3})+([.,]\d*)?$"
# In these, M is a mark (a point or a comma) and O is the other one.
_EITHER = r"^[+-]?[1-9]\d{0,2}M\d{3}$"
_DECIMAL = r"^[+-]?(\d*|\d{1,3}(O\d{3})+)M\d+(e[+-]?\d+)?$"
_GROUPED = r"^[+-]?[1-9]\d{0,2}(M\d{3})+(M\d{3}|O\d*)$"


def key(header: str) -> str:
    """A header without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())


def word(cell: str) -> str:
    """A type or unit as `key` gives it, but with the symbols that change its meaning, as in -P."""
    plain = unicodedata.normalize("NFKC", cell).casefold()
    return re.sub(r"[\s_.|()\[\]]+|(?<=\w)-(?=\w)", "", plain)


def is_missing(cell: str) -> bool:
    return not cell or cell.lower() in _MISSING


def quote(cell: object) -> str:
    """A cell as messages show it: short, with control characters spelt out."""
    text = "" if cell is None else str(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")


@dataclass(frozen=True, eq=False)
class Table:
    """Columns are known by position. `fault` collects mistakes, and `check` raises them all."""

    source: str
    headers: list[str]
    columns: list[Cells]
    lines: Ints
    row_word: str = "line"
    delimiter: str = ""
    decimal: str | None = None
    _faults: list[tuple[int, str]] = field(default_factory=list, init=False)
    _noted: list[tuple[int | None, Any]] = field(default_factory=list, init=False)

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, keep: Mask) -> "Table":
        if keep.all():
            return self
        mask = pa.array(keep)
        return replace(self, columns=[c.filter(mask) for c in self.columns], lines=self.lines[keep])

    def cell(self, row: int, column: int) -> str:
        return quote(self.columns[column][int(row)].as_py())

    def line(self, row: Any) -> str:
        return f"{self.row_word} {self.lines[row]}"

    def fault(self, rows: Mask | Ints, column: int | None, why: str | Callable[[int], str]) -> None:
        """Note a mistake in these rows. In `why`, {} is the cell; a function gets the row."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        if len(rows):
            self._noted.append((column, rows))
        for row in rows[: SHOWN if len(self._faults) < 100 * SHOWN else 0].tolist():
            place, cell = f"{self.source}, {self.line(row)}", ""
            if column is not None:
                header, cell = self.headers[column], self.cell(row, column)
                place += f", column {quote(header) if header else column + 1}"
            reason = why(row) if callable(why) else why.replace("{}", cell)
            self._faults.append((row, f"{place}: {reason}{'' if reason[-1] == '?' else '.'}"))

    def faulty(self, column: int) -> Mask:
        """The rows that have a mistake noted in this column."""
        result = np.zeros(len(self), dtype=bool)
        for rows in (rows for j, rows in self._noted if j == column):
            result[rows] = True
        return result

    def check(self) -> None:
        if self._faults:
            self._faults.sort(key=lambda fault: fault[0])
            raise report([text for _, text in self._faults], sum(len(r) for _, r in self._noted))

    def labels(self, column: int) -> tuple[Ints, list[str]]:
        """Each row's place in the list of the column's distinct texts. Empty cells give ""."""
        codes, values = distinct(self.columns[column])
        return codes, [as_text(value) or "" for value in values.to_pylist()]

    def numbers(self, *columns: int) -> list[Floats]:
        """These columns as finite numbers, NaN where empty or at fault.

        Columns read together settle each other's decimal mark.
        """
        result, texts = {}, []
        for j in columns:
            cells = self.columns[j]
            if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
                result[j] = _floats(cells)
            else:
                texts.append(j)
        if texts:
            chunks = [c for j in texts for c in self.columns[j].cast(pa.string()).chunks]
            parsed = self.parse(pa.chunked_array(chunks, pa.string()))
            values, bad, unclear = (part.reshape(len(texts), len(self)) for part in parsed)
            result.update(zip(texts, values, strict=True))
            for k in np.flatnonzero(bad.any(axis=1)):
                self.fault(bad[k], texts[k], "{} is not a number")
            for k in np.flatnonzero(unclear.any(axis=1)):
                self.fault(unclear[k], texts[k], unclear_mark())
        for j, values in result.items():
            if (infinite := np.isinf(values)).any():
                self.fault(infinite, j, "{} is infinite; leave the cell empty if it has no value")
                result[j] = np.where(infinite, np.nan, values)
        return [result[j] for j in columns]

    def parse(self, cells: Cells) -> tuple[Floats, Mask, Mask]:
        """Text as numbers, which cells are not numbers, and which could be two (as 1,234 can)."""
        nothing = np.zeros(len(cells), dtype=bool)
        usual = self.decimal or ("," if self.delimiter == ";" else ".")
        if usual == ".":
            try:
                return _floats(cells), nothing, nothing
            except pa.ArrowInvalid:
                pass
        cells = pc.replace_substring(pc.utf8_lower(cells), "\u2212", "-")
        cells = pc.if_else(pc.is_in(cells, pa.array(_MISSING)), None, cells)
        cells = _edit(cells, matches(cells, _SPACED), r"[^\d.,+-]")

        def having(pattern: str, mark: str) -> Mask:
            other = "," if mark == "." else "."
            return matches(cells, pattern.replace("M", f"[{mark}]").replace("O", f"[{other}]"))

        marks = [mark for mark in ".," if pc.any(pc.match_substring(cells, mark)).as_py()]
        either = {mark: having(_EITHER, mark) for mark in marks}
        grouped = {mark: having(_GROUPED, mark) for mark in marks}
        proven = {mark for mark in marks if (having(_DECIMAL, mark) & ~either[mark]).any()}
        unclear = nothing
        for mark in marks:
            if self.decimal:
                groups = mark != self.decimal
            else:
                groups = bool(grouped[mark].any()) and mark not in proven
                if not groups and (proven or {usual}) != {mark}:
                    unclear = unclear | either[mark]
            cells = _edit(cells, grouped[mark] | (either[mark] & groups), f"[{mark}]")
        cells = pc.replace_substring(cells, ",", ".")
        good = matches(cells, _PLAIN)
        values = _floats(pc.if_else(pa.array(good & ~unclear), cells, None))
        return values, ~good & ~empty(cells), unclear


def unclear_mark() -> str:
    return (
        "{} could have a decimal mark or a thousands separator. "
        f"Say which is the decimal mark: {option('decimal', ',')} or {option('decimal', '.')}"
    )


def check_cells(count: int, name: str) -> None:
    if count > MAX_CELLS:
        raise InputError(f"{name} has more than the limit of {MAX_CELLS:,} cells.")


def report(faults: Sequence[str], total: int) -> InputError:
    """One error for many mistakes."""
    rest = total - len(faults[:SHOWN])
    return InputError("\n".join([*faults[:SHOWN], *[f"And {rest} more."] * (rest > 0)]))


def matches(cells: Cells, pattern: str) -> Mask:
    return np.asarray(pc.match_substring_regex(cells, pattern).fill_null(False))


def empty(cells: Cells) -> Mask:
    return np.asarray(cells.is_null())


def distinct(cells: Cells) -> tuple[Ints, Cells]:
    """Each cell's code, and the distinct values in the order they first appear."""
    coded = pc.dictionary_encode(cells, null_encoding="encode")
    codes = np.concatenate([np.asarray(chunk.indices) for chunk in coded.chunks])
    return codes, coded.chunks[-1].dictionary


def group(*columns: Any) -> Ints:
    """A code for each distinct row of these arrays, counting up as they first appear."""
    combined, size = np.zeros(len(columns[0]), dtype=np.int64), 1
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        if size * len(values) >= 2**62:
            combined, size = pd.factorize(combined)[0], len(combined)
        combined *= len(values)
        combined += codes
        size *= len(values)
    return pd.factorize(combined)[0]


def first_rows(codes: Ints) -> Ints:
    """Where each code first appears, for codes that count up as they do."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def trim(cells: Cells) -> Cells:
    cells = pc.utf8_trim(cells, " \t\n\v\f\xa0\u2009\u200b\u200e\u202f\u3000")
    return pc.if_else(pc.equal(cells, ""), None, cells)


def as_text(value: Any) -> str | None:
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return None
    if isinstance(value, float | np.floating):
        text = repr(float(value)).removesuffix(".0")
        # A fourth decimal keeps a true number from being taken for grouped thousands.
        return text + "0" if re.match(_EITHER.replace("M", "[.]"), text) else text
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def as_cells(values: Iterable[Any]) -> Cells:
    """Python or pandas values as a column. Numbers and times stay so; a mixture becomes text."""
    try:
        cells = pa.array(values, from_pandas=True)
        if pa.types.is_dictionary(cells.type):
            cells = cells.cast(cells.type.value_type)
        if pa.types.is_float16(cells.type):  # which few of Arrow's functions take
            cells = cells.cast(pa.float64())
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        cells = pa.nulls(0)
    types, kind = pa.types, cells.type
    if types.is_string(kind) or types.is_large_string(kind):
        cells = trim(cells.cast(pa.string()))
    elif not (types.is_integer(kind) or types.is_floating(kind) or _all_times(kind, values)):
        cells = trim(pa.array([as_text(value) for value in values], pa.string()))
    return cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])


def _all_times(kind: Any, values: Any) -> bool:
    if not (pa.types.is_timestamp(kind) or pa.types.is_duration(kind)):
        return False
    if getattr(values, "dtype", object) != np.dtype(object):
        return True
    # Arrow would take a number among times for microseconds, and a time with no zone for UTC.
    given = [value for value in values if not pd.isna(value)]
    zones = {getattr(value, "tzinfo", None) for value in given}
    timed = all(isinstance(value, datetime.datetime | datetime.timedelta) for value in given)
    return timed and len(zones) == 1


def _floats(cells: Cells) -> Floats:
    return np.asarray(cells.cast(pa.float64(), safe=False))


def _edit(cells: Cells, which: Mask, unwanted: str) -> Cells:
    if not which.any():
        return cells
    return pc.if_else(pa.array(which), pc.replace_substring_regex(cells, unwanted, ""), cells)
