"""Making a folder's runs again, and comparing."""

from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Floats
from ssopt.errors import InputError
from ssopt.experiments import kept, store
from ssopt.experiments.columns import KEY, metric_columns
from ssopt.experiments.ledger import Ledger
from ssopt.experiments.metrics.summary import summarise, tabled
from ssopt.experiments.results import Verification
from ssopt.experiments.running import pools, tuning
from ssopt.experiments.running.plan import Key, Plan, make_plan, rehearse
from ssopt.experiments.spec import Experiment
from ssopt.io.files import BUNDLED

# An error below this is rounding, and no share of it means anything.
_FLOOR = 1e-6
_NO_LIMIT = 1e6  # seconds. The runs are still made apart, as one may have crashed its process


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
    if not (folder / store.SUMMARY).is_file():
        raise InputError(f"The run in {folder} did not finish. Run it again to resume it.")
    faults, changes, stages = [], store.differences(manifest, plan), []
    rehearse(plan)
    if plan.candidates:
        ledger, count = Ledger(folder, tuning.tuning_plan(plan)), tuning.settings(plan).seeds
        if lack := _lack(ledger, count):
            raise InputError(f"{lack} Run it again to resume it.")
        plan = tuning.tuned(plan, ledger.table(count))
        stages.append((ledger, count, "Tuning"))
    stages.append((ledger := Ledger(folder, plan), manifest["seeds"], "Runs"))
    if lack := _lack(ledger, manifest["seeds"]):
        faults.append(lack)
    elif not _summary_holds(ledger, manifest["seeds"]):
        faults.append(f"{store.SUMMARY} is not the summary of {ledger.file.name}.")

    if gone := len(ledger.without_files()):
        faults.append(f"{gone} files are missing from {kept.FOLDER}/. Run it again to make them.")

    made, stopped, largest, mismatches = 0, 0, 0.0, []
    for ledger, count, title in stages:
        saved = _saved(ledger, set(ledger.plan.runs(min(seeds or count, count))))
        # Times do not come out again. So a run that was stopped is not made, and none is stopped.
        runs = [
            key for key in ledger.plan.runs(count) if key in saved and not saved[key]["timed_out"]
        ]
        made, stopped = made + len(runs), stopped + len(saved) - len(runs)
        pool = pools.make_pool(jobs, scheduler, progress, len(runs))
        limit = plan.experiment.time_limit and _NO_LIMIT
        with closing(pools.execute(ledger.plan, runs, pool, limit, title)) as rows:
            for row in rows:
                old, new = saved[row["scenario"], row["seed"], row["estimator"]], ledger.blank | row
                gaps = {name: _gap(old[name], new[name]) for name in _compared(ledger.plan)}
                gaps["kept"] = _kept_gap(folder, old["kept"], new["kept"])
                largest = max(largest, *gaps.values())
                if differ := [name for name, gap in gaps.items() if gap > tolerance]:
                    values = [run[differ[0]] for run in (old, new)]
                    values = (
                        values if np.ndim(values[0]) == 0 and differ[0] != "kept" else [np.nan] * 2
                    )
                    mismatches.append(
                        (row["scenario"], row["estimator"], row["seed"], *values, differ[0])
                    )
    columns = ["scenario", "estimator", "seed", "saved", "new", "column"]
    table = pd.DataFrame(sorted(mismatches), columns=columns)
    return Verification(made, largest, table, faults, changes, stopped)


def _base(folder: Path, manifest: dict[str, Any]) -> Path:
    """Where the inputs are now. They may have moved with the folder, or been put inside it."""
    if not manifest["base"]:
        return BUNDLED
    files = [name.partition(".py:")[0] + ".py" * (".py:" in name) for name in manifest["inputs"]]
    places = [*(folder / way for way in manifest["base"]), folder, Path.cwd()]
    places = [place.resolve() for place in places if place.is_dir()]
    return max(places, key=lambda place: sum((place / name).exists() for name in files))


def _lack(ledger: Ledger, seeds: int) -> str:
    absent = len(set(ledger.plan.runs(seeds)) - ledger.finished())
    return f"{ledger.file.name} lacks {absent} of the runs that the spec asks for." * bool(absent)


def _compared(plan: Plan) -> list[str]:
    metrics = {column: m for column, m in plan.metrics.items() if m.verify and m.kind.repeatable}
    series = [metric_columns(column)["series"] for column, m in metrics.items() if m.has_series]
    return [*metrics, "failed_frames", *series]


def _saved(ledger: Ledger, wanted: set[Key]) -> dict[Key, dict[str, Any]]:
    saved = {}
    for batch in ledger.batches([*KEY, *_compared(ledger.plan), "timed_out", "kept"]):
        for row in batch.to_pylist():
            if (key := (row["scenario"], row["seed"], row["estimator"])) in wanted:
                saved[key] = {n: np.array(v) if isinstance(v, list) else v for n, v in row.items()}
    return saved


def _gap(before: Any, after: Any, floor: float = _FLOOR) -> float:
    """The largest relative difference; infinite if the two cannot be compared."""
    old: Floats = np.atleast_1d(np.asarray(before, float))
    if old.shape != (new := np.atleast_1d(np.asarray(after, float))).shape:
        return np.inf
    differ = (old != new) & ~(np.isnan(old) & np.isnan(new))
    with np.errstate(all="ignore"):
        gaps = (np.abs(new - old) / np.maximum(np.abs(old), floor))[differ]
    return float(np.where(np.isnan(gaps), np.inf, gaps).max(initial=0))


def _kept_gap(folder: Path, name: str, contents: bytes) -> float:
    if not name or not contents:
        return np.inf if name or contents else 0.0
    try:
        old, new = kept.read(kept.path(folder, name)), kept.read(contents)
    except InputError:
        return np.inf
    if old.keys() != new.keys():
        return np.inf
    return max((_gap(old[array], new[array], 1.0) for array in old), default=0.0)


def _summary_holds(ledger: Ledger, seeds: int) -> bool:
    plan, columns = ledger.plan, ["worst", "runs", "failed_frames"]
    for names in map(metric_columns, plan.metrics):
        columns += [names[part] for part in ("mean", "ci", "difference", "difference_ci")]
    expected = tabled(summarise(ledger.table(seeds), plan), plan)[columns].to_numpy(float)
    try:
        written = pd.read_csv(ledger.folder / store.SUMMARY)[columns].to_numpy(float)
    except (OSError, ValueError, KeyError):
        return False
    return _gap(written, expected) < 1e-9
