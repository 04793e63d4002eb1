"""The arrays that `keep` stores: one NumPy file for each run."""

import hashlib
import io
import json
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ssopt.atomic import atomic
from ssopt.errors import InputError
from ssopt.experiments.columns import KEY
from ssopt.experiments.metrics.comparison import Run

FOLDER = "kept"
_OURS = re.compile(r".*-\d+-[0-9a-f]{10}\.npz").fullmatch


def arrays(run: Run, keep: Sequence[str]) -> dict[str, bytes]:
    """The file's contents, as part of a row. What the estimator cannot give is left out."""
    if not keep:
        return {}
    result, data = run.result, run.sample.data
    every: dict[str, Any] = {
        "estimates": result.x,
        "weights": None if np.isnan(result.weights).all() else run.comparable.weights,
        "flags": run.comparable.flagged,
        "readings": data.z,
        "truth": data.x,
        "bad": data.bad,
    }
    np.savez(file := io.BytesIO(), **{k: every[k] for k in keep if every[k] is not None})
    return {"kept": file.getvalue()}


def save(folder: Path, row: dict[str, Any]) -> dict[str, Any]:
    """Write the row's file, and give the row with the file's name in place of its contents."""
    if not row.get("kept"):
        return row
    words = [re.sub("[^A-Za-z0-9.]+", "_", row[key])[:40].strip("_.") for key in KEY[::2]]
    digest = hashlib.sha256(json.dumps([row[key] for key in KEY]).encode()).hexdigest()
    name = f"{FOLDER}/{'-'.join(words)}-{row['seed']}-{digest[:10]}.npz"
    with atomic(folder / name) as scratch:
        scratch.write_bytes(row["kept"])
    return row | {"kept": name}


def path(folder: Path, name: str) -> Path:
    """The file that a run names. It is in the folder, whatever the name says."""
    return folder / FOLDER / Path(name).name


def read(source: Path | bytes) -> dict[str, np.ndarray]:
    try:
        contents = source if isinstance(source, bytes) else source.read_bytes()
        with np.load(io.BytesIO(contents)) as file:
            return dict(file)
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {source!s}: {error}.") from None


def files(folder: Path) -> list[Path]:
    return [path for path in (folder / FOLDER).glob("*.npz") if _OURS(path.name)]
