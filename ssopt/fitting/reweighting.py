"""A loss that is not convex, as a sequence of weighted least-squares programs."""

from dataclasses import replace

import numpy as np

from ssopt.arrays import Floats, Ints, largest
from ssopt.errors import InputError
from ssopt.fitting.fit import Fit, residual
from ssopt.fitting.stopping import Stop
from ssopt.fitting.window import Window
from ssopt.formulation.losses import QUADRATIC, Loss
from ssopt.formulation.program import Program
from ssopt.formulation.terms import Term
from ssopt.solvers.base import Solution
from ssopt.solvers.handover import Relay

LEAST_WEIGHT = 1e-6
_FASTEST, _FARTHEST = 0.97, 0.3  # a rate of convergence, and sigmas
_MANY = 1000  # rows, from which it pays to pick out those that may have lost weight


def _weights(loss: Loss, r: Floats) -> Floats:
    weights = np.array(loss.signed_weight(r), dtype=float)
    if weights.shape != r.shape or not (largest(-weights) <= 0 and largest(weights) < np.inf):
        raise InputError(f"{loss!r}.weight must give one finite weight >= 0 per residual.")
    return weights


class Lookahead:
    """Where each residual is heading, by a secant through its last two passes.

    Plain re-weighting creeps wherever a reading has much leverage, and a large grid always has
    such a reading. Weights taken a little further along the same path save most of those passes.
    `weights` are those of the last answer.
    """

    def __init__(self, loss: Loss, active: bool = True) -> None:
        self._loss, self.active = loss, active
        self._used: list[Floats] = []  # the residuals that the last two passes were weighted for

    def __call__(self, r: Floats) -> Floats:
        if not self._used:
            self._farthest = np.full(len(r), _FARTHEST)
            self._within = self._loss.full_weight_within(len(r)) if len(r) >= _MANY else None
            self._before = self.weights = self._reached = r
        ahead, now, after = r, self._weigh(r), self.weights
        if self.active and len(self._used) == 2:
            rows = (after != now).nonzero()[0]
            rows = rows[(self._before[rows] != after[rows]) & (now[rows] > 0)]
            if len(rows):
                ahead = r.copy()
                ahead[rows] += self._jumps(r[rows], rows)
                if self._within is None:
                    further = _weights(self._loss, ahead)[rows]
                else:
                    further = _weights(self._loss.on_rows(rows), ahead[rows])
                # A weight that the jump leaves as it was would pass for convergence.
                idle = further == after[rows]
                ahead[rows[idle]] = r[rows[idle]]
                now[rows] = np.where(idle, now[rows], further)
        self._used, self._reached = [*self._used[-1:], ahead], r
        self._before, self.weights = after, now
        return ahead

    def reweighted(self, program: Program, r: Floats) -> Program:
        """The next pass's program. Every weight in it has come from the loss itself."""
        ahead = self(r)
        if self._within is None:
            return _with_weights(program, r, self.weights)
        return reweighted(program, r, ahead)

    def _weigh(self, r: Floats) -> Floats:
        if self._within is None:
            return _weights(self._loss, r)
        weights, rows = np.ones(len(r)), (np.abs(r) > self._within).nonzero()[0]
        if len(rows):
            weights[rows] = _weights(self._loss.on_rows(rows), r[rows])
        return weights

    def _jumps(self, r: Floats, rows: Ints) -> Floats:
        earlier, later, reached = self._used[0][rows], self._used[1][rows], self._reached[rows]
        rate = np.minimum(np.maximum((r - reached) / (later - earlier), 0), _FASTEST)
        # Coupled readings can throw each other back and forth, so a turn shortens the jumps.
        self._farthest[rows[(r - later) * (reached - earlier) < 0]] *= 0.5
        farthest = self._farthest[rows]
        return np.minimum(np.maximum((r - later) * rate / (1 - rate), -farthest), farthest)


def reweighted(program: Program, r: Floats, ahead: Floats | None = None) -> Program:
    """The quadratic program with the same gradient where the measurement residuals are r.

    A rejected reading keeps a tiny weight, on its fitted value rather than its own. That moves no
    optimum, and a state whose readings are all rejected stays where it is. The weights are those
    of the residuals `ahead`, if given.
    """
    return _with_weights(program, r, _weights(program.terms[0].loss, r if ahead is None else ahead))


def _with_weights(program: Program, r: Floats, weights: Floats) -> Program:
    term, kept = program.terms[0], np.maximum(weights, LEAST_WEIGHT)
    b = np.where(weights < kept, term.b - r * (1 - weights / kept), term.b)
    stand_in = Term(term.name, QUADRATIC, term.A, b, term.weights * kept)
    return Program((stand_in, *program.terms[1:]), program.constraints, program.extension)


def reweight(
    relay: Relay,
    window: Window,
    program: Program,
    start: Solution,
    stop: Stop,
    plain: bool = False,
    history: list[dict[str, float]] | None = None,
) -> Fit:
    """Renew the weights until no state moves any more. `history` has the passes made so far."""
    solution, history = start, history or []
    term, careful, stop = program.terms[0], False, stop.on(window.layout)
    lookahead = Lookahead(term.loss, not plain)
    opening = residual(term, solution)
    solved = lookahead.reweighted(program, opening)
    while True:
        before, solution = solution, relay.attempt(solved, solution.x)
        if careful:
            solution = relay.certify(solved, solution)[0]
        step = solution.x - before.x
        history.append({"step": largest(np.abs(step))})
        renewed, done = solved, stop.reached(relay.session, solved, solution.x, step)
        if not done:
            # Plain passes cannot raise the cost, so they have the last word.
            lookahead.active &= len(history) < stop.limit // 4
            renewed = lookahead.reweighted(program, residual(term, solution))
            # With the same weights again, only the rejected readings' tiny ones could move it on.
            same = np.array_equal(renewed.terms[0].weights, solved.terms[0].weights)
            done = same and stop.reached(
                relay.session, solved, solution.x, 10 * LEAST_WEIGHT * step
            )
        if done or len(history) == stop.limit:
            solution = replace(solution, history=start.history + solution.history)
            final, verdict = relay.certify(solved, solution)
            sound = final is solution or stop.negligible(
                relay.session, solved, final.x, final.x - solution.x
            )
            if sound or len(history) == stop.limit:
                status = "optimal" if done and sound else "iteration limit"
                return Fit(window, program, solved, final, verdict, status, history, opening)
            # Only the solver's error made the step look small.
            solution, careful = final, True
            renewed = reweighted(program, residual(term, solution))
        solved = renewed
