"""The mistakes of sign and unit that are often made in a grid's readings."""

import warnings
from collections.abc import Iterator

import numpy as np

from ssopt.arrays import Floats, Mask
from ssopt.errors import SolverError
from ssopt.grid.network import Network
from ssopt.grid.power_flow import solve_voltages
from ssopt.models.balanced.placing import Places
from ssopt.models.base import Model
from ssopt.models.hooks import Mistake, RoughFit
from ssopt.models.meters import AT_BUS, Meters


def common_mistakes(model: Model, places: Places, z: Floats, fit: RoughFit) -> Iterator[Mistake]:
    """The readings with each common mistake undone, its name, and whether that shrinks them."""
    meters, net = model.meters, model.net
    assert meters is not None and net is not None
    power, angle = meters.of_type("p", "q") & ~np.isnan(z), meters.of_type("va", "ia")
    at_bus = meters.to_bus == AT_BUS
    factors: list[tuple[Mask, float, str]] = [
        (power & at_bus, -1, "the injections have the opposite sign (generation is positive)"),
        (power & ~at_bus, -1, "the flows have the opposite sign (leaving `bus` is positive)"),
        (angle, np.pi / 180, "the angles are degrees given as radians"),
        (angle, 180 / np.pi, "the angles are radians given as degrees"),
        (meters.of_type("vm", "v_re", "v_im"), 3**0.5, "the voltages are phase to neutral"),
    ]
    if (power & at_bus).any() and (power & ~at_bus).any():
        factors.append((power, -1, "all powers have the opposite sign (generation is positive)"))
    # Powers that are said to be too large must first be so, beside the case's own.
    excess = _excess(model, net, z, power) if power.any() else 0
    # Any factor that is too large fits as well, so only the one nearest to that is tried.
    likely = excess if excess > 0 else net.base_mva
    k = min(net.base_mva, 100.0, 1000.0, 1000 * net.base_mva, key=lambda k: abs(np.log(k / likely)))
    if k > 1 and not excess < k**0.5:
        words = f"the powers are {k:g} times too large (MW or kW given as per unit?)"
        factors.append((power, 1 / k, words))
    for rows, factor, words in factors:
        if rows.any():
            yield np.where(rows, factor * z, z), words, 0 < factor < 1
    if (drawn := _shunt_powers(net, meters, places)).any():
        # The voltages come from the other readings, if they can.
        x = fit(np.where(drawn != 0, np.nan, z))
        if (x := fit(z + drawn) if x is None else x) is not None:
            drawn = drawn * np.abs(model.phasors(x))[places.bus] ** 2
        words = "the injections include the shunt, which belongs to the network and not to them"
        yield z + drawn, words, False


def _excess(model: Model, net: Network, z: Floats, power: Mask) -> float:
    """The size of the powers over that in the case's own power flow; NaN if it has no load."""
    if not net.live_buses["pd"].any():
        return np.nan
    try:
        with warnings.catch_warnings(action="ignore"):
            usual = model.measure(model.state(solve_voltages(net)))[power]
    except SolverError:
        usual = net.live_buses["pd"].to_numpy()
    return float(np.quantile(np.abs(z[power]), 0.75) / (np.quantile(np.abs(usual), 0.75) or np.nan))


def _shunt_powers(net: Network, meters: Meters, places: Places) -> Floats:
    """What the shunt at each injection meter's bus draws at 1 p.u."""
    gs, bs = (net.live_buses[name].to_numpy()[places.bus] for name in ("gs", "bs"))
    return np.select([meters.of_type("p"), meters.of_type("q")], [gs, -bs]) * (places.end < 0)
