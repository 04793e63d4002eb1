"""One frame's readings as linear rows."""

from math import isnan
from typing import NamedTuple

import numpy as np

from ssopt.arrays import Floats, Sparse, largest


class Rows(NamedTuple):
    """One frame near a state: `b - A x` are its residuals in sigmas.

    `present` is 1 for a reading that can be used and 0 for one that cannot. Where errors are
    correlated, the rows are `mixing` times those of the single readings.
    """

    A: Sparse
    b: Floats
    present: Floats
    mixing: Sparse | None = None


def marked_rows(A: Sparse, b: Floats, all_present: Floats) -> Rows:
    """Rows from a b that is NaN for a missing reading. `all_present` is a kept array of ones."""
    if not isnan(largest(b)):
        return Rows(A, b, all_present)
    missing = np.isnan(b)
    return Rows(A, np.where(missing, 0.0, b), 1.0 - missing)
