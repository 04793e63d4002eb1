"""The summary as tables of text."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from ssopt.experiments.columns import metric_columns
from ssopt.experiments.keys.metric import Metric
from ssopt.experiments.metrics.profile import OUTCOMES, Profile
from ssopt.experiments.reports.units import Unit, milliseconds
from ssopt.experiments.running.plan import Plan

MISSING, FAILED, PARTIAL = "n/a", "*", "\N{DAGGER}"
_SCENARIOS_ACROSS, _METRICS_ACROSS = 3, 4
_COSTS = {"ms_per_frame": "time a frame", "seconds": "time of a run"}
Item = TypeVar("Item")


@dataclass(frozen=True)
class Column:
    """Neighbouring columns with the same `group` share it as an upper heading."""

    heading: str
    cells: list[str]
    group: str = ""


@dataclass(frozen=True)
class ReportTable:
    title: str
    columns: list[Column]

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))


@dataclass(frozen=True)
class Shown:
    """A metric in the unit that fits its values."""

    metric: Metric
    unit: Unit

    @property
    def title(self) -> str:
        return self.unit.of(self.metric.heading)

    def of(self, rows: pd.DataFrame, part: str) -> pd.Series:
        blank = pd.Series(np.nan, rows.index)
        return rows.get(metric_columns(self.metric.column)[part], blank)

    def means(self, rows: pd.DataFrame) -> list[str]:
        """Empty for an estimator that was not run."""
        texts = self.unit.intervals(self.of(rows, "mean"), self.of(rows, "ci"))
        failed, some = rows["failed_frames"] > 0, self.of(rows, "runs") < rows["runs"]
        absent = np.select([rows["runs"].isna(), rows["lost"].eq(True)], ["", "failed"], MISSING)
        return [
            FAILED * star + PARTIAL * dagger + text if text else str(word)
            for text, star, dagger, word in zip(texts, failed, some, absent, strict=True)
        ]

    def published(self, rows: pd.DataFrame) -> list[str]:
        return self.unit.as_given(self.of(rows, "published"))

    def differences(self, rows: pd.DataFrame) -> list[str]:
        return self.unit.intervals(self.of(rows, "difference"), self.of(rows, "difference_ci"), "+")


def shown_rows(plan: Plan, summary: pd.DataFrame, runs: pd.DataFrame) -> pd.DataFrame:
    """The scenarios and estimators of the tables. One is `lost` if it solved no frame at all."""
    labels = [label for label, v in plan.experiment._variants().items() if v.entry.table]
    solved = (runs["frames"] - runs["failed_frames"]).groupby([runs["scenario"], runs["estimator"]])
    rows = summary[summary["estimator"].isin(labels)]
    none = solved.sum()[pd.MultiIndex.from_frame(rows[["scenario", "estimator"]])].to_numpy() == 0
    return rows.assign(lost=none & (rows["failed_frames"] > 0))


def shown_metrics(plan: Plan, rows: pd.DataFrame) -> list[Shown]:
    metrics = (metric for metric in plan.experiment._metrics().values() if metric.table)
    return [Shown(m, Unit.fitting(rows[m.column], m.kind.unit)) for m in metrics]


def make_tables(
    plan: Plan, rows: pd.DataFrame, shown: list[Shown]
) -> tuple[list[ReportTable], list[ReportTable]]:
    """The overview, in as few tables as it takes; and each scenario in full."""
    scenarios = {str(name): own for name, own in rows.groupby("scenario", sort=False)}
    details = [
        _details(name, own, some, plan.experiment.baseline, some[-1] is shown[-1])
        for name, own in scenarios.items()
        for some in _chunks(shown, 2)
    ]
    if len(scenarios) == len(shown) == 1:
        return [], details
    published = any(any(each.published(rows)) for each in shown)
    by_metric = [
        _scenarios_across({name: scenarios[name] for name in names}, each, timed)
        for each, timed in zip(shown, [not published] + [False] * len(shown), strict=False)
        for names in _chunks(list(scenarios), _SCENARIOS_ACROSS)
    ]
    by_scenario = [
        _metrics_across(
            name, own, some, timed=some[-1] is shown[-1] and len(some) < _METRICS_ACROSS
        )
        for name, own in scenarios.items()
        for some in _chunks(shown, _METRICS_ACROSS - published)
    ]
    return by_metric if len(by_metric) < len(by_scenario) else by_scenario, details


def _chunks(items: Sequence[Item], size: int) -> Iterator[Sequence[Item]]:
    return (items[first : first + size] for first in range(0, len(items), size))


def _table(title: str, columns: list[Column]) -> ReportTable:
    return ReportTable(title, [column for column in columns if any(column.cells)])


def _times(rows: pd.DataFrame) -> list[str]:
    return [milliseconds(ms) for ms in rows["ms_per_frame"]]


def _scenarios_across(scenarios: dict[str, pd.DataFrame], shown: Shown, timed: bool) -> ReportTable:
    """There is room for the published values or for the times."""
    labels = list(dict.fromkeys(e for rows in scenarios.values() for e in rows["estimator"]))
    columns = [Column("Estimator", labels)]
    for name, rows in scenarios.items():
        rows = rows.set_index("estimator").reindex(labels)
        columns.append(Column(shown.metric.heading, shown.means(rows), name))
        columns.append(Column("Publ.", shown.published(rows), name))
        columns += [Column("ms", _times(rows), name)] * timed
    return _table(shown.title + ", and ms a frame" * timed, columns)


def _metrics_across(
    name: str, rows: pd.DataFrame, some: Sequence[Shown], timed: bool
) -> ReportTable:
    columns = [Column("Estimator", list(rows["estimator"]))]
    for shown in some:
        columns.append(Column(str(shown.unit), shown.means(rows), shown.metric.heading))
        columns.append(Column("Publ.", shown.published(rows), shown.metric.heading))
    return _table(name, columns + [Column("a frame", _times(rows), "ms")] * timed)


def _details(
    name: str, rows: pd.DataFrame, some: Sequence[Shown], baseline: str | None, last: bool
) -> ReportTable:
    columns = [Column("Estimator", list(rows["estimator"]))]
    for shown in some:
        columns += [
            Column("Mean", shown.means(rows), shown.title),
            Column("Publ.", shown.published(rows), shown.title),
            Column(f"vs {baseline}", shown.differences(rows), shown.title),
        ]
        if shown.metric.column == "amse":
            columns.append(
                Column("Worst", list(map(shown.unit.number, rows["worst"])), shown.title)
            )
    if last:
        given = [f"{ms:g}" if ms > 0 else "" for ms in rows["published_ms"]]
        columns += [
            Column("Median", _times(rows), "ms a frame"),
            Column("Publ.", given, "ms a frame"),
        ]
        columns.append(Column("frames", [str(count) for count in rows["failed_frames"]], "Failed"))
    return _table(name, columns)


def cost_name(profile: Profile) -> str:
    return _COSTS.get(profile.cost, profile.cost)


def profile_table(profile: Profile, shown: list[Shown]) -> ReportTable:
    """How each run ended, and then the cost and the accuracy of those that were solved."""
    ratios, runs = profile.ratios, profile.runs
    labels, finite = list(ratios), ratios.where(np.isfinite(ratios))
    counts = pd.crosstab(runs["estimator"], runs["outcome"]).reindex(labels, fill_value=0)
    columns = [Column("Estimator", labels)]
    for outcome in OUTCOMES:
        if outcome in counts or outcome in ("solved", "failed"):
            numbers = counts[outcome] if outcome in counts else [0] * len(labels)
            columns.append(Column(outcome.capitalize(), list(map(str, numbers)), "Problems"))
    best = [
        str((finite[label] == 1).sum()) if finite[label].count() else MISSING for label in labels
    ]
    mean = [MISSING if np.isnan(r) else f"{r:.2f}" for r in np.exp(np.log(finite).mean())]
    group = cost_name(profile).capitalize()
    columns += [Column("Best", best, group), Column("Ratio", mean, group)]
    answered = runs[runs["failed_frames"] == 0]
    # A mean over its own problems would flatter an estimator that fails on the hard ones.
    answers = answered.groupby(["scenario", "seed"])["estimator"].transform("size")
    common = answered[answers == answered["estimator"].nunique()]
    for each in (each for each in shown if each.metric.column != profile.cost):
        kind = each.metric.kind
        values = (answered if kind.largest else common).groupby("estimator")[each.metric.column]
        values = (values.max() if kind.largest else values.mean()).reindex(labels)
        unit = Unit(kind.unit, 0, 0) if kind.largest else each.unit
        write = "{:.1e}".format if kind.largest else unit.number
        cells = [MISSING if np.isnan(value) else write(value) for value in values]
        columns.append(Column(str(unit), cells, each.metric.heading))
    title = profile.figure.title or profile.figure.name
    return ReportTable(f"{title} ({len(ratios)} problems)", columns)
