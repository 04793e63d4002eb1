"""Scenarios whose truth is a file."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ssopt
from ssopt import InputError, run_experiment, verify_experiment
from ssopt.experiments.metrics.scoring import score
from ssopt.experiments.running.plan import make_plan

NET = ssopt.load_case("ieee14")
MODEL = ssopt.PMUModel(NET, ssopt.pmu_meters(NET, [2, 6, 7, 9]))
TRUE = ssopt.simulate(MODEL, 5, drift=1e-3).x
GAPS = [1, 1, 1, 30, 1]
MINE = """
import ssopt

class Blind:
    def __init__(self, model, Q=None):
        assert Q in (None, "auto")
        self.inner = ssopt.Kalman(model)

    def step(self, z):
        return self.inner.step(z)

class Steps(Blind):
    def step(self, z, gap):
        return self.inner.step(z, gap)

class Runs(Blind):
    def run(self, z, gaps):
        return [self.inner.step(frame, gap).x for frame, gap in zip(z, gaps)]
"""


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    monkeypatch.chdir(home)
    tables = [MODEL.voltages(x) for x in TRUE]
    pd.concat(tables, keys=np.cumsum(GAPS) / 50, names=["time"]).to_csv("truth.csv")
    Path("mine.py").write_text(MINE)
    return home


def spec(*estimators, **keys):
    scenario = {"name": "s", "case": "ieee14", "pmus": [2, 6, 7, 9], "truth": "truth.csv"} | keys
    return {"seeds": 1, "scenarios": [scenario], "estimators": estimators or [{"method": "wls"}]}


def plan(given):
    return make_plan(ssopt.Experiment.load(given), Path.cwd())


def test_uneven_gaps_reach_the_estimators_of_a_worker_without_the_file():
    labels = ["kalman", "mine.py:Steps", "mine.py:Runs", "mine.py:Blind"]
    packed = plan(spec(*({"method": label} for label in labels))).packed["s"]
    z, kalman = ssopt.simulate(MODEL, seed=1, truth="truth.csv").z, ssopt.Kalman(MODEL)
    Path("truth.csv").unlink()
    x = [kalman.step(frame, gap).x for frame, gap in zip(z, GAPS, strict=True)]
    errors = np.sqrt(((x - TRUE) ** 2).mean(axis=1))
    *told, blind = (score(packed, 1, label) for label in labels)
    for row in told:
        assert (row["errors"], row["warning"]) == (pytest.approx(errors, rel=1e-8), "")
    assert blind["errors"] != pytest.approx(errors, rel=1e-2)
    assert "unevenly spaced" in blind["warning"]


def test_a_changed_truth_is_noticed(home):
    run_experiment(spec(), jobs=1, out="out")
    assert run_experiment(spec(), seeds=2, jobs=1, out="out").reused == 1
    moved = shutil.copytree(home, home.parent / "moved")
    pd.read_csv("truth.csv").eval("vm = vm + 0.001 * bus").to_csv("truth.csv", index=False)
    with pytest.raises(InputError, match=r"before a change to truth\.csv"):
        run_experiment(spec(), jobs=1, out="out")
    assert verify_experiment("out", jobs=1).changes == ["truth.csv"]
    verdict = verify_experiment(moved / "out", jobs=1)
    assert verdict and not verdict.changes


def test_frames_default_to_all_of_a_truth():
    def frames(**keys):
        return pickle.loads(plan(spec(**keys)).packed["s"]).simulation["frames"]

    assert (frames(), frames(frames=2), frames(truth=None)) == (5, 2, 60)
    with pytest.raises(InputError, match=r"Scenario s: frames is 60, but .* only 5"):
        frames(frames=60)
    with pytest.raises(InputError, match=r"Scenario s: .*drift would change"):
        run_experiment(spec(drift=1e-3), jobs=1)


def test_an_option_may_be_a_word():
    packed = plan(spec({"method": "mine.py:Steps", "label": "a", "options": {"Q": "auto"}})).packed
    assert pickle.loads(packed["s"]).recipes["a"].options == {"Q": "auto"}
    assert score(packed["s"], 0, "a")["failure"] == ""


def test_the_bundled_event_is_found_from_anywhere_and_hashed_apart_from_its_case():
    events = make_plan(ssopt.Experiment.load("events"), Path.cwd())
    assert list(events.inputs) == ["ieee39-fault", "ieee39-fault/truth.csv.gz"]
    for name, trial in events.trials.items():
        model, twice = trial.model, name == "redundant"
        pmus = model.meters.bus[model.meters.of_type("v_re")]
        assert len(pmus) == len(ssopt.place_pmus(model.net, redundant=twice))
        sees = np.eye(39) + (model.net.admittances()[0].toarray() != 0) > 0
        assert sees[:, pmus - 1].sum(axis=1).min() == 1 + twice
    row = score(events.packed["redundant"], 0, "WLS")
    assert row["frames"] == 300 and max(row["errors"]) < 5e-3
