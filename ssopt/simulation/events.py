"""Things that happen in a simulation: steps, attacks and outages.

Frames count from 0, as the rows of `z` do.
"""

from collections.abc import Iterator
from typing import Any, Self, TypeVar

import numpy as np
from pydantic import model_validator

from ssopt.arrays import Floats, Ints, as_vector
from ssopt.errors import InputError, listing
from ssopt.grid.kinds import Grid, balanced
from ssopt.grid.network import Network
from ssopt.models.base import Model
from ssopt.models.meters import Meters
from ssopt.models.placing import locate
from ssopt.schema import Finite, Index, Positive, Table

# With this reactance a branch carries nothing, and yet its current has an angle for a PMU to read.
_OPEN = 1e15


class Spell(Table):
    """Something that lasts from frame `start` up to, but not including, `stop`."""

    start: Index = 0
    stop: Index | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.stop is not None and self.stop <= self.start:
            raise InputError("stop must come after start.")
        return self

    def covers(self, frame: int) -> bool:
        return self.start <= frame and (self.stop is None or frame < self.stop)

    def among(self, frames: int) -> Ints:
        return np.arange(frames)[self.start : self.stop]


class Shift(Spell):
    """The voltages at `buses` times `scale`, turned by `turn` radians; or the state plus `add`."""

    buses: list[int | str] | None = None
    scale: Positive = 1.0
    turn: Finite = 0.0
    add: list[Finite] | None = None

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        by_bus = self.scale != 1 or self.turn != 0
        if bool(self.buses) != by_bus or by_bus == (self.add is not None):
            raise InputError("Give either buses with a scale or a turn, or add.")
        return self

    def moved(self, x: Floats, model: Model) -> Floats:
        if self.add is not None:
            return x + as_vector(self.add, model.n_states, "add")
        if model.net is None:
            name = type(model).__name__
            raise InputError(f"A {name} has no buses: give add, one value for each state.")
        V = model.phasors(x).copy()
        V[model.net.positions(self.buses)] *= self.scale * np.exp(1j * self.turn)
        state, first = model.state(V), model.n_states - len(model.extra_unknowns)
        state[first:] = x[first:]
        stuck = np.abs(model.phasors(state) - V) > 1e-9
        if stuck.any():
            raise InputError(
                f"Bus {listing(model.net.node_names[stuck])} cannot move so in this model: "
                "a reference angle is fixed, and so are the DC model's magnitudes."
            )
        return state


def shifted(x: Floats, shifts: list[Shift], frame: int, model: Model) -> Floats:
    for shift in shifts:
        if shift.covers(frame):
            x = shift.moved(x, model)
    return x


class Outage(Spell):
    """A branch opens, and the estimator's model is not told."""

    bus: int
    to_bus: int
    circuit: Index = 0


def branch_row(net: Network, bus: int, to_bus: int, circuit: int) -> int:
    places = locate(net, Meters("p", bus, 1.0, to_bus=to_bus, circuit=circuit))
    if places.faults:
        raise InputError(f"Branch {bus}-{to_bus}: {places.faults[0]}.")
    return int(places.end[0] % len(net.closed))


def with_open_branches(net: Network, rows: list[int]) -> Network:
    opened = net.switched([row for row in rows if net.closed[row]]) if rows else net
    if len(opened.references) > len(net.references):
        ends = net.branches[["from_bus", "to_bus"]].to_numpy()[rows]
        names = listing(f"{a}-{b}" for a, b in ends)
        raise InputError(f"The outage of {names} splits the network. Choose a branch in a loop.")
    return opened


def actual_networks(model: Model, outages: list[Outage], frames: int) -> Iterator[Grid | None]:
    """For each frame, the network as it really is. It stays one object while nothing switches."""
    if outages and model.net is None:
        raise InputError(f"outages need a grid, and a {type(model).__name__} has none.")
    actual, opened = model.net, list[Outage]()
    for k in range(frames):
        if (now := [outage for outage in outages if outage.covers(k)]) != opened:
            assert model.net is not None
            net = balanced(model.net, "An outage")
            rows = [branch_row(net, o.bus, o.to_bus, o.circuit) for o in now]
            actual, opened = with_open_branches(net, rows), now
        yield actual


def actual_models(model: Model, outages: list[Outage], frames: int) -> Iterator[Model]:
    """The same meters on those networks."""
    actual, last = model, model.net
    for net in actual_networks(model, outages, frames):
        if net is model.net:
            actual = model
        elif net is not last:
            assert isinstance(net, Network) and isinstance(model.net, Network)
            branches = model.net.branches
            branches.loc[model.net.closed & ~net.closed, ["r", "x", "g", "b"]] = [0, _OPEN, 0, 0]
            actual = model.with_network(model.net.replace(branches=branches))
        last = net
        yield actual


Event = TypeVar("Event", bound=Table)


def read_events(kind: type[Event], given: Any, name: str, frames: int) -> list[Event]:
    """One dict or a list of them, checked."""
    items = given if isinstance(given, list | tuple) else [given]
    events = [kind.read_table(item, f"{name}[{i}]") for i, item in enumerate(items)]
    for i, event in enumerate(events):
        if isinstance(event, Spell):
            require_frame(event.start, frames, f"{name}[{i}]")
    return events


def require_frame(frame: int, frames: int, what: str) -> None:
    if frame >= frames:
        raise InputError(f"{what} is at frame {frame}, but the frames are 0 to {frames - 1}.")
