"""Meters that go wrong: gross errors, biases and PMU clock errors.

Each changes the frames in place, and marks the readings that it changed. Where the model has that
error as an extra unknown, it becomes part of the true state.
"""

from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from ssopt.arrays import Floats, Ints, Mask
from ssopt.errors import InputError, listing
from ssopt.models.base import Model
from ssopt.models.phasors import Phasors
from ssopt.models.placing import locate
from ssopt.schema import Finite, Index, Table
from ssopt.simulation.events import Spell, require_frame


class Frames(NamedTuple):
    model: Model
    z: Floats
    x: Floats | None
    bad: Mask

    def truth_of(self, unknown: str) -> Floats:
        """That extra unknown in every frame, to be changed in place; a blank if there is none."""
        names = [each.name for each in self.model.extra_unknowns]
        if self.x is None or unknown not in names:
            return np.zeros(len(self.z))
        return self.x[:, names.index(unknown) - len(names)]


class GrossError(Table):
    """One meter reads wrong: by so many `sigmas`, by a `relative` share, or by `add` in p.u."""

    meter: Any
    frames: list[Index] | None = None
    sigmas: Finite | None = None
    relative: Finite | None = None
    add: Finite | None = None

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        _require_one_size(self)
        return self

    def spoil(self, frames: Frames) -> None:
        model, z = frames[:2]
        rows = np.arange(len(z)) if self.frames is None else np.array(self.frames, dtype=int)
        require_frame(rows.max(initial=0), len(z), "A gross error")
        _offset(self, frames, rows, np.array([_column(self.meter, model)]), np.ones(1))


class Bias(Spell):
    """These `meters` read steadily wrong; or a `share` of all, drawn with their signs by seed."""

    meters: Annotated[list[Any], Field(min_length=1)] | None = None
    share: Annotated[float, Field(ge=0, le=1)] | None = None
    sigmas: Finite | None = None
    relative: Finite | None = None
    add: Finite | None = None

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.meters is None) == (self.share is None):
            raise InputError("Give either meters or a share of them.")
        _require_one_size(self)
        return self

    def spoil(self, frames: Frames, random: np.random.Generator) -> None:
        model, z = frames[:2]
        order, signs = random.permutation(model.n_meters), random.choice([-1.0, 1.0], z.shape[1])
        if self.meters is None:
            columns = order[: round((self.share or 0) * model.n_meters)]
            if self.share and not len(columns):
                raise InputError(f"A share of {self.share:g} of {model.n_meters} meters is none.")
        else:
            columns, signs = np.unique([_column(m, model) for m in self.meters]), np.abs(signs)
        _offset(self, frames, self.among(len(z)), columns, signs[columns])


class ClockError(Spell):
    """All phasors that are read at each of these `buses` are turned by one angle, in radians.

    It is `turn` at first, grows by `drift` a frame interval, and has a random part of standard
    deviation `jitter`, drawn anew for each bus and frame.
    """

    buses: Annotated[list[int | str], Field(min_length=1)]
    turn: Finite = 0.0
    drift: Finite = 0.0
    jitter: Annotated[Finite, Field(ge=0)] = 0.0

    @model_validator(mode="after")
    def _has_a_size(self) -> Self:
        if not {"turn", "drift", "jitter"} & self.model_fields_set:
            raise InputError("Give a turn, a drift or a jitter.")
        return self

    def angles(self, gaps: Floats, random: np.random.Generator) -> dict[int | str, Floats]:
        """Each bus's angle in every frame."""
        times, active = np.cumsum(gaps), np.isin(np.arange(len(gaps)), self.among(len(gaps)))
        steady = self.turn + self.drift * (times - times[self.start])
        return {
            bus: active * (steady + self.jitter * random.standard_normal(len(gaps)))
            for bus in self.buses
        }


def turn_clock(frames: Frames, bus: int | str, angles: Floats) -> None:
    model, z, _, bad = frames
    if model.net is None or model.meters is None:
        raise InputError(f"clock_errors need a grid and its meters, which {model!r} lacks.")
    own = np.flatnonzero(locate(model.net, model.meters).bus == model.net.bus_positions(bus)[0])
    meters = model.meters[own]
    phasors = Phasors(meters, locate(model.net, meters))
    if len(phasors.unpaired):
        halves = listing(map(meters.label, phasors.unpaired))
        raise InputError(f"A clock error cannot turn {halves}, which is half a phasor.")
    if not len(turning := own[np.r_[phasors.re, phasors.im, phasors.angles]]):
        raise InputError(f"clock_errors name bus {bus}, where no meter reads a phasor's angle.")
    for k in np.flatnonzero(angles):
        z[k, own] = phasors.rotate(z[k, own], angles[k])
        bad[k, turning] = True
    frames.truth_of(f"clock {bus}")[:] += angles


def _require_one_size(error: GrossError | Bias) -> None:
    if [error.sigmas, error.relative, error.add].count(None) != 2:
        raise InputError("Give exactly one of sigmas, relative and add.")


def _offset(
    size: GrossError | Bias, frames: Frames, rows: Ints, columns: Ints, signs: Floats
) -> None:
    (model, z, _, bad), cells = frames, np.ix_(rows, columns)
    if size.relative and model.extra_unknowns:
        for column, sign in zip(columns.tolist(), signs, strict=True):
            frames.truth_of(f"gain {model.meter_label(column)}")[rows] *= 1 + sign * size.relative
    z[cells] *= 1 + signs * (size.relative or 0)
    z[cells] += signs * ((size.sigmas or 0) * model.sigma[columns] + (size.add or 0))
    bad[cells] |= bool(size.sigmas or size.relative or size.add)


def _column(meter: Any, model: Model) -> int:
    if isinstance(meter, str):
        return int(model.meter_numbers(meter, "meter")[0])
    if type(meter) is not int or not 0 <= meter < model.n_meters:
        raise InputError(
            f"meter must be a label or a number from 0 to {model.n_meters - 1}, not {meter!r}."
        )
    return meter
