"""The cheapest PMU placement that makes a network observable, as an integer program."""

import time
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse.csgraph import connected_components

from ssopt.arrays import Floats, Ints, Mask, Sparse, as_floats, as_positive, require, with_values
from ssopt.errors import InputError, SolverError, listing, notice
from ssopt.grid.kinds import Grid, check_grid
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.grid.three_phase.sight import sight
from ssopt.linalg.rank import free_columns
from ssopt.models.balanced.grid import zero_injection_positions
from ssopt.models.three_phase.legs import possible_legs


def place_pmus(
    net: Grid,
    *,
    required: Iterable[Any] = (),
    forbidden: Iterable[Any] = (),
    costs: Mapping[Any, float] | None = None,
    zero_injection: bool | Iterable[Any] = False,
    redundant: bool = False,
    time_limit: float = 300.0,
) -> list[Any]:
    """The buses of a cheapest placement. A PMU reads its bus's voltage and its branches' currents.

    costs           by bus number; 1 for a bus that is left out
    zero_injection  True, or a list of buses: count on their injecting no current
    redundant       stay observable after the loss of any one PMU
    time_limit      seconds, after which the best placement so far is given, with a warning
    """
    check_grid(net)
    n, (buses, usable, _) = net.n_buses, _sites(net)
    lower, upper = np.zeros(n), 1.0 * usable
    lower[net.bus_positions(list(required))] = 1
    upper[net.bus_positions(list(forbidden))] = 0
    if (lower > upper).any():
        raise InputError(f"Bus {listing(buses[lower > upper])} is required and forbidden.")
    cost = np.ones(n)
    if costs is not None:
        if not hasattr(costs, "items"):
            raise InputError("costs must map bus numbers to costs.")
        given = dict(costs.items())
        values = as_floats(list(given.values()), "costs")
        require(np.isfinite(values) & (values >= 0), values, "costs", "zero or more")
        cost[net.bus_positions(list(given))] = values
    cover = _Cover(net, _idle_nodes(net, zero_injection), 2 if redundant else 1)
    chosen = cover.solve(cost, Bounds(lower, upper), as_positive(time_limit, "time_limit"))
    return sorted(buses[chosen].tolist())


def pmus_to_see(net: Grid, positions: Ints) -> list[Any]:
    """The buses of a few PMUs that see these nodes. An auxiliary bus follows from the rest."""
    buses, usable, sees = _sites(net)
    positions = positions[~net.auxiliary[positions]]
    rows, options = (
        LinearConstraint(sees[positions], lb=1),
        {"time_limit": 10.0, "mip_rel_gap": 0.01},
    )
    ones = np.ones(net.n_buses)
    x = milp(ones, constraints=rows, integrality=ones, bounds=Bounds(0, usable), options=options).x
    return net.buses_at(positions) if x is None else sorted(buses[x > 0.5].tolist())


def _sites(net: Grid) -> tuple[np.ndarray, Mask, Sparse]:
    """The buses, which of them can have a PMU, and from which of them each node is seen."""
    if isinstance(net, Feeder):
        return net.bus_names.to_numpy(), np.isin(np.arange(net.n_buses), net.node_bus), sight(net)
    return net.bus_numbers, ~net.auxiliary, (net.graph + sp.eye_array(net.n_buses)).sign().tocsr()


def _idle_nodes(net: Grid, buses: bool | Iterable[Any]) -> Ints:
    if not isinstance(net, Feeder):
        return zero_injection_positions(net, buses)
    legs = possible_legs(net, buses, np.zeros((2, 0), int))
    return np.setdiff1d(np.arange(net.n_nodes), legs)


class _Cover:
    """Each set of buses that zero injections alone leave open needs `depth` PMUs that see it.

    Without zero injections those sets are the single buses. With them there are too many to
    list, so each placement is tested on the real rank, and the sets it leaves open are added.
    """

    def __init__(self, net: Grid, zero: Ints, depth: int) -> None:
        self.net, self.depth = net, depth
        self.sees = _sites(net)[2]
        Y = (net.admittance if isinstance(net, Feeder) else net.admittance.bus)[zero]
        self.equations = sp.csc_array(with_values(Y, np.ones(Y.nnz)))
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
        helps = sp.csr_array((np.ones(len(k)), (pairs.col, k)), shape=(pairs.shape[1], len(k)))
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
        shape = len(sets), self.net.n_nodes
        return (sp.csr_array((np.ones(len(members)), members, indptr), shape) @ self.sees).sign()

    def _require_feasible(self, allowed: Mask) -> None:
        if gaps := self._open_sets(allowed):
            buses = self.net.node_names[np.unique(np.concatenate(gaps))]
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
                lost = near[:, [pmu]].toarray().ravel() > 0
                gaps += self._open_among(region[(seen[region] == 0) | lost])
        return gaps

    def _open_among(self, unseen: Ints) -> list[Ints]:
        """The groups of these buses that stay undetermined when all others are known."""
        if len(unseen) and self.kirchhoff.nnz:
            columns = self.kirchhoff[:, np.r_[unseen, unseen + self.net.n_nodes]].tocsr()
            free = free_columns(columns[np.diff(columns.indptr) > 0])
            unseen = unseen[free.reshape(2, -1).any(axis=0)]
        if not len(unseen):
            return []
        shared = self.equations[:, unseen]
        group = connected_components(shared.T @ shared, directed=False)[1]
        order = np.argsort(group, kind="stable")
        return np.split(unseen[order], np.flatnonzero(np.diff(group[order])) + 1)
