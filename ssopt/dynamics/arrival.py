"""The arrival cost, which stands for the frames before the window.

The prior mean is the estimate made when the departing frame was the newest. It has taken in that
frame and those before it, each once, and already respects the loss and the constraints.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ssopt.arrays import Floats, Sparse
from ssopt.dynamics.noise import vague_directions
from ssopt.dynamics.transition import Transition
from ssopt.formulation.terms import Constraints
from ssopt.linalg.rank import independent_rows
from ssopt.linalg.selected_inverse import factored
from ssopt.models.rows import Rows


class Departure(NamedTuple):
    """A frame that leaves: its rows, their weights, its state and the rows of its equalities.

    The transition `into` it is None for a first frame. That `out` of it is linearised at x. The
    rows are in the frame's own `sigma`, which may not be the model's usual one.
    """

    rows: Rows
    weights: Floats
    x: Floats
    C: Sparse | None
    into: Transition | None
    out: Transition
    sigma: Floats
    usual_sigma: Floats


@dataclass(frozen=True, eq=False)
class Arrival:
    """The cost weights . (A (x - mean))^2 / 2. Along the rows `exact`, x is its mean.

    With `lead` 0, x is the window's first state. With `lead` 1 it is the state before that.
    It is `initial` until it has taken in a frame. While some of it may be vague, `vague_from` is
    the variance from which that is so.
    """

    A: Sparse
    weights: Floats
    mean: Floats
    vague_from: float | None
    lead: int = 0
    initial: bool = True
    exact: Sparse | None = None

    def absorb(self, frame: Departure) -> Self:
        """The arrival cost once this frame has left."""
        raise NotImplementedError

    def expected(self, held: Constraints, into: Transition | None) -> Floats:
        """The likeliest next state that obeys these equalities."""
        W, mean = self.A, self.mean
        if self.lead and into is not None:
            W, mean = into.link.noise.W, into.predict(mean)
        rows = independent_rows(held.C)
        factor = factored([W, held.C[rows]], np.r_[np.ones(len(mean)), np.full(rows.sum(), np.inf)])
        return mean + factor.fit(np.r_[np.zeros(len(mean)), (held.lower - held.C @ mean)[rows]])

    @cached_property
    def vague(self) -> Sparse | None:
        return None if self.vague_from is None else vague_directions(self.A, self.vague_from)
