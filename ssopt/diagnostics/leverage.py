"""Leverage points, by the projection statistics of Mili, Cheniae, Vichare and Rousseeuw (1996)."""

import numpy as np
from scipy.special import chdtri

from ssopt.arrays import Floats, Sparse, with_values
from ssopt.linalg.augmented import reciprocal

_CHUNK = 2_000_000
_LEAST_WEIGHT = 0.01


def projection_statistics(A: Sparse) -> Floats:
    """How far each row stands out, in robust spreads, along the direction of any other row.

    Only the rows that a direction touches count toward its spread, since the rest are all zero.
    """
    products = (A @ A.T).tocsr()
    products.data[np.abs(products.data) < 1e-12 * np.abs(products.data).max(initial=0) ** 0.5] = 0
    products.eliminate_zeros()
    lengths, spread = np.diff(products.indptr), np.zeros(A.shape[0])
    for k in np.unique(lengths[lengths > 1]).tolist():
        alike = np.flatnonzero(lengths == k)
        for rows in np.array_split(alike, min(len(alike), 1 + len(alike) * k * k // _CHUNK)):
            values = products.data[products.indptr[rows, None] + np.arange(k)]
            sums = np.abs(values[:, :, None] + values[:, None, :])
            sums[:, np.arange(k), np.arange(k)] = np.inf
            inner = np.partition(sums, (k - 2) // 2, axis=2)[:, :, (k - 2) // 2]
            spread[rows] = 1.1926 * np.partition(inner, (k - 1) // 2, axis=1)[:, (k - 1) // 2]
    largest = np.abs(products).max(axis=1).toarray().ravel()
    usable = np.where(spread > 1e-6 * largest, reciprocal(spread), 0.0)
    ratios = with_values(products, np.abs(products.data) * usable[products.indices])
    return np.asarray(ratios.max(axis=1).toarray().ravel())


def leverage_weights(A: Sparse) -> Floats:
    """1 for an ordinary row, and (cutoff / statistic)^2 for one beyond its chi-square cutoff."""
    entries = with_values(A, 1.0 * (A.data != 0)) @ np.ones(A.shape[1])
    cutoff = chdtri(np.maximum(entries, 1), 0.025)
    return np.maximum((cutoff / np.maximum(projection_statistics(A), cutoff)) ** 2, _LEAST_WEIGHT)
