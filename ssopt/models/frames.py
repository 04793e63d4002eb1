"""The checks on readings that are given to a model."""

from typing import Any

import numpy as np

from ssopt.arrays import Floats, as_floats, largest
from ssopt.errors import InputError
from ssopt.models.base import Model
from ssopt.models.measurements import Measurements


def checked_frame(model: Model, z: Any) -> Floats:
    z, m = as_floats(model.in_meter_order(z), "z"), model.n_meters
    if z.shape == (1, m) or (m == 1 and not z.ndim):
        z = z.reshape(m)
    if z.shape != (m,):
        many = " For many frames, use run." if z.ndim == 2 else ""
        raise InputError(f"z must have {m} readings, one a meter, not shape {z.shape}.{many}")
    # Beyond these a square overflows or, on a grid, a solver takes the cost for infinite.
    limit = 1e100 if model.net is None else 1e10
    if not largest(np.abs(z)) <= limit and (wild := np.flatnonzero(np.abs(z) > limit)).size:
        raise InputError(
            f"Reading {wild[0]} ({model.meter_label(wild[0])}) is {z[wild[0]]:g}, which "
            "no meter reads. Use NaN for a missing one."
        )
    return z


def as_frames(model: Model, z: Any) -> Measurements:
    """An array or `Measurements`, if it has the model's meters. Its values are not yet checked."""
    data = z if isinstance(z, Measurements) else Measurements(None, model.in_meter_order(z))
    if data.meters is not None and model.meters is not None:
        model.meters.require_same(data.meters)
    if data.z.ndim != 2 or data.z.shape[1] != model.n_meters:
        raise InputError(
            f"z must have one row a frame and {model.n_meters} columns, not shape {data.z.shape}."
        )
    return data
