"""Reading a table as people save it: delimited text, a workbook, Parquet or a DataFrame."""

import csv
import io
import itertools
import os
import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from ssopt.arrays import Ints
from ssopt.errors import InputError, either, notice
from ssopt.io.tables import text
from ssopt.io.tables.cells import (
    SHOWN,
    Cells,
    Table,
    as_cells,
    as_text,
    check_cells,
    empty,
    key,
    matches,
    report,
    trim,
)
from ssopt.io.tables.headers import holds_no_labels
from ssopt.io.tables.titles import TITLE_LINES, check_title, score
from ssopt.io.tables.workbooks import read_workbook
from ssopt.io.tables.write import unguard

_DELIMITERS = ",;\t|"
_SHEET_ERROR = r"^#(N/A|[A-Z/0]+[!?]|#+)$"


def read_table(
    source: Any,
    expected: Iterable[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """The rows that are not empty, under the line that has most of the `expected` headers."""
    if decimal not in (None, ".", ","):
        name = either("decimal", "--decimal")
        raise InputError(f"{name} must be '.' or ',', not {decimal!r}.")
    keys = {key(name) or name for name in expected}
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source, "DataFrame")
    elif isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        data = text.unpacked(text.read_bytes(name), name)
        if data.startswith(b"PK\x03\x04"):
            table = read_workbook(data, name, keys, sheet)
        elif data.startswith(b"PAR1") and b"\0" in data:
            table = _from_parquet(data, name)
        elif data.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{name} is an old or locked workbook. Save it as .xlsx or CSV.")
        else:
            data, assumed = text.to_utf8(data, name, encoding)
            table = _from_text(data, name, keys)
            if assumed:
                notice(
                    f"{name} is not UTF-8, and was read as Windows-1252. If its labels look "
                    f"wrong, name its code page, as in {text.option('encoding', 'cp1251')}."
                )
    else:
        raise InputError(f"A table must be a path or a DataFrame, not {type(source).__name__}.")
    return replace(_without_filler(table), decimal=decimal)


def _without_filler(table: Table) -> Table:
    """Drop empty rows, comments, and the repeated headers of files that were joined."""
    blank = np.ones(len(table), dtype=bool)
    repeated = blank.copy()
    marked = ~blank
    for j, (header, cells) in enumerate(zip(table.headers, table.columns, strict=True)):
        worded = pa.types.is_string(cells.type)
        if j == 0 and worded:
            marked = np.asarray(pc.starts_with(cells, "#").fill_null(False))
        if blank.any():
            blank &= empty(cells) | (marked if j == 0 else False)
        if repeated.any():
            repeated &= worded and np.asarray(pc.equal(cells, header).fill_null(not header))
    keep = ~(blank | repeated)
    marked = marked & keep
    if marked.any():
        if holds_no_labels(table.headers[0]):
            keep &= ~marked | matches(table.columns[0], _SHEET_ERROR)
        elif (marked != keep).any():
            row = int(marked.argmax())
            notice(
                f"{table.source}, {table.line(row)}: {table.cell(row, 0)} may be a label, so its "
                "row was read. To leave a row out, delete it or empty its value."
            )
    return table.take(keep)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return [c.strip() for c in next(csv.reader([line], delimiter=delimiter))]
    except csv.Error:
        return [line]


def _find_header(data: bytes, name: str, keys: Collection[str]) -> tuple[int, int, str]:
    """The header's line number, the offset at which it starts, and the delimiter."""
    best, found, offset = (False, -1, False), None, 0
    for number, raw in enumerate(itertools.islice(io.BytesIO(data), TITLE_LINES), 1):
        line = raw.decode().rstrip("\n")
        for delimiter in sorted(_DELIMITERS, key=line.count, reverse=True) if line.strip() else ():
            fit, plain = score(_split(line, delimiter), keys), not line.startswith("#")
            rank = (plain and fit > 2, fit, plain)  # a comment may list more columns than there are
            if rank > best:
                best, found = rank, (number, offset, delimiter)
        offset += len(raw)
        if best[1] > 1 and offset > 100_000:
            break
    if found is None:
        raise InputError(f"{name} is empty.")
    return found


def _tight_quotes(data: bytes, start: int, delimiter: str) -> bytes:
    """Without spaces around quoted cells, after which a CSV parser takes the quote for text."""
    if data.find(b' "', start) < 0:
        return data
    cell = rf'(^|[{delimiter}]) *+("(?>(?:[^"]++|"")*)") *+'.encode()
    return data[:start] + re.sub(cell, rb"\1\2", data[start:], flags=re.MULTILINE)


def _from_text(data: bytes, name: str, keys: Collection[str]) -> Table:
    number, start, delimiter = _find_header(data, name, keys)
    data = _tight_quotes(data, start, delimiter)
    stream = io.BytesIO(data)
    top = [
        _split(line.decode().rstrip("\n"), delimiter) for line in itertools.islice(stream, number)
    ]
    check_title(top, keys, f"{name}, line")
    headers, start = top[-1], stream.tell()
    first = next((line for line in stream if line.strip() and not line.startswith(b"#")), b"")
    if not first:
        return Table(name, headers, [as_cells([]) for _ in headers], np.zeros(0, dtype=int))
    # Some programs end every row with a delimiter, but not the header; or the reverse.
    cells = _split(first.decode().rstrip("\n"), delimiter)
    if len(cells) == len(headers) + 1 and not cells[-1]:
        headers.append("")
    elif not any(headers[len(cells) :]):
        headers = headers[: len(cells)]
    columns, skipped, ragged = _parse(pa.py_buffer(data)[start:], len(headers), delimiter, name)

    rows = np.delete(np.arange(len(columns[0]) + len(skipped)), skipped)
    breaks = np.zeros(len(rows) + len(skipped) + 1, dtype=np.int64)
    unclosed = np.zeros(len(rows), dtype=bool)
    if data.find(b'"', start) >= 0:
        # A quote left open swallows the rows below it, which then show inside the cell.
        swallowed = rf"\n([^\n]*[{delimiter}]){{{min(max(len(headers) - 1, 1), 4)}}}"
        for column in columns:
            count = np.asarray(pc.count_substring(column, "\n"))
            if count.any():
                breaks[rows + 1] += count
                unclosed |= matches(column, swallowed)
    lines = number + 1 + np.arange(len(breaks)) + np.cumsum(breaks)
    faults = [f"{name}, line {lines[row]}: {why}." for row, why in ragged]
    faults += [f"{name}, line {n}: a quote is not closed." for n in lines[rows[unclosed]][:SHOWN]]
    if faults:
        raise report(faults, max(len(faults), len(ragged) + int(unclosed.sum())))
    guarded = b"'" in data
    for j, column in enumerate(columns):
        columns[j] = unguard(trim(column)) if guarded else trim(column)
    headers = unguard(pa.array(headers, pa.string())).to_pylist()
    return Table(name, headers, columns, lines[rows], delimiter=delimiter)


def _parse(
    body: Any, width: int, delimiter: str, name: str
) -> tuple[list[Cells], Ints, list[tuple[int, str]]]:
    """Columns of text, the rows left out of them, and why some of those are mistakes."""
    skipped: list[int] = []
    ragged: list[tuple[int, str]] = []

    def misfit(row: Any) -> str:
        skipped.append(row.number - 1)
        line, count = row.text.strip(), row.actual_columns
        comment = re.match(r"#(\s|#|$)", line) or (line.startswith("#") and 2 * count <= width)
        if line.strip(delimiter + ' \t"') and not comment:
            why = f"{count} cell{'s' * (count > 1)} where the header has {width}"
            if "\n" in line:
                why = "a quote is not closed"
            elif count > width and delimiter == ",":
                why += "; a cell that holds a comma needs quotes"
            ragged.append((row.number - 1, why))
        return "skip"

    names = [str(j) for j in range(width)]
    block = min(max(1 << 24, 20_000 * width), 1 << 29)  # many rows, however wide they are
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            # With threads, rows have no numbers.
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=block),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=misfit,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowException as error:
        raise InputError(f"{name} is not a table; is a quote left open? ({error})") from None
    return table.columns, np.array(skipped, dtype=int), ragged


def _from_frame(frame: pd.DataFrame, name: str) -> Table:
    headers = [(as_text(header) or "").strip() for header in frame.columns]
    columns = [as_cells(column) for _, column in frame.items()]
    index, lines = frame.index, np.arange(len(frame))
    if index.names == [None] and index.dtype.kind in "iu":
        lines = index.to_numpy()
    else:
        for level, header in reversed(list(enumerate(index.names))):
            if header is None or str(header) not in headers:
                headers.insert(0, "" if header is None else str(header).strip())
                columns.insert(0, as_cells(pd.Series(index.get_level_values(level))))
    return Table(name, headers, columns, lines, "row")


def _from_parquet(data: bytes, name: str) -> Table:
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        check_cells(about.num_rows * about.num_columns, name)
        size = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        text.check_size(size, f"{name}, unpacked,")
        table = file.read()
        table.validate(full=True)
        return _from_frame(table.to_pandas(), name)
    except InputError:
        raise
    except Exception as error:  # damage shows as almost any exception
        raise InputError(f"{name} is not a sound Parquet file: {error}") from None
