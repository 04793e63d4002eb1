"""Jacobians by central differences, and the test of a given one against them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Ints, Sparse, entry_rows, with_values
from ssopt.linalg.patterns import Pattern

# f(a) - f(b). It is no plain difference where f gives angles.
Change = Callable[[Floats, Floats], Floats]

_STEP = 6e-6  # the cube root of the machine's precision
_AGREE = 2e-5  # of the sum of a row's terms
_ROUNDING = 1e-14
_SHORTER, _SHORTENINGS = 1 / 8, 6


class Differences:
    """Columns that share no row are stepped together (Curtis, Powell and Reid, 1974).

    One more difference, along all columns at once, tests each result. If that fails, the pattern
    has grown or a step is too long, and both are found again column by column. So they are at
    first, unless there is a `likely` pattern.
    """

    def __init__(self, shape: tuple[int, int], likely: Sparse | None = None) -> None:
        self._pattern = Pattern(shape, "The differences")
        self._plan: tuple[Sparse, Ints, Floats] | None = None
        if likely is not None:
            self._plan = self._pattern.conform(likely), _groups(likely), np.ones(shape[1])
        self._direction = _direction(shape[1]) / 3

    def __call__(self, change: Change, x: Floats, scale: Floats, size: Floats) -> Sparse:
        """`scale` is that of each unknown, and `size` that of each of f's values."""
        if self._plan is not None:
            pattern, groups, shares = self._plan
            h = _exact(x, _STEP * scale * shares)
            steps = (h * (groups == k) for k in range(groups.max() + 1))
            values, rows, group = (
                np.empty(pattern.nnz),
                entry_rows(pattern),
                groups[pattern.indices],
            )
            for k, step in enumerate(steps):
                values[group == k] = change(x + step, x - step)[rows[group == k]]
            J, d = with_values(pattern, values / h[pattern.indices] / 2), h * self._direction
            noise = _ROUNDING * (np.abs(size) + abs(J) @ np.abs(x))
            if (
                np.abs(change(x + d, x - d) / 2 - J @ d) <= _AGREE * (abs(J) @ abs(d)) + noise
            ).all():
                return J
        found = [_column(change, x, j, _STEP * scale[j], size) for j in range(len(x))]
        reached, columns, settled = zip(*found, strict=True)
        entries = (
            np.concatenate(columns),
            np.concatenate(reached),
            np.cumsum([0, *map(len, reached)]),
        )
        J = self._pattern.conform(sp.csc_array(entries, (len(size), len(x))))
        self._plan = J, _groups(J), np.array(settled)
        return J


def _exact(x: Floats, h: Floats) -> Floats:
    """Steps that lose nothing when added to x."""
    return (x + h) - x


def _direction(n: int) -> Floats:
    random = np.random.default_rng(0)
    return random.uniform(0.5, 1, n) * random.choice([-1, 1], n)


def _column(
    change: Change, x: Floats, j: int, h: float, size: Floats
) -> tuple[Ints, Floats, float]:
    """One column's rows and values, and the share of the step h at which they have settled."""

    def derivative(share: float) -> Floats:
        step = _exact(x, h * share * (np.arange(len(x)) == j))
        return change(x + step, x - step) / (2 * step[j])

    share, values = 1.0, derivative(1.0)
    best = np.inf, share, values
    for _ in range(_SHORTENINGS):
        finer = derivative(share * _SHORTER)
        noise = _ROUNDING * np.abs(size) / (h * share * _SHORTER)
        gap = np.maximum(np.abs(finer - values) - np.nan_to_num(noise), 0)
        error = np.nan_to_num(gap.max() / (np.abs(finer).max() or 1.0), nan=np.inf)
        if error < best[0]:
            best = error, share, values
        if error < _AGREE / 100:
            break
        share, values = share * _SHORTER, finer
    rows = np.flatnonzero(best[2])
    return rows, best[2][rows], best[1]


def _groups(J: Sparse) -> Ints:
    """For each column, the first group that has none of its rows yet."""
    by_column, taken = J.tocsc(), [0] * J.shape[0]
    groups = np.zeros(J.shape[1], int)
    for j, column in enumerate(np.split(by_column.indices, by_column.indptr[1:-1])):
        used, rows = 0, column.tolist()
        for i in rows:
            used |= taken[i]
        free = ~used & (used + 1)
        groups[j] = free.bit_length() - 1
        for i in rows:
            taken[i] |= free
    return groups


class Disagreement(NamedTuple):
    row: int
    column: int
    given: float
    found: float


def disagreement(
    change: Change, jacobian: Callable[[Floats], Sparse], x: Floats, scale: Floats, size: Floats
) -> Disagreement | None:
    """An entry of the Jacobian that differences contradict, a little off x, where no kink lies.

    A right Jacobian costs one difference. A wrong one is believed only where differences of
    several lengths agree with each other and not with it.
    """
    d = scale * _direction(len(x))
    x = x + 1e-3 * np.abs(d)
    J = jacobian(x)

    def misses(d: Floats) -> tuple[Floats, Floats]:
        """By how much each row is off along d, beyond all doubt, and what it should be."""
        given, room = J @ d, _AGREE * (abs(J) @ np.abs(d)) + 1e-9 * np.abs(size)
        found = []
        for t in (1e-5, 1e-4, 1e-6, 1e-8):
            found.append(change(x + t * d, x - t * d) / (2 * t))
            off = np.abs(np.array(found) - given).min(axis=0) - room
            if not (off > 0).any():
                return off, found[0]
        return off - 10 * np.diff(np.sort(found, axis=0), axis=0).min(axis=0), found[0]

    if not (wrong := np.flatnonzero(misses(d)[0] > 0)).size:
        return None
    row, columns = int(wrong[0]), np.arange(len(x))

    def along(chosen: Ints) -> Floats:
        return d * np.isin(np.arange(len(x)), chosen)

    while len(columns) > 1:
        columns = max(np.array_split(columns, 2), key=lambda half: misses(along(half))[0][row])
    j = int(columns[0])
    return Disagreement(row, j, float(J[row, j]), float(misses(along(columns))[1][row] / d[j]))
