"""What a matrix's rank leaves undetermined, what would complete it, and how near it is to short."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, eigsh

from ssopt.arrays import Floats, Ints, Mask, Sparse, compact, scale_rows
from ssopt.linalg.augmented import equilibrate, null_vectors, reciprocal, row_norms
from ssopt.linalg.factor import RankError
from ssopt.linalg.selected_inverse import factored

_INDEPENDENT = 1e-6


def free_columns(A: Sparse) -> Mask:
    """Which unknowns the rows leave undetermined."""
    try:
        factored([equilibrate(A)[0]], np.ones(A.shape[0]))
    except RankError as error:
        return error.free
    return np.zeros(A.shape[1], bool)


def completing_rows(A: Sparse, free: Mask, candidates: Sparse) -> Ints:
    """As few candidate rows as raise A's rank as far as they can. `free` is `free_columns(A)`."""
    A, C = A[:, np.flatnonzero(free)], candidates[:, np.flatnonzero(free)]
    A = A[row_norms(A) > 0]
    # Groups of unknowns that share no row are completed side by side.
    links = abs(sp.vstack([A, C]).tocsr()).sign()
    group = connected_components(links.T @ links, directed=False)[1]
    touching = np.flatnonzero(row_norms(C) > 0)
    links = links[A.shape[0] + touching]
    links.eliminate_zeros()
    row_group = group[links.indices[links.indptr[:-1]]]
    chosen: list[int] = []
    count = 16
    while True:
        N, scaling = null_vectors(sp.vstack([A, C[chosen]]).tocsr(), count, seed=len(chosen))
        scaled = C[touching] @ sp.diags_array(scaling)
        seen = scale_rows(scaled, reciprocal(row_norms(scaled))) @ N
        useful = np.flatnonzero(np.abs(seen).max(axis=1, initial=0) > _INDEPENDENT)
        if not len(useful):
            return np.sort(np.array(chosen, dtype=int))
        useful = useful[np.argsort(row_group[useful], kind="stable")]
        for rows in np.split(useful, np.flatnonzero(np.diff(row_group[useful])) + 1):
            R, pivots = scipy.linalg.qr(seen[rows].T, mode="r", pivoting=True)
            rank = np.count_nonzero(np.abs(R.diagonal()) > _INDEPENDENT)
            chosen += touching[rows[pivots[:rank]]].tolist()
        count = min(2 * count, 256)


def pinned_columns(A: Sparse, free: Mask) -> Ints:
    """Unknowns that, once fixed, determine the rest and change no fitted value."""
    return completing_rows(A, free, sp.eye_array(A.shape[1], format="csr"))


def independent_rows(C: Sparse) -> Mask:
    """As many of the rows as are linearly independent."""
    kept = row_norms(C) > 0
    if np.bincount(C.indices).max(initial=0) > 1:  # bounds, for one, share no unknown
        columns = compact(C.T.tocsr())
        if (free := free_columns(columns)).any():
            kept[pinned_columns(columns, free)] = False
    return kept


def with_pins(A: Sparse, free: Mask) -> Sparse:
    """A with a row for each pinned column, so that its rank is full."""
    if not free.any():
        return A
    pins = sp.eye_array(A.shape[1], format="csr")[pinned_columns(A, free)]
    size = np.median(row_norms(A)) if A.nnz else 1.0
    return compact(sp.vstack([A, (size or 1.0) * pins]).tocsr())


def critical_rows(A: Sparse) -> Mask:
    """The rows that full column rank cannot spare: they fit any right-hand side exactly."""
    B = equilibrate(A)[0]
    factor = factored([B], np.ones(B.shape[0]))
    largest = np.zeros(B.shape[0])
    for residual in np.random.default_rng(0).standard_normal((3, B.shape[0])):
        for _ in range(4):
            residual = residual - B @ factor.solve(residual)
        largest = np.maximum(largest, np.abs(residual))
    return largest < 1e-9


def condition_number(A: Sparse) -> float:
    """The ratio of the extreme singular values, by Lanczos iteration, to about 1%."""
    n = A.shape[1]
    try:
        factor = factored([A], np.ones(A.shape[0]))
    except RankError:
        return np.inf
    if n == 1:
        return 1.0
    start: Floats = np.random.default_rng(0).standard_normal(n)
    largest, inverse = (
        eigsh(LinearOperator((n, n), product, dtype=float), 1, v0=start, tol=1e-3)[0][0]
        for product in (lambda v: A.T @ (A @ v), factor.inverse_times)
    )
    return float(np.sqrt(largest * abs(inverse)))
