"""Re-weighting's passes but the last, for a solver that can refit a few rows at little cost.

They follow the same path as whole programs would, so they end in the same local minimum. Nothing
here is checked: the last pass is a whole program, and is followed by more if it still moves.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from ssopt.arrays import Floats, Ints, largest
from ssopt.fitting import anchors
from ssopt.fitting.reweighting import LEAST_WEIGHT, Lookahead
from ssopt.fitting.stopping import Stop
from ssopt.formulation.losses import Loss
from ssopt.formulation.program import Program
from ssopt.linalg.refit import Refit
from ssopt.solvers.session import Session

# A step of so many deviations is left out. That is no more than rounding, since rounding is all it
# takes for two like readings to begin to slide off the saddle between them.
_RESTING = 1e-12
# A past tells such readings apart, so a step may then be so many deviations, times the tolerance.
_RESTING_WITH_A_PAST = 20.0
# A start may be off by so many sigmas. If that takes more passes, Newton does better.
_ROUGH, _ROUGH_PASSES = 1.0, 12


class Approach:
    """From `start` to `x`, on the rows of a quadratic program. `history` has the last descent."""

    def __init__(
        self, session: Session, refit: Refit, squares: Program, start: Floats, stop: Stop
    ) -> None:
        self._session, self._refit, self._squares, self._stop = session, refit, squares, stop
        self._m, self._spread = len(squares.terms[0].b), session.spread(squares)
        self._start = self.x = start
        self._opening = session.system.evaluate(start)[0]
        self._tied = np.ones(self._m, bool)  # the readings that the last descent moved
        self.history: list[dict[str, float]] = []

    @classmethod
    def of(cls, session: Session, squares: Program, start: Floats, stop: Stop) -> Self | None:
        session.spread(squares)  # which may use the same factor, the first time
        refit = session.refit(squares)
        return None if refit is None else cls(session, refit, squares, start, stop)

    def roughly(self, loss: Loss, trust: Floats) -> Floats | None:
        """Near a convex loss's optimum, where each reading counts only as far as it is trusted."""
        refit, x, weights, lookahead = self._refit, self.x, trust, Lookahead(loss)
        refit.start(self._opening, _ROUGH)
        for _ in range(_ROUGH_PASSES):
            own = weights[rows := (weights != 1).nonzero()[0]]
            if (found := refit.step(rows, own, own * refit.r[rows])) is None:
                return None
            self._session.iterations += 1
            x, first = x + found[0], weights is trust
            if not first and largest(np.abs(found[1])) < _ROUGH:
                break
            lookahead(refit.r)
            weights = np.maximum(lookahead.weights * trust, LEAST_WEIGHT)
        else:
            return None
        return x

    def descend(self, loss: Loss, tracked: bool) -> bool:
        """Whether it has come to a minimum."""
        resting = _RESTING_WITH_A_PAST * self._stop.tolerance if tracked else _RESTING
        self._refit.start(self._opening, resting)
        return any(self._passes(Lookahead(loss)))

    def again(self, loss: Loss, changed: Ints) -> bool:
        """Descend once more, with another loss on these rows. Only their islands begin again."""
        columns, self._tied = self._refit.islands(changed)
        self.x = np.where(columns, self._start, self.x)
        self._refit.start(self._session.system.evaluate(self.x)[0], 0.0, changed)
        # Readings that slid off a saddle while the others settled get as long to do so again.
        others, passes = np.setdiff1d(self._reduced, changed), len(self.history)
        ceiling = 2 * self._weights[others] + LEAST_WEIGHT
        return any(
            still and (len(self.history) >= passes or (self._weights[others] < ceiling).all())
            for still in self._passes(Lookahead(loss))
        )

    def _passes(self, lookahead: Lookahead) -> Iterator[bool]:
        """After each pass, whether x has stopped. One is left for the whole program."""
        session, stop, self.history = self._session, self._stop, []
        while len(self.history) < stop.limit - 1:
            lookahead.active &= len(self.history) < stop.limit // 4
            lookahead(r := self._refit.r)
            self._weights = lookahead.weights
            rows = self._reduced = (self._weights != 1).nonzero()[0]
            weights = self._weights[rows]
            found = self._refit.step(rows, np.maximum(weights, LEAST_WEIGHT), weights * r[rows])
            if found is None:
                return
            self.x = self.x + (step := found[0])
            self.history.append({"step": (longest := largest(np.abs(step)))})
            session.iterations += 1
            yield stop.is_near(longest) and stop.reached(session, self._squares, self.x, step)

    def program(self, loss: Loss) -> Program:
        """The program with this loss on its readings."""
        first, *rest = self._squares.terms
        return replace(self._squares, terms=(replace(first, loss=loss), *rest))

    def needed(self, start: Loss) -> Ints:
        """As `anchors.needed`, among the readings that the last descent moved."""
        rows, after = self._reduced[self._tied[self._reduced]], self._refit.r
        if not (len(rows) and self._session.full_rank):
            return rows[:0]
        kept = self._squares.terms[0].weights[rows] * np.maximum(self._weights[rows], LEAST_WEIGHT)
        if start.full_weight_within(self._m) is None:
            at_first = start.signed_weight(after)[rows]
        else:
            at_first = start.on_rows(rows).signed_weight(after[rows])
        return anchors.needed_among(
            rows[anchors.rejected(kept, at_first)], self._session.system.gain,
            self._refit.response, self._spread, self._opening, after,
        )  # fmt: skip
