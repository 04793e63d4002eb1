"""Writing a table at full precision, with labels that no spreadsheet takes for formulas."""

import datetime
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ssopt.atomic import atomic
from ssopt.errors import InputError, import_extra
from ssopt.io.tables.cells import Cells, as_text, quote

_FORMULA = r"'*\s*[=+\-@]"  # with any apostrophes of its own, so that the guard can be undone
_NUMBER = r"^[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?$"
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384
_BATCH_CELLS = 1_000_000
_OTHER_FORMATS = (
    r"\.(xls[bm]?|ods|jsonl?|xml|html?|mat|np[yz]|h5|hdf5?|pkl|feather|gz|bz2|xz|zip|zst)"
)


def check_format(path: str | Path) -> None:
    """Raise if this name promises a format that `write_table` cannot give."""
    suffix = Path(path).suffix.lower()
    if re.fullmatch(_OTHER_FORMATS, suffix):
        raise InputError(f"Cannot write {path} as {suffix}. Use .csv, .tsv, .parquet or .xlsx.")
    if suffix == ".xlsx":
        import_extra("openpyxl", "excel", "Writing .xlsx")


def write_table(frame: pd.DataFrame, destination: str | Path | TextIO) -> None:
    """Write a .tsv, .parquet or .xlsx file, or CSV to any other file or a text stream.

    The index is written only if it has a name. A file appears whole or not at all.
    """
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    if not isinstance(destination, str | os.PathLike):
        for part in _delimited(frame, ","):
            destination.write(part)
        return
    check_format(destination)
    suffix = Path(destination).suffix.lower()
    with atomic(destination) as scratch, open(scratch, "wb") as file:
        if suffix == ".xlsx":
            _write_workbook(frame, file, destination)
        elif suffix == ".parquet":
            columns = [_typed(column) for _, column in frame.items()]
            pq.write_table(pa.table(columns, list(map(str, frame.columns))), file)
        else:
            delimiter = "\t" if suffix == ".tsv" else ","
            file.writelines(part.encode() for part in _delimited(frame, delimiter))


def unguard(cells: Cells) -> Cells:
    """Labels without the apostrophe that `write_table` put before them."""
    return pc.replace_substring_regex(cells, f"^'({_FORMULA})", r"\1")


def _typed(column: pd.Series) -> Cells:
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, UnicodeError, OverflowError):  # a mixture
        return pa.array([as_text(value) for value in column], pa.string())


def _labels(values: Any) -> Cells:
    """Text as CSV cells. A spreadsheet may split at a semicolon or tab too, so those get quotes."""
    cells = pa.array([as_text(value) for value in values], pa.string())
    guarded = pc.replace_substring_regex(cells, f"^({_FORMULA})", r"'\1")
    cells = pc.if_else(pc.match_substring_regex(cells, _NUMBER), cells, guarded)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(cells, '[",;\t\r\n]'), quoted, cells)


def _texts(column: pd.Series) -> Cells:
    if column.dtype.kind not in "iuf":
        codes, values = pd.factorize(column)
        if values.dtype.kind in "mM":
            values = values.astype(str)  # with the same number of decimals in each
        return _labels(values).take(pa.array(codes, mask=codes < 0))
    cells = _typed(column).cast(pa.string())
    if column.dtype.kind == "f":  # Arrow writes 1.0 as 1, which would read back as an integer
        whole = pc.ascii_is_decimal(pc.ascii_ltrim(cells, "-"))
        cells = pc.if_else(whole, pc.binary_join_element_wise(cells, ".0", ""), cells)
    return cells


def _delimited(frame: pd.DataFrame, delimiter: str) -> Iterator[str]:
    """The text in parts. pandas is far slower at this, and Arrow's writer quotes every label."""
    yield delimiter.join(_labels(frame.columns).fill_null("").to_pylist()) + "\n"
    step = max(1000, _BATCH_CELLS // max(1, frame.shape[1]))
    for first in range(0, len(frame) if frame.shape[1] else 0, step):
        columns = [_texts(column) for _, column in frame.iloc[first : first + step].items()]
        rows = pc.binary_join_element_wise(*columns, delimiter, null_handling="replace")
        yield "\n".join(rows.to_pylist()) + "\n"


def _write_workbook(frame: pd.DataFrame, file: Any, name: object) -> None:
    if len(frame) >= _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise InputError(
            f"Cannot write {name}: {len(frame):,} rows of {frame.shape[1]:,} columns do not fit "
            "on a sheet. Use .csv or .parquet."
        )
    openpyxl = import_extra("openpyxl", "excel", "Writing .xlsx")
    for _, column in [(None, frame.columns), *frame.select_dtypes(exclude="number").items()]:
        for label in map(str, column.unique()):
            if len(label) > 32_767 or openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.search(label):
                raise InputError(f"Cannot write {name}: a sheet cannot hold {quote(label)}.")
    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet("ssopt")

    def cell(value: Any) -> Any:
        if as_text(value) is None:
            return None
        if isinstance(value, bool):
            return value
        result = openpyxl.cell.WriteOnlyCell(page)
        if isinstance(value, datetime.datetime) and _fits_sheet(pd.Timestamp(value)):
            result.value, result.number_format = value, "yyyy-mm-dd hh:mm:ss.000"
        elif pd.api.types.is_integer(value) and abs(value) < 10**15:
            result.value = int(value)
        elif pd.api.types.is_float(value) and math.isfinite(value):
            result.value = repr(float(value))  # openpyxl would keep 16 digits, and 17 are needed
            result.data_type = "n"
        else:
            result.value = as_text(value)
            result.data_type, result.quotePrefix = "s", True
        return result

    page.append([cell(header) for header in frame.columns])
    for row in frame.itertuples(index=False, name=None):
        page.append([cell(value) for value in row])
    book.save(file)


def _fits_sheet(time: pd.Timestamp) -> bool:
    """A sheet's dates have no zone, nothing below a millisecond, and nothing before 1900."""
    return time.tz is None and time == time.floor("ms") and time.year > 1900
