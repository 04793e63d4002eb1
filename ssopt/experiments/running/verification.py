"""Making a folder's runs again, and comparing."""

from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Floats
from ssopt.errors import InputError
from ssopt.experiments import store
from ssopt.experiments.metrics.summary import read_runs, summarise
from ssopt.experiments.results import Verification
from ssopt.experiments.running import pools
from ssopt.experiments.running.plan import Key, Plan, make_plan, rehearse
from ssopt.experiments.spec import Experiment
from ssopt.io.files import BUNDLED

_SUMMARISED = ["amse", "amse_ci", "difference", "difference_ci", "worst", "runs", "failed_frames"]
# An error below this is rounding, and no share of it means anything.
_FLOOR = 1e-6


def verify(
    folder: Path,
    seeds: int | None,
    jobs: int | None,
    scheduler: str | None,
    progress: bool,
    tolerance: float,
) -> Verification:
    manifest = store.read_manifest(folder)
    plan = make_plan(Experiment.load(folder / store.SPEC), _base(folder, manifest))
    saved: dict[Key, Floats] = {}
    for batch in store.batches(folder, [*store.KEY, "amse", "failed_frames", "errors"]):
        for row in batch.to_pylist():
            saved[row["scenario"], row["seed"], row["estimator"]] = _numbers(row)
    faults, changes = [], store.differences(manifest, plan)
    if not (folder / store.SUMMARY).is_file():
        raise InputError(f"The run in {folder} did not finish. Run it again to resume it.")
    if absent := [run for run in plan.runs(manifest["seeds"]) if run not in saved]:
        faults.append(f"{store.RUNS} lacks {len(absent)} of the runs that the spec asks for.")
    elif not _summary_holds(folder, plan, manifest["seeds"]):
        faults.append(f"{store.SUMMARY} is not the summary of {store.RUNS}.")

    runs = [
        run for run in plan.runs(min(seeds or manifest["seeds"], manifest["seeds"])) if run in saved
    ]
    jobs = pools.count_jobs(jobs, scheduler, len(runs))
    rehearse(plan)
    largest, mismatches = 0.0, []
    with closing(pools.execute(plan, runs, jobs, scheduler, progress)) as rows:
        for row in rows:
            old = saved[row["scenario"], row["seed"], row["estimator"]]
            gap = _gap(old, _numbers(row))
            largest = max(largest, gap)
            if gap > tolerance:
                mismatches.append(
                    (row["scenario"], row["estimator"], row["seed"], old[0], row["amse"])
                )
    table = pd.DataFrame(
        sorted(mismatches), columns=["scenario", "estimator", "seed", "saved", "new"]
    )
    return Verification(len(runs), largest, table, faults, changes)


def _base(folder: Path, manifest: dict[str, Any]) -> Path:
    """Where the inputs are now. They may have moved with the folder, or been put inside it."""
    if not manifest["base"]:
        return BUNDLED
    files = [name.partition(".py:")[0] + ".py" * (".py:" in name) for name in manifest["inputs"]]
    places = [*(folder / way for way in manifest["base"]), folder, Path.cwd()]
    places = [place.resolve() for place in places if place.is_dir()]
    return max(places, key=lambda place: sum((place / name).exists() for name in files))


def _numbers(row: dict[str, Any]) -> Floats:
    return np.array([row["amse"], row["failed_frames"], *row["errors"]], dtype=float)


def _gap(old: Floats, new: Floats) -> float:
    """The largest relative difference; infinite if the two cannot be compared."""
    if old.shape != new.shape:
        return np.inf
    differ = (old != new) & ~(np.isnan(old) & np.isnan(new))
    with np.errstate(all="ignore"):
        gaps = (np.abs(new - old) / np.maximum(np.abs(old), _FLOOR))[differ]
    return float(np.where(np.isnan(gaps), np.inf, gaps).max(initial=0))


def _summary_holds(folder: Path, plan: Plan, seeds: int) -> bool:
    expected = summarise(read_runs(folder, plan, seeds), plan)[_SUMMARISED].to_numpy(float)
    try:
        written = pd.read_csv(folder / store.SUMMARY)[_SUMMARISED].to_numpy(float)
    except (OSError, ValueError, KeyError):
        return False
    return _gap(written, expected) < 1e-9
