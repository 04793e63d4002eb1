"""Things that happen in a simulation: gross errors, steps, attacks and outages.

Frames count from 0, as the rows of `z` do.
"""

from typing import Any, Self, TypeVar

import numpy as np
from pydantic import model_validator

from ssopt.arrays import Floats, as_vector
from ssopt.errors import InputError, listing
from ssopt.models.balanced.placing import locate
from ssopt.models.base import Model
from ssopt.models.meters import Meters
from ssopt.schema import Finite, Index, Positive, Table

# An open branch is given this reactance, so that its meters stay in place and read nothing.
_OPEN = 1e15


class GrossError(Table):
    """One meter reads wrong: by so many `sigmas`, by a `relative` share, or by `add` in p.u."""

    meter: Any
    frames: list[Index] | None = None
    sigmas: Finite | None = None
    relative: Finite | None = None
    add: Finite | None = None

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if [self.sigmas, self.relative, self.add].count(None) != 2:
            raise InputError("Give exactly one of sigmas, relative and add.")
        return self

    def spoil(self, z: Floats, model: Model) -> None:
        meter = self._column(model)
        rows = np.arange(len(z)) if self.frames is None else np.array(self.frames, dtype=int)
        _require_frame(rows.max(initial=0), len(z), "A gross error")
        z[rows, meter] *= 1 + (self.relative or 0)
        z[rows, meter] += (self.sigmas or 0) * model.sigma[meter] + (self.add or 0)

    def _column(self, model: Model) -> int:
        if isinstance(self.meter, str):
            return int(model.meter_numbers(self.meter, "meter")[0])
        if type(self.meter) is not int or not 0 <= self.meter < model.n_meters:
            raise InputError(
                f"meter must be a label or a number from 0 to {model.n_meters - 1}, "
                f"not {self.meter!r}."
            )
        return self.meter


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


class Shift(Spell):
    """The voltages at `buses` times `scale`, turned by `turn` radians; or the state plus `add`."""

    buses: list[int] | None = None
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
                f"Bus {listing(model.net.bus_numbers[stuck])} cannot move so in this model: "
                "a reference angle is fixed, and so are the DC model's magnitudes."
            )
        return state


class Outage(Spell):
    """A branch opens, and the estimator's model is not told."""

    bus: int
    to_bus: int
    circuit: Index = 0


def with_outages(model: Model, outages: list[Outage]) -> Model:
    """The same meters on the network with these branches open."""
    if not outages:
        return model
    if model.net is None:
        raise InputError(f"outages need a grid, and a {type(model).__name__} has none.")
    net, branches = model.net, model.net.branches
    opened = np.zeros(len(branches), bool)
    for outage in outages:
        probe = Meters("p", outage.bus, 1.0, to_bus=outage.to_bus, circuit=outage.circuit)
        places = locate(net, probe)
        if places.faults:
            raise InputError(f"Outage of {outage.bus}-{outage.to_bus}: {places.faults[0]}.")
        opened[places.end[0] % len(branches)] = True
    split = net.replace(branches=branches.assign(in_service=branches["in_service"] & ~opened))
    if len(split.references) > len(net.references):
        names = listing(f"{outage.bus}-{outage.to_bus}" for outage in outages)
        raise InputError(f"The outage of {names} splits the network. Choose a branch in a loop.")
    branches.loc[opened, ["r", "x", "g", "b"]] = [0.0, _OPEN, 0.0, 0.0]
    return model.with_network(net.replace(branches=branches))


Event = TypeVar("Event", bound=Table)


def read_events(kind: type[Event], given: Any, name: str, frames: int) -> list[Event]:
    """One dict or a list of them, checked."""
    items = given if isinstance(given, list | tuple) else [given]
    events = [kind.read_table(item, f"{name}[{i}]") for i, item in enumerate(items)]
    for i, event in enumerate(events):
        if isinstance(event, Spell):
            _require_frame(event.start, frames, f"{name}[{i}]")
    return events


def _require_frame(frame: int, frames: int, what: str) -> None:
    if frame >= frames:
        raise InputError(f"{what} is at frame {frame}, but the frames are 0 to {frames - 1}.")
