"""What is measured, where, and how well."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Ints, Mask, as_floats, as_vector
from ssopt.errors import InputError, listing, unknown
from ssopt.grid.three_phase.phases import HOW_TO_NAME, names, phase_name

VOLTAGE_TYPES = ("vm", "va", "v_re", "v_im")
CURRENT_TYPES = ("im", "ia", "i_re", "i_im")
POWER_TYPES = ("p", "q")
TYPES = VOLTAGE_TYPES + POWER_TYPES + CURRENT_TYPES
ANGLE_TYPES = ("va", "ia")
AT_BUS = -1
_COLUMNS = ("type", "bus", "to_bus", "circuit", "phase", "sigma", "name")


class Meters:
    """A list of meters. Each argument is one value for all of them, or one value each.

    type     vm, va, p, q, im, ia, v_re, v_im, i_re or i_im
    bus      the case's bus number or, on a feeder, its name
    to_bus   the branch's far end; None, NaN or -1 for a reading at the bus
    circuit  1, 2, ... among parallel branches; None, NaN or 0 where only one is in service
    phase    on a feeder: a, b, c or n; ab, bc or ca between phases; abc for a total of powers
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
        phase: Any = None,
        name: Any = "",
    ) -> None:
        self.by_phase = phase is not None
        try:
            columns = np.broadcast_arrays(
                np.atleast_1d(np.asarray(type, dtype=str)),
                names(bus) if self.by_phase else whole_numbers(bus, "bus"),
                _far_ends(to_bus) if self.by_phase else whole_numbers(to_bus, "to_bus", AT_BUS),
                whole_numbers(circuit, "circuit", 0),
                _phases(phase) if self.by_phase else np.asarray(""),
                as_floats(sigma, "sigma"),
                np.asarray(name, dtype=object),
            )
        except InputError:
            raise
        except ValueError:
            raise InputError("The meters' columns must all have the same length.") from None
        if columns[0].ndim != 1:
            raise InputError("Each of the meters' columns must be a scalar or a flat list.")
        self.type, self.bus, self.to_bus, self.circuit, self.phase, self.sigma, self.name = (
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
        phase = f".{self.phase[i]}" if self.by_phase else ""
        return str(self.name[i] or f"{self.type[i]} {self.bus[i]}{far}{circuit}{phase}")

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
                differs | (self.to_bus != other.to_bus) | (self.phase != other.phase),
                "the data has another meter in that column; build the model from data.meters",
            )

    def to_frame(self) -> pd.DataFrame:
        """One row a meter. Sigmas are in per unit and radians."""
        table = pd.DataFrame(self._columns)
        far = table["to_bus"] if self.by_phase else table["to_bus"].astype("Int64")
        table["to_bus"] = far.mask(self.to_bus == AT_BUS)
        table["circuit"] = table["circuit"].astype("Int64").mask(self.circuit == 0)
        return table

    @property
    def _columns(self) -> dict[str, Any]:
        return {c: getattr(self, c) for c in _COLUMNS if c != "phase" or self.by_phase}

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
        return Meters(**{name: column[selection] for name, column in self._columns.items()})

    def __add__(self, other: "Meters") -> "Meters":
        if not isinstance(other, Meters):
            return NotImplemented
        if self.by_phase != other.by_phase:
            raise InputError("Meters that have a phase cannot be added to meters that have none.")
        return Meters(**{c: np.r_[own, getattr(other, c)] for c, own in self._columns.items()})

    def __repr__(self) -> str:
        counts = ((kind, np.count_nonzero(self.type == kind)) for kind in TYPES)
        return f"<{len(self)} meters: {listing(f'{n} {kind}' for kind, n in counts if n)}>"


def _far_ends(value: Any) -> np.ndarray:
    far = np.atleast_1d(names(value))
    far[(far == "") | (far == str(AT_BUS))] = AT_BUS
    return far


def _phases(value: Any) -> np.ndarray:
    given = np.atleast_1d(names(value))
    codes, texts = pd.factorize(given.ravel())
    found = np.array([phase_name(text) for text in texts], str)
    for k in np.flatnonzero(found == "")[:1]:
        first = int(np.argmax(codes == k))
        raise InputError(f"Meter {first} has the phase {texts[k]!r}. Write {HOW_TO_NAME}.")
    return found[codes].reshape(given.shape)


def whole_numbers(value: Any, name: str, blank: int | None = None) -> Ints:
    if isinstance(value, pd.Series):
        value = value.astype(object).where(value.notna(), None)
    try:
        numbers = as_floats(value, name)
    except InputError as error:
        hint = ". On a feeder, where buses have names, give each meter's phase." * ("bus" in name)
        raise InputError(f"{error}{hint}") from None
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
