"""What recorders write beside their readings: units, more header rows and status words."""

import re

import numpy as np
import pyarrow as pa

from ssopt.arrays import Floats
from ssopt.errors import listing, notice
from ssopt.grid.kinds import Grid
from ssopt.io.tables import header_units, units
from ssopt.io.tables.cells import Table, as_text, distinct, is_missing, key, quote, report
from ssopt.io.tables.headers import STATUS
from ssopt.models.meters import Meters
from ssopt.models.placing import locate

_MORE_HEADERS = 5


def column_scales(
    table: Table, columns: list[int], net: Grid, meters: Meters, scale: Floats | None
) -> Floats:
    """What each meter's column is multiplied by. Its header must bear out any `scale` given.

    With none given, the header's unit holds, or else per unit and degrees.
    """
    base, levels = units.base_kv(net, locate(net, meters)), units.levels(net)
    result = units.default_scale(meters) if scale is None else scale
    faults, verdicts = [], []
    for k, j in enumerate(columns):
        kind, header = meters.type[k], table.headers[j]
        if scale is not None and header == meters.name[k]:
            continue  # the table of meters has answered for it
        if meters.by_phase and not meters.name[k] and header == meters.label(k):
            continue  # its .a is a phase, and no ampere
        verdicts.append(verdict := header_units.meter_unit(header, kind, "", levels))
        unit, why = verdict.unit, verdict.fault
        if unit and not why:
            size, power = units.conversion(kind, unit, net)
            if power and base[k] <= 0:
                why = f"{unit} needs a base voltage, and the case gives bus {meters.bus[k]} none"
            elif scale is None:
                result[k] = size * base[k] ** power
            elif _contradicts(unit, kind, scale[k], base[k], net):
                why = (
                    f"{unit} is not the unit of the meter {quote(meters.name[k])}. Correct the "
                    "header, or give the meter this unit, with its sigma in it"
                )
        if why:
            faults.append(f"{table.source}, column {quote(header)}: {why}.")
    if faults:
        raise report(faults, len(faults))
    if scale is None:
        header_units.warn_of_doubts(table.source, verdicts)
    return result


def _contradicts(unit: str, kind: str, scale: float, base_kv: float, net: Grid) -> bool:
    """Whether a column in this unit would need another factor than its meter's `scale`."""
    if not unit:
        return False
    size, power = units.conversion(kind, unit, net)
    if power and base_kv <= 0:
        return True
    ratio = scale / (size * base_kv**power)
    # A recorder's plain V or kV may well be phase to neutral.
    return not np.isclose(ratio**2, [1, 3 if power < 0 else 1], rtol=1e-9).any()


def without_subheaders(
    table: Table, columns: list[int], net: Grid, meters: Meters, scale: Floats
) -> Table:
    """Drop rows of units or descriptions below a wide table's header. Their units must be right."""
    count = 0
    while count < min(_MORE_HEADERS, len(table) - 1) and _is_subheader(table, count, columns):
        count += 1
    if not count:
        return table
    base, levels = units.base_kv(net, locate(net, meters)), units.levels(net)
    for row in range(count):
        for k, j in enumerate(columns):
            kind, cell = meters.type[k], as_text(table.columns[j][row].as_py()) or ""
            alone = units.named(cell) in units.suitable(kind)  # even a single letter, then
            verdict = header_units.meter_unit(cell, kind, cell if alone else "", levels)
            if verdict.fault or _contradicts(verdict.unit, kind, scale[k], base[k], net):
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
