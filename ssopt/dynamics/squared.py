"""The Kalman filter's step on the inverse covariance itself, where that keeps enough digits.

It takes a tenth of the work of the QR on the square root.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dlauum, dpotrf, dtrtri

from ssopt.arrays import Floats, Sparse, largest
from ssopt.dynamics.arrival import Departure
from ssopt.dynamics.transition import Link
from ssopt.linalg.gain import Gain

_MOST_LOST = 1e6  # how many times rounding may be magnified, for the filter still to settle
_SMALL = 64  # columns


def moves_alone(link: Link) -> bool:
    """Whether each of the link's rows has one state, before and after."""
    pairs = (np.diff(link.matrix.indptr) == 2).all()
    return bool(link.noise.is_diagonal and pairs and not link.coupling)


class Squared(NamedTuple):
    """`information` is root' root, in its upper triangle. `gain` is that of the last rows `H`."""

    information: Floats
    root: Floats
    H: Sparse | None = None
    gain: Gain | None = None

    @classmethod
    def of(cls, root: Floats) -> Self:
        return cls(root.T @ root, root)

    def after(self, frame: Departure) -> Self | None:
        """Once this frame has left, by a link that `moves_alone`. None if too much is lost."""
        H, link, n = frame.rows.A, frame.out.link, len(frame.x)
        gain, each = self.gain if self.gain and self.H is H else Gain([H]), np.arange(n)
        old, new = link.matrix.data.reshape(n, 2).T * np.sqrt(link.noise.weights / frame.out.scale)
        total, columns = self.information.copy("F"), each.repeat(np.diff(gain.pattern.indptr))
        total[gain.pattern.indices, columns] += gain.values(frame.weights)
        total[each, each] = diagonal = total.diagonal() + old**2
        root, failed = dpotrf(total, overwrite_a=True)
        if failed:
            return None
        later = dlauum(_inverse(root), overwrite_c=True)[0]
        lost = largest(later.diagonal() * diagonal)
        # The Schur complement that eliminates the old state.
        later *= old * new
        later *= -(old * new)[:, None]
        later[each, each] += new**2
        root, failed = dpotrf(later)
        if failed or not lost * largest((new / root.diagonal()) ** 2) < _MOST_LOST:
            return None
        return type(self)(later, root, H, gain)


def _inverse(root: Floats) -> Floats:
    """Of an upper triangle. By halves, most of it is products, which LAPACK's own way is not."""
    if (n := len(root)) <= _SMALL:
        return np.asarray(dtrtri(root)[0])
    inverse, k = np.zeros((n, n), order="F"), n // 2
    inverse[:k, :k], inverse[k:, k:] = first, last = _inverse(root[:k, :k]), _inverse(root[k:, k:])
    inverse[:k, k:] = dtrmm(-1.0, first, dtrmm(1.0, last, root[:k, k:], side=1), overwrite_b=True)
    return inverse
