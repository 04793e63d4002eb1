"""How far a point lies outside its cones, or outside their duals."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ssopt.arrays import Floats, Ints, Mask
from ssopt.formulation.conic import Cones


def outside(cones: Cones, s: Floats, dual: bool = False) -> Floats:
    """For each cone, how far s must move along its axis to be inside."""
    zero, nonneg = s[: cones.zero], s[cones.zero : cones.linear]
    found, first = [0 * zero if dual else np.abs(zero), -nonneg], cones.linear
    measures = _second_order, _psd, _exponential, _power
    for sizes, measure in zip(cones.sizes[2:], measures, strict=True):
        if len(sizes):
            found.append(measure(cones, s[first : first + sizes.sum()], sizes, dual))
            first += sizes.sum()
    return np.maximum(np.concatenate(found), 0)


def _second_order(cones: Cones, s: Floats, sizes: Ints, dual: bool) -> Floats:
    heads, squares = np.cumsum(sizes) - sizes, s**2
    squares[heads] = 0
    return np.asarray(np.sqrt(np.add.reduceat(squares, heads)) - s[heads])


@cache
def triangle(order: int) -> tuple[Ints, Floats]:
    """For each entry of a symmetric matrix, its place in a PSD cone's rows, and its factor."""
    low, high = np.sort(np.indices((order, order)), axis=0)
    return high * (high + 1) // 2 + low, np.where(low == high, 1, 0.5**0.5)


def _psd(cones: Cones, s: Floats, sizes: Ints, dual: bool) -> Floats:
    heads, orders, found = np.cumsum(sizes) - sizes, np.array(cones.psd), np.zeros(len(sizes))
    for order in np.unique(orders).tolist():
        places, factors = triangle(order)
        matrices = s[heads[orders == order, None, None] + places] * factors
        found[orders == order] = -np.linalg.eigvalsh(matrices)[:, 0]
    return found


def _exponential(cones: Cones, s: Floats, sizes: Ints, dual: bool) -> Floats:
    x, y, z = s.reshape(-1, 3).T
    if dual:
        x, y = x - y, -x

    def inside(t: Floats) -> Mask:
        return np.asarray((y + t > 0) & (x - t <= (y + t) * np.log((z + t) / (y + t))))

    return _least(inside, np.abs([x, y, z]).sum(axis=0))


def _power(cones: Cones, s: Floats, sizes: Ints, dual: bool) -> Floats:
    heads, a = np.cumsum(sizes) - sizes, np.concatenate([(*own, 0) for own in cones.power])
    bases = s / np.where(a > 0, a, 1) if dual else s

    def inside(t: Floats) -> Mask:
        logs = np.where(a > 0, a * np.log(bases + t.repeat(sizes)), 0)
        return np.asarray(np.exp(np.add.reduceat(logs, heads)) >= np.abs(s[heads + sizes - 1]))

    return _least(inside, np.add.reduceat(np.abs(bases), heads))


def _least(inside: Callable[[Floats], Mask], size: Floats) -> Floats:
    """The least t that is inside, to a factor of two. Four times the point's size always is."""
    t = 4 * size
    with np.errstate(all="ignore"):
        t[inside(0 * t)] = 0
        for _ in range(60):
            if not (closer := (t > 0) & inside(t / 2)).any():
                break
            t[closer] /= 2
    return t
