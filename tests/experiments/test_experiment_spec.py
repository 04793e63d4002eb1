import tomllib

import numpy as np
import pytest

import ssopt
from ssopt import Experiment, InputError
from ssopt.experiments.metrics.scoring import score
from ssopt.experiments.running.plan import make_plan, rehearse
from ssopt.experiments.spec import bundled


def spec(scenario=(), estimator=(), **top):
    return {
        "scenarios": [{"name": "s", "case": "ieee14", "pmus": "all", "frames": 2} | dict(scenario)],
        "estimators": [{"method": "wls"} | dict(estimator)],
    } | top


@pytest.mark.parametrize("name", bundled())
def test_bundled_specs_survive_being_written_out(name):
    experiment = Experiment.load(name)
    again = Experiment.load(tomllib.loads(experiment.to_toml()))
    assert again.model_dump() == experiment.model_dump()


@pytest.mark.parametrize("name", ["bad_data", "profile"])
def test_bundled_studies_are_ready_to_run(name, tmp_path):
    plan = make_plan(Experiment.load(name), tmp_path)
    assert rehearse(plan) == {}
    scenario, trial = next(iter(plan.trials.items()))
    for label in trial.recipes:
        row = score(plan.packed[scenario], 0, label)
        assert (row["failure"], row["fault"]) == ("", "") and row["amse"] < 0.01


def test_any_text_and_number_survives_being_written_out():
    random = np.random.default_rng(0)
    for _ in range(30):
        text = "".join(random.choice(list("a \"'\\\n\t\x00\x7f=.[]#é😀"), 8))
        values = {text: [text, random.normal() * 10.0 ** random.integers(-30, 30), np.inf, True]}
        written = Experiment(**spec(estimator={"options": values}, notes=[text])).to_toml()
        assert tomllib.loads(written)["estimators"][0]["options"] == values


def test_meters_switched_off_stay_off_when_written_out(tmp_path):
    given = spec({"pmus": False, "scada": True, "outliers": None}, common={"pmus": "all"})
    again = Experiment.load(tomllib.loads(Experiment(**given).to_toml()))
    assert make_plan(again, tmp_path).trials["s"].model.n_meters == 82


def test_grids_expand_over_the_common_keys(tmp_path):
    experiment = Experiment(
        common={"case": "ieee14", "pmus": {"buses": np.array([2, 6, 7, 9]), "sigma_i": 0.02}},
        scenarios=[
            {"name": "v{pmus.sigma_v}", "grid": {"pmus.sigma_v": (0.1, 0.2), "frames": [3]}}
        ],
        estimators=[{"method": "mhe", "label": "M{window}", "grid": {"window": range(1, 3)}}],
    )
    trials = make_plan(experiment, tmp_path).trials
    assert list(trials) == ["v0.1 (frames=3)", "v0.2 (frames=3)"]
    last = trials["v0.2 (frames=3)"]
    assert list(last.model.sigma[[0, 7, 8]]) == [0.2, 0.2, 0.02]
    assert last.simulation == {"frames": 3}
    assert {k: r.options for k, r in last.recipes.items()} == {
        "M1": {"window": 1},
        "M2": {"window": 2},
    }


@pytest.mark.parametrize(
    ("scenario", "kind", "meters"),
    [
        ({}, ssopt.PMUModel, 108),
        ({"pmus": False, "scada": True}, ssopt.ACModel, 82),
        ({"pmus": [1], "scada": {"flows": "none"}}, ssopt.ACModel, 48),
        ({"pmus": False, "scada": True, "model": "dc"}, ssopt.DCModel, 34),
        ({"meters": "extra.csv"}, ssopt.ACModel, 109),
    ],
)
def test_meter_plans_choose_the_model(tmp_path, scenario, kind, meters):
    (tmp_path / "extra.csv").write_text("type,bus,sigma\np,3,0.01\n")
    plan = make_plan(Experiment.load(spec(scenario)), tmp_path)
    model = plan.trials["s"].model
    assert (type(model), model.n_meters) == (kind, meters)
    assert ("extra.csv" in plan.inputs) == ("meters" in scenario)


def test_thresholds_by_type_become_one_a_meter(tmp_path):
    values = {"values": {"a": {"v_im": 2, "voltage": 2.5, "current": 3}}}
    given = spec(values, {"method": "huber", "options": {"thresholds": ["$a"]}})
    trial = make_plan(Experiment.load(given), tmp_path).trials["s"]
    assert list(trial.recipes["huber"].options["thresholds"][0]) == [2.5] * 14 + [2] * 14 + [3] * 80


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (spec(seed=3), "Unknown key 'seed'. Did you mean 'seeds'"),
        (spec({"outlier": 0.1}), r"scenarios\[0\].*Did you mean 'outliers'"),
        (spec({"grid": {"outlier": [0.1]}}), "Did you mean 'outliers'"),
        (spec({"pmus": {"sigmav": 1}}), "Did you mean 'sigma_v'"),
        (spec({"steps": [{"strat": 1}]}), "Did you mean 'start'"),
        (spec((), {"window": 3}), "goes in options"),
        (spec((), {"options": {"windw": 3}}), "Estimator wls in s.*window"),
        (spec((), {"method": "hubber"}), "Did you mean 'huber'"),
        (spec((), {"options": {"solver": "ospq"}}), "Did you mean 'osqp'"),
        (spec((), {"options": {"window": "$w"}}), "Unknown value"),
        (spec((), {"method": len}), "in a file"),
        (spec((), {"options": {"loss": object()}}), "so that it can be recorded"),
        (spec((), {"method": "absent.py:make"}), "There is no file"),
        (spec((), {"method": "absent:make"}), "no module absent"),
        (spec((), {"label": "a\x1b[2J"}), "one line of text"),
        (spec((), {"grid": {"window": [1, 1]}}), "2 estimators are called"),
        (spec((), {"grid": {"window": []}}), "at least 1"),
        (spec(seeds=0), "seeds"),
        (spec(seeds="3"), "seeds"),
        (spec(name="../up"), "names a file"),
        (spec(baseline="WLS"), "Did you mean 'wls'"),
        (spec(published={"wls": {"t": 1.0}}), "Unknown scenario"),
        (spec({"outliers": 3}), "Scenario s: outliers must be a share"),
        (spec({"case": "ieee15"}), "ieee15"),
        (spec({"pmus": False}), "no meters"),
        (spec({"pmus": "best"}), "Unknown placement"),
        (spec({"table": False}), "Leave one"),
        (spec(figures=[{"name": "f", "kind": "error"}]), "needs scenario"),
        (spec(figures=[{"name": "f", "kind": "sweep", "x": "drift"}]), "Unknown x"),
        (spec(figures=[{"name": "f", "kind": "loss", "losses": {"ms": [1]}}]), "takes 3"),
        (spec(figures=[{"name": "f", "kind": "state", "scenario": "s", "state": "v"}]), "state"),
        ({"estimators": [{"method": "wls"}]}, "scenarios: This key is required"),
        ("chen2016", "Did you mean 'chen2017'"),
        ("absent.toml", "There is no file"),
    ],
)
def test_mistakes_are_named_before_any_run(tmp_path, given, words):
    with pytest.raises(InputError, match=words):
        rehearse(make_plan(Experiment.load(given), tmp_path))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them(tmp_path, encoding):
    path = tmp_path / "my study.toml"
    path.write_text(Experiment(**spec(title="Été")).to_toml(), encoding, newline="\r\n")
    experiment = Experiment.load(path)
    assert (experiment.name, experiment.title) == ("my_study", "Été")


def test_broken_toml_names_the_line(tmp_path):
    (tmp_path / "a.toml").write_text("seeds = 2\ntitle = unquoted\n")
    with pytest.raises(InputError, match=r"a\.toml.*line 2"):
        Experiment.load(tmp_path / "a.toml")
