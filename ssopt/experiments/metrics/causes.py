"""What was really wrong in each frame, and what an estimator found, both by name."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Ints, Mask
from ssopt.causes.table import RIVALS_APART, branch_place
from ssopt.errors import InputError
from ssopt.grid.kinds import Grid
from ssopt.grid.network import Network
from ssopt.grid.parameters import BRANCH_PARAMETERS, SHUNT_PARAMETERS
from ssopt.models.base import Model

# For each finding that holds in a frame: its name, and then those that cannot be told from it.
Found = list[tuple[str, ...]]
_SAME = 1e-9


def found_by_frame(table: Any, frames: int, what: str) -> list[Found]:
    """From a table like that of `diagnose`. Only `name` is needed."""
    if not isinstance(table, pd.DataFrame) or "name" not in table:
        raise InputError(f"{what} must be a DataFrame with the column name, as diagnose gives.")
    found: list[Found] = [[] for _ in range(frames)]
    rows = table.reindex(columns=["name", "indistinguishable_from", "start", "stop"])
    for name, others, *ends in rows.itertuples(index=False):
        start, stop = (None if pd.isna(end) else end for end in ends)
        if not all(end is None or (np.isreal(end) and end % 1 == 0) for end in (start, stop)):
            raise InputError(f"In {what}, start and stop must be frame numbers.")
        rivals = others.split(RIVALS_APART) if isinstance(others, str) and others else []
        for frame in found[start and int(start) : stop and int(stop)]:
            frame.append((str(name), *rivals))
    return found


def true_causes(own: Model, actual: Iterable[Grid | None], bad: Mask | None) -> list[set[str]]:
    """How the estimator's model differs from each frame's network, and its bad readings."""
    estimated, known = {unknown.name for unknown in own.extra_unknowns}, dict[Any, set[str]]()
    causes = []
    for k, net in enumerate(actual):
        if net not in known:
            known[net] = set()
            if isinstance(own.net, Network) and isinstance(net, Network):
                known[net] = _differences(own.net, net)
        meters: Ints = np.flatnonzero(() if bad is None else bad[k])
        causes.append(known[net] - estimated | set(map(own.meter_label, meters.tolist())))
    return causes


def _differences(own: Network, true: Network) -> set[str]:
    def rows(net: Network) -> dict[tuple[int, ...], int]:
        keys = zip(*np.sort(net.end_positions, axis=0), net.circuits[0], strict=True)
        return {key: row for row, key in enumerate(keys)}

    def differ(given: Any, right: Any) -> Mask:
        return ~np.isclose(given, right, rtol=_SAME, atol=0)

    ours, theirs = rows(own), rows(true)
    names = {f"status {branch_place(true, row)[0]}" for key, row in theirs.items()
             if key not in ours and true.closed[row]}  # fmt: skip
    match = np.array([theirs.get(key, -1) for key in ours], int)
    closed = np.append(true.closed, False)[match]
    wrong = {"status": own.closed != closed}
    for field in BRANCH_PARAMETERS:
        wrong[field] = closed & differ(own.branch_values[field], true.branch_values[field][match])
    for field, mask in wrong.items():
        names |= {f"{field} {branch_place(own, row)[0]}" for row in np.flatnonzero(mask).tolist()}
    for field in SHUNT_PARAMETERS:
        buses = own.bus_numbers[differ(own.live_buses[field], true.live_buses[field])]
        names |= {f"{field} {bus}" for bus in buses}
    return names
