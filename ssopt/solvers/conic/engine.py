"""What solves a conic form."""

from typing import NamedTuple

import numpy as np

from ssopt.arrays import Floats
from ssopt.formulation.conic import Conic


class Answer(NamedTuple):
    """The unknowns and the rows' duals. `stop` is the solver's word, if it did not finish.

    With integers there are no duals, but a `bound` that no objective can be under.
    """

    y: Floats
    z: Floats
    iterations: int
    stop: str | None = None
    bound: float = np.nan


class Engine:
    """It lives as long as its program's pattern, and is `lifted` if it wants no matrix squared."""

    lifted = False

    def solve(self, conic: Conic, care: int) -> Answer:
        """`care` is 0 at first, and 1 or 2 after so many answers that were not good enough."""
        raise NotImplementedError

    def for_fixed_integers(self) -> "Engine":
        """One for the continuous program that is left."""
        raise NotImplementedError
