"""How the state gets from one frame to the next."""

import copy
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Ints, Mask, Sparse, compact, scale_rows, with_values
from ssopt.changes import Probe
from ssopt.dynamics.noise import Noise
from ssopt.linalg.patterns import Stacker


class LinkRows(NamedTuple):
    """C has the rows `exact` of the matrix, which are those without noise."""

    matrix: Sparse
    exact: Ints
    C: Sparse | None


class Link:
    """A (None for the identity) and the noise. `matrix` times two states gives w in sigmas.

    Frames that move alike share one link, by which caches and solvers know that nothing changed.
    """

    def __init__(self, A: Sparse | None, noise: Noise, stack: Stacker) -> None:
        self.A, self.noise, self._stack = A, noise, stack
        self._rows: dict[int, LinkRows] = {}

    def with_noise(self, noise: Noise) -> "Link":
        """Noise on the same rows, with other weights, shares all that is worked out from them."""
        link = copy.copy(self)
        link.noise = noise
        return link

    @cached_property
    def matrix(self) -> Sparse:
        A, W, n = self.A, self.noise.W, len(self.noise.fixed)
        moved = W if A is None else scale_rows(A, W.data) if self.noise.is_diagonal else W @ A
        blocks = [with_values(compact(moved), -moved.data), W]
        return self._stack("link", blocks, [0, n], 2 * n, beside=True)

    @cached_property
    def dense(self) -> Floats:
        return np.asarray(self.matrix.toarray())

    def rows(self, shared: int) -> LinkRows:
        """Its rows in a window that has the last states only once, and so need not tie those."""
        if shared not in self._rows:
            matrix, own = self.matrix, len(self.noise.exact) - shared
            if shared:
                indptr = np.minimum(matrix.indptr, end := matrix.indptr[own])
                matrix = sp.csr_array(
                    (matrix.data[:end], matrix.indices[:end], indptr), matrix.shape
                )
            exact = np.flatnonzero(self.noise.exact[:own])
            self._rows[shared] = LinkRows(matrix, exact, matrix[exact] if len(exact) else None)
        return self._rows[shared]

    @cached_property
    def still(self) -> Mask:
        """The states that A leaves as they are."""
        return np.ones(len(self.noise.fixed), bool) if self.A is None else identity_rows(self.A)

    @cached_property
    def coupling(self) -> float:
        """The most that a state takes from all the others."""
        if self.A is None:
            return 0.0
        sizes = with_values(self.A, np.abs(self.A.data)) @ np.ones(self.A.shape[1])
        return float((sizes - np.abs(self.A.diagonal())).max())

    @cached_property
    def constant(self) -> Mask:
        """Those of them that have no noise either."""
        return self.still & self.noise.fixed

    @property
    def holds_constants_only(self) -> bool:
        """Whether each row without noise is that of a constant state. Such rows come last."""
        return bool(self.constant[self.noise.exact[-len(self.constant) :]].all())


def identity_rows(A: Sparse) -> Mask:
    return (A.diagonal() == 1) & (with_values(A, np.abs(A.data)) @ np.ones(A.shape[1]) == 1)


class Again(Protocol):
    """A user's nonlinear prediction for one frame."""

    probe: Probe

    def __call__(self, x: Floats) -> "Transition": ...


class Transition(NamedTuple):
    """x = A x_before + u + w, where w has `scale` times the link's variance.

    If the dynamics are not linear, this holds near one state, and `again` gives it near another.
    """

    link: Link
    u: Floats | None
    scale: float
    again: Again | None = None
    prior: Noise | None = None

    def at(self, x: Floats) -> "Transition":
        return self if self.again is None else self.again(x)

    def predict(self, x: Floats) -> Floats:
        link, u = self.at(x)[:2]
        moved = x if link.A is None else link.A @ x
        return moved if u is None else moved + u

    def keeps(self, count: int) -> bool:
        """Whether so many last states are the same after it as before."""
        pushed = self.again is not None or (self.u is not None and self.u[-count:].any())
        return not pushed and bool(self.link.constant[-count:].all())

    @property
    def offset(self) -> Floats:
        """What the link's rows come to when w is zero."""
        noise = self.link.noise
        return np.zeros(len(noise.exact)) if self.u is None else noise.W @ self.u

    def surprise(self, change: Floats) -> Floats:
        """A difference from the prediction, in sigmas of the process."""
        noise = self.link.noise
        return np.sqrt(noise.weights / self.scale) * (noise.W @ change)
