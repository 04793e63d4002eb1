"""A feeder's voltages as its tables of results give them: by bus and phase, with the unbalance."""

from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ssopt.arrays import Complexes, Floats, Ints, Mask, Sparse, compact, scale_rows
from ssopt.grid.three_phase.loads import across
from ssopt.grid.three_phase.phases import CONDUCTORS, NEUTRAL, WIDTH
from ssopt.linalg.augmented import reciprocal

_TURNS = np.exp(2j * np.pi / 3 * np.arange(3))


def by_bus_and_phase(buses: pd.Index, bus: Ints, phase: np.ndarray) -> pd.MultiIndex:
    """The buses keep their order as a level, so that pandas takes the index for sorted."""
    phases, codes = np.unique(phase, return_inverse=True)
    return pd.MultiIndex([buses, phases.astype(object)], [bus, codes], names=["bus", "phase"])


class Report:
    """A row for each node or, in an ungrounded zone, for each pair of phases.

    bus, one, other  each row's bus, and the nodes that it lies between; `other` is -1 for the
                     ground, and `one` is -1 for a row that is dead
    nominal          the size of its voltage in per unit; NaN for a neutral
    """

    def __init__(self, buses: pd.Index, keys: Ints, node_of: Ints, floating: Mask) -> None:
        bus, conductor = np.divmod(keys, WIDTH)
        phases = node_of[: len(buses) * WIDTH].reshape(-1, WIDTH)[:, :3]
        partner = (conductor + 1) % 3
        paired = (floating & ((phases >= 0).sum(axis=1) > 1))[bus] & (conductor < NEUTRAL)
        one, other = node_of[keys], np.where(paired, phases[bus, partner], -1)
        shown = ~paired | (one < 0) | (other >= 0)
        paired &= one >= 0
        self.bus, self.one = bus[shown], one[shown]
        self.other = np.where(paired, other, -1)[shown]
        phase = np.char.add(CONDUCTORS[conductor], np.where(paired, CONDUCTORS[partner], ""))
        self.index = by_bus_and_phase(buses, self.bus, phase[shown])
        self.live, n = self.one >= 0, int(node_of.max()) + 1
        self.nominal = np.select([paired, conductor < NEUTRAL], [3**0.5, 1.0], np.nan)[shown]
        self.voltages = across(np.maximum(self.one, 0), self.other, n)
        self._whole = phases[self.bus].min(axis=1) >= 0
        self._phases, self._n = np.maximum(phases[self.bus], 0), n

    @cached_property
    def labels(self) -> np.ndarray:
        return np.array([f"{bus}.{phase}" for bus, phase in self.index], dtype=object)

    def columns(self, V: Complexes) -> dict[str, Floats]:
        own = np.where(self.live, self.voltages @ V, np.nan)
        larger, smaller = np.abs(self._sequences(V)[0])
        unbalance = np.where(self._whole, smaller * reciprocal(larger), np.nan)
        return {"vm": np.abs(own), "va": np.degrees(np.angle(own)), "unbalance": unbalance}

    def table(self, V: Complexes) -> pd.DataFrame:
        return pd.DataFrame(self.columns(V), self.index)

    def derivatives(self, V: Complexes) -> Sparse:
        """The real part of this times dV is the change of the columns, one under the other."""
        own = self.voltages @ V
        along = np.exp(-1j * np.angle(own))
        sequences, turns = self._sequences(V)
        larger, smaller = np.abs(sequences)
        first, second = np.exp(-1j * np.angle(sequences))[..., None] * turns
        per_larger = (self._whole * reciprocal(larger))[:, None]
        slopes = (second - first * smaller[:, None] * per_larger) * per_larger
        starts = 3 * np.arange(len(own) + 1)
        parts = [
            scale_rows(self.voltages, along),
            scale_rows(self.voltages, -1j * along * np.degrees(reciprocal(np.abs(own)))),
            sp.csr_array((slopes.ravel(), self._phases.ravel(), starts), (len(own), self._n)),
        ]
        matrix = sp.vstack(parts, "csr")
        matrix.eliminate_zeros()
        return compact(matrix)

    def _sequences(self, V: Complexes) -> tuple[Complexes, Complexes]:
        """The positive and the negative sequence, and their weights on the phases.

        They change places where the phases are named in the other order.
        """
        own = V[self._phases]
        swapped = np.abs(own @ _TURNS) < np.abs(own @ _TURNS.conj())
        turns = np.where(swapped[:, None], _TURNS.conj(), _TURNS)
        turns = np.array([turns, turns.conj()])
        return (own * turns).sum(axis=2), turns
