"""The covariance of a fit, taken as that of weighted least squares with its final weights."""

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Sparse, compact, with_values
from ssopt.diagnostics.residuals import ResidualCovariance
from ssopt.errors import InputError
from ssopt.estimators.fit import Fit
from ssopt.formulation.losses import Absolute, Chebyshev
from ssopt.linalg.augmented import reciprocal
from ssopt.linalg.factor import Factor, RankError
from ssopt.linalg.gain import Gain
from ssopt.linalg.selected_inverse import factored, fit_variances
from ssopt.models.base import GridModel


def _factor(fit: Fit, weights: Floats, asked: Sparse | None = None) -> tuple[Factor, Floats]:
    """Equalities count as very exact readings. Inequalities are left out."""
    program = fit.program
    if program.extension is not None:
        raise InputError("Variances are not known for a program that has an extension.")
    blocks = [term.A for term in program.terms]
    h = np.concatenate([weights, *(term.weights for term in program.terms[1:])])
    if (given := program.constraints) is not None and (given.lower == given.upper).any():
        C = given.C[given.lower == given.upper]
        diagonal = Gain(blocks).diagonal(h)
        variance = reciprocal(np.where(diagonal > 0, diagonal, np.median(diagonal)))
        blocks.append(C)
        h = np.r_[h, 1e4 * reciprocal(with_values(C, C.data**2) @ variance)]
    if asked is not None:
        blocks.append(asked)
        h = np.r_[h, np.zeros(asked.shape[0])]
    try:
        return factored(blocks, h), h
    except RankError:
        raise InputError("Variances are not known where the state is unobservable.") from None


def residual_covariance(fit: Fit) -> ResidualCovariance:
    present = fit.program.terms[0].weights
    return ResidualCovariance(*_factor(fit, present), len(present))


def degrees_of_freedom(fit: Fit) -> int:
    """Readings, process and arrival rows and independent equalities, less the unknowns."""
    program = fit.program
    rows = sum(int(np.count_nonzero(term.weights)) for term in program.terms)
    if (given := program.constraints) is not None:
        rows += int(np.count_nonzero(given.lower == given.upper))
    return rows - program.size


def deviations(fit: Fit, of: Sparse) -> Floats:
    """The standard deviation of each row of `of` times the newest state."""
    term, window = fit.program.terms[0], fit.window
    if type(term.loss) is Chebyshev:
        raise InputError("Error bars are not known for the Chebyshev loss.")
    # Under Gaussian noise, LAV's variance tends to pi/2 times that of least squares.
    weights = term.weights * 2 / np.pi if type(term.loss) is Absolute else fit.weights
    shifted = of.data, of.indices + window.size - window.n, of.indptr
    asked = compact(sp.csr_array(shifted, shape=(of.shape[0], window.size)))
    factor, h = _factor(fit, np.maximum(weights, 1e-6 * term.weights), asked)
    return np.sqrt(np.maximum(fit_variances(factor, h, slice(len(h) - of.shape[0], None)), 0))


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
