"""The functions and constants that a case file may use. Nothing else can be called."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssopt.io.networks.matpower.values import (
    Budget,
    Unfollowable,
    array,
    copied,
    is_cell,
    numeric,
    one_number,
    paired,
    real,
    scalar,
    truth,
)
from ssopt.io.tables.cells import quote

# Each table's columns, in order.
COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
    "LAM_P LAM_Q MU_VMAX MU_VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN "
    "QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
    "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
    "gencost": "MODEL STARTUP SHUTDOWN NCOST COST",
    "dcline": "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT "
    "LOSS0 LOSS1 MU_PMIN MU_PMAX MU_QMINF MU_QMAXF MU_QMINT MU_QMAXT",
}
# What MATPOWER's index functions return. It is not always in the order of the columns.
_INDICES = {
    "idx_bus": [1, 2, 3, 4, *range(1, 18)],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_cost": [1, 2, *range(1, 6)],
}
_CONSTANTS = {
    "pi": math.pi,
    "Inf": math.inf,
    "inf": math.inf,
    "NaN": math.nan,
    "nan": math.nan,
    "eps": 2.0**-52,
    "nargin": 0.0,
    "true": True,
    "false": False,
}
_MAY_BE_COMPLEX: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt,
    "log": np.log,
    "log10": np.log10,
    "asin": np.arcsin,
    "acos": np.arccos,
    "asind": lambda x: np.degrees(np.arcsin(x)),
    "acosd": lambda x: np.degrees(np.arccos(x)),
}
_EACH: dict[str, Callable[..., Any]] = _MAY_BE_COMPLEX | {
    "abs": np.abs,
    "sign": np.sign,
    "exp": np.exp,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "atan": np.arctan,
    "sind": lambda x: np.sin(np.radians(x)),
    "cosd": lambda x: np.cos(np.radians(x)),
    "tand": lambda x: np.tan(np.radians(x)),
    "atand": lambda x: np.degrees(np.arctan(x)),
    "deg2rad": np.radians,
    "rad2deg": np.degrees,
    "floor": np.floor,
    "ceil": np.ceil,
    "fix": np.trunc,
    "round": lambda x: np.trunc(x) + np.sign(x) * (np.abs(x - np.trunc(x)) >= 0.5),
    "isinf": np.isinf,
    "isnan": np.isnan,
}


@dataclass(frozen=True)
class Handle:
    """@name"""

    name: str


def _numbered(names: str) -> dict[str, np.ndarray]:
    return {name: scalar(k) for k, name in enumerate(names.split(), 1)}


def defined_constants() -> dict[str, np.ndarray]:
    """The variables that `define_constants` sets."""
    groups = [COLUMNS[table] for table in ("bus", "gen", "branch", "gencost")]
    groups += ["PQ PV REF NONE", "PW_LINEAR POLYNOMIAL"]
    return {name: k for group in groups for name, k in _numbered(group).items()}


def require_known(name: str) -> None:
    if not any(name in known for known in (_INDICES, _CONSTANTS, _EACH, _OTHERS)):
        raise Unfollowable(f"{quote(name)} is neither a variable nor a function that ssopt knows")


def call(name: str, arguments: list[Any], budget: Budget, outputs: int = 1) -> list[Any]:
    """The function's first `outputs` results."""
    budget.step()
    for argument in arguments:
        if isinstance(argument, np.ndarray) and name not in ("size", "numel", "length", "isempty"):
            budget.spend(argument.shape)
    if name in _INDICES and not arguments:
        results = [scalar(k) for k in _INDICES[name]]
    elif name in _CONSTANTS and not arguments:
        results = [np.array([[_CONSTANTS[name]]])]
    elif name in _EACH and len(arguments) == 1:
        x = numeric(arguments[0])
        results = [real(_EACH[name](x), x) if name in _MAY_BE_COMPLEX else _EACH[name](x)]
    elif name == "size" and len(arguments) == 1 and outputs == 2:
        results = [scalar(n) for n in _shape(arguments[0])]
    elif name in _OTHERS and _accepts(_OTHERS[name], arguments):
        results = [_OTHERS[name](budget, *arguments)]
    else:
        require_known(name)
        raise Unfollowable(f"{name} with {len(arguments)} arguments is not supported")
    if outputs > len(results):
        raise Unfollowable(f"{name} with {outputs} results is not supported")
    return results[:outputs]


def _accepts(function: Callable[..., Any], arguments: list[Any]) -> bool:
    code = function.__code__
    count = len(arguments) + 1
    if code.co_flags & inspect.CO_VARARGS:
        return count >= code.co_argcount
    return code.co_argcount - len(function.__defaults__ or ()) <= count <= code.co_argcount


def _shape(value: Any) -> tuple[int, ...]:
    if isinstance(value, str):
        return (int(bool(value)), len(value))
    return value.shape if isinstance(value, np.ndarray) else (1, 1)


def _size(_: Budget, value: Any, dimension: Any = None) -> np.ndarray:
    shape = np.array([_shape(value)], dtype=float)
    if dimension is None:
        return shape
    if one_number(dimension) not in (1, 2):
        raise Unfollowable("a matrix has the dimensions 1 and 2")
    return shape[:, [int(one_number(dimension)) - 1]]


def _counts(rows: Any, columns: Any) -> list[int]:
    counts = numeric(rows).ravel()[:3].tolist()
    counts = counts * (3 - len(counts)) if columns is None else [*counts, one_number(columns)]
    if len(counts) != 2 or not all(n.is_integer() for n in counts):
        raise Unfollowable("a size must be one or two whole numbers")
    return [max(int(n), 0) for n in counts]


def _repmat(budget: Budget, value: Any, rows: Any, columns: Any = None) -> np.ndarray:
    counts = _counts(rows, columns)
    budget.spend(counts)
    budget.spend([n * k for n, k in zip(array(value).shape, counts, strict=True)], is_cell(value))
    return np.tile(value, counts)


def _find(_: Budget, value: Any) -> np.ndarray:
    found = np.flatnonzero(numeric(value).ravel("F")) + 1.0
    return found[None, :] if len(value) == 1 else found[:, None]


def _reduction(function: Callable[..., Any], both: Any = None) -> Callable[..., Any]:
    """Down the columns, or along a row vector. `both` is the form that takes two arguments."""

    def reduce(budget: Budget, a: Any, b: Any = None) -> np.ndarray:
        if b is not None and both is not None:
            return paired(both, a, b, budget)
        if b is not None and one_number(b) not in (1, 2):
            raise Unfollowable("a matrix has the dimensions 1 and 2")
        a = numeric(a)
        if both is not None and not a.size:
            return np.zeros((0, 0))
        if b is None and a.shape == (0, 0):
            a = a.reshape(0, 1)
        axis = int(len(a) == 1) if b is None else int(one_number(b)) - 1
        return function(a, axis=axis, keepdims=True)

    return reduce


def _struct(_: Budget, *pairs: Any) -> dict[str, Any]:
    names, fields = pairs[::2], pairs[1::2]
    if len(pairs) % 2 or not all(isinstance(n, str) for n in names) or any(map(is_cell, fields)):
        raise Unfollowable("struct takes names and values that are not cells")
    return dict(zip(names, fields, strict=True))


def _cells(budget: Budget, source: np.ndarray, make: Callable[[Any], Any]) -> np.ndarray:
    budget.spend(source.shape, cells=True)
    result = np.empty(source.shape, dtype=object)
    for at in np.ndindex(source.shape):
        result[at] = make(source[at])
    return result


def _cellfun(budget: Budget, function: Any, cells: Any, option: Any, uniform: Any) -> np.ndarray:
    named = isinstance(option, str) and option.lower() == "uniformoutput"
    if not (isinstance(function, Handle) and is_cell(cells) and named and not truth(uniform)):
        raise Unfollowable("only cellfun(@name, cells, 'UniformOutput', false) is supported")
    return _cells(budget, cells, lambda x: copied(call(function.name, [x], budget)[0], budget))


def _num2str(_: Budget, value: Any) -> str:
    x = one_number(value)
    if not math.isfinite(x):
        return str(x).replace("inf", "Inf").replace("nan", "NaN")
    return f"{x:.0f}" if x.is_integer() else f"{x:.{max(math.floor(math.log10(abs(x))) + 5, 5)}g}"


_OTHERS: dict[str, Callable[..., Any]] = {
    "idx_dcline": lambda _: _numbered(COLUMNS["dcline"]),
    "size": _size,
    "numel": lambda _, x: scalar(math.prod(_shape(x))),
    "length": lambda _, x: scalar(max(_shape(x)) if all(_shape(x)) else 0),
    "isempty": lambda _, x: np.array([[not all(_shape(x))]]),
    "zeros": lambda budget, m, n=None: _repmat(budget, scalar(0), m, n),
    "ones": lambda budget, m, n=None: _repmat(budget, scalar(1), m, n),
    "repmat": _repmat,
    "find": _find,
    "sum": _reduction(np.sum),
    "any": _reduction(lambda x, **along: np.any(np.abs(x) > 0, **along)),  # NaN does not count
    "all": _reduction(np.all),
    "max": _reduction(np.fmax.reduce, np.fmax),
    "min": _reduction(np.fmin.reduce, np.fmin),
    "ismember": lambda _, x, among: np.isin(numeric(x), numeric(among)),
    "struct": _struct,
    "num2cell": lambda budget, x: _cells(budget, numeric(x), scalar),
    "cellfun": _cellfun,
    "num2str": _num2str,
}
