"""The states that a tracker only carries along, because no recent reading speaks of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssopt.arrays import Floats, Ints, Mask
from ssopt.linalg.rank import free_columns
from ssopt.models.base import Model
from ssopt.models.observing import determining_rows

SILENT = 10  # frames


class Coverage(NamedTuple):
    """How many frames each meter has been silent, which count as heard, and what that leaves."""

    silence: Ints
    heard: Mask
    unseen: Mask | None = None

    @classmethod
    def at_first(cls, meters: int, informed: bool) -> "Coverage":
        """Before the first frame, meters count as read only if the user gave a prior."""
        return cls(np.full(meters, 0 if informed else SILENT), np.ones(meters, bool))

    def after(
        self, model: Model, z: Floats, expected: Mask, near: Callable[[], Floats]
    ) -> "Coverage":
        """The `expected` states are those that no frame could determine, `near` a generic state."""
        silence = (self.silence + 1) * np.isnan(z)
        if ((heard := silence < SILENT) == self.heard).all():
            return Coverage(silence, self.heard, self.unseen)
        free = free_columns(determining_rows(model, heard, near())[0]) & ~expected
        return Coverage(silence, heard, free if free.any() else None)
