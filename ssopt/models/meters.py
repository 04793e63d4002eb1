"""What is measured, where, and how well."""

import copy
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Floats, Ints, Mask, as_floats, as_positive, as_vector
from ssopt.errors import InputError, either, listing, unknown
from ssopt.grid.network import Network, check_network

VOLTAGE_TYPES = ("vm", "va", "v_re", "v_im")
CURRENT_TYPES = ("im", "ia", "i_re", "i_im")
POWER_TYPES = ("p", "q")
TYPES = VOLTAGE_TYPES + POWER_TYPES + CURRENT_TYPES
ANGLE_TYPES = ("va", "ia")
AT_BUS = -1
_COLUMNS = ("type", "bus", "to_bus", "circuit", "sigma", "name")


class Meters:
    """A list of meters. Each argument is one value for all of them, or one value each.

    type     vm, va, p, q, im, ia, v_re, v_im, i_re or i_im
    bus      the case's bus number
    to_bus   the branch's far end; None, NaN or -1 for a reading at the bus
    circuit  1, 2, ... among parallel branches; None, NaN or 0 where only one is in service
    sigma    the standard deviation, in per unit or radians

    Meters add with `+`, and `meters[selection]` takes some, by index, mask or label.
    """

    def __init__(
        self,
        type: Any,
        bus: Any,
        sigma: Any,
        *,
        to_bus: Any = None,
        circuit: Any = None,
        name: Any = "",
    ) -> None:
        try:
            columns = np.broadcast_arrays(
                np.atleast_1d(np.asarray(type, dtype=str)),
                _whole(bus, "bus", None),
                _whole(to_bus, "to_bus", AT_BUS),
                _whole(circuit, "circuit", 0),
                as_floats(sigma, "sigma"),
                np.asarray(name, dtype=object),
            )
        except InputError:
            raise
        except ValueError:
            raise InputError("The meters' columns must all have the same length.") from None
        if columns[0].ndim != 1:
            raise InputError("Each of the meters' columns must be a scalar or a flat list.")
        self.type, self.bus, self.to_bus, self.circuit, self.sigma, self.name = (
            _frozen(column) for column in columns
        )
        self._codes = np.select([self.type == kind for kind in TYPES], range(len(TYPES)), -1)
        for kind in self.type[self._codes < 0][:1]:
            raise unknown("meter type", str(kind), TYPES)
        self.forbid(~((self.sigma > 0) & np.isfinite(self.sigma)), "sigma must be positive")
        self.forbid((self.circuit > 0) & (self.to_bus == AT_BUS), "a circuit needs a to_bus")
        self.forbid(self.circuit < 0, "circuits count from 1")

    def of_type(self, *types: str) -> Mask:
        """Which meters are of one of these types."""
        for kind in types:
            if not isinstance(kind, str) or kind not in TYPES:
                raise unknown("meter type", kind, TYPES)
        return np.array([kind in types for kind in TYPES]).take(self._codes)

    @cached_property
    def labels(self) -> list[str]:
        """Each meter's name or, lacking one, its type and place."""
        return [self.label(i) for i in range(len(self))]

    def label(self, i: int) -> str:
        far = "" if self.to_bus[i] == AT_BUS else f"-{self.to_bus[i]}"
        circuit = f"/{self.circuit[i]}" if self.circuit[i] else ""
        return str(self.name[i] or f"{self.type[i]} {self.bus[i]}{far}{circuit}")

    def _describe(self, which: Mask | Ints) -> str:
        rows = np.flatnonzero(which) if which.dtype == bool else which
        rest = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
        return ", ".join(f"{i} ({self.label(i)})" for i in rows[:5]) + rest

    def forbid(self, bad: Mask, rule: str) -> None:
        if bad.any():
            raise InputError(f"Meter {self._describe(bad)}: {rule}.")

    def require_same(self, other: "Meters") -> None:
        """Raise unless the columns of data from `other` mean what these meters do."""
        if other is not self and len(other) == len(self):
            differs = (self.type != other.type) | (self.bus != other.bus)
            self.forbid(
                differs | (self.to_bus != other.to_bus),
                "the data has another meter in that column; build the model from data.meters",
            )

    def to_frame(self) -> pd.DataFrame:
        """One row a meter. Sigmas are in per unit and radians."""
        table = pd.DataFrame({column: getattr(self, column) for column in _COLUMNS})
        table["to_bus"] = table["to_bus"].astype("Int64").mask(self.to_bus == AT_BUS)
        table["circuit"] = table["circuit"].astype("Int64").mask(self.circuit == 0)
        return table

    def with_sigma(self, sigma: Any) -> "Meters":
        """The same meters with other standard deviations."""
        other = copy.copy(self)
        other.sigma = _frozen(as_vector(sigma, len(self), "sigma"))
        other.forbid(other.sigma <= 0, "sigma must be positive")
        return other

    def __len__(self) -> int:
        return len(self.type)

    def __getitem__(self, selection: Any) -> "Meters":
        if np.asarray(selection).dtype.kind == "U":
            where = {label: i for i, label in enumerate(self.labels)}
            for label in set(np.atleast_1d(selection).tolist()) - where.keys():
                raise unknown("meter", label, where)
            selection = [where[label] for label in np.atleast_1d(selection).tolist()]
        return Meters(**{column: getattr(self, column)[selection] for column in _COLUMNS})

    def __add__(self, other: "Meters") -> "Meters":
        if not isinstance(other, Meters):
            return NotImplemented
        return Meters(
            **{c: np.concatenate([getattr(self, c), getattr(other, c)]) for c in _COLUMNS}
        )

    def __repr__(self) -> str:
        counts = ((kind, np.count_nonzero(self.type == kind)) for kind in TYPES)
        return f"<{len(self)} meters: {listing(f'{n} {kind}' for kind, n in counts if n)}>"


def _whole(value: Any, name: str, blank: int | None) -> Ints:
    if isinstance(value, pd.Series):
        value = value.astype(object).where(value.notna(), None)
    numbers = as_floats(value, name)
    if blank is not None:
        numbers = np.where(np.isnan(numbers), blank, numbers)
    bad = ~(np.abs(numbers) <= 2**53) | (numbers != np.round(numbers))
    if bad.any():
        raise InputError(f"{name} must be whole numbers, not {listing(numbers[bad], 3)}.")
    return numbers.astype(np.int64)


def _frozen(column: np.ndarray) -> np.ndarray:
    result = column.copy()
    result.flags.writeable = False
    return result


def branch_ends(net: Network) -> pd.DataFrame:
    """Both ends of every branch, from ends first, as meters name them.

    `near` and `far` are positions. `circuit` counts all branches between two buses; `parallel`
    counts those in service.
    """
    check_network(net)
    f, t = net.end_positions
    ends = net.branches["from_bus"].to_numpy(), net.branches["to_bus"].to_numpy()
    return pd.DataFrame(
        {
            "bus": np.concatenate(ends),
            "to_bus": np.concatenate(ends[::-1]),
            "near": np.r_[f, t],
            "far": np.r_[t, f],
            "circuit": np.tile(net.circuits[0], 2),
            "parallel": np.tile(net.circuits[1], 2),
            "closed": np.tile(net.closed, 2),
        }
    )


def branch_meters(ends: pd.DataFrame, type: str, sigma: float | Floats) -> Meters:
    """One meter on each of these rows of `branch_ends` that is in service."""
    ends = ends[ends["closed"] & (ends["near"] != ends["far"])]
    circuit = np.where(ends["parallel"] > 1, ends["circuit"], 0)
    bus, to_bus = ends["bus"].to_numpy(), ends["to_bus"].to_numpy()
    return Meters(type, bus, sigma, to_bus=to_bus, circuit=circuit)


def _real_buses(net: Network) -> Ints:
    return net.bus_numbers[~net.live_buses["auxiliary"].to_numpy()]


def pmu_meters(
    net: Network,
    buses: Iterable[int] | None = None,
    sigma_v: float = 0.005,
    sigma_i: float = 0.01,
    *,
    sigma_angle: float | None = None,
) -> Meters:
    """A PMU at each bus (all by default), reading its voltage and its branches' currents.

    The order is voltages, then currents; in each, real parts, then imaginary parts. Given
    `sigma_angle` in radians, the PMUs report magnitudes and angles instead.
    """
    ends = branch_ends(net)
    if buses is not None and (isinstance(buses, str) or not isinstance(buses, Iterable)):
        raise InputError(f"buses must be a list of bus numbers, not {buses!r}.")
    name = either("buses", "--pmus")
    numbers = _real_buses(net) if buses is None else _whole(list(buses), name, None)
    at = pd.Index(net.positions(numbers))
    if at.has_duplicates:
        raise InputError(f"{name} names bus {listing(numbers[at.duplicated()])} twice.")
    pmu = at.get_indexer(ends["near"])
    ends = ends.assign(pmu=pmu)[pmu >= 0].sort_values("pmu", kind="stable")
    sigma_v, sigma_i = as_positive(sigma_v, "sigma_v"), as_positive(sigma_i, "sigma_i")
    if sigma_angle is None:
        voltages = Meters("v_re", numbers, sigma_v) + Meters("v_im", numbers, sigma_v)
        currents = branch_meters(ends, "i_re", sigma_i) + branch_meters(ends, "i_im", sigma_i)
    else:
        sigma_angle = as_positive(sigma_angle, "sigma_angle")
        voltages = Meters("vm", numbers, sigma_v) + Meters("va", numbers, sigma_angle)
        currents = branch_meters(ends, "im", sigma_i) + branch_meters(ends, "ia", sigma_angle)
    return voltages + currents


def scada_meters(
    net: Network,
    sigma_v: float = 0.004,
    sigma_injection: float = 0.01,
    sigma_flow: float = 0.008,
    *,
    flows: str = "from",
) -> Meters:
    """Every voltage magnitude, P and Q injection, and P and Q flow, in that order.

    `flows` says at which end branches are read: "from", "to", "both" or "none".
    """
    ends = branch_ends(net)
    half = len(ends) // 2
    choices = {"from": ends[:half], "to": ends[half:], "both": ends, "none": ends[:0]}
    if flows not in choices:
        raise unknown("flows", flows, choices)
    buses = _real_buses(net)
    ends = choices[flows][choices[flows]["near"].isin(net.positions(buses))]
    meters = Meters("vm", buses, as_positive(sigma_v, "sigma_v"))
    for kind in POWER_TYPES:
        meters += Meters(kind, buses, as_positive(sigma_injection, "sigma_injection"))
    for kind in POWER_TYPES:
        meters += branch_meters(ends, kind, as_positive(sigma_flow, "sigma_flow"))
    return meters
