import numpy as np
import pytest
from scipy import stats

import ssopt
from ssopt import InputError, simulate

BOUNDS = {"v_re": (0.9, 1.2), "v_im": (-0.35, 0.01)}


@pytest.fixture(scope="module")
def net():
    return ssopt.load_case("ieee14")


def build(net, kind, **options):
    if kind == "pmu":
        return ssopt.PMUModel(net, ssopt.pmu_meters(net, [2, 4, 6, 7, 9, 13]), **options)
    meters = ssopt.scada_meters(net)
    if kind == "dc":
        return ssopt.DCModel(net, meters[meters.of_type("p")], **options)
    return ssopt.ACModel(net, meters, **options)


def errors(model, data):
    return (data.z - [model.measure(x) for x in data.x]) / model.sigma


def reading(data, label):
    return data.z[:, data.meters.labels.index(label)]


@pytest.mark.parametrize("kind", ["pmu", "ac"])
def test_the_truth_starts_at_the_power_flow(net, kind):
    model = build(net, kind)
    data = simulate(model, frames=3, drift=1e-3, noise="none")
    np.testing.assert_allclose(model.voltages(data.x[0]), ssopt.power_flow(net), atol=1e-9)
    assert not errors(model, data).any()


@pytest.mark.parametrize("kind", ["dc", "ac"])
def test_injections_follow_the_load_profile(net, kind):
    data = simulate(build(net, kind), frames=5, noise="none", loads={0: 1.0, 4: 1.2})
    np.testing.assert_allclose(reading(data, "p 14"), -0.149 * np.linspace(1, 1.2, 5), atol=1e-9)


def test_loads_can_differ_by_bus(net):
    loads = np.ones((2, 14))
    loads[1, 13] = 2
    data = simulate(build(net, "ac"), frames=2, noise="none", loads=loads)
    np.testing.assert_allclose(reading(data, "p 14"), [-0.149, -0.298], atol=1e-9)
    np.testing.assert_allclose(reading(data, "p 13"), -0.135, atol=1e-9)


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        ("gaussian", stats.norm()),
        ("laplace", stats.laplace(scale=0.5**0.5)),
        ("student", stats.t(3, scale=3**-0.5)),
    ],
)
def test_noise_follows_its_law_with_sigma_as_the_deviation(net, noise, law):
    model = build(net, "pmu")
    assert law.std() == pytest.approx(1)
    sample = errors(model, simulate(model, frames=300, noise=noise)).ravel()
    assert stats.kstest(sample, law.cdf).pvalue > 1e-3


def test_outliers_are_the_papers_mixture(net):
    model = build(net, "pmu")
    e = errors(model, simulate(model, frames=2000, outliers=0.03, noise="none"))
    assert np.mean(e != 0) == pytest.approx(0.03, rel=0.06)
    voltages, currents = e[:, :12], e[:, 12:]
    assert stats.kstest(voltages[voltages != 0], stats.norm(scale=10).cdf).pvalue > 1e-3
    assert stats.kstest(currents[currents != 0], stats.uniform(-10, 20).cdf).pvalue > 1e-3


def test_effects_do_not_disturb_each_other(net):
    model = build(net, "pmu")
    plain = simulate(model, frames=50, seed=4)
    busy = simulate(model, frames=80, seed=4, drift=1e-3, outliers=0.1, dropouts=0.2)
    same = np.isclose(errors(model, plain), errors(model, busy)[:50])
    assert same.mean() == pytest.approx(0.9 * 0.8, abs=0.03)
    assert np.isnan(busy.z).mean() == pytest.approx(0.2, abs=0.02)
    np.testing.assert_array_equal(simulate(model, 50, 4, drift=1e-3).x, busy.x[:50])
    assert np.diff(busy.x, axis=0).std() == pytest.approx(1e-3, rel=0.05)
    assert not np.isclose(simulate(model, frames=50, seed=5).z, plain.z, atol=1e-12).all()


@pytest.mark.parametrize("zero_injection", [False, True])
def test_the_walk_is_held_inside_the_bounds(net, zero_injection):
    model = build(net, "pmu", zero_injection=zero_injection)
    x = simulate(model, frames=100, drift=0.02, bounds=BOUNDS).x
    assert (x[:, :14].min(), x[:, 14:].max()) == (0.9, 0.01)
    assert x[:, :14].max() <= 1.2
    assert x[:, 14:].min() >= -0.35
    current = ssopt.PMUModel(net, ssopt.Meters(["i_re", "i_im"], 7, 1.0)).H @ x.T
    assert (np.abs(current).max() < 1e-10) == zero_injection


@pytest.mark.parametrize("kind", ["dc", "ac"])
def test_zero_injections_hold_through_every_effect(net, kind):
    data = simulate(
        build(net, kind, zero_injection=True),
        frames=12,
        drift=1e-2,
        noise="none",
        steps={"start": 3, "buses": [9], "turn": 0.05},
        outages={"start": 5, "bus": 4, "to_bus": 7},
        attacks={"start": 8, "buses": [8], "turn": 0.05},
    )
    assert np.abs(reading(data, "p 7")).max() < 1e-10


def test_a_step_moves_the_truth_and_an_attack_only_the_readings(net):
    model = build(net, "ac")
    shift = {"start": 1, "stop": 2, "buses": [13, 14], "scale": 0.96, "turn": -0.05}
    stepped, attacked = simulate(model, 3, steps=shift), simulate(model, 3, attacks=[shift])
    V = np.array([model.phasors(x) for x in stepped.x])
    np.testing.assert_allclose(V[1] / V[0], [1] * 12 + [0.96 * np.exp(-0.05j)] * 2)
    np.testing.assert_allclose(V[2], V[0])
    np.testing.assert_allclose(attacked.z, stepped.z)
    np.testing.assert_allclose(attacked.x, simulate(model, 3).x)


def test_an_outage_is_the_power_flow_without_the_branch(net):
    model = build(net, "ac")
    data = simulate(model, 3, noise="none", outages={"start": 1, "stop": 2, "bus": 4, "to_bus": 2})
    branches = net.branches
    opened = net.replace(branches=branches[(branches.from_bus != 2) | (branches.to_bus != 4)])
    np.testing.assert_allclose(model.voltages(data.x[1]), ssopt.power_flow(opened), atol=1e-8)
    np.testing.assert_allclose(reading(data, "p 2-4"), [0.5613, 0, 0.5613], atol=1e-4)


def test_gross_errors_hit_one_meter_in_their_frames(net):
    model = build(net, "pmu")
    clean = simulate(model, 3).z
    expected = clean.copy()
    expected[1, 0] *= 1.6
    expected[:, 20] += 0.2
    gross = [{"meter": "v_re 2", "frames": [1], "relative": 0.6}, {"meter": 20, "sigmas": 20}]
    np.testing.assert_allclose(simulate(model, 3, gross_errors=gross).z, expected)


def test_a_linear_model_starts_from_x0_or_zeros():
    model = ssopt.LinearModel([[1, 0], [1, 1], [0, 2]])
    assert not simulate(model, 2).x.any()
    data = simulate(model, 2, x0=[1, 2], noise="none", steps={"start": 1, "add": [1, 0]})
    np.testing.assert_array_equal(data.z, [[1, 3, 4], [2, 4, 4]])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"frames": 0}, "frames"),
        ({"seed": -1}, "seed"),
        ({"outliers": 3}, "share from 0 to 1"),
        ({"dropouts": np.nan}, "dropouts"),
        ({"drift": -1}, "negative"),
        ({"noise": "gausian"}, "Did you mean 'gaussian'"),
        ({"noise": "student", "dof": 2}, "above 2"),
        ({"loads": [1, 2]}, "shape"),
        ({"loads": 1.1, "x0": 1.0}, "x0 replaces"),
        ({"bounds": (0, 1)}, "outside its bounds"),
        ({"gross_errors": {"meter": "vm 99", "add": 1}}, "Unknown meter"),
        ({"gross_errors": {"meter": -1, "add": 1}}, "number from 0"),
        ({"gross_errors": {"meter": 0, "frames": [1], "add": 1}}, "frames are 0 to 0"),
        ({"gross_errors": {"meter": 0, "sigma": 1}}, "Did you mean 'sigmas'"),
        ({"steps": {"buses": [2]}}, "scale or a turn"),
        ({"steps": {"buses": [1], "turn": 0.1}}, "reference angle"),
        ({"attacks": {"start": 5, "buses": [2], "turn": 0.1}}, "at frame 5"),
        ({"outages": {"bus": 7, "to_bus": 8}}, "splits the network"),
        ({"outages": {"bus": 1, "to_bus": 14}}, "no branch joins"),
    ],
)
def test_bad_arguments_are_named(net, options, words):
    with pytest.raises(InputError, match=words):
        simulate(build(net, "ac"), **options)
