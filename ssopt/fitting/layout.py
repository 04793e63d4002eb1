"""Where each of a window's states lies among the unknowns of its program."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ssopt.arrays import Ints


class Layout(NamedTuple):
    """So many `states` of n values, of which the last are `shared`. Those come once, at the end."""

    n: int
    states: int = 1
    shared: int = 0

    @property
    def size(self) -> int:
        return self.states * (self.n - self.shared) + self.shared

    def columns(self, state: int) -> Any:
        n, first = self.n, state % self.states * self.n
        return self.fold(np.arange(first, first + n)) if self.shared else slice(first, first + n)

    def fold(self, columns: Ints) -> Ints:
        """From the columns that these would be if nothing were shared."""
        own, (state, k) = self.n - self.shared, np.divmod(columns, self.n)
        return np.where(k < own, state, self.states - 1) * own + k

    def joined(self, states: Sequence[np.ndarray]) -> np.ndarray:
        """The unknowns from one array for each state. The shared values are the newest one's."""
        if len(states) == 1:
            return states[0]
        return np.concatenate([*(x[: self.n - self.shared] for x in states[:-1]), states[-1]])
