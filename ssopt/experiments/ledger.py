"""The runs that have finished. Parquet cannot be appended to, so they go by way of a journal."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ssopt.atomic import atomic
from ssopt.errors import InputError
from ssopt.experiments import kept
from ssopt.experiments.columns import KEY, metric_columns
from ssopt.experiments.running.plan import Key, Plan

_REPORTED, _TUNING = ("runs.parquet", "journal.jsonl"), ("tuning.parquet", "tuning.jsonl")
_SERIES = pa.list_(pa.float64())
# Each column's type, and its value in a run that does not give it.
_COLUMNS: dict[str, tuple[pa.DataType, Any]] = {
    "scenario": (pa.string(), None),
    "estimator": (pa.string(), None),
    "seed": (pa.int64(), None),
    "amse": (pa.float64(), np.nan),
    "frames": (pa.int64(), 0),
    "failed_frames": (pa.int64(), 0),
    "failure": (pa.string(), ""),
    "warning": (pa.string(), ""),
    "ms_per_frame": (pa.float64(), np.nan),
    "seconds": (pa.float64(), np.nan),
    "errors": (_SERIES, []),
    "traced": (pa.list_(_SERIES), []),
    "truth": (pa.list_(_SERIES), []),
}
_OPTIONAL = {  # a folder of format 1 need not have these
    "fault": (pa.string(), ""),
    "timed_out": (pa.bool_(), False),
    "kept": (pa.string(), ""),
}
_BLOCK = 200


def ledger_files(folder: Path) -> list[Path]:
    return [folder / name for name in _REPORTED + _TUNING]


class Ledger:
    """A plan's runs in a folder: those that are reported, or those of tuning."""

    def __init__(self, folder: Path, plan: Plan) -> None:
        self.folder, self.plan = folder, plan
        self.file, self._journal = (folder / n for n in (_TUNING if plan.first_seed else _REPORTED))
        columns = _COLUMNS | _OPTIONAL
        for column, metric in plan.metrics.items():
            columns[column] = pa.float64(), np.nan
            if metric.has_series:
                columns[metric_columns(column)["series"]] = _SERIES, []
        self.blank: dict[str, Any] = {name: blank for name, (_, blank) in columns.items()}
        self._schema = pa.schema({name: kind for name, (kind, _) in columns.items()})

    def record(self, rows: Iterable[dict[str, Any]]) -> None:
        """Save each row as it comes."""
        try:
            with open(self._journal, "a", encoding="ascii") as journal:
                for row in rows:
                    journal.write(json.dumps(self.blank | kept.save(self.folder, row)) + "\n")
                    journal.flush()
        finally:
            self.fold_journal()

    def fold_journal(self) -> None:
        """Move the journal's rows into the Parquet file, a block at a time."""
        if not self._journal.exists():
            return
        if self._journal.stat().st_size:
            seen, schema = self.finished(), self._schema
            with atomic(self.file) as scratch, pq.ParquetWriter(scratch, schema) as writer:
                for batch in self.batches():
                    writer.write_batch(batch)
                block: list[dict[str, Any]] = []
                for row in self._journalled():
                    if (key := (row["scenario"], row["seed"], row["estimator"])) not in seen:
                        seen.add(key)
                        block.append(row)
                    if len(block) == _BLOCK:
                        writer.write_table(pa.Table.from_pylist(block, schema))
                        block = []
                if block:
                    writer.write_table(pa.Table.from_pylist(block, schema))
        self._journal.unlink()

    def _journalled(self) -> Iterator[dict[str, Any]]:
        with open(self._journal, "rb") as journal:
            for line in journal:
                with suppress(ValueError):  # a line cut short by a kill: that run is made again
                    yield json.loads(line)

    def batches(self, columns: list[str] | None = None) -> Iterator[pa.RecordBatch]:
        """The saved runs, a block at a time, in no particular order."""
        if not self.file.exists():
            return
        schema = pa.schema(self._schema.field(name) for name in columns or self._schema.names)
        try:
            with pq.ParquetFile(self.file) as file:
                absent = set(self._schema.names) - set(file.schema_arrow.names)
                if absent - _OPTIONAL.keys():
                    raise pa.ArrowInvalid("columns are missing")
                names = [name for name in schema.names if name not in absent]
                for batch in file.iter_batches(_BLOCK, columns=names, use_threads=False):
                    blanks = {name: [self.blank[name]] * len(batch) for name in absent}
                    arrays = [
                        pa.array(blanks[n]) if n in absent else batch[n] for n in schema.names
                    ]
                    yield pa.record_batch(arrays, names=schema.names).cast(schema)
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"{self.file} is damaged ({error}). Run again with --fresh.") from None

    def finished(self) -> set[Key]:
        return {key for batch in self.batches(KEY) for key in _keys(batch)}

    def without_files(self) -> set[Key]:
        """The runs whose kept arrays have gone."""
        return {
            key
            for batch in self.batches([*KEY, "kept"])
            for key, name in zip(_keys(batch), batch["kept"].to_pylist(), strict=True)
            if name and not kept.path(self.folder, name).is_file()
        }

    def values(self, column: str, wanted: set[Key]) -> Iterator[tuple[Key, Any]]:
        """A column of lists, for some runs."""
        for batch in self.batches([*KEY, column]):
            for row, key in enumerate(_keys(batch)):
                if key in wanted:
                    yield key, np.array(batch[column][row].as_py(), float)

    def table(self, seeds: int) -> pd.DataFrame:
        """The runs of the first seeds, without the lists, in the spec's order."""
        scalars = [field.name for field in self._schema if not pa.types.is_list(field.type)]
        runs = pa.Table.from_batches(self.batches(scalars)).to_pandas()
        order = pd.DataFrame(self.plan.runs(seeds), columns=KEY)
        return order.merge(runs, on=KEY, validate="one_to_one")[scalars]


def _keys(batch: pa.RecordBatch) -> Iterator[Key]:
    return zip(*(batch[name].to_pylist() for name in KEY), strict=True)
