"""The steps of a run: plan, claim the folder, make the missing runs, write the report."""

from contextlib import closing
from pathlib import Path

from ssopt.errors import InputError
from ssopt.experiments import store
from ssopt.experiments.metrics.summary import read_runs, summarise
from ssopt.experiments.reports import figures, formats
from ssopt.experiments.reports.charts import make_charts
from ssopt.experiments.reports.tables import make_report
from ssopt.experiments.results import ExperimentResults
from ssopt.experiments.running import pools
from ssopt.experiments.running.plan import Plan, make_plan, rehearse
from ssopt.experiments.spec import OVERVIEW, Experiment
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
    for figure in experiment.figures:
        if (figure.seed or 0) >= seeds:
            raise InputError(f"Figure {figure.name} shows seed {figure.seed}: ask for more seeds.")
    plan = make_plan(experiment, experiment._file.parent if experiment._file else Path.cwd())
    wanted = list(plan.runs(seeds))
    jobs = pools.count_jobs(jobs, scheduler, len(wanted))
    rehearse(plan)
    names = [OVERVIEW, *(figure.name for figure in experiment.figures)]
    outputs = [store.SUMMARY, _TABLE, _DETAILS, _PAGE]
    outputs += [f"{_FIGURES}/{name}.{suffix}" for name in names for suffix in figures.FORMATS]
    with store.claimed(folder, plan, seeds, outputs, fresh):
        done = store.finished(folder)
        missing = [run for run in wanted if run not in done]
        with closing(pools.execute(plan, missing, jobs, scheduler, progress)) as rows:
            store.record(folder, rows)
        # Workers that are already up draw the figures too; none is started for that alone.
        return _report(plan, folder, seeds, len(wanted) - len(missing), jobs if missing else 1)


def _report(plan: Plan, folder: Path, seeds: int, reused: int, jobs: int) -> ExperimentResults:
    runs = read_runs(folder, plan, seeds)
    summary = summarise(runs, plan)
    write_table(summary, folder / store.SUMMARY)
    report = make_report(plan.experiment, summary, runs)
    store.write_text(folder / _TABLE, formats.as_latex(report, report.overview or report.details))
    store.write_text(folder / _DETAILS, formats.as_latex(report, report.details))

    charts, drawn = make_charts(plan, summary, folder, seeds), (folder / _FIGURES).resolve()
    store.make_folder(drawn)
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
    return ExperimentResults(summary, runs, folder, files, reused, report)
