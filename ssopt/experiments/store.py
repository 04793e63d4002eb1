"""The output folder: its manifest, and whose it is."""

import json
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ssopt.atomic import atomic
from ssopt.errors import InputError, listing
from ssopt.experiments import kept
from ssopt.experiments.ledger import ledger_files
from ssopt.experiments.provenance import changes, versions
from ssopt.experiments.running.plan import Plan
from ssopt.io.files import BUNDLED

FORMAT_VERSION = 1
MANIFEST, SPEC, SUMMARY = "manifest.json", "spec.toml", "summary.csv"
_FIELDS = {
    "seeds": int,
    "spec": str,
    "inputs": dict,
    "versions": dict,
    "base": list,
    "outputs": list,
}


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
        if plan.experiment.keep:
            make_folder(folder / kept.FOLDER)
        yield


def _take_over(folder: Path, plan: Plan, fresh: bool) -> None:
    if not (folder / MANIFEST).exists():
        raise InputError(f"{folder} already holds other files. Choose a new or empty folder.")
    manifest = read_manifest(folder)
    stored = [path for path in ledger_files(folder) if path.exists()]
    changed = differences(manifest, plan)
    if changed and not fresh and any(path.stat().st_size for path in stored):
        raise InputError(
            f"{folder} holds results from before a change to {listing(changed)}, and they cannot "
            "be mixed with new ones. Choose another folder, or discard them with --fresh "
            "(fresh=True in Python)."
        )
    # The old report goes now, so that it cannot outlive the runs and the spec that it describes.
    reports = [folder / name for name in manifest["outputs"]]
    for path in reports + (stored + kept.files(folder) if fresh else []):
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
