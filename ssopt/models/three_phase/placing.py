"""Finding each meter's bus, branch and conductors in a feeder."""

import numpy as np
import pandas as pd

from ssopt.arrays import Ints, Mask
from ssopt.errors import listing, printable
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.grid.three_phase.phases import CONDUCTORS, NEUTRAL, TOTAL, WIDTH, conductors
from ssopt.models.meters import AT_BUS, CURRENT_TYPES, POWER_TYPES, VOLTAGE_TYPES, Meters
from ssopt.models.places import Places

TOTALLED = WIDTH * (WIDTH + 1)  # the `phase` of a total


def wires(places: Places) -> tuple[Ints, Ints]:
    """The two conductors that each meter is between; -1 is the ground."""
    one, other = np.divmod(places.phase, WIDTH + 1)
    return one, other - 1


def locate(net: Feeder, meters: Meters) -> Places:
    faults: dict[int, str] = {}

    def fault(bad: Mask, reason: str) -> None:
        for i in np.flatnonzero(bad).tolist():
            if i not in faults:
                has = listing(CONDUCTORS[net.node_at(near[i], np.arange(WIDTH)) > -2])
                words = {"a": meters.bus[i], "b": meters.to_bus[i], "c": meters.circuit[i]}
                words |= {"p": meters.phase[i], "has": has}
                faults[i] = reason.format(**{k: printable(str(v)) for k, v in words.items()})

    on_branch = meters.to_bus != AT_BUS
    near, far = (net.bus_names.get_indexer(names) for names in (meters.bus, meters.to_bus))
    fault(near < 0, "the network has no bus {a}")
    fault(on_branch & meters.of_type(*VOLTAGE_TYPES), "a voltage is read at a bus: drop to_bus")
    fault(on_branch & (far < 0), "the network has no bus {b}")

    texts, codes = np.unique(meters.phase, return_inverse=True)
    one, other = np.array([(*conductors(t), -1)[:2] for t in texts], int).reshape(-1, 2)[codes].T
    total = meters.phase == TOTAL
    # Where the neutral is not a conductor of its own, it is the ground.
    other = np.where(total | ((other == NEUTRAL) & (net.node_at(near, other) == -2)), -1, other)
    nodes = np.array([net.node_at(near, one), net.node_at(near, np.where(other < 0, one, other))])
    fault(total & ~meters.of_type(*POWER_TYPES), "only a power has a total over the phases")
    fault(~total & (nodes == -2).any(axis=0), "bus {a} has no phase {p}, but only {has}")
    dead = np.where(total, ~np.isin(near, net.node_bus), (nodes == -1).any(axis=0))
    fault(dead, "no source reaches phase {p} of bus {a}")

    ends = net.branches.ends
    index = pd.MultiIndex.from_frame(ends[["near", "far", "circuit"]])
    first, found = np.full((2, len(meters)), -1)
    if on_branch.any():
        first[on_branch], found[on_branch] = (
            index.get_indexer(pd.MultiIndex.from_arrays([a[on_branch] for a in (near, far, own)]))
            for own in (np.ones_like(near), np.maximum(meters.circuit, 1))
        )
    parallel, branch = (np.append(ends[name], -1)[found] for name in ("parallel", "branch"))
    fault(on_branch & (first < 0), "no branch in service joins buses {a} and {b}")
    fault(on_branch & (found < 0), "branch {a}-{b} has no circuit {c}")
    fault(
        (parallel > 1) & (meters.circuit == 0),
        "parallel branches join buses {a} and {b}: say which in `circuit` (1, 2, ...)",
    )
    lacking = on_branch & ~total & (net.branches.ports(branch, nodes[0]) < 0)
    fault(lacking, "branch {a}-{b} has no phase {p} at bus {a}")
    fault(
        on_branch & (other >= 0) & meters.of_type(*CURRENT_TYPES),
        "a branch's current flows in one phase, and not in {p}",
    )
    phase = np.where(total, TOTALLED, one * (WIDTH + 1) + other + 1)
    return Places(near, found, dict(sorted(faults.items())), phase)
