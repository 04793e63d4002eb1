"""Noticing that a user has changed an attribute, by assignment or in place."""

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
