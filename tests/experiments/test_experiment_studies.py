"""Tuning, kept arrays, time limits, profiles, and what the figures hold."""

import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies import FRAMES, PMU, SCADA, method, planned, rows, study

import ssopt
from ssopt import InputError, SsoptWarning, run_experiment, verify_experiment
from ssopt.experiments.reports import figures
from ssopt.experiments.running import limit

MINE = """
import ctypes, os, re, types
import numpy as np
import ssopt

class Off:
    def __init__(self, model, bias=0.0, costs=None):
        self.fit, self.bias = ssopt.WLS(model, solver="direct"), bias
        self.cost = costs and costs[str(model.net.n_buses)]

    def step(self, z):
        print("T is for talk")
        if self.cost == "hangs":
            re.match("(a+)+b", "a" * 99)  # in C, with the interpreter's lock held
        if self.cost == "crashes":
            os._exit(9)
        if self.cost == "fails":
            raise ValueError
        return types.SimpleNamespace(x=self.fit.step(z).x + self.bias, iterations=self.cost)

class Nosy(ssopt.WLS):
    def run(self, data):
        raise ValueError(f"I see {data.x} and {data.bad}")

class Cauchy(ssopt.losses.Loss):
    def value(self, u):
        return 2 * np.log1p(u**2 / 4)

    def weight(self, u):
        return 1 / (1 + u**2 / 4)

def frames(model, frames, seed):
    # The best bias is 0.01 on the tuning seeds, and 0 on those reported.
    data = ssopt.simulate(model, frames, seed)
    data.x[:] += 0.01 * (seed >= 1_000_000)
    return data

def gain(result, data, model):
    return -abs(result.x - data.x).mean()

def stuck(model, frames, seed):
    data = ssopt.simulate(model, frames, seed, drift=1e-3)
    data.z[1:, 2], data.bad[1:, 2] = data.z[0, 2], True
    return data

def own(net, meters, zero_injection=False):
    kind = ssopt.ACModel if meters.of_type("p").any() else ssopt.PMUModel
    return kind(net, meters, zero_injection=zero_injection)

def worst(result, data, model):
    plain = model.n_states - len(model.extra_unknowns)
    return abs(result.x - data.x)[:, :plain].max()
"""


@pytest.fixture(autouse=True)
def charts(folder, monkeypatch):
    """Each figure as data, by name. It is laid out, but no time goes into writing it."""
    Path("mine.py").write_text(MINE)
    found = {}

    def save(chart, folder):
        found[chart.name] = chart
        if not chart.name.startswith("overview"):
            chart.draw()
        (folder / f"{chart.name}.png").touch()

    monkeypatch.setattr(figures, "save", save)
    return found


def off(label, **options):
    return method("mine.py:Off", label, **options)


@pytest.mark.parametrize("tuning", [{}, {"metric": "gain", "maximise": True}])
def test_options_are_tuned_on_seeds_that_are_not_reported(tuning):
    tuned = off("tuned") | {"tune": {"bias": [0.0, 0.01, 0.02]}}
    spec = study(tuned, off("fixed", bias=0.01), scenario={"generator": "mine.py:frames"})
    spec |= {"tuning": tuning | {"seeds": 2}, "metrics": ["amse", "mine.py:gain"]}
    results = run_experiment(spec, jobs=1, out="out")
    assert list(results.summary["tuned"]) == ["bias=0.01", ""]
    assert results.summary["amse"].nunique() == 1
    assert set(results.tuning["seed"]) == {1_000_000, 1_000_001}
    assert set(pd.read_parquet("out/runs.parquet")["seed"]) == {0, 1}
    assert "tuned takes bias=0.01" in " ".join(str(results).split())
    assert verify_experiment("out", jobs=1).runs == 10
    again = run_experiment(spec, seeds=3, jobs=1, out="out")
    pd.testing.assert_frame_equal(again.tuning, results.tuning)
    assert again.reused == 4
    with pytest.raises(InputError, match="a change to the spec"):
        run_experiment(spec | {"tuning": tuning | {"seeds": 3}}, jobs=1, out="out")


def test_tuning_needs_a_metric_that_the_estimator_gives():
    tuned = method("wls") | {"tune": {"window": [1, 2]}}
    with pytest.raises(ssopt.SsoptError, match="no candidate has a value of f1"):
        run_experiment(study(tuned, metrics=["f1"], tuning={"metric": "f1", "seeds": 1}), jobs=1)
    ssopt.write_measurements(ssopt.simulate(PMU, FRAMES), "z.csv")
    with pytest.raises(InputError, match="none is apart"):
        planned(study(tuned, scenario={"readings": "z.csv"}))


def test_an_estimator_is_told_neither_the_truth_nor_what_is_bad():
    timed = replace(ssopt.simulate(PMU, FRAMES), time=range(FRAMES))
    ssopt.write_measurements(timed, "z.csv")
    pd.concat([PMU.voltages(x) for x in timed.x], keys=timed.time, names=["time"]).to_csv("t.csv")
    scenario = {"readings": "z.csv", "truth": "t.csv", "outliers": 0.1}
    row = rows(study(method("mine.py:Nosy", "e"), scenario=scenario))["e"]
    assert "I see None and None" in row["failure"]


@pytest.mark.parametrize(
    ("change", "same"),
    [
        ({"time_limit": 60}, False),
        ({"keep": ["flags"]}, False),
        ({"metrics": ["vm", "va"]}, False),
        ({"metrics": [{"name": "vm", "label": "vm", "start": 1}]}, False),
        ({"metrics": [{"name": "vm", "published": {"wls": {"s": 1.0}}}], "seeds": 9}, True),
    ],
)
def test_only_what_decides_the_runs_bars_a_folder_from_resuming(change, same):
    spec = study(metrics=["vm"])
    assert (planned(spec | change).digest == planned(spec).digest) == same


def test_kept_arrays_are_the_runs_own():
    keep = ["estimates", "weights", "flags", "readings", "truth", "bad"]
    spec = study(method("lav", "../a"), off("../A"), scenario={"outliers": 0.1}, keep=keep)
    results = run_experiment(spec, jobs=1, out="out")
    data = ssopt.simulate(PMU, FRAMES, 1, 0.1)
    lav, arrays = ssopt.LAV(PMU).run(data), results.kept("s", "../a", 1)
    for name, values in zip(
        keep, (lav.x, lav.weights, lav.flagged, data.z, data.x, data.bad), strict=True
    ):
        np.testing.assert_array_equal(arrays[name], values)
    assert set(results.kept("s", "../A")) == {"estimates", "readings", "truth", "bad"}
    files = [Path("out", name) for name in results.runs["kept"]]
    assert sorted(files) == sorted(Path("out/kept").iterdir())
    assert verify_experiment("out", jobs=1)
    shutil.copy(files[0], files[2])
    files[1].unlink()
    assert list(verify_experiment("out", jobs=1).mismatches["column"]) == ["kept"] * 2
    assert run_experiment(spec, jobs=1, out="out").reused == 3 and files[1].exists()
    Path("out/kept/mine.npz").touch()
    results = run_experiment(spec | {"keep": []}, jobs=1, out="out", fresh=True)
    assert [path.name for path in Path("out/kept").iterdir()] == ["mine.npz"]
    with pytest.raises(InputError, match="Nothing was kept"):
        results.kept("s", "../a")


def sizes(*estimators, **top):
    grid = {"name": "{case}", "pmus": "all", "grid": {"case": ["ieee14", "ieee30", "ieee57"]}}
    return study(*estimators, scenario=grid | {"frames": 2}, seeds=1, **top)


def costs(label, *each, **options):
    return off(label, costs=dict(zip(("14", "30", "57"), each, strict=True)), **options)


def test_a_profile_is_dolan_and_mores(charts):
    estimators = costs("a", 1, 8, 3), costs("b", 2, 2, "fails"), costs("c", 1, 1, 1, bias=1.0)
    figure = {"name": "p", "kind": "profile", "y": "iterations", "within": {"amse": 0.1}}
    sweep = {"name": "s", "kind": "sweep", "x": "buses"}
    spec = sizes(*estimators, off("mute"), metrics=["amse", "iterations"], figures=[figure, sweep])
    with pytest.warns(SsoptWarning, match="2 of 24 frames failed"):
        results = run_experiment(spec, jobs=1)
    a, b, c, mute = charts["p"].lines
    assert (list(a.x[:-1]), list(a.y * 0.03)) == ([1, 4], pytest.approx([2, 3, 3]))
    assert (list(b.x[:-1]), list(b.y * 0.03)) == ([1, 2], pytest.approx([1, 2, 2]))
    assert not c.y.any() and mute.missing
    assert "b (some frames failed)" in [line.label for line in charts["s"].lines]
    table = {line.split()[0]: line.split()[1:] for line in str(results).splitlines()[6:10]}
    assert table["a"][:5] == ["3", "0", "0", "2", f"{4 ** (1 / 3):.2f}"]
    assert table["b"][:5] == ["2", "1", "0", "1", f"{2**0.5:.2f}"]
    assert table["c"][:3] == ["0", "0", "3"]
    assert table["a"][5] == table["b"][5]  # the error, on the problems that all answered


def test_a_run_is_stopped_at_the_time_limit_and_the_rest_go_on():
    spec = sizes(costs("a", "hangs", "crashes", 1), time_limit=1.5, keep=["estimates"])
    with pytest.warns(SsoptWarning, match="2 of 6 frames failed"):
        results = run_experiment(spec, jobs=1, out="out")
    assert list(results.runs["timed_out"]) == [True, False, False]
    assert [text[:22] for text in results.runs["failure"]] == [
        "whole run: Stopped at ",
        "whole run: It crashed ",
        "",
    ]
    assert "time limit of 1.5 s" in " ".join(str(results).split())
    verdict = verify_experiment("out", jobs=1)
    assert (bool(verdict), verdict.runs, verdict.stopped) == (True, 2, 1)
    assert not limit._children


def test_the_figures_hold_the_summarys_numbers(charts):
    lnr = method("wls", "LNR t={bad_data_threshold}", bad_data=True, solver="direct")
    lnr |= {"grid": {"bad_data_threshold": [4, 2, 3]}, "table": False}
    huber = {"method": "huber", "grid": {"window": [1, 2], "thresholds": [[2], [3]]}}
    at = {"scenario": "s"}
    wanted = [
        {"name": "roc", "kind": "roc", "log": True} | at,
        {"name": "t", "kind": "sweep", "x": "bad_data_threshold", "y": "recall"},
        {"name": "d", "kind": "distribution", "estimators": [lnr["label"], "lav"]} | at,
        {"name": "e", "kind": "error", "y": "va", "estimators": ["lav"]} | at,
        {"name": "c", "kind": "tradeoff", "y": "va"} | at,
    ]
    spec = study(
        lnr, huber, method("lav"), method("wls"), scenario={"outliers": 0.1}, figures=wanted
    )
    results = run_experiment(
        spec | {"metrics": ["va", "recall", "false_alarms"]}, jobs=1, out="out"
    )
    summary = results.summary.set_index("estimator")
    family = summary.loc[["LNR t=2", "LNR t=3", "LNR t=4"]]
    assert list(family["options.bad_data_threshold"]) == [2, 3, 4] and "\nLNR" not in str(results)
    roc = {line.label: line for line in charts["roc"].lines}
    assert list(roc) == ["LNR", "huber (window=1)", "huber (window=2)", "lav", "wls"]
    assert roc["wls"].missing and list(roc["LNR"].notes) == ["2", "3", "4"]
    np.testing.assert_allclose(
        [roc["LNR"].x, roc["LNR"].y], 100 * family[["false_alarms", "recall"]].T
    )
    sweep = {line.label: line for line in charts["t"].lines}
    assert (sweep["LNR"].x, sweep["lav"].x) == ([2, 3, 4], None)
    np.testing.assert_allclose(sweep["LNR"].half_width, 100 * family["recall_ci"])
    frames = np.stack(pd.read_parquet("out/runs.parquet").query("estimator == 'lav'")["va_frames"])
    np.testing.assert_allclose(charts["e"].lines[0].y, frames.mean(axis=0))
    *others, lav = charts["d"].lines
    assert len(others) == 3
    np.testing.assert_allclose(
        [lav.x[1:], lav.y[1:]], [np.sort(frames, None), np.arange(10, 101, 10)]
    )
    point = next(line for line in charts["c"].lines if line.label == "lav")
    assert [*point.x, *point.y] == list(summary.loc["lav", ["ms_per_frame", "va"]])


@pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")
@pytest.mark.parametrize("seed", range(12))
def test_random_combinations_agree_with_their_kept_arrays_and_verify(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    scada = seed % 3 == 0
    base = ssopt.ACModel(PMU.net, ssopt.scada_meters(PMU.net)) if scada else PMU
    data = ssopt.simulate(base, FRAMES, 99, drift=1e-3)
    ssopt.write_measurements(data, "z.csv")
    pd.concat([base.voltages(x) for x in data.x], keys=range(FRAMES), names=["frame"]).to_csv(
        "t.csv"
    )
    sources = (
        {"drift": 1e-3, "noise_correlation": 0.5},
        {"truth": "t.csv"},
        {"generator": "mine.py:stuck"},
    )
    scenario = (*sources, {"readings": "z.csv", "truth": "t.csv"})[seed % 4] | (
        SCADA if scada else {}
    )
    scenario |= {"outliers": 0.04} | pick(
        {}, {"dropouts": 0.02}, {"biases": [{"share": 0.05, "sigmas": 5}]}
    )
    scenario |= pick({}, {} if scada else {"clock_errors": [{"buses": [6], "jitter": 0.01}]})
    scenario["model"] = {"name": pick("auto", "mine.py:own")} | pick(
        {}, {"unknowns": {"branches": [[2, 4, "x"]]}}
    )
    scenario |= pick(
        {}, {"assumed": {"branch_errors": [{"bus": 2, "to_bus": 4, "times": {"x": 1.1}}]}}
    )
    options = {"solver": "direct"} | pick({}, {"model": {"unknowns": {}}}, {"model": "mine.py:own"})
    estimator = pick(method("mhe", "e", loss="huber", **options), method("huber", "e", **options))
    estimator |= pick({}, {"tune": {"window": [1, 2]}})
    start = pick(0, 2)
    metrics = [
        {"name": n, "label": n.split(":")[-1] + "2", "start": start}
        for n in ("amse", "recall", "mine.py:worst")
    ]
    top = {
        "metrics": [*metrics, "coverage", "flows"],
        "keep": ["estimates", "flags", "truth", "bad"],
    }
    top |= {"tuning": {"seeds": 1}} if "tune" in estimator else {}
    scenario |= pick({}, {"zero_injection": True})
    kind, ceiling = "vm" if scada else "v_re", pick(np.inf, 1.058)
    estimator["options"] |= {"bounds": {kind: [0.5, ceiling]}}
    if estimator["method"] == "mhe":
        estimator["options"] |= pick({}, {"loss": "mine.py:Cauchy"})
    results = run_experiment(study(estimator, scenario=scenario, **top), jobs=1, out="out")
    run, kept = results.runs.iloc[1], results.kept("s", "e", 1)
    bounded = kept["estimates"][:, : base.n_states][:, base.state_types == kind]
    assert bounded.max() <= ceiling + 1e-7
    miss = (kept["estimates"][:, : base.n_states] - kept["truth"][:, : base.n_states])[start:]
    assert run["amse2"] == pytest.approx(np.sqrt((miss**2).mean(axis=1)).mean())
    assert run["worst2"] == pytest.approx(abs(miss).max()) and run["amse2"] < 0.02
    assert run["recall2"] == kept["flags"][start:][kept["bad"][start:]].mean()
    assert 0 < run["coverage"] <= 1 and 0 < run["flows"] < 0.1
    assert verify_experiment("out", jobs=1)


@pytest.mark.filterwarnings("ignore:The estimate lags")
def test_limits_gaps_a_window_and_a_users_loss_give_what_the_library_gives():
    model = ssopt.PMUModel(PMU.net, PMU.meters, zero_injection=True)
    held = [[1.0] + [0.0] * (model.n_states - 1)], [1.04], [1.04]
    options = {"window": 3, "bounds": {"v_re": [0.5, 1.045]}, "constraints": held}
    effects = {"dropouts": 0.05, "outliers": 0.05, "noise_correlation": 0.5}
    spec = study(
        method("mhe", "e", loss="mine.py:Cauchy", **options),
        scenario=effects | {"zero_injection": True},
        metrics=["max_error", "recall"],
        keep=["estimates"],
    )
    results = run_experiment(spec, jobs=1, out="out")
    data, loss = ssopt.simulate(model, FRAMES, 1, **effects), runpy.run_path("mine.py")["Cauchy"]
    want, run = ssopt.MHE(model, loss=loss(), **options).run(data), results.runs.iloc[1]
    x = results.kept("s", "e", 1)["estimates"]
    assert np.isnan(data.z).any() and x == pytest.approx(want.x, abs=1e-9)
    assert x[:, 0] == pytest.approx(1.04) and x.max() == pytest.approx(1.045)
    assert run["max_error"] == pytest.approx(abs(want.x - data.x).max())
    assert run["recall"] == want.flagged[data.bad].mean()
    assert verify_experiment("out", jobs=1)
