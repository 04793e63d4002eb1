"""A feeder as a folder of CSV tables, which are those of `Feeder` and a case.csv."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssopt.errors import InputError, listing, notice
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.grid.three_phase.tables import COLUMNS, RowError
from ssopt.io.networks.checks import check_all
from ssopt.io.networks.folder import FLAGS, folder_tables, own_column, replace_folder
from ssopt.io.networks.matpower.values import MAX_BYTES
from ssopt.io.tables import text
from ssopt.io.tables.cells import Table, is_missing, key, quote
from ssopt.io.tables.read import read_table

FORMAT = 1
_COLUMNS = COLUMNS | {"case": {"name": "", "base_mva": 1.0, "format": 1.0}}


def is_feeder(folder: Path) -> bool:
    files = folder_tables(folder)
    return "branches" not in files and bool(files.keys() & (COLUMNS.keys() - {"buses"}))


def read_feeder(folder: Path) -> Feeder:
    files = {name: path for name, path in folder_tables(folder).items() if name in _COLUMNS}
    if missing := [f"{name}.csv" for name in ("buses", "sources") if name not in files]:
        raise InputError(f"The feeder's folder {folder} has no {listing(missing)}.")
    if unread := sorted(
        {p for p in folder.iterdir() if p.suffix.lower() == ".csv"} - {*files.values()}
    ):
        notice(
            f"{folder}: {listing(path.name for path in unread)} is not read. A feeder's tables are "
            f"{listing(_COLUMNS)}."
        )
    sheets = {name: _Sheet(path, _COLUMNS[name]) for name, path in files.items()}
    check_all({name: sheet.table for name, sheet in sheets.items()})
    tables = {name: sheet.frame for name, sheet in sheets.items()}
    about: Any = next(
        iter(tables.pop("case", pd.DataFrame()).dropna(axis=1).to_dict("records")), {}
    )
    if about.get("format", FORMAT) > FORMAT:
        raise InputError(f"{folder} was written by a later ssopt, in a format that this one lacks.")
    try:
        name = about.get("name") or folder.resolve().name
        return Feeder(**tables, base_mva=about.get("base_mva", 1.0), name=name)
    except RowError as error:
        sheet = sheets[error.table]
        sheet.table.fault(error.rows, sheet.at.get(error.column), error.why)
        sheet.table.check()
        raise
    except InputError as error:
        raise InputError(f"{folder}: {error}") from None


class _Sheet:
    """One file, as a frame with our names for its columns. Its mistakes are noted in `table`."""

    def __init__(self, path: Path, columns: dict[str, Any]) -> None:
        if path.is_file():
            text.check_size(path.stat().st_size, path, MAX_BYTES)
        self.table: Table = read_table(path, columns)
        table, known, self.at = self.table, {key(name): name for name in columns}, dict[str, int]()
        for j, header in enumerate(table.headers):
            if header and self.at.setdefault(known.get(key(header), header), j) != j:
                raise InputError(f"{path} has the column {quote(header)} twice. Keep one.")
        needed = [name for name, default in columns.items() if isinstance(default, type)]
        if lacking := [name for name in needed if name not in self.at]:
            raise InputError(
                f"{path} has no column {listing(map(repr, lacking))}. Its columns are: "
                f"{listing(map(quote, table.headers))}."
            )
        kinds = {name: d if isinstance(d, type) else type(d) for name, d in columns.items()}
        numeric = [name for name in self.at if kinds.get(name) is float]
        values = dict(zip(numeric, table.numbers(*map(self.at.get, numeric)), strict=True))  # type: ignore[arg-type]
        for name in (name for name in numeric if name in needed):
            blank = np.isnan(values[name]) & ~table.faulty(self.at[name])
            table.fault(blank, self.at[name], "a number is needed here")
        self.frame = pd.DataFrame(
            {name: values[name] if name in values else self._words(j, kinds.get(name))
             for name, j in self.at.items() if len(table)}
        )  # fmt: skip

    def _words(self, j: int, kind: type | None) -> Any:
        if kind is None:
            return own_column(self.table, j)
        codes, words = self.table.labels(j)
        if kind is str:
            return np.array(words, dtype=object)[codes]
        flags = [FLAGS.get(word.lower().removesuffix(".0")) for word in words]
        wrong = [
            flag is None and not is_missing(word) for flag, word in zip(flags, words, strict=True)
        ]
        self.table.fault(np.array(wrong)[codes], j, "{} is not one of 1, 0, true, false")
        return np.array([flag is not False for flag in flags])[codes]


def write_feeder(net: Feeder, folder: Path) -> None:
    about = {"name": [net.name], "base_mva": [net.base_mva], "format": [FORMAT]}
    tables = {name: table for name in COLUMNS if len(table := getattr(net, name))}
    for table in (table for table in tables.values() if "in_service" in table):
        table["in_service"] = table["in_service"].astype(int)
    replace_folder({"case": pd.DataFrame(about)} | tables, folder)
