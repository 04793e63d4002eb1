"""Convex losses that are known only by their slope: its proximal point, and a test of it."""

from collections.abc import Callable

import numpy as np

from ssopt.arrays import Floats
from ssopt.errors import SolverError
from ssopt.formulation.losses import Loss

Slope = Callable[[Floats], Floats]

_SECANT_STEPS, _MAX_STEPS = 8, 120


def proximal(slope: Slope, v: Floats, t: Floats | float) -> Floats:
    """The e that minimises t rho(e) + (e - v)^2 / 2: the root of e + t rho'(e) - v.

    That function rises, so v and a gradient step from it bracket the root. False position closes
    in on it, and takes turns with bisection once a kink seems to be in the way.
    """
    a, at_a = v, t * slope(v)
    b = v - at_a
    at_b = b + t * slope(b) - v
    enough = 1e-14 * (1 + np.abs(v))
    for count in range(_MAX_STEPS):
        moving = (np.abs(at_b) > enough) & (np.abs(b - a) > enough)
        if not moving.any():
            break
        share = at_b / np.where(at_b == at_a, np.inf, at_b - at_a)
        e = b + moving * (0.5 if count > _SECANT_STEPS and count % 3 else share) * (a - b)
        at_e = e + t * slope(e) - v
        crossed = at_e * at_b < 0
        a, at_a, b, at_b = np.where(crossed, b, a), np.where(crossed, at_b, at_a / 2), e, at_e
    return b


def require_true_slope(loss: Loss, rows: int) -> None:
    """Raise unless the weight belongs to the loss. A solver that goes by it would be misled."""
    for u in (0.37, -1.3, 2.9, -11.0):
        r = np.full(rows, u)
        low, high = loss.slope_range(r, np.full(rows, 1e-4))
        given = np.broadcast_to(loss.slope(r), rows)
        room = 1e-5 * (1 + np.abs(given))
        for i in np.flatnonzero(~((low - room <= given) & (given <= high + room)))[:1]:
            raise SolverError(
                f"{loss!r}.weight must be rho'(u) / u. At u = {u:g} it gives {given[i] / u:.4g}, "
                f"but the loss has {(low[i] + high[i]) / (2 * u):.4g}."
            )
