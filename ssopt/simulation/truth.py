"""The true state of a simulation: a power flow, kept to the bounds and zero injections."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu, spsolve

from ssopt.arrays import Floats, as_floats, require, scale_rows
from ssopt.errors import InputError, SolverError
from ssopt.grid.angles import angle_equations
from ssopt.grid.power_flow import solve_voltages
from ssopt.models.balanced.dc import DCModel
from ssopt.models.base import GridModel, Model


def load_profile(loads: Any, frames: int, model: Model) -> Floats:
    """The factor on the case's loads in each frame: one number, or one for each bus."""
    if loads is None:
        return np.ones(frames)
    if model.net is None:
        raise InputError("loads need a grid, and a LinearModel has none.")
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


def operating_point(model: Model, scale: Any = 1.0, near: Floats | None = None) -> Floats:
    """The state that the power flow gives, with the loads times `scale`."""
    if isinstance(model, DCModel):
        return _dc_angles(model, scale)[model._free_angles]
    if not isinstance(model, GridModel):
        return model.flat_state()
    start = None if near is None else model.phasors(near)
    return model.state(solve_voltages(model.net, scale, start))


def _dc_angles(model: DCModel, scale: Any) -> Floats:
    net, n = model.net, model.net.n_buses
    generation = np.bincount(net.running_generators["at"], net.running_generators["pg"], n)
    power = scale * (generation - net.live_buses["pd"].to_numpy())
    B, c = angle_equations(net, model._susceptance, np.arange(n), np.full(n, -1), np.zeros(n, bool))
    free = np.delete(np.arange(n), net.references)
    angles = net.case_angles.copy()
    angles[free] = 0
    angles[free] = spsolve(B[free][:, free].tocsc(), (power - c - B @ angles)[free])
    if not np.isfinite(angles).all():
        raise SolverError(f"The DC power flow of {net.name} is singular.")
    return angles


def admissible(model: Model, x: Floats, lower: Floats, upper: Floats) -> Floats:
    """A state close to x that is inside the bounds and meets the model's zero injections."""
    held = np.zeros(len(x), bool)
    for _ in range(100):
        held |= (x < lower) | (x > upper)
        x = np.clip(x, lower, upper)
        equalities = model._equalities(x)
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
