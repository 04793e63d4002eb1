"""Whether the meters determine the state, and where they are thin."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ssopt.arrays import Floats, Mask, Sparse, as_floats, scale_rows
from ssopt.diagnostics.leverage import leverage_weights
from ssopt.diagnostics.placement import pmus_to_see
from ssopt.errors import InputError, listing
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.linalg import rank
from ssopt.linalg.augmented import NULL_ENTRY, null_vectors
from ssopt.models.base import Model, check_model
from ssopt.models.meters import Meters
from ssopt.models.observing import determining_rows, free_buses, undetermined


def observability(model: Model, z: Any = None) -> "Observability":
    """Analyse the model's meters or, given one frame `z`, those of them that are not NaN."""
    check_model(model)
    if z is None:
        return Observability(model, np.ones(model.n_meters, bool))
    readings = as_floats(z, "z")
    if readings.shape != (model.n_meters,):
        raise InputError(f"z must have {model.n_meters} readings, not shape {readings.shape}.")
    return Observability(model, ~np.isnan(readings))


class Observability:
    """What `observability` finds. Meters are given by index, and buses by the case's numbers.

    Each part is worked out when first asked for.
    """

    def __init__(self, model: Model, present: Mask) -> None:
        self.model, self._x = model, model.generic_state()
        self._A, self._used = determining_rows(model, present, self._x)
        self._free = rank.free_columns(self._A)

    @property
    def observable(self) -> bool:
        return not self._free.any()

    @property
    def unobservable_states(self) -> list[int]:
        return np.flatnonzero(self._free).tolist()

    @property
    def unobservable_buses(self) -> list[Any]:
        return free_buses(self.model, self._free)

    @cached_property
    def islands(self) -> list[list[Any]]:
        """Connected groups of buses whose voltages are known relative to each other, largest first.

        An unobservable bus that is tied to no other is in none. On a feeder, none of them is.
        """
        model, net, positions = self.model, self.model.net, self.model.state_positions
        if net is None or positions is None or model.state_types is None:
            return []
        if isinstance(net, Feeder):
            return self._feeder_islands(net)
        f, t = (end[net.closed] for end in net.end_positions)
        inside = ~np.isnan(model.phasors(self._x))  # a subset has only some of the buses
        known = inside[f] & inside[t]
        if not self.observable:
            N, scaling = null_vectors(self._A)
            for kind in np.unique(model.state_types[positions >= 0]):
                states = model.state_types == kind
                moves, unit = np.zeros((net.n_buses, N.shape[1])), np.zeros(net.n_buses)
                unit[positions[states]] = scaling[states]
                moves[positions[states]] = (scaling[:, None] * N)[states]
                known &= np.abs(moves[f] - moves[t]).max(axis=1) <= NULL_ENTRY * (unit[f] + unit[t])
        graph = sp.csr_array((np.ones(known.sum()), (f[known], t[known])), (net.n_buses,) * 2)
        label = connected_components(graph, directed=False)[1]
        shown = net.reported_buses[net.reported_buses.isin(np.flatnonzero(inside))]
        alone = (np.bincount(label)[label] == 1)[shown] & shown.index.isin(self.unobservable_buses)
        groups = shown.index[~alone].groupby(label[shown[~alone]]).values()
        return sorted((sorted(group.tolist()) for group in groups), key=lambda g: (-len(g), g))

    def _feeder_islands(self, net: Feeder) -> list[list[str]]:
        inside = net.buses_at(np.flatnonzero(~np.isnan(self.model.phasors(self._x))))
        known = net.bus_names.isin(inside) & ~net.bus_names.isin(self.unobservable_buses)
        f, t = net.branches.ends[["near", "far"]].to_numpy().T
        graph = sp.csr_array((1.0 * (known[f] & known[t]), (f, t)), (net.n_buses,) * 2)
        label = connected_components(graph > 0, directed=False)[1]
        groups = net.bus_names[known].groupby(label[known]).values()
        return sorted((group.tolist() for group in groups), key=lambda group: -len(group))

    @cached_property
    def critical(self) -> list[int]:
        """Meters whose loss would leave more unobservable. No static test can see their errors."""
        critical = rank.critical_rows(rank.with_pins(self._A, self._free))
        return self._used[critical[: len(self._used)]].tolist()

    @cached_property
    def leverage_points(self) -> list[int]:
        """Meters that can pull the estimate far more than their neighbours can."""
        return self._used[leverage_weights(self._A[: len(self._used)]) < 1].tolist()

    @cached_property
    def condition_H(self) -> float:
        """An estimate of the 2-norm condition number of H, the Jacobian."""
        return rank.condition_number(self._with_equalities(self.model.sigma[self._used]))

    @cached_property
    def condition_gain(self) -> float:
        """The same for the gain matrix H' R^-1 H."""
        return rank.condition_number(self._with_equalities(np.ones(len(self._used)))) ** 2

    def _with_equalities(self, factors: Floats) -> Sparse:
        """Zero injections count as meters of the median sigma."""
        rest = self._A.shape[0] - len(factors)
        scale = np.median(factors / self.model.sigma[self._used]) if len(factors) else 1.0
        return scale_rows(self._A, np.r_[factors, np.full(rest, scale)])

    @cached_property
    def missing_meters(self) -> Meters | None:
        """As few added meters as make the state observable; None if it is, or without a grid."""
        if self.observable or (spare := self.model.spare_meters(self._x)) is None:
            return None
        return spare[0][rank.completing_rows(self._A, self._free, spare[1])]

    @cached_property
    def missing_pmus(self) -> list[Any]:
        """On the PMU model, a small set of buses where added PMUs would make it observable."""
        net, positions = self.model.net, self.model.state_positions
        if net is None or positions is None or self.model.state_types is None:
            return []
        if isinstance(net, Feeder) and not self.model.linear:
            return []
        unseen = positions[self._free & np.isin(self.model.state_types, ("v_re", "v_im"))]
        return pmus_to_see(net, np.unique(unseen)) if len(unseen) else []

    def _names(self, meters: list[int], limit: int) -> str:
        names = listing((self.model.meter_label(i) for i in meters), limit)
        return f"{len(meters)}: {names}" if meters else "none"

    def __repr__(self) -> str:
        return self.describe(12)

    def describe(self, limit: int) -> str:
        model = self.model
        lines = {
            "Observable": "yes" if self.observable else "no",
            "Readings": f"{len(self._used)} for {model.n_states} states",
        }
        if not self.observable:
            lines["Undetermined"] = undetermined(model, self._free, limit)
        if not self.observable and (added := self.missing_meters) is not None:
            islands = (f"[{listing(island, limit)}]" for island in self.islands)
            lines["Observable islands"] = (
                ", ".join(list(islands)[:limit]) + ", ..." * (len(self.islands) > limit) or "none"
            )
            lines["Meters to add"] = f"{len(added)}: {listing(added.labels, limit)}"
        if pmus := self.missing_pmus:
            lines["Or PMUs to add"] = f"{len(pmus)}: at bus {listing(pmus, limit)}"
        lines["Critical meters"] = self._names(self.critical, limit)
        lines["Leverage points"] = self._names(self.leverage_points, limit)
        if self.observable:
            lines["Condition number"] = f"H {self.condition_H:.3g}, gain {self.condition_gain:.3g}"
        return "\n".join(f"{name:<19}{value}" for name, value in lines.items())
