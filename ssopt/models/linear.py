"""A linear model with no grid behind it."""

from typing import Any

from ssopt.arrays import Floats, Sparse, as_sparse, as_vector
from ssopt.errors import InputError
from ssopt.models.base import Model


class LinearModel(Model):
    """z = H x + e, for any dense or sparse H. `sigma` is a scalar or one value a row."""

    _watched = ("sigma", "H")

    def __init__(self, H: Any, sigma: Any = 1.0) -> None:
        self.H = as_sparse(H, "H")
        if 0 in self.H.shape:
            raise InputError(f"H is empty: its shape is {self.H.shape}.")
        self.sigma = as_vector(sigma, self.H.shape[0], "sigma")
        self.n_states = self.H.shape[1]
        self._sync()

    def measure(self, x: Floats) -> Floats:
        return self.H @ self._as_state(x)

    def jacobian(self, x: Floats) -> Sparse:
        return self.H
