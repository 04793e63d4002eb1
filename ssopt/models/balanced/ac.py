"""The AC model: any mix of SCADA and phasor readings."""

from functools import cached_property
from math import isnan
from typing import Any

import numpy as np

from ssopt.arrays import (
    Complexes,
    Floats,
    Ints,
    Mask,
    Sparse,
    largest,
    same_values,
    stacked,
    sums,
    transposed,
)
from ssopt.errors import InputError, listing
from ssopt.grid.angles import incidence, phase_shifts, unwrapped_angles
from ssopt.grid.network import Network
from ssopt.grid.parameters import GridParameters
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.models.balanced.equations import Equations
from ssopt.models.balanced.grid import GridModel
from ssopt.models.balanced.lone import lone_readings
from ssopt.models.balanced.start import start_voltages
from ssopt.models.layout import RealLayout
from ssopt.models.metered import plausible
from ssopt.models.meters import Meters
from ssopt.models.places import Places
from ssopt.models.placing import place
from ssopt.models.products import Products
from ssopt.models.rows import Rows, marked_rows
from ssopt.models.sites import Sensed, bends, selection
from ssopt.models.three_phase.model import FeederModel


class _PolarEquations(Equations):
    """Meters' equations as functions of the polar state."""

    def __init__(self, net: Network, meters: Meters, places: Places, free: Ints) -> None:
        # In rectangular form a current phasor stays smooth through zero.
        super().__init__(net, meters, places, (("im", "ia"),), timed=True)
        n, self._free = net.n_buses, free
        self._columns = np.full(n, -1), len(free) + np.arange(n)
        self._columns[0][free] = np.arange(len(free))
        self._layout = RealLayout(self.L, self.parts, *self._columns)
        voltage = np.zeros(self.L.nnz, bool)
        voltage[self.L.indptr[self.sites[meters.of_type("vm", "va")]]] = True
        self._voltages = selection(voltage)
        self._bus_parts = (2 * self._power_bus[:, None] + np.arange(2)).ravel()

    def imaginary_layout(self, meters: Ints) -> RealLayout:
        return RealLayout(self.L, self.parts[meters] | 1, *self._columns)

    def derivatives(self, at: Sensed, g: Complexes, vm: Floats, direction: Complexes) -> Complexes:
        """Each dW by the angles and by the magnitudes, for dV = direction * (dvm + j vm dva)."""
        D = np.empty((2, len(self.rows)), complex)
        by_angle, by_size = D
        g.take(self.rows, out=by_size, mode="clip")
        by_size *= self.L.data
        by_size *= direction.take(self.columns, out=by_angle, mode="clip")
        (1j * vm).take(self.columns, out=by_angle, mode="clip")
        by_angle *= by_size
        # A power also moves with the voltage at its own bus.
        own, power = self._own_entry, self._power
        by_angle[own] = by_angle.take(own) - 1j * at.W[power]
        by_size[own] = by_size.take(own) + at.F[power] * direction.conj().take(self._power_bus)
        # Exact zeros, lest rounding error pass for a reading of the other coordinate.
        by_angle.real[self._voltages] = by_size.imag[self._voltages] = 0
        return D

    def jacobian(self, vm: Floats, direction: Complexes) -> Sparse:
        at = self.at(vm * direction)
        return self._layout.matrix(self.derivatives(at, at.g, vm, direction), at.gains)

    def scaled(
        self, z: Floats, scale: Floats | None, vm: Floats, direction: Complexes
    ) -> tuple[Sparse, Floats]:
        """The Jacobian and the residuals, each row times its scale."""
        at = self.at(vm * direction)
        residual, g, gains = self.linearise(at, z, scale)
        return self._layout.matrix(self.derivatives(at, g, vm, direction), gains), residual

    def gradient(self, z: Floats, scale: Floats, vm: Floats, direction: Complexes) -> Floats:
        """The chain rule backward, from the residuals through the sites to the buses."""
        at = self.at(vm * direction)
        residual, g, gains = self.linearise(at, z, scale)
        residual *= gains
        if isnan(largest(residual)):
            residual[np.isnan(residual)] = 0
        pull, power = sums(self.parts, residual, 2 * len(at.F)).view(complex), self._power
        own = sums(self._bus_parts, (pull[power] * at.F[power].conj()).view(float), 2 * len(vm))
        at_buses = transposed(self.L) @ (pull.conj() * g) + own.view(complex)
        at_buses *= direction
        return np.concatenate([(vm * at_buses.imag).take(self._free), -at_buses.real])


class ACModel(GridModel):
    """z = h(x) + e. The state is the bus angles in radians, then all the magnitudes.

    In an island where no meter reads an angle, the reference bus keeps the case's angle and
    that angle is not a state. `zero_injection` is True or a list of buses where P and Q are
    exactly zero. On a feeder, it gives a `FeederModel`.
    """

    check_jacobian = False
    _idle_types = "p", "q"
    _lone: tuple[Mask, Ints] | None = None

    @classmethod
    def _on_feeder(cls, net: Feeder, meters: Meters, **options: Any) -> FeederModel:
        return FeederModel(net, meters, **options)

    def _build(self) -> None:
        net, meters = self.net, self.meters
        self._equations = _PolarEquations(net, meters, self._places, self._free_angles)
        self._directions: list[tuple[Any, Any]] = [(None, None)]  # the last, shared with copies
        self._name_states(va=self._free_angles, vm=np.arange(net.n_buses))
        self.polar_pairs = np.array([self._equations.radial, self._equations.tangential])
        self.unsigned_meters = np.setdiff1d(
            np.flatnonzero(meters.of_type("im")), self._equations.radial
        )
        if len(self.unsigned_meters):
            self._across = self._equations.imaginary_layout(self.unsigned_meters)

    def _renew(self) -> None:
        super()._renew()
        self._equations = self._equations.with_sigma(self.meters.sigma)
        self._lone = None

    def _polar(self, x: Floats) -> tuple[Floats, Complexes]:
        """Magnitudes, and phasors of unit length."""
        count, last = len(self._free_angles), self._directions
        if (key := np.asarray(x[:count], float).tobytes()) != (known := last[0])[0]:
            angles = self.net.case_angles.copy()
            angles[self._free_angles] = x[:count]
            direction = np.empty(len(angles), complex)  # a third faster than exp(1j * angles)
            direction.real, direction.imag = np.cos(angles), np.sin(angles)
            last[0] = known = key, direction
        return x[count:], known[1]

    def phasors(self, x: Floats) -> Complexes:
        vm, direction = self._polar(x)
        return vm * direction

    def state(self, V: Complexes) -> Floats:
        V = self._as_phasors(V)
        return np.concatenate([unwrapped_angles(self.net, V)[self._free_angles], np.abs(V)])

    def measure(self, x: Floats) -> Floats:
        return self._equations.values(self.phasors(self.checked_state(x)))

    def jacobian(self, x: Floats) -> Sparse:
        return self._equations.jacobian(*self._polar(self.checked_state(x)))

    def linearise(self, z: Floats, x: Floats) -> Rows:
        A, residual = self._equations.scaled(z, self._inverse_sigma, *self._polar(x))
        return marked_rows(A, residual + A @ x, self._all_present)

    def cost_gradient(self, z: Floats, x: Floats) -> Floats | None:
        return self._equations.gradient(z, self._inverse_sigma, *self._polar(x))

    def reread(self, rows: Rows, old: Floats, new: Floats, x: Floats) -> Rows | None:
        magnitudes = self._equations.magnitude
        if self._equations.any_angle or min(z[magnitudes].min(initial=0) for z in (old, new)) < 0:
            return None
        b = rows.b + (new - old) * self._inverse_sigma
        return None if np.isnan(b.sum()) else Rows(rows.A, b, rows.present)

    def rotated_readings(self, z: Floats, x: Floats, angle: float) -> Floats:
        return self._phasors.rotate(z, angle)

    def curvature(self, z: Floats, x: Floats) -> tuple[Sparse, Floats, Ints] | None:
        rows, equations = self.unsigned_meters, self._equations
        if not len(rows):
            return None
        vm, direction = self._polar(x)
        at = equations.at(vm * direction)
        D = equations.derivatives(at, np.exp(-1j * np.angle(at.F)), vm, direction)
        weights = bends(z[rows], at.F[equations.sites[rows]])
        return self._across.matrix(D, self._inverse_sigma[rows]), weights, rows

    def equalities(self, x: Floats) -> tuple[Sparse, Floats] | None:
        if not self.zero_injection:
            return None
        zeros = np.zeros(2 * len(self.zero_injection))
        C, residual = self._no_injection.scaled(zeros, None, *self._polar(x))
        return C, residual + C @ x

    def products(self) -> Products:
        phasors = np.flatnonzero(~self.meters.of_type("vm", "im", "p", "q"))
        if len(phasors):
            labels = listing(map(self.meter_label, phasors.tolist()), 5)
            raise InputError(
                f"A relaxation cannot use the phasor readings {labels}: it takes only vm, im, p "
                "and q. Leave them out of the model."
            )
        parts = [self._equations, *([self._no_injection] if self.zero_injection else [])]
        left, right, *rest = zip(*(part.products() for part in parts), strict=True)
        return Products(stacked(left), stacked(right), *map(np.concatenate, rest))

    @cached_property
    def _no_injection(self) -> _PolarEquations:
        meters = Meters("p", self.zero_injection, 1.0) + Meters("q", self.zero_injection, 1.0)
        return _PolarEquations(self.net, meters, place(self.net, meters), self._free_angles)

    def _vary(self, parameters: GridParameters, values: Floats) -> None:
        self._equations = self._equations.with_parameters(parameters, values)
        if self.zero_injection:
            self._no_injection = self._no_injection.with_parameters(parameters, values)

    def parameter_jacobian(
        self, parameters: GridParameters, values: Floats, z: Floats | None, x: Floats
    ) -> Sparse:
        V = self.phasors(x)
        if z is None:
            return self._no_injection.parameter_jacobian(parameters, values, V)
        return self._equations.parameter_jacobian(parameters, values, V, z, self._inverse_sigma)

    def initial_state(self, z: Floats, attempt: int = 0) -> Floats | None:
        """From the flows and the transformers; failing that, from the transformers alone."""
        vm, va = start_voltages(self, z, loaded=not attempt)
        return np.concatenate([va[self._free_angles], vm])

    def implausibility(self, x: Floats) -> str | None:
        vm = np.abs(x[len(self._free_angles) :])
        return None if plausible(vm) else self._implausible_voltages(vm)

    def lone_readings(self, present: Mask) -> Ints:
        if (known := self._lone) is None or not same_values(known[0], present):
            known = present, lone_readings(self.net, self.meters, self._places, present)
            self._lone = known
        return known[1]

    def operable_state(self, x: Floats) -> Floats | None:
        """Any flow also fits an angle beyond a quarter turn across its branch, where none runs."""
        V = self.phasors(x)
        across = incidence(self.net) @ np.angle(V) - phase_shifts(self.net)
        # The same voltages can come with a whole turn added to an angle.
        return None if self.implausibility(x) or (np.cos(across) <= 0).any() else self.state(V)
