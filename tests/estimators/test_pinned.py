"""Seeded results are a promise. Run as a script, with tests/ on the path, this pins new runs."""

import json
import warnings

import numpy as np
import pytest
from grids import PAPER_BOUNDS, awkward, case, grid_model, paper_model
from pages import ROOT

import ssopt
from ssopt import losses

FILE = ROOT / "tests/data/pinned.json"
FRAMES = 12
STEP = {"start": 5, "buses": [9, 10, 11, 12, 13, 14], "scale": 0.96, "turn": -0.05}


class Cauchy(losses.Loss):
    def value(self, u):
        return 2 * np.log1p(u**2 / 4)

    def weight(self, u):
        return 1 / (1 + u**2 / 4)


def ammeters():
    scada = ssopt.scada_meters(case("ieee14"))
    lone = ssopt.pmu_meters(case("ieee14"), [4, 9], sigma_angle=0.01)
    return ssopt.ACModel(case("ieee14"), scada[:42] + lone[lone.of_type("im")])


MODELS = {
    "linear": lambda: ssopt.LinearModel(np.random.default_rng(0).standard_normal((12, 3)), 0.01),
    "paper": paper_model,
    "polar": lambda: grid_model("polar"),
    "dc": lambda: grid_model("dc", zero_injection=True),
    "ac": lambda: grid_model("ac"),
    "hybrid": lambda: grid_model("hybrid", zero_injection=True),
    "awkward": lambda: grid_model("ac", awkward()),
    "ammeters": ammeters,
}
ESTIMATORS = {
    "wls": lambda m: ssopt.WLS(m, solver="direct"),
    "remove": lambda m: ssopt.WLS(m, 2, bad_data=True, solver="direct"),
    "lav": lambda m: ssopt.LAV(m, solver="highs"),
    "shgm": lambda m: ssopt.SHGM(m, solver="direct"),
    "cauchy": lambda m: ssopt.MEstimator(m, Cauchy(), 3, solver="direct"),
    "kalman": lambda m: ssopt.Kalman(m, solver="direct"),
    "rmhe": lambda m: ssopt.RMHE(m, solver="direct"),
    "sparse": lambda m: ssopt.RMHE(m, 2, arrival="sparse", solver="direct"),
    "alone": lambda m: ssopt.RMHE(m, Q=np.inf, solver="direct"),
    "decay": lambda m: ssopt.MHE(m, A=0.9999 * np.eye(m.n_states), solver="direct"),
}
PAPER = {
    "osqp": lambda m: ssopt.RMHE(m, bounds=PAPER_BOUNDS),
    "cvxpy": lambda m: ssopt.MEstimator(m),
    "admm": lambda m: ssopt.MHE(m, loss=losses.Huber(), solver="admm"),
    "printed": lambda m: ssopt.RMHE(m, reweight_from="previous", covariance="nominal"),
    "correct": lambda m: ssopt.WLS(m, 3, bad_data="correct"),
}
RUNS = [f"{model} {name} plain" for model in MODELS for name in ESTIMATORS]
RUNS += [f"paper {name} {event}" for name in PAPER for event in ("plain", "step", "turning")]
RUNS += [f"{model} {name} {event}" for model in ("polar", "hybrid") for name in ("rmhe", "sparse")
         for event in ("step", "turning")]  # fmt: skip


def outputs(run, seed=0):
    """A fixed mix of each array's entries, so that a change in any of them shows."""
    model, name, event = run.split()
    model = MODELS[model]()
    data = ssopt.simulate(model, FRAMES, seed, 0.03, 1e-3, dropouts=0.02 * (event == "plain"),
                          steps=[STEP] * (event == "step"))  # fmt: skip
    z, time = data.z, np.r_[0:7, 9 : FRAMES + 2]
    if event == "turning":
        turned = [model.state(model.phasors(x) * np.exp(0.02j * t))
                  for x, t in zip(data.x, time, strict=True)]  # fmt: skip
        z = z + [model.measure(a) - model.measure(b) for a, b in zip(turned, data.x, strict=True)]
    with warnings.catch_warnings(action="ignore", category=ssopt.SsoptWarning):
        estimator = (ESTIMATORS | PAPER)[name](model)
        result = estimator.run(ssopt.Measurements(model.meters, z, time), error_bars=True)

    def mix(values):
        values = np.nan_to_num(np.asarray(values, float)).ravel()
        return float(f"{values @ np.random.default_rng(0).uniform(1, 2, len(values)):.10g}")

    table, frames = result.to_frame(), result.frames
    return {
        "status": "".join(status[0] for status in frames["status"].replace("lagging", "optimal")),
        "error": mix(np.abs(result.x - data.x)),
        "std": mix(table.filter(like="std")),
        "weights": mix(1 - result.weights),
        "objective": mix(frames["objective"]),
        "p_value": mix(frames["p_value"]),
    }


@pytest.mark.parametrize("run", RUNS)
def test_a_seeded_run_gives_what_it_always_did(run):
    found, pinned = outputs(run), json.loads(FILE.read_text())[run]
    assert found.pop("status") == pinned.pop("status")
    assert found == pytest.approx(pinned, rel=1e-4, abs=1e-7)


if __name__ == "__main__":
    known = json.loads(FILE.read_text()) if FILE.exists() else {}
    lines = (f"{json.dumps(run)}: {json.dumps(known.get(run) or outputs(run))}" for run in RUNS)
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
