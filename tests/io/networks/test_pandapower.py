"""pandapower nets, against pandapower's own power flow and estimate."""

import copy
import json
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import ssopt
from ssopt import InputError, SsoptWarning
from ssopt.grid.power_flow import solve_voltages

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")
estimation = pytest.importorskip("pandapower.estimation")
pytestmark = pytest.mark.filterwarnings("ignore:::pandapower", "error::ssopt.SsoptWarning")

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}


@pytest.fixture(scope="module")
def original():
    """One of nearly everything, under indices that are out of order and have gaps."""
    net = pp.create_empty_network(sn_mva=0.5, f_hz=60)
    for index, kv in {40: 110, 0: 110, 7: 110, 8: 110, 21: 20, 22: 20, 12: 10, 30: 20}.items():
        pp.create_bus(net, kv, index=index)
    pp.create_bus(net, 110, index=50, in_service=False)
    pp.create_bus(net, 110, index=51)  # nothing feeds it
    pp.create_ext_grid(net, 40, 1.02, va_degree=10)
    pp.create_switch(net, 8, 7, "b")
    pp.create_switch(net, 0, 51, "b", closed=False)
    for k, (a, b) in enumerate([(40, 0), (0, 40), (0, 7), (40, 8), (40, 7), (0, 8), (0, 50)]):
        pp.create_line_from_parameters(
            net, a, b, 10 + k, 0.1, 0.4, 90, 1, index=20 - k, g_us_per_km=1, parallel=1 + k % 2
        )
    net.line.loc[17, "in_service"] = False
    pp.create_switch(net, 8, 15, "l", closed=False)
    pp.create_line(net, 21, 22, 3, "NA2XS2Y 1x240 RM/25 12/20 kV", index=3)
    pp.create_transformer(net, 0, 21, "40 MVA 110/20 kV", tap_pos=2, index=5)
    pp.create_transformer3w(net, 8, 30, 12, "63/25/38 MVA 110/20/10 kV", tap_pos=-3, index=9)
    for bus, p in {7: 9, 8: 5, 22: 6, 30: 7, 12: 4, 51: 1, 50: 1}.items():
        pp.create_load(net, bus, p, p / 3, scaling=0.9)
    pp.create_load(net, 0, 99, in_service=False)
    pp.create_sgen(net, 22, 2, 0.5)
    pp.create_gen(net, 0, 12, 1.01)
    pp.create_shunt(net, 21, -1, 0.01, vn_kv=21, step=2, max_step=3)
    return net


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


def assert_agrees(ours, theirs, tolerance):
    assert sorted(ours.index) == sorted(theirs.index)
    theirs = theirs.loc[ours.index]
    np.testing.assert_allclose(ours["vm"], theirs["vm_pu"], atol=tolerance, rtol=0)
    np.testing.assert_allclose(ours["va"], theirs["va_degree"], atol=tolerance, rtol=0)


def assert_same_power_flow(net, source=None):
    ours = ssopt.power_flow(ssopt.load_case(source or net))
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    assert_agrees(ours, net.res_bus, 1e-7)


def measure(net, noise=1.0):
    """Read every bus, and both ends of every branch, in pandapower's units and signs."""
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    rng, rows = np.random.default_rng(0), []

    def read(kind, table, index, value, sigma, side=None):
        rows.append([None, kind, table, index, value + noise * rng.normal(0, sigma), sigma, side])

    shunts = net.res_shunt.groupby(net.shunt["bus"]).sum().reindex(net.bus.index, fill_value=0)
    for bus, result in net.res_bus.dropna().iterrows():
        read("v", "bus", bus, result["vm_pu"], 0.004)
        for kind, column in (("p", "p_mw"), ("q", "q_mvar")):
            for sigma in (0.2, 0.3)[: 1 + (bus == 7)]:
                read(kind, "bus", bus, result[column] - shunts.loc[bus, column], sigma)
    for table, sides in SIDES.items():
        for index, result in net[f"res_{table}"].iterrows():
            for side in (side for side in sides if abs(result[f"q_{side}_mvar"]) > 1e-6):
                read("p", table, index, result[f"p_{side}_mw"], 0.1, side)
                read("q", table, index, result[f"q_{side}_mvar"], 0.1, side)
                if result[f"i_{side}_ka"] > 0.04:
                    read("i", table, index, result[f"i_{side}_ka"], 0.002, side)
    net.measurement = pd.DataFrame(rows, columns=net.measurement.columns)


def estimate(source):
    network = ssopt.load_case(source)
    data = ssopt.read_measurements(source, network)
    return ssopt.WLS(ssopt.ACModel(network, data.meters), solver="direct").step(data.z[0]).voltages


def test_the_power_flow_agrees_and_the_net_is_left_alone(net, original, tmp_path):
    ssopt.load_case(net)
    assert pp.to_json(net) == pp.to_json(original)
    pp.to_json(net, tmp_path / "net.json")
    ssopt.write_case(ssopt.load_case(net), tmp_path / "folder")
    for source in (net, tmp_path / "net.json", tmp_path / "folder"):
        assert_same_power_flow(net, source)
    assert net.res_bus["vm_pu"].isna().sum() == 2


@pytest.mark.parametrize("name", ["example_multivoltage", "create_cigre_network_hv", "case2848rte"])
def test_pandapowers_own_networks(name):
    assert_same_power_flow(getattr(networks, name)())


def test_the_other_elements(net):
    pp.create_impedance(net, 0, 7, 0.01, 0.1, 100, rtf_pu=0.02, xtf_pu=0.12, bf_pu=0.01, gt_pu=0.02)
    pp.create_switch(net, 22, pp.create_bus(net, 20), "b", z_ohm=0.5)
    pp.create_storage(net, net.bus.index[-1], 1, 9, q_mvar=0.2)
    pp.create_motor(net, 12, 1, 0.8, efficiency_percent=90, loading_percent=70)
    pp.create_ward(net, 30, 1, 0.5, 0.3, 0.2)
    pp.create_xward(net, 22, 1, 0.5, 0.3, 0.2, 1, 9, 1.03)
    pp.create_asymmetric_sgen(net, 12, 0.1, 0.2, 0.3, q_b_mvar=0.1)
    pp.create_transformer(net, 7, 22, "25 MVA 110/20 kV", index=6)
    pp.create_switch(net, 22, 6, "t", closed=False)
    assert_same_power_flow(net)
    pp.create_switch(net, 12, 9, "t3", closed=False)
    pp.create_ext_grid(net, 51, 0.99, va_degree=-20)
    assert_same_power_flow(net)
    pp.create_dcline(net, 7, 30, -3, 2, 0.1, 1.0, 1.01)
    with pytest.warns(SsoptWarning, match="dcline 0 is read as injections"):
        assert_same_power_flow(net)


def test_tap_changers_of_every_kind(net):
    rng = np.random.default_rng(0)
    columns = ["tap_changer_type", "tap_step_percent", "tap_step_degree"]
    kinds = [("Ratio", 1.5, 0), ("Ratio", 1, 30), ("Symmetrical", 2, 90), (None, 1, 0)]
    ideal = [("Ideal", np.nan, 2), ("Ideal", 3, np.nan)]
    net.trafo[["leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"]] = 0.3, 0.8
    net.trafo[["vn_lv_kv", "parallel", "i0_percent"]] = 21, 2, 1.0
    for k in range(12):
        net.trafo[[*columns, "tap_side"]] = *(kinds + ideal)[k // 2], SIDES["trafo"][k % 2]
        net.trafo3w[[*columns, "tap_side"]] = *kinds[k % 4], SIDES["trafo3w"][k % 3]
        net.trafo3w[["tap_at_star_point", "shift_lv_degree"]] = k >= 6, 30.0 * (k % 2)
        net.trafo3w["loss_side"] = rng.choice(SIDES["trafo3w"])
        assert_same_power_flow(net)
    net.trafo3w[[*columns, "tap_at_star_point"]] = "Ratio", 1.0, np.nan, True
    with pytest.warns(SsoptWarning, match="tap_step_degree is empty"):
        assert_same_power_flow(net)


def test_characteristic_tables(net):
    tests = {
        f"vk{r}{s}_percent": 0.3 if r else 11.0
        for r in ("", "r")
        for s in ("", "_hv", "_mv", "_lv")
    }
    steps = {"id_characteristic": [0, 0, 1], "step": [1, 2, -3], "angle_deg": [0, 1, 2]}
    net["trafo_characteristic_table"] = pd.DataFrame(steps | tests | {"voltage_ratio": 1.02})
    net["shunt_characteristic_table"] = pd.DataFrame(steps | {"p_mw": 0.1, "q_mvar": [1, -3, 2]})
    for table, curve in (("trafo", 0), ("trafo3w", 1)):
        net[table][["tap_dependency_table", "id_characteristic_table"]] = True, curve
    net.shunt[["step_dependency_table", "id_characteristic_table"]] = True, 0
    assert_same_power_flow(net)
    net.trafo["tap_pos"] = 5
    with pytest.raises(InputError, match=r"trafo 5, column 'tap_pos': .* for step '5'"):
        ssopt.load_case(net)


def test_the_estimate_agrees(net, tmp_path):
    measure(net)
    pp.to_json(net, tmp_path / "net.json")
    ours = [estimate(net), estimate(str(tmp_path / "net.json"))]
    assert estimation.estimate(net, init="results", tolerance=1e-9)["success"]
    assert (net.res_bus_est["vm_pu"] - net.res_bus["vm_pu"]).abs().max() > 1e-4
    for voltages in ours:
        assert_agrees(voltages, net.res_bus_est, 1e-6)


@pytest.mark.parametrize("name", ["case14", "case_ieee30", "case118"])
def test_the_estimate_agrees_on_the_ieee_cases(name):
    net = getattr(networks, name)()
    measure(net)
    # pandapower raises a sigma below 1e-5 p.u. to that, as it would a current's at 0.208 kV.
    net.measurement.loc[net.measurement["measurement_type"] == "i", "std_dev"] = 0.004
    ours = estimate(net)
    assert estimation.estimate(net, init="results", tolerance=1e-9)["success"]
    assert_agrees(ours, net.res_bus_est, 1e-6)


def test_exact_readings_give_back_the_power_flow():
    net = networks.example_multivoltage()
    net.shunt = net.shunt[:0]
    net.xward[["pz_mw", "qz_mvar"]] = 0.0
    measure(net, noise=0)
    network = ssopt.load_case(net)
    data = ssopt.read_measurements(net, network)
    model = ssopt.ACModel(network, data.meters)
    assert (
        abs(model.residual(data.z[0], model.state(solve_voltages(network))) / model.sigma).max()
        < 1e-4
    )
    assert_agrees(estimate(net), net.res_bus, 1e-6)


def test_units_signs_and_places(net):
    for arguments in (
        ("p", "bus", 2, 0.1, 22),
        ("q", "line", 3, 0.1, 19, 40),
        ("i", "trafo", 0.5, 0.01, 5, "lv"),
        ("ia", "trafo3w", 90, 1, 9, "mv"),
        ("va", "bus", np.nan, 1, 8),
    ):
        pp.create_measurement(net, *arguments)
    network = ssopt.load_case(net)
    data = ssopt.read_measurements(net, network)
    np.testing.assert_allclose(data.z, [[-4, 6, 20 * np.sqrt(3), np.pi / 2, np.nan]])
    assert data.meters.bus.tolist() == [22, 40, 21, 30, 8]
    assert data.meters.circuit.tolist() == [0, 2, 0, 0, 0]
    assert network.buses.loc[data.meters.to_bus[3], "name"] == "star point of trafo3w 9"

    net.format_version = net.version = "2.3.0"  # then generation was positive, and taps had no type
    net.trafo = net.trafo.drop(columns="tap_changer_type")
    assert ssopt.read_measurements(net, network).z[0, 0] == 4
    pd.testing.assert_frame_equal(ssopt.load_case(net).branches, network.branches)


@pytest.mark.parametrize(
    ("arguments", "message", "kept"),
    [
        (("p", "load", 1, 0.1, 0), "measurement 1 is left out: it reads one element", 1),
        (("p", "line", 1, 0.1, 17, "to"), "measurement 1 is left out: .* out of service", 1),
        (("v", "bus", 1, 0.1, 51), "measurement 1 is left out", 1),
        (("p", "bus", 1, 0.1, 7), "bus 8 has load or generation but no power measurement", 2),
    ],
)
def test_no_measurement_is_dropped_quietly(net, arguments, message, kept):
    pp.create_measurement(net, "v", "bus", 1, 0.01, 0)
    pp.create_measurement(net, *arguments)
    with pytest.warns(SsoptWarning, match=message):
        assert len(ssopt.read_measurements(net, ssopt.load_case(net)).meters) == kept


@pytest.mark.parametrize(
    ("table", "index", "column", "value", "message"),
    [
        ("line", 3, "length_km", np.nan, "line 3, column 'length_km': 'nan' is not a finite"),
        ("line", 3, "length_km", 0, "line 3 has no usable impedance"),
        ("load", 1, "bus", 99, "load 1, column 'bus': there is no bus '99'"),
        ("trafo", 5, "vkr_percent", 50, "trafo 5, column 'vkr_percent'"),
        ("switch", 2, "bus", 40, "switch 2, column 'bus': the switch's line does not end"),
        ("measurement", 0, "std_dev", 0, "measurement 0, column 'std_dev'"),
        ("measurement", 0, "side", "hv", "'hv' is not from, to or one of the line's buses"),
        ("measurement", 0, "element", 77, "there is no line '77'"),
    ],
)
def test_mistakes_name_their_place(net, table, index, column, value, message):
    pp.create_measurement(net, "p", "line", 1, 0.1, 3, "to")
    net[table].loc[index, column] = value
    with pytest.raises(InputError, match=message):
        ssopt.read_measurements(net, ssopt.load_case(net))


def test_what_cannot_be_modelled_is_said(net):
    pp.create_measurement(net, "p", "line", 1, 0.1, 20, "to")
    with pytest.raises(InputError, match="Load the case from the same pandapower net"):
        ssopt.read_measurements(net, ssopt.load_case("ieee14"))
    net.load["const_z_p_percent"] = 50.0
    with pytest.warns(SsoptWarning, match="constant power"):
        ssopt.load_case(net)
    pp.create_svc(net, 21, 1, -10, 1.0, 145)
    with pytest.raises(InputError, match="no model of svc 0"):
        ssopt.load_case(net)


def test_a_json_file_imports_nothing(net, tmp_path):
    content = json.loads(pp.to_json(net))
    (tmp_path / "planted.py").write_text("class Thing: pass\n")
    named = {"_module": "planted", "_class": "Thing"}
    content["_object"]["bus"] |= named
    content["_object"]["extra"] = named | {"_object": "{}"}
    (tmp_path / "net.json").write_text(json.dumps(content | named))
    code = (
        "import sys, ssopt; sys.path.append(sys.argv[1]);"
        "print(ssopt.load_case(sys.argv[1] + '/net.json').n_buses,"
        "{'planted', 'pandapower'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True)
    assert done.stdout == f"{ssopt.load_case(net).n_buses} set()\n", done.stderr


def test_a_damaged_json_file_gives_a_result_or_an_input_error(net, tmp_path):
    warnings.simplefilter("ignore", SsoptWarning)
    measure(net)
    net.measurement = net.measurement[::9]
    fields = {k: v for k, v in net.items() if isinstance(v, pd.DataFrame) and len(v)}
    fields = {k: v.to_json(orient="split") for k, v in fields.items() if not k.startswith("res_")}
    rng, path, refused = np.random.default_rng(0), tmp_path / "net.json", 0
    junk = [None, "x", -1, 0, 7, 1e308, 1e-320, 10**400, True, [], [[1, 2]], {}, "\ud800", 2.5]
    for _ in range(80):
        damaged = {k: json.loads(v) for k, v in fields.items()} | {"sn_mva": 1, "f_hz": 50}
        holder, at = damaged, rng.choice(list(damaged))
        while isinstance(holder[at], dict | list) and rng.random() < 0.9:
            holder = holder[at]
            keys = [*holder, "data", "data"] if isinstance(holder, dict) else range(len(holder))
            at = keys[rng.integers(len(keys))]
        holder[at] = junk[rng.integers(len(junk))]
        path.write_text(json.dumps(damaged))
        try:
            ssopt.read_measurements(path, ssopt.load_case(path))
        except InputError as error:
            assert "net.json" in str(error)
            refused += 1
    assert 15 < refused < 75
    for content in ("", "[" * 10**5, '{"bus": ', "[1]", '{"_object": "{"}'):
        path.write_text(content)
        with pytest.raises(InputError, match=r"net\.json"):
            ssopt.load_case(path)


def test_injections_at_fused_buses_are_summed_and_a_filler_among_them_is_seen():
    net = pp.create_empty_network(sn_mva=10)
    pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 10, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_switch(net, 1, 2, "b")
    pp.create_measurement(net, "p", "bus", 2.0, 0.3, 1)
    pp.create_measurement(net, "p", "bus", 1.0, 0.4, 2)
    data = ssopt.read_measurements(net, ssopt.load_case(net))
    assert [*data.z[0], *data.meters.sigma] == pytest.approx([-0.3, 0.05])
    net.measurement.loc[1, "value"] = -9999
    with pytest.warns(ssopt.SsoptWarning, match="'measurement 1' has .*filler, such as -9999"):
        ssopt.read_measurements(net, ssopt.load_case(net))
