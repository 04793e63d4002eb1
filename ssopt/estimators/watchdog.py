"""Telling a real change of state from bad data, so that a robust tracker cannot lose the grid.

After a step, the tracker takes the good readings for outliers. But outliers do not repeat: when
several frames in a row are explained far better by a fit that forgets the past, the past is wrong.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import chdtri

from ssopt.arrays import Floats
from ssopt.fitting.window import Frame, Window
from ssopt.formulation.losses import Huber

FRAMES = 3
_CLIP = 3.0
# A bounded cost of its own keeps the verdict the same whatever the estimator's loss.
_CAP = 5.0
# Leaps are in sigmas of the process. When many states leap, only a wild one points to a reading.
_LEAP, _WILD_LEAP, _LEAPING = 4.5, 300.0, 4


def residuals(frames: Sequence[Frame]) -> Floats:
    """Frames by meters, in sigmas; zero for a missing reading."""
    return np.array([f.residual * f.rows.present for f in frames])  # type: ignore[operator,union-attr]


@cache
def _chance(degrees: int, probability: float) -> float:
    return float(chdtri(degrees, probability))


def suspicious(tracked: Floats) -> bool:
    """Whether the residuals lean one way, at one meter or overall. A cheap test, to spare a fit."""
    lean = np.minimum(np.maximum(tracked, -_CLIP), _CLIP).sum(axis=0)
    overall = lean @ lean / FRAMES > _chance(len(lean), 0.02)
    return bool(overall or np.abs(lean).max() > 0.87 * FRAMES * _CLIP)


def convincing(tracked: Floats, fresh: Floats, states: int) -> bool:
    """Whether the fresh fit is far better in each frame: overall, or where the two differ."""
    cost = Huber(_CLIP).value
    gain = cost(np.minimum(np.abs(tracked), _CAP)) - cost(np.minimum(np.abs(fresh), _CAP))
    overall = gain.sum(axis=1)
    if overall.min() > 0 and 2 * overall.sum() > _chance(states, 0.01):
        return True
    # On a large grid, a change at a few buses is lost in the sum over all meters.
    local = gain[:, (np.abs(tracked - fresh) > _CLIP).all(axis=0)].sum(axis=1)
    return bool(local.min() > 2 and local.sum() > 15)


def leapt(window: Window, x: Floats) -> Floats | None:
    """The unknowns x with the states that leapt in the newest frame left behind, if any did."""
    if (into := window.frames[-1].transition) is None:
        return None
    guess = window.guess()
    leap = np.abs(into.surprise(window.state(x) - window.state(guess)))
    if np.count_nonzero(far := leap > _LEAP) > _LEAPING:
        far = leap > max(_WILD_LEAP, 30 * np.median(leap))
    return np.where(np.resize(far, len(x)), guess, x) if far.any() else None


def lagging(moves: Floats) -> float | None:
    """The size of a run's moves, in sigmas of the process, if they show that Q is too small.

    With the right Q, one move says nothing of the next, whatever the noise and the outliers.
    """
    moves = np.nan_to_num(moves)
    sizes = np.linalg.norm(moves, axis=1)
    if not np.median(sizes) > 1.5 * np.sqrt(moves.shape[1]):
        return None
    alike = (moves[1:] * moves[:-1]).sum(axis=1) / np.maximum(sizes[1:] * sizes[:-1], 1e-300)
    return float(np.median(sizes) / np.sqrt(moves.shape[1])) if alike.mean() > 0.5 else None
