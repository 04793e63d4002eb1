"""Unknowns that are estimated with the state: of the network, clocks and meters, or a user's."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ssopt.arrays import Ints, as_floats
from ssopt.errors import InputError, listing, unknown
from ssopt.grid.kinds import balanced
from ssopt.grid.network import Network
from ssopt.grid.parameters import BRANCH_PARAMETERS, SHUNT_PARAMETERS, GridParameters
from ssopt.models.augmented import WithEffects, WithGains, WithGridParameters, varied_branches
from ssopt.models.base import Model, check_model
from ssopt.models.meters import ANGLE_TYPES, Meters
from ssopt.models.placing import locate
from ssopt.models.unknowns import Unknown


def augment(
    model: Model,
    *,
    branches: Iterable[Sequence[Any]] = (),
    shunts: Iterable[Sequence[Any]] = (),
    clocks: Iterable[int] = (),
    gains: Any = (),
    unknowns: Iterable[Unknown] = (),
    prior: Mapping[str, Any] | None = None,
) -> Model:
    """The model with more unknowns, which follow the state in this order. All frames share them.

    branches  (bus, to_bus, parameter) or (bus, to_bus, circuit, parameter), for "r", "x", "b"
              or "ratio"; named like "x 2-4"
    shunts    (bus, parameter), for "gs" or "bs" in per unit; "bs 9"
    clocks    buses whose phasor readings are all turned by one angle, in radians; "clock 6"
    gains     meters, by label or index, that read a multiple of the truth; "gain vm 3"
    unknowns  your own, each an `Unknown`
    prior     by name, or by a name's first word: a standard deviation, or (mean, std)
    """
    check_model(model)
    branches, clocks = _listed(branches, "branches"), _listed(clocks, "clocks")
    shunts = _listed(shunts, "shunts")
    unknowns, meters = _listed(unknowns, "unknowns"), model.meter_numbers(gains, "gains")
    if not all(isinstance(each, Unknown) and each.effect is not None for each in unknowns):
        raise InputError("unknowns must be a list of ssopt.Unknown, each with its effect.")
    grid, on_grid = None, list[Unknown]()
    if branches or shunts or clocks:
        if model.net is None:
            raise InputError(f"shunts, branches and clocks need a grid, and {model!r} has none.")
        net = balanced(model.net, "An unknown of a branch, a shunt or a clock")
        grid, on_grid = _grid_parameters(net, branches, shunts, clocks)
        if np.isin(grid.branches, varied_branches(model)).any():
            raise InputError("Give all the unknowns of one branch in one call of augment.")
    if model.meters is not None and model.meters.of_type(*ANGLE_TYPES)[meters].any():
        raise InputError("An angle has no gain. For a PMU's error in angle, use clocks.")
    factors = [Unknown(f"gain {model.meter_label(i)}", value=1.0) for i in meters]
    everything = [*model.extra_unknowns, *on_grid, *factors, *unknowns]
    names = [each.name for each in everything]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"The unknown {listing(twice)} is given twice.")
    on_grid, factors, unknowns = _with_priors([on_grid, factors, unknowns], prior or {})
    if grid is not None:
        model = WithGridParameters(model, on_grid, grid)
    if factors:
        model = WithGains(model, factors, meters)
    return WithEffects(model, unknowns) if unknowns else model


def _listed(items: Any, name: str) -> list[Any]:
    if isinstance(items, str) or not isinstance(items, Iterable):
        raise InputError(f"{name} must be a list, not {items!r}.")
    return list(items)


def _grid_parameters(
    net: Network, branches: list[Any], shunts: list[Any], clocks: list[int]
) -> tuple[GridParameters, list[Unknown]]:
    for given in branches:
        if not isinstance(given, tuple | list) or len(given) not in (3, 4):
            raise InputError(f"Each of branches must be like (2, 4, 'x'), not {given!r}.")
        if given[-1] not in BRANCH_PARAMETERS:
            raise unknown("branch parameter", given[-1], BRANCH_PARAMETERS)
    for given in shunts:
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise InputError(f"Each of shunts must be like (9, 'bs'), not {given!r}.")
        if given[1] not in SHUNT_PARAMETERS:
            raise unknown("shunt parameter", given[1], SHUNT_PARAMETERS)
    fields, buses = [given[-1] for given in (*branches, *shunts)], [bus for bus, _ in shunts]
    rows, places = _branch_rows(net, branches)
    rows, places = np.r_[rows, net.positions(buses)], [*places, *map(str, buses)]
    names = [f"{field} {place}" for field, place in zip(fields, places, strict=True)]
    names += [f"clock {bus}" for bus in clocks]
    at = net.positions(clocks) if clocks else rows[:0]
    keys = [*zip(rows.tolist(), fields, strict=True), *at.tolist()]
    if twice := [name for name, key in zip(names, keys, strict=True) if keys.count(key) > 1]:
        raise InputError(f"The unknown {twice[0]} is given twice.")
    grid = GridParameters(net, rows, fields, at)
    return grid, [Unknown(name, value=v) for name, v in zip(names, grid.nominal, strict=True)]


def _branch_rows(net: Network, branches: list[Any]) -> tuple[Ints, list[str]]:
    """Each branch's row in the table, and its place as meters name it."""
    if not branches:
        return np.zeros(0, int), []
    bus, to_bus, circuit = zip(*((*given[:-1], 0)[:3] for given in branches), strict=True)
    probes = Meters("p", bus, 1.0, to_bus=to_bus, circuit=circuit)
    places = locate(net, probes)
    for i, fault in places.faults.items():
        raise InputError(f"branches has {tuple(branches[i])}, but {fault}.")
    if (places.end < 0).any():
        raise InputError("Each of branches needs both of its buses.")
    rows = places.end % len(net.closed)
    for i in np.flatnonzero(~net.closed[rows])[:1]:
        raise InputError(f"branches has {tuple(branches[i])}, but that branch is out of service.")
    return rows, [label[2:] for label in probes.labels]


def _with_priors(groups: list[list[Unknown]], prior: Any) -> list[list[Unknown]]:
    if not isinstance(prior, Mapping):
        raise InputError('prior must be a dict, such as {"x 2-4": 0.01} or {"clock": 0.1}.')
    known = [key for group in groups for each in group for key in (each.name, each.name.split()[0])]
    for key in prior.keys() - known:
        raise unknown("name in prior", key, dict.fromkeys(known))

    def informed(each: Unknown) -> Unknown:
        if (given := prior.get(each.name, prior.get(each.name.split()[0]))) is None:
            return each
        numbers = as_floats(given, f"The prior of {each.name!r}")
        if numbers.shape not in ((), (2,)):
            raise InputError(f"The prior of {each.name!r} must be a std, or (mean, std).")
        mean, std = numbers if numbers.ndim else (each.value, numbers)
        return replace(each, value=float(mean), std=float(std))

    return [[informed(each) for each in group] for group in groups]
