"""Statistics over seeds."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ssopt.experiments.columns import metric_columns
from ssopt.experiments.keys.metric import Metric
from ssopt.experiments.running.plan import Plan

_FIRST = """scenario estimator amse amse_ci published ms_per_frame published_ms difference
difference_ci worst worst_seed runs failed_runs failed_frames buses"""


def summarise(runs: pd.DataFrame, plan: Plan) -> pd.DataFrame:
    """One row for each scenario and estimator."""
    experiment, variants, rows = plan.experiment, plan.experiment._variants(), []
    cells = dict(list(runs.set_index("seed").groupby(["scenario", "estimator"])))
    for scenario in experiment._scenarios():
        name, trial = scenario.name, plan.trials[scenario.name]
        found = {
            (label, column): scores(cells[name, label], column, metric)
            for label in trial.recipes
            for column, metric in plan.metrics.items()
        }
        for label in trial.recipes:
            cell, amse = cells[name, label], found[label, "amse"]
            row: dict[str, Any] = dict.fromkeys(_FIRST.split()) | {
                "scenario": name,
                "estimator": label,
                "ms_per_frame": _median(cell["ms_per_frame"]),
                "published_ms": experiment.published_ms.get(label, {}).get(name, np.nan),
                "worst": amse.max(),
                "worst_seed": cell["amse"].idxmax() if cell["amse"].count() else np.nan,
                "runs": len(cell),
                "failed_runs": (cell["failed_frames"] > 0).sum(),
                "failed_frames": cell["failed_frames"].sum(),
                "buses": plan.buses[name] or np.nan,
            }
            for column, metric in plan.metrics.items():
                baseline = None if label == experiment.baseline else experiment.baseline
                other = found.get((baseline or "", column))
                row |= _statistics(column, found[label, column], other, trial.repeats)
                published = (experiment.published if column == "amse" else {}) | metric.published
                if published or column == "amse":
                    value = published.get(label, {}).get(name, np.nan)
                    row[metric_columns(column)["published"]] = value
            row["seconds"] = _median(cell["seconds"])
            if experiment.time_limit is not None:
                row["timed_out"] = cell["timed_out"].sum()
            if plan.chosen:
                row["tuned"] = plan.chosen.get((name, label), "")
            point = {key: values[0] for key, values in scenario.grid.items()}
            point |= {f"options.{key}": value for key, value in variants[label].point.items()}
            rows.append(row | {key: _cell(point[key]) for key in point if key not in row})
    return pd.DataFrame(rows)


def tabled(summary: pd.DataFrame, plan: Plan) -> pd.DataFrame:
    """The rows of summary.csv: those of the scenarios that are in the table."""
    shown = [scenario.name for scenario in plan.experiment._scenarios() if scenario.table]
    return summary[summary["scenario"].isin(shown)].reset_index(drop=True)


def scores(cell: pd.DataFrame, column: str, metric: Metric) -> pd.Series:
    """Each seed's value. An estimator that never gave an estimate has none."""
    lost = cell["failed_frames"] == cell["frames"]
    values = cell[column] * (np.nan if lost.all() else 1.0)
    if metric.name in ("recall", "f1", "coverage") and values.count():
        return values.mask(lost & (cell["frames"] > 0), 0.0)  # it found and covered nothing
    return values


def _statistics(
    column: str, values: pd.Series, baseline: pd.Series | None, repeats: bool
) -> dict[str, Any]:
    names = metric_columns(column)
    with np.errstate(all="ignore"):  # an estimator that diverges may overflow the variance
        difference = values - (np.nan if baseline is None else baseline)
        return {
            column: values.mean(),
            names["ci"]: _half_width(values, repeats),
            names["difference"]: difference.mean(),
            names["difference_ci"]: _half_width(difference, repeats),
            names["runs"]: values.count(),
        }


def _half_width(sample: pd.Series, repeats: bool) -> float:
    """Half of Student's 95% confidence interval for the mean. One recording has none."""
    if sample.count() < 2 or (not repeats and sample.nunique() == 1):
        return np.nan
    return stdtrit(sample.count() - 1, 0.975) * sample.std() / np.sqrt(sample.count())


def _median(sample: pd.Series) -> float:
    return sample.dropna().median() if sample.count() else np.nan


def _cell(value: Any) -> Any:
    return str(value) if isinstance(value, list | dict) else value
