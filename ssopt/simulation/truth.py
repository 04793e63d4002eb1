"""The true state of a simulation: a power flow, kept to the bounds and zero injections."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ssopt.arrays import Floats, as_floats, as_vector, require, scale_rows
from ssopt.errors import InputError, SolverError, notice
from ssopt.grid.kinds import balanced
from ssopt.grid.network import Network
from ssopt.models.base import Model
from ssopt.simulation.events import Outage, Shift, actual_models, shifted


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


def operating_points(
    model: Model, profile: Floats, outages: list[Outage], x0: Any
) -> Iterator[tuple[Model, Floats]]:
    """For each frame, the model of the network as it really is, and its power flow."""
    state, before = None, model
    if isinstance(x0, str):
        state = _stored_state(model, x0)
    elif x0 is not None:
        state = as_vector(x0, model.n_states, "x0")
    elif not outages and (profile == 1).all():
        state = _case_state(model)
    for k, actual in enumerate(actual_models(model, outages, len(profile))):
        if state is None or actual is not before or (k and np.any(profile[k] != profile[k - 1])):
            state = actual.operating_point(profile[k], state)
        yield (before := actual), state


def _stored_state(model: Model, word: str) -> Floats:
    if word != "stored":
        raise InputError(f"x0 must be a state, or 'stored' for the case's voltages, not {word!r}.")
    if (net := model.net) is None:
        raise InputError(f"x0='stored' needs a grid, and a {type(model).__name__} has none.")
    net = balanced(net, "x0='stored'")
    return model.state(net.live_buses["vm"].to_numpy() * np.exp(1j * net.case_angles))


def _case_state(model: Model) -> Floats:
    """The power flow or, if that fails, the voltages that the case was saved with."""
    try:
        return model.operating_point(1.0, None)
    except SolverError as error:
        if not isinstance(model.net, Network):
            raise
        if np.ptp(model.net.case_angles) == 0:
            raise SolverError(f"{error} The case stores no solved voltages either.") from None
        notice(f"{error} The truth starts at the case's stored voltages instead, as x0='stored'.")
        return _stored_state(model, "stored")


def wandering(
    model: Model,
    centres: Iterable[tuple[Model, Floats]],
    steps: list[Shift],
    spread: Floats,
    random: np.random.Generator,
    limits: tuple[Floats, Floats],
) -> Iterator[tuple[Model, Floats]]:
    """The same with the steps and a random walk added, and kept admissible."""
    wander = np.zeros(model.n_states)
    for k, (actual, centre) in enumerate(centres):
        if k:
            wander += spread * model.random_step(random)
        else:
            _require_inside(centre, *limits)
        centre = shifted(centre, steps, k, model)
        x = admissible(actual, centre + wander, *limits)
        wander = x - centre
        yield actual, x


def _require_inside(x: Floats, lower: Floats, upper: Floats) -> None:
    for i in np.flatnonzero((x < lower - 1e-9) | (x > upper + 1e-9))[:1]:
        raise InputError(
            f"State {i} starts at {x[i]:.6g}, outside its bounds [{lower[i]:g}, {upper[i]:g}]. "
            "Widen the bounds, or give x0."
        )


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
