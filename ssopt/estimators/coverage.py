"""The states that a tracker cannot determine, or only carries along for want of readings."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Ints, Mask, compact
from ssopt.dynamics.base import Dynamics
from ssopt.dynamics.process import NOTHING, Process
from ssopt.linalg.rank import free_columns
from ssopt.models.base import Model
from ssopt.models.observing import determining_rows

SILENT = 10  # frames
_LOOKAHEAD = 50  # frames, within which the dynamics must show every state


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
        if not (np.count_nonzero(missing := np.isnan(z)) or np.count_nonzero(self.silence)):
            return self
        silence = (self.silence + 1) * missing
        if ((heard := silence < SILENT) == self.heard).all():
            return Coverage(silence, self.heard, self.unseen)
        free = free_columns(determining_rows(model, heard, near())[0]) & ~expected
        return Coverage(silence, heard, free if free.any() else None)


def free_over_time(
    model: Model, process: Process, dynamics: Dynamics, x: Floats
) -> tuple[Mask, Mask]:
    """What full frames leave undetermined under these dynamics, and under an A yet to be given.

    The dynamics can show what one frame does not, so this tests [H; HA; HA^2; ...] along the way
    from x. An unknown A may show any state, but no extra unknown.
    """
    n, every = model.n_states, np.ones(model.n_meters, bool)
    blocks, moved = [determining_rows(model, every, x)[0]], sp.eye_array(n, format="csr")
    if not (free := free_columns(blocks[0])).any():
        return free, free
    anyhow = free & ~free_columns(blocks[0][:, : n - len(model.extra_unknowns)]).any()
    while free.any() and process.mixes(dynamics) and len(blocks) < min(n, _LOOKAHEAD):
        step = process.transition(dynamics, 1.0, NOTHING, x)
        x, moved = step.predict(x), step.link.A @ moved
        blocks.append((blocks[0] if model.linear else determining_rows(model, every, x)[0]) @ moved)
        free = free_columns(compact(sp.vstack(blocks).tocsr()))
    return free, anyhow
