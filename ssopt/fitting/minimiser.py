"""Which loops a window needs: none, re-weighting, Gauss-Newton, or both."""

from dataclasses import replace
from typing import Literal

import numpy as np

from ssopt.arrays import Floats, Ints, Mask
from ssopt.errors import SolverError
from ssopt.fitting import anchors
from ssopt.fitting.approach import Approach
from ssopt.fitting.fit import Fit, residual
from ssopt.fitting.gauss_newton import Stalled, gauss_newton
from ssopt.fitting.reweighting import reweight, reweighted
from ssopt.fitting.stopping import Stop
from ssopt.fitting.window import Window
from ssopt.formulation.losses import QUADRATIC, Loss
from ssopt.formulation.program import Program
from ssopt.solvers.base import Solution
from ssopt.solvers.handover import Relay
from ssopt.solvers.registry import BUILT_IN

# Where re-weighting starts: the convex loss's optimum, the window's guess, or least squares.
Opening = Literal["convex", "guess", "quadratic"]

_TOLERANCE, _PASSES, _STEPS = 1e-6, 200, 100
_OPENING = 1e-4


class Minimiser:
    def __init__(
        self,
        relay: Relay,
        loss: Loss,
        per_unit: bool | Mask,
        tolerance: float | None = None,
        limit: int | None = None,
    ) -> None:
        self.relay, self.loss, self._trusted = relay, loss, True
        self._opener = loss if loss.convex else loss.convex_start()
        self._reweighting = Stop(tolerance or _TOLERANCE, limit or _PASSES, per_unit)
        self._gauss_newton = Stop(tolerance or _TOLERANCE, limit or _STEPS, per_unit)

    def first_program(self, window: Window, opening: Opening) -> Program:
        x = window.guess()
        if self.loss.convex or opening != "guess":
            return window.program(x, self._first_loss(opening))
        program = window.program(x, self.loss)
        return reweighted(program, residual(program.terms[0], Solution(x)))

    def _first_loss(self, opening: Opening) -> Loss:
        return QUADRATIC if opening == "quadratic" and not self.loss.convex else self._opener

    def minimise(self, window: Window, opening: Opening = "convex", warm: bool = False) -> Fit:
        relay, start, history = self.relay, Solution(window.guess()), []
        if self.loss.convex or opening != "guess":
            loss = self._first_loss(opening)
            first = window if self.loss.convex else window.screened()
            if not window.linear:
                fit = self._nonlinear_opening(first, loss, start, warm)
                if self.loss.convex:
                    return fit
                start, history = fit.solution, fit.history
            elif (near := self._trusted_opening(window, first.trust, loss)) is not None:
                start = Solution(near)
            else:
                program = first.program(start.x, loss)
                if self.loss.convex:
                    solution = relay.attempt(program, None)
                    return Fit(window, program, program, *relay.certify(program, solution))
                start = self._linear_opening(first, program)
        if opening == "convex":
            fit = self.descend(window, start)
        else:
            fit = self._reweight(window, self.loss, start, plain=True)
        return replace(fit, history=history + fit.history) if history else fit

    def descend(self, window: Window, start: Solution) -> Fit:
        """Re-weight to the nearest minimum, and again if that rejected readings that it needs."""
        own, opener = (window.tiled(loss) for loss in (self.loss, self._opener))
        loss, held = self.loss, np.zeros(len(window.frames) * window.model.n_meters, bool)

        def anchored(rows: Ints) -> Loss:
            held[rows] = True
            return anchors.Anchored(own, opener, held.copy())

        if approach := self._approach(window, start):
            near = approach.descend(own, window.tracked)
            while near and len(more := approach.needed(opener)):
                near = approach.again(loss := anchored(more), more)
            if near and (fit := self._finished(window, loss, start, approach)):
                return fit
            loss, held[:] = self.loss, False
        while True:
            outcome: Fit | Stalled
            try:
                outcome = self._reweight(window, loss, start)
                solved, after, before = outcome.solved, outcome.residual, outcome.opening
            except Stalled as error:  # perhaps for sliding so far
                after = window.program(error.x, loss).terms[0].residual(error.x)
                program = window.program(start.x, loss)
                before = residual(program.terms[0], start)
                outcome, solved = error, reweighted(program, before, after)
            assert before is not None
            more = anchors.needed(self.relay.session, solved, opener, before, after)
            if not len(more):
                if isinstance(outcome, Stalled):
                    raise outcome
                return outcome
            loss = anchored(more)

    def _approach(self, window: Window, start: Solution) -> Approach | None:
        if not (window.linear and self.relay.session.refits):
            return None
        squares, stop = window.program(start.x, QUADRATIC), self._reweighting.on(window.layout)
        return Approach.of(self.relay.session, squares, start.x, stop)

    def _trusted_opening(self, window: Window, trust: Floats | None, loss: Loss) -> Floats | None:
        """With the gross errors already marked, a few cheap passes come near enough."""
        if trust is None or not (approach := self._approach(window, Solution(window.guess()))):
            return None
        return approach.roughly(window.tiled(loss), trust)

    def _finished(
        self, window: Window, loss: Loss, start: Solution, approach: Approach
    ) -> Fit | None:
        """The checked fit, unless its weights prove too ill-conditioned to trust the approach."""
        near, stop = replace(start, x=approach.x), self._reweighting
        program = approach.program(window.tiled(loss))
        fit = reweight(self.relay, window, program, near, stop, history=approach.history)
        return None if self.relay.session.system.factor.ill_conditioned else fit

    def _reweight(self, window: Window, loss: Loss, start: Solution, plain: bool = False) -> Fit:
        if window.linear:
            program = window.program(start.x, loss)
            return reweight(self.relay, window, program, start, self._reweighting, plain)
        return gauss_newton(self.relay, window, loss, start, self._reweighting, reweighting=True)

    def _solver_takes(self, program: Program) -> bool:
        """A user's solver may fit least squares whatever the loss, and no start is checked."""
        relay = self.relay
        if relay.solver.refusal(program) is not None:
            return False
        if type(relay.solver) in BUILT_IN or program.terms[0].loss.form == "quadratic":
            return True
        if self._trusted:
            try:
                relay.certify(program, relay.attempt(program, None))
            except SolverError:
                self._trusted = False
        return self._trusted

    def _linear_opening(self, window: Window, program: Program) -> Solution:
        relay = self.relay
        if self._solver_takes(program):
            if program.terms[0].loss.form != "huber":
                return relay.attempt(program, None)
            near = None
            if relay.session.refits:
                # A past makes Huber's optimum unique, so that a rougher start leads there too.
                near = relay.session.sketch(program, window.guess() if window.tracked else None)
            return relay.attempt(program, near, rough=True)
        # A solver of least squares alone gets to the convex start by re-weighting as well.
        plain = window.program(window.guess(), QUADRATIC)
        start = relay.certify(plain, relay.attempt(plain, None))[0]
        return self._reweight(window, self._opener, start).solution

    def _nonlinear_opening(self, window: Window, loss: Loss, start: Solution, warm: bool) -> Fit:
        if self.loss.convex:
            return gauss_newton(self.relay, window, loss, start, self._gauss_newton, warm=warm)
        refused = not self._solver_takes(window.program(start.x, loss))
        stop = replace(self._gauss_newton, tolerance=_OPENING, limit=_STEPS)
        return gauss_newton(
            self.relay, window, loss, start, stop, reweighting=refused, only_a_start=True
        )
