"""The model of a three-phase feeder: any mix of SCADA, phasor and pseudo-measurements."""

import copy
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ssopt.arrays import Complexes, Floats, Ints, Mask, Sparse, compact, scale_rows
from ssopt.errors import InputError, listing, notice
from ssopt.grid.kinds import Grid
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.grid.three_phase.given import from_reported
from ssopt.grid.three_phase.phases import NEUTRAL
from ssopt.linalg.patterns import shifted
from ssopt.models.hooks import NONE, Mistake, RoughFit
from ssopt.models.metered import MeteredModel, implausible_voltages
from ssopt.models.meters import Meters
from ssopt.models.mistakes import excess_over, wrong_factors
from ssopt.models.phasors import only_phasors
from ssopt.models.placing import place
from ssopt.models.products import Products
from ssopt.models.rows import Rows, marked_rows
from ssopt.models.sites import bends
from ssopt.models.three_phase.equations import FeederEquations
from ssopt.models.three_phase.legs import balances, possible_legs
from ssopt.models.three_phase.plans import FeederPlan
from ssopt.models.three_phase.source import (
    SYNCHRONISED_TYPES,
    assumptions,
    note_loads_at_sources,
    source_rows,
)


class FeederModel(MeteredModel):
    """z = h(x) + e. The state is the real part of every node's voltage, then the imaginary part.

    If meters read all three legs of a delta, the current round it follows the voltages in each
    half. With only phasors for meters, the model is linear.

    zero_injection  where no current is injected, exactly. True: wherever the feeder has no load or
                    source. None: the same, but for where meters read a whole injection. Or
                    False, or a list of buses
    source          "balanced" takes the voltages behind the source to be equal and 120° apart.
                    "free" leaves them to the meters, but for the angles if no meter reads one.
                    "auto" is "free" if voltages are read on every phase
    """

    net: Feeder
    check_jacobian = False
    _watched = (*MeteredModel._watched, "source")

    def __init__(
        self,
        net: Feeder,
        meters: Meters,
        *,
        zero_injection: bool | Iterable[Any] | None = None,
        source: str = "auto",
    ) -> None:
        if not isinstance(net, Feeder):
            raise InputError(f"net must be a Feeder, not {type(net).__name__}.")
        self._take_meters(net, meters)
        listed = isinstance(zero_injection, Iterable) and not isinstance(zero_injection, str)
        self.zero_injection = [*zero_injection] if listed else zero_injection  # type: ignore[misc]
        self.source = source
        self._phasors_only = only_phasors(meters, self._places)
        if self._phasors_only and type(self).linearise is FeederModel.linearise:
            self.linear = self.expects_gross_errors = True
        self._build()
        note_loads_at_sources(net)
        if zones := net.ungrounded_zones:
            notice(
                f"{net.name} is ungrounded at bus {listing((b for z in zones for b in z), 5)}. Its "
                "voltages there are reported line to line, and are near 1.732 p.u."
            )

    def _build(self) -> None:
        net, meters = self.net, self.meters
        self._equations = own = FeederEquations(net, meters, self._places, self._phasors_only)
        nodes, self.polar_pairs = np.r_[np.arange(net.n_nodes), own.loops.nodes], own.pairs
        self.state_positions, self.n_states = np.tile(nodes, 2), 2 * len(nodes)
        counts = [net.n_nodes, len(own.loops.nodes)] * 2
        self.state_types = np.repeat(["v_re", "loop_re", "v_im", "loop_im"], counts)
        self.state_buses = net.bus_names.to_numpy()[net.node_bus[self.state_positions]]
        self.unsigned_meters = np.setdiff1d(np.flatnonzero(meters.of_type("im")), own.pairs[0])
        if len(self.unsigned_meters):
            self._across = own.imaginary_layout(self.unsigned_meters)
        self._hold()

    def _hold(self) -> None:
        """Work out the equalities, which are linear."""
        net, own = self.net, self._equations
        unloaded = np.setdiff1d(own.totalled, net.node_bus[np.r_[net.demand.one, net.supply.nodes]])
        phases = np.flatnonzero(np.isin(net.node_bus, unloaded) & (net.node_conductor < NEUTRAL))
        by_default = self.zero_injection is None and len(net.demand.one)
        read = own.known if by_default else own.metered
        metered = np.hstack([read, [phases, np.full(len(phases), -1)]])
        self._legs = possible_legs(net, self.zero_injection, metered)
        idle, self._idle_nodes = balances(net, self._legs)
        fixed, self._source_labels = source_rows(net, self.meters, self._places, self.source)
        C = self._real(sp.vstack([idle, -1j * idle, fixed], "csr"))
        self._held = (C, np.zeros(C.shape[0])) if C.shape[0] else None
        self._assumed = copy.copy(self.zero_injection), self.source

    def _real(self, rows: Sparse) -> Sparse:
        """The real parts of complex rows on the voltages, as rows on the state."""
        rows = shifted(compact(rows), 0, self.n_states // 2)
        both = sp.hstack([rows.real, -rows.imag], "csr")
        both.eliminate_zeros()
        return compact(both)

    def _renew(self) -> None:
        super()._renew()
        own, sigma = self._equations, self.meters.sigma
        self._equations = own.with_sigma(sigma if own.total is None else sigma[own.total.meter])
        self._forget("_scaled_H", "_scales")
        if (self.zero_injection, self.source) != self._assumed:
            self._hold()

    def with_network(self, net: Grid) -> Self:
        if not isinstance(net, Feeder) or not net.nodes.equals(self.net.nodes):
            raise InputError("This network has other nodes, so other states. Make a new model.")
        other = copy.copy(self)
        other._forget("net", "_seen", "_flat", "_nominal", "_pattern", "_differences")
        other._take_meters(net, self.meters)
        other._build()
        other.take_in_changes()
        return other

    # The equations

    def _unknowns(self, x: Floats) -> Complexes:
        both = np.empty(len(x) // 2, complex)
        both.real, both.imag = x[: len(both)], x[len(both) :]
        return both

    def measure(self, x: Floats) -> Floats:
        own = self._equations
        values = own.values(self._unknowns(self.checked_state(x)))
        return values if own.total is None else own.total.of_values(values)

    def jacobian(self, x: Floats) -> Sparse:
        at = self._equations.at(self._unknowns(self.checked_state(x)))
        return self._equations.matrix(at, at.g, at.gains)

    @cached_property
    def _scales(self) -> Floats:
        total = self._equations.total
        return self._inverse_sigma if total is None else self._inverse_sigma[total.meter]

    def linearise(self, z: Floats, x: Floats) -> Rows:
        own, total = self._equations, self._equations.total
        if self._phasors_only and not len(own.radial):
            return marked_rows(self._scaled_H, z * self._inverse_sigma, self._all_present)
        if self._phasors_only:
            b, g, gains = own.phasor_rows(z, self._inverse_sigma)
            return marked_rows(
                own.matrix(own.at(self._unknowns(x)), g, gains), b, self._all_present
            )
        at = own.at(self._unknowns(x))
        r, g, gains = own.linearise(at, z if total is None else total.shared_out(z), self._scales)
        A, r = own.matrix(at, g, gains), r if total is None else total.of_values(r)
        return marked_rows(A, r + A @ x, self._all_present)

    @cached_property
    def _scaled_H(self) -> Sparse:
        H = scale_rows(self.jacobian(np.zeros(self.n_states)), self._inverse_sigma).copy()
        H.eliminate_zeros()
        return H

    def reread(self, rows: Rows, old: Floats, new: Floats, x: Floats) -> Rows | None:
        sizes = self.meters.of_type("vm", "im")
        if self._equations.any_angle or min(z[sizes].min(initial=0) for z in (old, new)) < 0:
            return None
        b = rows.b + (new - old) * self._inverse_sigma
        return None if np.isnan(b.sum()) else Rows(rows.A, b, rows.present)

    def curvature(self, z: Floats, x: Floats) -> tuple[Sparse, Floats, Ints] | None:
        rows, own = self.unsigned_meters, self._equations
        if not len(rows):
            return None
        at = own.at(self._unknowns(x))
        D = own.derivatives(at, np.exp(-1j * np.angle(at.F)))
        weights = bends(z[rows], at.F[own.sites[own.of_meter[rows]]])
        return self._across.matrix(D, self._inverse_sigma[rows]), weights, rows

    def equalities(self, x: Floats) -> tuple[Sparse, Floats] | None:
        return self._held

    def equality_labels(self) -> list[str] | None:
        nodes = self.net.node_names[self._idle_nodes]
        return [
            f"{kind} {node}" for kind in ("i_re", "i_im") for node in nodes
        ] + self._source_labels

    def caveat(self, present: Mask) -> str | None:
        if present[self.meters.of_type("vm", *SYNCHRONISED_TYPES)].all():
            return None
        needed = assumptions(self.net, self.meters, self._places, self.source, present)
        if not (loose := [name for name, *_ in needed if name not in self._source_labels]):
            return None
        return (
            f"With readings missing, next to nothing fixes the source's {listing(loose, 3)}. Whole "
            "phases may be far off in such frames, as their error bars show. Use a horizon, "
            "another meter, or source='balanced'."
        )

    def products(self) -> Products:
        raise InputError(f"A relaxation needs a balanced network, and {self.net.name} is a feeder.")

    def lone_readings(self, present: Mask) -> Ints:
        """The magnitudes of currents, if the other readings are too few without them."""
        lone = self.unsigned_meters[present[self.unsigned_meters]]
        known = np.count_nonzero(present) - len(lone) + (len(self._held[1]) if self._held else 0)
        return lone if known < self.n_states else NONE

    # States

    def phasors(self, x: Floats) -> Complexes:
        """The voltages in state x, in the order of `net.nodes`."""
        return self._unknowns(x)[: self.net.n_nodes]

    def state(self, V: Complexes) -> Floats:
        """The state with these voltages. The currents round loops are those of the case's loads."""
        if np.shape(V) != (self.net.n_nodes,):
            raise InputError(
                f"V must be {self.net.n_nodes} complex voltages, one for each of net.nodes, not "
                f"shape {np.shape(V)}."
            )
        return self._state(np.asarray(V, complex), 1.0)

    def _state(self, V: Complexes, scale: Floats | float) -> Floats:
        if len((loops := self._equations.loops).nodes):
            V = np.r_[V, loops.of_loads @ self.net.flow.currents(V, scale)]
        return np.concatenate([V.real, V.imag])

    def flat_state(self) -> Floats:
        """The voltages with each load as its rated impedance."""
        return self._state(self.net.flow.start, 1.0)

    def initial_state(self, z: Floats, attempt: int = 0) -> Floats | None:
        """The flat state, turned to meet the phasors."""
        if attempt or self.linear:
            return None
        x = self.flat_state()
        if not self._synchronised.any():
            return x
        return self.rotated_state(x, float(np.angle(self._phasors.votes(z, self.measure(x)).sum())))

    def generic_state(self, spread: float = 1e-3) -> Floats:
        x = self.checked_state(self.flat_state(), "flat_state()")
        V = self._unknowns(x + spread * self.random_step(np.random.default_rng(0)))
        V *= np.exp(1j * spread)  # on an axis, a magnitude would not read the other part
        return np.concatenate([V.real, V.imag])

    def random_step(self, random: np.random.Generator) -> Floats:
        """Half of its variance comes from the source's level, and half from the loads.

        A step of each voltage on its own would drive a flood through every switch.
        """
        net, (one, other) = self.net, self._legs
        draws = random.standard_normal(2 * len(one)).view(complex)
        drawn = np.bincount(net.demand.one, np.abs(net.demand.power), net.n_nodes)
        draws *= np.where(drawn[one] > 0, drawn[one], drawn[drawn > 0].min(initial=1.0))
        injected = np.zeros(net.n_nodes + 1, complex)
        np.add.at(injected, np.r_[one, other], np.r_[draws, -draws])
        injected[net.supply.nodes] = 0
        moves = net.flow.response(injected[:-1])
        moves /= np.sqrt(np.mean(np.abs(moves) ** 2)) or 1.0
        V = np.r_[
            moves + random.standard_normal() * net.flow.start,
            np.zeros(len(self._equations.loops.nodes)),
        ]
        return np.concatenate([V.real, V.imag])

    def given_state(self, value: Any, name: str) -> Floats:
        """A state may also be a table of voltages, such as `power_flow` gives."""
        if not isinstance(value, pd.DataFrame):
            return super().given_state(value, name)
        if not {"vm", "va"} <= set(value.columns) or value.index.nlevels != 2:
            raise InputError(f"{name}, as a table, needs the columns vm and va, by bus and phase.")
        report = self.net.report
        own = value[["vm", "va"]].reindex(report.index[report.live])
        V = (own["vm"] * np.exp(1j * np.radians(own["va"]))).to_numpy()
        for bus, phase in own.index[np.isnan(V)][:1]:
            raise InputError(f"{name} has no voltage for phase {phase} of bus {bus}.")
        return self.state(from_reported(self.net, V[None])[0])

    def operating_point(self, scale: Any = 1.0, near: Floats | None = None) -> Floats:
        net = self.net
        scale = scale[net.node_bus[net.demand.one]] if np.ndim(scale) else scale
        V = net.flow.solve(scale, None if near is None else self.phasors(near))
        return self._state(V, scale)

    def implausibility(self, x: Floats) -> str | None:
        report = self.net.report
        vm = np.abs(report.voltages @ self.phasors(x)) / self._nominal
        return implausible_voltages(vm, report.labels)

    @cached_property
    def _nominal(self) -> Floats:
        """NaN where the case itself is far from it, as a high leg or a grounded corner is."""
        report = self.net.report
        usual = np.abs(report.voltages @ self.net.flow.start) / report.nominal
        return np.where(report.live & (np.abs(usual - 1) < 0.4), report.nominal, np.nan)

    # Rotation

    @cached_property
    def _synchronised(self) -> Mask:
        """The complex unknowns in the islands whose angle some meter reads."""
        net, read = self.net, self._places.bus[self.meters.of_type(*SYNCHRONISED_TYPES)]
        nodes = self.state_positions[: self.n_states // 2]
        return np.isin(net.island[net.node_bus[nodes]], net.island[read])

    def phasor_angles(self, z: Floats) -> tuple[Floats, Floats] | None:
        return self._phasors.witnesses(z) if self._synchronised.any() else None

    def rotated_state(self, x: Floats, angle: float) -> Floats:
        turned = self._unknowns(x) * np.where(self._synchronised, np.exp(1j * angle), 1)
        return np.concatenate([turned.real, turned.imag])

    def rotated_readings(self, z: Floats, x: Floats, angle: float) -> Floats:
        return self._phasors.rotate(z, angle)

    # Diagnostics

    def likely_mistakes(self, z: Floats, fit: RoughFit) -> Iterator[Mistake]:
        power, excess = self.meters.of_type("p", "q") & ~np.isnan(z), np.nan
        if power.any() and len(self.net.demand.one):
            excess = excess_over(z[power], self.measure(self.flat_state())[power])
        voltages = 3**-0.5, "between phases, where the meters say to neutral"
        return wrong_factors(self.meters, z, self.net.base_mva, excess, voltages)

    def spare_meters(self, x: Floats) -> tuple[Meters, Sparse]:
        plan = FeederPlan(self.net)
        if self._phasors_only:
            parts = [plan.voltages(kind, plan.buses, 0.005) for kind in ("v_re", "v_im")]
        else:
            parts = [plan.flows(kind, True, False, 0.008) for kind in ("p", "q")]
            parts.append(plan.voltages("vm", plan.buses, 0.004))
        spare = sum(parts[1:], parts[0])
        own = FeederEquations(self.net, spare, place(self.net, spare), self._phasors_only)
        at = own.at(self.phasors(x))
        J, n = own.matrix(at, at.g, at.gains), self.net.n_nodes
        columns = J.indices + (J.indices >= n) * (self.n_states // 2 - n)
        return spare, sp.csr_array((J.data, columns, J.indptr), (len(spare), self.n_states))

    # Results

    @property
    def result_index(self) -> pd.Index:
        return self.net.report.index

    def result_columns(self, x: Floats) -> dict[str, Floats]:
        return self.net.report.columns(self.phasors(x))

    def result_jacobian(self, x: Floats) -> Sparse:
        return self._real(self.net.report.derivatives(self.phasors(x)))

    def network_powers(self, x: Floats) -> tuple[Floats, Floats]:
        net, V = self.net, self.phasors(x)
        S = np.r_[V * (net.admittance @ V).conj(), net.flows.powers(V)]
        return S.real, S.imag
