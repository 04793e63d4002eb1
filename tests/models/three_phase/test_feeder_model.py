"""The feeder's model, against OpenDSS, power-grid-model, the balanced model and differences."""

import inspect

import numpy as np
import pandas as pd
import pytest
from feeders import Solved, phasors, quiet, radial, town, written

import ssopt
from ssopt import Meters

pytestmark = [
    pytest.mark.filterwarnings("error::ssopt.SsoptWarning"),
    pytest.mark.filterwarnings("ignore:.* is ungrounded at"),
]


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    return Solved(written(tmp_path_factory.mktemp("town")))


@pytest.mark.parametrize("solver", [None, "direct"])
@pytest.mark.parametrize("synchronised", [True, False])
def test_the_readings_of_opendss_give_back_its_voltages(synchronised, solver, solved):
    data = ssopt.read_measurements(solved.readings(town(), synchronised), town())
    assert {"ab", "bc", "ca"} <= set(data.meters.phase[~data.meters.of_type("vm", "va")])
    model = ssopt.FeederModel(town(), data.meters)
    fit = ssopt.WLS(model, solver=solver).step(data.z[0])
    assert model.linear == synchronised and fit.objective < 1e-6
    assert solved.error(fit.voltages) < 1e-7


def test_totals_and_wattmeters_read_the_powers_of_opendss(solved):
    def kva(name, conductors):
        solved.circuit.SetActiveElement(name)
        return np.array(solved.circuit.ActiveCktElement.Powers).view(complex)[conductors].sum()

    def read(bus, phase, **place):
        model = ssopt.FeederModel(town(), Meters(["p", "q"], bus, 1, phase=phase, **place))
        return 1e3 * complex(*model.measure(model.operating_point()))

    every = slice(3)
    assert read("grid", "total") == pytest.approx(-kva("vsource.source", every))
    assert read("fork", "abc", to_bus="side") == pytest.approx(kva("line.side", slice(2)))
    assert read("fork", "abc", to_bus="mill", circuit=2) == pytest.approx(kva("line.twin2", every))
    assert read("side", "L3-L1") == read("side", "ac") == pytest.approx(-kva("load.side", every))
    two = read("works", "ab", to_bus="pit") + read("works", "cb", to_bus="pit")
    assert two == pytest.approx(kva("line.pit", every), rel=1e-4)
    assert read("mill", "an") == read("mill", 1)


def odd_meters():
    return (
        Meters(["p", "q", "p"], ["grid", "house", "pit"], 0.01, phase="abc")
        + Meters(["p", "q"], "fork", 0.01, to_bus="side", phase="abc")
        + Meters(["im", "im", "ia", "im"], "reg", 0.01, to_bus="fork", phase=[*"abbc"])
        + Meters(["im", "vm", "va", "v_re"], "pit", 0.01, phase="ab")
        + Meters("q", "works", 0.01, to_bus="pit", phase="cb")
    )


def test_the_derivatives_are_those_of_the_readings_and_of_the_results():
    model = ssopt.FeederModel(town(), ssopt.scada_meters(town()) + odd_meters())
    x, step = model.generic_state(), 1e-7 * np.random.default_rng(0).normal(size=model.n_states)
    assert model.n_states == 2 * town().n_nodes + 2

    def results(x):
        return np.nan_to_num(np.concatenate([*model.result_columns(x).values()]))

    for value, slope in ((model.measure, model.jacobian), (results, model.result_jacobian)):
        change = (value(x + step) - value(x - step)) / 2
        assert slope(x) @ step == pytest.approx(change, rel=1e-5, abs=1e-12)
    rows = model.linearise(model.measure(x), x)
    assert rows.A @ x == pytest.approx(rows.b, abs=1e-5)


@pytest.mark.parametrize("buses", [40, 700])
def test_wls_agrees_with_power_grid_model(buses):
    """The larger one is solved on an old factor, with no gain matrix."""
    peer = radial.PowerGridModel(radial.radial_feeder(buses))
    estimator = ssopt.WLS(peer.model, solver="direct")
    for z in peer.frames(3):
        V = peer.model.phasors(estimator.step(z).x)
        assert V * np.exp(-1j * np.angle(V[0])) == pytest.approx(peer.estimate(z), abs=2e-7)


def test_a_large_feeder_that_lacks_readings_is_found_unobservable():
    net = radial.radial_feeder(700)
    model = ssopt.FeederModel(net, ssopt.scada_meters(net, flows="none"))
    z = ssopt.simulate(model).z[0]
    z[model.meters.of_type("vm")] = np.nan
    z[np.flatnonzero(model.meters.of_type("p"))[-12:]] = np.nan
    with pytest.raises(ssopt.UnobservableError) as caught:
        ssopt.WLS(model, solver="direct").step(z)
    assert net.loads["bus"].iloc[-1] in caught.value.buses


@pytest.mark.parametrize("loss", ["wls", "huber"])
def test_balanced_readings_give_the_positive_sequence_answer(loss):
    net = radial.radial_feeder(12, balanced=True)
    lines, (r, x, b), ohms = net.lines, radial.CODE["positive"], radial.KV**2 / 3
    loaded = net.loads.groupby(net.loads["bus"].astype(int))[["kw", "kvar"]].first() / 1e3
    loaded = loaded.reindex(range(12), fill_value=0)
    single = ssopt.Network(
        {"bus": range(12), "type": ["ref"] + ["pq"] * 11, "pd": loaded["kw"], "qd": loaded["kvar"]},
        lines[["from_bus", "to_bus"]].astype(int).assign(
            r=r * lines["length"] / ohms, x=x * lines["length"] / ohms,
            b=1e-6 * b * lines["length"] * ohms),
        [{"bus": 0, "vg": 1.03}],
    )  # fmt: skip
    one = ssopt.ACModel(single, ssopt.scada_meters(single), zero_injection=True)
    z, table = ssopt.simulate(one, outliers=0.05).z[0], one.meters.to_frame()
    three = ssopt.read_meters(pd.concat([table.assign(phase=p) for p in "abc"]), net)
    model = ssopt.ACModel(net, three, zero_injection=True)
    expected = phasors(ssopt.make_estimator(loss, one, solver="direct").step(z).voltages)
    found = ssopt.make_estimator(loss, model, solver="direct").step(np.tile(z, 3)).voltages
    turns = np.exp(-2j * np.pi / 3 * np.arange(3))
    assert phasors(found) == pytest.approx(np.outer(expected, turns).ravel(), abs=1e-7)


def test_the_intervals_cover_the_truth(solved):
    data = ssopt.read_measurements(solved.readings(town(), False), town())
    model = ssopt.FeederModel(town(), data.meters)
    noisy = ssopt.simulate(model, 400)
    estimator, true = ssopt.WLS(model, solver="direct"), model.voltages(noisy.x[0])
    bars = estimator.step(noisy.z[0]).error_bars
    table = estimator.run(noisy).to_frame().set_index(["bus", "phase"])
    for column in ("vm", "va", "unbalance"):
        # The size of a negative sequence near zero has no normal error.
        useful = bars[f"{column}_std"].between(1e-9, true[column] / 4 if column[0] == "u" else 1)
        sizes = ((table[column] - true[column]) / bars[f"{column}_std"])[useful[useful].index]
        assert 0.93 <= (sizes.abs() < 1.96).mean() <= 0.97


@pytest.mark.parametrize("name", ["lav", "hampel", "rmhe", "shgm"])
def test_a_robust_estimator_rejects_a_gross_error(name):
    net = ssopt.load_case("ieee13")
    model = ssopt.FeederModel(net, ssopt.scada_meters(net))
    data = ssopt.simulate(model, 2, gross_errors={"meter": "p 632-633.b", "sigmas": 20})
    fit = ssopt.make_estimator(name, model).run(data).last
    assert fit.suspects["name"][0] == "p 632-633.b"
    assert fit.residual[model.meters.labels.index("p 632-633.b")] > 15 * 0.008


def test_zero_injections_are_exact_unless_a_meter_or_the_user_says_otherwise():
    net = ssopt.load_case("ieee13")
    meters = ssopt.scada_meters(net) + Meters(["p", "q"], "680", 0.01, phase="a")

    def idle(**options):
        model = ssopt.FeederModel(net, meters, **options)
        fit = ssopt.WLS(model, solver="direct").step(ssopt.simulate(model).z[0])
        return set(fit.injections.index[np.hypot(*fit.injections.to_numpy().T) < 1e-9])

    always = {("632", "b"), ("645", "c"), ("680", "b"), ("692", "b")}
    assert idle() >= always and idle(zero_injection=True) - idle() == {("680", "a")}
    assert idle(zero_injection=False) == set()
    assert idle(zero_injection=[633]) == {("633", phase) for phase in "abc"}


def test_an_ungrounded_zone_is_noted_and_needs_no_meter_to_ground():
    meters = ssopt.scada_meters(town(), flows="none")
    assert set(meters.phase[np.isin(meters.bus, ["works", "pit"])]) == {"ab", "bc", "ca"}
    with pytest.warns(ssopt.SsoptWarning, match="ungrounded at bus works, pit.*line to line"):
        model = ssopt.FeederModel(town(), meters)
    assert ssopt.observability(model).observable


def test_the_source_is_assumed_only_as_far_as_the_meters_need():
    net = ssopt.load_case("ieee13")
    loads = ssopt.pseudo_measurements(net).meters

    def assumed(meters, **options):
        model = ssopt.FeederModel(net, meters + loads, **options)
        names = [name.split()[0] for name in model.equality_labels()]
        return names.count("angle"), names.count("magnitude"), ssopt.observability(model).observable

    one, three = (Meters("vm", "650", 0.002, phase=[*phases]) for phases in ("a", "abc"))
    assert assumed(one) == (3, 2, True) and assumed(one, source="free")[1:] == (0, False)
    assert assumed(three) == (3, 0, True) and assumed(three, source="balanced") == (3, 2, True)
    assert assumed(three + Meters("va", "650", 0.002, phase="a")) == (2, 2, True)
    assert assumed(ssopt.pmu_meters(net, [650])) == (0, 0, True)
    # Behind a delta winding, no meter could tell the source's zero sequence.
    meters = ssopt.pmu_meters(town(), ["mv", "mill", "side", "house", "pit"])
    assert ssopt.observability(ssopt.FeederModel(town(), meters)).observable


def test_a_script_for_a_balanced_network_runs_on_a_feeder():
    net = ssopt.load_case("ieee13")
    assert ssopt.PMUModel(net, ssopt.pmu_meters(net)).linear
    assert type(ssopt.ACModel(net=net, meters=ssopt.scada_meters(net))) is ssopt.FeederModel
    with pytest.raises(ssopt.InputError, match="power is not a phasor"):
        ssopt.PMUModel(net, ssopt.scada_meters(net))


@pytest.mark.parametrize("kind", [ssopt.ACModel, ssopt.PMUModel, ssopt.DCModel])
def test_a_model_that_takes_either_network_shows_its_arguments(kind):
    assert list(inspect.signature(kind).parameters) == ["net", "meters", "zero_injection"]


def test_what_only_a_balanced_network_has_is_refused(tmp_path):
    net = ssopt.load_case("ieee13")
    model = ssopt.FeederModel(net, ssopt.scada_meters(net))
    own = type("Own", (ssopt.ACModel,), {})
    for call in (
        lambda: ssopt.DCModel(net, model.meters),
        lambda: own(net, model.meters),
        lambda: ssopt.Relaxation(model),
        lambda: ssopt.augment(model, branches=[(632, 633, "x")]),
        lambda: ssopt.simulate(model, outages={"bus": 632, "to_bus": 633}),
        lambda: ssopt.simulate(model, x0="stored"),
        lambda: ssopt.write_case(net, tmp_path / "feeder.m"),
    ):
        with pytest.raises(ssopt.InputError, match="needs a balanced network"):
            call()


@pytest.mark.parametrize(
    ("meter", "words"),
    [
        (("vm", "side", None, "b"), "bus side has no phase b, but only a, c"),
        (("vm", "mill", None, "abc"), "only a power has a total"),
        (("p", "fork", "side", "b"), "branch fork-side has no phase b"),
        (("p", "fork", "mill", "a"), "parallel branches"),
        (("p", "fork", "pit", "a"), "no branch in service joins"),
        (("im", "reg", "fork", "ab"), "flows in one phase"),
        (("vm", "{b}", None, "a"), "no bus {b}"),
    ],
)
def test_a_meter_that_has_no_place_is_named(meter, words):
    kind, bus, to_bus, phase = meter
    with pytest.raises(ssopt.InputError) as caught:
        ssopt.FeederModel(town(), Meters(kind, bus, 0.01, to_bus=to_bus, phase=phase))
    assert "Meter 0" in str(caught.value) and words in str(caught.value)


def test_meters_and_networks_of_different_kinds_do_not_mix():
    with pytest.raises(ssopt.InputError, match="has no phase"):
        ssopt.FeederModel(town(), Meters("vm", 1, 0.01))
    with pytest.raises(ssopt.InputError, match="network is balanced"):
        ssopt.ACModel(ssopt.load_case("ieee14"), Meters("vm", 1, 0.01, phase="a"))
    with pytest.raises(ssopt.InputError, match="give each meter's phase"):
        Meters("vm", "mill", 0.01)


def test_a_drift_moves_the_voltages_as_loads_and_the_source_would():
    model = quiet(ssopt.FeederModel, town(), ssopt.scada_meters(town()))
    data = ssopt.simulate(model, 300, drift=1e-5, noise="none")
    assert np.diff(data.x, axis=0).std() == pytest.approx(1e-5, rel=0.1)
    assert np.abs(data.z - data.z[0]).max() < 0.1  # though a switch has an admittance of 4e5


def test_a_mistake_of_sign_is_named():
    model = ssopt.FeederModel(town(), ssopt.scada_meters(town()))
    z = ssopt.simulate(model).z[0]
    z[model.meters.of_type("p", "q") & (model.meters.to_bus == -1)] *= -1
    with pytest.warns(ssopt.SsoptWarning, match="injections have the opposite sign"):
        ssopt.WLS(model, solver="direct").step(z)


def test_diagnose_finds_a_bad_meter():
    model = ssopt.FeederModel(town(), ssopt.scada_meters(town()))
    data = ssopt.simulate(model, 3, gross_errors={"meter": "q reg-fork.c", "sigmas": 15})
    with pytest.warns(ssopt.SsoptWarning, match="only meters are looked at"):
        found = ssopt.diagnose(model, data)
    assert found[["name", "bus", "to_bus"]].to_numpy().tolist() == [["q reg-fork.c", "reg", "fork"]]
    assert found.voltages.columns.tolist()[:3] == ["frame", "bus", "phase"]
    assert ssopt.plots.findings(found).axes


def sparse_meters(*more):
    net = ssopt.load_case("ieee13")
    meters = sum(more, Meters("vm", "650", 0.002, phase=[*"abc"]))
    model = ssopt.FeederModel(net, meters + ssopt.pseudo_measurements(net).meters)
    return model, ssopt.simulate(model).z[0]


def test_a_frame_without_the_only_voltmeter_of_a_phase_gets_a_warning():
    flows = Meters([*"pppqqq"], "rg60", 0.01, to_bus="632", phase=[*"abcabc"])
    model, z = sparse_meters(flows, Meters("vm", "671", 0.002, phase="a"))
    horizon = ssopt.MHE(model, solver="direct")
    horizon.step(z)
    z[0] = np.nan
    ssopt.WLS(model, solver="direct").step(z)
    z[1] = np.nan
    horizon.step(z)
    with pytest.warns(ssopt.SsoptWarning) as said:
        ssopt.WLS(model, solver="direct").step(z)
    assert "next to nothing fixes the source's magnitude" in str(said[0].message)


@pytest.mark.parametrize(
    ("kind", "bus", "phase"),
    [("p", "680", "a"), ("p", "646", "b"), ("im", "646", "b"), ("p", "632", "abc")],
)
def test_half_of_an_injection_takes_no_observability_away(kind, bus, phase):
    assert ssopt.observability(sparse_meters(Meters(kind, bus, 0.01, phase=phase))[0]).observable


def test_a_subset_of_all_meters_is_the_model():
    model, z = sparse_meters()
    whole, part = (
        ssopt.WLS(each, solver="direct").step(z)
        for each in (model, model.subset(np.arange(model.n_meters)))
    )
    assert part.x == pytest.approx(whole.x) and part.std == pytest.approx(whole.std, abs=1e-7)


def test_only_models_that_assume_the_same_are_stacked():
    model, z = sparse_meters()
    forecasts = model.meters[3:]
    with pytest.raises(ssopt.InputError, match="one FeederModel"):
        ssopt.stack(ssopt.FeederModel(model.net, forecasts), model)
    twice = ssopt.WLS(ssopt.stack(model, model), solver="direct").step(np.r_[z, z])
    assert twice.x == pytest.approx(ssopt.WLS(model, solver="direct").step(z).x, abs=1e-7)


def test_a_magnitude_on_the_real_axis_reads_both_parts():
    model = sparse_meters(Meters("va", "671", 0.002, phase=[*"abc"]))[0]
    assert model.subset(["vm 650.a"]).state_types.tolist() == ["v_re", "v_im"]


def test_zero_injections_count_as_redundancy_when_a_fit_is_judged():
    net = radial.radial_feeder(80)
    net = net.replace(loads=net.loads[:6])
    model = ssopt.FeederModel(net, ssopt.scada_meters(net, flows="none"))
    fit = ssopt.WLS(model, solver="direct").step(ssopt.simulate(model).z[0])  # with no warning
    assert model.n_meters < model.n_states and 2 * fit.objective > 100


def test_a_load_at_the_source_is_noted():
    net = town().replace(loads=pd.concat([town().loads, town().loads[:1].assign(bus="grid")]))
    with pytest.warns(ssopt.SsoptWarning) as said:
        ssopt.FeederModel(net, ssopt.scada_meters(net))
    assert "source's bus grid" in str(said[0].message)
