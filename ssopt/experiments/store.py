"""The output folder: its manifest, and the runs that have finished."""

import json
import os
import platform
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ssopt.atomic import atomic
from ssopt.errors import InputError, listing
from ssopt.experiments.provenance import changes, versions
from ssopt.experiments.running.plan import Key, Plan
from ssopt.io.files import BUNDLED

FORMAT_VERSION = 1
MANIFEST, SPEC, RUNS, JOURNAL = "manifest.json", "spec.toml", "runs.parquet", "journal.jsonl"
SUMMARY = "summary.csv"
_SERIES = pa.list_(pa.float64())
SCHEMA = pa.schema(
    {
        "scenario": pa.string(),
        "estimator": pa.string(),
        "seed": pa.int64(),
        "amse": pa.float64(),
        "frames": pa.int64(),
        "failed_frames": pa.int64(),
        "failure": pa.string(),
        "warning": pa.string(),
        "ms_per_frame": pa.float64(),
        "seconds": pa.float64(),
        "errors": _SERIES,
        "traced": pa.list_(_SERIES),
        "truth": pa.list_(_SERIES),
    }
)
KEY = ["scenario", "seed", "estimator"]
SCALARS = [field.name for field in SCHEMA if not pa.types.is_list(field.type)]
_FIELDS = {
    "seeds": int,
    "spec": str,
    "inputs": dict,
    "versions": dict,
    "base": list,
    "outputs": list,
}
_BLOCK = 200


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except (OSError, ValueError):
        manifest = None
    if not isinstance(manifest, dict) or manifest.get("format") != "ssopt experiment":
        raise InputError(f"{folder} is not the output folder of an ssopt experiment.")
    if manifest.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{folder} is in format {manifest.get('format_version')}, and this ssopt reads format "
            f"{FORMAT_VERSION}. Use the ssopt that wrote it, or another folder."
        )
    if bad := [key for key, kind in _FIELDS.items() if not isinstance(manifest.get(key), kind)]:
        raise InputError(f"{folder / MANIFEST} is damaged: it has no valid {listing(bad)}.")
    return manifest


def differences(manifest: dict[str, Any], plan: Plan) -> list[str]:
    """What has changed since the folder was written."""
    found = [name for name, now in plan.inputs.items() if manifest["inputs"].get(name) != now]
    found = (["the spec"] if manifest["spec"] != plan.digest else []) + found
    return found + changes(manifest["versions"], versions())


@contextmanager
def claimed(
    folder: Path, plan: Plan, seeds: int, outputs: list[str], fresh: bool
) -> Iterator[None]:
    """Make the folder this plan's, or refuse. No other process may write there meanwhile."""
    text = plan.experiment._text or plan.experiment.to_toml()
    make_folder(folder)
    with _locked(folder):
        if any(not entry.name.startswith(".") for entry in folder.iterdir()):
            _take_over(folder, plan, fresh)
        manifest = {
            "format": "ssopt experiment",
            "format_version": FORMAT_VERSION,
            "name": plan.experiment.name,
            "seeds": seeds,
            "spec": plan.digest,
            "inputs": plan.inputs,
            "versions": versions(),
            "platform": platform.platform(),
            "base": _ways_to(plan.base, folder),
            "outputs": outputs,
        }
        write_text(folder / MANIFEST, json.dumps(manifest, indent=2) + "\n")
        write_text(folder / SPEC, text)
        fold_journal(folder)
        yield


def _take_over(folder: Path, plan: Plan, fresh: bool) -> None:
    if not (folder / MANIFEST).exists():
        raise InputError(f"{folder} already holds other files. Choose a new or empty folder.")
    manifest = read_manifest(folder)
    stored = [path for path in (folder / RUNS, folder / JOURNAL) if path.exists()]
    changed = differences(manifest, plan)
    if changed and not fresh and any(path.stat().st_size for path in stored):
        raise InputError(
            f"{folder} holds results from before a change to {listing(changed)}, and they cannot "
            "be mixed with new ones. Choose another folder, or discard them with --fresh "
            "(fresh=True in Python)."
        )
    # The old report goes now, so that it cannot outlive the runs and the spec that it describes.
    reports = [folder / name for name in manifest["outputs"]]
    for path in reports + (stored if fresh else []):
        if path.is_file() and path.resolve().is_relative_to(folder.resolve()):
            path.unlink()


def _ways_to(base: Path, folder: Path) -> list[str]:
    """Where the spec's relative paths count from: as seen from the folder, then absolute."""
    if base == BUNDLED:
        return []
    try:
        return [Path(os.path.relpath(base, folder.resolve())).as_posix(), str(base)]
    except ValueError:  # another drive
        return [str(base)]


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """A lock that the system lets go of if the process is killed. Windows goes without."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"Another run is writing to {folder}.") from None
        except OSError:
            pass  # a network drive without locks
        yield
    finally:
        os.close(handle)


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def record(folder: Path, rows: Iterable[dict[str, Any]]) -> None:
    """Save each row as it comes. Parquet cannot be appended to, so they go by way of a journal."""
    try:
        with open(folder / JOURNAL, "a", encoding="ascii") as journal:
            for row in rows:
                journal.write(json.dumps(row) + "\n")
                journal.flush()
    finally:
        fold_journal(folder)


def fold_journal(folder: Path) -> None:
    """Move the journal's rows into runs.parquet, a block at a time."""
    if not (folder / JOURNAL).exists():
        return
    if (folder / JOURNAL).stat().st_size:
        seen = finished(folder)
        with atomic(folder / RUNS) as scratch, pq.ParquetWriter(scratch, SCHEMA) as writer:
            for batch in batches(folder):
                writer.write_batch(batch)
            block: list[dict[str, Any]] = []
            for row in _journal(folder):
                if (key := (row["scenario"], row["seed"], row["estimator"])) not in seen:
                    seen.add(key)
                    block.append(row)
                if len(block) == _BLOCK:
                    writer.write_table(pa.Table.from_pylist(block, SCHEMA))
                    block = []
            if block:
                writer.write_table(pa.Table.from_pylist(block, SCHEMA))
    (folder / JOURNAL).unlink()


def _journal(folder: Path) -> Iterator[dict[str, Any]]:
    with open(folder / JOURNAL, "rb") as journal:
        for line in journal:
            with suppress(ValueError):  # a line cut short by a kill: that run is made again
                yield json.loads(line)


def batches(folder: Path, columns: list[str] | None = None) -> Iterator[pa.RecordBatch]:
    """The saved runs, a block at a time, in no particular order."""
    if not (folder / RUNS).exists():
        return
    try:
        with pq.ParquetFile(folder / RUNS) as file:
            if not set(SCHEMA.names) <= set(file.schema_arrow.names):
                raise pa.ArrowInvalid("columns are missing")
            for batch in file.iter_batches(
                _BLOCK, columns=columns or SCHEMA.names, use_threads=False
            ):
                yield batch.cast(pa.schema(SCHEMA.field(name) for name in batch.schema.names))
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{folder / RUNS} is damaged ({error}). Run again with --fresh.") from None


def finished(folder: Path) -> set[Key]:
    return {
        key
        for batch in batches(folder, KEY)
        for key in zip(*(batch[name].to_pylist() for name in KEY), strict=True)
    }
