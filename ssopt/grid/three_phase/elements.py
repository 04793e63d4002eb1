"""From a feeder's tables to the primitive admittances of its elements."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssopt.arrays import Complexes, Ints, Mask
from ssopt.grid.three_phase.phases import CONDUCTORS, WIDTH, conductors
from ssopt.grid.three_phase.tables import Tables
from ssopt.grid.three_phase.transformers import primitive


class Primitives(NamedTuple):
    """Element `element[k]` takes the current y[k] V at node `row[k]`, for V at node `column[k]`."""

    element: Ints
    row: Ints
    column: Ints
    y: Complexes

    def among(self, chosen: Mask) -> "Primitives":
        return Primitives(
            self.element[chosen], self.row[chosen], self.column[chosen], self.y[chosen]
        )


def primitives(tables: Tables) -> tuple[Primitives, Ints]:
    """Those in service, in siemens and by the nodes' keys; and the keys of all elements' nodes."""
    none = np.zeros(0, int)
    parts, keys, first = [Primitives(none, none, none, np.zeros(0, complex))], [], 0
    makers = _lines, _switches, _transformers, _capacitors, _admittances
    for name, make in zip(_TABLES, makers, strict=True):
        table = tables.frames[name]
        closed = table.get("in_service", pd.Series(True, table.index)).to_numpy()
        for part in make(tables) if len(table) else ():
            keys += [part.row, part.column]
            used = part.among(closed[part.element] & (part.y != 0))
            parts.append(used._replace(element=first + used.element))
        first += len(table)
    joined = Primitives(*map(np.concatenate, zip(*parts, strict=True)))
    return joined, np.flatnonzero(np.bincount(np.concatenate([parts[0].row, *keys])))


_TABLES = "lines", "switches", "transformers", "capacitors", "admittances"


def _blocks(rows: Ints, keys: Ints, Y: Complexes) -> Primitives:
    """For each of these rows of a table, a square matrix on its row of nodes."""
    size = keys.shape[1]
    Y = np.broadcast_to(Y, (len(rows), size, size))
    row, column = keys.repeat(size, axis=1), np.tile(keys, size)
    return Primitives(rows.repeat(size**2), row.ravel(), column.ravel(), Y.ravel())


def _both_ends(f: Ints, t: Ints, own: tuple[int, ...]) -> Ints:
    return np.hstack([WIDTH * end[:, None] + np.array(own) for end in (f, t)])


def _lines(tables: Tables) -> Iterator[Primitives]:
    """Each is a pi, with half of its charging at either end."""
    (f, t), length = tables.ends("lines"), tables.column("lines", "length")
    tables.require_positive("lines", "length")
    codes, (code, used) = _line_codes(tables), pd.factorize(tables.column("lines", "code"))
    tables.forbid("lines", "code", ~np.isin(used, list(codes))[code], "there is no line code {}")
    for own, chosen in tables.groups("lines", "phases"):
        rows = np.flatnonzero(chosen)
        kinds, kind = np.unique(code[rows], return_inverse=True)
        Z, B = np.array([_matrices(codes[used[k]], own) for k in kinds]).swapaxes(0, 1)
        singular = np.isin(code, kinds[~(np.linalg.cond(Z) < 1e12)]) & chosen
        why = f"the code {{}} lacks an impedance for some of {''.join(CONDUCTORS[list(own)])}"
        tables.forbid("lines", "code", singular, why)
        span = length[rows, None, None]
        series, shunt = np.linalg.inv(Z)[kind] / span, 0.5e-6j * B[kind] * span
        Y = np.block([[series + shunt, -series], [-series, series + shunt]])
        yield _blocks(rows, _both_ends(f[rows], t[rows], own), Y)


# By two conductors, or by a sequence's number: an impedance and a susceptance.
_Code = dict[tuple[int, int] | int, tuple[complex, float]]


def _line_codes(tables: Tables) -> dict[str, _Code]:
    table, codes = tables.frames["line_codes"], dict[str, _Code]()
    tables.require_positive("line_codes", "per")
    for i, (name, entry, r, x, b, per) in enumerate(table.iloc[:, :6].itertuples(index=False)):
        here, code = np.arange(len(table)) == i, codes.setdefault(name, {})
        halves = conductors(entry[: len(entry) // 2]) + conductors(entry[len(entry) // 2 :])
        sequence = {"positive": 1, "zero": 0}.get(entry)
        why = "{} is not a pair of conductors such as aa or ab, nor positive or zero"
        tables.forbid("line_codes", "entry", here & (sequence is None and len(halves) != 2), why)
        key = (min(halves), max(halves)) if sequence is None else sequence
        clash = key in code or any(type(other) is not type(key) for other in code)
        why = "{} is given twice, or entries by phase and by sequence are mixed in its code"
        tables.forbid("line_codes", "entry", here & clash, why)
        code[key] = complex(r, x) / per, b / per
    halved = [name for name, code in codes.items() if (0 in code) != (1 in code)]
    why = "the code {} needs both its positive and its zero sequence"
    tables.forbid("line_codes", "code", table["code"].isin(halved).to_numpy(), why)
    return codes


def _matrices(code: _Code, own: tuple[int, ...]) -> Complexes:
    """The impedance and the susceptance of a unit length, on these conductors."""
    if 1 in code:
        return np.array([by_sequence(*both, len(own)) for both in zip(code[1], code[0])])  # noqa: B905
    cells = [[code.get((min(i, j), max(i, j)), (0, 0)) for j in own] for i in own]
    return np.array(cells, complex).transpose(2, 0, 1)


def by_sequence(positive: complex, zero: complex, size: int) -> Complexes:
    """The matrix of a transposed element, on so many of its phases."""
    return np.eye(size, dtype=complex) * positive + (zero - positive) / 3


def _switches(tables: Tables) -> Iterator[Primitives]:
    (f, t), r = tables.ends("switches"), tables.column("switches", "r")
    tables.require_positive("switches", "r")
    for own, chosen in tables.groups("switches", "phases"):
        rows = np.flatnonzero(chosen)
        Y = np.kron([[1, -1], [-1, 1]], np.eye(len(own), dtype=complex)) / r[rows, None, None]
        yield _blocks(rows, _both_ends(f[rows], t[rows], own), Y)


def _transformers(tables: Tables) -> Iterator[Primitives]:
    name = "transformers"
    table, (f, t) = tables.frames[name], tables.ends(name)
    tables.require_positive(name, "kva", "tap")
    tables.require_positive(name, "from_kv", "to_kv", "r", or_zero=True)
    z = (table["r"] + 1j * table["x"]).to_numpy()
    tables.forbid(name, "x", z == 0, "this transformer has no impedance; give it a small x")
    for column in "rx":
        why = "{} is too large for per unit; write 0.04 for 4%"
        tables.forbid(name, column, np.abs(tables.column(name, column)) >= 1, why)
    connection, kva, tap = (tables.column(name, c) for c in ("connection", "kva", "tap"))
    rated = [tables.column(name, column) for column in ("from_kv", "to_kv")]
    for own, chosen in tables.groups(name, "phases"):
        for i in np.flatnonzero(chosen).tolist():
            # A split-phase bus's base is that of three phases with the same voltage to ground.
            split = 2 / 3**0.5 if "tap" in connection[i].lower() else 1.0
            kv = rated[0][i] or tables.base_kv[f[i]], rated[1][i] or split * tables.base_kv[t[i]]
            try:
                far, Y = primitive(connection[i], own, kva[i], (kv[0], kv[1] * tap[i]), z[i])
            except ValueError as error:
                tables.forbid(name, "connection", np.arange(len(table)) == i, str(error))
            keys = np.r_[WIDTH * f[i] + np.array(own), WIDTH * t[i] + np.array(far)]
            yield _blocks(np.array([i]), keys[None], Y)


def _capacitors(tables: Tables) -> Iterator[Primitives]:
    """Each is rated at its bus's base voltage."""
    row, one, other = tables.legs("capacitors")
    mvar = tables.column("capacitors", "kvar")[row] / np.bincount(row)[row] / 1000
    between = (other >= 0) & (other % WIDTH < 3)
    y = 1j * mvar * np.where(between, 1, 3) / tables.base_kv[one // WIDTH] ** 2
    yield Primitives(row[other < 0], one[other < 0], one[other < 0], y[other < 0])
    both = other >= 0
    Y = np.array([[1, -1], [-1, 1]]) * y[both, None, None]
    yield _blocks(row[both], np.column_stack([one, other])[both], Y)


def _admittances(tables: Tables) -> Iterator[Primitives]:
    name = "admittances"
    element = pd.factorize(tables.column(name, "element"))[0]
    row, column = tables.keys(name, "bus", "phase"), tables.keys(name, "to_bus", "to_phase")
    cells = pd.MultiIndex.from_arrays([element, row, column])
    tables.forbid(name, "element", cells.duplicated(), "{} has this entry twice")
    y = tables.column(name, "g") + 1j * tables.column(name, "b")
    # Half of a symmetric matrix would quietly be another element.
    lone = ~pd.MultiIndex.from_arrays([element, column, row]).isin(cells) & (y != 0)
    tables.forbid(
        name, "element", lone, "{} lacks this entry's mirror image; give the whole matrix"
    )
    yield Primitives(element, row, column, y)
