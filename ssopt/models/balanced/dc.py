"""The DC model: active power, linear in the bus angles."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ssopt.arrays import Complexes, Floats, Ints, Mask, Sparse, compact, wrap
from ssopt.errors import InputError, listing
from ssopt.grid.angles import angle_equations, unwrapped_angles
from ssopt.grid.network import Network
from ssopt.models.balanced.start import start_voltages
from ssopt.models.base import GridModel, Rows
from ssopt.models.meters import Meters

DC_TYPES = ("p", "va")


class DCModel(GridModel):
    """z = H x + offset + e, for `p` and `va` meters. A flow is (angle difference - shift) / x.

    The state is the bus angles in radians, less the reference bus of each island that has no
    angle meter: that bus keeps the case's angle. Magnitudes are taken as 1.
    """

    _watched = (*GridModel._watched, "H")

    def __init__(
        self, net: Network, meters: Meters, *, zero_injection: bool | Iterable[int] = False
    ) -> None:
        super().__init__(net, meters, zero_injection)
        meters.forbid(
            ~meters.of_type(*DC_TYPES),
            "the DC model reads only p and va; take meters[meters.of_type('p', 'va')]",
        )
        reactance = (net.branches["x"] * net.branches["ratio"]).to_numpy()
        if (bad := np.flatnonzero(net.closed & (reactance == 0))).size:
            raise InputError(f"The DC model needs a reactance on branch {listing(bad + 1)}.")
        self._susceptance = 1 / np.where(net.closed, reactance, np.inf)
        self._name_states(va=self._free_angles)
        self._is_angle = meters.of_type("va")
        self.H, self.offset = self._reduced(self._places.bus, self._places.end, self._is_angle)

    @cached_property
    def _no_injection(self) -> tuple[Sparse, Floats] | None:
        at = self.net.positions(self.zero_injection)
        C, c = self._reduced(at, np.full(len(at), -1), np.zeros(len(at), bool))
        return (C, -c) if len(at) else None

    def _reduced(self, bus: Ints, end: Ints, is_angle: Mask) -> tuple[Sparse, Floats]:
        H, c = angle_equations(self.net, self._susceptance, bus, end, is_angle)
        return compact(H[:, self._free_angles]), c + H @ self._angles(np.zeros(self.n_states))

    def _angles(self, x: Floats) -> Floats:
        angles = self.net.case_angles.copy()
        angles[self._free_angles] = x
        return angles

    def phasors(self, x: Floats) -> Complexes:
        return np.exp(1j * self._angles(x))

    def state(self, V: Complexes) -> Floats:
        return unwrapped_angles(self.net, self._as_phasors(V))[self._free_angles]

    def _polar_voltages(self, x: Floats) -> tuple[Floats, Floats]:
        return np.ones(self.net.n_buses), super()._polar_voltages(x)[1]

    def measure(self, x: Floats) -> Floats:
        return self.H @ self._as_state(x) + self.offset

    def residual(self, z: Floats, x: Floats) -> Floats:
        residual = z - self.measure(x)
        return np.where(self._is_angle, wrap(residual), residual)

    def jacobian(self, x: Floats) -> Sparse:
        return self.H

    def _linearise(self, z: Floats, x: Floats) -> Rows:
        if len(self._synchronised):
            z = np.where(self._is_angle, self.measure(x) + self.residual(z, x), z)
        return super()._linearise(z - self.offset, x)

    def _equalities(self, x: Floats) -> tuple[Sparse, Floats] | None:
        return self._no_injection

    def _initial_state(self, z: Floats) -> Floats:
        # Only angle meters need a start: it tells which turn each of their readings is on.
        if not len(self._synchronised):
            return self.flat_state()
        return start_voltages(self, z)[1][self._free_angles]
