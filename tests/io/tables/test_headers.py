"""Nothing that a header says is dropped: its unit, its name, or a column of numbers under it."""

import math

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssopt
from ssopt import InputError, SsoptWarning

pytestmark = pytest.mark.filterwarnings("error::ssopt.SsoptWarning")
NET = ssopt.Network(
    {"bus": [1, 2], "base_kv": [132, 0]}, {"from_bus": [1], "to_bus": [2], "x": 0.1}, base_mva=50
)
DEG, AMP = math.pi / 180, math.sqrt(3) * 132 / 50e3
CASE = {
    "case": {"name": "two", "base_mva": 50},
    "buses": {"bus": [1, 2]},
    "branches": {"from_bus": 1, "to_bus": 2, "x": 0.1},
    "generators": {"bus": 1},
}


@pytest.fixture
def load(tmp_path):
    def load(table, columns):
        for name, given in (CASE | {table: CASE[table] | columns}).items():
            rows = pd.DataFrame(given, index=range(1 + (name == "buses")))
            rows.to_csv(tmp_path / f"{name}.csv", index=False)
        return getattr(ssopt.load_case(tmp_path), table).iloc[0]

    return load


@pytest.fixture
def read(tmp_path):
    def read(text, meters=None):
        (tmp_path / "z.csv").write_text(text, encoding="utf-8")
        return ssopt.read_measurements(tmp_path / "z.csv", NET, meters)

    return read


def meter(name, kind, unit=""):
    return pd.DataFrame({"name": [name], "type": kind, "bus": 1, "sigma": 0.5, "unit": unit})


@pytest.mark.parametrize(
    ("table", "header", "column", "expected"),
    [
        *[("branches", h, "r", 0.02) for h in ("R (%)", "r%", "%R", "r_pct", "R in percent")],
        ("branches", "br_r [\uff05]", "r", 0.02),
        ("branches", "Resistance", "r", 2),
        ("branches", "Resistance (%)", "r", 0.02),
        ("branches", "Line charging", "b", 2),
        ("branches", "Line charging (Mvar)", "b", 0.04),
        ("branches", "shift (\xb0)", "shift", 2),
        ("branches", "Phase shift [rad]", "shift", 2 / DEG),
        ("buses", "Vm (%)", "vm", 0.02),
        ("buses", "VA (rad)", "va", 2 / DEG),
        ("buses", "Load MW", "pd", 0.04),
        ("buses", "LoadMW", "pd", 0.04),
        ("buses", "Load (kVAr)", "qd", 4e-5),
        ("buses", "Base voltage (V)", "base_kv", 0.002),
        ("generators", "P [kW]", "pg", 4e-5),
    ],
)
def test_a_cases_column_is_converted(load, table, header, column, expected):
    assert load(table, {header: 2})[column] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("table", "header", "why"),
    [
        ("branches", "R (ohm)", "is in ohm"),
        ("branches", "R [\u2126]", "is in \u03a9"),
        ("branches", "Resistance (pu/km)", "is in pu/km"),
        ("branches", "B (\xb5S)", "is in \u03bcS"),
        ("branches", "r (\u2030)", "is in \u2030"),
        ("branches", "tap (%)", "is in %"),
        ("branches", "r_pu (%)", "more than one unit"),
        ("branches", "status (%)", "has none"),
        ("buses", "Vm (kV)", "is in kV"),
        ("buses", "Pd (%)", "is in %"),
        ("buses", "pd_mw (kW)", "more than one unit"),
        ("buses", "va_deg (rad)", "more than one unit"),
    ],
)
def test_a_cases_column_is_refused_by_name(load, table, header, why):
    with pytest.raises(InputError, match=why) as error:
        load(table, {header: 1})
    assert repr(header) in str(error.value)


def test_beside_our_column_a_like_one_stays_the_users_own(load):
    ours = {"r": 0.5, "g": 0, "b": 0, "ratio": 1, "shift": 0, "in_service": 1}
    row = load("branches", ours | {"r_ohm": 7, "Resistance": 8, "x_pct": 9})
    assert row[["r", "x", "r_ohm", "Resistance", "x_pct"]].tolist() == [0.5, 0.1, 7, 8, 9]
    with pytest.warns(SsoptWarning, match="'Load MW'"):
        assert load("buses", {"pd_mw": 5, "Load MW": 7})[["pd", "qd"]].tolist() == [0.1, 0]


@pytest.mark.parametrize(
    ("table", "columns", "why"),
    [
        ("branches", {"Widerstand": 0.1}, "'Widerstand'.* r, "),
        ("branches", {"Closed": "no"}, "'Closed'.*in_service"),
        ("branches", {"r": None, "Resistance": 0.1}, "'Resistance'.* r, "),
        ("branches", {"": 0.1}, "'column 4'"),
        ("buses", {"Load": 5}, "'Load'.*pd_mw"),
    ],
)
def test_unknown_numbers_beside_a_default_get_a_notice(load, table, columns, why):
    with pytest.warns(SsoptWarning, match=why):
        load(table, columns)


def test_words_and_well_known_columns_get_none(load):
    assert load("branches", {"rateA": 90, "length_km": 3, "maker": "ABB"})["rateA"] == 90


def test_a_network_from_dataframes_reports_unknown_numbers_too():
    with pytest.warns(SsoptWarning, match=r"branch table.*'R \(%\)'.* r, "):
        ssopt.Network({"bus": [1, 2]}, {"from_bus": [1], "to_bus": 2, "x": 0.1, "R (%)": 1})


@pytest.mark.parametrize(
    ("headers", "row", "size"),
    [
        ("value (MW),sigma", "p,1,2,.5", 0.02),
        ("value_kW,sigma_kW", "p,1,2,.5", 2e-5),
        ("Reading,Std [rad]", "va,1,2,.5", 1),
        ("value (\xb0),sigma", "va,1,2,.5", DEG),
        ("value [A],sigma,unit", "im,1,2,.5,amps", AMP),
        ("value [-],sigma", "p,1,2,.5", 1),
    ],
)
def test_a_long_table_takes_its_unit_from_the_header(read, headers, row, size):
    data = read(f"type,bus,{headers}\n{row}\n")
    assert_allclose([data.z[0, 0], data.meters.sigma[0]], [2 * size, 0.5 * size])


@pytest.mark.parametrize(
    ("headers", "row", "why"),
    [
        *[(f"value,{h}", "vm,1,1,1", "percentage") for h in ("sigma [%]", "sigma_pct", "SD%")],
        ("value (%),sigma", "vm,1,101,1", r"'value \(%\)': '%' is not a unit of vm"),
        ("value (\xb0),sigma", "p,1,1,1", "'deg' is not a unit of p"),
        ("value (kV),sigma", "vm,2,1,1", r"'value \(kV\)': 'kV' needs a base voltage"),
        ("value (MW),sigma (pu)", "p,1,1,1", "MW, pu conflict"),
        ("value (\xb0),sigma,unit", "va,1,1,1,rad", "'rad' conflicts with the header"),
        ("value_kV,value_pu,sigma", "vm,1,132,1,1", "'value_kV' and 'value_pu' are both"),
    ],
)
def test_a_long_tables_header_is_refused_by_name(read, headers, row, why):
    with pytest.raises(InputError, match=why):
        read(f"type,bus,{headers}\n{row}\n")


@pytest.mark.parametrize(
    ("name", "kind", "size"),
    [
        ("VA (rad)", "va", 1),
        ("theta_1_rad", "va", 1),
        ("P [kW] feeder", "p", 2e-5),
        ("Q_1_MVAR", "q", 0.02),
        ("P (K W)", "p", 2e-5),
        ("I (A)", "im", AMP),
        ("V_RE_1_kV", "v_re", 1 / 132),
        ("U [kV L-N]", "v_re", math.sqrt(3) / 132),
        # These name no unit.
        ("Bus 132 kV", "v_re", 1),
        ("BUS1_V", "v_re", 1),
        ("Feeder (A)", "p", 1),
        ("P T1 (MV)", "p", 1),
        *[(name, "p", 1) for name in ("Bay Siemens", "Line (S)", "Tie 60 Hz", "T1 5% tap")],
        ("Line 20 kV", "p", 1),
        ("BUS1_VA", "va", DEG),
    ],
)
def test_a_wide_column_is_in_the_unit_of_its_name(read, name, kind, size):
    text = f"time,{name}\n0,2\n"
    data = read(text, meter(name, kind))
    assert_allclose([data.z[0, 0], data.meters.sigma[0]], [2 * size, 0.5 * size])
    assert_allclose(read(text, data.meters).z, data.z)
    assert_allclose(ssopt.read_meters(meter(name, kind), NET).sigma, data.meters.sigma)


def test_in_a_long_table_a_name_is_only_a_label(read, tmp_path):
    data = read("time,VA (rad)\n0,2\n", meter("VA (rad)", "va"))
    ssopt.write_measurements(data, tmp_path / "long.csv")
    assert_allclose(ssopt.read_measurements(tmp_path / "long.csv", NET).z, [[2]])


def test_a_header_may_add_the_unit_to_the_name(read):
    assert_allclose(read("Title\nU (kV)\n76.21\n", meter("U", "vm", "kV_ln")).z, 1, rtol=1e-5)
    assert_allclose(read("time,U\uff08kV\uff09\n0,132\n", meter("U", "vm", "kV")).z, 1)
    assert_allclose(read("time,P [kW]\n0,50\n", ssopt.Meters("p", 1, 1, name="P")).z, 1e-3)


@pytest.mark.parametrize(
    ("header", "described", "why"),
    [
        ("VA (rad)", ("VA (rad)", "va", "deg"), "says rad, but the meter's unit is 'deg'"),
        ("P_kW", ("P_kW", "p", "MW"), "says kW"),
        ("U (%)", ("U (%)", "vm"), "'%' is not a unit of vm"),
        ("I (mA)", ("I (mA)", "im", "A"), "'mA' is not a unit of im"),
        ("Q (MW)", ("Q (MW)", "q"), "'MW' is not a unit of q"),
        ("VA (rad)", ("VA", "va"), "rad is not the unit of the meter 'VA'"),
        ("U\n,%", ("U", "vm"), "'%' is not this meter's unit"),
        ("VA\n,Angle [rad]", ("VA", "va"), "is not this meter's unit"),
    ],
)
def test_a_wide_header_is_refused_by_name(read, header, described, why):
    with pytest.raises(InputError, match=why):
        read(f"time,{header}\n0,1\n", meter(*described))


@pytest.mark.parametrize(("name", "kind"), [("LINE_I_A", "im"), ("MW_1_2", "p"), ("T1_VARS", "q")])
def test_what_may_be_a_unit_gets_a_notice(read, name, kind):
    with pytest.warns(SsoptWarning, match=f"took '{name}' for pu"):
        assert read(f"time,{name}\n0,2\n", meter(name, kind)).z == 2


def test_units_above_the_header_get_a_notice(read):
    with pytest.warns(SsoptWarning, match="line 1 has units"):
        read(",rad\ntime,VA\n0,2\n", meter("VA", "va"))


@pytest.mark.parametrize(
    ("name", "header"),
    [("P_1_12", "p 1  12"), ("V1 Mag", "v1mag"), ("Bus 1 Vmag", "BUS1_V_MAG"), ("P_4", "P4")],
)
def test_names_match_in_other_spellings(read, name, header):
    assert read(f"time,{header}\n0,2\n", meter(name, "p")).z == 2


@pytest.mark.parametrize(
    ("name", "header"), [("P_11_2", "P_1_12"), ("P_1_2", "P_12"), ("P_AB_C", "P_A_BC")]
)
def test_another_meters_column_is_not_taken(read, name, header):
    with pytest.raises(InputError, match=f"no column for the meter '{name}'.*'{header}'"):
        read(f"time,{header}\n0,2\n", meter(name, "p"))
    both = pd.concat([meter(name, "p"), meter(header, "p")])
    assert read(f"{header.lower()},{name.lower()}\n1,2\n", both).z.tolist() == [[2, 1]]


def test_a_name_that_is_run_together_is_matched_with_a_notice_if_it_can_be_no_other(read):
    with pytest.warns(SsoptWarning, match="'P112' as 'P_1_12'"):
        assert read("time,P112\n0,2\n", meter("P_1_12", "p")).z == 2
    with pytest.raises(InputError, match="no column for the meter"):
        read("time,P112\n0,2\n", pd.concat([meter("P_1_12", "p"), meter("P_11_2", "p")]))
