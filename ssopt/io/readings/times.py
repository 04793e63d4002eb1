"""Turning a time column into frames: their order, their labels and the time between them."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ssopt.arrays import Floats, Ints, Mask
from ssopt.errors import either
from ssopt.io.tables.cells import Cells, Table, distinct, empty, first_rows, matches, unclear_mark

_SECOND = 10**9
_DAY = 86_400 * _SECOND
_CLOCK = (
    r"(?i)^(?:(?P<date>[^:]*?)(?:T|[\s_,:-]+))??(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d))?"
    r"(?:[.,](?P<f>\d+))?\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>[a-z]*(?:[+-][\d:]+)?)$"
)
_COLON_MILLISECONDS = r"(\d:\d\d:\d\d):(\d{3})\b"
_COMPACT = r"^((?:19|20)\d\d[01]\d[0-3]\d)[T_ ]?([0-2]\d)([0-5]\d)([0-5]\d)?([.,]\d+)?(Z?)$"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAY = r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_NOT_A_TIME = "{} is not a time; use numbers throughout, or the form 2024-03-01 12:00:00.033"


@dataclass(frozen=True)
class Frames:
    """Each row's frame, and each frame's label and time as a number."""

    of_row: Ints
    count: int
    time: pd.Index | None = None
    elapsed: Floats | None = None
    origin: float = 0.0


@dataclass(frozen=True)
class _Times:
    """A column's distinct times, with the first row of each for messages."""

    table: Table
    column: int
    rows: Ints

    def fault(self, bad: Mask, why: str) -> None:
        self.table.fault(self.rows[bad], self.column, why)


def read_frames(table: Table, column: int, date: int | None, dayfirst: bool | None) -> Frames:
    """Rows at one instant form a frame. `date` is a further column that holds the day."""
    cells = table.columns[column]
    table.fault(empty(cells), column, "the time is empty")
    if date is not None:
        table.fault(empty(table.columns[date]), date, "the date is empty")
        days = pc.replace_substring_regex(table.columns[date].cast(pa.string()), r" [0:.]+$", "")
        both = pc.binary_join_element_wise(days, cells.cast(pa.string()), " ")
        cells = pc.if_else(pa.types.is_timestamp(cells.type), cells.cast(pa.string()), both)
    if empty(cells).any():
        table.check()
    codes, values = distinct(cells)
    times = _Times(table, column, first_rows(codes))
    labels, instants, per_second = _instants(values, times, dayfirst)
    instants, first, rank = np.unique(instants, return_index=True, return_inverse=True)
    elapsed = instants.astype(float)
    if per_second:  # as unsigned, the difference cannot overflow
        elapsed = (instants - instants[:1]).astype(np.uint64) / per_second
    origin = float(instants[0] / per_second) if per_second and len(instants) else 0.0
    return Frames(rank[codes], len(instants), labels[first].rename("time"), elapsed, origin)


def _instants(values: Cells, times: _Times, dayfirst: bool | None) -> tuple[pd.Index, Any, int]:
    """Labels, numbers that sort them, and how many of those make a second (0: plain numbers)."""
    labels = pd.Index(values.to_pandas())
    if pa.types.is_temporal(values.type):
        per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": _SECOND}[values.type.unit]
        return labels, np.asarray(values.cast(pa.int64())), per_second
    texts = values.cast(pa.string())
    if matches(texts, _COMPACT).all():  # 20240301120000, in which a minute is not 100 seconds
        texts = pc.replace_substring_regex(texts, _COMPACT, r"\1 \2:\3:\4\5\6")
        return (
            labels,
            _timestamps(pc.replace_substring_regex(texts, ":(Z?)$", r"\1"), times),
            _SECOND,
        )
    if not pa.types.is_string(values.type):
        times.fault(~np.isfinite(np.asarray(values)), _NOT_A_TIME)
        return labels, np.asarray(values), 0
    if matches(texts, r"^-?\d{1,19}$").all():
        try:
            whole = np.asarray(texts.cast(pa.int64()))
            return labels if matches(texts, r"^0\d").any() else pd.Index(whole), whole, 0
        except pa.ArrowInvalid:
            pass
    if times.table.parse(texts[:1])[1][0]:
        return labels, _timestamps(texts, times, dayfirst), _SECOND
    numbers, _, unclear = times.table.parse(texts)
    times.fault(unclear, unclear_mark())
    times.fault(~np.isfinite(numbers) & ~unclear, _NOT_A_TIME)
    too_fine = matches(texts, r"^[+-]?[1-9]([.,]?\d){17}").any()  # for a float to give back
    return labels if too_fine else pd.Index(numbers), numbers, 0


def _timestamps(texts: Cells, times: _Times, dayfirst: bool | None = None) -> Ints:
    """Nanoseconds from some origin."""
    _check_fractions(texts, times)
    for zone in (None, "UTC"):
        try:
            return np.asarray(texts.cast(pa.timestamp("ns", zone)).cast(pa.int64()))
        except pa.ArrowInvalid:
            pass  # not all ISO 8601
    if matches(texts, r"^-?\d+ days? \+?\d").all():
        spans = pd.to_timedelta(texts.to_pandas(), errors="coerce")
        times.fault(spans.isna().to_numpy(), _NOT_A_TIME)
        return spans.to_numpy("timedelta64[ns]").view(np.int64)

    texts = pc.replace_substring_regex(texts, _COLON_MILLISECONDS, r"\1.\2")
    parts = pc.extract_regex(texts, _CLOCK)
    timed = ~empty(parts)
    part = {field.name: pc.struct_field(parts, field.name).fill_null("") for field in parts.type}
    dates = pc.if_else(pa.array(timed), part["date"], texts)
    undated = np.asarray(pc.equal(dates, ""))
    clock, bad, short = _clock(part, undated)
    clock -= _offsets(part["zone"], times)
    if undated.all():
        times.fault(bad, _NOT_A_TIME)
        turn, start = (_DAY // 24, "the full hour") if short.any() else (_DAY, "midnight")
        wraps = np.r_[False, np.diff(clock) < -turn * 3 // 4]
        times.fault(wraps, f"{{}} seems to follow {start}; write each time in full, with its date")
        return clock

    codes, spelt = distinct(pa.chunked_array([dates]))
    orders = {None: ("ymd", "dmy", "mdy"), True: ("dmy",), False: ("mdy",)}[dayfirst]
    readings = [np.array([_day(d, order) for d in spelt.to_pylist()])[codes] for order in orders]
    sound = [days for days in readings if not np.isnan(days).any()]
    days = sound[0] if sound else min(readings, key=lambda days: np.isnan(days).sum())
    times.fault(bad | np.isnan(days), _NOT_A_TIME)
    # The order of day and month matters only if it changes the time between frames.
    differs = np.any([other - other[0] != days - days[0] for other in [*sound, days]], axis=0)
    if sound and differs.any():
        choice = either("dayfirst=True or dayfirst=False", "--dayfirst or --monthfirst")
        times.fault(
            np.arange(len(days)) == differs.argmax(),
            f"{{}} could have the day or the month first. Give {choice}, "
            "or write dates as 2024-03-01",
        )
    return np.nan_to_num(days).astype(np.int64) * _DAY + clock


def _check_fractions(texts: Cells, times: _Times) -> None:
    """Some loggers print milliseconds unpadded, so that .33 comes before .100."""
    seconds = r":\d\d[.,]"
    short = matches(texts, seconds + r"[1-9]\d?(\D|$)")
    # A writer that trims zeros would give .1 for .100, and one that pads would give .033.
    if (
        short.any()
        and matches(texts, seconds + r"[1-9]\d0(\D|$)").any()
        and not matches(texts, seconds + r"(0\d|\d{4})").any()
    ):
        why = "{} may count milliseconds without leading zeros; give every time three decimals"
        times.fault(short, why)


def _clock(part: dict[str, Cells], undated: Mask) -> tuple[Ints, Mask, Mask]:
    """Nanoseconds since midnight, which clock readings cannot be, and which have no hour."""
    h, m, s = (np.asarray(pc.utf8_lpad(part[k], 1, "0").cast(pa.int64())) for k in "hms")
    fraction = pc.utf8_slice_codeunits(pc.utf8_rpad(part["f"], 9, "0"), 0, 9).cast(pa.int64())
    short = matches(part["s"], "^$") & matches(part["f"], ".")  # 12:30.5 is minutes and seconds
    h, m, s = np.where(short, 0, h), np.where(short, h, m), np.where(short, m, s)
    twelve = matches(part["half"], ".")
    bad = (m > 59) | (s > 59) | (twelve & (h > 12)) | (~undated & (short | (h > 24)))
    h = np.where(twelve, h % 12 + 12 * matches(part["half"], "[pP]"), h)
    return (3600 * h + 60 * m + s) * _SECOND + np.asarray(fraction), bad, short


def _offsets(zones: Cells, times: _Times) -> Ints:
    """Nanoseconds ahead of UTC. A zone that every time shares need not be known."""
    codes, names = distinct(pa.chunked_array([pc.utf8_upper(zones)]))
    minutes = np.full(len(names), np.nan if len(names) > 1 else 0.0)
    for k, name in enumerate(names.to_pylist()):
        if name and (found := re.fullmatch(r"(?:Z|UTC|GMT)?(?:([+-])(\d\d?):?(\d\d)?)?", name)):
            sign, h, m = found.groups("0")
            minutes[k] = (-1 if sign == "-" else 1) * (60 * int(h) + int(m))
    why = "{} lacks an offset such as +01:00, which all times need when their zones differ"
    times.fault(np.isnan(minutes)[codes], why)
    return np.nan_to_num(minutes).astype(np.int64)[codes] * 60 * _SECOND


def _day(text: str, order: str) -> float:
    """Days since 1970, reading the fields in this order unless the text shows its own."""
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", re.sub(_WEEKDAY, "", text.lower()))
    fields = re.findall(r"[a-z]+|[0-9]+", text)
    if len(fields) != 3 or max(map(len, fields)) > 9:
        return np.nan
    if fields[0].isdigit() and len(fields[0]) == 4:
        order = "ymd"
    elif fields[0].isalpha() or fields[1].isalpha():
        order = "mdy" if fields[0].isalpha() else "dmy"
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    try:
        number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        date = datetime.date(int(year) + 2000 * (len(year) == 2), number, int(day))
    except ValueError:
        return np.nan
    return (date - datetime.date(1970, 1, 1)).days if 1800 < date.year < 2200 else np.nan
