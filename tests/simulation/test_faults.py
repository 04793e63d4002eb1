"""What the simulator spoils, and that it says so."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ssopt
from ssopt import InputError, Measurements, SsoptWarning, simulate

NET = ssopt.load_case("ieee14")
PMU = ssopt.PMUModel(NET, ssopt.pmu_meters(NET, [2, 6, 7, 9]))
AC = ssopt.ACModel(NET, ssopt.scada_meters(NET) + ssopt.pmu_meters(NET, [2, 6], sigma_angle=1e-3))
EFFECTS = {
    "outliers": 0.05,
    "gross_errors": [{"meter": 3, "frames": [1, 4], "sigmas": 9}],
    "biases": [{"share": 0.1, "sigmas": 4, "start": 2}, {"meters": [0], "relative": 0.1}],
    "clock_errors": [{"buses": [6], "turn": 0.01, "jitter": 1e-3, "stop": 3}],
    "attacks": [{"start": 4, "buses": [9], "turn": 0.02}],
}


def errors(model, data):
    return (
        np.array([model.residual(z, x) for z, x in zip(data.z, data.x, strict=True)]) / model.sigma
    )


def table(model, x, times):
    return pd.concat([model.voltages(each) for each in x], keys=times, names=["time"]).reset_index()


@pytest.mark.parametrize("seed", range(24))
def test_bad_marks_exactly_the_readings_that_differ_from_a_clean_run(seed):
    random = np.random.default_rng(seed)
    model, effects = (
        (PMU, AC)[seed % 2],
        {k: v for k, v in EFFECTS.items() if random.random() < 0.5},
    )
    shared = {"drift": 1e-3, "noise_correlation": random.choice([0, 0.8])}
    clean = simulate(model, 6, seed, **shared)
    if seed % 3 == 0:
        shared = {"readings": clean}
    data = simulate(model, 6, seed, dropouts=0.1, **shared, **effects)
    np.testing.assert_array_equal(data.x, clean.x)
    assert not clean.bad.any()
    np.testing.assert_array_equal(data.bad, np.abs(data.z - clean.z) > 1e-9)
    np.testing.assert_array_equal(data[2:4].bad, data.bad[2:4])


def test_correlated_noise_keeps_its_sigma_and_fades_with_the_gap():
    u = errors(PMU, simulate(PMU, 3000, noise_correlation=0.8))
    found = [(u[lag:] * u[: len(u) - lag]).mean() for lag in (0, 1, 3)]
    assert found == pytest.approx([1, 0.8, 0.8**3], abs=0.03)
    wide = ssopt.PMUModel(NET, sum([PMU.meters] * 99, PMU.meters))
    truth = table(PMU, simulate(PMU, 4).x, [0, 1, 2, 7])
    u = errors(wide, simulate(wide, truth=truth, noise_correlation=0.8))
    assert [(u[k] * u[k + 1]).mean() for k in (1, 2)] == pytest.approx([0.8, 0.8**5], abs=0.05)


def test_outliers_of_a_given_size():
    data = simulate(PMU, 200, outliers=0.2, outlier_sigmas=[5, 20])
    u = errors(PMU, data)[data.bad]
    assert (abs(u).min(), abs(u).mean(), abs(u).max()) == pytest.approx((5, 12.5, 20), abs=0.3)
    assert np.mean(u > 0) == pytest.approx(0.5, abs=0.05)


def test_a_bias_is_steady_and_its_meters_are_drawn_by_seed():
    bias = {"share": 0.25, "sigmas": 3, "start": 1, "stop": 4}
    u, other = (errors(PMU, simulate(PMU, 5, s, noise="none", biases=bias)) for s in (0, 1))
    np.testing.assert_allclose(u, np.outer([0, 1, 1, 1, 0], u[1]), atol=1e-9)
    assert set(u[1].round(6)) == {-3, 0, 3}
    assert np.count_nonzero(u[1].round(6)) == round(PMU.n_meters / 4)
    assert not np.allclose(u, other)


@pytest.mark.parametrize("model", [PMU, AC])
def test_a_clock_error_is_what_the_clock_unknown_estimates(model):
    joint, clock = ssopt.augment(model, clocks=[6]), {"buses": [6], "turn": 0.02, "drift": 0.01}
    data = simulate(joint, 4, noise="none", clock_errors=clock | {"start": 1})
    assert data.x[:, -1] == pytest.approx([0, 0.02, 0.03, 0.04])
    np.testing.assert_allclose(errors(joint, data), 0, atol=1e-8)
    plain = simulate(model, 4, noise="none", clock_errors=clock | {"start": 1})
    np.testing.assert_allclose(plain.z, data.z, atol=1e-12)


def test_a_relative_bias_is_the_true_gain():
    joint = ssopt.augment(AC, gains=["vm 3"])
    bias = {"meters": ["vm 3"], "relative": 0.05, "start": 1}
    data = simulate(joint, 2, noise="none", biases=bias)
    assert data.x[:, -1] == pytest.approx([1, 1.05])
    np.testing.assert_allclose(errors(joint, data), 0, atol=1e-8)


def test_a_case_whose_power_flow_fails_is_simulated_from_its_stored_voltages():
    buses = NET.buses
    heavy = NET.replace(buses=buses.assign(pd=20 * buses["pd"]))
    model = ssopt.ACModel(heavy, ssopt.scada_meters(heavy))
    with pytest.warns(SsoptWarning, match="did not converge.*stored voltages"):
        data = simulate(model, 2)
    np.testing.assert_allclose(model.voltages(data.x[1]), buses[["vm", "va"]], atol=1e-12)
    np.testing.assert_array_equal(simulate(model, 2, x0="stored").z, data.z)
    with pytest.raises(ssopt.SolverError, match="did not converge"):
        simulate(model, 2, loads=1.1)
    flat = heavy.replace(buses=heavy.buses.assign(vm=1.0, va=0.0))
    with pytest.raises(ssopt.SolverError, match="no solved voltages"):
        simulate(ssopt.ACModel(flat, model.meters))


def test_recorded_readings_are_left_as_they_are_and_nothing_is_known_of_them():
    recorded = Measurements(PMU.meters, simulate(PMU, 5).z, time=[0, 1, 2, 4, 5])
    before, same = recorded.z.copy(), simulate(PMU, readings=recorded)
    assert (same.x, same.bad, list(same.time)) == (None, None, [0, 1, 2, 4, 5])
    np.testing.assert_array_equal(same.z, before)
    noisy = simulate(PMU, 3, readings=recorded, noise="gaussian", outliers=0.1)
    assert (noisy.z != before[:3]).all() and noisy.bad.any()
    np.testing.assert_array_equal(recorded.z, before)


def test_a_truth_is_paired_with_readings_by_time():
    true = simulate(PMU, 6, drift=1e-2)
    stamps = pd.date_range("2024-05-01", periods=6, freq="20ms")
    truth = table(PMU, true.x, stamps)

    def paired(rows, time, **options):
        given = Measurements(PMU.meters, true.z[rows], time)
        return simulate(PMU, readings=given, truth=truth, **options).x

    np.testing.assert_allclose(paired([1, 3, 4], stamps[[1, 3, 4]]), true.x[[1, 3, 4]])
    np.testing.assert_allclose(paired(range(6), None, frames=2), true.x[:2])
    with pytest.warns(SsoptWarning, match="paired in order"):
        np.testing.assert_allclose(paired(range(6), np.arange(6)), true.x)
    with pytest.raises(InputError, match="no frame at the time of 1 of the 6"):
        paired(range(6), stamps + pd.Timedelta("20ms"))
    with pytest.raises(InputError, match="no times by which to pair"):
        paired([1, 2], None)


RECORDED = Measurements(PMU.meters, simulate(PMU, 2).z)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise_correlation": 1.5}, "from 0 to 1"),
        ({"noise_correlation": 0.5, "noise": "none"}, "needs noise"),
        ({"outlier_sigmas": [9, 3]}, "a range"),
        ({"biases": {"sigmas": 1}}, "either meters or a share"),
        ({"biases": {"share": 0.001, "sigmas": 1}}, "is none"),
        ({"biases": {"meters": ["v_re 1"], "add": 1}}, "Unknown meter"),
        ({"clock_errors": {"buses": [6]}}, "Give a turn"),
        ({"clock_errors": {"buses": [1], "turn": 0.1}}, "no meter reads a phasor"),
        ({"x0": "flat"}, "'stored'"),
        ({"readings": RECORDED.z}, "must be ssopt.Measurements"),
        ({"readings": RECORDED, "frames": 3}, "has only 2"),
        ({"readings": RECORDED, "drift": 1e-3}, "drift would change"),
        ({"readings": RECORDED, "attacks": {"buses": [2], "turn": 1}}, "no truth"),
        ({"readings": replace(RECORDED, x=np.ones(28))}, r"\.x of readings must have shape"),
        ({"readings": replace(RECORDED, bad=RECORDED.z)}, "true or false"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(InputError, match=words):
        simulate(PMU, **options)
