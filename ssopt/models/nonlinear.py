"""A model from plain functions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ssopt.arrays import Floats, as_floats, as_vector
from ssopt.errors import InputError
from ssopt.models.base import Model


class NonlinearModel(Model):
    """z = h(x) + e, for any function h of a vector.

    jacobian  a function that gives h's derivative, dense or sparse; by differences if there is none
    sigma     a scalar, or one value for each reading
    x0        where Gauss-Newton starts. It also gives the states' number and their scale
    """

    def __init__(
        self,
        h: Callable[[Floats], Any],
        jacobian: Callable[[Floats], Any] | None = None,
        *,
        sigma: Any,
        x0: Any,
    ) -> None:
        if not callable(h) or not (jacobian is None or callable(jacobian)):
            raise InputError("h and jacobian must be functions of the state.")
        self._h, self._jacobian = h, jacobian
        self.n_states = as_floats(x0, "x0").size
        self._x0 = as_vector(x0, self.n_states, "x0")
        with np.errstate(all="ignore"):
            self.sigma = as_vector(sigma, np.size(h(self._x0.copy())), "sigma")
        self.take_in_changes()

    def measure(self, x: Floats) -> Floats:
        return np.atleast_1d(self._h(self.checked_state(x)))

    def jacobian(self, x: Floats) -> Any:
        if self._jacobian is None:
            return super().jacobian(x)
        return self._jacobian(self.checked_state(x))

    def flat_state(self) -> Floats:
        return self._x0.copy()
