"""Array types, and the checks that turn a user's arguments into them."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ssopt.errors import InputError

Floats: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = sp.csr_array

_BLANK = {kind: kind((1, 1)) for kind in (sp.csr_array, sp.csc_array)}


def as_floats(value: Any, name: str) -> Floats:
    """A new array of real numbers."""
    try:
        if type(value) is np.ndarray and value.dtype == float:  # as each frame's readings are
            return value.copy("K")
        if np.iscomplexobj(value):
            raise InputError(f"{name} must be real: give real and imaginary parts separately.")
        if np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(float), np.nan)
        return np.array(value, dtype=float)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None


def as_vector(value: Any, size: int, name: str, *, infinite: bool = False) -> Floats:
    """A scalar or a vector, as a vector of the given size."""
    array = as_floats(value, name)
    if array.shape not in ((), (size,)):
        raise InputError(f"{name} must be a scalar or {size} values, but has shape {array.shape}.")
    array = np.broadcast_to(array, size).copy()
    require(~np.isnan(array) if infinite else np.isfinite(array), array, name, "a number")
    return array


def as_sparse(value: Any, name: str) -> Sparse:
    """A new sparse matrix with finite entries in sorted order."""
    if not sp.issparse(value):
        value = as_floats(value, name)
    elif np.iscomplexobj(value):
        raise InputError(f"{name} must be real.")
    if value.ndim != 2:
        raise InputError(f"{name} must be a matrix, but has shape {value.shape}.")
    matrix = compact(sp.csr_array(value, dtype=float, copy=True))
    bad = ~np.isfinite(matrix.data)
    if bad.any():
        raise InputError(f"{name} is not finite in row {entry_rows(matrix)[bad][0]}.")
    return matrix


def kept_sparse(value: Any, name: str) -> Sparse:
    """A matrix that is in order stays the same object, by which a solver knows it is unchanged."""
    ready = isinstance(value, sp.csr_array) and value.ndim == 2 and value.dtype == float
    if ready and value.has_canonical_format and np.isfinite(value.data).all():
        return value
    return as_sparse(value, name)


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number no smaller than `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def as_positive(value: Any, name: str) -> float:
    """One finite number above zero."""
    number = as_floats(value, name)
    if number.ndim or not 0 < number < np.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(number)


def require(good: Mask, values: Floats, name: str, rule: str) -> None:
    """Raise for the first value that breaks the rule."""
    if not np.all(good):
        first = int(np.argmin(good))
        place = f"{name}[{first}]" if np.any(good) else name
        raise InputError(f"{place} must be {rule}, not {np.ravel(values)[first]:g}.")


def compact(matrix: Sparse) -> Sparse:
    """The matrix with sorted 32-bit indices, which are faster and all that OSQP takes."""
    matrix.sum_duplicates()
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def compressed(
    kind: type[Sparse], data: NDArray[Any], indices: Ints, indptr: Ints, shape: tuple[int, int]
) -> Sparse:
    """A CSR or CSC matrix on 32-bit indices, from arrays that are known to be in order.

    scipy's own checks take as long as a product with a matrix of 50,000 entries.
    """
    result = with_values(_BLANK[kind], data)
    result.indices, result.indptr = (a.astype(np.int32, copy=False) for a in (indices, indptr))
    vars(result)["_shape"] = shape  # scipy's own name, for which it has no setter that keeps these
    return result


def stacked(blocks: Sequence[Sparse]) -> Sparse:
    """Blocks of rows, each under the last, in new arrays."""
    firsts = accumulate((block.nnz for block in blocks), initial=0)
    ends = (block.indptr[1:] + first for block, first in zip(blocks, firsts, strict=False))
    data, indptr = np.concatenate([b.data for b in blocks]), np.concatenate([[0], *ends])
    shape = len(indptr) - 1, blocks[0].shape[1]
    return compressed(
        sp.csr_array, data, np.concatenate([b.indices for b in blocks]), indptr, shape
    )


def transposed(matrix: Sparse) -> sp.csc_array:
    """The transpose, on the very same arrays."""
    return compressed(sp.csc_array, matrix.data, matrix.indices, matrix.indptr, matrix.shape[::-1])


def with_values(matrix: Sparse, values: NDArray[Any]) -> Sparse:
    """New values on the same index arrays, by which a solver knows the pattern at a glance."""
    result = object.__new__(type(matrix))  # in a fifth of the time that copy.copy takes
    vars(result).update(vars(matrix))
    result.data = values
    return result


def same_pattern(a: Sparse, b: Sparse) -> bool:
    """Whether two matrices store the same entries."""
    return a.shape == b.shape and (
        (a.indices is b.indices and a.indptr is b.indptr)
        or (np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices))
    )


def same_values(a: NDArray[Any], b: NDArray[Any]) -> bool:
    return a is b or (a.shape == b.shape and not np.count_nonzero(a != b))


def entry_rows(matrix: Sparse) -> Ints:
    """The row of each stored entry."""
    return np.arange(matrix.shape[0]).repeat(matrix.indptr[1:] - matrix.indptr[:-1])


def scale_rows(matrix: Sparse, factors: Floats) -> Sparse:
    """diag(factors) @ matrix, with the pattern kept even where a factor is zero."""
    return with_values(matrix, matrix.data * np.repeat(factors, np.diff(matrix.indptr)))


def wrap(angle: Any) -> Any:
    """Angles in radians, brought into [-pi, pi]."""
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))


def largest(values: Floats) -> float:
    """The greatest value, or NaN if there is one. On a short array, `max` takes thrice as long."""
    return float(values[values.argmax()])


def shrink(values: Floats, by: Floats | float) -> Floats:
    """Each value moved toward zero by so much, and no further than zero."""
    return values - np.minimum(np.maximum(values, -by), by)


def limits(pair: Any, size: int, name: str) -> tuple[Floats, Floats]:
    """A (lower, upper) pair as two vectors. None stands for no limit."""
    try:
        low, high = (None, None) if pair is None else pair
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a pair (lower, upper).") from None
    lower = as_vector(-np.inf if low is None else low, size, f"{name}: lower", infinite=True)
    upper = as_vector(np.inf if high is None else high, size, f"{name}: upper", infinite=True)
    for i in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
        raise InputError(
            f"{name} are infeasible at index {i}: lower is {lower[i]:g} and upper is {upper[i]:g}."
        )
    return lower, upper


def sums(groups: Ints, values: Floats, size: int) -> Floats:
    """The sum of the values in each of `size` groups."""
    return np.bincount(groups, values, size).astype(float, copy=False)
