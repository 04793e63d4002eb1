"""Readings that the user gives, and the frames of a truth that go with them."""

from dataclasses import replace
from typing import Any

import numpy as np

from ssopt.arrays import Ints, as_count, as_floats
from ssopt.errors import InputError, listing, notice, option
from ssopt.io.truth import Truth
from ssopt.models.base import Model
from ssopt.models.measurements import Measurements


def given_readings(data: Any, model: Model, frames: int | None, name: str) -> Measurements:
    """A checked copy of the first frames, or of all. `name` is what to call them in an error."""
    if not isinstance(data, Measurements):
        raise InputError(f"{name} must be ssopt.Measurements, not {type(data).__name__}.")
    count = len(data.z)
    parts = {"z": model.n_meters, "x": model.n_states, "bad": model.n_meters}
    for part, width in parts.items():
        if (value := getattr(data, part)) is not None and np.shape(value) != (count, width):
            raise InputError(
                f"The .{part} of {name} must have shape {(count, width)}, not {np.shape(value)}."
            )
    if data.meters is not None and model.meters is not None:
        model.meters.require_same(data.meters)
    x = None if data.x is None else as_floats(data.x, f"The .x of {name}")
    if x is not None and not np.isfinite(x).all():
        raise InputError(f"The .x of {name} must be finite. With no truth, leave it out.")
    if data.bad is not None and not np.isin(data.bad, (0, 1)).all():
        raise InputError(f"The .bad of {name} must be true or false for each reading.")
    if count < (wanted := max(count, 1) if frames is None else as_count(frames, option("frames"))):
        raise InputError(f"{wanted} frames are asked for, but {name} has only {count}.")
    bad = None if data.bad is None else np.asarray(data.bad, bool)
    return replace(data, meters=model.meters, x=x, bad=bad)[:wanted]


def matching_frames(truth: Truth, data: Measurements, frames: int | None) -> Ints:
    """The truth's frame for each of the first frames: by time or, if one only counts, in order."""
    count, alike = frames or len(data.z), len(truth.phasors) == len(data.z)
    if truth.elapsed is not None and data.elapsed is not None:
        true, read = truth.elapsed + (truth.epoch - data.epoch), data.elapsed[:count]
        nearest = np.rint(np.interp(read, true, np.arange(len(true)))).astype(int)
        steps = np.r_[np.diff(true), np.diff(data.elapsed)]
        # Timestamps are rounded, so a twentieth of the shortest interval is let pass.
        off = np.abs(true[nearest] - read) > (0.05 * steps.min() if len(steps) else 1e-6)
        if not off.any():
            return nearest
        if not (alike and (_counts(truth) or _counts(data))):
            labels = read if data.time is None else data.time[:count]
            raise InputError(
                f"{truth.source} has no frame at the time of {off.sum()} of the {count} frames "
                f"of readings, as at {listing(labels[off], 3)}."
            )
        notice(f"The readings and {truth.source} label their frames differently: paired in order.")
    elif not alike:
        raise InputError(
            f"{truth.source} has {len(truth.phasors)} frames and the readings {len(data.z)}, "
            "with no times by which to pair them."
        )
    return np.arange(count)


def _counts(frames: Truth | Measurements) -> bool:
    """Whether the labels are 0, 1, 2, ... or 1, 2, 3, ..."""
    times = frames.elapsed
    assert times is not None
    return not frames.epoch and times[0] in (0, 1) and bool((np.diff(times) == 1).all())
