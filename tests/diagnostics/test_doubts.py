"""Answers that pass the check and are still not to be trusted, and what is said of them."""

import warnings

import numpy as np
import pytest
from grids import case, exact, grid_model, line

import ssopt
from ssopt import Meters, SsoptWarning, losses

pytestmark = pytest.mark.filterwarnings("error::ssopt.SsoptWarning")


def loosely_held(kind):
    """Only two voltage meters and a little charging current give the level of the voltages."""
    branches = {"from_bus": [1, 2, 1], "to_bus": [2, 3, 3], "r": 0.01, "x": 0.1, "b": 0.002}
    buses = {"bus": [1, 2, 3], "type": ["ref", "pq", "pq"], "pd": [0, 0.02, 0.03]}
    net = ssopt.Network(buses, branches, {"bus": [1]})
    if kind == "pmu":
        return ssopt.PMUModel(net, ssopt.pmu_meters(net, [1, 2], 0.002, 0.002))
    meters = ssopt.scada_meters(net, flows="both")
    return ssopt.ACModel(net, meters[~meters.of_type("vm") | (meters.bus < 3)].with_sigma(0.002))


@pytest.mark.parametrize("name", ["hampel", "qc", "rmhe"])
@pytest.mark.parametrize("kind", ["pmu", "ac"])
def test_a_rejecting_loss_keeps_the_readings_that_hold_the_buses(kind, name):
    model = loosely_held(kind)
    data, voltmeters = ssopt.simulate(model, 12), np.flatnonzero(model.meters.of_type("vm", "v_re"))
    for z in data.z:
        z[voltmeters] += [0.025, -0.02]
        estimate = ssopt.make_estimator(name, model, solver="direct").step(z)
        assert abs(estimate.x - data.x[0]).max() < 0.035
        assert estimate.std.max() < 0.01
        cost = (losses.QuadraticConstant() if name == "qc" else losses.Hampel()).value
        assert estimate.objective == pytest.approx(cost(estimate.residual / 0.002).sum(), abs=0.01)


def test_but_still_rejects_those_that_the_rest_belie_or_can_spare():
    weakly = ssopt.LinearModel(np.ones((3, 1)), [1, 1, 50])
    assert ssopt.MEstimator(weakly, losses.Hampel()).step([4e3, -4e3, 7]).weights.tolist() == [
        0,
        0,
        1,
    ]
    stiff = ssopt.LinearModel([[1, 0], [0, 1], [50, -50], [50, -50]])
    weights = ssopt.MEstimator(stiff, losses.Hampel()).step([0, 0, 20, -20]).weights
    assert weights.tolist() == [1, 1, 0, 0]


@pytest.mark.parametrize("factor", [0.3, 2.0])
@pytest.mark.parametrize("name", ["wls", "lav", "rmhe"])
@pytest.mark.parametrize("kind", ["pmu", "polar", "ac"])
def test_a_voltage_far_from_nominal_is_implausible(kind, name, factor):
    model = grid_model(kind, line(0.02 + 0j))
    x = model.state(factor * model.phasors(exact(model)[1]))
    with pytest.warns(SsoptWarning, match=r"voltage is .* at bus .*'implausible'") as caught:
        result = ssopt.make_estimator(name, model).run([model.measure(x)] * 2)
    assert len(caught) == 1
    assert result.frames["status"].tolist() == ["implausible"] * 2
    np.testing.assert_allclose(result.x[1], x, atol=1e-4)


def test_but_not_one_that_is_left_out_as_unobservable():
    net = case("ieee14")
    model = ssopt.PMUModel(net, ssopt.pmu_meters(net, [2, 6]))
    estimator = ssopt.WLS(model, unobservable="nan", start=np.zeros(28))
    assert estimator.step(ssopt.simulate(model).z[0]).status == "optimal"


def on_the_line(*types):
    """The sending end's voltage, these readings of the flow, and for "vm" the other voltage."""
    bus, far = [1 + (t == "vm") for t in types], [None if t == "vm" else 2 for t in types]
    return Meters("vm", 1, 0.002) + Meters(types, bus, 0.002, to_bus=far)


@pytest.mark.parametrize("name", ["wls", "lav", "hampel", "mhe"])
@pytest.mark.parametrize("types", ["vm im", "vm im im", "vm q", "p im", "q im"])
def test_two_states_that_fit_equally_are_ambiguous(types, name):
    model = ssopt.ACModel(line(1.6 + 0.4j, r=0.002), on_the_line(*types.split()))
    with pytest.warns(SsoptWarning, match="Two states fit .* bus 2 has") as caught:
        result = ssopt.make_estimator(name, model).run(ssopt.simulate(model, 5))
    assert len(caught) == 1
    assert set(result.frames["status"]) == {"ambiguous"}


@pytest.mark.parametrize(
    ("types", "make"),
    [
        ("vm im p", ssopt.WLS),
        ("vm p", ssopt.WLS),
        ("vm im", lambda model: ssopt.WLS(model, bounds={"va": (None, 0)}, solver="direct")),
        ("vm im", lambda model: ssopt.MHE(model, x0=exact(model)[1], P0=1e-4)),
    ],
)
def test_unless_a_meter_a_bound_or_a_prior_tells_them_apart(types, make):
    model = ssopt.ACModel(line(0.7 + 0.4j), on_the_line(*types.split()))
    data = ssopt.simulate(model, 3)
    result = make(model).run(data)
    assert set(result.frames["status"]) == {"optimal"}
    np.testing.assert_allclose(result.x, data.x, atol=0.01)


def test_a_dropout_can_make_a_frame_ambiguous():
    model = ssopt.ACModel(line(0.7 + 0.4j), on_the_line("vm", "im", "p"))
    z = ssopt.simulate(model, 3).z
    z[1, -1] = np.nan
    with pytest.warns(SsoptWarning, match="Two states"):
        assert ssopt.WLS(model).run(z).frames["status"].tolist() == [
            "optimal",
            "ambiguous",
            "optimal",
        ]
    assert set(ssopt.MHE(model).run(z).frames["status"]) == {"optimal"}


def test_the_wrong_side_of_a_mirror_is_left_for_the_better_one():
    meters = on_the_line("vm", "im") + Meters("p", 2, 0.2)
    model = ssopt.ACModel(line(0.7 + 0.4j), meters)
    z, x = exact(model)
    np.testing.assert_allclose(ssopt.WLS(model, start=x * [-1, 1, 1]).step(z).x, x, atol=1e-6)


def complaint(model, z):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            ssopt.WLS(model, solver="direct").step(z)
        except ssopt.SolverError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("kind", ["small", "ac", "dc"])
def test_one_bad_meter_has_no_likely_cause(kind):
    small = ssopt.ACModel(line(0.3 + 0.1j), on_the_line("p", "q") + Meters(["p", "q"], 2, 0.002))
    model = small if kind == "small" else grid_model(kind)
    degrees = model.n_meters - model.n_states
    for i in np.flatnonzero(model.meters.of_type("p"))[::3]:
        z = ssopt.simulate(model).z[0]
        z[i] += 150 * model.sigma[i]
        text = complaint(model, z)
        assert f"on {degrees} degrees" in text
        assert "Look for gross errors" in text


def test_the_complaint_counts_the_equalities():
    model = grid_model("ac", zero_injection=True)
    z = ssopt.simulate(model).z[0]
    z[20] += 1
    assert f"on {model.n_meters - model.n_states + 2} degrees" in complaint(model, z)


@pytest.mark.parametrize("gross", [0, 1])
def test_injections_that_include_the_shunt(gross):
    net = case("ieee14")
    buses = net.buses.assign(gs=lambda t: 0.8 * (t.index == 4), bs=lambda t: 0.7 * (t.index == 9))
    model = grid_model("ac", net.replace(buses=buses))
    z, meters, vm = ssopt.simulate(model).z[0], model.meters, ssopt.power_flow(model.net)["vm"]
    z[meters.labels.index("p 4")] -= 0.8 * vm[4] ** 2
    z[meters.labels.index("q 9")] += 0.7 * vm[9] ** 2
    z[meters.labels.index("p 1-2")] += 0.2 * gross
    text = complaint(model, z)
    assert "Likely cause: the injections include the shunt" in text
    assert ("but for 1 gross error" in text) == gross


@pytest.mark.parametrize("name", ["wls", "mhe"])
def test_a_flow_that_passes_through_zero_can_come_out_on_either_side(name):
    model = ssopt.ACModel(line(0.7 + 0.4j), on_the_line("vm", "im", "p"))
    angles = np.linspace(0.06, -0.06, 13)
    z = np.array([model.measure([angle, 1, 1]) for angle in angles])
    z[1:, -1] = np.nan
    options = {"Q": 1e-4} if name == "mhe" else {}
    with warnings.catch_warnings(action="ignore"):
        result = ssopt.make_estimator(name, model, solver="direct", **options).run(z)
    status = result.frames["status"]
    assert status[1] == ("optimal" if name == "mhe" else "ambiguous")
    assert set(status[8:]) == {"ambiguous"}


def test_an_extension_may_or_may_not_tell_them_apart():
    model = ssopt.ACModel(line(0.7 + 0.4j), on_the_line("vm", "im"))
    z, x = exact(model)
    with pytest.warns(SsoptWarning, match="Two states"):
        assert ssopt.WLS(model, start=x, extend=lambda s: None).step(z).status == "ambiguous"
    sided = ssopt.WLS(model, start=x, extend=lambda s: s.penalise("side", 1e3 * s.x[0]))
    assert sided.step(z).status == "optimal"


@pytest.mark.parametrize("value", [30, 9999])
def test_a_wild_reading_is_not_said_to_agree_with_the_rest(value):
    model = grid_model("ac")
    z = ssopt.simulate(model).z[0]
    z[model.meters.labels.index("p 7")] = value
    assert "Look for gross errors" in complaint(model, z)


@pytest.mark.parametrize(("factor", "words"), [(100, "are 100 times"), (1e5, "are 100000 times")])
@pytest.mark.parametrize("kind", ["ac", "dc"])
def test_the_right_factor_is_named_though_the_fit_stays_rough(kind, factor, words):
    ac, model = grid_model("ac", case("ieee30")), grid_model(kind, case("ieee30"))
    data = ssopt.simulate(ac)
    z = (2 * data.z[0] - ac.measure(data.x[0]))[ac.meters.of_type(*set(model.meters.type))]
    text = complaint(model, z * np.where(model.meters.of_type("p", "q"), factor, 1))
    assert f"Likely cause: the powers {words}" in text
    assert ", or the" not in text


def test_error_bars_where_only_the_models_curvature_holds_a_state():
    model = ssopt.ACModel(line(0.0j, r=0.0), on_the_line("vm", "im"))
    estimate = ssopt.WLS(model, solver="direct", start=[0, 1.01, 0.99]).step([1.01, 0.99, 0.01])
    assert estimate.error_bars["va_std"][2] > 10
