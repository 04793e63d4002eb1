"""What each figure of a spec shows. Those here are of single frames, or of no run at all."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Floats
from ssopt.experiments.columns import metric_columns
from ssopt.experiments.keys.figure import Figure
from ssopt.experiments.ledger import Ledger
from ssopt.experiments.metrics.profile import Profile
from ssopt.experiments.metrics.summary import tabled
from ssopt.experiments.reports import curves
from ssopt.experiments.reports.figures import Chart, Line
from ssopt.experiments.running.parts import named_loss
from ssopt.experiments.running.plan import Key

_OF_A_LOSS = {"value": "loss", "slope": "slope of the loss", "weight": "weight"}
_QUANTILES = 500


def make_chart(
    figure: Figure,
    ledger: Ledger,
    summary: pd.DataFrame,
    runs: pd.DataFrame,
    profiles: list[Profile],
) -> Chart:
    plan = ledger.plan
    if figure.kind == "loss":
        return _losses(figure)
    if figure.kind == "profile":
        return curves.profile_chart(next(p for p in profiles if p.figure is figure))
    if figure.scenario is None:
        by_scenario = figure._sweeps_scenarios(plan.experiment._scenarios())
        sweep = curves.scenario_sweep if by_scenario else curves.option_sweep
        return sweep(figure, plan, tabled(summary, plan))
    if figure.kind in ("sweep", "roc", "tradeoff"):
        draw = curves.option_sweep if figure.kind == "sweep" else curves.against
        return draw(figure, plan, summary[summary["scenario"] == figure.scenario])
    labels = figure.estimators or list(plan.trials[figure.scenario].recipes)
    runs = runs[(runs["scenario"] == figure.scenario) & runs["estimator"].isin(labels)]
    return (_distribution if figure.kind == "distribution" else _course)(
        figure, ledger, runs, labels
    )


def _losses(figure: Figure) -> Chart:
    quantity, given = figure._quantity(""), figure.losses or {}
    u = np.linspace(-1, 1, 801) * 1.4 * max([5.0, *(a for each in given.values() for a in each)])
    lines = []
    for name, thresholds in given.items():
        label = name + (f" ({', '.join(f'{a:g}' for a in thresholds)})" if thresholds else "")
        y = getattr(named_loss(name, thresholds), quantity)(u)
        # LAV's weight has a pole, which would flatten the other lines.
        lines.append(Line(label, u, np.where(y <= 2, y, np.nan) if quantity == "weight" else y))
    axes = figure.name, figure.title or figure.name, "residual / sigma", _OF_A_LOSS[quantity]
    return Chart(*axes, lines, log=figure.log)


def _keys(runs: pd.DataFrame) -> set[Key]:
    return set(zip(runs["scenario"], runs["seed"], runs["estimator"], strict=True))


def _axis(ledger: Ledger, column: str) -> tuple[str, float]:
    """For single frames, of which AMSE is the mean."""
    return ("RMS state error (p.u.)", 1.0) if column == "amse" else curves.axis(ledger.plan, column)


def _course(figure: Figure, ledger: Ledger, runs: pd.DataFrame, labels: list[str]) -> Chart:
    """A metric or a state against time: of one seed, or the metric's mean over all of them."""
    trial = ledger.plan.trials[str(figure.scenario)]
    seed = 0 if figure.seed is None and figure.state else figure.seed
    if seed is not None and runs["seed"].any():  # one recording stands for every seed
        runs = runs[runs["seed"] == seed]
    steps, seeds = np.arange(trial.simulation["frames"]) + 1, runs["seed"].unique()

    def means(column: str, row: Any = ...) -> dict[str, Floats]:
        sums: dict[str, Floats] = defaultdict(lambda: np.zeros((2, len(steps))))
        for (_, _, label), values in ledger.values(column, _keys(runs)):
            if values.size:
                known = ~np.isnan(values[row])
                sums[label] += np.array([np.where(known, values[row], 0), known])
        with np.errstate(all="ignore"):
            return {label: sums[label][0] / sums[label][1] for label in labels}

    names = {label: curves.marked(label, runs[runs["estimator"] == label]) for label in labels}
    which = f"mean of {len(seeds)} seeds" if len(seeds) > 1 else f"seed {seeds[0]}"
    axes = figure.name, figure.title or trial.name, f"time step ({which})"
    if figure.state is None:
        name, scale = _axis(ledger, y := curves.quantity(figure, ledger.plan))
        values = means(metric_columns(y)["series"])
        lines = [Line(names[label], steps, scale * values[label]) for label in labels]
        return Chart(*axes, name, lines, log=figure.log, from_zero=True, jagged=True)
    state = list(trial.traced).index(figure.state)
    lines = [Line(names[label], steps, y) for label, y in means("traced", state).items()]
    true = means("truth", state)[labels[0]]
    truth = None if np.isnan(true).all() else Line("true", steps, true)
    kind = figure.state.split()[0]
    unit = " (rad)" if kind in ("va", "clock") else " (p.u.)" * (kind in ("vm", "v_re", "v_im"))
    return Chart(*axes, figure.state + unit, lines, truth, log=figure.log, jagged=True)


def _distribution(figure: Figure, ledger: Ledger, runs: pd.DataFrame, labels: list[str]) -> Chart:
    """Over the frames of all seeds or, for what has one value a run, over the runs."""
    y, lines = curves.quantity(figure, ledger.plan), []
    by_frame = y in ledger.plan.metrics and ledger.plan.metrics[y].has_series
    name, scale = _axis(ledger, y)
    for label in labels:
        own = runs[runs["estimator"] == label]
        values = own[y].to_numpy(float)
        if by_frame:
            series = ledger.values(metric_columns(y)["series"], _keys(own))
            values = np.concatenate([each for _, each in series])
        values = np.sort(values[~np.isnan(values)])
        ranks = np.unique(np.linspace(0, len(values) - 1, _QUANTILES * bool(len(values))).round())
        at = np.r_[ranks[:1], ranks].astype(int)
        shares = 100 * np.r_[0 * ranks[:1], ranks + 1] / max(len(values), 1)
        lines.append(Line(curves.marked(label, own), scale * values[at], shares))
    below = f"share of {'frames' if by_frame else 'runs'} at or below (%)"
    axes = figure.name, figure.title or str(figure.scenario), name, below
    return Chart(*axes, lines, log_x=figure.log, steps=True, from_zero=True, top=102)
