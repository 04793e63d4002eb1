"""What recorders write beside their readings: more header rows, status words and filler values."""

import re

import numpy as np
import pyarrow as pa

from ssopt.arrays import Floats
from ssopt.errors import listing, notice
from ssopt.grid.network import Network
from ssopt.io import units
from ssopt.io.cells import Table, as_text, distinct, is_missing, key, quote
from ssopt.io.headers import STATUS
from ssopt.models.meters import Meters
from ssopt.models.placing import locate

_MORE_HEADERS = 5


def without_subheaders(
    table: Table, columns: list[int], net: Network, meters: Meters, scale: Floats
) -> Table:
    """Drop rows of units or descriptions below a wide table's header. Their units must be right."""
    count = 0
    while count < min(_MORE_HEADERS, len(table) - 1) and _is_subheader(table, count, columns):
        count += 1
    if not count:
        return table
    base = units.base_kv(net, locate(net, meters))
    for row in range(count):
        for k, j in enumerate(columns):
            unit = as_text(table.columns[j][row].as_py()) or "-"
            size, power = units.conversion(meters.type[k], unit, net.base_mva)
            if unit == "-" or np.isnan(size) or (power and base[k] <= 0):
                continue
            ratio = scale[k] / (size * base[k] ** power)
            # A recorder's plain V or kV may well be phase to neutral.
            if not np.isclose(ratio**2, [1, 3 if power < 0 else 1], rtol=1e-9).any():
                why = "{} is not this meter's unit. Correct one, or delete this row"
                table.fault(np.array([row]), j, why)
    table.check()
    lines = listing(table.line(row) for row in range(count))
    notice(f"{table.source}: took {lines} for more of the header. Units are those of the meters.")
    return table.take(np.arange(len(table)) >= count)


def _is_subheader(table: Table, row: int, columns: list[int]) -> bool:
    """Words under the meters, and nothing anywhere that starts as a number or a time does."""
    texts = [as_text(cells[row].as_py()) or "" for cells in table.columns]
    if any(re.match(r"[+-]?[.,]?\d", text) for text in texts):
        return False
    return any(not is_missing(texts[j]) for j in columns)


def check_status(table: Table, used: list[int]) -> None:
    """Each maker has its own status words, so a change in one is reported and never acted on."""
    changes = {}
    for j in sorted(set(range(len(table.headers))) - set(used)):
        if re.search(STATUS, key(table.headers[j])):
            codes = distinct(table.columns[j].cast(pa.string()))[0]
            if codes.any():
                changes[j] = int((codes != np.bincount(codes).argmax()).argmax())
    if changes:
        j, row = next(iter(changes.items()))
        notice(
            f"{table.source}: the column {listing((quote(table.headers[j]) for j in changes), 5)} "
            f"varies ({table.line(row)} has {table.cell(row, j)}), but no reading is left out for "
            "its status. Empty the cells of readings that are not valid."
        )


def check_fillers(meters: Meters, z: Floats, source: str) -> None:
    """Warn of dropouts written as 0 or -9999, which no live bus has as its voltage."""
    polar = np.flatnonzero(meters.type == "vm")
    counts = np.count_nonzero((z <= 0)[:, polar], axis=0)
    if counts.any():
        labels = listing((quote(meters._label(i)) for i in polar[counts > 0]), 5)
        notice(
            f"{source}: {labels} has a voltage magnitude of zero or less, {counts.sum():,} in all. "
            "These count as readings. If they are dropouts, empty all of that device's cells there."
        )
