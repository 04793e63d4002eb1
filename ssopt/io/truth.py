"""Reading a true trajectory: every bus's voltage in every frame, from any simulator."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssopt.arrays import Complexes, Floats, Ints, Mask, wrap
from ssopt.errors import InputError, listing, notice
from ssopt.grid.angles import incidence, phase_shifts
from ssopt.grid.kinds import Grid, check_grid
from ssopt.grid.network import Network
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.grid.three_phase.given import from_reported
from ssopt.grid.three_phase.phases import phase_name
from ssopt.io.files import BUNDLED
from ssopt.io.readings.meter_rows import bus_names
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
    buses    the bus of each column: the network's `bus_numbers`, less the auxiliary ones; or a
             feeder's nodes, by name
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
    net: Grid,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Truth:
    """Read a table of `time` (or `frame`), `bus`, `vm` and `va`, for `simulate(truth=...)`.

    source  a CSV, TSV, xlsx or Parquet file, a DataFrame, or the bundled event ieee39-fault

    The values are in per unit and degrees, unless a header says otherwise, as `va (rad)` does.
    A feeder's has a `phase` too. The options are those of `read_measurements`.
    """
    check_grid(net)
    if dayfirst not in (None, True, False):
        raise InputError(f"dayfirst must be True, False or None, not {dayfirst!r}.")
    if isinstance(source, str | os.PathLike):
        source = truth_file(source)
    table = read_table(source, KNOWN, decimal=decimal, encoding=encoding, sheet=sheet)
    if isinstance(source, pd.DataFrame):
        table = replace(table, source="truth")
    at, unit = voltage_columns(table, isinstance(net, Feeder))
    if not len(table):
        raise InputError(f"{table.source} has no rows below its header.")
    frames = Frames(np.zeros(len(table), dtype=np.int64), 1)
    if "time" in at:
        frames = read_frames(table, at["time"], at.get("date"), dayfirst)
    if isinstance(net, Feeder):
        (vm, va), spots = table.numbers(at["vm"], at["va"]), _phases(table, at, net)
    else:
        bus, vm, va = table.numbers(at["bus"], at["vm"], at["va"])
        spots = _buses(table, at["bus"], bus, net)
    column, used = spots.column, spots.column >= 0
    for field, values in (("vm", vm), ("va", va)):
        why = f"{field} is empty or NaN, but a truth needs every bus's voltage in every frame"
        table.fault(used & np.isnan(values) & ~table.faulty(at[field]), at[field], why)
    table.check()

    vm = vm * _magnitude_scale(table, at["vm"], unit["vm"], net, spots)[column]
    _check_magnitudes(table, at["vm"], np.where(used & ~(spots.neutral & (vm == 0)), vm, 1.0))
    va = va * units.conversion("va", unit["va"], net)[0]
    V = np.asarray(vm * np.exp(1j * va), complex)
    _check_repeats(table, at, frames, spots.bus, column, V)
    table.check()

    meters, buses = spots.meters, spots.names
    phasors = _gathered(table.source, frames, buses, frames.of_row[used], column[used], V[used])
    units.check_voltages(meters, locate(net, meters), np.abs(phasors), table.source)
    if isinstance(net, Feeder):
        between = not np.array_equal(buses, net.node_names)
        phasors, buses = from_reported(net, phasors) if between else phasors, net.node_names
        _check_powers(table.source, net, phasors[0])
    elif not unit["va"]:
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


class _Spots(NamedTuple):
    """Each row's bus, and its column of the truth or -1; then each column's place."""

    bus: np.ndarray
    column: Ints
    meters: Meters
    names: np.ndarray
    neutral: Mask | bool = False


def _phases(table: Table, at: dict[str, int], net: Feeder) -> _Spots:
    """Its rows are those of results or, if none is between phases, the nodes."""
    (bus, buses), (phase, phases) = table.labels(at["bus"]), table.labels(at["phase"])
    given = bus_names(net, np.array(buses, object)), np.array([*map(phase_name, phases)], object)
    report, own = net.report, pd.MultiIndex.from_arrays([given[0][bus], given[1][phase]])
    between = own.isin(report.index[report.other >= 0]).any()
    index = report.index[report.live] if between else net.nodes
    column, first = index.get_indexer(own), first_rows(group(bus, phase))
    table.fault(
        first[(column[first] < 0) & ~own[first].isin(report.index[~report.live])],
        at["phase"],
        lambda row: (
            f"{net.name} has no voltage of phase {table.cell(row, at['phase'])} at bus "
            f"{table.cell(row, at['bus'])}"
        ),
    )
    meters = Meters("vm", index.get_level_values(0), 1.0, phase=index.get_level_values(1))
    names = report.labels[report.live] if between else net.node_names
    neutral = np.char.startswith(meters.phase, "n")[column]
    return _Spots(given[0][bus] + "." + given[1][phase], column, meters, names, neutral)


def _buses(table: Table, j: int, bus: Floats, net: Network) -> _Spots:
    """An isolated or auxiliary bus needs no voltage."""
    table.fault(np.isnan(bus) & ~table.faulty(j), j, "the bus is empty")
    found = net.position.index.get_indexer(pd.Index(bus))
    # A bus recurs in every frame, and is named once.
    first = first_rows(group(bus))
    lost = first[(found[first] < 0) & ~table.faulty(j)[first]]
    table.fault(lost, j, lambda row: f"{net.name} has no bus {bus[row]:.15g}")
    position = np.where(found < 0, -1, net.position.to_numpy()[found])
    column = np.r_[np.where(net.auxiliary, -1, np.cumsum(~net.auxiliary) - 1), -1][position]
    buses = net.bus_numbers[~net.auxiliary]
    return _Spots(net.position.index.to_numpy()[found], column, Meters("vm", buses, 1.0), buses)


def _magnitude_scale(table: Table, j: int, unit: str, net: Grid, spots: _Spots) -> Floats:
    """By column of the truth, the factor to per unit."""
    size, power = units.conversion("vm", unit, net)
    base = units.base_kv(net, locate(net, spots.meters))
    if power and (base <= 0).any():
        raise InputError(
            f"{table.source}, column {table.headers[j]!r}: {unit} needs a base voltage, and the "
            f"case gives bus {listing(spots.names[base <= 0], 5)} a baseKV of 0. Set it in the "
            "case, or give vm in p.u."
        )
    return size * base**power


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
    table: Table, at: dict[str, int], frames: Frames, bus: np.ndarray, column: Ints, V: Complexes
) -> None:
    """A bus has one row in a frame, and buses that are fused have one voltage."""

    def earliest(place: np.ndarray) -> Ints:
        codes = group(frames.of_row, place)
        return first_rows(codes)[codes]

    same, fused = earliest(bus), earliest(column)
    again = same != np.arange(len(table))
    advice = "keep one, or give finer times" if "time" in at else "add a column 'time' or 'frame'"
    table.fault(
        again,
        at["bus"],
        lambda row: (
            f"bus {bus[row]} has a second row in this frame, after {table.line(same[row])}; "
            + advice
        ),
    )
    table.fault(
        ~again & (column >= 0) & (np.abs(V - V[fused]) > _FUSED),
        at["bus"],
        lambda row: (
            f"the case fuses bus {bus[row]} with bus {bus[fused[row]]}, which has "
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


def _check_powers(source: str, net: Feeder, V: Complexes) -> None:
    """Across a switch, the last digit of a voltage is a large current."""
    powers, load = np.abs(V * (net.admittance @ V)), np.abs(net.demand.power).sum()
    if load and powers.max() > 3 * load:
        notice(
            f"{source}: by its voltages, {net.node_names[powers.argmax()]} injects "
            f"{powers.max() / load:.3g} times the feeder's whole load. Give them with all their "
            "digits, in degrees, and for this feeder's taps."
        )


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
