"""The network and the state in each frame, once the findings are put right."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from ssopt.arrays import Floats, Ints
from ssopt.causes.explanation import Explanation
from ssopt.errors import InputError
from ssopt.grid.kinds import Grid
from ssopt.grid.network import Network
from ssopt.models.base import Model


@dataclass(frozen=True, eq=False)
class Corrections:
    """`net` has the fitted parameters. Each frame has its `switched` branches, and its state."""

    given: Model
    net: Grid | None
    switched: list[tuple[int, ...]]
    states: list[Floats | None]
    times: pd.Index

    @classmethod
    def of(cls, found: Explanation, used: Ints, times: pd.Index) -> Self:
        """A frame that was not `used` has the status of the last one that was."""
        model, frames = found.evidence.model, len(times)
        if isinstance(net := model.net, Network) and found.free:
            net = found.evidence.grid(found.free).network(net, found.values)
        own = found.shared[: len(model.extra_unknowns)]
        states = {k: np.r_[x, own] for k, x in zip(used.tolist(), found.states, strict=True)}
        nearest = np.maximum(used.searchsorted(np.arange(frames), "right") - 1, 0).tolist()
        switched = [found.switched[k] for k in nearest]
        return cls(model, net, switched, [states.get(k) for k in range(frames)], times)

    @cached_property
    def _models(self) -> dict[tuple[int, ...], Model]:
        return {}

    def number(self, frame: int) -> int:
        try:
            return range(len(self.states))[frame]
        except (IndexError, TypeError):
            last = len(self.states) - 1
            raise InputError(f"frame must be a number from 0 to {last}, not {frame!r}.") from None

    def model(self, frame: int) -> Model:
        rows, net = self.switched[self.number(frame)], self.net
        if not isinstance(net, Network) or (net is self.given.net and not rows):
            return self.given
        if rows not in self._models:
            self._models[rows] = self.given.with_network(net.switched(rows) if rows else net)
        return self._models[rows]
