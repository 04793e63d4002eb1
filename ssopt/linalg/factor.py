"""A kept factorisation of the gain matrix that knows when it cannot be trusted."""

import numpy as np
import qdldl

from ssopt.arrays import Floats, Mask, same_values, with_values
from ssopt.errors import SolverError
from ssopt.linalg.augmented import AugmentedSystem, reciprocal, undetermined
from ssopt.linalg.gain import Gain

# Beyond this, LDL' of the scaled gain matrix keeps fewer than three digits.
ILL_CONDITIONED = 1e13


class RankError(Exception):
    """The weighted rows leave the unknowns marked in `free` undetermined."""

    def __init__(self, free: Mask) -> None:
        super().__init__("rank deficient")
        self.free = free


class Factor:
    """Solves (A' diag(h) A) x = A'y by sparse LDL', or by the augmented system if it must.

    scale      1 / sqrt of the gain matrix's diagonal
    condition  an estimate of the condition number of the gain matrix scaled to a unit diagonal
    reach      a bound on how far x moves for a scaled right-hand side of unit length
    """

    def __init__(self, gain: Gain) -> None:
        self.gain = gain
        self.count = 0
        self.condition = self.reach = np.inf
        self.ldl: qdldl.Solver | None = None
        self._augmented: AugmentedSystem | None = None
        self._h: Floats | None = None
        self._version = -1
        self._full_rank_rows: Mask | None = None
        self._probe = np.random.default_rng(0).standard_normal(gain.n)

    @property
    def ill_conditioned(self) -> bool:
        return self._augmented is not None

    def update(self, h: Floats, stale: bool = False) -> None:
        """Factor for these weights. With `stale`, a factor of A's earlier values will do."""
        gain = self.gain
        current = self._version == gain.version or (stale and not self.ill_conditioned)
        if current and self._h is not None and same_values(self._h, h):
            return
        self._h = self._augmented = None
        self.count += 1
        values = gain.values(h).copy()
        diagonal = values[gain.diagonal_at]
        self.scale = np.sqrt(reciprocal(diagonal))
        self.condition = self.reach = np.inf
        if diagonal.min() > 0:
            values[gain.diagonal_at] = diagonal * (1 + 1e-15)  # an exactly zero pivot stops qdldl
            self._factor(values, h)
        if not self.condition < ILL_CONDITIONED:
            self._augment(h)
        self._h, self._version = h, gain.version

    def _factor(self, values: Floats, h: Floats) -> None:
        matrix = with_values(self.gain.pattern, values)
        try:
            if self.ldl is None:
                self.ldl = qdldl.Solver(matrix, upper=True)
            else:
                self.ldl.update(matrix, upper=True)
        except RuntimeError:
            return
        rhs = self._probe / self.scale
        response = self.ldl.solve(rhs)
        # qdldl's update does not report a failure, so test the factor against A itself.
        fit = self.gain.A @ response
        energy = fit @ (h * fit)
        if not abs(energy - rhs @ response) < 0.1 * energy:
            return
        self.reach = 10 * np.abs(response).max()
        response /= self.scale
        self.condition = np.sqrt(response @ response)
        if self.condition > 1e8:  # close enough to the limit for a second inverse iteration
            again = self.ldl.solve(response / self.scale) / self.scale
            self.condition = np.sqrt(again @ again) / self.condition

    def _augment(self, h: Floats) -> None:
        rows = h > 0
        if self._full_rank_rows is None or not same_values(rows, self._full_rank_rows):
            free = undetermined(self.gain.A[rows])
            if free.any():
                raise RankError(free)
            self._full_rank_rows = rows
        try:
            self._augmented = AugmentedSystem(self.gain.A, h)
        except RuntimeError:
            raise SolverError("The weighted rows are too ill-conditioned to factor.") from None
        self.reach = np.inf

    def solve(self, y: Floats) -> Floats:
        """x of G x = A'y."""
        if self._augmented is not None:
            return self._augmented.solve(y)
        return self.inverse_times(self.gain.At @ y)

    def inverse_times(self, g: Floats) -> Floats:
        """x of G x = g."""
        if self._augmented is not None:
            return self._augmented.solve(np.zeros(self.gain.A.shape[0]), g)
        assert self.ldl is not None
        return self.ldl.solve(g)
