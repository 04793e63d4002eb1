"""A first guess at the bus angles, from one linear estimate."""

import numpy as np
import qdldl
import scipy.sparse as sp

from ssopt.arrays import Floats, scale_rows
from ssopt.grid.angles import angle_equations, incidence, phase_shifts, stiffness
from ssopt.models.base import GridModel

# The spread of the angle across a branch that no power reading speaks of, in radians.
_BRANCH_SPREAD = 0.3
# Losses and magnitudes make the linear equations this wrong, in radians, however good the meter.
_MODEL_ERROR = 1e-3


def start_angles(model: GridModel, z: Floats) -> Floats:
    """Angles that fit the active powers and the phase shifts, turned to meet the phasors."""
    net, places = model.net, model._places
    used = np.flatnonzero(model.meters.of_type("p") & ~np.isnan(z))
    H, c = angle_equations(
        net, stiffness(net), places.bus[used], places.end[used], np.zeros(len(used), bool)
    )
    scale = 1 / np.hypot(model.sigma[used], _MODEL_ERROR * abs(H).sum(axis=1) / 2)
    references = sp.eye_array(net.n_buses, format="csr")[net._references]
    A = sp.vstack([scale_rows(H, scale), incidence(net) / _BRANCH_SPREAD, references]).tocsr()
    b = np.r_[
        # A reading that asks for more than a radian is a gross error.
        np.clip((z[used] - c) * scale, -1 / _MODEL_ERROR, 1 / _MODEL_ERROR),
        phase_shifts(net) / _BRANCH_SPREAD,
        net._case_angles[net._references],
    ]
    angles = qdldl.Solver((A.T @ A).tocsc()).solve(A.T @ b)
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
