"""The losses, and `Loss`, the base class for a user's own. Thresholds are in sigmas."""

from ssopt.formulation.losses import (
    Absolute,
    Chebyshev,
    Hampel,
    Huber,
    Loss,
    Quadratic,
    QuadraticConstant,
    SquareRoot,
)

__all__ = [
    "Absolute",
    "Chebyshev",
    "Hampel",
    "Huber",
    "Loss",
    "Quadratic",
    "QuadraticConstant",
    "SquareRoot",
]
