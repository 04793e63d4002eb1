"""What a feeder's loads draw at given voltages."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ssopt.arrays import Complexes, Floats, Ints, Sparse, compact
from ssopt.errors import listing
from ssopt.grid.three_phase.phases import NEUTRAL, WIDTH
from ssopt.grid.three_phase.tables import Tables

# A load's power goes with its voltage to this power.
EXPONENTS = {"power": 0, "current": 1, "impedance": 2}


def across(one: Ints, other: Ints, n: int) -> Sparse:
    """Times the nodes' voltages, that from each node `one` to its `other`; -1 is the ground."""
    rows, both = np.arange(len(one)), other >= 0
    values = np.r_[np.ones(len(one)), -np.ones(np.count_nonzero(both))]
    cells = np.r_[rows, rows[both]], np.r_[one, other[both]]
    return compact(sp.csr_array((values, cells), (len(one), n)))


class Loads:
    """The live legs of the loads. A leg lies between two nodes, or one and the ground (-1).

    row    each leg's in the table
    share  its part of that row's kVA, in per unit
    power  what it draws at its rated voltage, in per unit
    """

    def __init__(self, tables: Tables, node_of: Ints, n: int, base_mva: float) -> None:
        """`node_of` gives each key's node: -1 for one that is dead, and -2 for none at all."""
        table = tables.frames["loads"]
        row, one, other = tables.legs("loads")
        # Where the neutral is not a conductor of its own, it is the ground.
        other = np.where((other % WIDTH == NEUTRAL) & (node_of[other] == -2), -1, other)
        ends = node_of[one], np.where(other < 0, -1, node_of[other])
        lacking = np.isin(np.arange(len(table)), row[(ends[0] == -2) | (ends[1] == -2)])
        tables.forbid("loads", "phase", lacking, "no element brings all of {} to this bus")
        model = table["model"].str.strip().str.lower()
        exponent = model.map(EXPONENTS).fillna(pd.to_numeric(model, "coerce")).to_numpy(float)
        why = f"{{}} is not {listing(EXPONENTS)}, nor an exponent of the voltage"
        tables.forbid("loads", "model", ~(np.abs(exponent) < 10), why)
        tables.require_positive("loads", "kv", "vlow", "vmin", or_zero=True)
        limits = table[["vlow", "vmin", "vmax"]].to_numpy().T
        tables.forbid("loads", "vmax", limits[2] <= limits[1], "{} is not above vmin")

        live = (ends[0] >= 0) & ((ends[1] >= 0) | (other < 0))
        self.share = 1 / np.bincount(row)[row][live] / (1000 * base_mva)
        self.row = row = row[live]
        self.one, self.other = ends[0][live], ends[1][live]
        self.power: Complexes = (table["kw"] + 1j * table["kvar"]).to_numpy()[row] * self.share
        self.across = across(self.one, self.other, n)
        self.between = (other[live] >= 0) & (other[live] % WIDTH < NEUTRAL)
        self._rated = table["kv"].to_numpy()[row] * 3**0.5 / tables.base_kv[one[live] // WIDTH]
        self._exponent, self._limits = exponent[row], limits[:, row]

    def rated(self, line_voltage: Floats | float = 3**0.5) -> Floats:
        """Each leg's rated voltage in per unit, given the nominal one between its phases."""
        return np.where(self._rated > 0, self._rated, np.where(self.between, line_voltage, 1.0))

    def admittances(self, V: Complexes, rated: Floats) -> Complexes:
        """Each leg's at these voltages.

        Above vmax, and below vlow, a load is an impedance. From vlow to vmin its current runs in a
        straight line between the two. That is OpenDSS's rule.
        """
        (low, least, most), v = self._limits, np.maximum(np.abs(self.across @ V) / rated, 1e-9)
        within = v.clip(least, most)
        current = within ** (self._exponent - 1) * np.maximum(v / most, 1)
        along = (v - low) / np.where(least > low, least - low, 1)
        current = np.where(v <= low, v, np.where(v < least, low + along * (current - low), current))
        return self.power.conj() / rated**2 * current / v
