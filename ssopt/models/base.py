"""What an estimator needs from a measurement model."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import isnan
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import (
    Complexes,
    Floats,
    Ints,
    Sparse,
    as_floats,
    as_vector,
    kept_sparse,
    largest,
    require,
    scale_rows,
)
from ssopt.changes import snapshot, unchanged
from ssopt.errors import InputError
from ssopt.grid.angles import no_load_angles
from ssopt.grid.network import Network
from ssopt.models.balanced.phasors import Phasors
from ssopt.models.balanced.placing import place
from ssopt.models.meters import Meters

_SMALL = 600  # states
_STRUCTURE = ("net", "meters")
# A grid outside these voltages, in per unit, is in no steady state.
PLAUSIBLE = 0.5, 1.5


def plausible(vm: Floats, power: int = 1) -> bool:
    """Whether all these voltages, or their squares, are in that range. It runs in every frame."""
    return bool(PLAUSIBLE[0] ** power < vm[vm.argmin()] and vm[vm.argmax()] < PLAUSIBLE[1] ** power)


@dataclass(frozen=True, slots=True)
class Rows:
    """One frame near a state: `b - A x` are its residuals in sigmas.

    `present` is 1 for a reading that can be used and 0 for one that cannot.
    """

    A: Sparse
    b: Floats
    present: Floats


class Model(ABC):
    """Readings z = h(x) + e, with independent errors of standard deviation `sigma`.

    A change to `sigma`, `H` or `zero_injection` counts from an estimator's next frame.
    """

    sigma: Floats
    H: Sparse
    n_states: int
    net: Network | None = None
    meters: Meters | None = None
    linear = True
    # Counts the changes that `_sync` has found.
    _version = 0
    _seen: Mapping[str, tuple[Any, Any]] = MappingProxyType({})
    _watched: tuple[str, ...] = ("sigma",)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _STRUCTURE and vars(self).get(name, value) is not value:
            raise InputError(f"A model's {name} cannot be changed. Make a new model.")
        if name == "sigma" and name in vars(self) and np.ndim(value) == 0:
            value = as_vector(value, self.n_meters, "sigma")
        super().__setattr__(name, value)

    def _sync(self, thorough: bool = True) -> int:
        """Take in any change to the watched attributes, and return the version.

        Only a `thorough` look sees the entries of a large grid's matrix: too many for a frame.
        """
        seen, deep = self._seen, thorough or self.net is None or self.n_states <= _SMALL
        same = bool(seen)
        for name, before in seen.items():
            same = same and unchanged(getattr(self, name), before, deep)
        if not same:
            self._renew()
            self._seen = {name: snapshot(getattr(self, name)) for name in self._watched}
            self._version += 1
        return self._version

    def _renew(self) -> None:
        """Check the watched attributes, and forget what was worked out from them."""
        self.sigma = (
            self.sigma if type(self.sigma) is np.ndarray else as_floats(self.sigma, "sigma")
        )
        count = len(self.sigma) if self.meters is None else len(self.meters)
        if "H" in self._watched:
            self.H = kept_sparse(self.H, "H")
            if self.net is None:
                count, self.n_states = self.H.shape
            if self.H.shape != (count, self.n_states):
                raise InputError(f"H must keep its shape, {(count, self.n_states)}.")
        require(as_vector(self.sigma, count, "sigma") > 0, self.sigma, "sigma", "positive")
        self._forget("_scaled_jacobian", "_inverse_sigma", "_all_present")

    def _forget(self, *names: str) -> None:
        for name in names:
            vars(self).pop(name, None)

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

    def _linearise(self, z: Floats, x: Floats) -> Rows:
        return self._rows(self._scaled_jacobian, z * self._inverse_sigma)

    def _reread(self, rows: Rows, old: Floats, new: Floats) -> Rows | None:
        """A linearisation with new readings in place of the old, where that is a mere shift."""
        return None

    def _equalities(self, x: Floats) -> tuple[Sparse, Floats] | None:
        """C and d of the exact conditions C x = d, linearised at x."""
        return None

    def _curvature(self, z: Floats, x: Floats) -> tuple[Sparse, Floats, Ints] | None:
        """Second derivatives too large to leave out: rows, their weights, and their meters."""
        return None

    def _initial_state(self, z: Floats) -> Floats:
        return self.flat_state()

    def _implausible(self, x: Floats) -> Floats | None:
        """The buses' voltage magnitudes, if one of them is nowhere near nominal."""
        return None

    def _generic_state(self, spread: float = 1e-3) -> Floats:
        """A state at which the Jacobian has its usual rank, for analysis without readings."""
        return self.flat_state()

    def _rows(self, A: Sparse, b: Floats) -> Rows:
        if not isnan(largest(b)):
            return Rows(A, b, self._all_present)
        missing = np.isnan(b)
        return Rows(A, np.where(missing, 0.0, b), 1.0 - missing)

    @cached_property
    def _scaled_jacobian(self) -> Sparse:
        jacobian = kept_sparse(self.jacobian(self.flat_state()), "The Jacobian")
        return scale_rows(jacobian, self._inverse_sigma)

    @cached_property
    def _inverse_sigma(self) -> Floats:
        return 1 / self.sigma

    @cached_property
    def _all_present(self) -> Floats:
        ones = np.ones(self.n_meters)
        ones.flags.writeable = False
        return ones

    def _label(self, meter: int) -> str:
        return f"row {meter}" if self.meters is None else self.meters.label(meter)

    def _in_order(self, z: Any) -> Any:
        """Readings that pandas labels with the meters' labels, in the meters' order."""
        if self.meters is None or not isinstance(z, pd.Series | pd.DataFrame):
            return z
        given, labels = z.axes[-1], self.meters.labels
        return z[labels] if given.is_unique and sorted(map(str, given)) == sorted(labels) else z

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
    _watched: tuple[str, ...] = ("sigma", "_meter_sigma", "zero_injection")

    def __init__(
        self, net: Network, meters: Meters, zero_injection: bool | Iterable[int] = False
    ) -> None:
        self._places = place(net, meters)
        self.net, self.meters, self.sigma = net, meters, meters.sigma
        self._taken_sigma = meters.sigma
        self._set_zero_injection(zero_injection)

    def _renew(self) -> None:
        if self.meters.sigma is not self._taken_sigma:
            self.sigma = as_vector(self.meters.sigma, len(self.meters), "the meters' sigma")
        super()._renew()
        if not isinstance(self.zero_injection, list) or self.zero_injection != self._idle:
            self._set_zero_injection(self.zero_injection)
        if self.sigma is not self.meters.sigma:
            vars(self)["meters"] = self.meters.with_sigma(self.sigma)
            self._forget("_phasors")
        self._taken_sigma = self.meters.sigma

    @property
    def _meter_sigma(self) -> Floats:
        return self.meters.sigma

    def _set_zero_injection(self, buses: bool | Iterable[int]) -> None:
        at = zero_injection_positions(self.net, buses)
        self.zero_injection: list[int] = self.net.bus_numbers[at].tolist()
        self._idle = list(self.zero_injection)
        self._forget("_no_injection")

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
        """The state with these bus voltages: complex, in the order of `net.bus_numbers`."""

    def _as_phasors(self, V: Any) -> Complexes:
        if np.shape(V) != (self.net.n_buses,):
            raise InputError(
                f"V must be {self.net.n_buses} complex voltages, not shape {np.shape(V)}. From a "
                "table, that is vm * exp(1j * radians(va))."
            )
        return np.asarray(V, dtype=complex)

    def voltages(self, x: Floats) -> pd.DataFrame:
        """`vm` in per unit and `va` in degrees, by bus number."""
        vm, va = self._polar_voltages(self._as_state(x))
        return self.net.bus_table(vm=vm, va=va)

    def _polar_voltages(self, x: Floats) -> tuple[Floats, Floats]:
        """Magnitudes and degrees. An unknown (NaN) angle leaves a known magnitude alone."""
        lost = np.isnan(x) & (self.state_types == "va")
        V = self.phasors(np.where(lost, 0.0, x))
        va = np.degrees(np.angle(V))
        va[self._state_positions[lost]] = np.nan
        return np.abs(V), va

    def flat_state(self) -> Floats:
        angles = self.net.case_angles[self.net.references][self.net.island]
        return self.state(np.exp(1j * angles))

    def _generic_state(self, spread: float = 1e-3) -> Floats:
        # At a flat state no current flows, and a current's magnitude has no derivative.
        angles = self.net.case_angles[self.net.references][self.net.island]
        ripple = spread * np.random.default_rng(0).standard_normal((2, self.net.n_buses))
        ripple[1, self.net.references] = 0
        return self.state(np.exp(ripple[0] + 1j * (angles + no_load_angles(self.net) + ripple[1])))

    @cached_property
    def _phasors(self) -> Phasors:
        return Phasors(self.meters, self._places)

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

    def _rotate(self, x: Floats, angle: float) -> Floats:
        """The state with every synchronised phasor turned by `angle`."""
        turning = np.isin(self.net.island[self._state_positions], self._synchronised)
        return x + angle * (turning & (self.state_types == "va"))


def zero_injection_positions(net: Network, buses: bool | Iterable[int]) -> Ints:
    """The case's zero-injection buses (True) or those listed, and always the auxiliary ones."""
    if isinstance(buses, bool):
        buses = net.zero_injection_buses if buses else []
    elif isinstance(buses, str) or not isinstance(buses, Iterable):
        raise InputError("zero_injection must be True, False or a list of bus numbers.")
    return np.union1d(net.positions(list(buses)), np.flatnonzero(net.auxiliary))


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(
            "model must be a PMUModel, ACModel, DCModel or LinearModel, "
            f"not {type(model).__name__}."
        )
    model._sync()


def grid_model(model: Model) -> GridModel:
    if not isinstance(model, GridModel):
        raise InputError("A LinearModel has no grid, so no buses or branches: use .x and .std.")
    return model
