"""Whether the meters determine the state, and where they are thin."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ssopt.arrays import Floats, Ints, Mask, Sparse, as_floats, compact, scale_rows
from ssopt.diagnostics.leverage import leverage_weights
from ssopt.diagnostics.placement import pmus_to_see
from ssopt.errors import InputError, UnobservableError, either, listing
from ssopt.linalg import rank
from ssopt.linalg.augmented import NULL_ENTRY, null_vectors
from ssopt.models.balanced.pmu import PMUModel
from ssopt.models.base import GridModel, Model, check_model
from ssopt.models.meters import Meters, branch_ends, branch_meters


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
        self.model, self._x = model, model._generic_state()
        rows = model._linearise(np.where(present, model.measure(self._x), np.nan), self._x)
        self._used = np.flatnonzero(rows.present)
        self._measured = rows.A[self._used]
        equalities = model._equalities(self._x)
        blocks = [self._measured] + ([] if equalities is None else [equalities[0]])
        self._A = compact(sp.vstack(blocks).tocsr())
        self._free = rank.free_columns(self._A)

    @property
    def observable(self) -> bool:
        return not self._free.any()

    @property
    def unobservable_states(self) -> list[int]:
        return np.flatnonzero(self._free).tolist()

    @property
    def unobservable_buses(self) -> list[int]:
        return _buses(self.model, self._free)

    @cached_property
    def islands(self) -> list[list[int]]:
        """Connected groups of buses whose voltages are known relative to each other, largest first.

        An unobservable bus that is tied to no other is in none.
        """
        model = self.model
        if not isinstance(model, GridModel):
            return []
        net = model.net
        f, t = (end[net.closed] for end in net.end_positions)
        known = np.ones(len(f), bool)
        if not self.observable:
            N, scaling = null_vectors(self._A)
            for kind in np.unique(model.state_types):
                states = model.state_types == kind
                moves, unit = np.zeros((net.n_buses, N.shape[1])), np.zeros(net.n_buses)
                unit[model._state_positions[states]] = scaling[states]
                moves[model._state_positions[states]] = (scaling[:, None] * N)[states]
                known &= np.abs(moves[f] - moves[t]).max(axis=1) <= NULL_ENTRY * (unit[f] + unit[t])
        graph = sp.csr_array((np.ones(known.sum()), (f[known], t[known])), (net.n_buses,) * 2)
        label = connected_components(graph, directed=False)[1]
        shown = net.reported_buses[net.reported_buses >= 0]
        alone = (np.bincount(label)[label] == 1)[shown] & shown.index.isin(self.unobservable_buses)
        groups = shown.index[~alone].groupby(label[shown[~alone]]).values()
        return sorted((sorted(group.tolist()) for group in groups), key=lambda g: (-len(g), g))

    @cached_property
    def critical(self) -> list[int]:
        """Meters whose loss would leave more unobservable. No static test can see their errors."""
        critical = rank.critical_rows(rank.with_pins(self._A, self._free))
        return self._used[critical[: len(self._used)]].tolist()

    @cached_property
    def leverage_points(self) -> list[int]:
        """Meters that can pull the estimate far more than their neighbours can."""
        return self._used[leverage_weights(self._measured) < 1].tolist()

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
        model = self.model
        if self.observable or not isinstance(model, GridModel):
            return None
        candidates = _candidates(model)
        extended = type(model)(model.net, model.meters + candidates)
        rows = extended.jacobian(self._x)[model.n_meters :]
        return candidates[rank.completing_rows(self._A, self._free, rows)]

    @cached_property
    def missing_pmus(self) -> list[int]:
        """On the PMU model, a small set of buses where added PMUs would make it observable."""
        model = self.model
        if self.observable or not isinstance(model, PMUModel):
            return []
        return pmus_to_see(model.net, np.unique(model._state_positions[self._free]))

    def _names(self, meters: list[int], limit: int) -> str:
        names = listing((self.model._label(i) for i in meters), limit)
        return f"{len(meters)}: {names}" if meters else "none"

    def __repr__(self) -> str:
        return self._describe(12)

    def _describe(self, limit: int) -> str:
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


def _candidates(model: GridModel) -> Meters:
    """Meters to choose from. An angle meter is offered only where it changes no reference."""
    net, kinds = model.net, set(model.state_types.tolist())
    real = ~net.auxiliary
    if isinstance(model, PMUModel):
        return Meters("v_re", net.bus_numbers[real], 0.005) + Meters(
            "v_im", net.bus_numbers[real], 0.005
        )
    ends = branch_ends(net)
    half = np.arange(len(ends)) < len(ends) // 2
    ends = ends[real[ends["near"]] & (half | ~real[ends["far"]])]
    meters = branch_meters(ends, "p", 0.008)
    if "vm" in kinds:
        meters += branch_meters(ends, "q", 0.008) + Meters("vm", net.bus_numbers[real], 0.004)
    return meters + Meters("va", net.bus_numbers[net.references[model._synchronised]], 0.005)


def _buses(model: Model, free: Mask) -> list[int]:
    if not isinstance(model, GridModel):
        return []
    shown = model.net.reported_buses
    positions: Ints = model._state_positions[free]
    return sorted(shown.index[shown.isin(positions)].tolist())


def undetermined(model: Model, free: Mask, limit: int = 30) -> str:
    if buses := _buses(model, free):
        return f"bus{'es' * (len(buses) > 1)} {listing(buses, limit)}"
    return f"state{'s' * int(free.sum() > 1)} {listing(np.flatnonzero(free), limit)}"


def unobservable_error(model: Model, free: Mask, missing: int = 0) -> UnobservableError:
    """The error for these undetermined states, with `missing` readings absent from the frame."""
    cause = f"With {missing} of its {model.n_meters} readings missing, this frame does"
    check = "`ssopt check` or " if model.net is not None else ""
    details = either(f"{check}ssopt.observability(model)", "`ssopt check`")
    partial = either("unobservable='nan'", "--partial")
    return UnobservableError(
        f"{cause if missing else 'The meters do'} not determine {undetermined(model, free)}: "
        f"the state is unobservable. Run {details} for details, or estimate the rest with "
        f"{partial}.",
        _buses(model, free),
    )
