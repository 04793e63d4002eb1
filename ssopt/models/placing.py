"""Finding each meter's bus and branch in a network."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssopt.arrays import Ints, Mask
from ssopt.errors import InputError
from ssopt.grid.network import Network
from ssopt.models.meters import AT_BUS, VOLTAGE_TYPES, Meters, branch_ends


@dataclass(frozen=True)
class Places:
    """Each meter's bus position, and its row of `branch_ends` (-1 at a bus).

    `faults` says, by meter, why one could not be placed.
    """

    bus: Ints
    end: Ints
    faults: dict[int, str]


def locate(net: Network, meters: Meters) -> Places:
    """Place what can be placed, and give a reason for the rest."""
    faults: dict[int, str] = {}

    def fault(bad: Mask, reason: str) -> None:
        for i in np.flatnonzero(bad).tolist():
            words = {"a": meters.bus[i], "b": meters.to_bus[i], "c": meters.circuit[i]}
            faults.setdefault(i, reason.format(**words))

    ends = branch_ends(net)
    on_branch = meters.to_bus != AT_BUS
    position = np.append(net._position.to_numpy(), -2)
    near, far = (position[net._position.index.get_indexer(b)] for b in (meters.bus, meters.to_bus))
    fault(near == -2, "the network has no bus {a}")
    fault(near == -1, "bus {a} is isolated")
    fault(on_branch & meters.of_type(*VOLTAGE_TYPES), "a voltage is read at a bus: drop to_bus")
    fault(on_branch & (far == -2), "the network has no bus {b}")
    fault(on_branch & (far == -1), "bus {b} is isolated")

    ends = ends[(ends["near"] >= 0) & (ends["far"] >= 0) & (ends["near"] != ends["far"])]
    only = ends[ends["closed"] & (ends["parallel"] == 1)].assign(circuit=0)
    named = pd.concat([ends, only])
    most = int(ends["circuit"].to_numpy().max(initial=0)) + 1

    def key(a: Ints, b: Ints, circuit: Ints) -> Ints:
        return (a.astype(np.int64) * net.n_buses + b) * (most + 1) + np.minimum(circuit, most)

    index = pd.Index(key(*(named[column].to_numpy() for column in ("near", "far", "circuit"))))
    found = index.get_indexer(key(near, far, meters.circuit))
    first = index.get_indexer(key(near, far, np.ones_like(near)))
    closed = np.append(named["closed"].to_numpy(), False)[found]
    parallel = np.append(named["parallel"].to_numpy(), 0)[first]
    fault(on_branch & (first < 0), "no branch joins buses {a} and {b}")
    fault(on_branch & (found < 0) & (meters.circuit > 0), "branch {a}-{b} has no circuit {c}")
    fault(
        on_branch & (found < 0) & (parallel > 1),
        "parallel branches join buses {a} and {b}: say which in `circuit` (1, 2, ...)",
    )
    fault(on_branch & ~closed, "branch {a}-{b} is out of service")
    end = np.where(on_branch, np.append(named.index.to_numpy(), -1)[found], -1)
    return Places(near, end, dict(sorted(faults.items())))


def place(net: Network, meters: Meters) -> Places:
    """Place every meter, or raise."""
    if not isinstance(meters, Meters):
        raise InputError(
            f"meters must be Meters, such as data.meters, not {type(meters).__name__}."
        )
    if not len(meters):
        raise InputError("meters is empty.")
    places = locate(net, meters)
    if places.faults:
        lines = [
            f"Meter {i} ({meters._label(i)}): {why}." for i, why in list(places.faults.items())[:10]
        ]
        rest = len(places.faults) - len(lines)
        raise InputError("\n".join(lines + [f"And {rest} more."] * (rest > 0)))
    return places
