"""Limits on the state, as users give them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ssopt.arrays import Floats, as_vector
from ssopt.errors import InputError, unknown
from ssopt.models.base import GridModel, Model


def state_bounds(model: Model, bounds: Any) -> tuple[Floats, Floats]:
    """One lower and one upper limit a state, from (lower, upper) or {state type: (lower, upper)}."""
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
    return lower, upper


def limits(pair: Any, size: int, name: str) -> tuple[Floats, Floats]:
    """A (lower, upper) pair as two vectors. None stands for no limit."""
    try:
        low, high = (None, None) if pair is None else pair
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a pair (lower, upper).") from None
    lower = as_vector(-np.inf if low is None else low, size, f"{name}: lower", infinite=True)
    upper = as_vector(np.inf if high is None else high, size, f"{name}: upper", infinite=True)
    for i in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
        raise InputError(
            f"{name} are infeasible at index {i}: lower is {lower[i]:g} and upper is {upper[i]:g}."
        )
    return lower, upper
