"""Readings that a loss may not reject, because nothing else holds their buses in place.

Two bad voltage meters can get all those of a group of buses rejected. The group then hangs on its
lines' charging currents, and slides far away at no cost.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ssopt.arrays import Floats, Ints, Mask, sums
from ssopt.formulation.losses import Loss
from ssopt.formulation.program import Program
from ssopt.linalg.gain import Gain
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

    def on_rows(self, rows: Ints) -> Loss:
        return Anchored(self.loss.on_rows(rows), self.start.on_rows(rows), self.held[rows])

    def full_weight_within(self, rows: int) -> Floats | float | None:
        own, start = (loss.full_weight_within(rows) for loss in (self.loss, self.start))
        return None if own is None or start is None else np.minimum(own, start)

    def __repr__(self) -> str:
        return repr(self.loss)


def rejected(weights: Floats, at_first: Floats) -> Mask:
    """From the readings' final weights, and those that the convex start would give them."""
    return (weights < _REJECTED * at_first) & (weights > 0)


def needed(session: Session, solved: Program, start: Loss, before: Floats, after: Floats) -> Ints:
    """The rejected readings that are both needed and credible.

    `solved` has the final weights. Re-weighting took the residuals from `before` to `after`.
    """
    rows = rejected(solved.terms[0].weights, start.signed_weight(after)).nonzero()[0]
    if not len(rows) or solved.extension is not None or not session.full_rank:
        return rows[:0]
    spread, factor = session.spread(solved), session.factor(solved)

    def respond(at: Ints, pulls: Floats) -> Floats:
        return factor.solve(sums(at, pulls, factor.gain.A.shape[0]))

    return needed_among(rows, factor.gain, respond, spread, before, after)


def needed_among(
    rows: Ints,
    gain: Gain,
    respond: Callable[[Ints, Floats], Floats],
    spread: Floats,
    before: Floats,
    after: Floats,
) -> Ints:
    """`respond` tells how the unknowns move when some rows are pulled on."""
    # Pulling on all of them at once rules out nearly every frame. A needed reading's prediction
    # has a variance above _LOOSER^2, so these tests leave a wide margin for pulls that cancel.
    doubted = np.zeros(len(rows), bool)
    for pulls in _pulls(len(rows)):  # none, if there are no rows
        x = respond(rows, pulls)
        if (np.abs(x) > _LOOSER * spread).any():
            doubted |= np.abs(gain.fitted(rows, x)) > _LOOSER
    found = []
    for row in rows[doubted, None]:
        x, i = respond(row, np.ones(1)), row[0]
        deviation = np.sqrt(1 + abs(gain.fitted(row, x)[0]))
        credible = min(abs(before[i]), abs(after[i])) < _CREDIBLE * deviation
        if credible and (np.abs(x) > _LOOSER * deviation * spread).any():
            found.append(i)
    return np.array(found, int)


@lru_cache(maxsize=64)
def _pulls(count: int) -> Floats:
    """The first pattern cannot cancel between like readings, and the second hardly can."""
    return np.vstack([np.ones(count), np.random.default_rng(0).standard_normal(count)])[:count]
