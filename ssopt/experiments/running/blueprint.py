"""How to build a model. A user's class cannot be sent to a worker, but its source can."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ssopt.arrays import Ints
from ssopt.errors import InputError, listing, unknown
from ssopt.experiments.keys.scenario import BranchError, Modelling
from ssopt.experiments.running.usercode import Loader, UserCode, blaming
from ssopt.grid.kinds import Grid, balanced
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.models.augment import augment
from ssopt.models.balanced.ac import ACModel
from ssopt.models.balanced.dc import DCModel
from ssopt.models.balanced.pmu import PMUModel, all_phasors
from ssopt.models.base import Model
from ssopt.models.meters import Meters
from ssopt.models.placing import locate
from ssopt.simulation.events import branch_row, with_open_branches

MODELS: dict[str, Any] = {"auto": None, "pmu": PMUModel, "dc": DCModel, "ac": ACModel}


@dataclass(frozen=True, eq=False)
class Blueprint:
    keys: Modelling
    code: UserCode | None
    net: Grid | None
    meters: Meters | None
    zero_injection: Any

    def built(self, loader: Loader) -> Model:
        """With no user's code in the run, the model is shared with other runs."""
        if self.code is not None:
            with blaming(f"Model {self.keys.name}", loader):
                model = self._users(loader.find(self.code))
        else:
            model = copy.deepcopy(self._built_in) if loader.in_use else self._built_in
        if self.keys.unknowns is None:
            return model
        return augment(model, **self.keys.unknowns.model_dump(exclude_none=True))

    @cached_property
    def _built_in(self) -> Model:
        if (name := self.keys.name) not in MODELS:
            raise unknown("model", name, [*MODELS, "file.py:name"])
        if self.keys.options.keys() - ({"source"} if isinstance(self.net, Feeder) else set()):
            raise InputError(f"options are for a model of your own, not for {name}.")
        if self.net is None or self.meters is None:
            raise InputError(
                'It has no meters. Give pmus = "optimal", scada = true or meters = FILE.'
            )
        kind = MODELS[name] or (PMUModel if all_phasors(self.net, self.meters) else ACModel)
        return kind(self.net, self.meters, zero_injection=self.zero_injection, **self.keys.options)

    def _users(self, make: Any) -> Model:
        given = [part for part in (self.net, self.meters) if part is not None]
        options = {"zero_injection": self.zero_injection} if self.zero_injection else {}
        model = make
        if not isinstance(make, Model):
            model = make(*copy.deepcopy(given), **copy.deepcopy(options | self.keys.options))
        if not isinstance(model, Model):
            raise InputError(f"It must give an ssopt.Model, not {type(model).__name__}.")
        model.take_in_changes()
        return model


def with_errors(net: Grid, errors: list[BranchError]) -> Grid:
    if not errors:
        return net
    net = balanced(net, "branch_errors")
    branches, rows = net.branches, [branch_row(net, e.bus, e.to_bus, e.circuit) for e in errors]
    for row, error in zip(rows, errors, strict=True):
        for name, factor in error.times.items():
            if branches.loc[row, name] == 0:
                raise InputError(
                    f"{name} of {error.bus}-{error.to_bus} is 0: no factor changes it."
                )
            branches.loc[row, name] *= factor
    opened = [row for row, error in zip(rows, errors, strict=True) if error.open]
    return with_open_branches(net.replace(branches=branches), opened)


def columns_of(wanted: Meters, among: Meters, net: Grid) -> Ints:
    """Where each wanted meter is among the others. Twins are taken in order."""

    def places(meters: Meters) -> list[tuple[str, int, int]]:
        at = locate(net, meters)
        return list(zip(meters.type.tolist(), at.bus.tolist(), at.spot.tolist(), strict=True))

    free: dict[tuple[str, int, int], list[int]] = {}
    for column, place in enumerate(places(among)):
        free.setdefault(place, []).append(column)
    columns = np.array([(free.get(place) or [-1]).pop(0) for place in places(wanted)])
    if (lost := np.flatnonzero(columns < 0)).size:
        raise InputError(
            f"There are no readings of {listing(map(wanted.label, lost.tolist()), 5)}."
        )
    return columns


def columns_read(own: Model, meters: Meters | None, count: int, net: Grid | None) -> Ints:
    """Which of `count` readings, by these meters, a model takes."""
    if own.meters is not None and meters is not None and net is not None:
        return np.arange(count) if own.meters is meters else columns_of(own.meters, meters, net)
    if own.n_meters != count:
        raise InputError(f"The model has {own.n_meters} meters, for frames of {count} readings.")
    return np.arange(count)
