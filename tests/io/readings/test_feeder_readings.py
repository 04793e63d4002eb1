"""Readings, truths and forecasts by phase, and a feeder's folder."""

import numpy as np
import pandas as pd
import pytest
from feeders import phasors, town

import ssopt

pytestmark = [
    pytest.mark.filterwarnings("error::ssopt.SsoptWarning"),
    pytest.mark.filterwarnings("ignore:.* is ungrounded at"),
]
NET = ssopt.load_case("ieee13")
HEADER = "type,bus,to_bus,phase,value,sigma,unit\n"


@pytest.fixture
def read(tmp_path):
    def call(text, net=NET):
        (path := tmp_path / "z.csv").write_text(text)
        return ssopt.read_measurements(path, net)

    return call


def test_units_go_by_the_base_to_neutral(read):
    rows = "vm,671,,A,2400,5,V", "vm,671,,L1-L2,4.16,.01,kV", "im,632,633,2,100,1,A"
    data = read(HEADER + "\n".join([*rows, "p,RG60,632,total,3000,30,kW"]))
    base = 4160 / 3**0.5
    assert data.z[0] == pytest.approx([2400 / base, 3**0.5, 100 * base / 1e6, 3.0])
    assert data.meters.labels == ["vm 671.a", "vm 671.ab", "im 632-633.b", "p rg60-632.abc"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("type,bus,value,sigma\nvm,650,1,.01", "phase"),
        (HEADER + "vm,650,,a,1,.01,\nvm,611,,a,1,.01,", "line 3.*611"),
        (HEADER + "vm,650,,a,1,.01,\nvm,650,,,1,.01,", "line 3.*phase"),
        (HEADER + "vm,650,,a,1,.01,\np,632,645,a,1,.01,", "line 3"),
        (HEADER + "vm,650,,x,1,.01,", "line 2.*phase"),
        (HEADER + "vm,699,,a,1,.01,", "line 2.*699"),
    ],
)
def test_a_meter_with_no_place_is_named_by_its_line(text, words, read):
    with pytest.raises(ssopt.InputError, match=f"(?s){words}"):
        read(text)


def test_readings_come_back_from_long_and_wide_tables(tmp_path):
    meters = ssopt.scada_meters(town()) + ssopt.pmu_meters(town(), ["pit", "house"])
    data = ssopt.simulate(ssopt.FeederModel(town(), meters), 3)
    ssopt.write_measurements(data, tmp_path / "z.csv")
    again = ssopt.read_measurements(tmp_path / "z.csv", town())
    assert again.meters.labels == meters.labels and again.z == pytest.approx(data.z)
    wide = pd.DataFrame(data.z, columns=meters.labels).iloc[:, ::-1]
    again = ssopt.read_measurements(wide, town(), meters)
    assert again.meters.labels == meters.labels and again.z == pytest.approx(data.z)


def test_a_truth_in_the_form_of_results_gives_the_readings_of_its_state(tmp_path):
    model = ssopt.FeederModel(town(), ssopt.pmu_meters(town(), ["grid", "fork", "pit"]))
    data = ssopt.simulate(model, 2, loads=[0.5, 1.2], noise="none")
    tables = [model.voltages(x)[["vm", "va"]] for x in data.x]
    pd.concat(tables, keys=[0, 1], names=["frame"]).to_csv(tmp_path / "t.csv")
    again = ssopt.simulate(model, truth=tmp_path / "t.csv", noise="none")
    assert again.z == pytest.approx(data.z, abs=1e-7)


# Forecasts


def forecast(times=None, **more):
    table = {"bus": "611", "phase": "c", "kw": [100.0, 200.0], "kvar": 50.0} | more
    return pd.DataFrame(table | ({"time": times} if times else {}))


def readings(*times):
    rows = {"time": times, "type": "vm", "bus": "650", "phase": "a", "value": 1, "sigma": 0.01}
    return ssopt.read_measurements(pd.DataFrame(rows), NET)


def test_forecasts_are_the_loads_as_negative_injections():
    data = ssopt.pseudo_measurements(NET, forecast=[1.0, 2.0], error=0.2)
    z = pd.DataFrame(data.z, columns=data.meters.labels)
    assert z["forecast p 611.c"].tolist() == pytest.approx([-0.17, -0.34])
    assert z["forecast q 646.bc"].tolist() == pytest.approx([-0.132, -0.264])
    assert z.filter(like=" p ").sum(axis=1)[0] == pytest.approx(-3.466)  # the published total
    sigma = data.meters.sigma[data.meters.labels.index("forecast p 611.c")]
    assert sigma == pytest.approx(0.2 * 0.17 * 2.5**0.5)


def test_forecasts_alone_give_the_power_flow_of_constant_loads():
    net = town().replace(loads=town().loads.assign(model="power"))
    data = ssopt.pseudo_measurements(net)
    flow = ssopt.power_flow(net)
    model = ssopt.FeederModel(net, ssopt.Meters("vm", "grid", 0.01, phase="a") + data.meters)
    fit = ssopt.WLS(model, solver="direct").step(np.r_[flow["vm"]["grid", "a"], data.z[0]])
    assert phasors(fit.voltages) == pytest.approx(phasors(flow), abs=1e-4)


@pytest.mark.parametrize(
    ("day", "own", "options"),
    [("2024-03-01 ", "2024-03-01 ", {}), ("2024-03-01 ", "03/01/2024 ", {"dayfirst": False}),
     ("", "", {})],
)  # fmt: skip
def test_each_frame_takes_the_latest_forecast(day, own, options):
    given = readings(*(day + clock for clock in ("12:00", "12:30", "13:10")))
    table = forecast([own + ("12:00" if day else "00:00"), own + "13:00"])
    data = ssopt.pseudo_measurements(NET, given, forecast=table, **options)
    assert data.z[:, 1] == pytest.approx([-0.1, -0.1, -0.2])


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (forecast(["12:00", "13:00"]), "only one has dates"),
        (forecast(["2024-03-01 12:00-05:00", "2024-03-01 13:00-05:00"]), "a time zone"),
        (forecast(["2024-03-01 12:10", "2024-03-01 13:00"]), "starts after"),
        (forecast(["03/01/2024 12:00", "03/01/2024 13:00"]), "long before the readings"),
        (forecast(), "already"),
        (forecast(phase=["c", "a"]), "no element brings"),
        (forecast(bus=["611", "680"]), "680.c to ground, where .* has no load"),
        (forecast().drop(columns="kvar"), "no column kvar"),
    ],
)
def test_a_doubtful_forecast_is_not_taken_in_silence(table, words):
    with pytest.raises((ssopt.InputError, ssopt.SsoptWarning), match=words):
        ssopt.pseudo_measurements(NET, readings("2024-03-01 12:00"), forecast=table)


def test_one_load_may_be_spelt_in_two_ways():
    data = ssopt.pseudo_measurements(
        NET, forecast=forecast([0, 1], bus="646", phase=["bc", "L3-L2"])
    )
    assert data.z[:, 0] == pytest.approx([-0.1, -0.2])


def test_forecasts_are_not_added_twice():
    with pytest.raises(ssopt.InputError, match="forecasts already"):
        ssopt.pseudo_measurements(NET, ssopt.pseudo_measurements(NET))


# The folder


def test_a_folder_keeps_every_table_and_a_users_columns(tmp_path):
    net = town().replace(loads=town().loads.assign(owner="=Ö, 007"), base_mva=5)
    ssopt.write_case(net, tmp_path / "town")
    again = ssopt.load_case(tmp_path / "town")
    assert (again.name, again.base_mva) == ("town", 5)
    for name in ("buses", "sources", "line_codes", "lines", "switches", "transformers", "loads"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(net, name), check_dtype=False)


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("lines", ",side,", ",sea,", "lines.csv.*line 3.*no bus 'sea'"),
        ("loads", "900", "lots", "loads.csv.*line 2.*lots"),
        ("case", ",1\n", ",2\n", "a later ssopt"),
    ],
)
def test_a_mistake_in_a_folder_is_named_by_its_line(file, old, new, words, tmp_path):
    ssopt.write_case(town(), tmp_path / "town")
    path = tmp_path / "town" / f"{file}.csv"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ssopt.InputError, match=f"(?s){words}"):
        ssopt.load_case(tmp_path / "town")
