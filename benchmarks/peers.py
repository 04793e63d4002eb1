"""One network and one frame of SCADA readings, as pandapower and power-grid-model take them."""

import copy
import logging
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import ssopt


def pandapower_case(name: str, seed: int = 0):
    """pandapower's own copy of a case, with all magnitudes, injections and from-end flows."""
    import pandapower as pp
    import pandapower.networks

    warnings.filterwarnings("ignore", module="pandapower")
    logging.getLogger("pandapower").setLevel(logging.CRITICAL)
    net = getattr(pandapower.networks, name)()
    pp.runpp(net, calculate_voltage_angles=True, numba=False)
    shunts = net.res_shunt.groupby(net.shunt["bus"]).sum().reindex(net.bus.index, fill_value=0)
    parts = [("v", "bus", None, net.res_bus["vm_pu"], 0.004)]
    for kind, unit in (("p", "mw"), ("q", "mvar")):
        injection = net.res_bus[f"{kind}_{unit}"] - shunts[f"{kind}_{unit}"]
        parts += [
            (kind, "bus", None, injection, 1.0),
            (kind, "line", "from", net.res_line[f"{kind}_from_{unit}"], 0.8),
            (kind, "trafo", "hv", net.res_trafo[f"{kind}_hv_{unit}"], 0.8),
        ]
    table = pd.concat(
        pd.DataFrame({"name": None, "measurement_type": kind, "element_type": element,
                      "element": values.index, "value": values.to_numpy(), "std_dev": sigma,
                      "side": side})
        for kind, element, side, values, sigma in parts
    ).reset_index(drop=True)  # fmt: skip
    table["value"] += table["std_dev"] * np.random.default_rng(seed).standard_normal(len(table))
    net.measurement = table.astype(net.measurement.dtypes.to_dict())
    return net


def pandapower_voltages(net) -> np.ndarray:
    result = net.res_bus_est
    return (result["vm_pu"] * np.exp(1j * np.radians(result["va_degree"]))).to_numpy()


def pandapower_estimate(net) -> np.ndarray:
    from pandapower.estimation import estimate

    estimate(net, init="flat", tolerance=1e-6)
    return pandapower_voltages(net)


def pandapower_cleaning(net, threshold: float):
    """A copy of the net without the readings that pandapower takes for bad."""
    from pandapower.estimation import remove_bad_data

    net = copy.deepcopy(net)
    remove_bad_data(net, init="flat", tolerance=1e-6, rn_max_threshold=threshold)
    return net


def power_grid_model(model: ssopt.ACModel) -> Callable[[np.ndarray], np.ndarray]:
    """Its Newton-Raphson estimator, built once, for the meters of `scada_meters`."""
    import power_grid_model as pgm

    net, meters = model.net, model.meters
    buses, branches = net.buses, net.branches.query("in_service")
    n, own, count = len(buses), np.arange(len(buses)), 0

    def table(kind: str, size: int, **columns) -> dict:
        nonlocal count
        array = pgm.initialize_array("input", kind, size)
        array["id"], count = count + np.arange(size), count + size
        for name, values in columns.items():
            array[name] = values
        return {kind: array}

    # A rated 1000 V on its own base of 1 MVA makes an ohm one per unit.
    volts, watts, reference = 1e3, 1e6, np.flatnonzero(buses["type"] == "ref")
    data = table("node", n, u_rated=volts)
    data |= table(
        "generic_branch", len(branches), from_node=net.positions(branches["from_bus"]),
        to_node=net.positions(branches["to_bus"]), from_status=1, to_status=1, r1=branches["r"],
        x1=branches["x"], g1=branches["g"], b1=branches["b"], k=branches["ratio"],
        theta=np.radians(branches["shift"]), sn=watts,
    )  # fmt: skip
    data |= table("shunt", n, node=own, status=1, g1=buses["gs"], b1=buses["bs"], g0=0, b0=0)
    data |= table("sym_load", n, node=own, status=1, type=0, p_specified=0, q_specified=0)
    data |= table("source", 1, node=reference, status=1, u_ref=1)
    vm, p, q = (np.flatnonzero(meters.type == kind) for kind in ("vm", "p", "q"))
    terminal = pgm.MeasuredTerminalType
    data |= table("sym_voltage_sensor", n, measured_object=own, u_measured=volts,
                  u_sigma=volts * meters.sigma[vm])  # fmt: skip
    data |= table(
        "sym_power_sensor", len(p), measured_object=np.arange(len(p)), p_measured=0, q_measured=0,
        measured_terminal_type=np.repeat([terminal.node, terminal.branch_from], [n, len(branches)]),
        p_sigma=watts * meters.sigma[p], q_sigma=watts * meters.sigma[q],
    )  # fmt: skip
    peer = pgm.PowerGridModel(data)
    update = {kind: pgm.initialize_array("update", kind, len(data[kind]))
              for kind in ("sym_voltage_sensor", "sym_power_sensor")}  # fmt: skip
    for kind, array in update.items():
        array["id"] = data[kind]["id"]
    turn = np.radians(buses["va"].iloc[reference[0]])

    def estimate(z: np.ndarray) -> np.ndarray:
        update["sym_voltage_sensor"]["u_measured"] = volts * z[vm]
        update["sym_power_sensor"]["p_measured"] = watts * z[p]
        update["sym_power_sensor"]["q_measured"] = watts * z[q]
        peer.update(update_data=update)
        node = peer.calculate_state_estimation(
            calculation_method="newton_raphson", error_tolerance=1e-6,
            output_component_types=["node"],
        )["node"]  # fmt: skip
        return node["u_pu"] * np.exp(1j * (node["u_angle"] - node["u_angle"][reference] + turn))

    return estimate
