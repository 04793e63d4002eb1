"""The states that a tracker only carries along, because no recent reading speaks of them."""

import numpy as np

from ssopt.arrays import Floats, Mask
from ssopt.diagnostics.observability import Observability, undetermined
from ssopt.errors import notice
from ssopt.models.base import Model

SILENT = 10  # frames


class Coverage:
    """Before the first frame, meters count as read only if the user gave a prior."""

    def __init__(self, model: Model, informed: bool) -> None:
        self._model, self._warned, self._complete = model, False, False
        self._silence = np.full(model.n_meters, 0 if informed else SILENT)
        self._heard: Mask = np.ones(model.n_meters, bool)
        self._unseen: Mask | None = None

    def unseen(self, z: Floats, expected: Mask) -> Mask | None:
        """Those states after this frame, but for the `expected` ones. It warns the first time."""
        missing = np.isnan(z)
        if self._complete and not missing.any():
            return None
        self._silence, self._complete = (self._silence + 1) * missing, not missing.any()
        heard = self._silence < SILENT
        if (heard != self._heard).any():
            free = Observability(self._model, heard)._free & ~expected
            self._heard, self._unseen = heard, free if free.any() else None
        if self._unseen is not None and not self._warned:
            self._warned = True
            notice(
                f"No recent reading determines {undetermined(self._model, self._unseen)}. The "
                "estimate there is only carried along from the past or the prior, and such frames "
                "have the status 'predicted'."
            )
        return self._unseen
