"""Each metric against a dense calculation, and how it is reported."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import AC, FRAMES, NET, SCADA, method, planned, rows, study

import ssopt
from ssopt import InputError, SsoptWarning, run_experiment, verify_experiment

MINE = """
import types
import numpy as np
import ssopt

class Fit:
    '''Least squares, which flags what is 2 sigma off.'''
    def __init__(self, model, quits=99, flags=None):
        self.model, self.A, self.left = model, model.H.toarray() / model.sigma[:, None], quits
        self.flags = flags

    def step(self, z):
        if (left := self.left) <= 0:
            raise ValueError("enough")
        self.left, b, seen = left - 1, z / self.model.sigma, ~np.isnan(z)
        x = np.linalg.lstsq(A := self.A[seen], b[seen])[0]
        std = np.sqrt(np.diag(np.linalg.inv(A.T @ A)))
        flagged = abs(b - self.A @ x) > 2 if self.flags is None else self.flags
        return types.SimpleNamespace(x=x, flagged=flagged, std=std, iterations=7, mood=3.0)

class Mute(Fit):
    '''Gives flags and error bars to the end, but no estimate where the others quit.'''
    def step(self, z):
        left, self.left = self.left, 1
        answer, self.left = super().step(z), left - 1
        answer.x += np.nan if left <= 0 else 0
        return answer

class Moody(Fit):
    def run(self, z):
        if z[0, 0] == FIRST:
            raise ValueError("not this one")
        steps = [vars(self.step(frame)) for frame in z]
        return types.SimpleNamespace(**{key: [step[key] for step in steps] for key in steps[0]})

def largest(result, data, model, times=1):
    value = times * abs(result.x - data.x).max()
    result.x[:] = data.x[:] = data.z[:] = 0
    return value

def each(result, data, model):
    return abs(result.x - data.x).max(axis=1)

def mood(result, data, model):
    return result.returned and sum(answer.mood for answer in result.returned)

def touchy(result, data, model):
    return 1 / int(data.z[0, 0] != FIRST)

def words(result, data, model):
    return "3"

def two(result, data):
    return 1
"""
PMU = ssopt.PMUModel(NET, ssopt.pmu_meters(NET))
EFFECTS = {"drift": 1e-3, "outliers": 0.1, "dropouts": 0.05}
NOISY = EFFECTS | {"pmus": "all"}
DETECTION = ["precision", "recall", "false_alarms", "f1", "flagged"]
ERRORS = ["vm", "va", "tve", "max_error", "flows", "p_flows", "residual"]
FIT = method("mine.py:Fit", "fit")


@pytest.fixture(autouse=True)
def mine(folder):
    first = ssopt.simulate(PMU, FRAMES, 1, **EFFECTS).z[0, 0]
    Path("mine.py").write_text(MINE + f"\nFIRST = {float(first)!r}\n")


def fitted(seed):
    data, A = ssopt.simulate(PMU, FRAMES, seed, **EFFECTS), PMU.H.toarray() / PMU.sigma[:, None]
    b, seen = data.z / PMU.sigma, ~np.isnan(data.z)
    x = np.array([np.linalg.lstsq(A[s], z[s])[0] for z, s in zip(b, seen, strict=True)])
    std = np.sqrt([np.diag(np.linalg.inv(A[s].T @ A[s])) for s in seen])
    return data, x, std, b - x @ A.T


def branch_powers(V, net=NET):
    (_, Yf, Yt), ends = net.admittances(), net.branches[["from_bus", "to_bus"]].to_numpy().T - 1
    return np.hstack(
        [V[:, at] * (V @ Y.toarray().T).conj() for at, Y in zip(ends, (Yf, Yt), strict=True)]
    )


def rms(miss):
    return np.sqrt(np.nanmean(miss**2, axis=1)).mean()


def expected(seed, frames=slice(None)):
    data, *arrays = fitted(seed)
    data, (x, std, u) = data[frames], (each[frames] for each in arrays)
    V, true = (states[:, :14] + 1j * states[:, 14:] for states in (x, data.x))
    S, flagged, seen = branch_powers(V) - branch_powers(true), abs(u) > 2, ~np.isnan(u)
    precision, recall = data.bad[flagged].mean(), flagged[data.bad].mean()
    return {
        "vm": rms(abs(V) - abs(true)),
        "va": rms(np.angle(V / true, deg=True)),
        "tve": np.mean(abs(V - true) / abs(true)),
        "max_error": abs(x - data.x).max(),
        "flows": rms(np.hstack([S.real, S.imag])),
        "p_flows": rms(S.real),
        "residual": rms(u),
        "precision": precision,
        "recall": recall,
        "false_alarms": flagged[seen & ~data.bad].mean(),
        "f1": stats.hmean([precision, recall]),
        "flagged": flagged[seen].mean(),
        "coverage": np.mean(abs(x - data.x) < stats.norm.ppf(0.975) * std),
    }


@pytest.mark.parametrize(
    ("limit", "frames"),
    [({}, slice(None)), ({"start": 1, "stop": 3}, slice(1, 3)), ({"frames": [4, 0]}, [0, 4])],
)
def test_every_metric_is_that_of_a_dense_calculation(limit, frames):
    names = [*ERRORS, *DETECTION, "coverage", "iterations"]
    metrics = [{"name": name, "label": name} | limit for name in names]
    found = rows(study(FIT, method("wls", solver="direct"), scenario=NOISY, metrics=metrics), 3)
    want = expected(3, frames)
    assert {name: found["fit"][name] for name in names} == pytest.approx(want | {"iterations": 7})
    for name in [*ERRORS, "coverage"]:
        assert found["wls"][name] == pytest.approx(want[name], rel=1e-6)
    assert np.isnan([found["wls"][name] for name in DETECTION]).all()
    assert np.nanmean(found["fit"]["vm_frames"]) == pytest.approx(want["vm"])


@pytest.mark.parametrize("scenario", [{}, SCADA, SCADA | {"zero_injection": True}])
def test_the_error_bars_of_least_squares_cover_95_per_cent(scenario):
    spec = study(scenario=scenario | {"frames": 150}, metrics=["coverage"])
    assert rows(spec)["wls"]["coverage"] == pytest.approx(0.95, abs=0.02)


def test_true_flows_are_those_of_the_network_as_it_is():
    outage = {"outages": [{"start": 2, "bus": 2, "to_bus": 4}], "noise": "none"}
    knows = {"branch_errors": [{"bus": 4, "to_bus": 2, "open": True}]}
    estimators = method("wls", "before"), method("wls", "after", model=knows)
    found = rows(study(*estimators, scenario=outage, metrics=["flows"]))
    right = {label: list(np.array(row["flows_frames"]) < 1e-6) for label, row in found.items()}
    assert right == {"before": [1, 1, 0, 0, 0], "after": [0, 0, 1, 1, 1]}


def test_what_cannot_be_given_is_missing():
    metrics = ["amse", "vm", "tve", "flows", "p_flows", "va", "coverage", "parameters"]
    estimators = method("wls", "dc", model="dc"), method("socp"), method("chebyshev")
    found = rows(study(*estimators, scenario=SCADA | {"frames": 1}, metrics=metrics))
    missing = {label: {m for m in metrics if np.isnan(row[m])} for label, row in found.items()}
    assert missing == {
        "dc": {"amse", "vm", "tve", "flows", "parameters"},
        "socp": {"coverage", "parameters"},
        "chebyshev": {"coverage", "parameters"},
    }
    data, dc = ssopt.simulate(AC), AC.meters.of_type("p")
    va = ssopt.WLS(ssopt.DCModel(NET, AC.meters[dc])).step(data.z[0, dc]).voltages["va"]
    assert found["dc"]["va"] == pytest.approx(
        np.sqrt(np.mean((va - AC.voltages(data.x[0])["va"]) ** 2))
    )


@pytest.mark.parametrize("name", ["mine.py:Fit", "mine.py:Mute"])
def test_giving_up_finds_nothing_and_covers_nothing(name):
    spec = study(method(name, "quits", quits=2), scenario=NOISY, metrics=["recall", "coverage"])
    row, bad, early = rows(spec)["quits"], fitted(0)[0].bad, expected(0, slice(2))
    assert row["recall"] == pytest.approx(early["recall"] * bad[:2].sum() / bad.sum())
    assert row["coverage"] == pytest.approx(early["coverage"] * 2 / FRAMES)


def test_a_run_that_fails_whole_counts_against_the_mean():
    names = ["recall", "f1", "coverage", "precision"]
    spec = study(method("mine.py:Moody", "moody"), scenario=NOISY, metrics=names)
    with pytest.warns(SsoptWarning, match="5 of 10 frames failed"):
        row = run_experiment(spec, jobs=1).summary.iloc[0]
    want = expected(0)
    assert list(row[names]) == pytest.approx(np.array([want[n] for n in names]) / [2, 2, 2, 1])


def test_a_users_metric_sees_failed_frames_as_ours_do():
    metrics = ["max_error", "mine.py:largest", {"name": "mine.py:each", "per_frame": True}]
    row = rows(study(method("mine.py:Fit", "e", quits=1), scenario=NOISY, metrics=metrics))["e"]
    assert (row["largest"], row["each_frames"]) == (row["max_error"], row["max_error_frames"])


def test_each_metric_has_its_interval_and_difference_in_every_format():
    metrics = [
        {"name": "mine.py:largest", "options": {"times": 2}, "unit": "p.u."},
        {"name": "recall", "published": {"fit": {"s": 0.55}}},
        {"name": "mine.py:each", "per_frame": True, "start": 3},
        {"name": "mine.py:mood", "label": "mood", "table": False, "frames": [2]},
    ]
    estimators = FIT, method("wls", solver="direct"), method("lav")
    spec = study(*estimators, scenario=NOISY, metrics=metrics, seeds=4, baseline="lav")
    results = run_experiment(spec, jobs=1, out="out")
    summary = pd.read_csv("out/summary.csv", index_col="estimator")
    runs = [fitted(seed) for seed in range(4)]
    misses = np.array([abs(x - data.x) for data, x, *_ in runs])
    recall = [expected(seed)["recall"] for seed in range(4)]
    lav = [ssopt.LAV(PMU).run(data).flagged[data.bad].mean() for data, *_ in runs]
    row = summary.loc["fit"]
    assert row["largest"] == pytest.approx(2 * misses.max(axis=(1, 2)).mean())
    assert row["each_from_3"] == pytest.approx(misses[:, 3:].max(axis=2).mean())
    high = stats.ttest_1samp(recall, 0).confidence_interval().high
    assert row["recall"] + row["recall_ci"] == pytest.approx(high)
    high = stats.ttest_rel(recall, lav).confidence_interval().high
    assert row["recall_difference"] + row["recall_difference_ci"] == pytest.approx(high)
    assert list(summary["mood"].fillna(-1)) == [3, -1, -1]
    assert summary.loc["wls"].filter(like="recall").drop("recall_runs").isna().all()
    cells = [f"{100 * row['recall']:.1f} ± {100 * row['recall_ci']:.1f}", "n/a", "55"]
    paired = f"{100 * row['recall_difference']:+.1f} ± {100 * row['recall_difference_ci']:.1f}"
    texts = {
        n: Path("out", n).read_text("utf-8") for n in ("table.tex", "details.tex", "report.html")
    }
    texts |= {"main": str(results), "all": results.to_text(details=True)}
    for name, text in texts.items():
        text = text.replace(r"$\pm$", "±").replace("$-$", "-")
        assert all(cell in text for cell in cells), name
        assert (paired in text) == (name not in ("table.tex", "main")), name
    assert "mood" not in texts["all"]
    assert verify_experiment("out", jobs=1)
    summary.assign(recall_ci=0.5).to_csv("out/summary.csv")
    assert "summary.csv is not" in str(verify_experiment("out", jobs=1, seeds=1))
    Path("mine.py").write_text(MINE.replace("times * abs", "1.01 * times * abs"))
    assert set(verify_experiment("out", jobs=1, seeds=1).mismatches["column"]) == {"largest"}


def test_a_metric_that_raises_is_named_with_its_run_and_loses_nothing():
    spec = study(scenario=NOISY, metrics=["vm", "mine.py:touchy"], seeds=3)
    words = r"s, seed 1, wls: Metric mine.py:touchy: ZeroDivisionError.*mine.py, line \d+"
    with pytest.warns(SsoptWarning, match=words):
        results = run_experiment(spec, jobs=1)
    assert list(results.runs["touchy"].fillna(-1)) == [1, -1, 1]
    assert list(results.runs["vm"]) == pytest.approx([expected(s)["vm"] for s in range(3)])
    text = " ".join(str(results).split())
    assert "†1.00" in text and "touchy failed in 1 of 3 runs" in text and "seed 1" in text


def test_answers_of_the_wrong_shape_are_named():
    spec = study(
        FIT, method("mine.py:Fit", "odd", flags=[1, 0]), metrics=["mine.py:each", "mine.py:words"]
    )
    found = rows(spec)
    assert re.fullmatch(
        r"Metric mine.py:each: .*not shape \(5,\).*per_frame.*\nMetric mine.py:words: .*not str.",
        found["fit"]["fault"],
    )
    assert "The .flagged of step(z) must have shape (58,), not (2,)" in found["odd"]["failure"]


@pytest.mark.parametrize(
    ("top", "words"),
    [
        ({"metrics": ["recal"]}, "Did you mean 'recall'"),
        ({"metrics": [len]}, "in a file"),
        ({"metrics": ["vm", "vm"]}, "2 metrics are called"),
        ({"metrics": ["mine.py:seed"]}, "second column 'seed'"),
        ({"metrics": ["vm", {"name": "va", "label": "vm_ci"}]}, "second column"),
        ({"metrics": [{"name": "vm", "label": "amse"}]}, "second column"),
        ({"metrics": [{"name": "vm", "start": 5}]}, "the last is 4"),
        ({"metrics": [{"name": "vm", "frames": [1], "stop": 3}]}, "not both"),
        ({"metrics": [{"name": "vm", "unit": "kV"}]}, "of your own"),
        ({"metrics": [{"name": "vm", "table": False}]}, "Leave one"),
        ({"metrics": ["mine.py:larges"]}, "Did you mean 'largest'"),
        ({"metrics": ["mine.py:two"]}, "mine.py:two.*too many"),
        ({"keep": ["flag"]}, "'flags'"),
        ({"figures": [{"name": "f", "kind": "roc", "scenario": "s"}]}, "needs 'recall' among"),
        ({"figures": [{"name": "f", "kind": "tradeoff", "scenario": "s", "y": "v"}]}, "Unknown y"),
        ({"metrics": ["f1"], "figures": [{"name": "f", "kind": "profile", "y": "f1"}]}, "costs"),
        ({"tuning": {"seeds": 2}}, "none has one"),
    ],
)
def test_mistakes_are_named_before_any_run(top, words):
    with pytest.raises(InputError, match=words):
        planned(study(**top))
