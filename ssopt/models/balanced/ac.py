"""The AC model: any mix of SCADA and phasor readings."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ssopt.arrays import Complexes, Floats, Ints, Mask, Sparse
from ssopt.grid.angles import unwrapped_angles
from ssopt.grid.network import Network
from ssopt.models.balanced.equations import Equations, RealLayout
from ssopt.models.balanced.placing import Places, place
from ssopt.models.balanced.start import start_voltages
from ssopt.models.base import GridModel, Rows, plausible
from ssopt.models.meters import Meters

_PARTNERS = {"im": "ia", "p": "q", "q": "p"}
_PARTNERS |= {"v_re": "v_im", "v_im": "v_re", "i_re": "i_im", "i_im": "i_re"}


class _PolarEquations(Equations):
    """Meters' equations as functions of the polar state."""

    def __init__(self, net: Network, meters: Meters, places: Places, free: Ints) -> None:
        # In rectangular form a current phasor stays smooth through zero.
        super().__init__(net, meters, places, (("im", "ia"),))
        self.inverse_sigma = 1 / meters.sigma
        angle_column = np.full(net.n_buses, -1)
        angle_column[free] = np.arange(len(free))
        self._layout = RealLayout(self.L, angle_column, len(free) + np.arange(net.n_buses))
        self._voltmeters, self._angle_meters = (
            self.L.indptr[:-1][meters.of_type(kind)] for kind in ("vm", "va")
        )

    def by_state(self, D: Complexes, vm: Floats, direction: Complexes) -> Sparse:
        """The chain rule for dV = direction * (dvm + j vm dva). It overwrites D."""
        D *= (1j * direction).take(self.columns)
        D.real *= vm.take(self.columns)
        # Exact zeros, lest rounding error pass for a reading of the other coordinate.
        D.real[self._voltmeters] = D.imag[self._angle_meters] = 0
        return self._layout.matrix(D)

    def scaled(self, z: Floats, vm: Floats, direction: Complexes) -> tuple[Sparse, Floats]:
        """The Jacobian and the residuals, in sigmas."""
        residual, D = self.linearise(vm * direction, z, self.inverse_sigma)
        return self.by_state(D, vm, direction), residual


class ACModel(GridModel):
    """z = h(x) + e. The state is the bus angles in radians, then all the magnitudes.

    In an island where no meter reads an angle, the reference bus keeps the case's angle and
    that angle is not a state. `zero_injection` is True or a list of buses where P and Q are
    exactly zero.
    """

    linear = False

    def __init__(
        self, net: Network, meters: Meters, *, zero_injection: bool | Iterable[int] = False
    ) -> None:
        super().__init__(net, meters, zero_injection)
        self._equations = _PolarEquations(net, meters, self._places, self._free_angles)
        self._name_states(va=self._free_angles, vm=np.arange(net.n_buses))
        self._ammeters = np.setdiff1d(np.flatnonzero(meters.of_type("im")), self._equations.radial)

    def _renew(self) -> None:
        super()._renew()
        self._equations.sigma = self.meters.sigma
        self._equations.inverse_sigma = self._inverse_sigma

    def _polar(self, x: Floats) -> tuple[Floats, Complexes]:
        """Magnitudes, and phasors of unit length."""
        angles = self.net.case_angles.copy()
        angles[self._free_angles] = x[: len(self._free_angles)]
        return x[len(self._free_angles) :], np.exp(1j * angles)

    def phasors(self, x: Floats) -> Complexes:
        vm, direction = self._polar(x)
        return vm * direction

    def state(self, V: Complexes) -> Floats:
        V = self._as_phasors(V)
        return np.concatenate([unwrapped_angles(self.net, V)[self._free_angles], np.abs(V)])

    def measure(self, x: Floats) -> Floats:
        return self._equations.values(self.phasors(self._as_state(x)))

    def residual(self, z: Floats, x: Floats) -> Floats:
        return self._equations.residual(z, self.phasors(x))

    def jacobian(self, x: Floats) -> Sparse:
        vm, direction = self._polar(self._as_state(x))
        return self._equations.by_state(self._equations.linearise(vm * direction)[1], vm, direction)

    def _linearise(self, z: Floats, x: Floats) -> Rows:
        A, residual = self._equations.scaled(z, *self._polar(x))
        return self._rows(A, residual + A @ x)

    def _reread(self, rows: Rows, old: Floats, new: Floats) -> Rows | None:
        magnitudes = self._equations.magnitude
        if self._equations.any_angle or min(z[magnitudes].min(initial=0) for z in (old, new)) < 0:
            return None
        b = rows.b + (new - old) * self._inverse_sigma
        return None if np.isnan(b.sum()) else Rows(rows.A, b, rows.present)

    def _curvature(self, z: Floats, x: Floats) -> tuple[Sparse, Floats, Ints] | None:
        """|I| bends by 1/|I| across its own direction, which a small current cannot ignore."""
        rows, equations = self._ammeters, self._equations
        if not len(rows):
            return None
        vm, direction = self._polar(x)
        current = equations.L @ (vm * direction)
        across = (-1j * np.exp(-1j * np.angle(current)) / self.sigma)[equations.rows]
        A = equations.by_state(across * equations.L.data, vm, direction)
        size = np.abs(current[rows])
        weights = np.nan_to_num(np.clip(1 - z[rows] / np.maximum(size, 1e-12), 0, 1))
        return A[rows], weights, rows

    def _equalities(self, x: Floats) -> tuple[Sparse, Floats] | None:
        if not self.zero_injection:
            return None
        C, residual = self._no_injection.scaled(
            np.zeros(2 * len(self.zero_injection)), *self._polar(x)
        )
        return C, residual + C @ x

    @cached_property
    def _no_injection(self) -> _PolarEquations:
        meters = Meters("p", self.zero_injection, 1.0) + Meters("q", self.zero_injection, 1.0)
        return _PolarEquations(self.net, meters, place(self.net, meters), self._free_angles)

    def _implausible(self, x: Floats) -> Floats | None:
        vm = np.abs(x[len(self._free_angles) :])
        return None if plausible(vm) else vm

    def _lone(self, present: Mask) -> Mask:
        """The readings whose partner, the other half of their power or phasor, is not there."""
        return self._always_lone if present.all() else self._find_lone(present)

    @cached_property
    def _always_lone(self) -> Mask:
        return self._find_lone(np.ones(self.n_meters, bool))

    def _find_lone(self, present: Mask) -> Mask:
        places, count = self._places, 2 * len(self.net.closed)
        place = np.where(places.end < 0, count + places.bus, places.end)
        lone = np.zeros_like(present)
        for kind, partner in _PARTNERS.items():
            if (own := self.meters.of_type(kind) & present).any():
                partnered = np.zeros(count + self.net.n_buses, bool)
                partnered[place[self.meters.of_type(partner) & present]] = True
                lone |= own & ~partnered[place]
        return lone

    def _initial_state(self, z: Floats, loaded: bool = True) -> Floats:
        vm, va = start_voltages(self, z, loaded)
        return np.r_[va[self._free_angles], vm]
