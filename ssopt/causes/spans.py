"""The run of frames in which something is wrong."""

from typing import Any

import numpy as np

from ssopt.arrays import Floats, Ints

_BREAK = 20.0  # squared sigmas, about what one more finding costs


def share(start: Any, stop: Any, frames: int) -> Any:
    """A span's prior. Four sorts weigh the same: all frames, one, one change, and two changes."""
    if frames == 1:
        return np.ones(np.shape(start))
    first, last = np.equal(start, 0), np.equal(stop, frames)
    sorts = [first & last, np.equal(stop, start + 1), first | last]
    return 0.25 / np.select(sorts, [1, frames, 2 * frames], frames**2 / 2)


def likeliest(gains: Floats) -> tuple[Ints, Ints]:
    """For each column of gains by frame, the start and stop whose sum best outweighs its prior."""
    frames, total = len(gains), _totals(gains)
    spans = [(0, frames), (0, 1 + total[1:].argmax(axis=0)), (total[:-1].argmin(axis=0), frames)]
    starts, stops = _columns([*spans, _largest_sum(total)])
    return _best(starts, stops, summed(gains, starts, stops), frames)


def steadiest(slopes: Floats, variances: Floats) -> tuple[Ints, Ints]:
    """The same for one offset, which lasts from the first frame or to the last."""
    frames, g, v = len(slopes), _totals(slopes), _totals(variances)
    stop = 1 + gain(g[1:], v[1:]).argmax(axis=0)
    start = gain(g[-1] - g[:-1], v[-1] - v[:-1]).argmax(axis=0)
    starts, stops = _columns([(0, frames), (0, stop), (start, frames)])
    gains = gain(summed(slopes, starts, stops), summed(variances, starts, stops))
    return _best(starts, stops, gains, frames)


def unbroken(gains: Floats, start: int, stop: int) -> tuple[int, int]:
    """The span, or its better side of any stretch that plainly speaks against it."""
    while stop - start > 2:
        (first,), (last,) = _largest_sum(_totals(-gains[start + 1 : stop - 1, None]))
        first, last = start + 1 + int(first), start + 1 + int(last)
        if gains[first:last].sum() > -_BREAK:
            break
        start, stop = max((start, first), (last, stop), key=lambda span: gains[slice(*span)].sum())
    return int(start), int(stop)


def _largest_sum(total: Floats) -> tuple[Ints, Ints]:
    stop = 1 + (total[1:] - np.minimum.accumulate(total[:-1])).argmax(axis=0)
    before = np.arange(len(total) - 1)[:, None] < stop
    return np.where(before, total[:-1], np.inf).argmin(axis=0), stop


def gain(slope: Floats, variance: Floats) -> Floats:
    """A squared normalised residual or multiplier; zero for what the readings cannot show."""
    return slope**2 / np.where(variance > 0, variance, np.inf)


def summed(values: Floats, start: Ints, stop: Ints) -> Floats:
    total, columns = _totals(values), np.arange(values.shape[1])
    return total[stop, columns] - total[start, columns]


def _totals(values: Floats) -> Floats:
    return np.vstack([np.zeros(values.shape[1]), values.cumsum(axis=0)])


def _columns(spans: list[tuple[Any, Any]]) -> tuple[Ints, Ints]:
    ends = np.array(np.broadcast_arrays(*(end for span in spans for end in span)))
    return ends[::2], ends[1::2]


def _best(starts: Ints, stops: Ints, gains: Floats, frames: int) -> tuple[Ints, Ints]:
    chosen = (gains + 2 * np.log(share(starts, stops, frames))).argmax(axis=0)
    return np.choose(chosen, starts), np.choose(chosen, stops)
