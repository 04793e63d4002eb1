"""A loss that is not convex, as a sequence of weighted least-squares programs."""

from dataclasses import replace

import numpy as np

from ssopt.arrays import Floats
from ssopt.errors import InputError
from ssopt.estimators.fit import Fit, residual
from ssopt.estimators.window import QUADRATIC, Window
from ssopt.formulation.losses import Loss
from ssopt.formulation.program import Program, Term
from ssopt.solvers.base import Solution
from ssopt.solvers.session import Session

_LEAST_WEIGHT = 1e-6


def reweighted(program: Program, r: Floats) -> Program:
    """The quadratic program with the same gradient where the measurement residuals are r.

    A rejected reading keeps a tiny weight, on its fitted value rather than its own. That moves no
    optimum, and a state whose readings are all rejected stays where it is.
    """
    term = program.terms[0]
    weights = np.asarray(term.loss.weight(np.abs(r)), dtype=float)
    if weights.shape != r.shape or not (weights.min() >= 0 and np.isfinite(weights.max())):
        raise InputError(f"{term.loss!r}.weight must give one finite weight >= 0 per residual.")
    kept = np.maximum(weights, _LEAST_WEIGHT)
    b = np.where(weights < kept, term.b - r * (1 - weights / kept), term.b)
    stand_in = Term(term.name, QUADRATIC, term.A, b, term.weights * kept)
    return Program((stand_in, *program.terms[1:]), program.constraints, program.extension)


def reweight(
    session: Session, window: Window, loss: Loss, start: Solution, tolerance: float, limit: int
) -> Fit:
    """Renew the weights until the state moves by less than `tolerance` of its size."""
    program, solution, history = window.program(start.x, loss), start, []
    term, status, solved = program.terms[0], "iteration limit", None
    for _ in range(limit):
        r = residual(term, solution)
        renewed = reweighted(program, r)
        if solved is not None and np.array_equal(renewed.terms[0].weights, solved.terms[0].weights):
            status = "optimal"
            break
        solved, before = renewed, solution
        solution = session.attempt(solved, before.x)
        step = float(np.abs(solution.x - before.x).max())
        history.append({"step": step})
        if step <= tolerance * np.abs(solution.x).max():
            status = "optimal"
            break
    assert solved is not None
    solution = replace(solution, history=start.history + solution.history)
    return Fit(window, program, solved, *session.certify(solved, solution), status, history)
