"""Statistics over seeds."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import stdtrit

from ssopt.experiments import store
from ssopt.experiments.running.plan import Plan


def read_runs(folder: Path, plan: Plan, seeds: int) -> pd.DataFrame:
    """The runs of the first seeds, in the spec's order whatever the order in which they ended."""
    runs = pa.Table.from_batches(store.batches(folder, store.SCALARS)).to_pandas()
    order = pd.DataFrame(plan.runs(seeds), columns=store.KEY)
    return order.merge(runs, on=store.KEY, validate="one_to_one")[store.SCALARS]


def summarise(runs: pd.DataFrame, plan: Plan) -> pd.DataFrame:
    """One row for each scenario of the table and each estimator."""
    experiment, rows = plan.experiment, []
    cells = dict(list(runs.set_index("seed").groupby(["scenario", "estimator"])))
    for scenario in (scenario for scenario in experiment._scenarios() if scenario.table):
        name, trial = scenario.name, plan.trials[scenario.name]
        for label in trial.recipes:
            cell = cells[name, label]
            amse = _scores(cell)
            difference = amse * np.nan
            if label != experiment.baseline and experiment.baseline in trial.recipes:
                difference = amse - _scores(cells[name, experiment.baseline])
            times = cell["ms_per_frame"].dropna()
            row: dict[str, Any] = {
                "scenario": name,
                "estimator": label,
                "amse": amse.mean(),
                "amse_ci": _half_width(amse),
                "published": experiment.published.get(label, {}).get(name, np.nan),
                "ms_per_frame": times.median() if len(times) else np.nan,
                "published_ms": experiment.published_ms.get(label, {}).get(name, np.nan),
                "difference": difference.mean(),
                "difference_ci": _half_width(difference),
                "worst": amse.max(),
                "worst_seed": cell["amse"].idxmax(),
                "runs": len(cell),
                "failed_runs": (cell["failed_frames"] > 0).sum(),
                "failed_frames": cell["failed_frames"].sum(),
                "buses": trial.model.net.n_buses,
            }
            point = {key: _cell(values[0]) for key, values in scenario.grid.items()}
            rows.append(row | {key: point[key] for key in point if key not in row})
    return pd.DataFrame(rows)


def _scores(cell: pd.DataFrame) -> pd.Series:
    """Each seed's AMSE. An estimator that never gave an estimate has none."""
    return cell["amse"] * (np.nan if (cell["failed_frames"] == cell["frames"]).all() else 1.0)


def _half_width(sample: pd.Series) -> float:
    """Half of Student's 95% confidence interval for the mean."""
    if len(sample) < 2:
        return np.nan
    with np.errstate(all="ignore"):  # an estimator that diverges may overflow the variance
        return stdtrit(len(sample) - 1, 0.975) * sample.std() / np.sqrt(len(sample))


def _cell(value: Any) -> Any:
    return str(value) if isinstance(value, list | dict) else value
