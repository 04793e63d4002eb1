"""Telling a table's header from the titles and notes above it."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from ssopt.errors import InputError, notice
from ssopt.io.tables import header_units
from ssopt.io.tables.cells import as_text, key

TITLE_LINES = 200
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")


def score(cells: Iterable[Any], keys: Collection[str]) -> int:
    """How many of the expected headers a row has."""
    texts = (as_text(cell) or "" for cell in cells)
    found = set()
    for cell in texts:
        name = key(cell) or cell.strip()
        if name not in keys and cell.rstrip().endswith((")", "]", "\uff09")):
            name = key(header_units.without_bracketed(cell))
        if name in keys:
            found.add(name)
    return len(found)


def _is_row_of_units(texts: list[str], width: int) -> bool:
    named = sum(header_units.is_unit(text) for text in texts)
    return named > 0 and 2 * len(texts) > width and 2 * named >= sum(map(bool, texts[1:]))


def check_title(rows: Sequence[Sequence[Any]], keys: Collection[str], place: str) -> None:
    """Readings above the header, which is the last of these rows, must not pass for a title."""
    headed = False
    for number, row in enumerate(rows[:-1], 1):
        texts = [(as_text(cell) or "").strip() for cell in row]
        if texts and texts[0].startswith("#"):
            continue
        if score(texts, keys) > 1:
            headed = True
        elif _is_row_of_units(texts, len(rows[-1])):
            notice(
                f"{place} {number} has units, but was ignored because it is above the header. "
                "Put each unit in its column's header, as in 'name (kV)'."
            )
        elif 2 * len(row) > len(rows[-1]) and sum(bool(_NUMBER.fullmatch(t)) for t in texts) > 1:
            if headed:
                raise InputError(
                    f"{place} {len(rows)}: this is a second header, unlike the one above it. "
                    "Give all rows the same columns, under one header."
                )
            notice(
                f"{place} {number} has numbers, but was ignored because it is above the header. "
                "If it has readings, move the header to the top."
            )
            return
