"""What the models of a balanced network share: one phasor a bus, and the tables of those."""

import copy
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ssopt.arrays import Complexes, Floats, Ints, Sparse, compact
from ssopt.errors import InputError
from ssopt.grid.angles import no_load_angles
from ssopt.grid.kinds import Grid, balanced
from ssopt.grid.network import Network
from ssopt.grid.parameters import GridParameters
from ssopt.grid.power_flow import solve_voltages
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.linalg.augmented import reciprocal
from ssopt.models.balanced.mistakes import common_mistakes
from ssopt.models.balanced.placing import open_branch_hint
from ssopt.models.balanced.plans import branch_ends, branch_meters
from ssopt.models.hooks import NONE, Mistake, RoughFit
from ssopt.models.metered import MeteredModel, implausible_voltages
from ssopt.models.meters import Meters


class GridModel(MeteredModel):
    """A model with one phasor a bus."""

    net: Network
    _clocks: Ints = NONE  # the buses whose clock is unknown
    _idle_types: tuple[str, ...] = ()  # what is zero at a zero injection

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        """So that a script runs on either kind of network. A subclass has equations of its own."""
        net = arguments[0] if arguments else options.get("net")
        if isinstance(net, Feeder) and "_on_feeder" in vars(cls):
            return vars(cls)["_on_feeder"].__func__(cls, *arguments, **options)
        return super().__new__(cls)

    def __init__(
        self, net: Grid, meters: Meters, *, zero_injection: bool | Iterable[int] = False
    ) -> None:
        self._take_meters(balanced(net, f"A {type(self).__name__}"), meters)
        self._set_zero_injection(zero_injection)
        self._build()

    vars(__new__)["__wrapped__"] = __init__  # so that help() shows the real arguments

    def _build(self) -> None:
        """Work out the states and the equations from the network and the meters."""
        raise NotImplementedError

    def with_network(self, net: Grid) -> Self:
        other = copy.copy(self)
        vars(other)["net"] = net = balanced(net, f"A {type(self).__name__}")
        other._forget("_no_injection", "_scaled_H", "_seen")
        if not np.array_equal(net.closed, self.net.closed):
            lost = ~np.r_[net.kept, net.kept, True][self._places.end]
            self.meters.forbid(lost, "its branch is out of service" + open_branch_hint())
            other._forget("_synchronised", "_free_angles", "_lone", "_pattern", "_differences")
        other._build()
        other.take_in_changes()
        return other

    def with_parameters(self, parameters: GridParameters, values: Floats) -> Self:
        other = copy.copy(self)
        other._clocks = np.concatenate([self._clocks, parameters.clocks])
        other._vary(parameters, values)
        return other

    def _vary(self, parameters: GridParameters, values: Floats) -> None:
        """Change the equations of this copy."""
        raise NotImplementedError

    def _renew(self) -> None:
        super()._renew()
        if not isinstance(self.zero_injection, list) or self.zero_injection != self._idle:
            self._set_zero_injection(self.zero_injection)

    def _set_zero_injection(self, buses: bool | Iterable[int]) -> None:
        at = zero_injection_positions(self.net, buses)
        self.zero_injection: list[int] = self.net.bus_numbers[at].tolist()
        self._idle = list(self.zero_injection)
        self._forget("_no_injection")

    def equality_labels(self) -> list[str] | None:
        return [f"{kind} {bus}" for kind in self._idle_types for bus in self.zero_injection]

    def _name_states(self, **positions: Ints) -> None:
        self.state_positions = np.concatenate(list(positions.values()))
        self.state_types = np.repeat(list(positions), [len(at) for at in positions.values()])
        self.state_buses = self.net.bus_numbers[self.state_positions]
        self.n_states = len(self.state_buses)

    # States

    def _as_phasors(self, V: Any) -> Complexes:
        if np.shape(V) != (self.net.n_buses,):
            raise InputError(
                f"V must be {self.net.n_buses} complex voltages, not shape {np.shape(V)}. From a "
                "table, that is vm * exp(1j * radians(va))."
            )
        return np.asarray(V, dtype=complex)

    def flat_state(self) -> Floats:
        return self.state(np.exp(1j * self.net.case_angles[self.net.references][self.net.island]))

    def generic_state(self, spread: float = 1e-3) -> Floats:
        if type(self).flat_state is not GridModel.flat_state:
            return super().generic_state(spread)
        # At a flat state no current flows, and a current's magnitude has no derivative.
        angles = self.net.case_angles[self.net.references][self.net.island]
        ripple = spread * np.random.default_rng(0).standard_normal((2, self.net.n_buses))
        ripple[1, self.net.references] = 0
        return self.state(np.exp(ripple[0] + 1j * (angles + no_load_angles(self.net) + ripple[1])))

    def given_state(self, value: Any, name: str) -> Floats:
        """A state may also be a table of voltages, such as `power_flow` gives."""
        if not isinstance(value, pd.DataFrame):
            return super().given_state(value, name)
        if not {"vm", "va"} <= set(value.columns):
            raise InputError(f"{name}, as a table, needs the columns vm and va.")
        net, own = self.net, value[["vm", "va"]].reindex(self.net.bus_numbers)
        V = (own["vm"] * np.exp(1j * np.radians(own["va"]))).to_numpy()
        if (lost := np.isnan(V) & ~net.auxiliary).any():
            raise InputError(f"{name} has no voltage for bus {net.bus_numbers[lost][0]}.")
        return self.state(net.admittance.completed(V, net.auxiliary))

    def operating_point(self, scale: Any = 1.0, near: Floats | None = None) -> Floats:
        start = None if near is None else self.phasors(near)
        return self.state(solve_voltages(self.net, scale, start))

    def _implausible_voltages(self, vm: Floats) -> str | None:
        """Only a voltage that is determined and reported counts."""
        return implausible_voltages(np.where(self.net.auxiliary, 1, vm), self.net.bus_numbers)

    @cached_property
    def _synchronised(self) -> Ints:
        """The islands whose angle some meter reads."""
        reads = self.meters.of_type("va", "ia", "v_re", "v_im", "i_re", "i_im")
        return np.unique(self.net.island[self._places.bus[reads]])

    @cached_property
    def _free_angles(self) -> Ints:
        """All buses but the references of the islands whose angle no meter reads."""
        fixed = np.delete(self.net.references, self._synchronised)
        return np.delete(np.arange(self.net.n_buses), fixed)

    # Rotation

    def phasor_angles(self, z: Floats) -> tuple[Floats, Floats] | None:
        """A clock that drifts would pass for a rotation, so only the other PMUs count, if any."""
        if not len(self._synchronised):
            return None
        if len(self._clocks):
            on_time = np.where(np.isin(self._places.bus, self._clocks), np.nan, 1.0)
            z = z * on_time if self._phasors.witnesses(on_time)[1].any() else z
        return self._phasors.witnesses(z)

    def rotated_state(self, x: Floats, angle: float) -> Floats:
        turning = np.isin(self.net.island[self.state_positions], self._synchronised)
        return x + angle * (turning & (self.state_types == "va"))

    # Diagnostics

    def likely_mistakes(self, z: Floats, fit: RoughFit) -> Iterator[Mistake]:
        return common_mistakes(self, self.net, self._places, z, fit)

    def spare_meters(self, x: Floats) -> tuple[Meters, Sparse]:
        spare = self._spare_meters()
        # A subclass's own equations know nothing of further meters.
        stock = next(kind for kind in type(self).__mro__ if "_build" in vars(kind))
        return spare, stock(self.net, self.meters + spare).jacobian(x)[self.n_meters :]

    def _spare_meters(self) -> Meters:
        """An angle meter is offered only where it changes no reference."""
        net, real, ends = self.net, ~self.net.auxiliary, branch_ends(self.net)
        half = np.arange(len(ends)) < len(ends) // 2
        ends = ends[real[ends["near"]] & (half | ~real[ends["far"]])]
        meters = branch_meters(ends, "p", 0.008)
        if "vm" in self.state_types:
            meters += branch_meters(ends, "q", 0.008) + Meters("vm", net.bus_numbers[real], 0.004)
        return meters + Meters("va", net.bus_numbers[net.references[self._synchronised]], 0.005)

    # Results

    @property
    def result_index(self) -> pd.Index:
        return self.net.reported_buses.index

    def result_columns(self, x: Floats) -> dict[str, Floats]:
        """An unknown (NaN) angle leaves a known magnitude alone. An isolated bus gets NaN."""
        lost = np.isnan(x) & (self.state_types == "va")
        V = np.append(self.phasors(np.where(lost, 0.0, x)), np.nan)
        va, shown = np.degrees(np.angle(V)), self.net.reported_buses.to_numpy()
        va[self.state_positions[lost]] = np.nan
        return {"vm": np.abs(V)[shown], "va": va[shown]}

    def result_jacobian(self, x: Floats) -> Sparse:
        n, at, V = self.net.n_buses + 1, self.state_positions, self.phasors(x)
        vm, direction = np.abs(V)[at], np.exp(-1j * np.angle(V))[at]
        # dV along the phasor (real part) and across it (imaginary part), for a unit of each state.
        kinds = [self.state_types == kind for kind in ("v_re", "v_im", "vm", "va")]
        moves = np.select(kinds, [direction, 1j * direction, 1 + 0 * direction, 1j * vm])
        states, shown = np.arange(len(at)), self.net.reported_buses.to_numpy() % n
        entries = np.r_[moves.real, np.degrees(moves.imag) * reciprocal(vm)]
        every = sp.csr_array(
            (entries, (np.r_[at, n + at], np.r_[states, states])), (2 * n, len(at))
        )
        return compact(every[np.r_[shown, n + shown]])

    def network_powers(self, x: Floats) -> tuple[Floats, Floats]:
        net, Y, V = self.net, self.net.admittance, self.phasors(x)
        near = np.r_[V, np.where(np.tile(net.closed, 2), V[np.concatenate(net.end_positions)], 0)]
        S = near * np.r_[Y.bus @ V, Y.from_end @ V, Y.to_end @ V].conj()
        return S.real, S.imag


def zero_injection_positions(net: Network, buses: bool | Iterable[int]) -> Ints:
    """The case's zero-injection buses (True) or those listed, and always the auxiliary ones."""
    if isinstance(buses, bool):
        buses = net.zero_injection_buses if buses else []
    elif isinstance(buses, str) or not isinstance(buses, Iterable):
        raise InputError("zero_injection must be True, False or a list of bus numbers.")
    return np.union1d(net.positions(list(buses)), np.flatnonzero(net.auxiliary))
