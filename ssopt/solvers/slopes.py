"""The proximal point of a convex loss that is known only by its slope."""

from collections.abc import Callable

import numpy as np

from ssopt.arrays import Floats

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
