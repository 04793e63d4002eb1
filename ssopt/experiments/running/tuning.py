"""Choosing an estimator's options for each scenario, on seeds that no table reports."""

from dataclasses import replace

import pandas as pd

from ssopt.errors import SsoptError
from ssopt.experiments.keys.method import Tuning
from ssopt.experiments.metrics.summary import scores
from ssopt.experiments.running.plan import Plan

FIRST_SEED = 1_000_000


def settings(plan: Plan) -> Tuning:
    return plan.experiment.tuning or Tuning()


def _label(label: str, choice: str) -> str:
    return f"{label} [{choice}]"


def tuning_plan(plan: Plan) -> Plan:
    """The candidates, as estimators of their own."""
    trials = {}
    for name, trial in plan.trials.items():
        recipes = {
            _label(label, choice): recipe
            for label in trial.recipes
            for choice, recipe in plan.candidates.get((name, label), {}).items()
        }
        if recipes:
            trials[name] = replace(trial, recipes=recipes, traced={}, keep=[])
    return replace(plan, trials=trials, candidates={}, first_seed=FIRST_SEED)


def tuned(plan: Plan, runs: pd.DataFrame) -> Plan:
    """The plan with the best candidates. Fewer failed runs come first, and a tie goes by order."""
    tuning, trials, chosen = settings(plan), dict(plan.trials), {}
    metric = plan.metrics[tuning.metric]
    maximise = metric.kind.more_is_better if tuning.maximise is None else tuning.maximise
    cells = dict(list(runs.set_index("seed").groupby(["scenario", "estimator"])))
    for (name, label), recipes in plan.candidates.items():
        ranks = {}
        for choice in recipes:
            cell = cells[name, _label(label, choice)]
            if (values := scores(cell, tuning.metric, metric).dropna()).size:
                failed = ((cell["failed_frames"] > 0) | (cell["fault"] != "")).sum()
                ranks[choice] = failed, -values.mean() if maximise else values.mean()
        if not ranks:
            reason = next(filter(None, [*cell["fault"], *cell["failure"]]), "It cannot give that.")
            raise SsoptError(
                f"{label} cannot be tuned in {name}: no candidate has a value of {tuning.metric}. "
                f"{reason}"
            )
        best = chosen[name, label] = min(ranks, key=lambda choice: ranks[choice])
        trials[name] = replace(trials[name], recipes=trials[name].recipes | {label: recipes[best]})
    return replace(plan, trials=trials, chosen=chosen)
