"""What the tests of experiments share."""

from pathlib import Path

import ssopt
from ssopt.experiments.metrics.scoring import score
from ssopt.experiments.running.plan import make_plan, rehearse

NET = ssopt.load_case("ieee14")
BUSES = [2, 4, 6, 7, 9, 13]
PMU = ssopt.PMUModel(NET, ssopt.pmu_meters(NET, BUSES))
AC = ssopt.ACModel(NET, ssopt.scada_meters(NET))
SCADA = {"pmus": False, "scada": True}
FRAMES = 5


def method(name, label=None, **options):
    return {"method": name, "label": label or name, "options": options}


def study(*estimators, scenario=(), **top):
    scenario = {"name": "s", "case": "ieee14", "pmus": BUSES, "frames": FRAMES} | dict(scenario)
    estimators = estimators or [method("wls", solver="direct")]
    return {"seeds": 2, "scenarios": [scenario], "estimators": estimators} | top


def planned(spec):
    rehearse(plan := make_plan(ssopt.Experiment.load(spec), Path.cwd()))
    return plan


def rows(spec, seed=0):
    """Each estimator's run, by label, without the time that a report takes."""
    plan = planned(spec)
    return {label: score(plan.packed["s"], seed, label) for label in plan.trials["s"].recipes}
