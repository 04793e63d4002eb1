"""Every command, and an experiment, on a feeder."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from feeders import SCRIPT, phasors, town, written

import ssopt


def table(text):
    return pd.read_csv(io.StringIO(text), dtype={"bus": str}).set_index(["bus", "phase"])


def test_from_an_opendss_file_to_its_voltages(cli):
    written(Path())
    cli("simulate town.dss --scada --noise none -o z.csv")
    cli("check town.dss z.csv")
    out, err = cli("estimate town.dss z.csv --error-bars --flows flows.csv --plot v.png -o -")
    flow, found = ssopt.power_flow(town()), table(out)
    assert phasors(found.loc[flow.index]) == pytest.approx(phasors(flow), abs=1e-6)
    assert {"unbalance", "unbalance_std"} <= set(found) and "ungrounded" in err
    assert "phase" in pd.read_csv("flows.csv") and Path("v.png").stat().st_size > 10_000


def test_forecasts_make_a_few_pmus_enough(cli):
    cli("simulate ieee13 --pmus 650,671 -o z.csv")
    assert "do not determine" in cli("estimate ieee13 z.csv", status=3)[1]
    found = table(cli("estimate ieee13 z.csv --forecasts 0.3 -o -")[0])
    assert (found["vm"] - ssopt.power_flow(ssopt.load_case("ieee13"))["vm"]).abs().max() < 0.01
    cli("check ieee13 z.csv --forecasts 0.3")
    assert len(cli("diagnose ieee13 z.csv --forecasts 0.3 -o -")[0].splitlines()) == 1


def test_solvers_are_compared_on_a_feeder(cli):
    cli("compare ieee13 --scada --solver direct --solver qr --solver cvxpy -o c.csv")
    found = pd.read_csv("c.csv")
    assert found["status"].tolist() == ["optimal"] * 3
    np.testing.assert_allclose(found["objective"], found["objective"][0], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.* is ungrounded at")
@pytest.mark.parametrize("zero_injection", [False, True])
@pytest.mark.parametrize("redundant", [False, True])
def test_a_placement_is_observable(zero_injection, redundant):
    net = ssopt.load_case("ieee13") if redundant else town()  # whose delta hides the source's bus
    buses = ssopt.place_pmus(net, zero_injection=zero_injection, redundant=redundant)
    assert len(buses) < net.n_buses
    for lost in buses if redundant else [None]:
        meters = ssopt.pmu_meters(net, [bus for bus in buses if bus != lost])
        model = ssopt.FeederModel(net, meters, zero_injection=zero_injection)
        assert ssopt.observability(model).observable


SPEC = """
seeds = 2
metrics = ["vm", "coverage"]
[[scenarios]]
name = "s"
case = "master.dss"
pmus = ["grid", "fork", "works"]
forecasts = 0.2
frames = 3
drift = 1e-3
dropouts = 0.01
[[estimators]]
method = "wls"
options = { solver = "direct" }
[[estimators]]
method = "rmhe"
options = { solver = "direct", Q = "auto" }
"""


def test_an_experiment_verifies_until_a_redirected_file_changes(cli):
    written(Path(), "redirect parts\\town.dss", "master.dss")
    written(Path(), name="parts/town.dss")
    Path("spec.toml").write_text(SPEC)
    cli("run spec.toml --out out")
    assert pd.read_csv("out/summary.csv")["vm"].between(1e-4, 1e-2).all()
    cli("verify out")
    written(Path(), SCRIPT.replace("kw=900", "kw=901"), "parts/town.dss")
    assert "master.dss" in cli("verify out", status=3)[0]
