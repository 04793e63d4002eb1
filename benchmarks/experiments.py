"""The runner's speed-up, overhead and memory; the paper's Table 1, and 200 seeds."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from harness import Row, in_own_process

import ssopt
from ssopt.experiments.metrics.catalogue import METRICS


def run() -> Iterator[Row]:
    yield from speed()
    yield from many_seeds()
    yield from many_metrics()


def speed() -> Iterator[Row]:
    (one, runs, summary), (two, again, _) = _whole_run(jobs=1), _whole_run(jobs=2)
    if not runs["amse"].equals(again["amse"]):
        raise AssertionError("One job and two give different numbers.")
    own = runs["seconds"].sum()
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
    cells = summary.drop(["LAV(1)", "LAV(3)"], level="estimator")
    gaps = 100 * (cells["amse"] / cells["published"] - 1).abs()
    detail = f"{' in '.join(gaps.idxmax())}; the next is {gaps.nlargest(2).iloc[1]:.1f}%"
    name = "Table 1, 20 seeds: furthest cell from the paper, LAV apart"
    yield Row(name, gaps.max(), "%", ("<=", 15), detail)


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


def many_metrics() -> Iterator[Row]:
    seconds, runs, _ = _whole_run(jobs=1, name="bad_data")
    own = runs["seconds"].sum()
    detail = f"{seconds:.0f} / {own:.0f} s, with start-up, figures and report"
    name = "bad_data, 20 seeds: time added to the estimators' own"
    yield Row(name, 100 * (seconds / own - 1), "%", ("<=", 10), detail)
    (_, few), (_, many) = in_own_process(_everything, 20), in_own_process(_everything, 200)
    name = "Every metric and kept array, peak memory at 200 seeds against 20"
    yield Row(name, many / few, "x", ("<=", 1.1), f"{1e3 * many:.0f} / {1e3 * few:.0f} MB")


def _everything(seeds: int) -> None:
    spec = ssopt.Experiment(
        metrics=list(METRICS),
        keep=["estimates", "weights", "flags", "readings", "truth", "bad"],
        scenarios=[{"name": "s", "case": "ieee30", "pmus": "all", "outliers": 0.03}],
        estimators=[{"method": m, "options": {"solver": "direct"}} for m in ("wls", "huber")],
        figures=[{"name": k, "kind": k, "scenario": "s"} for k in ("distribution", "error")],
    )
    with tempfile.TemporaryDirectory() as folder:
        ssopt.run_experiment(spec, seeds=seeds, jobs=1, out=folder)


def _whole_run(jobs: int, name: str = "chen2017") -> tuple[float, pd.DataFrame, pd.DataFrame]:
    """The seconds that the whole command takes, its runs and its summary."""
    command = [sys.executable, "-c", "from ssopt.cli import main; main()", "run", name]
    command += ["--seeds", "20", "--jobs", str(jobs)]
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        subprocess.run([*command, "--out", folder], check=True, capture_output=True)
        seconds = time.perf_counter() - began
        runs = pd.concat(pd.read_parquet(file) for file in Path(folder).glob("*.parquet"))
        summary = pd.read_csv(Path(folder, "summary.csv"), index_col=["estimator", "scenario"])
    return seconds, runs.set_index(["scenario", "seed", "estimator"]).sort_index(), summary


def _example3(seeds: int) -> pd.DataFrame:
    """With one job, so that this process holds the estimators' memory as well as the runner's."""
    paper = ssopt.Experiment.load("chen2017")
    scenarios = [scenario for scenario in paper.scenarios if scenario.name == "example3"]
    spec = ssopt.Experiment(common=paper.common, scenarios=scenarios, estimators=paper.estimators)
    with tempfile.TemporaryDirectory() as folder:
        return ssopt.run_experiment(spec, seeds=seeds, jobs=1, out=folder).runs
