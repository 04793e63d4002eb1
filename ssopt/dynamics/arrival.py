"""The arrival cost, which stands for the frames before the window.

The prior mean is the estimate made when the departing frame was the newest. It has taken in that
frame and those before it, each once, and already respects the loss and the constraints.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg.lapack import dgeqrf

from ssopt.arrays import (
    Floats,
    Sparse,
    compact,
    entry_rows,
    largest,
    same_pattern,
    same_values,
    with_values,
)
from ssopt.dynamics.process import Process, vague_directions
from ssopt.errors import InputError
from ssopt.fitting.window import Frame
from ssopt.formulation.program import Constraints
from ssopt.linalg.augmented import row_norms
from ssopt.linalg.factor import RankError
from ssopt.linalg.rank import independent_rows
from ssopt.linalg.selected_inverse import factored


@dataclass(frozen=True, eq=False)
class Arrival:
    """The cost weights . (A (x - mean))^2 / 2, where `mean` was estimated at `time`.

    With `lead` 0, x is the window's first state. With `lead` 1 it is the state before that.
    It is `initial` until it has taken in a frame, and `diffuse` while some of it may be vague.
    """

    process: Process
    A: Sparse
    weights: Floats
    mean: Floats
    time: float
    lead: int = 0
    initial: bool = True
    diffuse: bool = True

    def absorb(self, frame: Frame, weights: Floats, gap: float, C: Sparse | None) -> Self:
        """The arrival cost once this frame has left, and the next comes `gap` intervals later.

        The frame's state obeyed equalities with the rows C.
        """
        raise NotImplementedError

    def expected(self, held: Constraints) -> Floats:
        """The likeliest next state that obeys these equalities."""
        W, mean = self.A, self.mean
        if self.lead:
            W, mean = self.process.W, self.process.predict(mean)
        rows = independent_rows(held.C)
        factor = factored([W, held.C[rows]], np.r_[np.ones(len(mean)), np.full(rows.sum(), np.inf)])
        return mean + factor.fit(np.r_[np.zeros(len(mean)), (held.lower - held.C @ mean)[rows]])

    @cached_property
    def vague(self) -> Sparse | None:
        return vague_directions(self.A, self.process.vague_from) if self.diffuse else None


@dataclass(frozen=True, eq=False)
class ExactArrival(Arrival):
    """The Kalman filter's covariance (17), as the square root of its inverse. It is dense.

    `steady` holds the rows, equalities, weights and gap of a frame that left it as it was, and
    `basis` the last equalities with their null space.
    """

    steady: tuple[Sparse, Sparse | None, Floats, float] | None = None
    basis: tuple[Sparse, Floats] | None = None

    def absorb(self, frame: Frame, weights: Floats, gap: float, C: Sparse | None) -> Self:
        assert frame.rows is not None
        process, n, m, basis = self.process, self.process.n, len(weights), self.basis
        given, mean = (frame.rows.A, C, weights, gap), process.predict(frame.x)
        diffuse = self.diffuse and (process.vague is not None or self.vague is not None)
        kind, rest = type(self), (self.weights, mean, frame.time, 0, False, diffuse)
        was = self.steady
        same = was and was[0] is given[0] and was[1] is C and was[3] == gap
        if was and same and same_values(was[2], weights):
            return kind(process, self.A, *rest, was, basis)
        # One QR adds the readings and eliminates the old state, without squaring anything.
        stack = np.zeros((2 * n + m, 2 * n), order="F")
        H, (pattern, (i, j)) = frame.rows.A, process.triangle
        full, rows = self.A.indices is pattern.indices, entry_rows(H)
        stack[i if full else entry_rows(self.A), self.A.indices] = self.A.data
        stack[n + rows, H.indices] = np.sqrt(weights)[rows] * H.data
        stack[n + m :] = process.dense_link / gap**0.5
        if C is not None:
            if basis is None or basis[0] is not C:
                basis = C, _null_space(C)
            stack = np.asfortranarray(np.hstack([stack[:, :n] @ basis[1], stack[:, n:]]))
        old = stack.shape[1] - n
        root = dgeqrf(stack, lwork=64 * n, overwrite_a=True)[0][old:, old:][i, j]
        diagonal = np.abs(root[pattern.indptr[i]])
        # Once the filter has settled, keeping the matrix lets the solver keep its factor.
        settled = (
            full and largest(np.abs(np.abs(root) - np.abs(self.A.data)) - 1e-9 * diagonal) <= 0
        )
        A = self.A if settled else with_values(pattern, root)
        return kind(process, A, *rest, given if settled else None, basis)


def _null_space(C: Sparse) -> Floats:
    rows = C[independent_rows(C)].toarray()
    return np.asarray(scipy.linalg.qr(rows.T)[0][:, len(rows) :])


@dataclass(frozen=True, eq=False)
class SparseArrival(Arrival):
    """The past as one more frame of exact readings, each weighted by how many frames it is worth.

    A reading's worth follows the scalar Kalman recursion c <- weight + 1 / (1/c + fading * gap).
    `fading` is Q over the variance of the worst-measured direction: the error is mostly there.
    `H` has the readings' rows, of which `heard` are known, and `prior` the first prior's.
    """

    fading: float = np.nan
    heard: int = -1
    H: Sparse | None = None
    prior: Sparse | None = None

    def absorb(self, frame: Frame, weights: Floats, gap: float, C: Sparse | None) -> Self:
        assert frame.rows is not None
        H, process = self._rows(frame), self.process
        prior = self.A if self.prior is None else self.prior
        fading, heard = self.fading, self.heard
        if heard < len(weights) and H is not self.H and (now := (row_norms(H) > 0).sum()) > heard:
            fading, heard = self._fading(H, C), int(now)
        if self.H is not None:
            elapsed, m = frame.time - self.time, len(weights)
            rate = np.r_[np.full(m, fading), process.variance * (prior.multiply(prior)).sum(1)]
            worth = self.weights / (1 + self.weights * rate * elapsed)
            worth[:m] += weights
            if np.abs(worth - self.weights).max() <= 1e-9:
                worth = self.weights
            same = same_values(H.data, self.H.data)
            A = self.A if same else with_values(self.A, np.r_[H.data, prior.data])
        else:
            worth = np.r_[weights, self.weights]
            indptr = np.r_[H.indptr, H.nnz + prior.indptr[1:]]
            stacked = np.r_[H.data, prior.data], np.r_[H.indices, prior.indices], indptr
            A = compact(sp.csr_array(stacked, shape=(len(worth), process.n)))
        return replace(
            self, A=A, weights=worth, mean=frame.x, time=frame.time, lead=1, initial=False,
            diffuse=False, fading=fading, heard=heard, H=H, prior=prior,
        )  # fmt: skip

    def _rows(self, frame: Frame) -> Sparse:
        """The frame's rows. A missing polar reading has none, so it keeps the one it had."""
        assert frame.rows is not None
        H, present = frame.rows.A, frame.rows.present
        if self.H is None or self.H is H:
            return H
        if not same_pattern(H, self.H):
            raise InputError("The sparse arrival cost cannot follow a change in the pattern of H.")
        if present.all():
            return H
        return with_values(H, np.where(present.repeat(np.diff(H.indptr)), H.data, self.H.data))

    def _fading(self, H: Sparse, C: Sparse | None) -> float:
        blocks = [H] if C is None else [H, C[independent_rows(C)]]
        exact = sum(block.shape[0] for block in blocks[1:])
        try:
            factor = factored(blocks, np.r_[np.ones(H.shape[0]), np.full(exact, np.inf)])
        except RankError:
            return 0.01
        # Each direction counts by its variance, which is how a fit's own errors are drawn.
        noise = np.random.default_rng(0).standard_normal((8, H.shape[0]))
        errors = np.array([factor.solve(np.r_[e, np.zeros(exact)]) for e in noise])
        spread = sum(e @ factor.inverse_times(e) for e in errors) / ((errors**2).sum() or 1.0)
        return float(self.process.variance / spread) if spread > 0 else 0.01
