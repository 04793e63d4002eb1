"""A first guess at the bus voltages, from what the readings say of the drop along each branch."""

import numpy as np
import qdldl
import scipy.sparse as sp

from ssopt.arrays import Complexes, Floats, Ints, scale_rows, sums, wrap
from ssopt.grid.angles import angle_equations, phase_shifts, stiffness
from ssopt.grid.network import Network
from ssopt.models.base import GridModel

# The spread of the drop along a branch that no power reading speaks of, and of a magnitude.
_BRANCH_SPREAD, _LEVEL_SPREAD = 0.3, 0.05
# However good the meter, the drop that it suggests is this wrong, in radians or per unit.
_MODEL_ERROR = 1e-3


def start_voltages(model: GridModel, z: Floats) -> tuple[Floats, Floats]:
    """Magnitudes and angles that fit the powers and phase shifts, turned to meet the phasors."""
    net, places, n = model.net, model._places, model.net.n_buses
    vm, certainty = _magnitudes(model, z)
    read = model.meters.of_type("p") & ~np.isnan(z)
    flows = np.flatnonzero(read & (places.end >= 0))
    branch = np.tile(np.cumsum(net._closed) - 1, 2)[places.end[flows]]
    shift = phase_shifts(net)[net._closed]
    b = stiffness(net)[net._closed][branch]
    weights = 1 / ((model.sigma[flows] / b) ** 2 + _MODEL_ERROR**2)

    # P alone gives a branch's angle roughly. With Q beside it, both drops follow exactly.
    drops = _exact_drops(model, z, flows, branch, vm)
    exact = np.isfinite(drops)
    rough = z[flows] / np.where(places.end[flows] < len(net._closed), b, -b)
    # A reading that asks for more than a radian is a gross error.
    beyond = np.clip(
        np.where(exact, wrap(np.where(exact, drops.imag, 0) - shift[branch]), rough), -1, 1
    )
    weight = sums(branch, weights, len(shift)) + _BRANCH_SPREAD**-2
    pull = weight * shift + sums(branch, weights * beyond, len(shift))
    anchor = np.bincount(net._references, minlength=n)
    G, rhs = _laplacian(net, weight, pull, anchor, net._case_angles)

    # An injection says more only where some branch has no flow reading.
    unread = np.bincount(branch, minlength=len(shift)) == 0
    wanted = np.bincount(np.concatenate([e[net._closed][unread] for e in net._ends]), minlength=n)
    if len(used := np.flatnonzero(read & (places.end < 0) & (wanted > 0)[places.bus])):
        at = places.bus[used], places.end[used], np.zeros(len(used), bool)
        H, c = angle_equations(net, stiffness(net), *at)
        scale = 1 / np.hypot(model.sigma[used], _MODEL_ERROR * abs(H).sum(axis=1) / 2)
        A = scale_rows(H, scale)
        G = (G + sp.triu(A.T @ A)).tocsc()
        rhs += A.T @ np.clip((z[used] - c) * scale, -1 / _MODEL_ERROR, 1 / _MODEL_ERROR)
    angles = qdldl.Solver(G, upper=True).solve(rhs)
    angles += (net._case_angles - angles)[net._references][net._island]

    weights = weights * exact
    weight = sums(branch, weights, len(shift)) + _LEVEL_SPREAD**-2
    pull = sums(branch, weights * np.clip(np.where(exact, drops.real, 0), -0.3, 0.3), len(shift))
    G, rhs = _laplacian(net, weight, pull, certainty, np.log(vm))
    vm = np.exp(qdldl.Solver(G, upper=True).solve(rhs))
    if len(model._synchronised):
        angles += _turns(model, z, vm * np.exp(1j * angles))[net._island]
    return vm, angles


def _magnitudes(model: GridModel, z: Floats) -> tuple[Floats, Floats]:
    """Each bus's reading, or the usual one if it has none that can be believed; and its weight."""
    read = np.flatnonzero(model.meters.of_type("vm") & (z > 0))
    level = np.clip(np.median(z[read]), 0.8, 1.2) if len(read) else 1.0
    read = read[np.abs(z[read] - level) < 0.25]
    vm, spread = np.full(model.net.n_buses, level), np.full(model.net.n_buses, _BRANCH_SPREAD)
    vm[model._places.bus[read]] = z[read]
    spread[model._places.bus[read]] = np.maximum(model.sigma[read], _MODEL_ERROR)
    return vm, spread**-2


def _exact_drops(model: GridModel, z: Floats, flows: Ints, branch: Ints, vm: Floats) -> Complexes:
    """log(V_from / V_to) from each of these P readings; not finite if its end has no Q reading."""
    net, places = model.net, model._places
    q = np.full(2 * len(net._closed) + 1, np.nan)
    reactive = model.meters.of_type("q")
    q[places.end[reactive]] = z[reactive]
    at_from = places.end[flows] < len(net._closed)
    ff, ft, tf, tt = (port[branch] for port in net._admittances.ports)
    admittance = (z[flows] - 1j * q[places.end[flows]]) / vm[places.bus[flows]] ** 2
    with np.errstate(all="ignore"):
        far = (admittance - np.where(at_from, ff, tt)) / np.where(at_from, ft, tf)
        return np.where(at_from, -1, 1) * (np.log(np.abs(far)) + 1j * np.angle(far))


def _laplacian(
    net: Network, weight: Floats, pull: Floats, anchor: Floats | Ints, target: Floats
) -> tuple[sp.csc_array, Floats]:
    """The upper normal equations for drops of pull / weight, with each bus drawn to its target."""
    (f, t), n = (end[net._closed] for end in net._ends), net.n_buses
    diagonal = anchor + sums(f, weight, n) + sums(t, weight, n)
    rows, columns = np.r_[np.minimum(f, t), :n], np.r_[np.maximum(f, t), :n]
    G = sp.csc_array((np.r_[-weight * (1 + (f == t)), diagonal], (rows, columns)), shape=(n, n))
    return G, anchor * target + sums(f, pull, n) - sums(t, pull, n)


def _turns(model: GridModel, z: Floats, V: Complexes) -> Floats:
    """How far each island's phasor readings lead those at these voltages."""
    net, phasors = model.net, model._phasors
    expected = model.measure(model.state(V))
    lead = np.nan_to_num(phasors.signals(z) * phasors.signals(expected).conj())
    # A rough state gives rougher currents, so they count only where there is no voltage.
    votes = np.exp(1j * np.angle(lead)) * (lead != 0) * np.where(phasors.is_voltage, 1, 1e-6)
    total = np.zeros(len(net._references), complex)
    np.add.at(total, net._island[model._places.bus[phasors.rows]], votes)
    return np.angle(total)
