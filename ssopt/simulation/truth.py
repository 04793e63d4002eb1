"""The true state of a simulation: a power flow, kept to the bounds and zero injections."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ssopt.arrays import Floats, as_floats, require, scale_rows
from ssopt.errors import InputError, SolverError
from ssopt.models.base import Model


def load_profile(loads: Any, frames: int, model: Model) -> Floats:
    """The factor on the case's loads in each frame: one number, or one for each bus."""
    if loads is None:
        return np.ones(frames)
    if model.net is None:
        raise InputError(f"loads need a grid, and a {type(model).__name__} has none.")
    if isinstance(loads, Mapping):
        at, factors = as_floats(list(loads), "loads' frames"), as_floats([*loads.values()], "loads")
        if not len(at) or factors.ndim != 1 or not (np.isfinite(at) & (at >= 0)).all():
            raise InputError("loads must map frames to factors, such as {0: 1.0, 59: 1.2}.")
        loads = np.interp(np.arange(frames), np.sort(at), factors[np.argsort(at)])
    profile = as_floats(loads, "loads")
    if profile.shape not in ((), (frames,), (frames, model.net.n_buses)):
        raise InputError(
            f"loads must be one factor, {frames} (one a frame) or {frames} by "
            f"{model.net.n_buses} (one a frame and bus), but has shape {profile.shape}."
        )
    require(np.isfinite(profile) & (profile >= 0), profile, "loads", "zero or more")
    return profile if profile.ndim else np.full(frames, profile)


def admissible(model: Model, x: Floats, lower: Floats, upper: Floats) -> Floats:
    """A state close to x that is inside the bounds and meets the model's zero injections."""
    held = np.arange(len(x)) >= len(x) - len(model.extra_unknowns)
    for _ in range(100):
        held |= (x < lower) | (x > upper)
        x = np.clip(x, lower, upper)
        equalities = model.equalities(x)
        if equalities is None:
            return x
        C, d = equalities
        size = 1 / np.maximum(abs(C).sum(axis=1), 1e-300)
        C, gap = scale_rows(C, size), size * (d - C @ x)
        if np.abs(gap).max() < 1e-14:
            return x
        # The shortest step that closes the gap without moving a state that has met a bound.
        C = C @ sp.diags_array(1.0 - held)
        gram = C @ C.T + 1e-15 * sp.eye_array(len(d))
        x = x + C.T @ splu(gram.tocsc()).solve(gap)
    raise SolverError("No true state was found that meets both the bounds and the zero injections.")
