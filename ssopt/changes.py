"""Noticing that a user has changed an attribute or a function, by assignment or in place."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp


def snapshot(value: Any) -> tuple[Any, Any]:
    return value, _content(value)


def unchanged(value: Any, before: tuple[Any, Any], deep: bool) -> bool:
    """Whether it is the same object with the same content. Unless `deep`, only arrays are read."""
    if value is not before[0]:
        return False
    if before[1] is None or not (deep or type(value) is np.ndarray):
        return True
    return bool(_content(value) == before[1])


def all_unchanged(owner: object, before: dict[str, tuple[Any, Any]]) -> bool:
    """The same of each of an object's attributes."""
    for name, value in vars(owner).items():
        if name not in before or not unchanged(value, before[name], True):
            return False
    return True


class Probe:
    """What a user's function gives near x, off any zero at which two functions would agree."""

    def __init__(self, function: Callable[[Any], Any], x: Any) -> None:
        self._function = function
        self._x = x + 1e-3 * np.where(x == 0, 1, x) * np.sqrt(np.linspace(1, 3, len(x)))
        self._values = self._evaluate()

    def _evaluate(self) -> Any:
        with np.errstate(all="ignore"):
            return np.array(self._function(self._x.copy()))

    def has_changed(self) -> bool:
        now = self._evaluate()
        return not np.allclose(self._values, now, rtol=1e-10, atol=0, equal_nan=True)


def _content(value: Any) -> Any:
    if type(value) is np.ndarray:
        return value.tobytes() if value.flags.writeable else None
    if type(value) is sp.csr_array:
        return value.data.tobytes() + value.indices.tobytes()
    if isinstance(value, list):
        return [item.tobytes() if type(item) is np.ndarray else item for item in value]
    if isinstance(value, dict):
        return _content([*value, *value.values()])
    return None
