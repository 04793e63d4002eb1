"""The two kinds of network."""

from typing import TypeAlias

from ssopt.errors import InputError
from ssopt.grid.network import Network
from ssopt.grid.three_phase.feeder import Feeder

Grid: TypeAlias = Network | Feeder


def check_grid(net: object) -> None:
    if not isinstance(net, Grid):
        raise InputError(f"net must be a Network from load_case, not {type(net).__name__}.")


def balanced(net: Grid, what: str) -> Network:
    """The network, for something that a feeder cannot have."""
    check_grid(net)
    if isinstance(net, Feeder):
        raise InputError(
            f"{what} needs a balanced network, and {net.name} is a three-phase feeder."
        )
    return net
