"""The cheapest PMU placement that makes a network observable, as an integer program."""

import time
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse.csgraph import connected_components

from ssopt.arrays import Floats, Ints, Mask, Sparse, as_floats, as_positive, require
from ssopt.errors import InputError, SolverError, listing, notice
from ssopt.grid.network import Network, check_network
from ssopt.linalg.rank import free_columns
from ssopt.models.balanced.grid import zero_injection_positions


def place_pmus(
    net: Network,
    *,
    required: Iterable[int] = (),
    forbidden: Iterable[int] = (),
    costs: Mapping[int, float] | None = None,
    zero_injection: bool | Iterable[int] = False,
    redundant: bool = False,
    time_limit: float = 300.0,
) -> list[int]:
    """The buses of a cheapest placement. A PMU reads its bus's voltage and its branches' currents.

    costs           by bus number; 1 for a bus that is left out
    zero_injection  True, or a list of buses: count on their injecting no current
    redundant       stay observable after the loss of any one PMU
    time_limit      seconds, after which the best placement so far is given, with a warning
    """
    check_network(net)
    n = net.n_buses
    lower, upper = np.zeros(n), 1.0 - net.live_buses["auxiliary"].to_numpy()
    lower[net.positions(list(required))] = 1
    upper[net.positions(list(forbidden))] = 0
    if (lower > upper).any():
        raise InputError(
            f"Bus {listing(net.bus_numbers[lower > upper])} is required and forbidden."
        )
    cost = np.ones(n)
    if costs is not None:
        if not hasattr(costs, "items"):
            raise InputError("costs must map bus numbers to costs.")
        given = dict(costs.items())
        values = as_floats(list(given.values()), "costs")
        require(np.isfinite(values) & (values >= 0), values, "costs", "zero or more")
        cost[net.positions(list(given))] = values
    cover = _Cover(net, zero_injection_positions(net, zero_injection), 2 if redundant else 1)
    chosen = cover.solve(cost, Bounds(lower, upper), as_positive(time_limit, "time_limit"))
    return sorted(net.bus_numbers[chosen].tolist())


def pmus_to_see(net: Network, positions: Ints) -> list[int]:
    """The buses of a few PMUs that see these positions. An auxiliary bus follows from the rest."""
    real = ~net.live_buses["auxiliary"].to_numpy()
    sees = _sight(net)[positions[real[positions]]]
    rows, options = LinearConstraint(sees, lb=1), {"time_limit": 10.0, "mip_rel_gap": 0.01}
    ones = np.ones(net.n_buses)
    x = milp(ones, constraints=rows, integrality=ones, bounds=Bounds(0, real), options=options).x
    chosen = positions[real[positions]] if x is None else np.flatnonzero(x > 0.5)
    return sorted(net.bus_numbers[chosen].tolist())


def _sight(net: Network) -> Sparse:
    """Which buses a PMU at each bus sees: its own and its neighbours."""
    return (net.graph + sp.eye_array(net.n_buses)).sign().tocsr()


class _Cover:
    """Each set of buses that zero injections alone leave open needs `depth` PMUs that see it.

    Without zero injections those sets are the single buses. With them there are too many to
    list, so each placement is tested on the real rank, and the sets it leaves open are added.
    """

    def __init__(self, net: Network, zero: Ints, depth: int) -> None:
        self.net, self.depth = net, depth
        self.sees = _sight(net)
        self.equations = self.sees[zero].tocsc()
        Y = net.admittance.bus[zero]
        self.kirchhoff = sp.block_array([[Y.real, -Y.imag], [Y.imag, Y.real]], format="csc")
        alone = np.flatnonzero(np.diff(self.equations.indptr) == 0)
        self.sets: list[Ints] = list(alone[:, None])

    def solve(self, cost: Floats, bounds: Bounds, time_limit: float) -> Mask:
        deadline = time.monotonic() + time_limit
        self._require_feasible(bounds.ub > 0)
        while True:
            rows = self._rows(self.sets)
            options = {"time_limit": max(deadline - time.monotonic(), 1.0), "mip_rel_gap": 0}
            result = self._milp(cost, bounds, rows, options)
            if result.x is None:
                raise SolverError(f"No placement was found: {result.message}")
            chosen = result.x[: len(cost)] > 0.5
            late = time.monotonic() > deadline
            gaps = self._open_sets(chosen)
            while gaps and late:
                for row in self._rows(gaps):
                    spare = [j for j in row.indices if bounds.ub[j] and not chosen[j]]
                    chosen[min(spare, key=lambda j: cost[j], default=row.indices[:0])] = True
                gaps = self._open_sets(chosen)
            if not gaps:
                break
            self.sets += gaps
        if cost @ chosen > result.mip_dual_bound + 1e-6 * max(1.0, cost @ chosen):
            notice(
                f"Time ran out. The placement is observable and costs {cost @ chosen:g}; "
                f"the cheapest costs at least {result.mip_dual_bound:.6g}."
            )
        return chosen

    def _milp(self, cost: Floats, bounds: Bounds, rows: Sparse, options: dict[str, Any]) -> Any:
        """A zero injection can stand in for the PMUs at one bus, its own or a neighbour."""
        n, pairs = len(cost), self.equations.tocoo()
        k = np.arange(pairs.nnz)
        helps = sp.csr_array((np.ones(len(k)), (pairs.col, k)), shape=(n, len(k)))
        spent = sp.csr_array((np.ones(len(k)), (pairs.row, n + k)), (pairs.shape[0], n + len(k)))
        constraints = [
            LinearConstraint(sp.hstack([self.sees, self.depth * helps]), lb=self.depth),
            LinearConstraint(sp.hstack([rows, sp.csr_array((rows.shape[0], len(k)))]), self.depth),
            LinearConstraint(spent, ub=self.depth),
        ]
        return milp(
            np.r_[cost, np.zeros(len(k))],
            constraints=[c for c in constraints if c.A.shape[0]],
            integrality=np.r_[np.ones(n), np.zeros(len(k))],
            bounds=Bounds(np.r_[bounds.lb, np.zeros(len(k))], np.r_[bounds.ub, np.ones(len(k))]),
            options=options,
        )

    def _rows(self, sets: list[Ints]) -> Sparse:
        """For each set, the buses from which a PMU sees some of it."""
        indptr = np.cumsum([0, *map(len, sets)])
        members = np.concatenate([np.zeros(0, int), *sets])
        shape = len(sets), self.net.n_buses
        return (sp.csr_array((np.ones(len(members)), members, indptr), shape) @ self.sees).sign()

    def _require_feasible(self, allowed: Mask) -> None:
        if gaps := self._open_sets(allowed):
            buses = self.net.bus_numbers[np.unique(np.concatenate(gaps))]
            after = " after the loss of one PMU" * (self.depth > 1)
            raise InputError(
                f"No placement can keep bus {listing(buses)} observable{after}: too few of the "
                "buses around it may have a PMU."
            )

    def _open_sets(self, chosen: Mask) -> list[Ints]:
        seen = self.sees @ (1.0 * chosen)
        gaps = self._open_among(np.flatnonzero(seen == 0))
        if gaps or self.depth == 1:
            return gaps
        # A loss can matter only where the zero injections could not do without single sightings.
        for region in self._open_among(np.flatnonzero(seen <= 1)):
            near = self.sees[region]
            for pmu in np.unique(near.indices[chosen[near.indices]]):
                lost = np.isin(region, self.sees[[pmu]].indices)
                gaps += self._open_among(region[(seen[region] == 0) | lost])
        return gaps

    def _open_among(self, unseen: Ints) -> list[Ints]:
        """The groups of these buses that stay undetermined when all others are known."""
        if len(unseen) and self.kirchhoff.nnz:
            columns = self.kirchhoff[:, np.r_[unseen, unseen + self.net.n_buses]].tocsr()
            free = free_columns(columns[np.diff(columns.indptr) > 0])
            unseen = unseen[free.reshape(2, -1).any(axis=0)]
        if not len(unseen):
            return []
        shared = self.equations[:, unseen]
        group = connected_components(shared.T @ shared, directed=False)[1]
        order = np.argsort(group, kind="stable")
        return np.split(unseen[order], np.flatnonzero(np.diff(group[order])) + 1)
