"""A network as a folder of CSV tables."""

from pathlib import Path

import pandas as pd

from ssopt.grid.network import Network


def read_folder(folder: Path) -> Network:
    case = pd.read_csv(folder / "case.csv").iloc[0]
    tables = []
    for name in ("buses", "branches", "generators"):
        table = pd.read_csv(folder / f"{name}.csv", float_precision="round_trip")
        for column in table.filter(regex="_mw$|_mvar$"):
            table[column.split("_")[0]] = table.pop(column) / case["base_mva"]
        tables.append(table)
    return Network(*tables, base_mva=case["base_mva"], name=case["name"])
