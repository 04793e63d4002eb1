"""Feeders from tables: their elements and power flow, against OpenDSS and published figures."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from feeders import Solved, phasors, radial, rows, town, town_tables, written

import ssopt


def test_every_kind_of_element_gives_the_power_flow_of_opendss(tmp_path):
    flow = ssopt.power_flow(town())
    assert Solved(written(tmp_path)).error(flow) < 1e-8
    assert flow.loc["pit"].index.tolist() == ["ab", "bc", "ca"]
    assert flow.loc["side"].index.tolist() == ["a", "c"]
    assert town().ungrounded_zones == [["works", "pit"]]


def test_the_bundled_feeder_gives_the_published_voltages():
    """Some of those in Kersting, Radial distribution test feeders (2001)."""
    published = {
        ("632", "a"): (1.0210, -2.49), ("632", "b"): (1.0420, -121.72),
        ("671", "a"): (0.9900, -5.30), ("671", "c"): (0.9778, 116.02),
        ("675", "b"): (1.0553, -122.52), ("634", "a"): (0.9940, -3.23),
        ("611", "c"): (0.9738, 115.78), ("652", "a"): (0.9825, -5.25),
    }  # fmt: skip
    flow = ssopt.power_flow(ssopt.load_case("ieee13")).loc[list(published), ["vm", "va"]]
    assert (np.abs(flow.to_numpy() - list(published.values())) < [2e-4, 0.01]).all()


def two_buses(connection, phases="abc", load="delta", **more):
    return ssopt.Feeder(
        {"bus": ["hv", "lv"], "base_kv": [11, 0.4]},
        [{"bus": "hv", "x1": 1, "x0": 2}],
        transformers=[{"from_bus": "hv", "to_bus": "lv", "connection": connection, "kva": 400,
                       "r": 0.01, "x": 0.04, "phases": phases}],
        loads=rows("bus phase kw kvar", ("lv", load, 100, 30), ("lv", "ab", 60, 10)),
        **more,
    )  # fmt: skip


@pytest.mark.parametrize("clock", range(12))
def test_the_to_side_lags_by_the_clock_number(clock):
    for sides in ("Dyn", "YNd", "Yd", "Dy") if clock % 2 else ("YNyn", "Dd", "Yy", "Yyn"):
        net = two_buses(f"{sides}{clock}").replace(loads=None)
        if sides == "Yyn":  # nothing holds that neutral
            assert net.ungrounded_zones == [["lv"]]
        flow = ssopt.power_flow(net).loc["lv"]
        V = phasors(flow)
        lead = V[0] if net.ungrounded_zones else V[0] - V[1]
        assert lead == pytest.approx(3**0.5 * np.exp(1j * np.radians(30 - 30 * clock)))
        assert flow["unbalance"].max() < 1e-12


@pytest.mark.parametrize(
    ("connection", "theirs"),
    [
        ("YNyn0", "buses=[hv lv] conns=[wye wye]"),
        ("Dyn1", "buses=[hv lv] conns=[delta wye]"),
        ("Dyn11", "buses=[hv lv] conns=[delta wye] leadlag=lead"),
        ("YNd1", "buses=[hv lv] conns=[wye delta]"),
        ("Yd1", "buses=[hv.1.2.3.4 lv] conns=[wye delta]"),
        ("Dd0", "buses=[hv lv] conns=[delta delta]"),
    ],
)
def test_transformers_under_an_unbalanced_load_are_those_of_opendss(connection, theirs, tmp_path):
    script = f"""
        new circuit.two basekv=11 bus1=hv r1=0 x1=1 r0=0 x0=2
        new transformer.t {theirs} kvs=[11 .4] kvas=[400 400] xhl=4 %rs=[.5 .5] ppm=.01
        new load.all bus1=lv conn=delta kv=.4 kw=100 kvar=30 vminpu=.5
        new load.one phases=1 bus1=lv.1.2 conn=delta kv=.4 kw=60 kvar=10 vminpu=.5
        set voltagebases=[11 .4]
        calcv"""
    assert Solved(written(tmp_path, script)).error(ssopt.power_flow(two_buses(connection))) < 1e-7


def test_the_unbalance_is_negative_over_positive_sequence():
    flow, a = ssopt.power_flow(town()), np.exp(2j * np.pi / 3)
    for bus in ("mill", "pit"):
        V = phasors(flow.loc[bus])
        expected = abs(V @ [1, a * a, a]) / abs(V @ [1, a, a * a])
        assert expected > 1e-3
        assert flow.loc[bus, "unbalance"].to_numpy() == pytest.approx(expected)
    assert flow.loc[["side", "house"], "unbalance"].isna().all()


def test_a_large_ungrounded_feeder_has_the_flow_of_a_grounded_one_between_phases():
    net = radial.radial_feeder(150, balanced=True)
    loads = net.loads.assign(phase=lambda t: t["phase"].map({"a": "ab", "b": "bc", "c": "ca"}))
    fed = {"buses": pd.concat([net.buses, pd.DataFrame([{"bus": "hv", "base_kv": 66.0}])])}
    fed |= {"sources": [{"bus": "hv"}], "loads": loads}
    link = {"from_bus": "hv", "to_bus": 0, "kva": 2e4, "x": 0.05}
    floating, earthed = (
        net.replace(**fed, transformers=[link | {"connection": c}]) for c in ("Dd0", "YNyn0")
    )
    assert len(floating.ungrounded_zones[0]) == 150 and not earthed.ungrounded_zones
    V = phasors(ssopt.power_flow(earthed).drop("hv")).reshape(-1, 3)
    between = phasors(ssopt.power_flow(floating).drop("hv"))
    assert between == pytest.approx((V - np.roll(V, -1, axis=1)).ravel(), abs=1e-8)


def test_what_lies_behind_an_open_switch_is_dead():
    net = town().replace(switches=town().switches.assign(in_service=[True, False]))
    flow = ssopt.power_flow(net)
    assert flow.loc[["yard", "works", "pit"], "vm"].isna().all()
    assert flow.drop(["yard", "works", "pit"])["vm"].notna().all()
    with pytest.raises(ssopt.InputError, match="no source reaches phase a of bus pit"):
        ssopt.FeederModel(net, ssopt.Meters("vm", "pit", 0.01, phase="a"))


def test_too_much_load_is_an_error():
    with pytest.raises(ssopt.SolverError, match="more than the feeder can carry"):
        ssopt.power_flow(town().replace(loads=town().loads.assign(kw=3e4, model="power")))


def test_a_feeder_can_be_copied_after_use():
    flow = ssopt.power_flow(town())
    for other in (copy.deepcopy(town()), pickle.loads(pickle.dumps(town())), town().replace()):
        pd.testing.assert_frame_equal(ssopt.power_flow(other), flow)


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "words"),
    [
        ("lines", 1, "to_bus", "nowhere", "no bus 'nowhere'"),
        ("lines", 0, "to_bus", "reg", "both ends"),
        ("lines", 2, "code", "sea", "no line code 'sea'"),
        ("lines", 0, "code", "drop", "lacks an impedance"),
        ("lines", 3, "phases", "abd", "names no phases"),
        ("lines", 3, "length", -1, "not positive"),
        ("line_codes", 1, "entry", "aa", "given twice"),
        ("line_codes", 1, "entry", "abc", "not a pair"),
        ("loads", 2, "phase", "b", "no element brings"),
        ("loads", 0, "model", "zip", "nor an exponent"),
        ("transformers", 0, "connection", "Dyn", "clock number"),
        ("transformers", 0, "connection", "Dyn2", "odd clock"),
        ("transformers", 1, "connection", "Dyn1", "fewer than three"),
        ("transformers", 3, "connection", "Dz0", "vector group"),
        ("transformers", 0, "x", 7, "write 0.04"),
        ("switches", 1, "to_bus", "works", "another base_kv"),
        ("switches", 1, "r", 0, "not positive"),
        ("capacitors", 0, "phase", "star", "is not a, b or c"),
    ],
)
def test_a_mistake_is_named_by_its_row(table, row, column, value, words):
    tables = town_tables()
    tables[table][row][column] = value
    with pytest.raises(
        ssopt.InputError, match=f"{table} table, row {row + 1}, .*{column}.*{words}"
    ):
        ssopt.Feeder(**tables)


@pytest.mark.parametrize(
    ("table", "ours", "theirs"),
    [("loads", "phase", "phases"), ("lines", "phases", "phase"), ("switches", "r", "status")],
)
def test_a_column_that_would_leave_a_default_in_force_is_refused(table, ours, theirs):
    tables = town_tables()
    tables[table] = pd.DataFrame(tables[table]).rename(columns={ours: theirs})
    with pytest.raises(ssopt.InputError, match=f"column '{theirs}' would not be read"):
        ssopt.Feeder(**tables)


def test_an_element_may_be_given_by_its_matrix_but_not_by_half_of_it():
    ends = "mill", "yard"
    cells = [
        ("link", i, p, j, p, 1e4 if i == j else -1e4) for p in "abc" for i in ends for j in ends
    ]
    table = pd.DataFrame(rows("element bus phase to_bus to_phase g", *cells))
    rest = town().switches[:1]
    flow = ssopt.power_flow(town().replace(switches=rest, admittances=table))
    assert phasors(flow) == pytest.approx(phasors(ssopt.power_flow(town())))
    with pytest.raises(ssopt.InputError, match="mirror image"):
        town().replace(switches=rest, admittances=table.query("bus <= to_bus"))
