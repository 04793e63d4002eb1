"""A seeded radial feeder that ssopt and power-grid-model can both state."""

import numpy as np

import ssopt

KV, HERTZ = 12.47, 50.0
VOLTS = 1e3 * KV / 3**0.5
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


class PowerGridModel:
    """Its asymmetric Newton-Raphson estimator, built once, and ssopt's `model` of the same problem.

    The meters are every voltage magnitude, and P and Q of every load and of the source. With no
    angle meter, power-grid-model reads the source's angles as nominal, with its best meter's sigma.
    So the model has those three readings too, at the end.
    """

    def __init__(self, net: ssopt.Feeder, sigma_v: float = 0.002, sigma_kw: float = 1.0) -> None:
        import power_grid_model as pgm

        meters = ssopt.scada_meters(net, sigma_v, sigma_kw / 1e3, flows="none")
        angles = ssopt.Meters("va", 0, sigma_v, phase=[*"abc"])
        self.model, count = ssopt.FeederModel(net, meters + angles), 0
        n, lines, terminal = net.n_buses, net.lines, pgm.MeasuredTerminalType

        def table(kind: str, size: int, **columns) -> dict:
            nonlocal count
            array = pgm.initialize_array("input", kind, size)
            array["id"], count = count + np.arange(size), count + size
            for name, values in columns.items():
                array[name] = values
            return {kind: array}

        data, per_km = table("node", n, u_rated=1e3 * KV), {}
        for k, (r, x, b) in zip("10", CODE.values(), strict=True):
            per_km |= {f"r{k}": r, f"x{k}": x, f"c{k}": 1e-6 * b / (2 * np.pi * HERTZ)}
        data |= table(
            "line", n - 1, from_node=lines["from_bus"].astype(int),
            to_node=lines["to_bus"].astype(int), from_status=1, to_status=1, tan1=0, tan0=0,
            **{name: value * lines["length"] for name, value in per_km.items()},
        )  # fmt: skip
        loaded = net.loads["bus"].astype(int).unique()
        data |= table("source", 1, node=0, status=1, u_ref=1.03)
        data |= table("asym_load", len(loaded), node=loaded, status=1, type=0)
        data |= table("asym_voltage_sensor", n, measured_object=range(n), u_measured=VOLTS,
                      u_sigma=VOLTS * sigma_v)  # fmt: skip
        data |= table(
            "asym_power_sensor", len(loaded) + 1,
            measured_object=np.r_[data["source"]["id"], data["asym_load"]["id"]],
            measured_terminal_type=[terminal.source] + [terminal.load] * len(loaded),
            p_measured=0, q_measured=0, p_sigma=1e3 * sigma_kw, q_sigma=1e3 * sigma_kw,
        )  # fmt: skip
        self._peer = pgm.PowerGridModel(data, system_frequency=HERTZ)
        self._watts = np.r_[1e6, np.full(len(loaded), -1e6)][:, None]
        self._rows = [
            np.flatnonzero(meters.type == kind).reshape(-1, 3) for kind in ("vm", "p", "q")
        ]
        self._update = {kind: pgm.initialize_array("update", kind, len(data[kind]))
                        for kind in ("asym_voltage_sensor", "asym_power_sensor")}  # fmt: skip
        for kind, array in self._update.items():
            array["id"] = data[kind]["id"]

    def frames(self, count: int) -> np.ndarray:
        """The loads fall by 0.01% a frame."""
        z = ssopt.simulate(self.model, count, loads=1 - 1e-4 * np.arange(count)).z
        z[:, -3:] = np.radians([0, -120, 120])
        return z

    def estimate(self, z: np.ndarray) -> np.ndarray:
        """The nodes' voltages, with the first at the angle zero."""
        (vm, p, q), (voltages, powers) = self._rows, self._update.values()
        voltages["u_measured"] = VOLTS * z[vm]
        powers["p_measured"], powers["q_measured"] = self._watts * z[p], self._watts * z[q]
        self._peer.update(update_data=self._update)
        node = self._peer.calculate_state_estimation(
            symmetric=False, calculation_method="newton_raphson", error_tolerance=1e-6,
            output_component_types=["node"],
        )["node"]  # fmt: skip
        return (node["u_pu"] * np.exp(1j * (node["u_angle"] - node["u_angle"][0, 0]))).ravel()
