"""A first guess at the bus angles, from one linear estimate."""

import numpy as np
import qdldl
import scipy.sparse as sp

from ssopt.arrays import Floats, scale_rows
from ssopt.grid.angles import angle_equations, phase_shifts, stiffness
from ssopt.models.base import GridModel

# The spread of the angle across a branch that no power reading speaks of, in radians.
_BRANCH_SPREAD = 0.3
# Losses and magnitudes make the linear equations this wrong, in radians, however good the meter.
_MODEL_ERROR = 1e-3


def start_angles(model: GridModel, z: Floats) -> Floats:
    """Angles that fit the active powers and the phase shifts, turned to meet the phasors."""
    net, places = model.net, model._places
    read = model.meters.of_type("p") & ~np.isnan(z)
    (f, t), n = (end[net._closed] for end in net._ends), net.n_buses
    flows = np.flatnonzero(read & (places.end >= 0))
    branch = np.tile(np.cumsum(net._closed) - 1, 2)[places.end[flows]]
    b, shift = stiffness(net)[net._closed], phase_shifts(net)[net._closed]

    # A branch's flow readings, and the guess that its angle is its shift, make one reading.
    own = b[branch] * np.where(places.end[flows] < len(net._closed), 1, -1)
    weights = 1 / ((model.sigma[flows] / own) ** 2 + _MODEL_ERROR**2)
    weight = np.bincount(branch, weights, len(f)) + _BRANCH_SPREAD**-2
    # A reading that asks for more than a radian is a gross error.
    pull = weight * shift + np.bincount(branch, weights * np.clip(z[flows] / own, -1, 1), len(f))
    diagonal = 1.0 * np.bincount(f, weight, n) + np.bincount(t, weight, n)
    diagonal[net._references] += 1
    rhs = 1.0 * np.bincount(f, pull, n) - np.bincount(t, pull, n)
    rhs[net._references] += net._case_angles[net._references]
    rows, columns = np.r_[np.minimum(f, t), :n], np.r_[np.maximum(f, t), :n]
    G = sp.csc_array((np.r_[-weight * (1 + (f == t)), diagonal], (rows, columns)), shape=(n, n))

    # An injection says more only where some branch has no flow reading.
    unread = np.bincount(branch, minlength=len(f)) == 0
    wanted = np.bincount(np.r_[f[unread], t[unread]], minlength=n) > 0
    used = np.flatnonzero(read & (places.end < 0) & wanted[places.bus])
    if len(used):
        at = places.bus[used], places.end[used], np.zeros(len(used), bool)
        H, c = angle_equations(net, stiffness(net), *at)
        scale = 1 / np.hypot(model.sigma[used], _MODEL_ERROR * abs(H).sum(axis=1) / 2)
        A = scale_rows(H, scale)
        G = (G + sp.triu(A.T @ A)).tocsc()
        rhs += A.T @ np.clip((z[used] - c) * scale, -1 / _MODEL_ERROR, 1 / _MODEL_ERROR)
    angles = qdldl.Solver(G, upper=True).solve(rhs)
    angles += (net._case_angles - angles)[net._references][net._island]
    if len(model._synchronised):
        angles += _turns(model, z, angles)[net._island]
    return angles


def _turns(model: GridModel, z: Floats, angles: Floats) -> Floats:
    """How far each island's phasor readings lead those at these angles."""
    net, phasors = model.net, model._phasors
    expected = model.measure(model.state(np.exp(1j * angles)))
    lead = np.nan_to_num(phasors.signals(z) * phasors.signals(expected).conj())
    # A rough state gives rougher currents, so they count only where there is no voltage.
    votes = np.exp(1j * np.angle(lead)) * (lead != 0) * np.where(phasors.is_voltage, 1, 1e-6)
    total = np.zeros(len(net._references), complex)
    np.add.at(total, net._island[model._places.bus[phasors.rows]], votes)
    return np.angle(total)
