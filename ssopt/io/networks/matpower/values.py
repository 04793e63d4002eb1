"""MATLAB's values and what can be done with them, within a budget.

A number is a 2-D array of floats or booleans, text is a str, a cell array is a 2-D array of
objects, and a struct is a dict.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

MAX_BYTES = 250_000_000
MAX_NESTING = 64
MAX_ROWS = 3_000_000
MAX_ELEMENTS = 30_000_000
MAX_WORK = 200_000_000
MAX_STEPS = 1_000_000
ALL = slice(None)  # a bare colon as an index
_CELL_COST = 100  # a cell is a Python object, and takes about as long as this many floats

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
}


class Unfollowable(Exception):
    """Why a statement cannot be followed. Whoever runs the statement adds its place."""


class Budget:
    """What a file has cost so far. A short file can ask for any amount of time and memory."""

    def __init__(self) -> None:
        self._work = self._steps = 0

    def step(self) -> None:
        self._steps += 1
        if self._steps > MAX_STEPS:
            raise Unfollowable(f"the file takes more than the limit of {MAX_STEPS:,} steps")

    def spend(self, shape: Sequence[int], cells: bool = False) -> None:
        """Call before making an array of this shape."""
        size = math.prod(shape)
        if max(size, *shape) > MAX_ELEMENTS:
            raise Unfollowable(f"a matrix is larger than the limit of {MAX_ELEMENTS:,} elements")
        self._work += size * (_CELL_COST if cells else 1)
        if self._work > MAX_WORK:
            raise Unfollowable(f"the file computes more than the limit of {MAX_WORK:,} numbers")


def scalar(number: float) -> np.ndarray:
    return np.array([[number]], dtype=float)


def boxed(value: Any) -> np.ndarray:
    """A cell array of one cell."""
    cell = np.empty((1, 1), dtype=object)
    cell[0, 0] = value
    return cell


def is_cell(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def array(value: Any) -> np.ndarray:
    if not isinstance(value, np.ndarray):
        raise Unfollowable("a matrix is needed here")
    return value


def numeric(value: Any) -> np.ndarray:
    if not isinstance(value, np.ndarray) or is_cell(value):
        raise Unfollowable("a number is needed here")
    return value.astype(float, copy=False)


def one_number(value: Any) -> float:
    if numeric(value).size != 1:
        raise Unfollowable(f"one number is needed here, not a {_size(value)} matrix")
    return float(value.item())


def logical(value: Any) -> np.ndarray:
    if np.isnan(numeric(value)).any():
        raise Unfollowable("NaN is neither true nor false")
    return value != 0


def truth(value: Any) -> bool:
    return bool(logical(value).all() and value.size)


def _size(value: np.ndarray) -> str:
    return "{} by {}".format(*value.shape)


def copied(value: Any, budget: Budget, depth: int = 0) -> Any:
    """A copy that shares nothing, since MATLAB assigns by value and we change arrays in place."""
    if depth > MAX_NESTING:
        raise Unfollowable(f"values are nested deeper than the limit of {MAX_NESTING}")
    if isinstance(value, dict):
        budget.spend([len(value)], cells=True)
        return {name: copied(field, budget, depth + 1) for name, field in value.items()}
    if not isinstance(value, np.ndarray):
        return value
    budget.spend(value.shape, is_cell(value))
    result = value.copy()
    if is_cell(value):
        flat = result.reshape(-1)
        for k, item in enumerate(flat):
            if not isinstance(item, str):
                flat[k] = copied(item, budget, depth + 1)
    return result


def real(result: np.ndarray, *arguments: np.ndarray) -> np.ndarray:
    """Where numpy gives NaN for a root or a logarithm, MATLAB gives a complex number."""
    fresh = np.isnan(result)
    for argument in arguments:
        fresh &= ~np.isnan(argument)
    if fresh.any():
        raise Unfollowable("the result is a complex number")
    return result


def paired(function: Callable[..., Any], a: Any, b: Any, budget: Budget) -> np.ndarray:
    a, b = numeric(a), numeric(b)
    try:
        budget.spend(a.shape if a.shape == b.shape else np.broadcast_shapes(a.shape, b.shape))
    except ValueError:
        raise Unfollowable(f"the sizes {_size(a)} and {_size(b)} do not agree") from None
    return function(a, b)


def binary(operator: str, a: Any, b: Any, budget: Budget) -> np.ndarray:
    a, b = numeric(a), numeric(b)
    if operator == "*" and a.size != 1 and b.size != 1:
        if a.shape[1] != b.shape[0]:
            raise Unfollowable(f"cannot multiply {_size(a)} and {_size(b)}; is .* meant?")
        budget.spend((a.shape[0], max(a.shape[1], 1), b.shape[1]))
        return a @ b
    if operator in ("/", "^") and (b.size != 1 or (operator == "^" and a.size != 1)):
        raise Unfollowable(f"{operator} on matrices is not supported; is .{operator} meant?")
    if operator in ("&", "|"):
        a, b = logical(a), logical(b)
    result = paired(_ELEMENTWISE.get(operator) or _ELEMENTWISE["." + operator], a, b, budget)
    return real(result, a, b) if "^" in operator else result


def span(start: float, step: float, stop: float, budget: Budget) -> np.ndarray:
    """start:step:stop"""
    if not math.isfinite(start + step + stop):
        raise Unfollowable("a range needs finite numbers")
    steps = min(max((stop - start) / step, -1.0), 1e18) if step else -1.0
    count = math.floor(steps + 4e-16 * max(1.0, steps)) + 1  # so that 0:0.1:0.3 has four
    budget.spend([count])
    return (start + step * np.arange(count))[None, :]


def joined(parts: list[Any], axis: int, budget: Budget) -> Any:
    """[a; b] along axis 0, [a, b] along axis 1."""
    if len(parts) == 1:
        return parts[0]
    if parts and axis == 1 and all(isinstance(part, str) for part in parts):
        budget.spend([sum(map(len, parts))])
        return "".join(parts)
    cells = any(map(is_cell, parts))
    parts = [part for part in parts if not isinstance(part, np.ndarray) or part.size]
    if not parts:
        return np.zeros((0, 0), dtype=object if cells else float)
    if cells:
        parts = [part if is_cell(part) else boxed(part) for part in parts]
    if not all(isinstance(part, np.ndarray) for part in parts):
        raise Unfollowable("text or a struct cannot be part of a matrix")
    if len({part.shape[1 - axis] for part in parts}) > 1:
        raise Unfollowable(f"cannot join matrices of different {('widths', 'heights')[axis]}")
    budget.spend([sum(part.size for part in parts)], cells)
    return np.concatenate(parts, axis)


def _positions(index: Any, length: int, budget: Budget, grow: bool = False) -> np.ndarray:
    """An index as positions from zero."""
    budget.spend([length] if index is ALL else array(index).shape)
    if index is ALL:
        return np.arange(length)
    flat = numeric(index).ravel("F")
    if index.dtype == bool:
        flat = np.flatnonzero(flat) + 1.0
    bad = ~((flat >= 1) & (flat == np.floor(flat)))
    if bad.any():
        raise Unfollowable(f"an index must be a whole number from 1, not {flat[bad][0]:g}")
    if flat.max(initial=0) > (MAX_ELEMENTS if grow else length):
        raise Unfollowable(f"the index {flat.max():g} is beyond the end, which is at {length}")
    return flat.astype(np.intp) - 1


def indexed(value: Any, indices: list[Any], budget: Budget) -> np.ndarray:
    """value(i) or value(i, j)"""
    matrix = array(value)
    if len(indices) == 2:
        rows, columns = map(_positions, indices, matrix.shape, [budget] * 2)
        budget.spend((len(rows), len(columns)), is_cell(matrix))
        return matrix[rows[:, None], columns]
    (index,) = indices
    at = _positions(index, matrix.size, budget)
    taken = matrix[np.divmod(at, max(len(matrix), 1))[::-1]]
    if index is ALL:
        return taken[:, None]
    if matrix.size > 1 and 1 in matrix.shape and 1 in index.shape:  # a vector keeps its direction
        return taken[None, :] if len(matrix) == 1 else taken[:, None]
    if index.dtype == bool:
        return taken[None, :] if len(index) == 1 else taken[:, None]
    return taken.reshape(index.shape, order="F")


def assigned(target: Any, indices: list[Any], value: Any, budget: Budget) -> np.ndarray:
    """target(i) = value or target(i, j) = value, in place unless the target must grow."""
    matrix, value = array(target), array(value)
    if is_cell(matrix) != is_cell(value) and matrix.size:
        raise Unfollowable("cells and numbers cannot be mixed")
    if len(indices) == 2:
        lengths = matrix.shape if any(matrix.shape) else value.shape
        rows, columns = map(_positions, indices, lengths, [budget] * 2, [True] * 2)
        rows, shape = rows[:, None], (len(rows), len(columns))
        fits = [n for n in shape if n != 1] == [n for n in value.shape if n != 1]
    else:
        grows = 1 in matrix.shape or not matrix.size
        at = _positions(indices[0], matrix.size, budget, grows)[:, None]
        columns, rows = np.divmod(at, max(len(matrix), 1))
        if grows and len(matrix) > 1:
            rows, columns = at, 0 * at
        shape = (len(at), 1)
        fits = value.size == len(at)
    if value.size != 1 and not fits:
        raise Unfollowable(f"a {_size(value)} matrix does not fit {shape[0]} by {shape[1]} places")
    budget.spend(shape, is_cell(value))
    needed = [int(at.max(initial=-1)) + 1 for at in (rows, columns)]
    size = tuple(map(max, needed, matrix.shape))
    kind = matrix.dtype if matrix.size else value.dtype
    value = logical(value) if kind == np.bool_ else value
    if size != matrix.shape or kind != matrix.dtype:
        budget.spend(size, is_cell(value))
        larger = np.full(size, "" if is_cell(value) else 0, dtype=kind)
        larger[: matrix.shape[0], : matrix.shape[1]] = matrix
        matrix = larger
    matrix[rows, columns] = value if value.size == 1 else value.reshape(shape, order="F")
    return matrix


def deleted(target: Any, indices: list[Any], budget: Budget) -> np.ndarray:
    """target(i, :) = [], target(:, j) = [], or vector(i) = []"""
    matrix = array(target)
    if len(indices) == 2 and any(index is ALL for index in indices):
        axis = int(indices[1] is not ALL)
        index = indices[axis]
    elif len(indices) == 1 and 1 in matrix.shape:
        axis, index = int(len(matrix) == 1), indices[0]
    else:
        raise Unfollowable("only whole rows or columns can be deleted")
    budget.spend(matrix.shape)
    return np.delete(matrix, _positions(index, matrix.shape[axis], budget), axis)
