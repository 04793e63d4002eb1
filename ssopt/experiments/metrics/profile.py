"""Performance profiles: E. Dolan and J. Moré, Mathematical Programming 91 (2002) 201-213."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssopt.errors import InputError
from ssopt.experiments.keys.figure import Figure
from ssopt.experiments.running.plan import Plan

# A run is unchecked if it does not give a metric that it must be within.
OUTCOMES = ("solved", "failed", "timed out", "inaccurate", "unchecked")


@dataclass(frozen=True)
class Profile:
    """A problem is one seed of one scenario, on which all of the estimators were run.

    ratios  problems by estimators: the cost over the least; infinite if it was not solved
    runs    their runs, each with an `outcome`: one of OUTCOMES
    """

    figure: Figure
    cost: str
    ratios: pd.DataFrame
    runs: pd.DataFrame


def profile_members(figure: Figure, plan: Plan) -> tuple[list[str], list[str]]:
    """Its estimators, and the scenarios of the table that run them all."""
    shown = {s.name: plan.trials[s.name].recipes for s in plan.experiment._scenarios() if s.table}
    labels = figure.estimators or list(dict.fromkeys(e for each in shown.values() for e in each))
    if not (scenarios := [name for name in shown if set(labels) <= shown[name].keys()]):
        raise InputError(f"Figure {figure.name}: no scenario runs all of its estimators.")
    return labels, scenarios


def make_profile(figure: Figure, plan: Plan, runs: pd.DataFrame) -> Profile:
    (labels, scenarios), cost = profile_members(figure, plan), figure._quantity("")
    runs = runs[runs["estimator"].isin(labels) & runs["scenario"].isin(scenarios)]
    runs = runs[runs["frames"] > 0]  # a seed whose generator failed posed no problem
    inaccurate, unchecked = np.zeros((2, len(runs)), bool)
    for column, limit in (figure.within or {}).items():
        sign = -1 if plan.metrics[column].kind.more_is_better else 1
        inaccurate |= (sign * runs[column] > sign * limit).to_numpy()
        unchecked |= runs[column].isna().to_numpy()
    failed = (runs["failed_frames"] > 0) & ~runs["timed_out"]
    unsolved = [failed, runs["timed_out"], inaccurate, unchecked]
    runs = runs.assign(outcome=np.select(unsolved, OUTCOMES[1:], OUTCOMES[0]))
    costs = runs.assign(cost=runs[cost].where(runs["outcome"] == "solved", np.inf))
    costs = costs.pivot(index=["scenario", "seed"], columns="estimator", values="cost")
    costs = costs.reindex(columns=labels)
    least = costs.min(axis=1)
    ratios = costs.div(least, axis=0).mask(costs.eq(least, axis=0), 1.0)  # also if the least is 0
    return Profile(figure, cost, ratios.mask(np.isinf(costs), np.inf), runs)
