"""Reading and writing tables of measurements."""

from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from ssopt.arrays import Floats, as_floats
from ssopt.errors import InputError, either, listing, notice
from ssopt.grid.kinds import Grid, balanced, check_grid
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.io.networks.cases import is_pandapower
from ssopt.io.readings import pmu_exports
from ssopt.io.readings.fillers import check_fillers
from ssopt.io.readings.meter_rows import Rows, assign_meters, check_phasors, read_rows
from ssopt.io.readings.times import Frames, read_frames
from ssopt.io.tables import headers, units
from ssopt.io.tables.cells import MAX_CELLS, Table, first_rows, quote
from ssopt.io.tables.read import read_table
from ssopt.io.tables.write import write_table
from ssopt.models.measurements import Measurements
from ssopt.models.meters import Meters
from ssopt.models.placing import locate, place

_METER_COLUMNS = ("type", "bus", "sigma")


def read_measurements(
    source: Any,
    net: Grid,
    meters: Any = None,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Measurements:
    """Read frames of readings, and convert them to per unit and radians.

    source    a CSV, TSV, xlsx or Parquet file, a DataFrame, or a pandapower net
    meters    for a wide table: a table of meters, or Meters, whose names are its headers
    dayfirst  whether 01/02/2024 is in February; needed only if the dates leave it open
    decimal   "." or ","; needed only if numbers such as 1,234 leave it open
    encoding  the code page of a file that is not Unicode, if not Windows-1252
    sheet     the workbook's sheet; needed only if several hold readings
    """
    return _read(source, net, meters, dayfirst, decimal, encoding, sheet, need_values=True)


def read_coverage(
    source: Any,
    net: Grid,
    meters: Any = None,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Measurements:
    """As `read_measurements`, but in a table with no values, every meter reads zero."""
    return _read(source, net, meters, dayfirst, decimal, encoding, sheet, need_values=False)


def _read(
    source: Any,
    net: Grid,
    meters: Any,
    dayfirst: bool | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
    need_values: bool,
) -> Measurements:
    check_grid(net)
    if dayfirst not in (None, True, False):
        raise InputError(f"dayfirst must be True, False or None, not {dayfirst!r}.")
    if is_pandapower(source):
        from ssopt.io.readings.pandapower import pandapower_measurements

        if meters is not None:
            name = either("meters", "--meters")
            raise InputError(f"A pandapower net has its own meters. Leave out {name}.")
        return pandapower_measurements(
            source, balanced(net, "A pandapower net's table of readings")
        )
    options = {"decimal": decimal, "encoding": encoding}
    if meters is None:
        table = _read_long(source, sheet=sheet, **options)
        data, scale = _long(table, net, dayfirst, need_values)
    else:
        meters, stated = _named_meters(meters, net, options)
        table = read_table(source, meters.labels + headers.BESIDE_METERS, sheet=sheet, **options)
        data, scale = _wide(table, net, meters, stated, dayfirst)
    assert data.meters is not None
    if np.isnan(data.z).all():
        if not need_values:
            return replace(data, z=np.zeros_like(data.z))
        raise InputError(f"{table.source} has no readings: every value is empty.")
    units.check_voltages(data.meters, locate(net, data.meters), data.z, table.source)
    units.check_powers(net, data.meters, data.z, table.source)
    check_fillers(data.meters, data.z, scale, table.source)
    return data


def read_meters(
    source: Any,
    net: Grid,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Meters:
    """The meters of a long table, which need have no values."""
    check_grid(net)
    if is_pandapower(source):
        meters = read_measurements(source, net).meters
        assert meters is not None
        return meters
    table = _read_long(source, decimal=decimal, encoding=encoding, sheet=sheet)
    at = _columns(table, net)
    frames = _frames(table, at, dayfirst)
    return assign_meters(table, _rows(table, at, net), frames.of_row)[0]


def write_measurements(data: Measurements, path: str | Path | TextIO) -> None:
    """Write the long table, in per unit and degrees, as .csv, .tsv, .parquet or .xlsx."""
    if not isinstance(data, Measurements) or data.meters is None:
        raise InputError("Only Measurements that have meters can be written as a table.")
    meters, z = data.meters, as_floats(data.z, "z")
    if z.ndim != 2 or z.shape[1] != len(meters) or np.isinf(z).any():
        raise InputError(f"z must be frames of {len(meters)} finite or missing readings.")
    time = pd.RangeIndex(len(z)) if data.time is None and len(z) > 1 else data.time
    if time is not None and (len(time) != len(z) or pd.Index(time).has_duplicates):
        raise InputError(f"time must have {len(z)} different labels, one for each frame.")
    scale = units.default_scale(meters)
    described = meters.to_frame().assign(sigma=meters.sigma / scale)
    described = described.astype({"type": "category", "name": "category"})
    table = described.take(np.tile(np.arange(len(meters)), len(z))).reset_index(drop=True)
    table.insert(table.columns.get_loc("sigma"), "value", (z / scale).ravel())
    if time is not None:
        table.insert(0, "time", pd.Index(time).repeat(len(meters)))
    unused = ["circuit"] * (not meters.circuit.any()) + ["name"] * (not any(meters.name))
    write_table(table.drop(columns=unused), path)


def _read_long(source: Any, **options: Any) -> Table:
    return headers.with_one_bus_column(read_table(source, headers.KNOWN, **options))


def _columns(table: Table, net: Grid, *more: str) -> dict[str, int]:
    return headers.long_columns(
        table, (*_METER_COLUMNS, *more, *["phase"] * isinstance(net, Feeder))
    )


def _require_rows(table: Table) -> None:
    if not len(table):
        raise InputError(f"{table.source} has no rows below its header.")


def _frames(table: Table, at: dict[str, int], dayfirst: bool | None) -> Frames:
    _require_rows(table)
    if "time" not in at:
        return Frames(np.zeros(len(table), dtype=np.int64), 1)
    return read_frames(table, at["time"], at.get("date"), dayfirst)


def _rows(table: Table, at: dict[str, int], net: Grid) -> Rows:
    """With no values, it is a table of meters, and must mean what it does beside a wide table."""
    return read_rows(table, at, net, headed="value" not in at)


def _long(
    table: Table, net: Grid, dayfirst: bool | None, need_values: bool
) -> tuple[Measurements, Floats]:
    """The readings, and what each meter's were multiplied by."""
    at = _columns(table, net, *["value"] * need_values)
    frames = _frames(table, at, dayfirst)
    rows = _rows(table, at, net)
    meters, meter = assign_meters(table, rows, frames.of_row)
    # Memory must follow the size of the table, not its square.
    if frames.count * len(meters) > min(MAX_CELLS, max(10**7, 100 * len(table))):
        raise InputError(
            f"{table.source}: its {len(table):,} rows make {frames.count:,} frames of "
            f"{len(meters):,} meters, nearly all empty. Give the rows of a frame one time, "
            "and each meter one name and one sigma."
        )
    if frames.count > 4 and len(table) < 0.2 * frames.count * len(meters):
        notice(
            f"{table.source}: its {len(table):,} rows make {frames.count:,} frames of "
            f"{len(meters):,} meters, mostly empty. If each reading has a time of its own, "
            "round the times so that the readings of one scan share one."
        )
    z = np.full((frames.count, len(meters)), np.nan)
    if "value" in at:
        z[frames.of_row, meter] = rows.value
    if frames.count > 1:
        check_phasors(table, net, meters, z, meter)
    pmu_exports.check_status(table, list(at.values()))
    data = Measurements(meters, z, frames.time, frames.elapsed, epoch=frames.origin)
    return data, rows.scale[first_rows(meter)]


def _named_meters(source: Any, net: Grid, options: dict[str, Any]) -> tuple[Meters, Floats | None]:
    """The meters of a wide table, and each one's factor to per unit, if their table states it."""
    if isinstance(source, Meters):
        place(net, source)
        names = pd.Index(source.labels)
        if names.has_duplicates:
            twice = listing(map(quote, names[names.duplicated()].unique()))
            raise InputError(f"Meters of a wide table need different names, but share {twice}.")
        return source, None
    table = _read_long(source, **options)
    if isinstance(source, pd.DataFrame):
        table = replace(table, source="meters")
    at = _columns(table, net, "name")
    _require_rows(table)
    codes, texts = table.labels(at["name"])
    unnamed = np.array([not text for text in texts])[codes]
    earlier = first_rows(codes)[codes]
    table.fault(unnamed, at["name"], "the name is empty; it must be a header of the wide table")
    table.fault(
        ~unnamed & (earlier != np.arange(len(table))),
        at["name"],
        lambda row: f"{table.cell(row, at['name'])} is also the name in {table.line(earlier[row])}",
    )
    rows = read_rows(table, at, net, headed=True)
    return rows.meters(slice(None)), rows.scale


def _wide(
    table: Table, net: Grid, meters: Meters, stated: Floats | None, dayfirst: bool | None
) -> tuple[Measurements, Floats]:
    columns, at = headers.wide_columns(table, meters.labels)
    scale = pmu_exports.column_scales(table, columns, net, meters, stated)
    table = pmu_exports.without_subheaders(table, columns, net, meters, scale)
    frames = _frames(table, at, dayfirst)
    with np.errstate(over="ignore"):
        values = np.column_stack(table.numbers(*columns)) * scale
    for k in np.flatnonzero(np.isinf(values).any(axis=0)):
        table.fault(np.isinf(values[:, k]), columns[k], "{} is too large")
    if frames.time is None:
        z = values
    elif frames.count == len(table):
        z = values[np.argsort(frames.of_row)]
    else:  # each PMU may have a row of its own
        z = np.full((frames.count, len(meters)), np.nan)
        read = ~np.isnan(values)
        again = read & (pd.DataFrame(read).groupby(frames.of_row).cumsum().to_numpy() > 1)
        why = "an earlier row has the time {} and the same meters; keep one, or give finer times"
        table.fault(again.any(axis=1), at["time"], why)
        row, meter = np.nonzero(read)
        z[frames.of_row[row], meter] = values[read]
    table.check()
    pmu_exports.check_status(table, columns)
    return Measurements(meters, z, frames.time, frames.elapsed, epoch=frames.origin), scale
