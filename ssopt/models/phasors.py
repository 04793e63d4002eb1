"""Which meters are the two parts of one phasor."""

import numpy as np
import pandas as pd

from ssopt.arrays import Complexes, Floats, Ints
from ssopt.errors import either
from ssopt.models.meters import ANGLE_TYPES, POWER_TYPES, VOLTAGE_TYPES, Meters
from ssopt.models.places import Places

RECTANGULAR_TYPES = ("v_re", "v_im", "i_re", "i_im")
POLAR_PAIRS = (("vm", "va"), ("im", "ia"))


def pairs(meters: Meters, places: Places, *types: tuple[str, str]) -> tuple[Ints, Ints]:
    """Match, at each place, the k-th meter of one type with the k-th of the other."""

    def listed(kind: str) -> pd.DataFrame:
        rows = np.flatnonzero(meters.type == kind)
        table = pd.DataFrame({"bus": places.bus[rows], "end": places.spot[rows], "row": rows})
        return table.assign(k=table.groupby(["bus", "end"]).cumcount())

    matched = [np.empty((0, 2), dtype=int)]
    for one, other in types:
        if meters.of_type(other).any():
            both = listed(one).merge(listed(other), on=["bus", "end", "k"])
            matched.append(both[["row_x", "row_y"]].to_numpy())
    first, second = np.concatenate(matched).T.copy()
    return first, second


def only_phasors(meters: Meters, places: Places) -> bool:
    """Whether every reading is part of a phasor, so that a linear model applies."""
    rectangular = np.count_nonzero(meters.of_type(*RECTANGULAR_TYPES))
    return rectangular + 2 * len(pairs(meters, places, *POLAR_PAIRS)[0]) == len(meters)


def require_phasors(meters: Meters, places: Places) -> None:
    lone = ~meters.of_type(*RECTANGULAR_TYPES, *POWER_TYPES)
    lone[np.concatenate(pairs(meters, places, *POLAR_PAIRS))] = False
    other = either("ACModel", "--model ac")
    meters.forbid(meters.of_type(*POWER_TYPES), f"power is not a phasor, so use {other}")
    meters.forbid(lone, f"a phasor needs both magnitude and angle; add one, or use {other}")


class Phasors:
    """The readings that turn together when the grid is off its nominal frequency."""

    def __init__(self, meters: Meters, places: Places) -> None:
        self.sigma = meters.sigma
        self.re, self.im = pairs(meters, places, ("v_re", "v_im"), ("i_re", "i_im"))
        rectangular = np.flatnonzero(meters.of_type(*RECTANGULAR_TYPES))
        self.unpaired = np.setdiff1d(rectangular, np.r_[self.re, self.im])
        self.angles = np.flatnonzero(meters.of_type(*ANGLE_TYPES))
        self.rows = np.r_[self.re, self.angles]
        self.is_voltage = meters.of_type(*VOLTAGE_TYPES)[self.rows]
        self._noise = np.r_[np.maximum(self.sigma[self.re], self.sigma[self.im]),
                            self.sigma[self.angles]]  # fmt: skip
        # A current's angle moves with the load, so voltages are the better witnesses. None is far
        # above its nominal, and a gross error must not outvote the rest.
        voltages = self.is_voltage.any()
        self._witnesses = self.is_voltage if voltages else slice(None)
        self._loudest = 1.5 / self._noise[self.is_voltage] if voltages else np.inf

    def signals(self, z: Floats) -> Complexes:
        """Each phasor over its noise: the angle is the reading's, the size that angle's 1/sigma."""
        values = z[self.re] + 1j * z[self.im]
        if len(self.angles):
            values = np.concatenate([values, np.exp(1j * z[self.angles])])
        return values / self._noise

    def witnesses(self, z: Floats) -> tuple[Floats, Floats]:
        """Their angles, NaN if missing, and the inverse variances of those."""
        signals = self.signals(z)[self._witnesses]
        weights = np.minimum(np.fmax(np.abs(signals), 0), self._loudest) ** 2
        return np.where(weights > 0, np.angle(signals), np.nan), weights

    def votes(self, z: Floats, expected: Floats) -> Complexes:
        """The angle of a sum of these is how far its phasors lead the expected ones."""
        lead = np.nan_to_num(self.signals(z) * self.signals(expected).conj())
        # A rough state gives rougher currents, so they count only where there is no voltage.
        return np.exp(1j * np.angle(lead)) * (lead != 0) * np.where(self.is_voltage, 1, 1e-6)

    def rotate(self, z: Floats, angle: float) -> Floats:
        """The readings had every phasor been turned. Half a phasor cannot be, and goes missing."""
        turned = z.copy()
        values = (z[self.re] + 1j * z[self.im]) * np.exp(1j * angle)
        turned[self.re], turned[self.im] = values.real, values.imag
        turned[self.angles] += angle
        turned[self.unpaired] = np.nan
        return turned
