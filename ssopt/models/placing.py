"""Finding each meter's place in a network of either kind."""

import numpy as np

from ssopt.errors import InputError, either
from ssopt.grid.kinds import Grid, check_grid
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.models.balanced import placing as by_bus
from ssopt.models.meters import Meters
from ssopt.models.places import Places
from ssopt.models.three_phase import placing as by_phase


def locate(net: Grid, meters: Meters) -> Places:
    """Place what can be placed, and give a reason for the rest."""
    check_grid(net)
    if isinstance(net, Feeder) != meters.by_phase:
        why = "it has a phase, but the network is balanced, and its buses are numbers"
        why = why if meters.by_phase else f"it has no phase, which {net.name} needs"
        nowhere = np.full(len(meters), -1)
        return Places(nowhere, nowhere, dict.fromkeys(range(len(meters)), why))
    return by_phase.locate(net, meters) if isinstance(net, Feeder) else by_bus.locate(net, meters)


def place(net: Grid, meters: Meters) -> Places:
    """Place every meter, or raise."""
    if not isinstance(meters, Meters):
        raise InputError(
            f"meters must be Meters, such as data.meters, not {type(meters).__name__}."
        )
    if not len(meters):
        raise InputError(either("meters is empty.", "There are no meters."))
    places = locate(net, meters)
    if places.faults:
        lines = [
            f"Meter {i} ({meters.label(i)}): {why}." for i, why in list(places.faults.items())[:10]
        ]
        rest = len(places.faults) - len(lines)
        raise InputError("\n".join(lines + [f"And {rest} more."] * (rest > 0)))
    if not isinstance(net, Feeder):
        by_bus.warn_of_split_injections(net, meters, places)
    return places
