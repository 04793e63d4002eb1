"""Mistakes in a network's tables, found row by row so that each reader can name the place."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ssopt.arrays import Mask
from ssopt.errors import InputError
from ssopt.io.tables.cells import Table

Columns = Mapping[str, np.ndarray]
_BUS_NUMBERS = ("bus", "from_bus", "to_bus", "fused_with")


class Fault(NamedTuple):
    table: str
    column: str
    rows: Mask
    why: str  # {} stands for the cell


def faults(tables: Mapping[str, Columns]) -> Iterator[Fault]:
    """The tables are `buses`, `branches` and any others that name buses, as Network has them."""
    return (fault for fault in _tests(tables) if fault.rows.any())


def _tests(tables: Mapping[str, Columns]) -> Iterator[Fault]:
    buses, branches = tables["buses"], tables["branches"]
    own = buses["bus"]
    known = np.r_[own, tables["aliases"]["bus"]] if "aliases" in tables else own
    again = np.ones(len(known), dtype=bool)
    again[np.unique(known, return_index=True)[1]] = False
    for name, table in tables.items():
        for column, values in table.items():
            if values.dtype.kind != "f":
                continue
            finite = np.isfinite(values)
            yield Fault(name, column, ~finite, "a finite number is needed here")
            if column not in _BUS_NUMBERS:
                continue
            if column == "bus" and name in ("buses", "aliases"):
                whole = (values == np.round(values)) & (values >= 0) & (values < 2**53)
                yield Fault(name, column, finite & ~whole, "{} is not a whole number from 0")
                twice = again[: len(own)] if name == "buses" else again[len(own) :]
                yield Fault(name, column, finite & twice, "bus {} is defined twice")
            elif np.isfinite(known).all():
                lost = ~np.isin(values, own if column == "fused_with" else known)
                yield Fault(name, column, finite & lost, "the bus table has no bus {}")

    yield Fault("buses", "base_kv", buses["base_kv"] < 0, "a base voltage cannot be negative")
    isolated = own[buses["type"] == "isolated"]
    closed = branches["in_service"] != 0
    closed &= ~np.isin(branches["from_bus"], isolated) & ~np.isin(branches["to_bus"], isolated)
    yield Fault(
        "branches",
        "x",
        closed & (branches["r"] == 0) & (branches["x"] == 0),
        "this branch has no impedance; give it a small x, or merge its buses",
    )
    yield Fault("branches", "ratio", closed & (branches["ratio"] < 0), "the ratio {} is negative")


def check_all(tables: Mapping[str, Table]) -> None:
    """Raise one error for the mistakes noted in all these tables."""
    messages = []
    for table in tables.values():
        try:
            table.check()
        except InputError as error:
            messages.append(str(error))
    if messages:
        raise InputError("\n".join(messages))
