"""One metric's value in one run, and its value in each frame."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ssopt.arrays import Floats
from ssopt.errors import InputError
from ssopt.experiments.keys.metric import Metric
from ssopt.experiments.metrics.comparison import Run


def measure(metric: Metric, run: Run, function: Callable[..., Any] | None) -> tuple[float, Floats]:
    """NaN stands for what cannot be given, and for the frames outside the metric's own."""
    frames = len(run.result.x)
    rows, series, kind = metric.among(frames), np.full(frames, np.nan), metric.kind
    if not len(rows):
        return np.nan, series
    if kind.tally is None:
        assert function is not None
        values = _users(metric, function, run, rows)
        if values.ndim:
            series[rows] = values
        return float(values[known].mean()) if (known := ~np.isnan(values)).any() else np.nan, series
    with np.errstate(all="ignore"):
        if (tally := kind.tally(run)) is None:
            return np.nan, series
        totals, counts = (np.broadcast_to(part, frames)[rows] for part in tally)
        series[rows] = totals / counts
        if not counts.any():
            return np.nan, series
        return float(totals.max() if kind.largest else totals.sum() / counts.sum()), series


def _users(metric: Metric, function: Callable[..., Any], run: Run, rows: Any) -> Floats:
    """It gets copies, so that it cannot change what the next metric or run sees."""
    result, data = run.comparable.take(rows), run.sample.data[rows]
    vars(result).setdefault("returned", None)
    given = function(result, data, run.model, **copy.deepcopy(metric.options))
    if given is None:
        return np.array(np.nan)
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        raise InputError(f"It must give a real number or None, not {type(given).__name__}.")
    if values.shape != (rows.shape if metric.per_frame else ()):
        wanted = f"{len(rows)} numbers, one a frame" if metric.per_frame else "one number"
        hint = " For one a frame, set per_frame = true." * (values.shape == rows.shape)
        raise InputError(f"It must give {wanted}, not shape {values.shape}.{hint}")
    return values.astype(float)
