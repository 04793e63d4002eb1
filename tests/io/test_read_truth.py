import gzip

import numpy as np
import pandas as pd
import pytest

import ssopt
from ssopt import InputError, SsoptWarning, read_truth
from ssopt.io.tables import text

pytestmark = pytest.mark.filterwarnings("error::ssopt.SsoptWarning")
NET = ssopt.load_case("ieee30")
TIMES = [0.0, 0.5, 2.0]
FLOW = ssopt.power_flow(NET)
TABLE = pd.concat(
    [FLOW.assign(vm=FLOW["vm"] - 0.01 * t, va=FLOW["va"] + 40 * t) for t in TIMES],
    keys=TIMES,
    names=["time"],
).reset_index()
V = (TABLE["vm"] * np.exp(1j * np.radians(TABLE["va"]))).to_numpy().reshape(3, 30)
KV = np.tile(NET.buses["base_kv"], 3)


def changed(column, row, value):
    return TABLE.assign(**{column: TABLE[column].astype(object).mask(TABLE.index == row, value)})


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.parquet", "t.xlsx", "german.csv"])
def test_files_in_any_row_order(tmp_path, name):
    table, path = TABLE.sample(frac=1, random_state=0), tmp_path / name
    if name == "german.csv":
        path.write_text("Lauf 7\n\n" + table.to_csv(sep=";", decimal=",", index=False), "utf-16")
    elif name == "t.xlsx":
        pytest.importorskip("openpyxl")
        table.to_excel(path, index=False)
    else:
        (table.to_parquet if name == "t.parquet" else table.to_csv)(path)
    truth = read_truth(path, NET)
    np.testing.assert_allclose(truth.phasors, V, atol=1e-14)
    assert list(truth.time) == list(truth.elapsed) == TIMES


@pytest.mark.parametrize(
    ("headers", "vm", "va"),
    [
        ("Frame, Bus No., Vm, Va", 1, 1),
        ("t, node, vm_pu, va_degree", 1, 1),
        ("Time (s), bus, |V| (kV), Angle [rad]", KV, np.pi / 180),
        ("timestamp, bus_id, Voltage (V), theta_rad", 1e3 * KV, np.pi / 180),
        ("step, bus, vm (kV_ln), va (\xb0)", KV / np.sqrt(3), 1),
    ],
)
def test_headers_and_their_units(headers, vm, va):
    table = (TABLE * [1, 1, 1, va]).assign(vm=TABLE["vm"] * vm)
    truth = read_truth(table.set_axis(headers.split(", "), axis=1), NET)
    np.testing.assert_allclose(truth.phasors, V, atol=1e-13)


def test_an_index_may_hold_the_time_and_the_bus():
    stamps = pd.Timestamp("2024-03-01") + pd.to_timedelta(TABLE["time"].to_numpy(), "s")
    for table in (TABLE.set_index(["time", "bus"]), TABLE.drop(columns="time").set_index(stamps)):
        assert list(read_truth(table, NET).elapsed) == TIMES
    assert read_truth(FLOW, NET).time is None


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (TABLE[TABLE["bus"] != 7], "no rows for bus 7"),
        (TABLE.drop(index=[34, 89]), "no row for bus 5 at time 0.5. .* 2 of its 3 frames"),
        (TABLE.assign(time=np.arange(90)), "90 of its 90 frames.*the same time"),
        (changed("bus", 31, 1), "row 31.*bus 1 has a second row in this frame, after row 30"),
        (TABLE.drop(columns="time"), "second row.*add a column 'time'"),
        (changed("bus", 3, 99), "row 3.*has no bus 99"),
        (changed("bus", 3, 4.5), "has no bus 4.5"),
        (changed("bus", 3, None), "the bus is empty"),
        (changed("time", 3, None), "the time is empty"),
        (changed("vm", 40, np.nan), "row 40, column 'vm': vm is empty or NaN"),
        (changed("va", 40, "x"), "'x' is not a number"),
        (changed("va", 40, np.inf), "infinite"),
        (changed("vm", 40, 0), "not above zero"),
        (TABLE.assign(vm=TABLE["vm"] * KV), "is no voltage; give its unit"),
        (TABLE.rename(columns={"vm": "vm (%)"}), "vm cannot be in %"),
        (TABLE.rename(columns={"va": "va (pu)"}), "va cannot be in pu"),
        (TABLE.assign(angle=0), "'va' and 'angle' are both"),
        (TABLE.assign(unit="rad"), "units in the headers"),
        (TABLE.drop(columns="va"), "no column 'va'"),
        (TABLE[:0], "no rows"),
        (V, "a path or a DataFrame"),
        ("ieee39", "bundled events are: ieee39-fault"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_are_named(table, words):
    with pytest.raises(InputError, match=words):
        read_truth(table, NET)


def test_kilovolts_need_a_base():
    net = ssopt.load_case("ieee14")
    with pytest.raises(InputError, match="needs a base voltage"):
        read_truth(ssopt.power_flow(net).rename(columns={"vm": "vm_kv"}), net)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (TABLE.assign(va=np.radians(TABLE["va"])), "5[678] times smaller.*radians"),
        (TABLE.assign(vm=TABLE["vm"] / np.sqrt(3)), "phase to neutral"),
        (TABLE.assign(omega=1.0), "ignored the column 'omega'"),
    ],
    ids=["radians", "phase", "column"],
)
def test_doubts_are_voiced(table, words):
    with pytest.warns(SsoptWarning, match=words):
        read_truth(table, NET)


def test_fused_and_isolated_buses():
    buses = {"bus": [5, 2, 9], "type": ["ref", "pq", "isolated"]}
    net = ssopt.Network(buses, {"from_bus": [5], "to_bus": [2], "x": [0.1]}, aliases={7: 2})
    table = pd.DataFrame({"bus": [2, 5, 7, 9], "vm": [0.9, 1.0, 0.9, np.nan], "va": 0.0})
    for rows in (table, table[1:3]):
        assert read_truth(rows, net).phasors.tolist() == [[1.0, 0.9]]
    with pytest.raises(InputError, match="fuses bus 7 with bus 2"):
        read_truth(table.assign(va=[0, 0, 5, 0]), net)


def test_gzip_files_that_are_cut_short_or_huge():
    packed = gzip.compress(b"0" * 10**6)
    with pytest.raises(InputError, match="not a sound gzip file"):
        text.unpacked(packed[:-9], "t.gz")
    with pytest.raises(InputError, match="unpacked, is larger than"):
        text.unpacked(packed, "t.gz", 10**5)


def test_the_bundled_event_starts_at_the_power_flow_of_its_case():
    net = ssopt.load_case("ieee39-fault")
    truth, flow = read_truth("ieee39-fault", net), ssopt.power_flow(net)
    assert truth.phasors.shape == (300, 39)
    start = flow["vm"] * np.exp(1j * np.radians(flow["va"]))
    np.testing.assert_allclose(truth.phasors[0], start, atol=2e-4)
    # The network is the simulator's: Kirchhoff's law holds at its idle buses, even in the fault.
    currents = net.admittances()[0] @ truth.phasors.T
    assert np.abs(currents[net.positions(net.zero_injection_buses)]).max() < 0.02
    assert np.flatnonzero(np.abs(currents[15]) > 10).tolist() == [120, 121, 122]
