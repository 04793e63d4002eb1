"""Load forecasts as pseudo-measurements."""

import os
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ssopt.arrays import Complexes, Ints, as_floats, as_positive, require
from ssopt.errors import InputError, either, listing, notice
from ssopt.grid.kinds import Grid
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.grid.three_phase.phases import conductors
from ssopt.grid.three_phase.tables import RowError
from ssopt.io.readings.meter_rows import bus_names
from ssopt.io.readings.times import Frames, read_frames
from ssopt.io.tables import headers
from ssopt.io.tables.cells import Table, first_rows, group, key, quote
from ssopt.io.tables.read import read_table
from ssopt.linalg.patterns import unit_rows
from ssopt.models.measurements import Measurements
from ssopt.models.three_phase.plans import at_legs, injection_legs

# No P or Q is known better than the error of this share of its load's apparent power, and no load
# better than that of this share of the median one. A forecast of zero is not exact.
_OF_APPARENT, _OF_MEDIAN = 0.1, 0.01
_DAY = 86_400  # an epoch within it is a time of day


def pseudo_measurements(
    net: Grid,
    readings: Measurements | None = None,
    *,
    forecast: Any = 1.0,
    error: float = 0.3,
    dayfirst: bool | None = None,
) -> Measurements:
    """P and Q of every load, as readings with a wide sigma, after any `readings` in each frame.

    forecast  a factor on the feeder's own loads, or one factor a frame; or a table (a file or a
              DataFrame) of bus, phase, kw and kvar. If it has a time, each frame takes each load's
              latest forecast
    error     each load's standard deviation, as a share of its forecast
    dayfirst  the order of day and month in the table's dates
    """
    if not isinstance(net, Feeder):
        raise InputError(f"{either('pseudo_measurements', '--forecasts')} needs a feeder.")
    if (error := as_positive(error, either("error", "--forecasts"))) > 5:
        raise InputError(f"A forecast's error is a share, such as 0.3 for 30%, and not {error:g}.")
    if readings is not None and getattr(readings, "meters", None) is None:
        raise InputError("readings must be Measurements with meters, as read_measurements gives.")
    if isinstance(forecast, str | os.PathLike | pd.DataFrame):
        net, powers, frames = _read(forecast, net, readings, dayfirst)
    else:
        powers, frames = _scaled(net, forecast, readings), None
    own = _as_readings(net, powers, error)
    if readings is None:
        if frames is None:
            return own
        return replace(own, time=frames.time, elapsed=frames.elapsed, epoch=frames.origin)
    assert readings.meters is not None and own.meters is not None
    for name in sorted(set(own.meters.labels) & set(readings.meters.labels))[:1]:
        raise InputError(f"The readings have forecasts already, such as {quote(name)}.")
    z = np.hstack([readings.z, np.broadcast_to(own.z, (len(readings.z), len(own.meters)))])
    bad = None if readings.bad is None else np.pad(readings.bad, ((0, 0), (0, len(own.meters))))
    return replace(readings, meters=readings.meters + own.meters, z=z, bad=bad)


def _scaled(net: Feeder, forecast: Any, readings: Measurements | None) -> Complexes:
    factors, loads = np.atleast_1d(as_floats(forecast, "forecast")), net.loads
    if factors.ndim > 1 or (readings is not None and len(factors) not in (1, len(readings.z))):
        raise InputError(
            f"forecast must be one factor or one a frame, not of shape {factors.shape}."
        )
    require(np.isfinite(factors), factors, "forecast", "finite")
    return np.outer(factors, loads["kw"] + 1j * loads["kvar"])


def _as_readings(net: Feeder, powers: Complexes, error: float) -> Measurements:
    """`powers` are frames by rows of the loads' table, in kVA."""
    loads, n, bus = net.demand, net.n_nodes, net.node_bus
    legs = injection_legs(net)
    legs = legs[:, ~np.isin(bus[legs[0]], bus[net.supply.nodes])]  # the source's share is unknown
    if not legs.size:
        raise InputError(f"{net.name} has no loads to forecast, but for any at a source's bus.")

    def keys(one: Any, other: Any) -> Any:
        return np.maximum(one, other) * (n + 1) + np.minimum(one, other) + 1

    # A load between phases counts at both of its nodes, unless its own leg is read.
    index, V = pd.Index(keys(*legs)), net.flow.start
    own = index.get_indexer(keys(loads.one, loads.other))
    ends = [
        np.where(own < 0, index.get_indexer(keys(end, -1)), -1) for end in (loads.one, loads.other)
    ]
    shares = np.r_[np.ones(len(own)), V[loads.one], -V[loads.other]]
    shares[len(own) :] /= np.tile(loads.across @ V, 2)
    meter, leg = np.concatenate([own, *ends]), np.tile(np.arange(len(own)), 3)
    parts = (shares * loads.share[leg])[meter >= 0]
    rows, gather = loads.row[leg[meter >= 0]], unit_rows(meter[meter >= 0], legs.shape[1]).T
    weights = gather @ sp.diags_array(parts) @ unit_rows(rows, powers.shape[1])
    S = -(weights @ powers.T).T

    usual = np.sqrt(np.nanmean(powers.real**2, axis=0)) + 1j * np.sqrt(
        np.nanmean(powers.imag**2, axis=0)
    )
    each = parts * usual[rows]
    sizes = (
        np.maximum(np.abs(part), _OF_APPARENT * np.abs(each)) for part in (each.real, each.imag)
    )
    sigma = error * np.sqrt(np.concatenate([gather @ size**2 for size in sizes]))
    sigma = np.maximum(sigma, _OF_MEDIAN * np.median(sigma[sigma > 0] if sigma.any() else error))
    meters = at_legs(net, np.repeat(["p", "q"], legs.shape[1]), np.tile(legs, 2), sigma)
    names = [f"forecast {label}" for label in meters.labels]
    meters = at_legs(net, meters.type, np.tile(legs, 2), sigma, name=names)
    return Measurements(meters, np.hstack([S.real, S.imag]))


def _read(
    source: Any, net: Feeder, readings: Measurements | None, dayfirst: bool | None
) -> tuple[Feeder, Complexes, Frames]:
    """The feeder with the table's loads for its own, their powers, and the table's frames."""
    table = read_table(source, [*headers.KNOWN, "kw", "kvar"])
    if isinstance(source, pd.DataFrame):
        table = replace(table, source="forecast")
    at = headers.place_columns(table, by_phase=True)
    at |= {key(h): j for j, h in enumerate(table.headers) if key(h) in ("kw", "kvar", "name")}
    if (lacking := [c for c in ("bus", "phase", "kw", "kvar") if c not in at]) or not len(table):
        raise InputError(
            f"{table.source} has no {'column ' * bool(lacking)}{listing(lacking) or 'rows'}. "
            f"A forecast has the columns bus, phase, kw and kvar, and may have time and name. Its "
            f"columns are: {listing(map(quote, table.headers))}."
        )
    frames = Frames(np.zeros(len(table), int), 1)
    if "time" in at:
        frames = read_frames(table, at["time"], at.get("date"), dayfirst)
    kw, kvar = table.numbers(at["kw"], at["kvar"])
    for name, values in (("kw", kw), ("kvar", kvar)):
        table.fault(np.isnan(values) & ~table.faulty(at[name]), at[name], "a number is needed here")
    words = {c: _words(table, at[c]) for c in ("bus", "phase", "name") if c in at}
    words["bus"] = bus_names(net, words["bus"])
    table.fault(words["phase"] == "", at["phase"], "the phase is empty")
    codes, spelt = pd.factorize(words["phase"])
    wires = [sum(2**k for k in conductors(text)) or -1 - j for j, text in enumerate(spelt)]
    load = group(*(words | {"phase": pd.factorize(np.array(wires))[0][codes]}).values())
    cell = group(frames.of_row, load)
    why = "this load has a forecast for that time already; add them up, or give each load a name"
    table.fault(first_rows(cell)[cell] != np.arange(len(table)), at["bus"], why)
    table.check()
    first, known = first_rows(load), _load_places(net)
    try:
        net = net.replace(loads={"kw": 0.0} | {c: own[first] for c, own in words.items()})
    except RowError as error:
        lines = dict(zip(first[error.rows].tolist(), map(error.why, error.rows), strict=True))
        table.fault(first[error.rows], at[error.column], lines.__getitem__)
        table.check()
    if known and (new := sorted(_load_places(net) - known)):
        notice(
            f"{table.source} has a forecast at {listing(new, 5)}, where {net.name} has no load. "
            "Look at how the loads there are connected."
        )
    latest = np.full((frames.count, len(first)), -1)
    latest[frames.of_row, load] = frames.of_row
    powers = np.full((frames.count + 1, len(first)), np.nan + 1j * np.nan)
    powers[frames.of_row, load] = kw + 1j * kvar
    powers = powers[np.maximum.accumulate(latest), np.arange(len(first))]
    if readings is None or frames.elapsed is None:
        return net, powers, frames
    return net, powers[_in_force(table, frames, readings)], frames


def _words(table: Table, j: int) -> np.ndarray:
    codes, texts = table.labels(j)
    return np.array([text.lower() for text in texts], object)[codes]


def _load_places(net: Feeder) -> set[str]:
    names = np.r_[net.node_names, ["ground"]]
    ends = np.sort([net.demand.one, net.demand.other % len(names)], axis=0)
    return {f"{one} to {other}" for one, other in names[ends.T]}


def _has_zone(time: pd.Index | None) -> bool:
    zone = r"(?i):\d\d[\d.,]*\s*(z|utc|gmt|[a-z]*[+-]\d[\d:]*)$"
    return time is not None and bool(re.search(zone, str(time[0]).strip()))


def _in_force(table: Table, frames: Frames, readings: Measurements) -> Ints:
    """For each frame of readings, the forecast's last frame that is not later."""
    assert frames.elapsed is not None
    for what, own, theirs in (
        ("dates", frames.origin > _DAY, readings.epoch > _DAY),
        ("a time zone", _has_zone(frames.time), _has_zone(readings.time)),
    ):
        if own != theirs:
            raise InputError(
                f"Of {table.source} and the readings, only one has {what}. Give both alike."
            )
    times = np.arange(len(readings.z)) if readings.elapsed is None else readings.elapsed
    times = times + (readings.epoch - frames.origin)
    rows = frames.elapsed.searchsorted(times + 1e-6, "right") - 1
    if (rows < 0).any():
        raise InputError(f"{table.source} starts after the first frame of the readings.")
    lasts = 2 * np.diff(frames.elapsed).max(initial=0) or _DAY
    if frames.time is not None and (times > frames.elapsed[-1] + lasts).any():
        notice(
            f"{table.source} ends at {quote(str(frames.time[-1]))}, long before the readings do, "
            "and its last forecasts are held. If its dates are misread, give dayfirst."
        )
    return rows
