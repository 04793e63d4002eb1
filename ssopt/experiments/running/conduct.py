"""The steps of a run: plan, claim the folder, tune, make the missing runs, write the report."""

import warnings
from contextlib import closing
from pathlib import Path

import pandas as pd

from ssopt.errors import InputError
from ssopt.experiments import store
from ssopt.experiments.ledger import Ledger
from ssopt.experiments.metrics.profile import make_profile, profile_members
from ssopt.experiments.metrics.summary import summarise, tabled
from ssopt.experiments.reports import curves, figures, formats, tables
from ssopt.experiments.reports.charts import make_chart
from ssopt.experiments.reports.overview import Overview
from ssopt.experiments.reports.report import make_report
from ssopt.experiments.results import ExperimentResults
from ssopt.experiments.running import pools, tuning
from ssopt.experiments.running.plan import make_plan, rehearse
from ssopt.experiments.spec import Experiment
from ssopt.io.tables.write import write_table

_TABLE, _DETAILS, _PAGE, _FIGURES = "table.tex", "details.tex", "report.html", "figures"


def conduct(
    experiment: Experiment,
    folder: Path,
    seeds: int,
    jobs: int | None,
    scheduler: str | None,
    progress: bool,
    fresh: bool,
) -> ExperimentResults:
    if seeds > tuning.FIRST_SEED:
        raise InputError(f"There can be {tuning.FIRST_SEED} seeds at most.")
    plan = make_plan(experiment, experiment._file.parent if experiment._file else Path.cwd())
    for figure in experiment._figures():
        if (figure.seed or 0) >= seeds:
            raise InputError(f"Figure {figure.name} shows seed {figure.seed}: ask for more seeds.")
        if figure.kind == "profile":
            profile_members(figure, plan)
    trying, tuning_seeds = tuning.tuning_plan(plan), tuning.settings(plan).seeds
    count = sum(1 for _ in plan.runs(seeds))
    pool = pools.make_pool(jobs, scheduler, progress, count + len(list(trying.runs(tuning_seeds))))
    doubts = rehearse(plan)
    if plan.candidates:
        with warnings.catch_warnings(action="ignore"):  # they have just been given
            rehearse(trying)
    names = [*experiment._overviews(), *(figure.name for figure in experiment.figures)]
    outputs = [store.SUMMARY, _TABLE, _DETAILS, _PAGE]
    outputs += [f"{_FIGURES}/{name}.{suffix}" for name in names for suffix in figures.FORMATS]
    with store.claimed(folder, plan, seeds, outputs, fresh):
        tried = None
        if plan.candidates:
            _complete(ledger := Ledger(folder, trying), tuning_seeds, pool, "Tuning")
            plan = tuning.tuned(plan, tried := ledger.table(tuning_seeds))
        made = _complete(ledger := Ledger(folder, plan), seeds, pool, "Runs")
        # Workers that are already up draw the figures too; none is started for that alone.
        return _report(ledger, seeds, count - made, pool.jobs if made else 1, doubts, tried)


def _complete(ledger: Ledger, seeds: int, pool: pools.Pool, title: str) -> int:
    """Make the runs that the folder lacks, and say how many those were."""
    ledger.fold_journal()
    plan, done = ledger.plan, ledger.finished() - ledger.without_files()
    missing = [run for run in plan.runs(seeds) if run not in done]
    with closing(pools.execute(plan, missing, pool, plan.experiment.time_limit, title)) as rows:
        ledger.record(rows)
    return len(missing)


def _report(
    ledger: Ledger,
    seeds: int,
    reused: int,
    jobs: int,
    doubts: dict[str, str],
    tried: pd.DataFrame | None,
) -> ExperimentResults:
    plan, folder, runs = ledger.plan, ledger.folder, ledger.table(seeds)
    every, wanted = summarise(runs, plan), plan.experiment._figures()
    write_table(summary := tabled(every, plan), folder / store.SUMMARY)
    rows = tables.shown_rows(plan, summary, runs)
    shown = tables.shown_metrics(plan, rows)
    profiles = [make_profile(figure, plan, runs) for figure in wanted if figure.kind == "profile"]
    report = make_report(plan, rows, shown, runs, profiles, doubts)
    store.write_text(folder / _TABLE, formats.as_latex(report, report.main))
    store.write_text(folder / _DETAILS, formats.as_latex(report, report.details or report.main))

    first, *others = curves.overviews(plan, rows, shown)
    asked = [make_chart(figure, ledger, every, runs, profiles) for figure in wanted]
    charts: list[figures.Chart | Overview] = [first, *asked, *others]
    store.make_folder(drawn := (folder / _FIGURES).resolve())
    list(pools.each(figures.save, [(chart, drawn) for chart in charts], jobs))
    files = {chart.name: folder / _FIGURES / f"{chart.name}.png" for chart in charts}
    pictures = [(chart.title, files[chart.name].read_bytes()) for chart in charts]
    manifest = store.read_manifest(folder)
    record = {
        "Spec": (folder / store.SPEC).read_text(encoding="utf-8"),
        "Inputs (SHA-256)": "\n".join(f"{digest}  {name}" for name, digest in plan.inputs.items()),
        "Versions": "\n".join(" ".join(pair) for pair in manifest["versions"].items()),
    }
    store.write_text(folder / _PAGE, formats.as_page(report, pictures, record))
    return ExperimentResults(summary, runs, folder, files, reused, report, tried)
