"""The meter that each row of a table describes."""

import difflib
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssopt.arrays import Floats, Ints, Mask
from ssopt.errors import listing, notice
from ssopt.grid.kinds import Grid
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.grid.three_phase.phases import HOW_TO_NAME, names, phase_name
from ssopt.io.tables import header_units, headers, units
from ssopt.io.tables.cells import Table, first_rows, group, is_missing, key, quote, word
from ssopt.models.meters import AT_BUS, TYPES, Meters
from ssopt.models.phasors import pairs
from ssopt.models.placing import locate

_TYPES = {word(kind): kind for kind in TYPES} | {
    **dict.fromkeys(("v", "vmag", "vmagnitude"), "vm"),
    **dict.fromkeys(("vang", "vangle", "theta"), "va"),
    **dict.fromkeys(("i", "imagnitude"), "im"),
    **dict.fromkeys(("iang", "iangle"), "ia"),
    **{"vreal": "v_re", "vimag": "v_im", "ireal": "i_re", "iimag": "i_im"},
}
_PARTS = (("vm", "va"), ("im", "ia"), ("v_re", "v_im"), ("i_re", "i_im"))


@dataclass(frozen=True)
class Rows:
    """A table's rows, in per unit and radians.

    points   each distinct type, place and name; their sigmas mean nothing
    point    which of those each row has
    scale    what each row's value and sigma were multiplied by
    """

    points: Meters
    point: Ints
    scale: Floats
    value: Floats
    sigma: Floats

    def meters(self, rows: Ints | slice) -> Meters:
        return self.points[self.point[rows]].with_sigma(self.sigma[rows])


def read_rows(table: Table, at: dict[str, int], net: Grid, headed: bool = False) -> Rows:
    """Check every row, and raise for all the mistakes together.

    If `headed`, the rows are meters: their names are a wide table's headers, and may hold units.
    """
    in_header = headers.unit_of_values(table, at)
    at = {field: j for field, j in at.items() if not (headed and field == "value")}
    named = ("type", "unit", "name", *("bus", "to_bus", "phase") * isinstance(net, Feeder))
    numeric = [
        f for f in ("value", "sigma", "bus", "to_bus", "circuit") if f in at and f not in named
    ]
    given = dict(zip(numeric, table.numbers(*(at[field] for field in numeric)), strict=True))
    worded = {field: table.labels(at[field]) for field in named if field in at}
    value, sigma = given.pop("value", np.zeros(len(table))), given.pop("sigma")
    table.fault(sigma <= 0, at["sigma"], "sigma must be positive, not {}")

    # A meter recurs in every frame, so it is checked and placed once, at its first row.
    code = group(*given.values(), *(codes for codes, _ in worded.values()))
    first = first_rows(code)
    columns: dict[str, np.ndarray] = {field: values[first] for field, values in given.items()}
    for label, (codes, texts) in worded.items():
        columns[label] = np.array(texts, dtype=object)[codes[first]]
    del given, worded
    _settle_units(table, at, first, columns, in_header, net if headed else None)
    meters, scale = _describe(table, at, net, first, columns)
    point = group(meters.type, meters.bus, meters.to_bus, meters.circuit, meters.phase, meters.name)
    points, point, scale = meters[first_rows(point)], point[code], scale[code]

    with np.errstate(over="ignore"):
        value, scaled = value * scale, sigma * scale
    table.fault(np.isinf(value), at.get("value"), "{} is too large")
    table.fault(np.isinf(scaled) | ((scaled == 0) & (sigma > 0)), at["sigma"], "{} is out of range")
    lacking = np.isnan(sigma)
    if lacking.any():  # a dropout may borrow its meter's sigma from another frame
        known = np.bincount(point, ~lacking)[point] > 0
        lacking &= ~(np.isnan(value) & known) & ~table.faulty(at["sigma"])
        table.fault(lacking, at["sigma"], "sigma is empty")
    table.check()
    return Rows(points, point, scale, value, scaled)


def _kinds(cells: np.ndarray) -> np.ndarray:
    codes, spellings = pd.factorize(cells)
    return np.array([_TYPES.get(word(spelling), "") for spelling in spellings])[codes]


def _settle_units(
    table: Table,
    at: dict[str, int],
    first: Ints,
    columns: dict[str, np.ndarray],
    in_header: tuple[str, int],
    net: Grid | None,
) -> None:
    """Put each row's `unit` in `columns`, and in `unit_at` the column that states it.

    With `net`, the rows' names are searched too.
    """
    unit = columns.get("unit", np.full(len(first), "", dtype=object))
    unit = np.where(unit == "-", "", unit)
    source = np.full(len(first), at.get("unit", -1))
    named, j = in_header
    if named:
        differs = np.array([bool(cell) and not units.agree(cell, named) for cell in unit])
        why = f"{{}} conflicts with the header {quote(table.headers[j])}"
        table.fault(first[differs], at.get("unit"), why)
        source[unit == ""], unit[unit == ""] = j, named
    if net is not None and "name" in at:
        levels, verdicts = units.levels(net), {}
        for i, kind in enumerate(_kinds(columns["type"])):
            if kind:
                verdict = header_units.meter_unit(columns["name"][i], kind, unit[i], levels)
                verdicts[int(first[i])] = verdict
                if verdict.unit != unit[i]:
                    source[i], unit[i] = at["name"], verdict.unit
        faulty = np.array([row for row, verdict in verdicts.items() if verdict.fault], dtype=int)
        table.fault(
            faulty,
            at["name"],
            lambda row: f"{table.cell(row, at['name'])} is a header, and {verdicts[row].fault}",
        )
        header_units.warn_of_doubts(table.source, verdicts.values())
    columns["unit"], columns["unit_at"] = unit, source


def _describe(
    table: Table, at: dict[str, int], net: Grid, first: Ints, columns: dict[str, np.ndarray]
) -> tuple[Meters, Floats]:
    """Meters and unit factors for these rows. A row at fault is noted, and gets a stand-in."""
    sound = np.ones(len(first), dtype=bool)

    def fault(bad: Mask, field: str, why: str) -> None:
        table.fault(first[bad & ~table.faulty(at[field])[first]], at[field], why)
        sound[bad] = False

    def whole(field: str, blank: int, least: int) -> Ints:
        if field not in at:
            return np.full(len(first), blank)
        values = np.nan_to_num(columns[field], nan=blank)
        bad = (values != np.round(values)) | (np.abs(values) > 2**53)
        fault(bad | table.faulty(at[field])[first], field, "{} is not a whole number")
        fault(values < least, field, "{} is negative")
        return np.where(bad | (values < least), blank, values).astype(np.int64)

    kind = _kinds(columns["type"])
    unknown = first[kind == ""]
    table.fault(unknown, at["type"], lambda row: _unknown_type(table.cell(row, at["type"])))
    sound &= kind != ""
    phase = None
    if isinstance(net, Feeder):
        bus = bus_names(net, columns["bus"])
        to_bus = bus_names(net, columns.get("to_bus", np.full(len(first), "", dtype=object)))
        to_bus[(to_bus == "") | (to_bus == str(AT_BUS))] = AT_BUS
        phase = np.array([phase_name(text) for text in columns["phase"]])
        fault(bus == "", "bus", "the bus is empty")
        fault(columns["phase"] == "", "phase", f"the phase is empty; write {HOW_TO_NAME}")
        fault(phase == "", "phase", f"{{}} is no phase; write {HOW_TO_NAME}")
        phase = np.where(phase == "", "a", phase)
    else:
        fault(np.isnan(columns["bus"]), "bus", "the bus is empty")
        bus, to_bus = whole("bus", 0, 0), whole("to_bus", AT_BUS, -1)
    circuit = whole("circuit", 0, 0)
    if "circuit" in at:
        fault(sound & (circuit > 0) & (to_bus == AT_BUS), "circuit", "a circuit needs a to_bus")
    meters = Meters(
        np.where(kind == "", "p", kind),
        bus,
        1.0,
        to_bus=to_bus,
        circuit=np.where(sound, circuit, 0),
        phase=phase,
        name=columns.get("name", ""),
    )

    places = locate(net, meters)
    reasons: dict[str, dict[int, str]] = {"bus": {}, "to_bus": {}, "circuit": {}, "phase": {}}
    for i, why in places.faults.items():
        if sound[i]:
            field = "circuit" if "circuit" in why and "circuit" in at else "to_bus"
            field = "phase" if phase is not None and " phase" in why else field
            hint = "; leave to_bus empty for a reading at the bus" * (why.endswith("no bus 0"))
            lost = places.bus[i] < 0
            reasons["bus" if lost else field][int(first[i])] = why if lost else why + hint
    for field, by_row in reasons.items():
        table.fault(np.array(list(by_row), dtype=int), at.get(field), by_row.__getitem__)

    unit = columns["unit"]
    pair = group(meters.type, unit)
    size, power = np.array(
        [units.conversion(meters.type[i], unit[i], net) for i in first_rows(pair)]
    )[pair].T
    base = units.base_kv(net, places)
    baseless = sound & (places.bus >= 0) & np.isfinite(size) & (power != 0) & (base <= 0)

    def unit_fault(row: int) -> str:
        i = np.searchsorted(first, row)
        if baseless[i]:
            return (
                f"{quote(unit[i])} needs a base voltage, and the case gives bus {bus[i]} a baseKV "
                "of 0. Set it in the case, or give the reading in p.u"
            )
        return (
            f"{quote(unit[i])} is not a unit of {kind[i]}; use {listing(units.suitable(kind[i]))}"
        )

    bad = baseless | (np.isnan(size) & (kind != ""))
    for j in np.unique(columns["unit_at"][bad]).tolist():
        table.fault(first[bad & (columns["unit_at"] == j)], j, unit_fault)
    return meters, size * np.where(base > 0, base, 1.0) ** power


def bus_names(net: Feeder, cells: np.ndarray) -> np.ndarray:
    """As the feeder has them, and "" where missing. A spreadsheet may have made 632.0 of 632."""
    given = names(cells)
    for i in np.flatnonzero(net.bus_names.get_indexer(given) < 0).tolist():
        given[i] = "" if is_missing(given[i]) else re.sub(r"^(-?\d+)[.,]0+$", r"\1", given[i])
    return given


def _unknown_type(cell: str) -> str:
    if cell == quote(""):
        return "the type is empty"
    close = difflib.get_close_matches(key(cell), TYPES, 1)
    hint = f". Did you mean {close[0]!r}?" if close else ""
    return f"{cell} is not one of the types {listing(TYPES)}{hint}"


def assign_meters(table: Table, rows: Rows, frame: Ints) -> tuple[Meters, Ints]:
    """The meters of a long table, and each row's.

    Rows in different frames are one meter if they agree in type, place, name and sigma. Rows
    that agree within a frame are told apart by their order.
    """
    point, sigma = rows.point, rows.sigma
    turn = _turns(frame, point)
    slot = group(point, turn) if turn.any() else point
    read = ~np.isnan(rows.value)
    if not read.all():  # the sigma of a dropout says nothing, and must not make a meter of it
        usual = pd.Series(np.where(read, sigma, np.nan)).groupby(slot).first().to_numpy()
        sigma = np.where(read | np.isnan(usual)[slot], sigma, usual[slot])
        if np.isnan(sigma).any():
            sigma = pd.Series(sigma).fillna(pd.Series(sigma).groupby(point).transform("first"))
            sigma = sigma.to_numpy()
    codes, sigmas = pd.factorize(sigma)
    # One sigma, given in two units, may differ in its last digits.
    order = np.argsort(sigmas)
    level = np.empty(len(sigmas), dtype=np.int64)
    level[order] = np.cumsum(np.r_[0, np.diff(sigmas[order]) > 1e-9 * sigmas[order][1:]])
    meter = group(point, level[codes])
    if turn.any():
        repeat = _turns(frame, meter)
        meter = group(meter, repeat)
        if repeat.max() > 1:  # two alike are plain redundancy; more are often frames run together
            row = int(repeat.argmax())
            notice(
                f"{table.source}: {quote(rows.points.label(point[row]))} has {repeat[row] + 1} "
                f"rows in one frame (see {table.line(row)}), and each counts as a meter. If they "
                "were read at different times, say when in a column 'time'. If not, name them."
            )
    first = first_rows(meter)
    meters = rows.points[point[first]].with_sigma(sigma[first])

    owner = point[first]
    changing = np.bincount(owner) > np.bincount(point[first_rows(slot)])
    if changing.any():
        i = np.flatnonzero(owner == changing.argmax())
        notice(
            f"{table.source}: the sigma of {_labels(rows.points, changing)} changes between frames "
            f"(see {table.line(first[i[0]])} and {table.line(first[i[-1]])}). "
            "Each sigma counts as a meter of its own."
        )
    # Rows that only their order tells apart cannot be followed when one of them is absent.
    twin = group(owner, level[codes[first]])
    counts = pd.Series(np.bincount(meter)).groupby(twin)
    uneven = (counts.transform("min") < np.bincount(meter)) & (counts.transform("size") > 1)
    if uneven.any():
        last = int(np.flatnonzero(twin == twin[uneven.argmax()])[-1])
        notice(
            f"{table.source}: {_labels(meters, uneven.to_numpy())} has more rows in some frames "
            f"than in others (see {table.line(first[last])}). Each row counts as a reading: remove "
            "rows that are repeats, and give meters at one place different names."
        )
    return meters, meter


def _turns(frame: Ints, code: Ints) -> Ints:
    """How many earlier rows of the same frame have the same code."""
    cell = frame * (int(code.max()) + 1) + code
    if (np.diff(np.sort(cell)) > 0).all():
        return np.zeros(len(cell), dtype=np.int8)
    return pd.Series(cell).groupby(cell, sort=False).cumcount().to_numpy()


def _labels(meters: Meters, which: Mask) -> str:
    return listing((quote(meters.label(i)) for i in np.flatnonzero(which).tolist()), 5)


def check_phasors(table: Table, net: Grid, meters: Meters, z: Floats, meter: Ints) -> None:
    """Raise where a frame has both parts of a phasor, in meters that a model would not pair."""
    places = locate(net, meters)
    for one, other in _PARTS:
        members = np.flatnonzero(meters.of_type(one, other))
        place = group(places.bus[members], places.spot[members])
        crowded = np.bincount(place)[place] > 2
        if not crowded.any():
            continue
        members, place = members[crowded], place[crowded]
        partner = np.full(len(meters), -1)
        a, b = pairs(meters, places, (one, other))
        partner[a], partner[b] = b, a
        mate = partner[members]
        lone = ~np.isnan(z[:, members]) & (np.isnan(z[:, mate]) | (mate < 0))
        frames, which = np.nonzero(lone)
        cell = group(frames, place[which])
        is_one = meters.type[members[which]] == one
        torn = (np.bincount(cell, is_one) > 0) & (np.bincount(cell, ~is_one) > 0)
        # Two meters that each lack a half are no mistake, if the names show that they are two.
        named = pd.Series(meters.name[members[which]]).groupby(cell).nunique().to_numpy() > 1
        steady = np.bincount(cell, mate[which] < 0) == 0
        bad = np.unique(members[which][(torn & ~(named & steady))[cell]])
        table.fault(
            first_rows(meter)[bad],
            None,
            f"it is not clear which {one} goes with which {other} here, as their sigmas or their "
            "number change between frames. Give each meter one sigma, or give both parts of the "
            "phasor a new name where either changes",
        )
    table.check()
