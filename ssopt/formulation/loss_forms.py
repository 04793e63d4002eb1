"""A convex loss in conic form, on its residuals and then its own unknowns."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, same_values
from ssopt.formulation.conic import Cones, Conic
from ssopt.formulation.losses import Loss

# The degree to which these losses are homogeneous, so that a weight can go inside.
_DEGREES = {"quadratic": 2, "absolute": 1, "chebyshev": 1}
_KEPT = 16


class LossForms:
    """It keeps the forms, and moves into the residuals what it can of the weights, which change."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[Loss, Floats, Conic]] = {}

    def __call__(self, name: str, loss: Loss, weights: Floats) -> tuple[Conic, Floats]:
        """The form, and the factor on each residual."""
        m, degree = len(weights), _DEGREES.get(loss.form)
        inside = weights ** (1 / degree) if degree else 1.0 * (weights > 0)
        outside = np.ones(m) if degree else np.where(weights > 0, weights, 1.0)
        key = loss.form if degree else id(loss), m
        if key not in self._kept or not same_values(self._kept[key][1], outside):
            if len(self._kept) > _KEPT:
                self._kept.clear()
            self._kept[key] = loss, outside, _form(name, loss, outside)
        return self._kept[key][2], inside


def _form(name: str, loss: Loss, weights: Floats) -> Conic:
    m = len(weights)
    if loss.form == "quadratic":
        free = Conic.of_rows(sp.csr_array((0, m)), np.zeros(0), Cones())
        return replace(free, P=sp.eye_array(m, format="csr"))
    import cvxpy as cp

    from ssopt.formulation.atoms import term_cost
    from ssopt.formulation.translation import Translation

    residual = cp.Variable(m)
    return Translation(term_cost(name, loss, residual, weights), [], [residual]).current()[0]
