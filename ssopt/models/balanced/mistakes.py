"""The mistakes that are often made in a balanced network's readings."""

import warnings
from collections.abc import Iterator

import numpy as np

from ssopt.arrays import Floats, Mask
from ssopt.errors import SolverError
from ssopt.grid.network import Network
from ssopt.grid.power_flow import solve_voltages
from ssopt.models.base import Model
from ssopt.models.hooks import Mistake, RoughFit
from ssopt.models.meters import Meters
from ssopt.models.mistakes import excess_over, wrong_factors
from ssopt.models.places import Places


def common_mistakes(
    model: Model, net: Network, places: Places, z: Floats, fit: RoughFit
) -> Iterator[Mistake]:
    """The readings with each common mistake undone, its name, and whether that shrinks them."""
    meters = model.meters
    assert meters is not None
    power = meters.of_type("p", "q") & ~np.isnan(z)
    excess = _excess(model, net, z, power) if power.any() else 0
    yield from wrong_factors(meters, z, net.base_mva, excess, (3**0.5, "phase to neutral"))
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
    return excess_over(z[power], usual)


def _shunt_powers(net: Network, meters: Meters, places: Places) -> Floats:
    """What the shunt at each injection meter's bus draws at 1 p.u."""
    gs, bs = (net.live_buses[name].to_numpy()[places.bus] for name in ("gs", "bs"))
    return np.select([meters.of_type("p"), meters.of_type("q")], [gs, -bs]) * (places.end < 0)
