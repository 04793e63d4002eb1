"""Telling a real change of state from bad data, so that a robust tracker cannot lose the grid.

After a step, the tracker takes the good readings for outliers. But outliers do not repeat: when
several frames in a row are explained far better by a fit that forgets the past, the past is wrong.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache

import numpy as np
from scipy.special import chdtri

from ssopt.arrays import Floats
from ssopt.diagnostics.mirrors import EQUAL
from ssopt.errors import SolverError
from ssopt.fitting.fit import Fit
from ssopt.fitting.minimiser import Minimiser
from ssopt.fitting.window import Frame
from ssopt.formulation.losses import Huber
from ssopt.linalg.factor import RankError
from ssopt.solvers.base import Solution

FRAMES = 3
_CLIP = 3.0
# A bounded cost of its own keeps the verdict the same whatever the estimator's loss.
_CAP = 5.0
# Leaps are in sigmas of the process. When many states leap, only a wild one points to a reading.
_LEAP, _WILD_LEAP, _LEAPING = 4.5, 300.0, 4


def _residuals(frames: Sequence[Frame]) -> Floats:
    """Frames by meters, in sigmas; zero for a missing reading."""
    return np.array([f.residual * f.rows.present for f in frames])  # type: ignore[operator,union-attr]


@cache
def _chance(degrees: int, probability: float) -> float:
    return float(chdtri(degrees, probability))


def doubted(recent: tuple[Frame, ...], fit: Fit) -> list[Floats]:
    """The recent residuals, if they lean one way at one meter or overall. It spares most fits.

    Every window-th frame rests on the same priors, so those frames can go astray alone. Hence the
    frames are judged both as they were first fitted, and as they are now.
    """
    if len(recent) < FRAMES:
        return []
    again = [fit.settled(-k) for k in range(min(len(fit.window.frames), FRAMES), 0, -1)]
    found = []
    for tracked in map(_residuals, (recent, [*recent[: -len(again)], *again])):
        lean = np.minimum(np.maximum(tracked, -_CLIP), _CLIP).sum(axis=0)
        overall = lean @ lean / FRAMES > _chance(len(lean), 0.02)
        found += [tracked] if overall or np.abs(lean).max() > 0.87 * FRAMES * _CLIP else []
    return found


def convincing(tracked: Floats, frames: Sequence[Frame], states: int) -> bool:
    """Whether a fresh fit of the frames is far better in each: overall, or where the two differ."""
    cost, fresh = Huber(_CLIP).value, _residuals(frames)
    gain = cost(np.minimum(np.abs(tracked), _CAP)) - cost(np.minimum(np.abs(fresh), _CAP))
    overall = gain.sum(axis=1)
    if overall.min() > 0 and 2 * overall.sum() > _chance(states, 0.01):
        return True
    # On a large grid, a change at a few buses is lost in the sum over all meters.
    local = gain[:, (np.abs(tracked - fresh) > _CLIP).all(axis=0)].sum(axis=1)
    return bool(local.min() > 2 and local.sum() > 15)


def reconsidered(fit: Fit, minimiser: Minimiser) -> Fit:
    """This fit or, if that costs less, one in which the states that leapt stay behind.

    Huber's loss lets a bad critical reading drag its state so far that it then looks good.
    """
    window = fit.window
    if (into := window.frames[-1].transition) is None:
        return fit
    guess = window.guess()
    leap = np.abs(into.surprise(fit.x - window.state(guess)))
    if np.count_nonzero(far := leap > _LEAP) > _LEAPING:
        far = leap > max(_WILD_LEAP, 30 * np.median(leap))
    if far.any():
        start = np.where(window.layout.joined([far] * window.layout.states), guess, fit.solution.x)
        with suppress(SolverError, RankError):
            other = minimiser.descend(window, Solution(start))
            other.mirror = fit.mirror
            return other if other.objective < fit.objective - 1e-3 else fit
    return fit


def rules_out(last: Frame | None, fit: Fit) -> bool:
    """Whether a past that knew its side is against the fit's mirror. At first, x0 has chosen."""
    if fit.mirror is None or fit.mirror.better:
        return False
    if last is None or (into := fit.window.frames[-1].transition) is None:
        return last is None
    expected = into.predict(last.x)
    here, there = (np.sum(into.surprise(x - expected) ** 2) / 2 for x in (fit.x, fit.mirror.x))
    return bool(there >= here + EQUAL)
