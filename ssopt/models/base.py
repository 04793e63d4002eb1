"""What an estimator needs from a measurement model."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Complexes, Floats, Ints, Sparse, as_floats, scale_rows
from ssopt.errors import InputError
from ssopt.grid.network import Network
from ssopt.models.meters import Meters
from ssopt.models.phasors import Phasors
from ssopt.models.placing import place


@dataclass(frozen=True, slots=True)
class Rows:
    """One frame near a state: `b - A x` are its residuals in sigmas.

    `present` is 1 for a reading that can be used and 0 for one that cannot.
    """

    A: Sparse
    b: Floats
    present: Floats


class Model(ABC):
    """Readings z = h(x) + e, with independent errors of standard deviation `sigma`."""

    sigma: Floats
    n_states: int
    net: Network | None = None
    meters: Meters | None = None
    linear = True

    @abstractmethod
    def measure(self, x: Floats) -> Floats:
        """What the meters read in state x, without error."""

    @abstractmethod
    def jacobian(self, x: Floats) -> Sparse:
        """The derivative of `measure`."""

    def residual(self, z: Floats, x: Floats) -> Floats:
        """z - h(x), with angles wrapped."""
        return z - self.measure(x)

    @property
    def n_meters(self) -> int:
        return len(self.sigma)

    def flat_state(self) -> Floats:
        """The state to assume before any reading."""
        return np.zeros(self.n_states)

    def voltages(self, x: Floats) -> pd.DataFrame:
        """`vm` in per unit and `va` in degrees, by bus number."""
        raise InputError("A LinearModel has no grid, so no voltages: use .x for its state.")

    def _linearise(self, z: Floats, x: Floats) -> Rows:
        return self._rows(self._scaled_jacobian, z * self._inverse_sigma)

    def _equalities(self, x: Floats) -> tuple[Sparse, Floats] | None:
        """C and d of the exact conditions C x = d, linearised at x."""
        return None

    def _curvature(self, z: Floats, x: Floats) -> tuple[Sparse, Floats, Ints] | None:
        """Second derivatives too large to leave out: rows, their weights, and their meters."""
        return None

    def _initial_state(self, z: Floats) -> Floats:
        return self.flat_state()

    def _rows(self, A: Sparse, b: Floats) -> Rows:
        if not np.isnan(b.sum()):
            return Rows(A, b, self._all_present)
        missing = np.isnan(b)
        return Rows(A, np.where(missing, 0.0, b), 1.0 - missing)

    @cached_property
    def _scaled_jacobian(self) -> Sparse:
        return scale_rows(self.jacobian(self.flat_state()), self._inverse_sigma)

    @cached_property
    def _inverse_sigma(self) -> Floats:
        return 1 / self.sigma

    @cached_property
    def _all_present(self) -> Floats:
        ones = np.ones(self.n_meters)
        ones.flags.writeable = False
        return ones

    def _label(self, meter: int) -> str:
        return f"row {meter}" if self.meters is None else self.meters._label(meter)

    def _as_state(self, x: Any, name: str = "x") -> Floats:
        state = as_floats(x, name)
        if state.shape != (self.n_states,):
            raise InputError(f"{name} must have {self.n_states} values, not shape {state.shape}.")
        return state

    def __repr__(self) -> str:
        grid = "" if self.net is None else f" of {self.net.name}"
        return f"<{type(self).__name__}{grid}: {self.n_meters} meters, {self.n_states} states>"


class GridModel(Model):
    """A model whose state is a network's voltages.

    `state_types` and `state_buses` say what each state is, and at which bus.
    """

    net: Network
    meters: Meters

    def __init__(self, net: Network, meters: Meters, zero_injection: bool | Iterable[int]) -> None:
        self._places = place(net, meters)
        self.net, self.meters, self.sigma = net, meters, meters.sigma
        if isinstance(zero_injection, bool):
            zero_injection = net.zero_injection_buses if zero_injection else []
        elif isinstance(zero_injection, str) or not isinstance(zero_injection, Iterable):
            raise InputError("zero_injection must be True, False or a list of bus numbers.")
        auxiliary = np.flatnonzero(net._live["auxiliary"])
        at = np.union1d(net.positions(list(zero_injection)), auxiliary)
        self.zero_injection: list[int] = net.bus_numbers[at].tolist()

    def _name_states(self, **positions: Ints) -> None:
        self._state_positions = np.concatenate(list(positions.values()))
        self.state_types = np.repeat(list(positions), [len(at) for at in positions.values()])
        self.state_buses = self.net.bus_numbers[self._state_positions]
        self.n_states = len(self.state_buses)

    @abstractmethod
    def phasors(self, x: Floats) -> Complexes:
        """The bus voltages in state x, in the order of `net.bus_numbers`."""

    @abstractmethod
    def state(self, V: Complexes) -> Floats:
        """The state with these bus voltages."""

    def voltages(self, x: Floats) -> pd.DataFrame:
        return self.net._voltage_table(self.phasors(self._as_state(x)))

    def flat_state(self) -> Floats:
        angles = self.net._case_angles[self.net._references][self.net._island]
        return self.state(np.exp(1j * angles))

    @cached_property
    def _phasors(self) -> Phasors:
        return Phasors(self.meters, self._places)

    @cached_property
    def _synchronised(self) -> Ints:
        """The islands whose angle some meter reads."""
        reads = self.meters.of_type("va", "ia", "v_re", "v_im", "i_re", "i_im")
        return np.unique(self.net._island[self._places.bus[reads]])

    @cached_property
    def _free_angles(self) -> Ints:
        """All buses but the references of the islands whose angle no meter reads."""
        fixed = np.delete(self.net._references, self._synchronised)
        return np.delete(np.arange(self.net.n_buses), fixed)

    def _rotate(self, x: Floats, angle: float) -> Floats:
        """The state with every synchronised phasor turned by `angle`."""
        turning = np.isin(self.net._island[self._state_positions], self._synchronised)
        return x + angle * (turning & (self.state_types == "va"))
