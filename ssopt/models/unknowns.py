"""Unknowns that all frames share, such as a line's reactance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ssopt.arrays import as_positive, as_vector
from ssopt.errors import InputError


@dataclass(frozen=True, eq=False)
class Unknown:
    """One more unknown, for `augment`.

    effect    what it adds to the readings: a function `effect(x, value)` of the state and its own
              value, or a vector that its value multiplies
    value     where its estimate starts, and the mean of its prior
    std       the standard deviation of its prior; None for no prior
    jacobian  `jacobian(x, value)`: the effect's derivative by the state and then by the value;
              by differences if there is none
    """

    name: str
    effect: Any = None
    value: float = 0.0
    std: float | None = None
    jacobian: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"An unknown's name must be text, not {self.name!r}.")
        value = as_vector(self.value, 1, f"The value of {self.name!r}")[0]
        object.__setattr__(self, "value", float(value))
        if self.std is not None:
            object.__setattr__(self, "std", as_positive(self.std, f"The std of {self.name!r}"))
