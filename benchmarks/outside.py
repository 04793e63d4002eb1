"""The default estimators on SimBench's and pandapower's networks, with pandapower's truth."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import simbench
from harness import Row

import ssopt

_SIMBENCH = (
    "LV-rural1 LV-rural2 LV-rural3 LV-semiurb4 LV-semiurb5 LV-urban6 "
    "MV-rural MV-semiurb MV-urban MV-comm HV-mixed HV-urban EHV-mixed"
)
GRIDS: dict[str, Callable[[], pp.pandapowerNet]] = {
    **{name: partial(simbench.get_simbench_net, f"1-{name}--0-sw") for name in _SIMBENCH.split()},
    "CIGRE LV": pn.create_cigre_network_lv,
    "CIGRE MV": pn.create_cigre_network_mv,
    "CIGRE MV with generation": partial(pn.create_cigre_network_mv, "all"),
    "CIGRE HV": pn.create_cigre_network_hv,
    "Oberrhein": pn.mv_oberrhein,
    "Oberrhein with generation": partial(pn.mv_oberrhein, "generation"),
    "Dickert short": pn.create_dickert_lv_network,
    "Dickert long": partial(pn.create_dickert_lv_network, "long", "C&OHL", "multiple", "bad"),
    "Kerber rural": pn.create_kerber_landnetz_freileitung_1,
    "Kerber village": pn.create_kerber_dorfnetz,
    "Kerber suburb": pn.create_kerber_vorstadtnetz_kabel_1,
    "multivoltage": pn.example_multivoltage,
}
METER_SETS = ("everything", "slack voltage and injections", "percentage sigmas")
ESTIMATORS = {
    "WLS": ssopt.WLS,
    "LAV": ssopt.LAV,
    "Hampel": partial(ssopt.MEstimator, loss=ssopt.losses.Hampel()),
}
_SIGNS = {"load": 1, "storage": 1, "ward": 1, "xward": 1, "sgen": -1, "gen": -1, "ext_grid": -1}


def solved(name: str) -> pp.pandapowerNet:
    grid = GRIDS[name]()
    pp.runpp(grid, numba=False, init="dc", tolerance_mva=1e-7)
    return grid


def exact_readings(grid: pp.pandapowerNet) -> pd.DataFrame:
    """Every voltage, injection and flow of pandapower's power flow. Shunts are no injections."""
    buses = grid.res_bus.dropna()
    parts = [("v", "bus", None, buses.vm_pu)]
    for kind, unit in (("p", "mw"), ("q", "mvar")):
        total = pd.Series(0.0, buses.index)
        for name, sign in _SIGNS.items():
            power = sign * grid[f"res_{name}"][f"{kind}_{unit}"].groupby(grid[name].bus).sum()
            total += power.reindex(buses.index, fill_value=0)
        for wards in (grid.ward, grid.xward):
            shunts = wards[f"{kind}z_{unit}"].groupby(wards.bus).sum()
            total -= shunts.reindex(buses.index, fill_value=0) * buses.vm_pu**2
        parts.append((kind, "bus", None, total))
        for name, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
            flows = grid[f"res_{name}"]
            parts += [(kind, name, side, flows[f"{kind}_{side}_{unit}"].dropna()) for side in sides]
    columns = "measurement_type", "element_type", "side", "element", "value"
    tables = [dict(zip(columns, (*p[:3], p[3].index, p[3].values), strict=True)) for p in parts]
    return pd.concat([pd.DataFrame(t) for t in tables if len(t["value"])], ignore_index=True)


def readings(grid: pp.pandapowerNet, meter_set: str, seed: int) -> pd.DataFrame:
    table = exact_readings(grid)
    voltage, at_bus = table.measurement_type == "v", table.element_type == "bus"
    size = table.value.abs()
    typical = size[~voltage & at_bus & (size > 0)].median()
    sigma = np.where(voltage, 0.004, 0.02 * typical)
    if meter_set == "percentage sigmas":
        sigma = np.maximum(size / 300, 1e-4 * typical)
    noise = np.random.default_rng(seed).standard_normal(len(table))
    table = table.assign(value=table.value + sigma * noise, std_dev=sigma, name=None)
    if meter_set == "slack voltage and injections":
        slack = np.r_[grid.ext_grid.bus, grid.gen.bus[grid.gen.slack]]
        table = table[at_bus & (~voltage | table.element.isin(slack))]
    return table


def problem(grid: pp.pandapowerNet, meter_set: str, seed: int = 0) -> tuple:
    """The model, its readings and the true state."""
    grid.measurement = readings(grid, meter_set, seed)
    net = ssopt.load_case(grid)
    data = ssopt.read_measurements(grid, net)
    model = ssopt.ACModel(net, data.meters)
    truth = grid.res_bus.rename(columns={"vm_pu": "vm", "va_degree": "va"})
    return model, data.z[0], model.given_state(truth, "truth")


def run() -> Iterator[Row]:
    failed: dict[str, list[str]] = {name: [] for name in ESTIMATORS}
    handed, iterations = [], []
    for name in GRIDS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            grid = solved(name)
            for meter_set in METER_SETS:
                model, z, truth = problem(grid, meter_set)
                for label, make in ESTIMATORS.items():
                    estimator, where = make(model), f"{name} ({meter_set})"
                    at_truth = estimator.loss.value(model.residual(z, truth) / model.sigma).sum()
                    try:
                        estimate = estimator.step(z)
                    except ssopt.SsoptError:
                        failed[label].append(where)
                        continue
                    if estimate.status != "optimal" or not estimate.objective <= at_truth:
                        failed[label].append(where)
                    if estimate.solver != estimator.solver.name:
                        handed.append(f"{label} on {where}")
                    iterations.append(len(estimate.history))
    count = len(GRIDS) * len(METER_SETS)
    for label, cases in failed.items():
        name = f"{label} on {count} problems: not optimal, or a cost above the true state's"
        yield Row(name, len(cases), "problems", ("<=", 0), ", ".join(cases))
    yield Row("Handed over to another solver", len(handed), "problems", None, ", ".join(handed))
    most = f"at most {max(iterations)}"
    yield Row("Gauss-Newton, median", float(np.median(iterations)), "iterations", None, most)
