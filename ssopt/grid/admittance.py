"""The branch model: a pi section behind an ideal transformer at the from end."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ssopt.arrays import Complexes, Ints, Mask, Sparse, compact


@dataclass(frozen=True)
class Admittances:
    """Currents from bus voltages: into the network at each bus, and into each branch's ends."""

    bus: Sparse
    from_end: Sparse
    to_end: Sparse
    ports: tuple[Complexes, ...]  # `two_ports` of the closed branches

    def completed(self, V: Complexes, idle: Mask) -> Complexes:
        """These voltages, with those of the idle buses set so that they inject nothing."""
        V = np.where(idle, 0, V)
        if idle.any():
            rows = self.bus[idle]
            V[idle] = splu(rows[:, idle].tocsc()).solve(-(rows @ V))
        return V


def two_ports(
    branches: pd.DataFrame | Mapping[str, Any],
) -> tuple[Complexes, Complexes, Complexes, Complexes]:
    """Each branch's admittances from-from, from-to, to-from and to-to."""

    def column(name: str) -> Any:
        return np.asarray(branches.get(name, 0.0))

    z, y = column("r") + 1j * column("x"), column("g") + 1j * column("b")
    forward, backward = 1 / z, 1 / (z + column("r_asym") + 1j * column("x_asym"))
    y_to = y + column("g_asym") + 1j * column("b_asym")
    ratio = column("ratio")
    tap = ratio * np.exp(1j * np.radians(column("shift")))
    return (forward + y / 2) / ratio**2, -forward / tap.conj(), -backward / tap, backward + y_to / 2


def admittances(
    branches: pd.DataFrame, ends: tuple[Ints, Ints], closed: Mask, shunts: Complexes, stored: Mask
) -> Admittances:
    """The `stored` branches have entries: the closed ones, and any others as zeros."""
    rows, ports = np.flatnonzero(stored), two_ports(branches[closed])
    ff, ft, tf, tt = every = np.zeros((4, len(rows)), complex)
    every[:, closed[rows]] = ports
    f, t = ends[0][rows], ends[1][rows]
    n, own = len(shunts), np.arange(len(shunts))
    entries, shape = (np.r_[rows, rows], np.r_[f, t]), (len(branches), n)
    bus = (np.r_[ff, ft, tf, tt, shunts], (np.r_[f, f, t, t, own], np.r_[f, t, f, t, own]))
    return Admittances(
        bus=compact(sp.csr_array(bus, shape=(n, n))),
        from_end=compact(sp.csr_array((np.r_[ff, ft], entries), shape=shape)),
        to_end=compact(sp.csr_array((np.r_[tf, tt], entries), shape=shape)),
        ports=ports,
    )
