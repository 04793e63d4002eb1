"""A first guess at the bus voltages, from what the readings say of the drop along each branch."""

import numpy as np
import qdldl
import scipy.sparse as sp

from ssopt.arrays import Complexes, Floats, Ints, scale_rows, sums, wrap
from ssopt.grid.angles import angle_equations, incidence, no_load_angles, phase_shifts, stiffness
from ssopt.grid.network import Network
from ssopt.linalg.augmented import reciprocal
from ssopt.models.balanced.grid import GridModel

# The spread of the drop along a branch that no power reading speaks of, and of a magnitude.
_BRANCH_SPREAD, _LEVEL_SPREAD = 0.3, 0.05
# However good the meter, the drop that it suggests is this wrong, in radians or per unit.
_MODEL_ERROR = 1e-3
# All three shrink on a stiff branch, down to this share. Less would ruin the conditioning.
_STIFFEST = 1e-3


def start_voltages(model: GridModel, z: Floats, loaded: bool = True) -> tuple[Floats, Floats]:
    """Magnitudes and angles that fit the powers and the transformers, turned to meet the phasors.

    Unless `loaded`, no power flows.
    """
    net, places, n = model.net, model._places, model.net.n_buses
    vm, certainty, level = _magnitudes(model, z)
    read = model.meters.of_type("p") & ~np.isnan(z) & loaded
    flows = np.flatnonzero(read & (places.end >= 0))
    branch = np.tile(np.cumsum(net.closed) - 1, 2)[places.end[flows]]
    shift, b = phase_shifts(net)[net.closed], stiffness(net)
    give = _give(model, z, b)
    count, own, slack = len(shift), b[net.closed][branch], give[net.closed]
    weights = 1 / ((model.sigma[flows] / own) ** 2 + (_MODEL_ERROR * slack[branch]) ** 2)

    # P alone gives a branch's angle roughly. With Q beside it, both drops follow exactly.
    drops = _exact_drops(model, z, flows, branch, vm)
    exact = np.isfinite(drops)
    rough = z[flows] / np.where(places.end[flows] < len(net.closed), own, -own)
    # A reading that asks for more than a radian is a gross error.
    beyond = np.clip(
        np.where(exact, wrap(np.where(exact, drops.imag, 0) - shift[branch]), rough), -1, 1
    )
    # The angles are found as changes from those at no load, which may be half a turn apart.
    idle = no_load_angles(net) if np.abs(shift).max(initial=0) > np.pi / 8 else np.zeros(n)
    f, t = (end[net.closed] for end in net.end_positions)
    weight = sums(branch, weights, count) + (_BRANCH_SPREAD * slack) ** -2
    pull = weight * (shift - idle[f] + idle[t]) + sums(branch, weights * beyond, count)
    anchor = np.bincount(net.references, minlength=n) * weight.max(initial=1)
    G, rhs = _laplacian(net, weight, pull, anchor, np.zeros(n))

    # An injection says more only where some branch has no flow reading.
    unread = np.bincount(branch, minlength=count) == 0
    wanted = np.bincount(np.r_[f[unread], t[unread]], minlength=n) > 0
    used = np.flatnonzero(read & (places.end < 0) & wanted[places.bus])
    empty = net.positions(model.zero_injection) if model.zero_injection and loaded else used[:0]
    if len(at := np.r_[places.bus[used], empty[wanted[empty]]]):
        H, c = angle_equations(net, b, at, np.full(len(at), -1), np.zeros(len(at), bool))
        power, sigma = (np.pad(v[used], (0, len(at) - len(used))) for v in (z, model.sigma))
        reach = (abs(incidence(net)).T @ (np.abs(b) * give))[at]
        scale = 1 / np.hypot(sigma, _MODEL_ERROR * reach)
        A, most = scale_rows(H, scale), abs(H).sum(axis=1) / 2
        G = (G + sp.triu(A.T @ A)).tocsc()
        rhs += A.T @ (np.clip(power - c - H @ idle, -most, most) * scale)
    angles = idle + qdldl.Solver(G, upper=True).solve(rhs)
    angles += (net.case_angles - angles)[net.references][net.island]

    weights, taps = weights * exact, np.log(net.branches["ratio"].to_numpy()[net.closed])
    weight = sums(branch, weights, count) + (_LEVEL_SPREAD * slack) ** -2
    beyond = np.clip(np.where(exact, drops.real - taps[branch], 0), -0.3, 0.3)
    pull = weight * taps + sums(branch, weights * beyond, count)
    G, rhs = _laplacian(net, weight, pull, certainty, np.log(vm / level))
    vm = level * np.exp(qdldl.Solver(G, upper=True).solve(rhs))
    if len(model._synchronised):
        angles += _turns(model, z, vm * np.exp(1j * angles))[net.island]
    return vm, angles


def _give(model: GridModel, z: Floats, b: Floats) -> Floats:
    """How far each branch's drop can go, from 0 to 1. On a stiff one, a small error is a flood."""
    sizes = np.abs(z[model.meters.of_type("p", "q", "im") & ~np.isnan(z)])
    largest = sizes.max(initial=0) or 1.0
    return np.clip(largest / _BRANCH_SPREAD * reciprocal(np.abs(b)), _STIFFEST, 1.0)


def _magnitudes(model: GridModel, z: Floats) -> tuple[Floats, Floats, float]:
    """Each bus's reading or, without a credible one, the usual level; its weight; that level."""
    read = np.flatnonzero(model.meters.of_type("vm") & (z > 0))
    level = np.clip(np.median(z[read]), 0.8, 1.2) if len(read) else 1.0
    read = read[np.abs(z[read] - level) < 0.25]
    vm, spread = np.full(model.net.n_buses, level), np.full(model.net.n_buses, _BRANCH_SPREAD)
    vm[model._places.bus[read]] = z[read]
    spread[model._places.bus[read]] = np.maximum(model.sigma[read], _MODEL_ERROR)
    return vm, spread**-2, float(level)


def _exact_drops(model: GridModel, z: Floats, flows: Ints, branch: Ints, vm: Floats) -> Complexes:
    """log(V_from / V_to) from each of these P readings; not finite if its end has no Q reading."""
    net, places = model.net, model._places
    q = np.full(2 * len(net.closed) + 1, np.nan)
    reactive = model.meters.of_type("q")
    q[places.end[reactive]] = z[reactive]
    at_from = places.end[flows] < len(net.closed)
    ff, ft, tf, tt = (port[branch] for port in net.admittance.ports)
    admittance = (z[flows] - 1j * q[places.end[flows]]) / vm[places.bus[flows]] ** 2
    with np.errstate(all="ignore"):
        far = (admittance - np.where(at_from, ff, tt)) / np.where(at_from, ft, tf)
        return np.where(at_from, -1, 1) * (np.log(np.abs(far)) + 1j * np.angle(far))


def _laplacian(
    net: Network, weight: Floats, pull: Floats, anchor: Floats, target: Floats
) -> tuple[sp.csc_array, Floats]:
    """The upper normal equations for drops of pull / weight, with each bus drawn to its target."""
    (f, t), n = (end[net.closed] for end in net.end_positions), net.n_buses
    diagonal = anchor + sums(f, weight, n) + sums(t, weight, n)
    rows, columns = np.r_[np.minimum(f, t), :n], np.r_[np.maximum(f, t), :n]
    G = sp.csc_array((np.r_[-weight * (1 + (f == t)), diagonal], (rows, columns)), shape=(n, n))
    return G, anchor * target + sums(f, pull, n) - sums(t, pull, n)


def _turns(model: GridModel, z: Floats, V: Complexes) -> Floats:
    """How far each island's phasor readings lead those at these voltages."""
    net, phasors = model.net, model._phasors
    expected = model.checked_measure(model.state(V))
    lead = np.nan_to_num(phasors.signals(z) * phasors.signals(expected).conj())
    # A rough state gives rougher currents, so they count only where there is no voltage.
    votes = np.exp(1j * np.angle(lead)) * (lead != 0) * np.where(phasors.is_voltage, 1, 1e-6)
    total = np.zeros(len(net.references), complex)
    np.add.at(total, net.island[model._places.bus[phasors.rows]], votes)
    return np.angle(total)
