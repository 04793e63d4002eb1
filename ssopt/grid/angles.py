"""Active power as a linear function of the bus angles."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from ssopt.arrays import Complexes, Floats, Ints, Mask, Sparse, scale_rows, wrap
from ssopt.grid.network import Network


def incidence(net: Network) -> Sparse:
    """Branches by buses: +1 at the from end, -1 at the to end. An open branch's row is empty."""
    rows = np.flatnonzero(net.closed)
    f, t = (end[rows] for end in net.end_positions)
    signs = np.repeat([1.0, -1.0], len(rows))
    shape = (len(net.closed), net.n_buses)
    return sp.csr_array((signs, (np.r_[rows, rows], np.r_[f, t])), shape=shape)


def phase_shifts(net: Network) -> Floats:
    """Branch shifts in radians, with whole turns taken out so that they add up around loops.

    To the AC equations 330 degrees are -30. A linear model would drive a huge flow around a
    loop that has one of each.
    """
    shift = wrap(np.radians(net.branch_values["shift"])) * net.closed
    if np.abs(shift).max(initial=0) < np.pi / 4:
        return shift
    across = incidence(net) @ _along_tree(net, shift)
    return across + wrap(shift - across)


def no_load_angles(net: Network) -> Floats:
    """The angles that the phase shifts alone give, with each island's reference at zero."""
    return _along_tree(net, phase_shifts(net))


def no_load_magnitudes(net: Network) -> Floats:
    """Those that the ratios alone give, with each island's reference at one."""
    return np.exp(_along_tree(net, np.log(np.where(net.closed, net.branch_values["ratio"], 1))))


def unwrapped_angles(net: Network, V: Complexes) -> Floats:
    """The angles of V, on the turns that keep them close across each branch."""
    angles, shift = np.angle(V), phase_shifts(net)
    roots = net.references
    base = net.case_angles[roots] + wrap(angles[roots] - net.case_angles[roots])
    walked = base[net.island] + _along_tree(net, shift + wrap(incidence(net) @ angles - shift))
    return angles + 2 * np.pi * np.round((walked - angles) / (2 * np.pi))


def _along_tree(net: Network, drop: Floats) -> Floats:
    """Bus angles from each branch's drop, summed outward from the references."""
    f, t = net.end_positions
    parent = dijkstra(
        net.graph, indices=net.references, unweighted=True, min_only=True,
        return_predecessors=True,
    )[1]  # fmt: skip
    angle = np.zeros(net.n_buses)
    down, up = net.closed & (parent[t] == f), net.closed & (parent[f] == t)
    angle[t[down]], angle[f[up]] = -drop[down], drop[up]
    parent = np.where(parent < 0, np.arange(net.n_buses), parent)
    while (parent != parent[parent]).any():  # sum along the tree by pointer doubling
        angle, parent = angle + angle[parent], parent[parent]
    return angle


def stiffness(net: Network) -> Floats:
    """Each branch's flow per radian, roughly. Unlike 1/x it is finite on a purely resistive one."""
    r, x, ratio = (net.branch_values[name] for name in ("r", "x", "ratio"))
    impedance = np.where(net.closed, np.hypot(r, x) * ratio, np.inf)
    return np.where(x < 0, -1.0, 1.0) / impedance


def angle_equations(
    net: Network, susceptance: Floats, bus: Ints, end: Ints, is_angle: Mask
) -> tuple[Sparse, Floats]:
    """H and c of readings = H angles + c, for angle and active-power meters at these places."""
    n, A = net.n_buses, incidence(net)
    flow, shifted = scale_rows(A, susceptance), -susceptance * phase_shifts(net)
    H = sp.vstack([sp.eye_array(n, format="csr"), (A.T @ flow).tocsr(), flow, -flow]).tocsr()
    c = np.r_[np.zeros(n), A.T @ shifted + net.live_buses["gs"].to_numpy(), shifted, -shifted]
    rows = np.where(end < 0, np.where(is_angle, 0, n) + bus, 2 * n + end)
    return H[rows], c[rows]
