"""Dense orthogonal methods: references for small or ill-conditioned problems."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ssopt.arrays import Floats, same_values
from ssopt.formulation.program import Program
from ssopt.linalg.augmented import equilibrate
from ssopt.solvers.multipliers import LeastSquaresSolver

_MAX_ENTRIES = 20_000_000


class _Dense(LeastSquaresSolver):
    _kept: tuple[int, Floats, Callable[[Floats], tuple[Floats, Floats]]] | None = None

    def refusal(self, program: Program) -> str | None:
        rows = sum(len(term.b) for term in program.terms)
        rows += 0 if program.constraints is None else len(program.constraints.lower)
        if rows * program.size > _MAX_ENTRIES:
            return (
                f"it is dense, and a matrix of {rows} by {program.size} is too large for it "
                f"(the limit is {_MAX_ENTRIES:,} entries)"
            )
        return super().refusal(program)

    def _decompose(self, B: Floats) -> Callable[[Floats], Floats]:
        """A function that minimises |B x - b| for any b."""
        raise NotImplementedError

    def _least_squares(self, h: Floats, y: Floats) -> tuple[Floats, Floats]:
        gain = self._system.gain
        if self._kept is None or self._kept[0] != gain.version or not same_values(self._kept[1], h):
            self._kept = gain.version, h, self._on_null_space(gain.A.toarray(), h)
        return self._kept[2](y)

    def _on_null_space(self, A: Floats, h: Floats) -> Callable[[Floats], tuple[Floats, Floats]]:
        """The equalities fix x along their rows, and least squares fixes it across them."""
        exact = h == np.inf
        count, root = np.count_nonzero(exact), np.sqrt(h[~exact])
        B, inverse = root[:, None] * A[~exact], np.divide(1, root, 0 * root, where=root > 0)
        if not count:
            fit = self._decompose(B)
            return lambda y: (fit(inverse * y), np.zeros(0))
        scale = equilibrate(self._system.A[h > 0])[2]
        Q, R = scipy.linalg.qr((A[exact] * scale).T)
        along, across = np.split(scale[:, None] * Q, [count], axis=1)
        fit = self._decompose(B @ across) if across.size else lambda b: np.zeros(0)

        def solve(y: Floats) -> tuple[Floats, Floats]:
            x = along @ scipy.linalg.solve_triangular(R[:count], y[exact], trans="T")
            b = inverse * y[~exact]
            x += across @ fit(b - B @ x)
            return x, scipy.linalg.solve_triangular(R[:count], along.T @ (B.T @ (b - B @ x)))

        return solve


class QR(_Dense):
    """Householder QR with sorted rows and pivoted columns, which very unequal weights need."""

    name = "qr"

    def _decompose(self, B: Floats) -> Callable[[Floats], Floats]:
        rows = np.argsort(-np.abs(B).max(axis=1))
        Q, R, columns = scipy.linalg.qr(B[rows], mode="economic", pivoting=True)
        back = np.argsort(columns)
        return lambda b: scipy.linalg.solve_triangular(R, Q.T @ b[rows])[back]


class SVD(_Dense):
    """The singular value decomposition.

    With `minimum_norm`, a program that is short of rank gets its shortest solution, not an error.
    """

    name = "svd"

    def __init__(self, minimum_norm: bool = False) -> None:
        self.allows_rank_deficiency = self._minimum_norm = bool(minimum_norm)

    def refusal(self, program: Program) -> str | None:
        plain = all(term.loss.form == "quadratic" for term in program.terms)
        if self._minimum_norm and not (plain and program.constraints is None):
            return "minimum_norm is for least squares without constraints"
        return super().refusal(program)

    def _decompose(self, B: Floats) -> Callable[[Floats], Floats]:
        # Scaling the columns helps accuracy, but would change which solution is the shortest.
        scale = np.ones(B.shape[1]) if self._minimum_norm else 1 / np.linalg.norm(B, axis=0)
        U, s, Vt = scipy.linalg.svd(B * scale, full_matrices=False)
        kept = s > s[0] * max(B.shape) * np.finfo(float).eps * self._minimum_norm
        return lambda b: scale * (Vt[kept].T @ (U[:, kept].T @ b / s[kept]))
