"""Matrices whose values change while their index arrays stay, so that a solver keeps its plan."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Ints, Sparse, compact, entry_rows, same_pattern, with_values
from ssopt.errors import InputError

_KEPT_LAYOUTS = 32  # a long window passes many sizes once


class Pattern:
    """Every entry that a user's matrix has stored so far. Its zeros come and go, but these stay."""

    def __init__(self, shape: tuple[int, int], name: str) -> None:
        self._shape, self._name = shape, name
        self._known: tuple[Sparse, Ints] = sp.csr_array(shape), np.zeros(0, np.int64)

    def conform(self, matrix: Any) -> Sparse:
        """A dense or sparse matrix on this pattern. It may share its values with the given one."""
        known, keys = self._known
        if not sp.issparse(matrix):
            matrix = np.asarray(matrix)
            if matrix.ndim < 2 and 1 in self._shape and matrix.size == max(self._shape):
                matrix = matrix.reshape(self._shape)
        if matrix.shape != self._shape or matrix.dtype.kind not in "biuf":
            raise InputError(
                f"{self._name} must be a real matrix of shape {self._shape}, not {matrix.dtype} "
                f"of shape {matrix.shape}."
            )
        if not sp.issparse(matrix):
            values = matrix.take(keys)
            if np.count_nonzero(values) == np.count_nonzero(matrix):
                return with_values(known, values.astype(float))
        elif matrix.format == "csr" and same_pattern(matrix, known):
            return with_values(known, matrix.data.astype(float, copy=False))
        matrix = compact(sp.csr_array(matrix, dtype=float, copy=True))
        own = entry_rows(matrix) * self._shape[1] + matrix.indices
        at = keys.searchsorted(own)
        if (np.append(keys, -1)[at] != own).any():
            keys = np.union1d(keys, own) if len(keys) else own
            rows, columns = np.divmod(keys, self._shape[1])
            indptr = rows.searchsorted(np.arange(self._shape[0] + 1))
            known = compact(sp.csr_array((np.zeros(len(keys)), columns, indptr), self._shape))
            self._known, at = (known, keys), keys.searchsorted(own)
        values = np.zeros(len(keys))
        values[at] = matrix.data
        return with_values(known, values)


class Stacker:
    """Joins blocks. The same blocks give the same matrix, and like blocks the same indices."""

    def __init__(self) -> None:
        self._kept: dict[tuple[object, ...], tuple[Sequence[Sparse], Sparse, Ints | None]] = {}

    def __call__(
        self,
        name: Hashable,
        blocks: Sequence[Sparse],
        columns: Sequence[int],
        width: int,
        beside: bool = False,
        fold: Callable[[Ints], Ints] | None = None,
    ) -> Sparse:
        """Each block starts at its own column, and lies under the last or else `beside` it.

        `fold` then moves the columns. It must be the same for one name.
        """
        if len(blocks) == 1 and blocks[0].shape[1] == width:
            return blocks[0]
        key = name, width, blocks[0].nnz, *columns
        before, matrix, order = self._kept.get(key, ((), None, None))
        if matrix is not None and all(a is b for a, b in zip(before, blocks, strict=True)):
            return matrix
        data = np.concatenate([block.data for block in blocks])
        if matrix is not None and all(map(same_pattern, before, blocks)):
            matrix = with_values(matrix, data if order is None else data.take(order))
        else:
            indices = np.concatenate([b.indices + c for b, c in zip(blocks, columns, strict=True)])
            lengths = [np.diff(block.indptr) for block in blocks]
            counts = np.sum(lengths, axis=0) if beside else np.concatenate(lengths)
            if beside:
                order = np.argsort(np.concatenate([*map(entry_rows, blocks)]), kind="stable")
            elif fold is not None:
                indices = fold(indices)
                order = np.lexsort((indices, np.arange(len(counts)).repeat(counts)))
            if order is not None:
                data, indices = data[order], indices[order]
            entries = data, indices, np.r_[0, np.cumsum(counts)]
            matrix = compact(sp.csr_array(entries, (len(counts), width)))
        if len(self._kept) > _KEPT_LAYOUTS and key not in self._kept:
            self._kept.clear()
        self._kept[key] = blocks, matrix, order
        return matrix


def unit_rows(columns: Ints, width: int, values: Any = 1.0) -> Sparse:
    """Rows that each pick one unknown."""
    entries = np.full(len(columns), values, float), columns, np.arange(len(columns) + 1)
    return compact(sp.csr_array(entries, (len(columns), width)))


def shifted(matrix: Sparse, column: int, width: int) -> Sparse:
    """The matrix as a part of a wider one, from this column on. Its indices must be sorted."""
    entries = matrix.data, matrix.indices + column, matrix.indptr
    return compact(sp.csr_array(entries, (matrix.shape[0], width)))
