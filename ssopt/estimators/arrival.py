"""The process model, and the arrival cost that stands for the frames before the window.

The prior mean is the estimate made when the departing frame was the newest. It has taken in that
frame and those before it, each once, and already respects the loss and the constraints.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg.lapack import dgeqrf

from ssopt.arrays import (
    Floats,
    Sparse,
    as_floats,
    as_sparse,
    compact,
    require,
    same_values,
    with_values,
)
from ssopt.errors import InputError
from ssopt.estimators.window import Frame
from ssopt.linalg.factor import RankError
from ssopt.linalg.selected_inverse import factored

DENSE_AT_MOST = 3000  # states


def whitener(variance: Any, n: int, name: str) -> Sparse:
    """W with W'W the inverse of a variance given as a scalar, a diagonal or a matrix."""
    if sp.issparse(variance):
        matrix = as_sparse(variance, name)
        diagonal = matrix.shape == (n, n) and matrix.count_nonzero() <= np.count_nonzero(
            matrix.diagonal()
        )
        if not diagonal and max(matrix.shape) > DENSE_AT_MOST:
            raise InputError(
                f"{name} must be diagonal beyond {DENSE_AT_MOST} states: its inverse is dense."
            )
        variance = matrix.diagonal() if diagonal else matrix.toarray()
    values = as_floats(variance, name)
    if values.shape not in ((), (n,), (n, n)):
        raise InputError(
            f"{name} must be a scalar, {n} variances or a {n} by {n} matrix, "
            f"but has shape {values.shape}."
        )
    if values.ndim == 2 and np.count_nonzero(values) == np.count_nonzero(values.diagonal()):
        values = values.diagonal()
    if values.ndim < 2:
        require(values > 0, values, name, "positive")
        own = np.arange(n + 1)
        return compact(sp.csr_array((np.broadcast_to(values, n) ** -0.5, own[:-1], own), (n, n)))
    try:
        if not np.allclose(values, values.T, rtol=0, atol=1e-9 * np.abs(values).max()):
            raise ValueError
        root = scipy.linalg.cholesky(values, lower=True)
    except ValueError:
        raise InputError(f"{name} must be finite, symmetric and positive definite.") from None
    return compact(sp.csr_array(scipy.linalg.solve_triangular(root, np.eye(n), lower=True)))


class Process:
    """x[k+1] = A x[k] + w, with variance Q. `link` gives w in sigmas from the two states."""

    def __init__(self, n: int, Q: Any, A: Any) -> None:
        self.n, self.W = n, whitener(Q, n, "Q")
        identity = sp.eye_array(n, format="csr")
        matrix = identity if A is None else as_sparse(A, "A")
        if matrix.shape != (n, n):
            raise InputError(f"A must be {n} by {n}, but has shape {matrix.shape}.")
        self.A = matrix if (matrix != identity).nnz else None
        self.link = compact(sp.hstack([-self.W @ matrix, self.W]).tocsr())
        self.memoryless = not self.W.data.any()
        information = with_values(self.W, self.W.data**2).sum(axis=0)
        self.variance = 1 / np.median(information[information > 0]) if information.any() else np.inf

    def predict(self, x: Floats) -> Floats:
        return x if self.A is None else self.A @ x

    @cached_property
    def dense_link(self) -> Floats:
        return np.asarray(self.link.toarray())

    @cached_property
    def triangle(self) -> tuple[Sparse, tuple[np.ndarray, np.ndarray]]:
        """The pattern of a full upper triangle, and its entries' places in a 2n by 2n array."""
        i, j = np.triu_indices(self.n)
        return compact(sp.csr_array((np.ones(len(i)), (i, j)))), (i + self.n, j + self.n)


@dataclass(frozen=True, eq=False)
class Arrival:
    """The cost weights . (A (x - mean))^2 / 2, where `mean` was estimated at `time`.

    With `lead` 0, x is the window's first state. With `lead` 1 it is the state before that.
    """

    process: Process
    A: Sparse
    weights: Floats
    mean: Floats
    time: float
    lead: int = 0

    def absorb(self, frame: Frame, weights: Floats, gap: float) -> Self:
        """The arrival cost once this frame has left, and the next comes `gap` intervals later."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class ExactArrival(Arrival):
    """The Kalman filter's covariance (17), as the square root of its inverse. It is dense.

    `steady` holds the rows, weights and gap of a frame that left it as it was.
    """

    steady: tuple[Sparse, Floats, float] | None = None

    def absorb(self, frame: Frame, weights: Floats, gap: float) -> Self:
        assert frame.rows is not None
        process, n, m = self.process, self.process.n, len(weights)
        given, mean = (frame.rows.A, weights, gap), process.predict(frame.x)
        if (
            (was := self.steady)
            and was[0] is given[0]
            and was[2] == gap
            and same_values(was[1], weights)
        ):
            return type(self)(process, self.A, self.weights, mean, frame.time, steady=was)
        # One QR adds the readings and eliminates the old state, without squaring anything.
        stack = np.zeros((2 * n + m, 2 * n), order="F")
        stack[:n, :n] = self.A.toarray()
        stack[n : n + m, :n] = np.sqrt(weights)[:, None] * frame.rows.A.toarray()
        stack[n + m :] = process.dense_link / np.sqrt(gap)
        pattern, entries = process.triangle
        root = dgeqrf(stack, lwork=64 * n, overwrite_a=True)[0][entries]
        diagonal = np.abs(root[pattern.indptr[:-1]]).repeat(np.arange(n, 0, -1))
        # Once the filter has settled, keeping the matrix lets the solver keep its factor.
        settled = (
            self.A.indices is pattern.indices
            and (np.abs(np.abs(root) - np.abs(self.A.data)) <= 1e-9 * diagonal).all()
        )
        A = self.A if settled else with_values(pattern, root)
        return type(self)(
            process, A, self.weights, mean, frame.time, steady=given if settled else None
        )


@dataclass(frozen=True, eq=False)
class SparseArrival(Arrival):
    """The past as one more frame of exact readings, each weighted by how many frames it is worth.

    A reading's worth follows the scalar Kalman recursion c <- weight + 1 / (1/c + fading * gap).
    `fading` is Q over the variance of the worst-measured direction: the error is mostly there.
    """

    fading: float | None = None
    initial: Sparse | None = None

    def absorb(self, frame: Frame, weights: Floats, gap: float) -> Self:
        assert frame.rows is not None
        H, process = frame.rows.A, self.process
        initial = self.A if self.initial is None else self.initial
        fading = self._fading(H) if self.fading is None else self.fading
        if self.lead:
            elapsed, m = frame.time - self.time, len(weights)
            rate = np.r_[np.full(m, fading), process.variance * (initial.multiply(initial)).sum(1)]
            worth = self.weights / (1 + self.weights * rate * elapsed)
            worth[:m] += weights
            if np.abs(worth - self.weights).max() <= 1e-9:
                worth = self.weights
            same = np.array_equal(H.data, self.A.data[: H.nnz])
            A = self.A if same else with_values(self.A, np.r_[H.data, initial.data])
        else:
            worth = np.r_[weights, self.weights]
            indptr = np.r_[H.indptr, H.nnz + initial.indptr[1:]]
            stacked = np.r_[H.data, initial.data], np.r_[H.indices, initial.indices], indptr
            A = compact(sp.csr_array(stacked, shape=(len(worth), process.n)))
        return replace(
            self, A=A, weights=worth, mean=frame.x, time=frame.time, lead=1, fading=fading,
            initial=initial,
        )  # fmt: skip

    def _fading(self, H: Sparse) -> float:
        try:
            factor = factored([H], np.ones(H.shape[0]))
        except RankError:
            return 0.01
        # Each direction counts by its variance, which is how a fit's own errors are drawn.
        noise = np.random.default_rng(0).standard_normal((8, H.shape[0]))
        errors = np.array([factor.solve(e) for e in noise])
        spread = sum(e @ factor.inverse_times(e) for e in errors) / (errors**2).sum()
        return float(self.process.variance / spread)
