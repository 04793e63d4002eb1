"""The branch model: a pi section behind an ideal transformer at the from end."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ssopt.arrays import Complexes, Ints, Mask, Sparse, compact


@dataclass(frozen=True)
class Admittances:
    """Currents from bus voltages: into the network at each bus, and into each branch's ends."""

    bus: Sparse
    from_end: Sparse
    to_end: Sparse


def admittances(
    branches: pd.DataFrame, ends: tuple[Ints, Ints], closed: Mask, shunts: Complexes
) -> Admittances:
    rows = np.flatnonzero(closed)
    r, x, g, b, ratio, shift = (
        branches[name].to_numpy()[rows] for name in ("r", "x", "g", "b", "ratio", "shift")
    )
    series = 1 / (r + 1j * x)
    tap = ratio * np.exp(1j * np.radians(shift))
    tt = series + (g + 1j * b) / 2
    ff, ft, tf = tt / ratio**2, -series / tap.conj(), -series / tap

    f, t = ends[0][rows], ends[1][rows]
    n, own = len(shunts), np.arange(len(shunts))
    entries, shape = (np.r_[rows, rows], np.r_[f, t]), (len(branches), n)
    bus = (np.r_[ff, ft, tf, tt, shunts], (np.r_[f, f, t, t, own], np.r_[f, t, f, t, own]))
    return Admittances(
        bus=compact(sp.csr_array(bus, shape=(n, n))),
        from_end=compact(sp.csr_array((np.r_[ff, ft], entries), shape=shape)),
        to_end=compact(sp.csr_array((np.r_[tf, tt], entries), shape=shape)),
    )
