"""A network as a folder of CSV tables."""

import os
import re
import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssopt.errors import InputError, listing, notice
from ssopt.grid import tables as schema
from ssopt.grid.network import Network
from ssopt.grid.three_phase.tables import COLUMNS as FEEDER_COLUMNS
from ssopt.io.networks import folder_headers as case_headers
from ssopt.io.networks.checks import check_all, faults
from ssopt.io.networks.matpower.values import MAX_BYTES
from ssopt.io.tables import text
from ssopt.io.tables.cells import Table, empty
from ssopt.io.tables.read import read_table
from ssopt.io.tables.write import write_table

_COLUMNS: dict[str, dict[str, Any]] = {
    "case": {"name": "", "base_mva": float},
    "buses": schema.BUS_COLUMNS,
    "branches": schema.BRANCH_COLUMNS | dict.fromkeys(schema.ASYMMETRY_COLUMNS, 0.0),
    "generators": schema.GENERATOR_COLUMNS,
    "aliases": {"bus": int, "fused_with": int},
}
_REQUIRED = ("case", "buses", "branches")
FLAGS = dict.fromkeys(("1", "true", "yes", "on"), True)
FLAGS |= dict.fromkeys(("0", "false", "no", "off"), False)
_TYPES = {name: name for name in schema.BUS_TYPES} | {"slack": "ref", "swing": "ref"}
_TYPES |= {str(code): name for code, name in enumerate(schema.BUS_TYPES, 1)}


def read_folder(folder: Path) -> Network:
    files = {name: path for name, path in folder_tables(folder).items() if name in _COLUMNS}
    if missing := [f"{name}.csv" for name in _REQUIRED if name not in files]:
        hint = " It has the columns name and base_mva." * (missing == ["case.csv"])
        raise InputError(f"The case folder {folder} has no {listing(missing)}.{hint}")
    if "generators" not in files:
        notice(f"{folder} has no generators.csv, so its network has no generators.")
    sheets = {name: _Sheet(path, name) for name, path in files.items()}
    case = sheets.pop("case")
    about = case.values(1.0)
    case.table.check()
    if len(case.table) != 1 or not about["base_mva"][0] > 0:
        raise InputError(f"{files['case']} must have one row, with a base_mva above zero.")
    base = float(about["base_mva"][0])

    tables = {name: sheet.values(base) for name, sheet in sheets.items()}
    ratio = tables["branches"]["ratio"]
    tables["branches"]["ratio"] = np.where(ratio == 0, 1.0, ratio)  # MATPOWER's mark for a line
    for name, column, rows, why in faults(tables):
        table, j = sheets[name].table, sheets[name].at.get(column)
        table.fault(rows if j is None else rows & ~table.faulty(j), j, why)
    check_all({name: sheet.table for name, sheet in sheets.items()})
    for sheet in sheets.values():
        sheet.warn_of_unread()

    aliases = tables.pop("aliases", dict.fromkeys(_COLUMNS["aliases"], np.zeros(0)))
    fused = {int(a): int(b) for a, b in zip(aliases["bus"], aliases["fused_with"], strict=True)}
    whole = {name: columns | sheets[name].extras() for name, columns in tables.items()}
    try:
        name = about["name"][0] or folder.resolve().name
        return Network(**whole, base_mva=base, name=name, aliases=fused, keep_open=False)
    except InputError as error:
        raise InputError(f"{folder}: {error}") from None


def folder_tables(folder: Path) -> dict[str, Path]:
    """The tables that a network or a feeder may have, by name."""
    try:
        found = {path.name.lower(): path for path in sorted(folder.iterdir())}
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}.") from None
    return {
        name: found[f"{name}.csv"] for name in _COLUMNS | FEEDER_COLUMNS if f"{name}.csv" in found
    }


class _Sheet:
    """One file, and where in it each of our columns is."""

    def __init__(self, path: Path, name: str) -> None:
        self._columns = _COLUMNS[name]
        if path.is_file():
            text.check_size(path.stat().st_size, path, MAX_BYTES)
        self.table: Table = read_table(path, case_headers.spellings(self._columns))
        self._found, self._others = case_headers.find_columns(self.table, self._columns)
        self.at = {column: found.at for column, found in self._found.items()}

    def warn_of_unread(self) -> None:
        table = self.table
        unread = {
            header or f"column {j + 1}": table.columns[j].to_pandas()
            for j, header in enumerate(table.headers)
            if header in self._others or (j > 1 and j not in self.at.values())
        }
        defaulted = {
            case_headers.header(column): (
                empty(table.columns[self.at[column]]) if column in self.at else np.True_
            )
            for column in schema.defaultable(self._columns)
        }
        schema.warn_of_unread(table.source, unread, defaulted)

    def values(self, base_mva: float) -> dict[str, np.ndarray]:
        """Our columns in per unit, with defaults for what is empty. Mistakes are noted."""
        kinds = {c: d if isinstance(d, type) else type(d) for c, d in self._columns.items()}
        numeric = [c for c in self.at if kinds[c] in (int, float)]
        numbers = dict(
            zip(numeric, self.table.numbers(*(self.at[c] for c in numeric)), strict=True)
        )
        result = {}
        for column, default in self._columns.items():
            if column in numbers:
                with np.errstate(over="ignore"):
                    values = self._found[column].converted(column, numbers[column], base_mva)
                if not isinstance(default, type):
                    blank = empty(self.table.columns[self.at[column]])
                    values = np.where(blank, default, values)
                result[column] = values
            elif column in self.at:
                result[column] = self._words(column, default)
            elif column not in schema.ASYMMETRY_COLUMNS:
                result[column] = np.full(len(self.table), default)
        return result

    def _words(self, column: str, default: Any) -> np.ndarray:
        if not len(self.table):
            return np.full(0, default)
        codes, words = self.table.labels(self.at[column])
        if column == "name":
            return np.array(words, dtype=object)[codes]
        meanings: dict[str, Any] = _TYPES if column == "type" else FLAGS
        plain = [re.sub(r"(?<=\d)[.,]0*$", "", word.lower()) for word in words]
        unknown = np.array([word not in ("", *meanings) for word in plain])
        choices = listing(schema.BUS_TYPES) if column == "type" else "1, 0, true, false"
        self.table.fault(unknown[codes], self.at[column], f"{{}} is not one of {choices}")
        return np.array([meanings.get(word, default) for word in plain])[codes]

    def extras(self) -> dict[str, Any]:
        return {header: own_column(self.table, j) for header, j in self._others.items()}


def own_column(table: Table, j: int) -> Any:
    """A column of the user's own: numbers if all of it is, or else text."""
    values, bad, unclear = table.parse(table.columns[j].cast("string"))
    return table.columns[j].fill_null("").to_pylist() if bad.any() or unclear.any() else values


def write_folder(net: Network, folder: Path) -> None:
    tables = {
        "case": pd.DataFrame({"name": [net.name], "base_mva": [net.base_mva]}),
        "buses": net.buses.reset_index(),
        "branches": net.branches,
        "generators": net.generators,
    }
    if net.aliases:
        tables["aliases"] = pd.DataFrame(net.aliases.items(), columns=list(_COLUMNS["aliases"]))
    if not tables["buses"]["auxiliary"].any():
        del tables["buses"]["auxiliary"]
    replace_folder({name: _for_file(t, name, net.base_mva) for name, t in tables.items()}, folder)


def replace_folder(tables: dict[str, pd.DataFrame], folder: Path) -> None:
    """The folder appears whole or not at all. Only an earlier case folder is ever replaced."""
    target = folder.resolve()
    scratch, old = (target.parent / f".{uuid.uuid4().hex[:12]}.partial" for _ in range(2))
    try:
        if target.exists():
            kind = _COLUMNS if "branches" in tables else {"case": {}} | FEEDER_COLUMNS
            ours = [p for name, p in folder_tables(target).items() if p.is_file() and name in kind]
            if others := sorted({*target.iterdir()} - {*ours}):
                raise InputError(
                    f"Cannot write {folder}: it holds other files "
                    f"({listing((path.name for path in others), 3)}). Choose a new folder."
                )
        scratch.mkdir()
        for name, table in tables.items():
            write_table(table, scratch / f"{name}.csv")
        if target.exists():
            os.rename(target, old)
        os.rename(scratch, target)
    except OSError as error:
        raise InputError(f"Cannot write {folder}: {error.strerror}.") from None
    finally:
        if old.exists() and not target.exists():
            os.rename(old, target)
        for leftover in (scratch, old):
            shutil.rmtree(leftover, ignore_errors=True)


def _for_file(table: pd.DataFrame, name: str, base_mva: float) -> pd.DataFrame:
    ours = [column for column in _COLUMNS[name] if column in table]
    for column in ours:
        if column in schema.POWER_UNITS:
            table[column] = schema.in_megawatts(table[column].to_numpy(), base_mva)
        elif table[column].dtype == bool:
            table[column] = table[column].astype(int)
    return table.rename(columns={column: case_headers.header(column) for column in ours})
