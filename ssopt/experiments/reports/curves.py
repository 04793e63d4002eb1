"""Figures of the summary: overviews, sweeps, ROC curves, error against time, and profiles."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ssopt.experiments.keys.figure import Figure
from ssopt.experiments.keys.method import Variant
from ssopt.experiments.metrics.profile import Profile
from ssopt.experiments.reports.figures import Chart, Line
from ssopt.experiments.reports.overview import Overview, Panel
from ssopt.experiments.reports.tables import Shown, cost_name
from ssopt.experiments.running.plan import Plan
from ssopt.plots.style import plain

_QUANTITIES = {
    "worst": "AMSE of the worst run (p.u.)",
    "ms_per_frame": "time a frame (ms)",
    "seconds": "time of a run (s)",
}


def axis(plan: Plan, column: str) -> tuple[str, float]:
    """A quantity's label, and the factor on its values."""
    if column in _QUANTITIES:
        return _QUANTITIES[column], 1.0
    metric = plan.metrics[column]
    unit = metric.kind.unit
    return metric.heading + (f" ({unit})" if unit else ""), 100.0 if unit == "%" else 1.0


def quantity(figure: Figure, plan: Plan) -> str:
    return figure._quantity(next(iter(plan.experiment._metrics())))


def _values(plan: Plan, rows: pd.DataFrame, column: str) -> tuple[Any, Any]:
    """The means, and the half widths of their intervals if they have any."""
    scale, halves = axis(plan, column)[1], rows.get(f"{column}_ci")
    return scale * rows[column].to_numpy(
        float
    ), None if halves is None else scale * halves.to_numpy()


def marked(label: str, rows: pd.DataFrame) -> str:
    return label + " (some frames failed)" * bool(rows["failed_frames"].any())


def _top(plan: Plan, column: str, lines: list[Line]) -> float | None:
    """A share ends at 100%, whatever its interval does."""
    share = axis(plan, column)[1] == 100 and not any((line.y > 100).any() for line in lines)
    return 102 if share else None


def overviews(plan: Plan, rows: pd.DataFrame, shown: list[Shown]) -> Iterator[Overview]:
    by_column, labels = (
        {each.metric.column: each for each in shown},
        list(rows["estimator"].unique()),
    )
    for name, columns in plan.experiment._overviews().items():
        panels = []
        for scenario, own in rows.groupby("scenario", sort=False):
            own = own.set_index("estimator").reindex(labels)
            for each in (by_column[column] for column in columns):
                mean, half, published = (
                    each.unit.scale * each.of(own, part).to_numpy(float)
                    for part in ("mean", "ci", "published")
                )
                title = each.title if len(columns) > 1 else str(scenario)
                absent = np.select(
                    [own["runs"].isna(), own["lost"].eq(True)], ["", "failed"], "n/a"
                )
                marks = own["failed_frames"].gt(0).to_numpy(), absent
                panels.append(Panel(title, mean, half, published, *marks, each.unit.name == "%"))
        title = by_column[columns[0]].title if len(columns) == 1 else str(rows["scenario"].iloc[0])
        yield Overview(name, title, labels, panels)


def _sweep(figure: Figure, plan: Plan, lines: list[Line], log_x: bool) -> Chart:
    y = quantity(figure, plan)
    axes = figure.name, figure.title or figure.name, str(figure.x), axis(plan, y)[0]
    top = _top(plan, y, lines)
    return Chart(*axes, lines, log=figure.log, log_x=log_x, sweep=True, from_zero=True, top=top)


def scenario_sweep(figure: Figure, plan: Plan, summary: pd.DataFrame) -> Chart:
    """A line for each estimator and, where several share an x, for each family of scenarios."""
    x, y = str(figure.x), quantity(figure, plan)
    rows, lines = summary[summary[x].notna()], []
    numeric = pd.api.types.is_numeric_dtype(rows[x])
    for label in figure.estimators or rows["estimator"].unique():
        own = rows[rows["estimator"] == label]
        families = own.groupby(own.groupby(x).cumcount())
        for _, points in families:
            points = points.sort_values(x) if numeric else points
            name = label if len(families) == 1 else f"{label}, from {points['scenario'].iloc[0]}"
            places = points[x].to_numpy() if numeric else [plain(value) for value in points[x]]
            lines.append(Line(marked(name, points), places, *_values(plan, points, y)))
    return _sweep(figure, plan, lines, log_x=figure.log)


def _setting(value: Any) -> float | str:
    """An option's value as a place on an axis. A list of thresholds goes by its first."""
    first = value[0] if isinstance(value, list) and value else value
    return float(first) if type(first) in (int, float) and np.isfinite(first) else str(value)


def _families(
    figure: Figure, plan: Plan, rows: pd.DataFrame, categories: bool
) -> Iterator[tuple[str, list[Any], pd.DataFrame]]:
    """Estimators that differ only in the figure's x, or else in the last key of their grid.

    Each family has its name, its values of that key, and its rows. A lone estimator has no values.
    """
    variants, rows = plan.experiment._variants(), rows.set_index("estimator")
    families: dict[Any, list[tuple[Any, Variant]]] = {}
    for variant in (
        variants[label] for label in figure.estimators or rows.index if label in rows.index
    ):
        key = figure.x or next(reversed(variant.point), "")
        value = _setting(variant.point[key]) if key in variant.point else None
        if value is None or (isinstance(value, str) and not categories):
            families[variant.label, None] = [(None, variant)]
        else:
            families.setdefault((variant.family(key), id(variant.entry)), []).append(
                (value, variant)
            )
    for (name, entry), members in families.items():
        if entry and all(isinstance(value, float) for value, _ in members):
            members.sort(key=lambda member: member[0])
        if sum(name == other for other, _ in families) > 1:
            name = f"{name}, from {members[0][1].label}"
        values = [value for value, _ in members if value is not None]
        yield name, values, rows.loc[[variant.label for _, variant in members]]


def option_sweep(figure: Figure, plan: Plan, summary: pd.DataFrame) -> Chart:
    """An estimator that does not have the option is a level line."""
    y, scenarios = quantity(figure, plan), summary.groupby("scenario", sort=False)
    found = [
        (name + f", {scenario}" * (len(scenarios) > 1), values, own)
        for scenario, rows in scenarios
        for name, values, own in _families(figure, plan, rows, categories=True)
    ]
    every = [value for _, values, _ in found for value in values]
    numeric, lines = all(isinstance(value, float) for value in every), []
    for name, values, own in found:
        places = values if numeric else [plain(_text(value)) for value in values]
        lines.append(Line(marked(name, own), places or None, *_values(plan, own, y)))
    return _sweep(figure, plan, lines, log_x=numeric and max(every) >= 100 * min(every))


def _text(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def against(figure: Figure, plan: Plan, rows: pd.DataFrame) -> Chart:
    """A ROC curve, or a metric against the time of a frame. Each point shows its option's value."""
    roc = figure.kind == "roc"
    x, y = ("false_alarms", "recall") if roc else ("ms_per_frame", quantity(figure, plan))
    lines = []
    for name, values, own in _families(figure, plan, rows, categories=False):
        places, across = _values(plan, own, x)
        notes = list(map(_text, values))
        lines.append(Line(marked(name, own), places, *_values(plan, own, y), across, notes))
    axes = figure.name, figure.title or str(figure.scenario), axis(plan, x)[0], axis(plan, y)[0]
    logs: dict[str, Any] = {"log_x": figure.log} if roc else {"log_x": True, "log": figure.log}
    return Chart(*axes, lines, points=True, from_zero=True, top=_top(plan, y, lines), **logs)


def profile_chart(profile: Profile) -> Chart:
    ratios, lines = profile.ratios, []
    end = 1.25 * np.max(ratios.to_numpy(), where=np.isfinite(ratios.to_numpy()), initial=2.0)
    for label, own in ratios.items():
        steps = np.unique(np.r_[1.0, own[np.isfinite(own)], end])
        solved = 100 * (own.to_numpy()[:, None] <= steps).sum(axis=0) / max(len(own), 1)
        lines.append(Line(str(label), steps, solved * (np.nan if own.isna().any() else 1)))
    figure = profile.figure
    across = f"{cost_name(profile)}, over the best estimator's on the same problem"
    axes = (
        figure.name,
        figure.title or figure.name,
        across,
        f"share of the {len(ratios)} problems (%)",
    )
    return Chart(*axes, lines, log_x=True, steps=True, from_zero=True, top=102)
