"""Limits on the state, as users give them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ssopt.arrays import Floats, limits
from ssopt.errors import InputError, notice, unknown
from ssopt.models.base import GridModel, Model


def state_bounds(model: Model, bounds: Any) -> tuple[Floats, Floats]:
    """Two limits for each state, from (lower, upper) or {state type: (lower, upper)}."""
    if not isinstance(bounds, Mapping):
        return limits(bounds, model.n_states, "bounds")
    if not isinstance(model, GridModel):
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
