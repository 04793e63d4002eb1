"""Running an experiment, and running it again to check its record.

The work is imported on first use, so that a script which only estimates does not load it.
"""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ssopt.arrays import as_count, as_positive
from ssopt.errors import InputError, SsoptWarning
from ssopt.experiments.spec import Experiment

if TYPE_CHECKING:
    from ssopt.experiments.results import ExperimentResults, Verification


def run_experiment(
    experiment: Experiment | Mapping[str, Any] | str | Path,
    *,
    seeds: int | None = None,
    jobs: int | None = None,
    out: str | Path | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    fresh: bool = False,
) -> "ExperimentResults":
    """Run a bundled experiment, a TOML file, a dict or an Experiment, and write its report.

    seeds      how many, in place of the spec's number
    jobs       how many processes; one for each core by default
    out        the output folder; results/NAME by default
    scheduler  the address of a Dask scheduler, to run on its workers
    fresh      discard the runs that the folder holds

    Runs that the folder already holds are kept, so the same call resumes, and more seeds extend.
    A spec that names "file.py:name" or "module:name" runs that code.
    """
    from ssopt.experiments.running.conduct import conduct

    spec = Experiment.load(experiment)
    folder = Path("results", spec.name) if out is None else _folder(out, "out")
    seeds = spec.seeds if seeds is None else as_count(seeds, "seeds")
    results = conduct(spec, folder, seeds, jobs, scheduler, progress, fresh)
    if troubles := results.troubles:
        where = "The report counts them, and runs.parquet has the reasons."
        warnings.warn(" ".join([*troubles, where]), SsoptWarning, stacklevel=2)
    return results


def verify_experiment(
    folder: str | Path,
    *,
    seeds: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    tolerance: float = 1e-6,
) -> "Verification":
    """Run the experiment in an output folder again. The result is true if the numbers match.

    Every metric, in every frame, must agree to the relative `tolerance`; times are not compared.
    `seeds` limits the check to the first few. Nothing is written, but any code that the
    folder's spec names as "file.py:name" or "module:name" is run.
    """
    from ssopt.experiments.running.verification import verify

    seeds = None if seeds is None else as_count(seeds, "seeds")
    tolerance = as_positive(tolerance, "tolerance")
    return verify(_folder(folder, "folder"), seeds, jobs, scheduler, progress, tolerance)


def _folder(path: Any, name: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{name} must be the path of a folder, not {type(path).__name__}.")
    return Path(path).expanduser()
