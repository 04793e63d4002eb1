"""Limits on the state, as users give them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ssopt.arrays import Floats, as_floats, limits
from ssopt.errors import InputError, notice, unknown
from ssopt.models.base import Model


def padded(model: Model, value: Any, filling: float) -> Any:
    """A scalar, or a value for each state but the extra unknowns, with `filling` for those."""
    extra = len(model.extra_unknowns)
    if not extra or value is None or np.shape(value) not in ((), (model.n_states - extra,)):
        return value
    own = np.broadcast_to(as_floats(value, "Each state's value"), model.n_states - extra)
    return np.r_[own, np.full(extra, filling)]


def state_bounds(model: Model, bounds: Any) -> tuple[Floats, Floats]:
    """Two limits for each state, from (lower, upper) or {state type: (lower, upper)}."""
    if not isinstance(bounds, Mapping):
        if isinstance(bounds, tuple | list) and len(bounds) == 2:
            bounds = padded(model, bounds[0], -np.inf), padded(model, bounds[1], np.inf)
        return limits(bounds, model.n_states, "bounds")
    if model.state_types is None:
        raise InputError("bounds by state type need a grid model: give (lower, upper).")
    lower, upper = limits(None, model.n_states, "bounds")
    for kind, pair in bounds.items():
        chosen = model.state_types == kind
        if not chosen.any():
            raise unknown("state type in bounds", kind, dict.fromkeys(model.state_types.tolist()))
        lower[chosen], upper[chosen] = limits(pair, int(chosen.sum()), f"bounds[{kind!r}]")
        given = np.abs(np.r_[lower[chosen], upper[chosen]])
        if kind == "va" and given[np.isfinite(given)].max(initial=0) > 2 * np.pi:
            notice("Bounds on va are in radians, and these are beyond a whole turn. Degrees?")
    return lower, upper
