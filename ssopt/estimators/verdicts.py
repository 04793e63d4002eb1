"""Doubts about an answer that passed the check: its status, and one warning of each kind."""

from collections.abc import Callable

import numpy as np

from ssopt.arrays import Floats, Mask
from ssopt.diagnostics import misfit
from ssopt.diagnostics.mirrors import Mirror
from ssopt.errors import either, listing, notice
from ssopt.estimators.estimate import Estimate
from ssopt.models.base import PLAUSIBLE, GridModel, Model, grid_model, plausible
from ssopt.solvers.handover import Relay


class Warnings:
    """A stream would repeat each of them in every frame, and some take fits to word."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def once(self, kind: str, message: Callable[[], str]) -> None:
        if kind not in self._given:
            self._given.add(kind)
            notice(message())


def judge(estimate: Estimate, relay: Relay, warnings: Warnings) -> None:
    model, fit, x = estimate.model, estimate._fit, estimate._x
    if relay.failure is not None:
        warnings.once("solver", lambda: _handover(relay))
    if model.net is None:
        return
    if (mirror := fit.mirror) is not None and not mirror.better:
        estimate.status = "ambiguous"
        warnings.once("ambiguous", lambda: _ambiguity(model, x, mirror))
    if misfit.is_absurd(fit):
        warnings.once("misfit", lambda: misfit.complaint(fit))
    if (vm := _implausible(model, x, estimate._free)) is not None:
        estimate.status = "implausible"
        warnings.once("implausible", lambda: _implausibility(model, vm))


def _handover(relay: Relay) -> str:
    return (
        f"The default solver handed a frame over to {relay.session.solver.name}, and will again "
        f"where it must. {relay.failure}"
    )


def _implausible(model: Model, x: Floats, free: Mask | None) -> Floats | None:
    """The voltages, if one that is reported and determined is nowhere near nominal."""
    if (vm := model._implausible(x)) is None:
        return None
    assert isinstance(model, GridModel)
    vm[model.net.auxiliary] = 1
    if free is not None:
        vm[model._state_positions[free & (model.state_types != "va")]] = 1
    return None if plausible(vm) else vm


def _implausibility(model: Model, vm: Floats) -> str:
    buses, worst = grid_model(model).net.bus_numbers, np.abs(vm - 1).argmax()
    off = buses[(vm <= PLAUSIBLE[0]) | (vm >= PLAUSIBLE[1])]
    also = f", and far from 1 at bus {listing(off[off != buses[worst]], 5)}" * (len(off) > 1)
    return (
        f"The voltage is {vm[worst]:.3g} p.u. at bus {buses[worst]}{also}. Such frames have the "
        "status 'implausible'. Look for a wild reading, wrong units, or too few voltage meters."
    )


def _ambiguity(model: Model, x: Floats, mirror: Mirror) -> str:
    assert isinstance(model, GridModel)
    here, there = (model.voltages(state).dropna() for state in (x, mirror.x))
    first, second = (t["vm"] * np.exp(1j * np.radians(t["va"])) for t in (here, there))
    bus = (first - second).abs().idxmax()
    given, other = (f"{t['vm'][bus]:.4f} p.u. at {t['va'][bus]:.2f}°" for t in (here, there))
    return (
        f"Two states fit these readings equally: bus {bus} has {given} in the estimate, and "
        f"{other} in the other. Meter {model._label(mirror.meter)} cannot tell them apart. Add a "
        f"meter that has a sign{either(', or bounds', '')}. Such frames have the status "
        "'ambiguous'."
    )
