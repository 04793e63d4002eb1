"""The unknowns that stand for W = V V*, and any product of voltages as a row on them.

W's own entries would not do: a flow is their difference times an admittance of up to a million.
So each link from bus i to j has the current J = y (V_j - t V_i), for an admittance y and a ratio t,
and the unknowns are each bus's |V|^2, then each link's Im(t V_i conj J), then each link's |J|^2.
Beyond a very stiff link, y times the rise in |V|^2 stands in for |V|^2. Last comes the square of
each injected current that is read, since in W that would join all the neighbours of its bus.
"""

from functools import cached_property
from typing import Literal

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra, minimum_spanning_tree

from ssopt.arrays import Complexes, Floats, Ints, Sparse, compact, entry_rows, scale_rows, wrap
from ssopt.grid.angles import incidence, no_load_angles, no_load_magnitudes, phase_shifts, stiffness
from ssopt.grid.network import Network
from ssopt.linalg.patterns import unit_rows
from ssopt.linalg.selected_inverse import factored
from ssopt.models.products import Products
from ssopt.relaxation.cliques import Links, chordal, stiffest_tree

Kind = Literal["socp", "sdp"]
_STIFF = 1e4  # per unit of admittance


class Lifting:
    """`cliques` are the sets of buses on which W must be PSD. `rows` are the products'."""

    def __init__(self, net: Network, products: Products, kind: Kind) -> None:
        self.net, self.n = net, net.n_buses
        links, ratios = _branch_links(net)
        if kind == "sdp":
            links, self.cliques = chordal(self.n, links)
        else:
            self.cliques = [list(pair) for pair in sorted(links)]
        self.cliques = [clique for clique in self.cliques if len(clique) > 1]
        self._links = dict(sorted(links.items()))
        self._i, self._j = i, j = np.array(list(self._links), int).reshape(-1, 2).T
        idle = no_load_magnitudes(net) * np.exp(1j * no_load_angles(net))
        usual = zip(self._links, idle[j] / idle[i], strict=True)
        self._t = np.array([ratios.get(pair, t) for pair, t in usual], complex)
        self._y = np.array(list(self._links.values()))
        wide = np.diff(products.left.indptr) > 2
        self._injected = products.right[wide], products.buses[wide]
        self._first = self.n + 2 * len(i)  # of the injected currents
        self.size = self._first + int(wide.sum())
        rows = self.products(scale_rows(products.left, 1.0 - wide), products.right).real
        own = unit_rows(np.flatnonzero(wide), len(wide)).T @ self._injected_squares
        self.rows = compact(sp.csr_array(rows + own))

    @property
    def _injected_squares(self) -> Sparse:
        return unit_rows(np.arange(self._first, self.size), self.size)

    @cached_property
    def _entries(self) -> Sparse:
        """Rows for W's diagonal, each link's W[i, j], and then each link's W[j, i]."""
        (i, j), t, y, links = (self._i, self._j), self._t, self._y, np.arange(len(self._i))
        at = np.r_[i, j, self.n + links, self.n + len(i) + links]
        values = np.r_[np.abs(t) ** 2 / 2, np.full(len(i), 0.5), 1j / y, -0.5 / y**2]
        upper = sp.csr_array((values / np.tile(t, 4), (np.tile(links, 4), at)), (len(i), self.size))
        rows = sp.vstack([sp.eye_array(self.n, self.size), upper, upper.conj()], "csr")
        parents, scale = self._stiff_forest
        squares = power = sp.diags_array(1 / scale, format="csr")
        while (power := parents @ power).nnz:
            squares = squares + power
        return sp.csr_array(rows @ squares)

    @cached_property
    def _stiff_forest(self) -> tuple[Sparse, Floats]:
        """M and s, by which the unknowns are s (v - M v), for the plain ones v."""
        stiff, shape = self._y > _STIFF, (self.size, self.size)
        graph = sp.csr_array((1 / self._y[stiff], (self._i[stiff], self._j[stiff])), shape)
        forest = minimum_spanning_tree(graph)
        roots = np.unique(connected_components(forest, directed=False)[1], return_index=True)[1]
        parent = dijkstra(forest, False, roots, True, min_only=True)[1].astype(int)
        child, scale = np.flatnonzero(parent >= 0), np.ones(self.size)
        links = self._link(child, parent[child])
        ratios = np.abs(self._t[links]) ** np.where(child > parent[child], 2, -2)
        scale[child] = self._y[links]
        return sp.csr_array((ratios, (child, parent[child])), shape), scale

    def _link(self, i: Ints, j: Ints) -> Ints:
        """The number of the link between these buses, or -1."""
        known, keys = self._i * self.n + self._j, np.minimum(i, j) * self.n + np.maximum(i, j)
        at = known.searchsorted(keys)
        return np.where(np.append(known, -1)[at] == keys, at, -1)

    def has(self, i: Ints, j: Ints) -> np.ndarray:
        return (i == j) | (self._link(i, j) >= 0)

    def entries(self, i: Ints, j: Ints) -> Sparse:
        """Complex rows for these entries of W."""
        return self._entries[self._place(i, j)]

    def _place(self, i: Ints, j: Ints) -> Ints:
        return np.where(i == j, i, self.n + self._link(i, j) + len(self._i) * (i > j))

    def products(self, left: Sparse, right: Sparse) -> Sparse:
        """Complex rows for (left V) conj(right V)."""
        rows, i, j, values = _pairs(left, right)
        shape = left.shape[0], self._entries.shape[0]
        picked = sp.csr_array((values, (rows, self._place(i, j))), shape)
        found, sizes = picked @ self._entries, abs(picked) @ abs(self._entries)
        # What is left where terms cancel is rounding error, and would only fill the factor.
        parts = (M.multiply(abs(M) > 2e-15 * sizes) for M in (found.real, found.imag))
        return sp.csr_array(next(parts) + 1j * next(parts))

    @cached_property
    def blocks(self) -> dict[int, Sparse]:
        """By size, each clique's T W T* row by row, for T V = one voltage and a tree's drops.

        Each drop is scaled so that its square is what the meters see of it: the branch's loss or,
        if that is read, its current's square. Noise then moves all of a block's entries as much.
        Larger blocks mix both kinds, and solve best halfway.
        """
        found, links, y = {}, np.arange(len(self._i)), self._y
        seen = abs(self.rows[:, self._first - len(y) : self._first]).max(axis=0).toarray().ravel()
        beyond_loss = np.maximum(np.minimum(seen, 1) * y, 1)
        at = np.tile(links, 2), np.r_[self._j, self._i]
        drops = sp.csr_array((np.r_[np.ones(len(y)), -self._t], at), (len(y), self.n))
        for size in sorted({len(clique) for clique in self.cliques}):
            scale = np.sqrt(y * beyond_loss ** (1 if size == 2 else 0.5))
            every = sp.vstack([sp.eye_array(self.n), scale_rows(drops, scale)], "csr")
            own = [clique for clique in self.cliques if len(clique) == size]
            trees = np.array([stiffest_tree(clique, self._links) for clique in own])
            T = np.c_[[c[0] for c in own], self.n + self._link(trees[..., 0], trees[..., 1])]
            left, right = T.repeat(size, axis=1).ravel(), np.tile(T, size).ravel()
            found[size] = self.products(every[left], every[right])
        currents, buses = self._injected
        if len(buses):  # |V|^2 |I|^2 >= |S|^2
            S = self.products(unit_rows(buses, self.n), currents)
            rows = sp.vstack([self.squares[buses], S, S.conj(), self._injected_squares], "csr")
            rows = rows[np.arange(4 * len(buses)).reshape(4, -1).T.ravel()]
            found[2] = sp.vstack([found[2], rows], "csr") if 2 in found else rows
        return found

    def lifted(self, V: Complexes) -> Floats:
        near = self._t * V[self._i]
        J = self._y * (V[self._j] - near)
        currents = np.r_[J, self._injected[0] @ V]
        plain = np.r_[np.abs(V) ** 2, (near * J.conj()).imag, np.abs(currents) ** 2]
        parents, scale = self._stiff_forest
        return np.asarray(scale * (plain - parents @ plain))

    @cached_property
    def squares(self) -> Sparse:
        """Rows for each bus's |V|^2."""
        return compact(sp.csr_array(self._entries[: self.n].real))

    def voltages(self, x: Floats) -> Complexes:
        """The angles fit those of W on the branches, each weighted as its flow would be."""
        net, closed = self.net, np.flatnonzero(self.net.closed)
        across = np.angle(self.entries(*(end[closed] for end in net.end_positions)) @ x)
        shifts, references = phase_shifts(net)[closed], net.references
        rows = [compact(incidence(net)[closed]), unit_rows(references, self.n)]
        weights = np.r_[stiffness(net)[closed] ** 2, np.full(len(references), np.inf)]
        targets = np.r_[shifts + wrap(across - shifts), net.case_angles[references]]
        angles = factored(rows, weights).fit(targets)
        return np.sqrt(np.maximum(self.squares @ x, 0)) * np.exp(1j * angles)

    def rank_gaps(self, x: Floats) -> Floats:
        """Each clique's second largest eigenvalue of W, over its largest."""
        values, sizes = self._entries @ x, np.array([len(clique) for clique in self.cliques])
        found = np.zeros(len(sizes))
        for size in np.unique(sizes):
            buses = np.array([clique for clique in self.cliques if len(clique) == size])
            places = self._place(buses[:, :, None], buses[:, None, :])
            eigenvalues = np.linalg.eigvalsh(values[places])
            found[sizes == size] = eigenvalues[:, -2] / np.maximum(eigenvalues[:, -1], 1e-300)
        return np.maximum(found, 0)


def _branch_links(net: Network) -> tuple[Links, dict[tuple[int, int], complex]]:
    """Parallel branches add up, and the stiffest gives their ratio."""
    links: Links = {}
    ratios, y, values = {}, np.abs(stiffness(net)), net.branch_values
    f, t = net.end_positions
    for k in (k for k in np.argsort(y).tolist() if net.closed[k] and f[k] != t[k]):
        tap = values["ratio"][k] * np.exp(1j * np.radians(values["shift"][k]))
        pair = int(min(f[k], t[k])), int(max(f[k], t[k]))
        links[pair], ratios[pair] = links.get(pair, 0.0) + y[k], 1 / tap if f[k] < t[k] else tap
    return links, ratios


def _pairs(left: Sparse, right: Sparse) -> tuple[Ints, Ints, Ints, Complexes]:
    """Each entry of `left` with each in the same row of `right`: row, columns and product."""
    rows = entry_rows(left)
    counts = np.diff(right.indptr)[rows]
    first = np.arange(left.nnz).repeat(counts)
    second = np.arange(len(first)) + (right.indptr[rows] - np.cumsum(counts) + counts)[first]
    i, j = left.indices[first].astype(int), right.indices[second].astype(int)
    values = left.data[first] * right.data[second].conj()
    return rows[first][kept := values != 0], i[kept], j[kept], values[kept]
