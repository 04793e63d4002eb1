import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from grids import awkward, case, grid_model
from pages import ROOT

import ssopt

NET = case("ieee14")


def table(text):
    return pd.read_csv(io.StringIO(text))


def test_nothing_to_report_is_an_empty_table(cli):
    cli("simulate ieee14 --scada -o z.csv")
    out, err = cli("diagnose ieee14 z.csv --plot none.png")
    assert table(out).empty and out.startswith("kind,name,bus,to_bus,circuit,")
    assert "No findings" in err and "diagnose" not in cli("estimate ieee14 z.csv")[1]


def test_estimate_points_to_it_and_it_gives_the_same_as_python(cli):
    path = ROOT / "cases/samples/ieee14_scada.csv"
    assert "`ssopt diagnose`" in cli("estimate ieee14", path)[1]
    found, data = table(cli("diagnose ieee14", path)[0]), ssopt.read_measurements(path, NET)
    direct = ssopt.diagnose(ssopt.ACModel(NET, data.meters), data)
    assert found["name"].tolist() == ["P_2_4"] and "start" not in found
    np.testing.assert_allclose(found[["given", "value", "std"]], direct[["given", "value", "std"]])


def test_a_meter_on_an_open_branch_is_evidence_and_the_outputs_go_on(cli):
    data = ssopt.simulate(grid_model("ac"), 5, outages=[{"bus": 6, "to_bus": 13, "start": 2}])
    data.z[3, 0] += 0.1
    ssopt.write_measurements(replace(data, time=[10, 20, 30, 40, 50]), "z.csv")
    ssopt.write_case(NET.switched([6]), "case.m")
    assert "out of service; if the case may be wrong" in cli("estimate case.m z.csv", status=2)[1]
    out, err = cli("diagnose case.m z.csv --network fixed --readings good.csv --voltages v.csv")
    assert table(out)[["name", "start"]].to_numpy().tolist() == [
        ["status 4-5", 10],
        ["status 6-13", 30],
        ["vm 1", 40],
    ]
    assert "Branch 4-5 was closed throughout." in err and "Branch 6-13 opened at 30." in err
    out, err = cli("estimate fixed good.csv")
    assert "passes" in err
    pd.testing.assert_frame_equal(
        table(out), pd.read_csv("v.csv")[28:].reset_index(drop=True), atol=1e-3
    )


def test_a_circuit_that_closes_leaves_its_neighbour_s_meters_their_place(cli):
    model = grid_model("ac", awkward())
    ssopt.write_measurements(ssopt.simulate(model.with_network(awkward().switched([4]))), "z.csv")
    ssopt.write_case(awkward(), "case")
    cli("diagnose case z.csv --network fixed.m --readings good.csv")
    assert "passes" in cli("estimate fixed.m good.csv")[1]


def test_angles_come_in_degrees(cli):
    error = {"meter": "va 3", "frames": [0], "add": np.radians(20)}
    ssopt.write_measurements(ssopt.simulate(grid_model("polar"), gross_errors=[error]), "z.csv")
    (row,) = table(cli("diagnose ieee14 z.csv")[0]).itertuples()
    assert row.name == "va 3" and row.given - row.value == pytest.approx(20, abs=0.6)


def test_a_pandapower_line_that_is_wrongly_out_of_service(cli):
    pp = pytest.importorskip("pandapower")
    from pandapower.networks import case9

    pp.runpp(net := case9(), numba=False)
    for bus, row in net.res_bus.iterrows():
        pp.create_measurement(net, "v", "bus", row.vm_pu, 0.004, bus)
    for line, row in net.res_line.iterrows():
        for kind, value in (("p", row.p_from_mw), ("q", row.q_from_mvar)):
            pp.create_measurement(net, kind, "line", value, 1.0, line, side="from")
    net.line.loc[4, "in_service"] = False
    pp.to_json(net, "net.json")
    (row,) = table(cli("diagnose net.json net.json")[0]).itertuples()
    assert [row.kind, row.bus, row.to_bus] == ["status", *net.line.loc[4, ["from_bus", "to_bus"]]]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--network case", "one of the inputs"),
        ("--network fixed.txt", "end it in .m"),
        ("--network -", "cannot go to standard output"),
        ("--readings z.csv", "one of the inputs"),
        ("--voltages -", "Two tables"),
        ("--confidence 99", "--confidence must lie"),
        ("--limit 0", "--limit"),
    ],
)
def test_bad_flags_write_nothing(cli, flags, message):
    ssopt.write_case(NET, "case")
    cli("simulate ieee14 --scada -o z.csv")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    out, err = cli(f"diagnose case z.csv {flags}", status=2)
    assert message in err and not out
    assert before == {path: path.read_bytes() for path in Path().rglob("*.*")}
