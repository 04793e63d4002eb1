"""Finding each meter's bus and branch in a balanced network."""

import numpy as np
import pandas as pd

from ssopt.arrays import Ints, Mask
from ssopt.errors import either, listing, notice
from ssopt.grid.network import Network
from ssopt.models.meters import AT_BUS, VOLTAGE_TYPES, Meters
from ssopt.models.places import Places


def locate(net: Network, meters: Meters) -> Places:
    """Place what can be placed, and give a reason for the rest."""
    faults: dict[int, str] = {}

    def fault(bad: Mask, reason: str) -> None:
        for i in np.flatnonzero(bad).tolist():
            words = {"a": meters.bus[i], "b": meters.to_bus[i], "c": meters.circuit[i]}
            faults.setdefault(i, reason.format(**words))

    on_branch = meters.to_bus != AT_BUS
    position = np.append(net.position.to_numpy(), -2)
    near, far = (position[net.position.index.get_indexer(b)] for b in (meters.bus, meters.to_bus))
    fault(near == -2, "the network has no bus {a}")
    fault(near == -1, "bus {a} is isolated")
    fault(on_branch & meters.of_type(*VOLTAGE_TYPES), "a voltage is read at a bus: drop to_bus")
    fault(on_branch & (far == -2), "the network has no bus {b}")
    fault(on_branch & (far == -1), "bus {b} is isolated")

    # An end is named by its circuit, and by circuit 0 too if it is the only one in service, or else
    # the only one at all.
    f, t = net.end_positions
    a, b, in_service = np.r_[f, t], np.r_[t, f], np.tile(net.closed, 2)
    circuit, beside = (np.tile(column, 2) for column in net.circuits)
    real = (a >= 0) & (b >= 0) & (a != b)
    alone = ~pd.Index(a.astype(np.int64) * net.n_buses + b)[real].duplicated(keep=False)
    only = real & in_service & (beside == 1)
    only[real] |= alone
    only = np.flatnonzero(only)
    named = np.r_[np.flatnonzero(real), only]
    most = int(circuit.max(initial=0)) + 1

    def key(a: Ints, b: Ints, circuit: Ints) -> Ints:
        return (a.astype(np.int64) * net.n_buses + b) * (most + 1) + np.minimum(circuit, most)

    index = pd.Index(key(a[named], b[named], np.r_[circuit[real], 0 * only]))
    found = index.get_indexer(key(near, far, meters.circuit))
    first = index.get_indexer(key(near, far, np.ones_like(near)))
    kept = np.append(np.tile(net.kept, 2)[named], False)[found]
    parallel = np.append(beside[named], 0)[first]
    fault(on_branch & (first < 0), "no branch joins buses {a} and {b}")
    fault(on_branch & (found < 0) & (meters.circuit > 0), "branch {a}-{b} has no circuit {c}")
    fault(
        on_branch & (found < 0) & ((parallel > 1) | net.keep_open),
        "parallel branches join buses {a} and {b}: say which in `circuit` (1, 2, ...)",
    )
    fault(on_branch & ~kept, "branch {a}-{b} is out of service" + open_branch_hint())
    end = np.where(on_branch, np.append(named, -1)[found], -1)
    return Places(near, end, dict(sorted(faults.items())))


def open_branch_hint() -> str:
    how = either("use net.replace(keep_open=True), and ssopt.diagnose", "run `ssopt diagnose`")
    return f"; if the case may be wrong about that, {how}"


def warn_of_split_injections(net: Network, meters: Meters, places: Places) -> None:
    """A model takes an injection for that of the whole node, though a busbar's meter reads a share.

    Nothing in a list of meters says which is meant, so they are not summed.
    """
    if not net.aliases:
        return
    injections = np.flatnonzero((places.end < 0) & ~meters.of_type(*VOLTAGE_TYPES))
    buses = pd.Series(meters.bus[injections])
    nodes = buses.groupby([places.bus[injections], meters.type[injections]])
    split = injections[nodes.transform("nunique").to_numpy() > 1]
    if len(split):
        notice(
            f"The meters {listing(map(meters.label, split), 6)} read injections at buses that are "
            f"fused ({listing(np.unique(meters.bus[split]))}). Each counts as the injection of the "
            "whole node, so they are averaged, not summed. If each reads only its own busbar, "
            "give their sum as one reading, with the root of the sum of their squared sigmas. "
            "If each reads the whole node, give them one bus number."
        )
