"""The experiment runner on the paper's experiment: speed-up, overhead, memory, and 200 seeds."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from harness import Row, in_own_process

import ssopt


def run() -> Iterator[Row]:
    yield from speed()
    yield from many_seeds()


def speed() -> Iterator[Row]:
    (one, own), (two, _) = _whole_run(jobs=1), _whole_run(jobs=2)
    yield Row(
        "chen2017, two jobs against one", one / two, "x", (">=", 1.7), f"{one:.0f} / {two:.0f} s"
    )
    yield Row(
        "chen2017, time added to the estimators' own",
        100 * (one / own - 1),
        "%",
        ("<=", 10),
        f"{one:.0f} / {own:.0f} s, with start-up, figures and report",
    )


def many_seeds() -> Iterator[Row]:
    (_, few), (runs, many) = in_own_process(_example3, 20), in_own_process(_example3, 200)
    detail = f"{1e3 * many:.0f} / {1e3 * few:.0f} MB"
    yield Row(
        "Example 3, peak memory at 200 seeds against 20", many / few, "x", ("<=", 1.1), detail
    )
    amse = runs.groupby("estimator")["amse"]
    spread = amse.max() / amse.median()
    name = "Example 3, 200 seeds: worst run against the estimator's median"
    yield Row(name, spread.max(), "x", ("<=", 2), spread.idxmax())
    yield Row("Example 3, 200 seeds: failed frames", runs["failed_frames"].sum(), "", ("<=", 0))


def _whole_run(jobs: int) -> tuple[float, float]:
    """The seconds of a new process that runs it all, and those spent in the estimators."""
    program = f"import ssopt, sys; ssopt.run_experiment('chen2017', jobs={jobs}, out=sys.argv[1])"
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", program, folder], check=True)
        seconds = time.perf_counter() - began
        return seconds, pd.read_parquet(Path(folder, "runs.parquet"))["seconds"].sum()


def _example3(seeds: int) -> pd.DataFrame:
    """With one job, so that this process holds the estimators' memory as well as the runner's."""
    paper = ssopt.Experiment.load("chen2017")
    scenarios = [scenario for scenario in paper.scenarios if scenario.name == "example3"]
    spec = ssopt.Experiment(common=paper.common, scenarios=scenarios, estimators=paper.estimators)
    with tempfile.TemporaryDirectory() as folder:
        return ssopt.run_experiment(spec, seeds=seeds, jobs=1, out=folder).runs
