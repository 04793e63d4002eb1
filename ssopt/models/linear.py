"""Linear models: z = H x + e."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Sparse, as_sparse, as_vector, kept_sparse, scale_rows
from ssopt.errors import InputError
from ssopt.linalg.augmented import reciprocal, row_norms
from ssopt.linalg.selected_inverse import factored
from ssopt.models.base import Model
from ssopt.models.rows import Rows, marked_rows

_FAINT = 1e-8


class MatrixModel(Model):
    """A model that keeps its matrix in `H`, which a user may change."""

    H: Sparse

    def _renew(self) -> None:
        self.H = kept_sparse(self.H, "H")
        count = self.H.shape[0] if self.meters is None else len(self.meters)
        if self.H.shape != (count, self.n_states):
            raise InputError(f"H must keep its shape, {(count, self.n_states)}.")
        as_vector(self.sigma, count, "sigma")
        super()._renew()
        self._forget("_scaled_H")

    @cached_property
    def _scaled_H(self) -> Sparse:
        return scale_rows(self.H, self._inverse_sigma)

    def _linear_rows(self, z: Floats) -> Rows:
        return marked_rows(self._scaled_H, z * self._inverse_sigma, self._all_present)


def linear_start(rows: Rows, held: tuple[Sparse, Floats] | None, x: Floats) -> Floats:
    """The least-squares fit to linear rows. What they leave undetermined stays as in x."""
    C, d = held or (sp.csr_array((0, len(x))), np.zeros(0))
    usual = np.median(row_norms(rows.A)) ** 2 or 1.0
    stiff = usual * reciprocal(row_norms(C) ** 2)
    weights = np.r_[rows.present, stiff, np.full(len(x), _FAINT * usual)]
    factor = factored([rows.A, C, sp.eye_array(len(x), format="csr")], weights)
    return x + factor.fit(np.r_[rows.b - rows.A @ x, d - C @ x, 0 * x])


class LinearModel(MatrixModel):
    """z = H x + e, for any dense or sparse H. `sigma` is a scalar or one value a row."""

    linear, check_jacobian = True, False
    _watched = ("sigma", "H")

    def __init__(self, H: Any, sigma: Any = 1.0) -> None:
        self.H = as_sparse(H, "H")
        if 0 in self.H.shape:
            raise InputError(f"H is empty: its shape is {self.H.shape}.")
        self.sigma = as_vector(sigma, self.H.shape[0], "sigma")
        self.take_in_changes()

    def _renew(self) -> None:
        self.H = kept_sparse(self.H, "H")
        self.n_states = self.H.shape[1]
        super()._renew()

    def measure(self, x: Floats) -> Floats:
        return self.H @ self.checked_state(x)

    def jacobian(self, x: Floats) -> Sparse:
        return self.H

    def linearise(self, z: Floats, x: Floats) -> Rows:
        return self._linear_rows(z)
