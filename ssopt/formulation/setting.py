"""What an extension is told of its window, beyond the program's terms."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssopt.arrays import Floats


class Setting(NamedTuple):
    """The `point` of linearisation, and for each frame its readings `z` and its state's `columns`.

    Windows of one `shape` differ only in their numbers. Unless `moving`, the frames share a state.
    """

    point: Floats
    z: Sequence[Floats]
    columns: Sequence[Any] = (slice(None),)
    moving: bool = False
    shape: Hashable = None

    def numbers(self, weights: Floats) -> dict[str, np.ndarray]:
        """Those of a `Statement`'s members. `weights` are the readings'."""
        return {
            "readings": np.nan_to_num(self.z),
            "present": weights.reshape(len(self.z), -1) > 0,
            "point": self.point.copy(),
        }
