"""What each figure of a spec shows, taken from the results."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Floats
from ssopt.experiments import store
from ssopt.experiments.reports.figures import Chart, Line, Overview, named_loss
from ssopt.experiments.running.plan import Plan
from ssopt.experiments.spec import OVERVIEW, Figure
from ssopt.plots.style import plain

_QUANTITIES = {
    "amse": "AMSE (p.u.)",
    "worst": "AMSE of the worst run (p.u.)",
    "ms_per_frame": "time a frame (ms)",
    "value": "loss",
    "slope": "slope of the loss",
    "weight": "weight",
}


def make_charts(
    plan: Plan, summary: pd.DataFrame, folder: Path, seeds: int
) -> list[Chart | Overview]:
    charts: list[Chart | Overview] = [Overview(OVERVIEW, "AMSE in 1e-3 p.u.", summary)]
    for figure in plan.experiment.figures:
        if figure.kind == "loss":
            charts.append(_losses(figure))
        elif figure.kind == "sweep":
            charts.append(_sweep(figure, summary))
        else:
            charts.append(_course(figure, plan, folder, seeds))
    return charts


def _losses(figure: Figure) -> Chart:
    quantity, given = figure.y or "value", figure.losses or {}
    u = np.linspace(-1, 1, 801) * 1.4 * max([5.0, *(a for each in given.values() for a in each)])
    lines = []
    for name, thresholds in given.items():
        label = name + (f" ({', '.join(f'{a:g}' for a in thresholds)})" if thresholds else "")
        y = getattr(named_loss(name, thresholds), quantity)(u)
        # LAV's weight has a pole, which would flatten the other lines.
        lines.append(Line(label, u, np.where(y <= 2, y, np.nan) if quantity == "weight" else y))
    title = figure.title or figure.name
    return Chart(
        figure.name, title, "residual / sigma", _QUANTITIES[quantity], lines, log=figure.log
    )


def _sweep(figure: Figure, summary: pd.DataFrame) -> Chart:
    """A line for each estimator and, where several share an x, for each family of scenarios."""
    x, y = str(figure.x), figure.y or "amse"
    rows, lines = summary[summary[x].notna()], []
    numeric = pd.api.types.is_numeric_dtype(rows[x])
    for label in figure.estimators or rows["estimator"].unique():
        own = rows[rows["estimator"] == label]
        families = own.groupby(own.groupby(x).cumcount())
        for _, points in families:
            points = points.sort_values(x) if numeric else points
            name = label if len(families) == 1 else f"{label}, from {points['scenario'].iloc[0]}"
            places = points[x].to_numpy() if numeric else [plain(value) for value in points[x]]
            half = points["amse_ci"].to_numpy() if y == "amse" else None
            lines.append(Line(name, places, points[y].to_numpy(), half))
    title = figure.title or figure.name
    return Chart(
        figure.name, title, x, _QUANTITIES[y], lines, log=figure.log, sweep=True, from_zero=True
    )


def _course(figure: Figure, plan: Plan, folder: Path, seeds: int) -> Chart:
    """The error or a state against time: of one seed, or the error's mean over all of them."""
    trial = plan.trials[str(figure.scenario)]
    labels = figure.estimators or list(trial.recipes)
    seed = 0 if figure.seed is None and figure.state else figure.seed
    chosen = range(seeds) if seed is None else [seed]

    def means(column: str) -> dict[str, Floats]:
        totals: dict[str, Any] = defaultdict(float)
        for batch in store.batches(folder, [*store.KEY, column]):
            keys = zip(*(batch[name].to_pylist() for name in store.KEY), strict=True)
            for row, (scenario, run_seed, label) in enumerate(keys):
                if scenario == trial.name and label in labels and run_seed in chosen:
                    totals[label] += np.array(batch[column][row].as_py()) / len(chosen)
        return totals

    steps = np.arange(trial.simulation["frames"]) + 1
    which = f"mean of {seeds} seeds" if len(chosen) > 1 else f"seed {chosen[0]}"
    axes = figure.name, figure.title or trial.name, f"time step ({which})"
    if figure.state is None:
        errors = means("errors")
        lines = [Line(label, steps, errors[label]) for label in labels]
        return Chart(
            *axes, "RMS state error (p.u.)", lines, log=figure.log, from_zero=True, jagged=True
        )
    state, estimates = list(trial.traced).index(figure.state), means("traced")
    lines = [Line(label, steps, estimates[label][state]) for label in labels]
    truth = Line("true", steps, means("truth")[labels[0]][state])
    unit = "rad" if figure.state.startswith("va") else "p.u."
    return Chart(*axes, f"{figure.state} ({unit})", lines, truth, log=figure.log, jagged=True)
