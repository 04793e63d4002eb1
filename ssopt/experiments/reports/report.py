"""A report: the tables, and the notes that must go with them."""

import textwrap
from dataclasses import dataclass

import pandas as pd

from ssopt.errors import listing
from ssopt.experiments.metrics.profile import Profile
from ssopt.experiments.reports.tables import (
    FAILED,
    MISSING,
    PARTIAL,
    ReportTable,
    Shown,
    make_tables,
    profile_table,
)
from ssopt.experiments.running.plan import Plan
from ssopt.experiments.running.tuning import settings

_BESIDE_A_PROFILE = 2  # tables: those of a large set of cases would bury it
_PAIRED = "Differences from the baseline (vs) are paired, on the same frames."
_PROFILE = (
    "A problem is one seed of one scenario. Best counts those on which an estimator had the least "
    "cost. Ratio is its cost over the least, as a geometric mean over those that it solved. "
    "Beside it, a largest value is of all its answers, and a mean is over the problems that all "
    "answered."
)


@dataclass(frozen=True)
class Report:
    """`main` is what leads, and `details` the rest. The notes go wherever a table goes.

    meanings  of the metrics; `statistic` says how they are taken over the seeds
    failures  what went wrong, in a line for each estimator or function
    warnings  the same for warnings, of which `mention` says where to find them
    """

    title: str
    main: list[ReportTable]
    details: list[ReportTable]
    notes: list[str]
    meanings: str
    statistic: str
    failures: list[str]
    warnings: dict[str, str]
    mention: list[str]

    def notes_on(self, tables: list[ReportTable]) -> list[str]:
        """With the meaning of each sign that these tables use."""
        columns = [column for table in tables for column in table.columns[1:]]
        headings, cells = [c.heading for c in columns], "".join("".join(c.cells) for c in columns)
        signs = {
            self.statistic: any("Ratio" not in [c.heading for c in t.columns] for t in tables),
            "Publ. is the published value.": "Publ." in headings,
            _PAIRED: any(heading.startswith("vs ") for heading in headings),
            _PROFILE: "Ratio" in headings,
            f"{MISSING}: the estimator, or the scenario, cannot give this.": MISSING in cells,
            f"{FAILED} A failed frame is scored with the last good estimate, or a flat start.": (
                FAILED in cells
            ),
            f"{PARTIAL} Only some seeds have a value.": PARTIAL in cells,
        }
        return [*self.notes, " ".join([self.meanings, *(s for s in signs if signs[s])])]


def make_report(
    plan: Plan,
    rows: pd.DataFrame,
    shown: list[Shown],
    runs: pd.DataFrame,
    profiles: list[Profile],
    doubts: dict[str, str],
) -> Report:
    """`doubts` are the warnings of the scenarios' own simulations."""
    experiment = plan.experiment
    overview, details = make_tables(plan, rows, shown)
    main, details = (overview, details) if overview else (details, [])
    if profiles and len(main) > _BESIDE_A_PROFILE:
        main, details = [], details or main
    main = [*(profile_table(profile, shown) for profile in profiles), *main]
    notes = [" ".join(note.split()) for note in experiment.notes]
    notes += [f"In {name}: {_line(text)}" for name, text in doubts.items()]
    notes += _tuning(plan)
    failed = runs[~runs["timed_out"]]
    failures = [*_troubles(failed, runs, "failure", "failed").values(), *_faults(runs)]
    if len(late := runs[runs["timed_out"]]):
        counts = (f"{n} of {label}" for label, n in late["estimator"].value_counts().items())
        failures.append(
            f"Runs that were stopped at the time limit of {experiment.time_limit:g} s, and count "
            f"as failed: {listing(counts)}."
        )
    warnings = _troubles(runs, runs, "warning", "warned")
    title = experiment.title or experiment.name
    legend = _meanings(shown), _statistic(plan, rows)
    return Report(title, main, details, notes, *legend, failures, warnings, _mention(plan, runs))


def _meanings(shown: list[Shown]) -> str:
    return " ".join(
        f"{m.heading} is {m.kind.meaning}{', on ' * bool(m.span)}{m.span}."
        for m in (each.metric for each in shown)
    )


def _statistic(plan: Plan, rows: pd.DataFrame) -> str:
    text = "Each value is from one seed."
    if (seeds := int(rows["runs"].max())) > 1:
        text = f"Each value is the mean over {seeds} seeds, ± its 95% confidence interval."
    if fixed := [name for name in rows["scenario"].unique() if not plan.trials[name].repeats]:
        text += f" The readings of {listing(fixed)} are one recording, which gives no interval."
    return text


def _tuning(plan: Plan) -> list[str]:
    if not plan.chosen:
        return []
    tuning, lines = settings(plan), []
    for label in dict.fromkeys(label for _, label in plan.chosen):
        own = {name: choice for (name, other), choice in plan.chosen.items() if other == label}
        choices = [f"{choice} in {name}" for name, choice in own.items()]
        alike = len(set(own.values())) == 1
        lines.append(f"{label} takes {next(iter(own.values())) if alike else '; '.join(choices)}.")
    seeds = f"{tuning.seeds} seed{'s' * (tuning.seeds > 1)}"
    return [f"Tuned for {tuning.metric}, on {seeds} apart from those reported: {' '.join(lines)}"]


def _line(text: str) -> str:
    text = "".join(c if c.isprintable() else " " for c in text)
    return textwrap.shorten(text, 500, placeholder=" ...")


def _troubles(among: pd.DataFrame, runs: pd.DataFrame, column: str, verb: str) -> dict[str, str]:
    lines = {}
    for label, hit in among[among[column] != ""].groupby("estimator", sort=False):
        first, total = hit.iloc[0], (runs["estimator"] == label).sum()
        lines[str(label)] = (
            f"{label} {verb} in {len(hit)} of {total} runs. First in {first['scenario']}, "
            f"seed {first['seed']}: {_line(first[column])}"
        )
    return lines


def _faults(runs: pd.DataFrame) -> list[str]:
    """A line for each of the user's functions that went wrong."""
    faults = runs.assign(fault=runs["fault"].str.split("\n")).explode("fault")
    faults = faults[faults["fault"] != ""]
    lines = []
    for name, hit in faults.groupby(faults["fault"].str.split(": ").str[0], sort=False):
        first = hit.iloc[0]
        lines.append(
            f"{name} failed in {hit.index.nunique()} of {len(runs)} runs, which have no "
            f"value. First in {first['scenario']}, seed {first['seed']}, {first['estimator']}: "
            f"{_line(first['fault'].partition(': ')[2])}"
        )
    return lines


def _mention(plan: Plan, runs: pd.DataFrame) -> list[str]:
    causes = {s.name: s.expected_warnings or "" for s in plan.experiment._scenarios()}
    warned, lines = runs[runs["warning"] != ""], []
    for cause, hit in warned.groupby(warned["scenario"].map(causes)):
        who = listing(hit["estimator"].unique())
        expected = f"The warnings of {who} in report.html are expected: they come from {cause}."
        lines.append(expected if cause else f"report.html shows warnings from {who}.")
    return lines
