"""The units that readings come in, and their size in per unit or radians."""

import math

import numpy as np

from ssopt.arrays import Floats
from ssopt.errors import listing, notice
from ssopt.grid.kinds import Grid
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.grid.three_phase.phases import NEUTRAL
from ssopt.io.tables.cells import quote, word
from ssopt.models.meters import ANGLE_TYPES, CURRENT_TYPES, POWER_TYPES, VOLTAGE_TYPES, Meters
from ssopt.models.phasors import pairs
from ssopt.models.places import Places
from ssopt.models.three_phase.placing import wires

_ROOT3 = math.sqrt(3)
DEGREE = math.pi / 180
HIGHEST_VOLTAGE = 2.5  # in per unit, with room for phase and line voltages that are mixed up
# Each unit's size in radians, kV between phases, kA, MW or MVAr. The first is the default.
_UNITS: dict[str, dict[str, float]] = {
    "angle": {"deg": DEGREE, "rad": 1.0},
    "voltage": {"pu": 1.0, "kV": 1.0, "V": 1e-3, "kV_ln": _ROOT3, "V_ln": 1e-3 * _ROOT3},
    "current": {"pu": 1.0, "kA": 1.0, "A": 1e-3},
    "p": {"pu": 1.0, "MW": 1.0, "kW": 1e-3, "W": 1e-6},
    "q": {"pu": 1.0, "MVAr": 1.0, "kVAr": 1e-3, "VAr": 1e-6},
}
_BALANCED = (
    "near 0.577 p.u. If they are phase to neutral, use the unit kV_ln or V_ln",
    "near 1.732 p.u. If they are between phases, use the unit kV or V",
)
_BY_PHASE = (
    "√3 too low. Every base is to neutral, so between phases a voltage is near 1.732 p.u",
    "√3 too high. If they are between phases, give them the phase ab, bc or ca",
)
_SPELLINGS = {
    "deg": "\xb0 o degs degree degrees",
    "rad": "rads radian radians",
    "pu": "perunit",
    "kV": "kvll kilovolt kilovolts",
    "V": "vll volt volts",
    "kV_ln": "kvpn kvlg",
    "V_ln": "vpn vlg",
    "A": "amp amps ampere amperes",
    "MW": "megawatt megawatts",
    "kW": "kilowatt kilowatts",
    "W": "watt watts",
    "MVAr": "mvars megavar megavars",
    "kVAr": "kvars kilovar kilovars",
    "VAr": "vars",
    # No reading has these two, but a case's columns may.
    "%": "% pct perc percent",
    "MVA": "mva",
}
_NAMES = {word(unit): unit for units in _UNITS.values() for unit in units} | {
    spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()
}


def _quantity(kind: str) -> str:
    if kind in ANGLE_TYPES:
        return "angle"
    return "voltage" if kind in VOLTAGE_TYPES else "current" if kind in CURRENT_TYPES else kind


def suitable(kind: str) -> list[str]:
    """The units that a meter of this type may have."""
    return list(_UNITS[_quantity(kind)])


def named(spelling: str) -> str:
    """A unit's usual name. One that is not known stays as it is spelt."""
    return _NAMES.get(word(spelling), spelling)


def agree(unit: str, in_header: str) -> bool:
    """Whether a header bears out a unit. A recorder's plain V or kV may be phase to neutral."""
    return named(unit) in (in_header, f"{in_header}_ln")


def conversion(kind: str, unit: str, net: Grid) -> tuple[float, float]:
    """`size` and `power`, such that value * size * base_kv**power is in per unit or radians.

    `size` is NaN if the unit does not suit the type.
    """
    quantity = _quantity(kind)
    units = _UNITS[quantity]
    name = next(iter(units)) if unit in ("", "-") else _NAMES.get(word(unit), "")
    size = units.get(name, math.nan)
    if name == "pu" or quantity == "angle":
        return size, 0
    # A feeder's meter reads between its own two conductors, and one phase carries its whole power.
    feeder, base_mva = isinstance(net, Feeder), net.base_mva
    if quantity == "voltage":
        return size * (_ROOT3 if feeder and not name.endswith("_ln") else 1), -1
    if quantity == "current":
        return size * (1 / _ROOT3 if feeder else _ROOT3) / base_mva, 1
    return size / base_mva, 0


def default_scale(meters: Meters) -> Floats:
    """What readings in per unit and degrees are multiplied by."""
    return np.where(meters.of_type(*ANGLE_TYPES), DEGREE, 1.0)


def base_kv(net: Grid, places: Places) -> Floats:
    """The base voltage at the bus where each meter reads."""
    every = net.base_kv if isinstance(net, Feeder) else net.live_buses["base_kv"].to_numpy()
    return every[np.maximum(places.bus, 0)]


def levels(net: Grid) -> Floats:
    """The network's base voltages."""
    return np.unique(net.buses["base_kv"])


def check_voltages(meters: Meters, places: Places, z: Floats, source: str) -> None:
    """Warn of voltage levels that come from a mistaken unit more often than from a grid."""
    sample = z[:: max(1, len(z) // 20)]
    polar = np.flatnonzero(meters.type == "vm")
    real, imaginary = pairs(meters, places, ("v_re", "v_im"))
    with np.errstate(over="ignore"):
        sizes = np.hstack([sample[:, polar], np.hypot(sample[:, real], sample[:, imaginary])])
    low_hint, high_hint = _BY_PHASE if meters.by_phase else _BALANCED
    if meters.by_phase:
        one, other = (own[np.r_[polar, real]] for own in wires(places))
        sizes = sizes * np.select(
            [one >= NEUTRAL, (other < 0) | (other >= NEUTRAL)], [0, 1], 1 / _ROOT3
        )
    read = np.count_nonzero(sizes > 0, axis=0)  # a dropout may be written as zero

    def mostly(low: float, high: float) -> list[str]:
        within = np.count_nonzero((sizes > low) & (sizes < high), axis=0)
        return [meters.label(i) for i in np.r_[polar, real][2 * within > read]]

    for low, high, least, what in (
        (0.5, 0.66, 1, low_hint),
        (1.55, 1.95, 1, high_hint),
        (HIGHEST_VOLTAGE, np.inf, np.count_nonzero(read) / 2, "far above 1 p.u. Check their unit"),
        (0.0, 0.01, np.count_nonzero(read) / 2, "far below 1 p.u. Check their unit"),
    ):
        if len(odd := mostly(low, high)) >= max(least, 1):
            notice(f"{source}: the voltages of {listing(map(quote, odd), 5)} are {what}.")


def check_powers(net: Grid, meters: Meters, z: Floats, source: str) -> None:
    """Warn of powers too large for the network, as MW are when taken for per unit."""
    if isinstance(net, Feeder):
        load = np.abs(net.demand.power).sum()
    else:
        load = np.hypot(net.live_buses["pd"], net.live_buses["qd"]).sum()
    powers = np.flatnonzero(meters.of_type(*POWER_TYPES))
    sample = np.abs(z[:: max(1, len(z) // 20), powers])
    over = 2 * np.count_nonzero(sample > 2 * load, axis=0) > np.count_nonzero(sample >= 0, axis=0)
    if load > 0 and over.sum() > max(2, len(powers) / 20):  # a few may be gross errors
        labels = listing((quote(meters.label(i)) for i in powers[over]), 5)
        notice(
            f"{source}: the powers of {labels} are more than twice the case's whole load. "
            "Powers with no unit are in p.u.; for MW and MVAr, add a column 'unit'."
        )
