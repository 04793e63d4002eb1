"""A seeded radial feeder that ssopt and power-grid-model can both state, and its meters."""

from collections.abc import Callable

import numpy as np
import pandas as pd

import ssopt

KV, HERTZ = 12.47, 50.0
CODE = {"positive": (0.2, 0.35, 3.0), "zero": (0.55, 1.1, 1.5)}  # ohms and microsiemens a km


def radial_feeder(buses: int, seed: int = 0, balanced: bool = False) -> ssopt.Feeder:
    """Each bus hangs on the last, or starts a lateral. Two in three have loads, 6 MW in all."""
    random = np.random.default_rng(seed)
    own = np.arange(1, buses)
    parents = np.where(random.random(len(own)) < 0.2, random.integers(0, own), own - 1)
    loaded = own[random.random(len(own)) < 2 / 3]
    kw = random.uniform(0.2, 1.8, (len(loaded), 1 if balanced else 3)) * 2000 / len(loaded)
    kw = (kw * ([1, 1, 1] if balanced else [1.2, 1, 0.8])).ravel()
    length = random.uniform(0.2, 1.8, len(own)) * 2 / buses**0.3
    return ssopt.Feeder(
        {"bus": range(buses), "base_kv": KV},
        [{"bus": 0, "vm": 1.03}],
        line_codes=[dict(zip(("entry", "r", "x", "b"), (entry, *values), strict=True), code="own")
                    for entry, values in CODE.items()],
        lines={"from_bus": parents, "to_bus": own, "code": "own", "length": length},
        loads={"bus": loaded.repeat(3), "phase": [*"abc"] * len(loaded), "kw": kw, "kvar": kw / 3},
        name=f"radial{buses}",
    )  # fmt: skip


def radial_meters(net: ssopt.Feeder, everywhere: bool) -> ssopt.Meters:
    """All that `scada_meters` gives, or forecasts with voltages at one bus in fifty.

    Either way the source has voltages and powers. The latter are power-grid-model's to leave out.
    """
    every = ssopt.scada_meters(net, sigma_injection=1e-3, sigma_flow=2e-3)
    if everywhere:
        return every
    few = every.of_type("vm") & (every.bus.astype(int) % 50 == 0)
    at_source = (every.bus == "0") & (every.to_bus == -1)
    return every[few | at_source] + ssopt.pseudo_measurements(net).meters


def power_grid_model(model: ssopt.FeederModel) -> Callable[[np.ndarray], np.ndarray]:
    """Its asymmetric Newton-Raphson estimator, built once. It gives the nodes' voltages."""
    import power_grid_model as pgm

    net, meters, count = model.net, model.meters.to_frame(), 0
    n, lines, terminal = net.n_buses, net.lines, pgm.MeasuredTerminalType
    volts, watts = 1e3 * KV / 3**0.5, 1e6 * net.base_mva

    def table(kind: str, size: int, **columns) -> dict:
        nonlocal count
        array = pgm.initialize_array("input", kind, size)
        array["id"], count = count + np.arange(size), count + size
        for name, values in columns.items():
            array[name] = values
        return {kind: array}

    def by_place(kind: str) -> pd.DataFrame:
        """The meters' numbers: a row for each place, and a column for each phase."""
        own = meters[meters["type"] == kind].reset_index()
        own[["bus", "to_bus"]] = own[["bus", "to_bus"]].astype(float).fillna(-1).astype(int)
        return own.pivot(index=["bus", "to_bus"], columns="phase", values="index")

    data, length, per_length = table("node", n, u_rated=1e3 * KV), lines["length"], {}
    for k, (r, x, b) in zip("10", CODE.values(), strict=True):
        per_length |= {f"r{k}": r, f"x{k}": x, f"c{k}": 1e-6 * b / (2 * np.pi * HERTZ)}
    data |= table(
        "line", n - 1, from_node=lines["from_bus"].astype(int), to_node=lines["to_bus"].astype(int),
        from_status=1, to_status=1, tan1=0, tan0=0,
        **{name: value * length for name, value in per_length.items()},
    )  # fmt: skip
    loaded = net.loads["bus"].astype(int).unique()
    data |= table("asym_load", len(loaded), node=loaded, status=1, type=0)
    data |= table("source", 1, node=0, status=1, u_ref=1.03)
    vm, p, q = map(by_place, ("vm", "p", "q"))
    near, far = (p.index.get_level_values(k) for k in (0, 1))
    kinds = [far >= 0, near == 0, near > 0]
    objects = [n + far - 1, data["source"]["id"], 2 * n - 1 + loaded.searchsorted(near)]
    signed = np.where(kinds[2] & ~kinds[0], -watts, watts)[:, None]
    sigma, voltmeters = model.sigma, vm.index.get_level_values(0)
    vm, p, q = vm.to_numpy(), p.to_numpy(), q.to_numpy()
    data |= table("asym_voltage_sensor", len(vm), measured_object=voltmeters,
                  u_measured=volts, u_sigma=volts * sigma[vm[:, 0]])  # fmt: skip
    data |= table(
        "asym_power_sensor", len(p), measured_object=np.select(kinds, objects),
        measured_terminal_type=np.select(kinds, [terminal.branch_from, terminal.source, terminal.load]),
        p_measured=0, q_measured=0, p_sigma=watts * sigma[p], q_sigma=watts * sigma[q],
    )  # fmt: skip
    peer = pgm.PowerGridModel(data, system_frequency=HERTZ)
    update = {kind: pgm.initialize_array("update", kind, len(data[kind]))
              for kind in ("asym_voltage_sensor", "asym_power_sensor")}  # fmt: skip
    for kind, array in update.items():
        array["id"] = data[kind]["id"]

    def estimate(z: np.ndarray) -> np.ndarray:
        update["asym_voltage_sensor"]["u_measured"] = volts * z[vm]
        update["asym_power_sensor"]["p_measured"] = signed * z[p]
        update["asym_power_sensor"]["q_measured"] = signed * z[q]
        peer.update(update_data=update)
        node = peer.calculate_state_estimation(
            symmetric=False, calculation_method="newton_raphson", error_tolerance=1e-6,
            output_component_types=["node"],
        )["node"]  # fmt: skip
        return (node["u_pu"] * np.exp(1j * (node["u_angle"] - node["u_angle"][0, 0]))).ravel()

    return estimate
