"""Readings from a truth that the user gives."""

import numpy as np
import pandas as pd
import pytest

import ssopt
from ssopt import InputError, SsoptWarning, simulate
from ssopt.cli import main

pytestmark = pytest.mark.filterwarnings("error::ssopt.SsoptWarning")
NET = ssopt.load_case("ieee14")
PMUS, SCADA = ssopt.pmu_meters(NET, [2, 6, 7, 9]), ssopt.scada_meters(NET)
POLAR = ssopt.pmu_meters(NET, [2, 6, 7, 9], sigma_angle=0.002)
PMU = ssopt.PMUModel(NET, PMUS)
TIMES = np.array([0, 1, 2, 3, 6, 7, 8, 9]) / 10
TURN = 1.0 * np.arange(8)  # radians: more than a whole turn, so every angle wraps
START = PMU.phasors(simulate(PMU).x[0])
STILL = START * (1 + 0.003 * np.random.default_rng(0).standard_normal((8, 14)))
V = STILL * np.exp(1j * TURN)[:, None]


def table(V, times=TIMES):
    places = {"time": np.repeat(times[: len(V)], 14), "bus": np.tile(NET.bus_numbers, len(V))}
    return pd.DataFrame(places | {"vm": np.abs(V).ravel(), "va": np.angle(V, deg=True).ravel()})


TRUTH = table(V)


def test_pmus_read_the_voltages_at_their_times():
    data = simulate(PMU, truth=TRUTH, noise="none")
    np.testing.assert_allclose(data.x, np.c_[V.real, V.imag], atol=1e-14)
    current = (NET.admittances()[1] @ V.T)[2]  # of the third branch, 2-3
    np.testing.assert_allclose(data.z[:, PMUS.labels.index("i_re 2-3")], current.real, atol=1e-12)
    assert list(data.time) == list(data.elapsed) == list(TIMES)
    assert list(simulate(PMU, 3, truth=TRUTH).time) == list(TIMES[:3])


@pytest.mark.parametrize("phasors", [False, True])
def test_ac_angles_follow_the_reference_of_the_model(phasors):
    model = ssopt.ACModel(NET, SCADA + POLAR if phasors else SCADA)
    data = simulate(model, truth=TRUTH, noise="none")
    power = V * (NET.admittances()[0] @ V.T).T.conj()
    np.testing.assert_allclose(data.z[:, SCADA.labels.index("p 2")], power[:, 1].real, atol=1e-12)
    angles = np.angle(STILL) + TURN[:, None] if phasors else np.angle(STILL)[:, 1:]
    np.testing.assert_allclose(data.x, np.c_[angles, np.abs(V)], atol=1e-12)


@pytest.mark.parametrize("phasors", [False, True])
def test_dc_flows_come_from_the_angles(phasors):
    meters = SCADA + POLAR if phasors else SCADA
    model = ssopt.DCModel(NET, meters[meters.of_type("p", "va")])
    data = simulate(model, truth=TRUTH, noise="none")
    flow = np.angle(V[:, 0] / V[:, 1]) / 0.05917
    np.testing.assert_allclose(data.z[:, model.meters.labels.index("p 1-2")], flow, atol=1e-11)
    np.testing.assert_allclose(ssopt.WLS(model).run(data).x, data.x, atol=1e-9)


def test_each_island_has_its_own_reference():
    buses = {"bus": [1, 2, 3, 4], "type": ["ref", "pq", "ref", "pq"], "va": [10, 10, 0, 0]}
    net = ssopt.Network(buses, {"from_bus": [1, 3], "to_bus": [2, 4], "x": [0.1, 0.1]})
    model = ssopt.ACModel(net, ssopt.scada_meters(net) + ssopt.Meters("va", [3], 0.01))
    truth = pd.DataFrame({"bus": [1, 2, 3, 4], "vm": 1.0, "va": [179, -178, 50, 45]})
    x = simulate(model, truth=truth).x[0]
    np.testing.assert_allclose(model.voltages(x)["va"], [10, 13, 50, 45])


@pytest.mark.parametrize("kind", [ssopt.PMUModel, ssopt.ACModel, ssopt.DCModel])
def test_a_star_point_follows_from_its_neighbours(kind):
    buses = {"bus": [1, 9, 2, 3], "type": ["ref", "pq", "pq", "pq"], "pd": [0, 0, 0.8, 0.5]}
    ends = {"from_bus": [1, 9, 9], "to_bus": [9, 2, 3], "x": [0.1, -0.02, 0.2], "r": 0.02}
    net = ssopt.Network(buses | {"auxiliary": [False, True, False, False]}, ends)
    meters = ssopt.pmu_meters(net) if kind is ssopt.PMUModel else ssopt.scada_meters(net)
    model = kind(net, meters[meters.of_type("p")] if kind is ssopt.DCModel else meters)
    made = simulate(model, noise="none")
    truth = model.voltages(made.x[0])
    assert list(truth.index) == [1, 2, 3]
    np.testing.assert_allclose(simulate(model, truth=truth, noise="none").z, made.z, atol=1e-7)


def test_models_made_from_others():
    base = ssopt.ACModel(NET, SCADA)
    whole = simulate(base, truth=TRUTH, noise="none")
    joint = ssopt.augment(base, branches=[(2, 4, "x")], gains=["vm 3"])
    data = simulate(joint, truth=TRUTH, noise="none")
    np.testing.assert_allclose(data.z, whole.z, atol=1e-12)
    np.testing.assert_allclose(data.x[:, :-2], whole.x, atol=1e-12)
    np.testing.assert_allclose(data.x[:, -2:], [joint.flat_state()[-2:]] * 8)
    for labels in (["p 1-2", "vm 1"], ["p 13-14", "q 13-14"]):
        part = simulate(base.subset(labels), truth=TRUTH, noise="none")
        columns = [SCADA.labels.index(label) for label in labels]
        np.testing.assert_allclose(part.z, whole.z[:, columns], atol=1e-12)


def test_errors_are_drawn_as_without_a_truth():
    attack = {"start": 2, "stop": 4, "add": [0.01] * 28}
    gross = {"meter": 3, "frames": [5], "sigmas": 20}
    effects = {"outliers": 0.1, "dropouts": 0.1, "gross_errors": gross, "attacks": attack}
    given, made = simulate(PMU, seed=3, truth=TRUTH, **effects), simulate(PMU, 8, 3, **effects)
    assert np.isnan(given.z).any()
    np.testing.assert_allclose(given.z - given.x @ PMU.H.T, made.z - made.x @ PMU.H.T, atol=1e-12)


def test_a_truth_is_not_moved_to_meet_zero_injections():
    model = ssopt.PMUModel(NET, PMUS, zero_injection=True)
    fault = np.array([START, START * np.where(NET.bus_numbers == 7, 0.5, 1)])
    simulate(model, 1, truth=table(fault).round(4))
    with pytest.warns(SsoptWarning, match="in 1 of 2 frames.* bus 7 in frame 1"):
        data = simulate(model, truth=table(fault))
    np.testing.assert_allclose(data.x, np.c_[fault.real, fault.imag], atol=1e-14)


def test_a_result_is_a_truth():
    result = ssopt.WLS(PMU).run(simulate(PMU, 4, drift=1e-3), error_bars=True)
    np.testing.assert_allclose(simulate(PMU, truth=result.to_frame()).x, result.x, atol=1e-14)


@pytest.mark.parametrize(
    "effect",
    [
        {"drift": 1e-3},
        {"loads": 1.1},
        {"x0": np.ones(28)},
        {"bounds": (-2, 2)},
        {"steps": {"buses": [3], "scale": 0.9}},
        {"outages": {"bus": 2, "to_bus": 4}},
    ],
    ids=lambda effect: next(iter(effect)),
)
def test_what_would_change_the_truth_is_refused(effect):
    with pytest.raises(InputError, match=f"which {next(iter(effect))} would change"):
        simulate(PMU, truth=TRUTH, **effect)


def test_a_truth_must_fit():
    with pytest.raises(InputError, match="frames is 9, but truth has only 8"):
        simulate(PMU, 9, truth=TRUTH)
    with pytest.raises(InputError, match="has no grid"):
        simulate(ssopt.LinearModel(np.eye(2), 1.0), truth=TRUTH)
    with pytest.raises(InputError, match="other buses"):
        simulate(PMU, truth=ssopt.read_truth("ieee39-fault", ssopt.load_case("ieee39-fault")))


def test_dates_that_need_an_option():
    dated = table(V[:2], np.array(["01/02/2024", "02/02/2024"]))
    with pytest.raises(InputError, match=r"belongs to ssopt\.read_truth"):
        simulate(PMU, truth=dated)
    data = simulate(PMU, truth=ssopt.read_truth(dated, NET, dayfirst=True))
    assert list(data.elapsed) == [0, 86400]


def status(line):
    with pytest.raises(SystemExit) as stop:
        main(line.split())
    return stop.value.code


def test_the_commands_read_what_they_write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TRUTH.to_csv("a.csv", index=False)
    start = "simulate ieee14 --noise none --from-truth"
    for line in (
        f"{start} a.csv -o z.csv --truth b.csv",
        f"{start} b.csv -o z.csv",
        "estimate ieee14 z.csv -o c.parquet",
        f"{start} c.parquet -o z.csv --truth d.csv",
    ):
        assert status(line) == 0
    pd.testing.assert_frame_equal(pd.read_csv("d.csv"), TRUTH, atol=1e-7)
    assert status(f"{start} a.csv -o z.csv --truth a.csv") == 2
    assert status(f"{start} a.csv -o z.csv --drift 0.1") == 2
    assert status("simulate ieee14 -o z.csv --sheet one") == 2
