"""Readings without their partner, the other half of their power or phasor.

A current's magnitude is the same for a flow either way, and so, nearly, is Q for an angle of
either sign. Only a lone reading is like that, and only if the rest need it.
"""

import numpy as np

from ssopt.arrays import Ints, Mask
from ssopt.grid.network import Network
from ssopt.models.meters import Meters
from ssopt.models.places import Places

_PARTNERS = {"im": "ia", "p": "q", "q": "p"}
_PARTNERS |= {"v_re": "v_im", "v_im": "v_re", "i_re": "i_im", "i_im": "i_re"}
_VAGUER = 10.0  # a pair that is so many times worse than a lone reading cannot stand in for it


def lone_readings(net: Network, meters: Meters, places: Places, present: Mask) -> Ints:
    """Those of these readings that are lone; none if whole pairs give the flows at all of them."""
    lone = _without_partner(net, meters, places, present)
    return np.flatnonzero(
        lone & (lone.any() and _beside_unread_flow(net, meters, places, present, lone))
    )


def _without_partner(net: Network, meters: Meters, places: Places, present: Mask) -> Mask:
    count = 2 * len(net.closed)
    place = np.where(places.end < 0, count + places.bus, places.end)
    lone = np.zeros_like(present)
    for kind, partner in _PARTNERS.items():
        if (own := meters.of_type(kind) & present).any():
            partnered = np.zeros(count + net.n_buses, bool)
            partnered[place[meters.of_type(partner) & present]] = True
            lone |= own & ~partnered[place]
    return lone


def _beside_unread_flow(
    net: Network, meters: Meters, places: Places, present: Mask, lone: Mask
) -> bool:
    good = present & ((meters.sigma <= _VAGUER * meters.sigma[lone].min()) | meters.of_type("ia"))
    whole = good & ~_without_partner(net, meters, places, good) & meters.of_type("p", "im", "i_re")
    (f, t), count, on_branch = net.end_positions, len(net.closed), places.end >= 0
    unread = net.closed.copy()
    unread[places.end[whole & on_branch] % count] = False
    balanced = np.bincount(places.bus[whole & ~on_branch], minlength=net.n_buses) > 0

    def unread_at_buses() -> Ints:
        return np.bincount(np.r_[f[unread], t[unread]], minlength=net.n_buses)

    # An injection gives the last unread flow at its bus.
    last = balanced & (unread_at_buses() == 1)
    unread &= ~(last[f] | last[t])
    if (lone & meters.of_type("v_re", "v_im")).any():
        return True
    at_bus = unread_at_buses()[places.bus[lone & ~on_branch]]
    return bool(at_bus.any() or unread[places.end[lone & on_branch] % count].any())
