"""The covariance of a fit, taken as that of weighted least squares with its final weights."""

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Mask, Sparse, compact, scale_rows
from ssopt.errors import InputError
from ssopt.fitting.fit import Fit
from ssopt.linalg.factor import Factor, RankError
from ssopt.linalg.rank import independent_rows
from ssopt.linalg.selected_inverse import factored, fit_variances

_UNKNOWN = 10.0  # radians or per unit
_LEAST_WEIGHT = 1e-6  # as in re-weighting, so that a state whose readings are rejected has a bar


def held_rows(fit: Fit, binding: bool) -> Mask:
    """Independent constraints that are equalities or, with `binding`, at a limit."""
    if (given := fit.program.constraints) is None:
        return np.zeros(0, bool)
    # Move limits may follow the program's own constraints.
    count, check = len(given.lower), fit.check
    assert check.exact is not None and check.binding is not None
    held = check.exact[:count].copy()
    if binding and check.binding[:count].any():
        held |= check.binding[:count]
        held[held] = independent_rows(given.C[held])
    return held


def fit_factor(
    fit: Fit, weights: Floats, asked: Sparse | None = None, binding: bool = False
) -> tuple[Factor, Floats]:
    """The terms' rows, then the constraints', then those asked about, and their weights."""
    program = fit.program
    if program.extension is not None:
        raise InputError(
            "Variances are not known for a relaxation, or for a program that has an extension."
        )
    blocks = [term.A for term in program.terms]
    h = np.concatenate([weights, *(term.weights for term in program.terms[1:])])
    if program.constraints is not None:
        blocks.append(program.constraints.C)
        h = np.r_[h, np.where(held_rows(fit, binding), np.inf, 0.0)]
    last = [] if asked is None else [asked]
    idle = np.zeros(0 if asked is None else asked.shape[0])
    try:
        return factored(blocks + last, np.r_[h, idle]), np.r_[h, idle]
    except RankError:
        if len(fit.solved.terms) == len(program.terms):
            raise InputError("Variances are not known where the state is unobservable.") from None
    # Only the model's curvature holds some state. To first order, nothing is known of it.
    h = np.r_[h, np.full(program.size, _UNKNOWN**-2), idle]
    return factored([*blocks, sp.eye_array(program.size, format="csr"), *last], h), h


def _variances(fit: Fit, weights: Floats, asked: Sparse, binding: bool = False) -> Floats:
    factor, h = fit_factor(fit, weights, asked, binding)
    return np.maximum(fit_variances(factor, h, slice(len(h) - asked.shape[0], None)), 0)


def degrees_of_freedom(fit: Fit) -> int:
    """Rows and independent constraints in force, less the unknowns and the rows that test nothing.

    A vague prior tests nothing once the readings have settled its state. Nor does an equality that
    held a frame ago, if the state stands still.
    """
    program, window = fit.program, fit.window
    rows = sum(int(np.count_nonzero(term.weights)) for term in program.terms)
    held = int(np.count_nonzero(held_rows(fit, True)))
    degrees = rows + held - program.size
    if (arrival := window.arrival) is None:
        return degrees
    links = [step.link for step in window.transitions]
    crossed = [frame.transition.link for frame in window.frames if frame.transition]
    if held and all(link.still.all() and link.noise.vague is None for link in crossed):
        own = np.count_nonzero(held_rows(fit, False)) - sum(
            len(k.rows(window.layout.shared).exact) for k in links
        )
        first = (
            window.assembler.equalities(window.state(fit.solution.x)) if arrival.initial else None
        )
        degrees -= int(own - (0 if first is None else independent_rows(first.C).sum()))
    vague = [] if arrival.vague is None else [arrival.vague @ program.terms[-1].A]
    for k, link in enumerate(links):
        if link.noise.vague is not None:
            process = scale_rows(program.terms[1].A, np.sqrt(program.terms[1].weights))
            vague.append(link.noise.vague @ process[k * window.n : (k + 1) * window.n])
    if vague:
        asked = compact(sp.vstack(vague, "csr"))
        degrees -= round(float(np.sum(1 - _variances(fit, program.terms[0].weights, asked, True))))
    return degrees


def _weights(fit: Fit) -> Floats:
    term = fit.program.terms[0]
    return term.weights * np.maximum(term.loss.information(fit.residual), _LEAST_WEIGHT)


def deviations(fit: Fit, of: Sparse) -> Floats:
    """The standard deviation of each row of `of` times the newest state.

    Inequalities are left out: a limit that binds says little of how far inside it the truth is.
    """
    asked = fit.window.placed("asked", [of], fit.window.slots[-1:])
    return np.sqrt(_variances(fit, _weights(fit), asked))


def covariance(fit: Fit, of: Sparse, frame: int) -> Floats:
    """The covariance of the rows of `of` times this frame's state. It takes one solve a row."""
    factor = fit_factor(fit, _weights(fit))[0]
    asked = fit.window.placed("asked", [of], [fit.window.slots[frame]])
    rows = (asked[[i]].toarray()[0] for i in range(asked.shape[0]))
    block = np.array([asked @ factor.inverse_times(row) for row in rows])
    return (block + block.T) / 2
