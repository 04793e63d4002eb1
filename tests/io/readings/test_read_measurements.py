"""What a table means: meters, frames, units and times."""

import io
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ssopt
from ssopt import InputError, SsoptWarning
from ssopt.io.files import BUNDLED
from ssopt.io.readings.measurements import read_meters

pytestmark = pytest.mark.filterwarnings("error::ssopt.SsoptWarning")
NAN = np.nan
NET = ssopt.Network(
    {"bus": [1, 2, 4, 7], "base_kv": [132, 132, 33, 0]},
    {"from_bus": [1, 2, 2, 4], "to_bus": [2, 1, 4, 7], "x": 0.1},
    base_mva=50,
)
LONG = "time,type,bus,to_bus,value,sigma\n"


@pytest.fixture
def read(tmp_path):
    def read(text, meters=None, **options):
        (tmp_path / "z.csv").write_text(text, encoding="utf-8")
        if isinstance(meters, str):
            meters = pd.read_csv(io.StringIO(meters))
        return ssopt.read_measurements(tmp_path / "z.csv", NET, meters, **options)

    return read


def test_frames_are_sorted_and_meters_keep_their_first_order(read):
    data = read(LONG + "5,p,4,2,.5,.01\n5,vm,1,,1.05,.02\n1,vm,1,,1.01,.02\n2,p,4,2,NaN,\n")
    assert data.meters.labels == ["p 4-2", "vm 1"]
    assert_array_equal(data.z, [[NAN, 1.01], [NAN, NAN], [0.5, 1.05]])
    assert_array_equal(data.meters.sigma, [0.01, 0.02])
    assert data.time.tolist() == data.elapsed.tolist() == [1, 2, 5]


@pytest.mark.parametrize(
    ("place", "unit", "one"),
    [
        ("vm,1,", "kV", 132),
        ("v_re,4,", "v", 33_000),
        ("vm,4,", "V_ln", 33_000 / math.sqrt(3)),
        ("vm,1,", "kV (L-N)", 132 / math.sqrt(3)),
        ("vm,7,", "p.u.", 1),
        ("va,7,", "", 180 / math.pi),
        ("ia,2,4", "°", 180 / math.pi),
        ("va,1,", "rad", 1),
        ("p,7,", "MW", 50),
        ("p,2,4", "kW", 50_000),
        ("q,1,", "Mvar", 50),
        ("q,1,", "kVAr", 50_000),
        ("im,2,4", "kA", 0.218693283784),  # 50 MVA at 132 kV
        ("i_im,4,2", "A", 874.773135136),  # the same branch, at 33 kV
    ],
)
def test_units(read, place, unit, one):
    data = read(f"type,bus,to_bus,value,sigma,unit\n{place},{1.02 * one},{0.01 * one},{unit}\n")
    assert_allclose([data.z[0, 0], data.meters.sigma[0]], [1.02, 0.01], rtol=1e-10)
    assert data.time is None and data.elapsed is None


def test_mistakes_are_reported_together_by_line_and_column(read):
    rows = [
        ("vm,9,,1,.1,,", "bus", "no bus 9"),
        ("p,1,4,1,.1,,", "to_bus", "no branch joins"),
        ("p,1,2,1,.1,,", "circuit", "parallel"),
        ("p,1,,1,0,,", "sigma", "positive"),
        ("p,1,,inf,.1,,", "value", "infinite"),
        ("p,1,,1,.1,MVAr,", "unit", "not a unit of p"),
        ("vm,7,,1,.1,kV,", "unit", "baseKV of 0"),
        ("vn,1,,1,.1,,", "type", "not one of the types"),
        ("p,1.5,,1,.1,,", "bus", "whole"),
        ("q,1,,1,,,", "sigma", "empty"),
    ]
    header = "A title\n\ntype,bus,to_bus,value,sigma,unit,circuit\n"
    with pytest.raises(InputError) as error:
        read(header + "".join(f"{row}\n\n" for row, _, _ in rows) + "p,x,,1,.1,,\n")
    *lines, rest = str(error.value).splitlines()
    for k, (line, (_, column, why)) in enumerate(zip(lines, rows, strict=True)):
        assert f"z.csv, line {4 + 2 * k}, column '{column}': " in line and why in line
    assert rest == "And 1 more."


@pytest.mark.parametrize(
    ("header", "meant"),
    [("unti", "unit"), ("to_buss", "to_bus"), ("circut", "circuit"), ("tiem", "time")],
)
def test_a_misspelt_column_is_an_error(read, header, meant):
    with pytest.raises(InputError, match=f"did you mean '{meant}'"):
        read(f"type,bus,value,sigma,{header}\np,1,1,.1,2\n")


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("type,bus,value,sigma\n\u2220V,1,1,1", "not one of the types"),
        ("type,bus,value,sigma\n-P,1,1,1", "not one of the types"),
        ("type,bus,value,sigma,unit\np,1,1,1,-MW", "not a unit"),
        ("type,bus,to_bus,value,sigma,side\np,2,4,1,1,to", "'side': a flow is placed by"),
        ("type,bus,value,sigma,branch\np,2,1,1,3", "'branch': a flow is placed by"),
        ("type,bus,value,sigma\n,,MW,MW\np,2,1,1", "line 2 has no numbers.*'unit'"),
    ],
)
def test_what_would_change_a_reading_is_never_dropped(read, text, why):
    with pytest.raises(InputError, match=why):
        read(text)


def test_frames_run_together_get_a_notice(read):
    with pytest.warns(SsoptWarning, match="'p 1' has 3 rows in one frame.*line 4"):
        read(LONG + "12:00:00,p,1,,1,.1\n" * 3)


def test_other_columns_are_named_unless_they_are_known_to_hold_no_reading(read):
    with pytest.warns(SsoptWarning, match=r"ignored the column 'Einheit'\.$"):
        read("type,bus,value,sigma,status,Einheit\np,1,1,.1,0,MW\n")


def test_two_meters_at_one_place_keep_their_own_sigmas(read):
    data = read(LONG + "0,p,1,,1,.1\n0,p,1,,2,.2\n1,p,1,,4,.2\n2,p,1,,6,.2\n2,p,1,,5,.1\n")
    assert_array_equal(data.meters.sigma, [0.1, 0.2])
    assert_array_equal(data.z, [[1, 2], [NAN, 4], [5, 6]])


def test_rows_that_nothing_tells_apart_get_a_notice_if_their_number_changes(read):
    assert_array_equal(read(LONG + "0,p,1,,1,.1\n0,p,1,,2,.1\n").z, [[1, 2]])
    with pytest.warns(SsoptWarning, match="more rows in some frames"):
        data = read(LONG + "0,p,1,,1,.1\n0,p,1,,2,.1\n1,p,1,,3,.1\n")
    assert_array_equal(data.z, [[1, 2], [3, NAN]])


def test_a_sigma_that_changes_makes_another_meter(read):
    with pytest.warns(SsoptWarning, match="sigma of 'p 1' changes.*line 2 and line 3"):
        data = read(LONG + "0,p,1,,1,.1\n1,p,1,,2,.5\n2,p,1,,3,.1\n")
    assert_array_equal(data.meters.sigma, [0.1, 0.5])
    assert_array_equal(data.z, [[1, NAN], [NAN, 2], [3, NAN]])


def test_one_sigma_in_two_units_is_one_meter(read):
    data = read("time,type,bus,value,sigma,unit\n0,vm,1,1,.007,\n1,vm,1,132,.924,kV\n2,vm,1,,5,\n")
    assert_allclose(data.z, [[1], [1], [NAN]])


def test_a_phasor_is_never_torn_between_meters(read):
    first = LONG + "0,vm,1,,1,.1\n0,va,1,,0,.1\n1,vm,1,,1,.2\n"
    with pytest.warns(SsoptWarning, match="changes between frames"):
        assert np.isnan(read(first + "1,va,1,,0,.2\n").z).tolist() == [[0, 0, 1, 1], [1, 1, 0, 0]]
    with pytest.warns(SsoptWarning), pytest.raises(InputError, match="which vm goes with which va"):
        read(first + "1,va,1,,0,.1\n")


def test_a_table_that_would_be_nearly_all_gaps_is_refused():
    k = np.arange(4000)
    table = pd.DataFrame({"time": k, "name": k, "type": "p", "bus": 1, "value": 1, "sigma": 1})
    with pytest.raises(InputError, match="nearly all empty"):
        ssopt.read_measurements(table, NET)


@pytest.mark.parametrize(
    ("rows", "notice"),
    [
        ("vm,1,76210,100,V", "0.577.*V_ln"),
        ("v_re,1,.4,.1,\nv_im,1,-.42,.1,", "0.577"),
        ("vm,1,132,1,kV_ln", "1.732"),
        ("vm,1,132,1,", "far above"),
    ],
)
def test_voltages_in_a_mistaken_unit_get_a_notice(read, rows, notice):
    with pytest.warns(SsoptWarning, match=notice):
        read("type,bus,value,sigma,unit\n" + rows)


def test_megawatts_with_no_unit_get_a_notice():
    net, table = ssopt.load_case("ieee14"), pd.read_csv(BUNDLED / "samples" / "ieee14_scada.csv")
    with pytest.warns(SsoptWarning, match="'P_1'.*more than twice.*MW"):
        ssopt.read_measurements(table.drop(columns="unit"), net)


def test_injections_and_flows_may_have_a_bus_column_each(read):
    text = "type,bus,from_bus,to_bus,value,sigma\np,1,,,1,1\np,,4,2,1,1\np,2,2,4,1,1\n"
    assert read(text).meters.labels == ["p 1", "p 4-2", "p 2-4"]
    with pytest.raises(InputError, match="line 5, column 'from_bus'"):
        read(text + "p,4,2,4,1,1")


def timed(times):
    return LONG + "".join(f'"{time}",p,1,,{k},1\n' for k, time in enumerate(times))


@pytest.mark.parametrize(
    ("early", "late", "gap"),
    [
        ("2024-03-01T23:59:59.967Z", "2024-03-02T00:00:00Z", 0.033),
        ("2024-10-27 02:59+02:00", "2024-10-27 02:00+01:00", 60),
        ("2024/03/01 9:00:00.000000001", "2024/03/01 9:00:00.000000003", 2e-9),
        ("31.01.2024 23:59:59,5", "01.02.2024 00:00:00,0", 0.5),
        ("1/31/2024 11:00 PM", "2/1/2024 12:30 AM", 5400),
        ("01/02/2024 09:00 CET", "01/02/2024 10:00 CET", 3600),
        ("29-Feb-2024 12:00:00", "01-Mar-2024 12:00:00", 86_400),
        ("Dec 31, 2023", "Jan 1, 2024", 86_400),
        ("9:59:59.9", "10:00:00", 0.1),
        ("2024/03/01 12:00:00:967", "2024/03/01 12:00:01:000", 0.033),
        ("12:59.9", "13:00.0", 0.1),
        ("20240301125959", "20240301130000", 1),
        ("0 days 00:00:09", "0 days 00:00:10.5", 1.5),
        ("1709294400.033333333", "1709294400.533333333", 0.5),
        (1709294400000000001, 1709294400000001025, 1024),
        (9.5, 10.25, 0.75),
    ],
)
def test_times_come_back_as_given_and_in_order(read, early, late, gap):
    data = read(timed([late, early]))
    assert data.time.tolist() == [early, late]
    assert data.z.ravel().tolist() == [1, 0]
    assert_allclose(np.diff(data.elapsed), gap, rtol=1e-6)


def test_day_or_month_first_is_asked_for(read):
    text = timed(["01/02/2024", "02/01/2024"])
    with pytest.raises(InputError, match=r"line 3.*dayfirst=True or"):
        read(text)
    assert read(text, dayfirst=True).z.ravel().tolist() == [1, 0]
    assert read(text, dayfirst=False).z.ravel().tolist() == [0, 1]


@pytest.mark.parametrize(
    ("times", "why"),
    [
        (["1", ""], "empty"),
        (["1", "noon"], "not a time"),
        (["2024-02-28", "2024-02-30"], "not a time"),
        (["2024-03-01 12:00Z", "2024-03-01 13:00"], "offset"),
        (["23:59:59", "00:00:00"], "midnight"),
        (["59:59.9", "00:00.0"], "full hour"),
        (["2024-03-01 12:00:00.100", "2024-03-01 12:00:00.33"], "leading zeros"),
        (["1", "#REF!"], "not a time"),
    ],
)
def test_bad_times(read, times, why):
    with pytest.raises(InputError, match=f"line 3, column 'time'.*{why}"):
        read(timed(times))


def test_a_date_column_joins_the_time(read):
    data = read("Date,Time,type,bus,value,sigma\n2024-03-02,0:00,p,1,2,1\n2024-03-01,0:00,p,1,1,1")
    assert data.elapsed.tolist() == [0, 86_400]


@pytest.mark.parametrize("name", ["time", None])
def test_a_dataframe_keeps_its_timestamps(name):
    time = pd.date_range("2024-03-31 01:30", periods=2, freq="h", tz="Europe/Paris", name=name)
    table = pd.DataFrame({"type": "p", "bus": 1.0, "to_bus": None, "value": 1, "sigma": 1}, time)
    data = ssopt.read_measurements(table[::-1], NET)
    assert data.time.equals(time) and str(data.time.tz) == "Europe/Paris"
    assert data.elapsed.tolist() == [0, 3600]


METERS = "name,type,bus,sigma,unit\nU,vm,1,132,V\nPhi,va,1,0.1,\n"


def test_a_wide_table_as_a_pmu_records_it(read):
    text = "Timestamp,STAT, phi ,U,Freq\n1,0,-179.8,,50\n0,0,179.6,132000,50\n"
    data = read(text, METERS)
    assert data.meters.labels == ["U", "Phi"]
    assert_allclose(data.z, [[1, math.radians(179.6)], [NAN, math.radians(-179.8)]])
    assert_allclose(data.meters.sigma, [0.001, math.radians(0.1)])


def test_a_wide_table_for_meters_is_in_per_unit_and_degrees(read):
    meters = ssopt.Meters(["vm", "va"], 1, 0.01, name=["U", "Phi"])
    data = read("time,U,Phi\n0,1.0,\n0,,90\n", meters)
    assert_allclose(data.z, [[1, math.pi / 2]])
    assert data.meters is meters


@pytest.mark.parametrize(
    ("text", "meters", "why"),
    [
        ("time,U,Phy\n0,1,1\n", METERS, "no column for the meter 'Phi'.*'Phy'"),
        ("time,U,Phi,U\n0,1,1,1\n", METERS, "2 columns for the meter 'U'"),
        ("time,U,Phi\n0,1,1\n0,1,2\n", METERS, "line 3.*earlier row"),
        ("Zeit,U,Phi\n1,1,1\n0,1,2\n", METERS, "no column 'time'"),
        ("time,U,Phi\n0,1,#REF!\n", METERS, "line 2, column 'Phi'.*not a number"),
        ("time,U,Phi\n0,1,1\n", METERS + "U,vm,2,1,\n", "meters, row 2.*also the name in row 0"),
        ("time,U,Phi\n0,1,1\n", None, "meters='meters.csv'"),
        (LONG + "0,p,1,,1,1\n", METERS, "is a long table"),
        ("timestamp,tag,value\n0,U,1\n0,Phi,1\n", METERS, "is a long table"),
    ],
)
def test_bad_wide_tables(read, text, meters, why):
    with pytest.raises(InputError, match=why):
        read(text, meters)


def test_meters_need_no_values():
    table = pd.DataFrame({"time": [0, 0, 1], "type": ["p", "va", "p"], "bus": 1, "sigma": 9})
    meters = read_meters(table, NET)
    assert meters.labels == ["p 1", "va 1"]
    assert_allclose(meters.sigma, [9, math.pi / 20])


@pytest.mark.parametrize(
    ("files", "frames", "gross"),
    [
        (["ieee14_pmu.csv"], 5, ["i_re 4-5"]),
        (["ieee14_scada.csv"], 1, ["P_2_4"]),
        (["ieee14_wide.csv", "ieee14_wide_meters.csv"], 5, []),
    ],
)
def test_samples_fit_the_power_flow_but_for_their_gross_error(files, frames, gross):
    net = ssopt.load_case("ieee14")
    source, *meters = (BUNDLED / "samples" / file for file in files)
    data = ssopt.read_measurements(source, net, *meters)
    assert len(data.z) == frames
    model = ssopt.ACModel(net, data.meters)
    exact = ssopt.simulate(model, noise="none").z[0]
    errors = np.abs(data.z[frames // 2] - exact) / data.meters.sigma
    drifting = data.meters.of_type("ia")  # a small current's angle follows the drift of the state
    assert [data.meters.labels[i] for i in np.flatnonzero((errors > 12) & ~drifting)] == gross


@pytest.mark.parametrize(
    ("kind", "unit", "usual", "filler", "why"),
    [
        ("im", "A", 250, -9999, "current magnitude below zero"),
        ("im", "A", 250, -1, "current magnitude below zero"),
        ("im", "A", 250, 65535, "filler"),
        ("vm", "kV", 132, 8888, "voltage beyond"),
        ("v_im", "pu", 0.1, -9999, "voltage beyond"),
        ("ia", "deg", 10, -9999, "filler"),
        ("p", "MW", 20, -999.9, "filler"),
        ("q", "kVAr", 20, 1e30, "filler"),
    ],
)
def test_a_filler_gets_a_notice_in_any_quantity(read, kind, unit, usual, filler, why):
    values = list(enumerate([usual, filler, usual]))
    long = "".join(f"{t},M,{kind},1,2,{unit},{value}\n" for t, value in values)
    wide = "".join(f"{t},{value}\n" for t, value in values)
    header = "name,type,bus,sigma,unit"
    for table in [
        (f"time,{header},value\n{long}",),
        (f"time,M\n{wide}", f"{header}\nM,{kind},1,2,{unit}"),
    ]:
        with pytest.warns(SsoptWarning, match=f"'M' has .*{why}.*: 1 in all"):
            assert not np.isnan(read(*table).z).any()


def test_readings_that_only_resemble_fillers_get_none(read):
    meters = "name,type,bus,sigma,unit\nP,p,1,5,kW\nI,im,1,2,A\n"
    assert read("time,P,I\n0,990,0\n1,999,-0.7\n2,995,1.2\n", meters).z.shape == (3, 2)


@pytest.mark.parametrize("kind", ["p", "q", "i_re"])
def test_injections_at_fused_busbars_get_a_notice(kind):
    net = NET.replace(aliases={3: 2})
    table = pd.DataFrame({"type": kind, "bus": [2, 3], "value": -0.1, "sigma": 0.01})
    for meters in (ssopt.read_measurements(table, net).meters, ssopt.Meters(kind, [2, 3], 0.01)):
        with pytest.warns(SsoptWarning, match=r"fused \(2, 3\).*averaged, not summed"):
            ssopt.ACModel(net, meters)
    # Voltages, flows, and two meters on one busbar are plain redundancy.
    sound = ssopt.Meters("vm", [2, 3], 1) + ssopt.Meters(
        kind, [2, 3, 3, 3], 1, to_bus=[4, 4, -1, -1]
    )
    assert ssopt.ACModel(net, sound).n_meters == 6
