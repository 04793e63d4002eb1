"""Reading a true trajectory: every bus's voltage in every frame, from any simulator."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Complexes, Floats, Ints, wrap
from ssopt.errors import InputError, listing, notice
from ssopt.grid.angles import incidence, phase_shifts
from ssopt.grid.network import Network, check_network
from ssopt.io.files import BUNDLED
from ssopt.io.readings.times import Frames, read_frames
from ssopt.io.tables import units
from ssopt.io.tables.cells import Table, first_rows, group
from ssopt.io.tables.read import read_table
from ssopt.io.tables.voltage_headers import KNOWN, voltage_columns
from ssopt.models.meters import Meters
from ssopt.models.placing import locate

# How far the voltages at a closed switch may differ: a simulator may give it an impedance.
_FUSED = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Truth:
    """True voltages, in time order.

    phasors  frames by buses, complex and in per unit
    buses    the bus of each column: the network's `bus_numbers`, less the auxiliary ones
    time, elapsed and epoch are as in `Measurements`.
    """

    source: str
    phasors: Complexes
    buses: Ints
    time: pd.Index | None
    elapsed: Floats | None
    epoch: float

    def first(self, frames: int) -> "Truth":
        columns = {name: getattr(self, name) for name in ("phasors", "time", "elapsed")}
        return replace(self, **{name: v[:frames] for name, v in columns.items() if v is not None})

    def __repr__(self) -> str:
        return f"<Truth: {len(self.phasors)} frames of {len(self.buses)} buses>"


def read_truth(
    source: Any,
    net: Network,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Truth:
    """Read a table of `time` (or `frame`), `bus`, `vm` and `va`, for `simulate(truth=...)`.

    source  a CSV, TSV, xlsx or Parquet file, a DataFrame, or the bundled event ieee39-fault

    The values are in per unit and degrees, unless a header says otherwise, as `va (rad)` does.
    The options are those of `read_measurements`.
    """
    check_network(net)
    if dayfirst not in (None, True, False):
        raise InputError(f"dayfirst must be True, False or None, not {dayfirst!r}.")
    if isinstance(source, str | os.PathLike):
        source = truth_file(source)
    table = read_table(source, KNOWN, decimal=decimal, encoding=encoding, sheet=sheet)
    if isinstance(source, pd.DataFrame):
        table = replace(table, source="truth")
    at, unit = voltage_columns(table)
    if not len(table):
        raise InputError(f"{table.source} has no rows below its header.")
    frames = Frames(np.zeros(len(table), dtype=np.int64), 1)
    if "time" in at:
        frames = read_frames(table, at["time"], at.get("date"), dayfirst)
    bus, vm, va = table.numbers(at["bus"], at["vm"], at["va"])
    column = _columns(table, at["bus"], bus, net)
    used = column >= 0
    for field, values in (("vm", vm), ("va", va)):
        why = f"{field} is empty or NaN, but a truth needs every bus's voltage in every frame"
        table.fault(used & np.isnan(values) & ~table.faulty(at[field]), at[field], why)
    table.check()

    vm = vm * _magnitude_scale(table, at["vm"], unit["vm"], net)[column]
    _check_magnitudes(table, at["vm"], np.where(used, vm, 1.0))
    va = va * units.conversion("va", unit["va"], net.base_mva)[0]
    V = np.asarray(vm * np.exp(1j * va), complex)
    _check_repeats(table, at, frames, bus, column, V)
    table.check()

    buses = net.bus_numbers[~net.auxiliary]
    phasors = _gathered(table.source, frames, buses, frames.of_row[used], column[used], V[used])
    meters = Meters("vm", buses, 1.0)
    units.check_voltages(meters, locate(net, meters), np.abs(phasors), table.source)
    if not unit["va"]:
        _check_degrees(table.source, net, phasors[0])
    return Truth(table.source, phasors, buses, frames.time, frames.elapsed, frames.origin)


def truth_file(name: str | os.PathLike, base: Path = Path()) -> Path:
    """The file that a name stands for. The user's own comes before a bundled event."""
    path = base / os.path.expanduser(name)
    events = {file.parent.name: file for file in sorted(BUNDLED.glob("*/truth.csv.gz"))}
    if path.is_file():
        return path
    if (event := events.get(os.fspath(name).lower())) is not None:
        return event
    if not path.suffix and not path.exists():
        raise InputError(f"There is no file {path}. The bundled events are: {listing(events)}.")
    return path


def _columns(table: Table, j: int, bus: Floats, net: Network) -> Ints:
    """Each row's column of the truth; -1 for an isolated or auxiliary bus, which needs none."""
    table.fault(np.isnan(bus) & ~table.faulty(j), j, "the bus is empty")
    found = net.position.index.get_indexer(pd.Index(bus))
    # A bus recurs in every frame, and is named once.
    first = first_rows(group(bus))
    lost = first[(found[first] < 0) & ~table.faulty(j)[first]]
    table.fault(lost, j, lambda row: f"{net.name} has no bus {bus[row]:.15g}")
    position = np.where(found < 0, -1, net.position.to_numpy()[found])
    return np.r_[np.where(net.auxiliary, -1, np.cumsum(~net.auxiliary) - 1), -1][position]


def _magnitude_scale(table: Table, j: int, unit: str, net: Network) -> Floats:
    """By column of the truth, the factor to per unit."""
    size, power = units.conversion("vm", unit, net.base_mva)
    base = net.live_buses["base_kv"][~net.auxiliary]
    if power and (base <= 0).any():
        raise InputError(
            f"{table.source}, column {table.headers[j]!r}: {unit} needs a base voltage, and the "
            f"case gives bus {listing(base.index[base <= 0], 5)} a baseKV of 0. Set it in the "
            "case, or give vm in p.u."
        )
    return size * base.to_numpy() ** power


def _check_magnitudes(table: Table, j: int, vm: Floats) -> None:
    why = "{} is not above zero; for a bolted fault, write a small value such as 1e-6"
    table.fault(vm <= 0, j, why)
    table.fault(
        vm > units.HIGHEST_VOLTAGE,
        j,
        lambda row: (
            f"{vm[row]:.4g} p.u. is no voltage; give its unit in the header, as in 'vm (kV)'"
        ),
    )


def _check_repeats(
    table: Table, at: dict[str, int], frames: Frames, bus: Floats, column: Ints, V: Complexes
) -> None:
    """A bus has one row in a frame, and buses that are fused have one voltage."""

    def earliest(place: Floats | Ints) -> Ints:
        codes = group(frames.of_row, place)
        return first_rows(codes)[codes]

    same, fused = earliest(bus), earliest(column)
    again = same != np.arange(len(table))
    advice = "keep one, or give finer times" if "time" in at else "add a column 'time' or 'frame'"
    table.fault(
        again,
        at["bus"],
        lambda row: (
            f"bus {bus[row]:.0f} has a second row in this frame, after {table.line(same[row])}; "
            + advice
        ),
    )
    table.fault(
        ~again & (column >= 0) & (np.abs(V - V[fused]) > _FUSED),
        at["bus"],
        lambda row: (
            f"the case fuses bus {bus[row]:.0f} with bus {bus[fused[row]]:.0f}, which has "
            f"another voltage in {table.line(fused[row])}"
        ),
    )


def _gathered(
    source: str, frames: Frames, buses: Ints, frame: Ints, column: Ints, V: Complexes
) -> Complexes:
    """Frames by buses. The rows are counted first: scattered times would make a huge array."""
    if (absent := np.bincount(column, minlength=len(buses)) == 0).any():
        raise InputError(
            f"{source} has no rows for bus {listing(buses[absent])}. A truth needs every bus "
            "that is in service."
        )
    # Among fused buses the choice must not depend on the order of the rows.
    order = np.lexsort((V.imag, V.real, cell := frame * len(buses) + column))
    kept = order[np.diff(cell[order], prepend=-1) > 0]
    short = np.flatnonzero(np.bincount(frame[kept], minlength=frames.count) < len(buses))
    if len(short):
        assert frames.time is not None
        lacking = np.delete(buses, column[frame == short[0]])
        raise InputError(
            f"{source} has no row for bus {listing(lacking)} at time "
            f"{listing([frames.time[short[0]]])}. Buses are missing in {len(short):,} of its "
            f"{frames.count:,} frames. Give every bus in every frame, and all rows of a frame "
            "the same time."
        )
    return V[kept].reshape(frames.count, len(buses))


def _check_degrees(source: str, net: Network, phasors: Complexes) -> None:
    """Radians that are taken for degrees leave the branches a 57th of the case's angles."""
    angles = np.full(net.n_buses, np.nan)
    angles[~net.auxiliary] = np.angle(phasors)
    plain = incidence(net)[net.closed & (phase_shifts(net) == 0)]
    ours, cases = (np.abs(wrap(plain @ each)) for each in (angles, net.case_angles))
    ratio = np.nansum(ours) / max(cases[~np.isnan(ours)].sum(), 1e-300)
    if units.DEGREE / 4 < ratio < 4 * units.DEGREE:
        notice(
            f"{source}: the angles across the branches are {1 / ratio:.0f} times smaller than the "
            "case's. They were read as degrees; if they are radians, call the column 'va (rad)'."
        )
