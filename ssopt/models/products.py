"""Readings that are quadratic in the bus voltages."""

from typing import NamedTuple

from ssopt.arrays import Ints, Mask, Sparse


class Products(NamedTuple):
    """Row i reads the real part of (left V)[i] conj(right V)[i] or, if `squared`, its root.

    Rows beyond the meters' are exactly zero: they are the model's `equalities`, in that order.
    `buses` has the position of the bus at which each row is read.
    """

    left: Sparse
    right: Sparse
    squared: Mask
    buses: Ints
