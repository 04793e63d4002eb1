"""A user's data, models and parts."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from studies import BUSES, FRAMES, NET, PMU, SCADA, method, planned, rows, study

import ssopt
from ssopt import InputError, SsoptWarning, run_experiment, verify_experiment
from ssopt.cli import main

MINE = """
import cvxpy as cp
import numpy as np
import ssopt

def frames(model, frames, seed, size=20, fails=None):
    if seed == fails:
        raise RuntimeError("no data")
    data = ssopt.simulate(model, frames, seed)
    data.z[:, seed] += size * model.sigma[seed]
    data.bad[:, seed] = True
    return data

def array(model, frames, seed):
    return frames * [model.sigma]

def short(model, frames, seed):
    return ssopt.simulate(model, frames - 1)

def narrow(model, frames, seed):
    return ssopt.Measurements(None, np.ones((frames, 3)))

def ranges(scale=1.0):
    beacons = scale * np.array([[0, 0], [10, 0], [0, 10], [10, 10]])
    return ssopt.NonlinearModel(lambda x: np.hypot(*(x - beacons).T), sigma=0.1, x0=[3, 4])

class Amplified(ssopt.PMUModel):
    def measure(self, x):
        return 2 * super().measure(x)

def offset(net, meters):
    unknown = ssopt.Unknown("offset", np.ones(len(meters)), 0.1)
    return ssopt.augment(ssopt.PMUModel(net, meters), unknowns=[unknown])

class Fair(ssopt.losses.Loss):
    def __init__(self, c=1.0):
        self.c = c

    def expression(self, u):
        return cp.huber(u, self.c) / 2

class Broken(ssopt.losses.Loss):
    def value(self, u):
        return u**2

    def weight(self, u):
        if np.max(u) > 40:
            raise KeyError("too large")
        return np.ones(np.shape(u))

FAIR = Fair(2.0)

def ridge(statement, weight=10):
    statement.penalise("ridge", weight * cp.sum_squares(statement.x))

fixed = ssopt.compiled(ridge)

class Dense(ssopt.Solver):
    def __init__(self, shift=0.0):
        self.shift = shift

    def solve(self, program, start=None):
        [term] = program.terms
        return ssopt.Solution(np.linalg.lstsq(term.A.toarray(), term.b)[0] + self.shift)

def still(model, Q):
    return ssopt.Dynamics(A=np.eye(model.n_states), Q=Q)

def wrapped(net, loss, solver, model=None):
    assert model in (None, "lstm") and solver == "direct"
    return ssopt.MEstimator(net, loss if isinstance(loss, Fair) else None)

def gap(result, data, model):
    assert result.flagged.shape == data.bad.shape
    return np.sqrt(((result.x - data.x) ** 2).mean(axis=1)).mean()
"""
A = PMU.H.toarray() / PMU.sigma[:, None]


@pytest.fixture(autouse=True)
def mine(folder):
    Path("mine.py").write_text(MINE)


def amse(x, truth):
    return pytest.approx(np.sqrt(((x - truth) ** 2).mean(axis=1)).mean(), rel=1e-4)


def least(z, rows=A):
    return np.linalg.lstsq(rows, (z / PMU.sigma).T)[0].T


def record(data):
    times = pd.date_range("2024-05-01", periods=len(data.z), freq="20ms")
    ssopt.write_measurements(ssopt.Measurements(PMU.meters, data.z, times), "z.csv")
    pd.concat([PMU.voltages(x) for x in data.x], keys=times, names=["time"]).to_csv("truth.csv")


def test_a_generators_frames_are_what_is_scored():
    generator = {"name": "mine.py:frames", "size": 30}
    spec = study(
        method("wls"), method("lav"), scenario={"generator": generator}, metrics=["recall"]
    )
    data, found = ssopt.simulate(PMU, FRAMES, 3), rows(spec, 3)
    data.z[:, 3] += 30 * PMU.sigma[3]
    assert (found["wls"]["amse"], found["lav"]["recall"]) == (amse(least(data.z), data.x), 1)


def test_a_generator_that_fails_for_one_seed_loses_no_other(capsys):
    scenario = {"generator": {"name": "mine.py:frames", "fails": 1, "size": 0}}
    figure = {"name": "f", "kind": "error", "scenario": "s"}
    spec = study(scenario=scenario, seeds=3, figures=[figure], keep=["estimates"])
    Path("s.toml").write_text(ssopt.Experiment.load(spec).to_toml())
    with pytest.raises(SystemExit, match="3"):
        main(["run", "s.toml", "-j", "1", "-o", "out"])
    shown = " ".join(capsys.readouterr().out.split())
    assert "Generator mine.py:frames failed in 1 of 3 runs" in shown
    assert "s, seed 1, wls: RuntimeError: no data (mine.py, line 8)" in shown
    row, data = (
        pd.read_csv("out/summary.csv").iloc[0],
        [ssopt.simulate(PMU, FRAMES, s) for s in (0, 2)],
    )
    assert row["amse"] == amse(
        np.vstack([least(d.z) for d in data]), np.vstack([d.x for d in data])
    )
    assert (row["amse_runs"], row["failed_frames"]) == (2, 0)
    assert verify_experiment("out", jobs=1)


def test_recorded_readings_with_a_truth_are_run_once_and_hashed():
    record(data := ssopt.simulate(PMU, 7, 5, drift=1e-2))
    pd.read_csv("truth.csv")[::-1].to_csv("truth.csv", sep=";", decimal=",", index=False)
    files = {"readings": "z.csv", "truth": {"file": "truth.csv", "decimal": ","}}
    spec = study(scenario=files | {"pmus": False, "frames": None}, metrics=["amse", "recall"])
    results = run_experiment(spec, jobs=1, out="out")
    [row] = results.summary.to_dict("records")
    assert (row["amse"], row["runs"]) == (amse(least(data.z), data.x), 1)
    assert np.isnan([row["amse_ci"], row["recall"]]).all()
    assert verify_experiment("out", jobs=1)
    record(ssopt.simulate(PMU, 7))
    spec["scenarios"][0]["truth"] = "truth.csv"
    with pytest.raises(InputError, match=r"the spec, z\.csv, truth\.csv"):
        run_experiment(spec, jobs=1, out="out")


def test_recorded_readings_without_a_truth():
    record(data := ssopt.simulate(PMU, FRAMES, outliers=0.05))
    figures = [{"name": "v", "kind": "state", "scenario": "s", "state": "v_re 2"}]
    spec = study(method("wls"), method("lav"), scenario={"readings": "z.csv"}, figures=figures)
    summary = run_experiment(spec, jobs=1).summary
    u = data.z / PMU.sigma - least(data.z) @ A.T
    assert summary["residual"][0] == pytest.approx(np.sqrt((u**2).mean(axis=1)).mean())
    assert summary["flagged"][1] == ssopt.LAV(PMU).run(data).flagged.mean()
    assert summary["amse"].isna().all()


def test_some_recorded_meters_and_errors_planted_in_them():
    record(data := ssopt.simulate(PMU, FRAMES))
    few = ssopt.PMUModel(NET, ssopt.pmu_meters(NET, [9, 2, 6, 7]))
    z = data.z[:, [PMU.meters.labels.index(label) for label in few.meters.labels]]
    z[2, few.meters.labels.index("v_re 2")] += 0.1
    error = {"meter": "v_re 2", "frames": [2], "add": 0.1}
    files = {
        "readings": "z.csv",
        "truth": "truth.csv",
        "pmus": [9, 2, 6, 7],
        "gross_errors": [error],
    }
    found = rows(study(method("wls"), method("lav"), scenario=files, metrics=["recall"]))
    assert (found["wls"]["amse"], found["lav"]["recall"]) == (
        amse(ssopt.WLS(few).run(z).x, data.x),
        1,
    )
    assert len(list(planned(study(scenario=files | {"outliers": 0.1})).runs(4))) == 4


def test_a_wide_table_takes_its_meters_from_another():
    data, names = ssopt.simulate(PMU, 3), [f"m{i}" for i in range(PMU.n_meters)]
    PMU.meters.to_frame().assign(name=names).to_csv("meters.csv", index=False)
    pd.DataFrame(data.z, columns=names).rename_axis("time").to_csv("wide.csv")
    scenario = {"readings": "wide.csv", "meters": "meters.csv", "pmus": False, "frames": 3}
    u = data.z / PMU.sigma - least(data.z) @ A.T
    assert rows(study(scenario=scenario))["wls"]["residual_frames"] == pytest.approx(
        np.sqrt((u**2).mean(axis=1))
    )


def test_a_model_with_no_grid():
    scenario = {
        "case": None,
        "pmus": False,
        "model": {"name": "mine.py:ranges", "options": {"scale": 2}},
    }
    figure = {"name": "x", "kind": "state", "scenario": "s", "state": "1"}
    spec = study(scenario=scenario, metrics=["amse", "vm"], seeds=1, figures=[figure])
    results = run_experiment(spec | {"keep": ["readings"]}, jobs=2)
    beacons = np.array([[0, 0], [20, 0], [0, 20], [20, 20]])
    x = [
        least_squares(lambda x, z=z: np.hypot(*(x - beacons).T) - z, [3, 4]).x
        for z in results.kept("s", "wls")["readings"]
    ]
    assert results.summary["amse"][0] == amse(np.array(x), [3, 4])
    assert results.summary["vm"].isna().all()


def test_a_users_model_makes_the_readings_and_an_estimator_may_not_know():
    estimators = method("wls", "knows"), method("wls", "plain", model="pmu")
    found = rows(study(*estimators, scenario={"model": "mine.py:Amplified"}))
    data = ssopt.simulate(PMU, FRAMES)
    z = data.z + data.x @ PMU.H.T
    assert found["knows"]["amse"] == amse(least(z, 2 * A), data.x)
    assert found["plain"]["amse"] == amse(least(z), data.x)


def test_extra_unknowns_are_scored_apart():
    estimators = method("wls", "joint"), method("wls", "plain", model="pmu")
    found = rows(study(*estimators, scenario={"model": "mine.py:offset"}, metrics=["parameters"]))
    data = ssopt.simulate(PMU, FRAMES)
    x = least(data.z + 0.1, np.column_stack([A, 1 / PMU.sigma]))
    assert found["joint"]["amse"] == amse(x[:, :-1], data.x)
    assert found["joint"]["parameters"] == amse(x[:, -1:], 0.1)
    assert np.isnan(found["plain"]["parameters"])


def test_an_estimator_on_another_network():
    branches = NET.branches
    branches.loc[3, "x"] *= 1.3  # 2-4
    wrong = NET.replace(branches=branches)
    flipped = branches[::-1].copy()
    flipped.loc[0, ["from_bus", "to_bus"]] = 2, 1
    ssopt.write_case(NET.replace(branches=flipped), "wrong")
    errors = {"branch_errors": [{"bus": 2, "to_bus": 4, "times": {"x": 1.3}}]}
    estimators = [
        method("wls", "told"),
        method("wls", "file", model={"case": "wrong", "branch_errors": []}),
        method("wls", "right", model={"branch_errors": []}),
    ]
    plan = planned(spec := study(*estimators, scenario={"assumed": errors}, metrics=["flows"]))
    found, data = rows(spec), ssopt.simulate(PMU, FRAMES)
    H = ssopt.PMUModel(wrong, PMU.meters).H.toarray() / PMU.sigma[:, None]
    assert found["told"]["amse"] == amse(least(data.z, H), data.x)
    assert found["right"]["amse"] == amse(least(data.z), data.x)
    assert found["file"]["flows"] == pytest.approx(found["told"]["flows"], rel=1e-5)
    assert "wrong" in plan.inputs


def test_errors_are_in_the_scenarios_states_whatever_the_estimators():
    polar = {"pmus": {"buses": BUSES, "sigma_angle": 1e-3}, "outliers": 0.02}
    estimators = method("huber", "pmu"), method("huber", "ac", model="ac")
    found = rows(study(*estimators, scenario=polar, metrics=["vm", "coverage", "mine.py:gap"]))
    for name in ("amse", "vm", "gap", "coverage"):
        assert found["ac"][name] == pytest.approx(found["pmu"][name], rel=0.1)
    dc = rows(study(method("huber", model="dc"), scenario=SCADA, metrics=["mine.py:gap"]))["huber"]
    assert found["ac"]["gap"] == pytest.approx(found["ac"]["amse"])
    assert np.isnan(dc["amse"]) and 0.03 < dc["gap"] < 0.05  # mostly its magnitudes of 1


def test_a_failed_power_flow_is_in_the_report():
    ssopt.write_case(NET.replace(buses=NET.buses.eval("pd = 20 * pd")), "heavy")
    with pytest.warns(SsoptWarning, match="stored voltages"):
        results = run_experiment(study(scenario={"case": "heavy"}, seeds=1), jobs=1)
    assert "stored voltages" in " ".join(str(results).split())


def ridged(weight):
    return lambda statement: statement.penalise("ridge", weight * cp.sum_squares(statement.x))


HUBER = ssopt.losses.Huber
BY_TYPE = np.where(PMU.meters.of_type("v_re", "v_im"), 1.0, 2.0)


@pytest.mark.parametrize(
    ("name", "options", "same"),
    [
        ("mestimator", {"loss": "lav"}, lambda: ssopt.LAV(PMU)),
        ("mestimator", {"loss": "mine.py:FAIR"}, lambda: ssopt.MEstimator(PMU, HUBER(2))),
        ("mestimator", {"loss": "mine:Fair"}, lambda: ssopt.MEstimator(PMU, HUBER(1))),
        ("rmhe", {"loss": {"name": "mine.py:Fair", "c": 2}}, lambda: ssopt.MHE(PMU, loss=HUBER(2))),
        (
            "mhe",
            {"loss": {"name": "Huber", "a": {"voltage": 1, "current": 2}}},
            lambda: ssopt.MHE(PMU, loss=HUBER(BY_TYPE)),
        ),
        ("wls", {"extend": "mine.py:ridge"}, lambda: ssopt.WLS(PMU, extend=ridged(10))),
        (
            "wls",
            {"extend": {"name": "mine.py:fixed", "weight": 100}},
            lambda: ssopt.WLS(PMU, extend=ridged(100)),
        ),
        ("wls", {"solver": "mine.py:Dense"}, lambda: ssopt.WLS(PMU)),
        ("wls", {"solver": {"name": "admm", "history": True}}, lambda: ssopt.WLS(PMU)),
        ("wls", {"solver": "cvxpy:SCS"}, lambda: ssopt.WLS(PMU)),
        ("kalman", {"dynamics": "auto"}, lambda: ssopt.Kalman(PMU, Q="auto")),
        ("mhe", {"dynamics": {"name": "linear", "Q": 1e-4}}, lambda: ssopt.MHE(PMU, Q=1e-4)),
        ("mhe", {"dynamics": {"name": "mine.py:still", "Q": 1e-4}}, lambda: ssopt.MHE(PMU, Q=1e-4)),
        (
            "mine.py:wrapped",
            {"loss": "mine.py:FAIR", "solver": "direct", "model": "lstm"},
            lambda: ssopt.MEstimator(PMU, HUBER(2)),
        ),
        ("mine.py:wrapped", {"loss": "a:b", "solver": "direct"}, lambda: ssopt.MEstimator(PMU)),
    ],
)
def test_a_named_part_is_the_part_itself(name, options, same):
    data = ssopt.simulate(PMU, FRAMES, outliers=0.05)
    row = rows(study(method(name, **options), scenario={"outliers": 0.05}))[name]
    assert row["amse"] == amse(same().run(data).x, data.x)


def test_parts_are_hashed_and_named_when_they_fail():
    error = {"gross_errors": [{"meter": 0, "frames": [3], "sigmas": 100}]}
    estimators = [
        method("mestimator", loss="mine.py:Broken"),
        method("wls", solver="mine.py:Dense", solver_options={"shift": 0.1}),
    ]
    found = rows(spec := study(*estimators, scenario=error))
    assert {"mine.py:Broken", "mine.py:Dense"} <= planned(spec).inputs.keys()
    assert "too large" in found["mestimator"]["failure"]
    assert found["mestimator"]["failure"].endswith("[with loss mine.py:Broken]")
    assert found["wls"]["failed_frames"] == FRAMES


@pytest.mark.parametrize(
    ("scenario", "options", "words"),
    [
        ({"generator": "mine.py:array"}, {}, "s, seed 0: Generator mine.py:array: .*not list"),
        ({"generator": "mine.py:short"}, {}, "mine.py:short: It gave 4 frames"),
        ({"generator": "mine.py:narrow"}, {}, r"mine.py:narrow: .*\(5, 58\), not \(5, 3\)"),
        ({"generator": "frames"}, {}, "Unknown generator"),
        ({"generator": len}, {}, "in a file"),
        ({"generator": "mine.py:frames", "drift": 1e-3}, {}, "drift would change"),
        ({"generator": "mine.py:frames", "truth": "truth.csv"}, {}, "Leave out the files"),
        ({"readings": "absent.csv"}, {}, "absent.csv"),
        ({"readings": "z.csv", "pmus": "all"}, {}, "no readings of v_re 1.*Set them to false"),
        ({"readings": "z.csv", "frames": 9}, {}, "has only 5"),
        ({"readings": {"file": "z.csv", "decimals": ","}}, {}, "Did you mean 'decimal'"),
        ({"model": "pmus"}, {}, "Did you mean 'pmu'"),
        ({"model": {"case": "ieee30"}}, {}, "Unknown key 'case'"),
        ({"model": "mine.py:ranges"}, {}, "Model mine.py:ranges: TypeError"),
        ({"model": "mine.py:ridge"}, {}, "Model mine.py:ridge"),
        ({"case": None}, {}, "has no case"),
        ({"assumed": {"branch_errors": [{"bus": 1, "to_bus": 9, "open": True}]}}, {}, "1-9"),
        ({"assumed": {"branch_errors": [{"bus": 1, "to_bus": 2}]}}, {}, "either times"),
        ({"pmus": [1]}, {"model": {"case": "ieee30"}}, "the scenario's buses"),
        ({}, {"model": {"cas": "ieee30"}}, "Did you mean 'case'"),
        ({}, {"loss": "huber"}, "A loss goes with mestimator"),
        ({}, {"extend": "ridge"}, "Unknown extend"),
        ({}, {"solver": "mine.py:FAIR"}, "function or class"),
        ({}, {"solver": "mine.py:Fair"}, "must give a Solver"),
        ({}, {"solver": {"rho": 1}}, "must be a name"),
    ],
)
def test_mistakes_are_named_before_any_run(scenario, options, words):
    record(ssopt.simulate(PMU, FRAMES))
    with pytest.raises(InputError, match=words):
        planned(study(method("wls", **options), scenario=scenario))


def test_readings_from_pypower_are_estimated_to_its_voltages():
    api = pytest.importorskip("pypower.api")
    case = api.case14()
    case["bus"][:, 2:4] *= 1.1
    solved = api.runpf(case, api.ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-12))[0]
    bus, branch = solved["bus"], solved["branch"]
    tables = [pd.DataFrame({"type": "vm", "bus": bus[:, 0], "value": bus[:, 7]})]
    for kind, column in (("p", 13), ("q", 14)):
        ends = {"bus": branch[:, 0], "to_bus": branch[:, 1]}
        tables.append(pd.DataFrame({"type": kind, **ends, "value": branch[:, column] / 100}))
    pd.concat(tables).assign(sigma=0.01).to_csv("z.csv", index=False)
    pd.DataFrame(bus[:, [0, 7, 8]], columns=["bus", "vm", "va"]).to_csv("truth.csv", index=False)
    files = {"readings": "z.csv", "truth": "truth.csv", "pmus": False, "frames": None}
    row = rows(study(scenario=files, metrics=["tve", "flows"]))["wls"]
    assert max(row["tve"], row["flows"]) < 1e-8
