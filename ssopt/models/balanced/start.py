"""A first guess at the bus voltages, from what the readings say of the drop along each branch."""

import numpy as np
import qdldl
import scipy.sparse as sp

from ssopt.arrays import Complexes, Floats, Ints, compressed, scale_rows, sums, with_values, wrap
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
    flows = _Flows(
        model, z, np.flatnonzero(read & np.r_[net.closed, net.closed, False][places.end])
    )
    shift, b = phase_shifts(net)[net.closed], stiffness(net)
    give, branch, drops = _give(model, z, b), flows.branch, _Drops(net)
    count, own, slack = len(shift), b[net.closed][branch], give[net.closed]
    weights = 1 / ((flows.sigma / own) ** 2 + (_MODEL_ERROR * slack[branch]) ** 2)

    # The magnitudes come first: a voltmeter's error would put each angle off by twice that share.
    taps, found = np.log(net.branch_values["ratio"][net.closed]), flows.level_drops(vm)
    exact = np.isfinite(found)
    beyond = np.where(exact, found - taps[branch], 0).clip(-0.3, 0.3)
    weight = sums(branch, weights * exact, count) + (_LEVEL_SPREAD * slack) ** -2
    pull = weight * taps + sums(branch, weights * beyond, count)
    solver = qdldl.Solver(drops.matrix(weight, certainty), upper=True)
    vm = level * np.exp(solver.solve(drops.right_side(pull) + certainty * np.log(vm / level)))

    # P alone gives a branch's angle roughly. With Q beside it, both drops follow exactly.
    rough, found = flows.sign * flows.p / own, wrap(flows.angle_drops(vm) - shift[branch])
    # A reading that asks for more than a radian is a gross error.
    beyond = np.where(exact, found, rough).clip(-1, 1)
    # The angles are found as changes from those at no load, which may be half a turn apart.
    idle = no_load_angles(net) if np.abs(shift).max(initial=0) > np.pi / 8 else np.zeros(n)
    f, t = drops.ends
    weight = sums(branch, weights, count) + (_BRANCH_SPREAD * slack) ** -2
    pull = weight * (shift - idle[f] + idle[t]) + sums(branch, weights * beyond, count)
    anchor = np.bincount(net.references, minlength=n) * weight.max(initial=1)
    G, rhs = drops.matrix(weight, anchor), drops.right_side(pull)

    # An injection says more only where some branch has no flow reading.
    unread = np.bincount(branch, minlength=count) == 0
    wanted = np.zeros(n, bool)
    wanted[f[unread]] = wanted[t[unread]] = True
    used = np.flatnonzero(read & (places.end < 0) & wanted[places.bus])
    empty = net.positions(model.zero_injection) if model.zero_injection and loaded else used[:0]
    if len(at := np.concatenate([places.bus[used], empty[wanted[empty]]])):
        H, c = angle_equations(net, b, at, np.full(len(at), -1), np.zeros(len(at), bool))
        power, sigma = (np.pad(v[used], (0, len(at) - len(used))) for v in (z, model.sigma))
        reach = (abs(incidence(net)).T @ (np.abs(b) * give))[at]
        scale = 1 / np.hypot(sigma, _MODEL_ERROR * reach)
        A, most = scale_rows(H, scale), abs(H).sum(axis=1) / 2
        solver = qdldl.Solver((G + sp.triu(A.T @ A)).tocsc(), upper=True)
        rhs += A.T @ (np.clip(power - c - H @ idle, -most, most) * scale)
    else:
        solver.update(G, upper=True)
    angles = idle + solver.solve(rhs)
    angles += (net.case_angles - angles)[net.references][net.island]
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
    level = min(max(float(np.median(z[read])), 0.8), 1.2) if len(read) else 1.0
    read = read[np.abs(z[read] - level) < 0.25]
    vm, spread = np.full(model.net.n_buses, level), np.full(model.net.n_buses, _BRANCH_SPREAD)
    vm[model._places.bus[read]] = z[read]
    spread[model._places.bus[read]] = np.maximum(model.sigma[read], _MODEL_ERROR)
    return vm, spread**-2, level


class _Flows:
    """These P readings on branches, and the drops from end to end that they give with their Q.

    `sign` is 1 at a from end and -1 at a to end. Without a Q, a drop is not finite.
    """

    def __init__(self, model: GridModel, z: Floats, rows: Ints) -> None:
        net, places, count = model.net, model._places, len(model.net.closed)
        end, self._bus = places.end[rows], places.bus[rows]
        self.p, self.sigma, at_from = z[rows], model.sigma[rows], end < count
        self.branch = (net.closed.cumsum() - 1).take(end, mode="wrap")
        self.sign = np.where(at_from, 1.0, -1.0)
        q, reactive = np.full(2 * count + 1, np.nan), model.meters.of_type("q")
        q[places.end[reactive]] = z[reactive]
        ff, ft, tf, tt = (port[self.branch] for port in net.admittance.ports)
        with np.errstate(all="ignore"):
            per_mutual = 1 / np.where(at_from, ft, tf)
            self._loaded = (self.p - 1j * q[end]) * per_mutual
            self._idle = np.where(at_from, ff, tt) * per_mutual

    def _ratios(self, vm: Floats) -> Complexes:
        """The far end's voltage over the near end's."""
        return self._loaded * (1 / vm**2)[self._bus] - self._idle

    def level_drops(self, vm: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return -self.sign * np.log(np.abs(self._ratios(vm)))

    def angle_drops(self, vm: Floats) -> Floats:
        return -self.sign * np.angle(self._ratios(vm))


class _Drops:
    """The normal equations for bus values whose drop along each closed branch is pull / weight."""

    def __init__(self, net: Network) -> None:
        f, t = self.ends = [end[net.closed] for end in net.end_positions]
        n = self._n = net.n_buses
        cells = np.concatenate([np.maximum(f, t) * n + np.minimum(f, t), np.arange(n) * (n + 1)])
        keys, self._cells = np.unique(cells, return_inverse=True)
        starts = keys.searchsorted(n * np.arange(n + 1))
        self._pattern = compressed(sp.csc_array, np.zeros(len(keys)), keys % n, starts, (n, n))

    def matrix(self, weight: Floats, anchor: Floats) -> sp.csc_array:
        """The upper triangle, always on one pattern, with each bus held by its anchor's weight."""
        (f, t), n = self.ends, self._n
        diagonal = anchor + sums(f, weight, n) + sums(t, weight, n)
        entries = np.concatenate([-weight * (1 + (f == t)), diagonal])
        return with_values(self._pattern, sums(self._cells, entries, self._pattern.nnz))

    def right_side(self, pull: Floats) -> Floats:
        return sums(self.ends[0], pull, self._n) - sums(self.ends[1], pull, self._n)


def _turns(model: GridModel, z: Floats, V: Complexes) -> Floats:
    """How far each island's phasor readings lead those at these voltages."""
    net, phasors = model.net, model._phasors
    votes = phasors.votes(z, model.checked_measure(model.state(V)))
    total = np.zeros(len(net.references), complex)
    np.add.at(total, net.island[model._places.bus[phasors.rows]], votes)
    return np.angle(total)
