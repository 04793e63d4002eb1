"""The usual sets of meters: PMUs and SCADA, on a network of either kind."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from ssopt.arrays import as_positive
from ssopt.errors import InputError, either, listing, unknown
from ssopt.grid.kinds import Grid, check_grid
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.grid.three_phase.phases import names
from ssopt.models.balanced.plans import Plan
from ssopt.models.meters import POWER_TYPES, Meters, whole_numbers
from ssopt.models.three_phase.plans import FeederPlan

_FLOWS = {"from": (True, False), "to": (False, True), "both": (True, True), "none": (False, False)}


def _plan(net: Grid) -> Plan | FeederPlan:
    check_grid(net)
    return FeederPlan(net) if isinstance(net, Feeder) else Plan(net)


def pmu_meters(
    net: Grid,
    buses: Iterable[Any] | None = None,
    sigma_v: float = 0.005,
    sigma_i: float = 0.01,
    *,
    sigma_angle: float | None = None,
) -> Meters:
    """A PMU at each bus (all by default), reading its voltage and its branches' currents.

    The order is voltages, then currents; in each, real parts, then imaginary parts. Given
    `sigma_angle` in radians, the PMUs report magnitudes and angles instead. On a feeder, each
    reads every phase.
    """
    plan, name = _plan(net), either("buses", "--pmus")
    if buses is not None and (isinstance(buses, str) or not isinstance(buses, Iterable)):
        raise InputError(f"buses must be a list of bus numbers, not {buses!r}.")
    chosen = plan.buses
    if buses is not None:
        chosen = names([*buses]) if isinstance(net, Feeder) else whole_numbers([*buses], name)
    if (at := pd.Index(plan.positions(chosen))).has_duplicates:
        raise InputError(f"{name} names bus {listing(chosen[at.duplicated()])} twice.")
    sigma_v, sigma_i = as_positive(sigma_v, "sigma_v"), as_positive(sigma_i, "sigma_i")
    voltages = dict.fromkeys(("v_re", "v_im"), sigma_v)
    currents = dict.fromkeys(("i_re", "i_im"), sigma_i)
    if sigma_angle is not None:
        sigma_angle = as_positive(sigma_angle, "sigma_angle")
        voltages, currents = {"vm": sigma_v, "va": sigma_angle}, {"im": sigma_i, "ia": sigma_angle}
    parts = [plan.voltages(kind, chosen, sigma) for kind, sigma in voltages.items()]
    parts += [plan.currents(kind, chosen, sigma) for kind, sigma in currents.items()]
    return sum(parts[1:], parts[0])


def scada_meters(
    net: Grid,
    sigma_v: float = 0.004,
    sigma_injection: float = 0.01,
    sigma_flow: float = 0.008,
    *,
    flows: str = "from",
) -> Meters:
    """Every voltage magnitude, P and Q injection, and P and Q flow, in that order.

    `flows` says at which end branches are read: "from", "to", "both" or "none". On a feeder, each
    is read by phase, and the injections are those of its loads and sources.
    """
    plan = _plan(net)
    if flows not in _FLOWS:
        raise unknown("flows", flows, _FLOWS)
    meters = plan.voltages("vm", plan.buses, as_positive(sigma_v, "sigma_v"))
    for kind in POWER_TYPES:
        meters += plan.injections(kind, as_positive(sigma_injection, "sigma_injection"))
    for kind in POWER_TYPES:
        meters += plan.flows(kind, *_FLOWS[flows], as_positive(sigma_flow, "sigma_flow"))
    return meters
