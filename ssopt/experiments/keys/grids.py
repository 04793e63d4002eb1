"""Grids: one scenario or estimator for each combination of some keys' values."""

import itertools
import re
from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import Field

from ssopt.errors import InputError
from ssopt.experiments.keys.names import as_table

Grid = dict[str, Annotated[list[Any], Field(min_length=1)]]
PARTS = ("loss", "extend", "solver", "dynamics")
_NAMED = (*PARTS, "model", "assumed", "generator")


def points(grid: Grid) -> Iterator[dict[str, Any]]:
    return (dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values()))


def placed(keys: dict[str, Any], point: dict[str, Any]) -> dict[str, Any]:
    """The keys with the point put in. A dot in its keys leads into a table."""
    for path, value in point.items():
        table, _, rest = path.partition(".")
        if rest:
            inner = keys.get(table) or {}
            if not isinstance(inner := as_table(inner) if table in _NAMED else inner, dict):
                raise InputError(f"The grid's key {path!r} needs {table} to be a table.")
            value = placed(inner, {rest: value})
        keys = keys | {table: value}
    return keys


def point_label(name: str, point: dict[str, Any]) -> str:
    """The name with "{key}" filled in, and the other keys after it."""
    label = name
    for path, value in point.items():
        label = label.replace(f"{{{path}}}", str(value))
    rest = [f"{path}={value}" for path, value in point.items() if f"{{{path}}}" not in name]
    return label + (f" ({', '.join(rest)})" if rest else "")


def family_label(name: str, point: dict[str, Any], varied: str) -> str:
    """What the points that differ only in one key share of their labels."""
    field = rf"(\w+ ?= ?)?\{{{re.escape(varied)}\}}"
    for pattern in (rf"\({field}\)", rf", ?{field}", rf"{field}, ?", field):
        name = re.sub(pattern, "", name)
    others = {key: value for key, value in point.items() if key != varied}
    return " ".join(point_label(name, others).split())
