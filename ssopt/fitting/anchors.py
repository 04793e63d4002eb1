"""Readings that a loss may not reject, because nothing else holds their buses in place.

Two bad voltage meters can get all those of a group of buses rejected. The group then hangs on its
lines' charging currents, and slides far away at no cost.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ssopt.arrays import Floats, Mask
from ssopt.formulation.losses import Loss
from ssopt.formulation.program import Program
from ssopt.solvers.session import Session

_REJECTED = 0.1  # of the convex start's weight
# A reading is needed if a state is so many times less certain without it.
_LOOSER = 10.0
# And it is credible if the rest contradict it by no more than so many of their own deviations.
_CREDIBLE = 4.0


@dataclass(eq=False, repr=False)
class Anchored(Loss):
    """A loss on one window's rows, with its convex start in its place on the `held` ones."""

    loss: Loss
    start: Loss
    held: Mask

    def value(self, u: Any) -> Floats:
        return np.where(self.held, self.start.value(u), self.loss.value(u))

    def weight(self, u: Any) -> Floats:
        return np.where(self.held, self.start.weight(u), self.loss.weight(u))

    def for_window(self, meters: int, frames: int) -> Loss:
        return self

    def __repr__(self) -> str:
        return repr(self.loss)


def needed(session: Session, solved: Program, start: Loss, before: Floats, after: Floats) -> Mask:
    """The rejected readings that are both needed and credible.

    `solved` has the final weights. Re-weighting took the residuals from `before` to `after`.
    """
    weights = solved.terms[0].weights
    found = (weights < _REJECTED * start.signed_weight(after)) & (weights > 0)
    if not found.any() or solved.extension is not None or not session.full_rank:
        return np.zeros_like(found)
    rows, found = np.flatnonzero(found), np.zeros_like(found)
    spread, factor = session.spread(solved), session.factor(solved)
    A = factor.gain.A

    def response(at: Any, pull: Any) -> Floats:
        y = np.zeros(A.shape[0])
        y[at] = pull
        return factor.solve(y)

    # Pulling on all of them at once rules out nearly every frame. A needed reading's prediction
    # has a variance above _LOOSER^2, so these tests leave a wide margin for pulls that cancel.
    doubted = np.zeros(len(rows), bool)
    for pulls in _pulls(len(rows)):
        x = response(rows, pulls)
        loose = np.abs(A @ x)[rows] > _LOOSER
        if loose.any() and (np.abs(x) > _LOOSER * spread).any():
            doubted |= loose
    for i in rows[doubted].tolist():
        x = response(i, 1.0)
        deviation = np.sqrt(1 + abs((A @ x)[i]))
        credible = min(abs(before[i]), abs(after[i])) < _CREDIBLE * deviation
        found[i] = credible and (np.abs(x) > _LOOSER * deviation * spread).any()
    return found


@lru_cache(maxsize=64)
def _pulls(count: int) -> Floats:
    """The first pattern cannot cancel between like readings, and the second hardly can."""
    return np.vstack([np.ones(count), np.random.default_rng(0).standard_normal(count)])[:count]
