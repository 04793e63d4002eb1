"""The covariance of a fit, taken as that of weighted least squares with its final weights."""

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Mask, Sparse, compact, scale_rows
from ssopt.diagnostics.residuals import ResidualCovariance
from ssopt.errors import InputError
from ssopt.fitting.fit import Fit
from ssopt.linalg.augmented import reciprocal
from ssopt.linalg.factor import Factor, RankError
from ssopt.linalg.rank import independent_rows
from ssopt.linalg.selected_inverse import factored, fit_variances
from ssopt.models.base import GridModel

_UNKNOWN = 10.0  # radians or per unit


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


def _factor(
    fit: Fit, weights: Floats, asked: Sparse | None = None, binding: bool = False
) -> tuple[Factor, Floats]:
    """The terms' rows, then the constraints', then those asked about, and their weights."""
    program = fit.program
    if program.extension is not None:
        raise InputError("Variances are not known for a program that has an extension.")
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
    factor, h = _factor(fit, weights, asked, binding)
    return np.maximum(fit_variances(factor, h, slice(len(h) - asked.shape[0], None)), 0)


def residual_covariance(fit: Fit, binding: bool = True) -> ResidualCovariance:
    """A limit that binds moves the residuals as an equality does, so it counts as one."""
    present = fit.program.terms[0].weights
    return ResidualCovariance(*_factor(fit, present, None, binding), len(present))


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
    process, vague = arrival.process, []
    if held and process.A is None and process.vague is None:
        each = np.count_nonzero(held_rows(fit, False)) // window.states
        degrees -= int(each) * (window.states - arrival.initial)
    if process.vague is not None and window.states > 1:
        links = program.terms[1]
        every = sp.kron(sp.eye_array(window.states - 1), process.vague)
        vague.append(every @ scale_rows(links.A, np.sqrt(links.weights)))
    if arrival.vague is not None:
        vague.append(arrival.vague @ program.terms[-1].A)
    if vague:
        asked = compact(sp.vstack(vague, "csr"))
        leverage = _variances(fit, program.terms[0].weights, asked, True)
        degrees -= round(float(np.sum(1 - leverage)))
    return degrees


def deviations(fit: Fit, of: Sparse) -> Floats:
    """The standard deviation of each row of `of` times the newest state.

    Inequalities are left out: a limit that binds says little of how far inside it the truth is.
    """
    term, window = fit.program.terms[0], fit.window
    weights = term.weights * term.loss.information(fit.residual)
    shifted = of.data, of.indices + window.size - window.n, of.indptr
    asked = compact(sp.csr_array(shifted, shape=(of.shape[0], window.size)))
    return np.sqrt(_variances(fit, np.maximum(weights, 1e-6 * term.weights), asked))


def polar_derivatives(model: GridModel, x: Floats) -> Sparse:
    """The derivatives of every bus's magnitude, then of every angle, by the state."""
    n, at, V = model.net.n_buses, model._state_positions, model.phasors(x)
    vm, direction = np.abs(V)[at], np.exp(-1j * np.angle(V))[at]
    # dV along the phasor (real part) and across it (imaginary part), for a unit of each state.
    kinds = [model.state_types == kind for kind in ("v_re", "v_im", "vm", "va")]
    moves = np.select(kinds, [direction, 1j * direction, 1 + 0 * direction, 1j * vm])
    states = np.arange(len(at))
    entries = np.r_[moves.real, moves.imag * reciprocal(vm)]
    return sp.csr_array((entries, (np.r_[at, n + at], np.r_[states, states])), (2 * n, len(at)))
