"""Which loops a window needs: none, re-weighting, Gauss-Newton, or both."""

from dataclasses import replace
from typing import Literal

from ssopt.estimators.fit import Fit, residual
from ssopt.estimators.gauss_newton import gauss_newton
from ssopt.estimators.reweighting import reweight, reweighted
from ssopt.estimators.window import QUADRATIC, Window
from ssopt.formulation.losses import Huber, Loss
from ssopt.formulation.program import Program
from ssopt.solvers.base import Solution
from ssopt.solvers.session import Session

# Where re-weighting starts: the convex loss's optimum, the window's guess, or least squares.
Opening = Literal["convex", "guess", "quadratic"]

_REWEIGHTING = 1e-6, 200
_GAUSS_NEWTON = 1e-6, 100
_OPENING = 1e-4, 100


class Minimiser:
    def __init__(
        self, session: Session, loss: Loss, tolerance: float | None, limit: int | None
    ) -> None:
        self.session, self.loss = session, loss
        self._opener = loss if loss.convex else loss.convex_start()
        self._reweighting = tolerance or _REWEIGHTING[0], limit or _REWEIGHTING[1]
        self._gauss_newton = tolerance or _GAUSS_NEWTON[0], limit or _GAUSS_NEWTON[1]

    def first_program(self, window: Window, opening: Opening) -> Program:
        x = window.guess()
        if self.loss.convex or opening != "guess":
            return window.program(x, self._first_loss(opening))
        program = window.program(x, self.loss)
        return reweighted(program, residual(program.terms[0], Solution(x)))

    def _first_loss(self, opening: Opening) -> Loss:
        return QUADRATIC if opening == "quadratic" and not self.loss.convex else self._opener

    def minimise(self, window: Window, opening: Opening = "convex", warm: bool = False) -> Fit:
        session, start, history = self.session, Solution(window.guess()), []
        if self.loss.convex or opening != "guess":
            loss = self._first_loss(opening)
            if not window.model.linear:
                fit = self._nonlinear_opening(window, loss, start, warm)
                if self.loss.convex:
                    return fit
                start, history = fit.solution, fit.history
            else:
                program = window.program(start.x, loss)
                if self.loss.convex:
                    solution = session.attempt(program, None)
                    return Fit(window, program, program, *session.certify(program, solution))
                start = self._linear_opening(window, program)
        fit = self.descend(window, start, plain=opening != "convex")
        return replace(fit, history=history + fit.history) if history else fit

    def descend(self, window: Window, start: Solution, plain: bool = False) -> Fit:
        """Re-weight from this start to the nearest minimum."""
        session, loss, settings = self.session, self.loss, self._reweighting
        if window.model.linear:
            return reweight(session, window, loss, start, *settings, plain)
        return gauss_newton(session, window, loss, start, *settings, reweighting=True)

    def _linear_opening(self, window: Window, program: Program) -> Solution:
        session = self.session
        if session.solver.refusal(program) is None:
            return session.attempt(program, None, rough=type(program.terms[0].loss) is Huber)
        # A solver of least squares alone gets to the convex start by re-weighting as well.
        start = session.attempt(window.program(window.guess(), QUADRATIC), None)
        return reweight(session, window, self._opener, start, *self._reweighting).solution

    def _nonlinear_opening(self, window: Window, loss: Loss, start: Solution, warm: bool) -> Fit:
        session, settings = self.session, self._gauss_newton
        if self.loss.convex:
            return gauss_newton(session, window, loss, start, *settings, warm=warm)
        refused = session.solver.refusal(window.program(start.x, loss)) is not None
        return gauss_newton(
            session, window, loss, start, *_OPENING, reweighting=refused, only_a_start=True
        )
