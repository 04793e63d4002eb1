"""What the models of a network share, balanced or not: meters in their places, and phasors."""

from functools import cached_property
from typing import Any

import numpy as np

from ssopt.arrays import Floats, Ints, as_vector, wrap
from ssopt.errors import listing
from ssopt.grid.kinds import Grid
from ssopt.models.base import Model
from ssopt.models.meters import ANGLE_TYPES, Meters
from ssopt.models.phasors import Phasors
from ssopt.models.placing import place

# A grid outside these voltages, in per unit, is in no steady state.
PLAUSIBLE = 0.5, 1.5


def plausible(vm: Floats, power: int = 1) -> bool:
    """Whether all these voltages, or their squares, are in that range. It runs in every frame."""
    return bool(PLAUSIBLE[0] ** power < vm[vm.argmin()] and vm[vm.argmax()] < PLAUSIBLE[1] ** power)


def implausible_voltages(vm: Floats, buses: Any) -> str | None:
    """Words for those of these voltages, one at each of `buses`, that are out of range."""
    vm = np.where(np.isnan(vm), 1, vm)
    if plausible(vm):
        return None
    worst = np.abs(vm - 1).argmax()
    off = buses[(vm <= PLAUSIBLE[0]) | (vm >= PLAUSIBLE[1])]
    also = f", and far from 1 at bus {listing(off[off != buses[worst]], 5)}" * (len(off) > 1)
    return (
        f"The voltage is {vm[worst]:.3g} p.u. at bus {buses[worst]}{also}. Look for a wild "
        "reading, wrong units, or too few voltage meters."
    )


class MeteredModel(Model):
    """A model whose state is a network's voltages. Its sigmas and its meters' stay the same.

    `state_types` and `state_buses` say what each state is, and at which bus.
    """

    meters: Meters
    state_types: np.ndarray
    state_positions: Ints
    per_unit = True
    _watched: tuple[str, ...] = ("sigma", "_meter_sigma", "zero_injection")

    def _take_meters(self, net: Grid, meters: Meters) -> None:
        self._places = place(net, meters)
        self.net, self.meters, self.sigma = net, meters, meters.sigma
        self._taken_sigma, self._angle_meters = meters.sigma, meters.of_type(*ANGLE_TYPES)

    def _renew(self) -> None:
        if self.meters.sigma is not self._taken_sigma:
            self.sigma = as_vector(self.meters.sigma, len(self.meters), "the meters' sigma")
        super()._renew()
        if self.sigma is not self.meters.sigma:
            vars(self)["meters"] = self.meters.with_sigma(self.sigma)
            self._forget("_phasors")
        self._taken_sigma = self.meters.sigma

    @property
    def _meter_sigma(self) -> Floats:
        return self.meters.sigma

    def residual(self, z: Floats, x: Floats) -> Floats:
        residual = z - self.checked_measure(x)
        residual[..., self._angle_meters] = wrap(residual[..., self._angle_meters])
        return residual

    @cached_property
    def _phasors(self) -> Phasors:
        return Phasors(self.meters, self._places)
