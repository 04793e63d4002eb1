"""Reading a table from an .xlsx workbook."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Collection
from typing import Any

import numpy as np

from ssopt.errors import InputError, import_extra, listing
from ssopt.io.tables import text
from ssopt.io.tables.cells import Table, as_cells, as_text, check_cells, quote
from ssopt.io.tables.titles import TITLE_LINES, check_title, score

_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+)(\d+):[A-Z]+(\d+)""")


def read_workbook(data: bytes, name: str, keys: Collection[str], sheet: str | None) -> Table:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            text.check_size(sum(f.file_size for f in archive.infolist()), f"{name}, unpacked,")
            if not any(part.startswith("xl/") for part in archive.namelist()):
                raise InputError(f"{name} is not an .xlsx workbook. Unpack it, or save it as one.")
        openpyxl = import_extra("openpyxl", "excel", "Reading .xlsx")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and the like
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
            page, top = _find_sheet(book, name, keys, sheet)
            rows = [list(row) for row in page.iter_rows(min_row=top, values_only=True)]
            check_cells(len(rows) * max(map(len, rows)), name)
            if any(isinstance(v, str) and v[:1] == "=" for row in rows for v in row):
                results = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
                _fill_formulas(rows, results[page.title], top, name)
            _fill_merged(rows, page, top)
            title = list(page.iter_rows(max_row=top, values_only=True))
    except InputError:
        raise
    except Exception as error:  # damage shows as almost any exception
        raise InputError(f"{name} is not a sound workbook: {error}") from None
    source = f"{name}, sheet {quote(page.title)}" if len(book.worksheets) > 1 else name
    check_title(title, keys, f"{source}, row")
    columns = list(itertools.zip_longest(*rows))
    return Table(
        source,
        [(as_text(column[0]) or "").strip() for column in columns],
        [as_cells(column[1:]) for column in columns],
        top + np.arange(1, len(rows)),
        "row",
    )


def _find_sheet(book: Any, name: str, keys: Collection[str], sheet: str | None) -> tuple[Any, int]:
    """The sheet that holds the table, and the row of its header."""
    titles = [page.title for page in book.worksheets]
    pages = [p for p in book.worksheets if sheet is None or p.title.lower() == str(sheet).lower()]
    if not pages:
        raise InputError(f"{name} has no sheet {sheet!r}. It has: {listing(map(quote, titles))}.")
    found = []
    for page in pages:
        page.reset_dimensions()  # some programs state a wrong size, which would cut rows off
        head = itertools.islice(page.iter_rows(values_only=True), TITLE_LINES)
        scores = [score(row, keys) if any(row) else -1 for row in head]
        if max(scores, default=-1) >= 0:
            found.append((max(scores), page, int(np.argmax(scores)) + 1))
    if not found:
        raise InputError(f"{name} is empty.")
    enough = min(max(fit for fit, _, _ in found), max(3, len(keys) // 20))
    fitting = [(page, top) for fit, page, top in found if fit >= enough]
    if len(fitting) > 1:
        raise InputError(
            f"{name} has tables on the sheets {listing(quote(p.title) for p, _ in fitting)}. "
            f"Choose one, as in {text.option('sheet', fitting[0][0].title)}."
        )
    return fitting[0]


def _fill_formulas(rows: list[list[Any]], page: Any, top: int, name: str) -> None:
    """Put in each formula's saved result. One that has none must not pass for an empty cell."""
    page.reset_dimensions()
    for number, (row, saved) in enumerate(zip(rows, page.iter_rows(min_row=top), strict=True), top):
        for j, cell in enumerate(saved):
            if row[j] is not None and cell.value is None and cell.data_type == "n":
                raise InputError(
                    f"{name}, row {number}, column {j + 1}: the formula has no saved result. "
                    "Open the workbook in a spreadsheet program and save it again."
                )
            row[j] = cell.value


def _fill_merged(rows: list[list[Any]], page: Any, top: int) -> None:
    """A cell merged down several rows, such as a unit, holds for each of them."""
    from openpyxl.utils import column_index_from_string

    with page._get_source() as source:  # a read-only sheet does not list its merged cells
        merged = _MERGED.findall(source.read())
    for letters, first, last in merged:
        j, start = column_index_from_string(letters.decode()) - 1, int(first) - top
        if 0 < start < len(rows) and j < len(rows[start]):
            for row in rows[start + 1 : int(last) - top + 1]:
                row.extend([None] * (j + 1 - len(row)))
                row[j] = rows[start][j]
