"""The powers in a feeder, conductor by conductor."""

import numpy as np
import pandas as pd

from ssopt.arrays import Complexes, Ints
from ssopt.grid.three_phase.branches import Branches
from ssopt.grid.three_phase.phases import CONDUCTORS


class Flows:
    """A row for each conductor of each branch. One that an end lacks carries nothing there.

    A third winding has rows of its own, and the first winding's power counts only in the first.
    """

    def __init__(self, branches: Branches, buses: pd.Index, conductor: Ints) -> None:
        self._branches, listed = branches, branches.listed.reset_index(names="end")
        ports = pd.DataFrame({"branch": branches.branch, "bus": branches.bus})
        ports = ports.assign(conductor=conductor[branches.node], port=np.arange(len(ports)))
        first = listed.drop_duplicates("branch")
        sides = first.assign(bus=first["near"]), listed.assign(bus=listed["far"])
        one, other = (side.merge(ports)[["end", "conductor", "port"]] for side in sides)
        rows = one.merge(other, "outer", ["end", "conductor"]).fillna(-1).astype(int).merge(listed)
        self._ports = np.r_[rows["port_x"], rows["port_y"]]
        ends = {"from_bus": buses[rows["near"]], "to_bus": buses[rows["far"]]}
        phase = CONDUCTORS[rows["conductor"]].astype(object)
        self.places = pd.DataFrame(ends | {"circuit": rows["circuit"], "phase": phase})

    def powers(self, V: Complexes) -> Complexes:
        """Into every row's from end, and then into every to end."""
        own = V[self._branches.node] * (self._branches.admittance @ V).conj()
        return np.append(own, 0)[self._ports]
