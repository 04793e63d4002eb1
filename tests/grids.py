"""Networks and models that many tests use."""

from functools import cache

import cvxpy as cp
import numpy as np

import ssopt

PAPER_PMUS = [2, 4, 6, 7, 9, 13]
PAPER_BOUNDS = {"v_re": (0.9, 1.2), "v_im": (-0.35, 0.01)}

case = cache(ssopt.load_case)


@cache
def paper_model():
    return ssopt.PMUModel(case("ieee14"), ssopt.pmu_meters(case("ieee14"), PAPER_PMUS))


@cache
def awkward():
    """Taps, phase shifters, shunts, parallel and open branches, two islands and odd numbering.

    Neither reference bus comes first, and neither is at angle zero.
    """
    buses = {
        "bus": [40, 7, 300, 12, 5, 99, 61, 60, 8],
        "type": ["pq", "pv", "ref", "pq", "pq", "pq", "pq", "ref", "isolated"],
        "pd": [0.5, 0.2, 0, 0.6, 0, 0.3, 0.4, 0, 0],
        "qd": [0.2, 0.1, 0, 0.1, 0, 0.1, 0.1, 0, 0],
        "gs": [0.03, 0, 0, 0, 0.02, 0, 0, 0, 0],
        "bs": [0, 0, 0.05, 0.15, 0, 0, 0, 0, 0],
        "va": [20, 20, 25, 20, 20, -128, -40, -35, 0],
    }
    columns = "from_bus", "to_bus", "r", "x", "b", "ratio", "shift", "in_service"
    rows = [
        (300, 7, 0.01, 0.06, 0.05, 1, 0, True),
        (7, 300, 0.02, 0.09, 0.03, 1, 0, True),
        (300, 40, 0.03, 0.12, 0.04, 1, 0, True),
        (7, 40, 0.01, 0.1, 0, 0.97, 4, True),
        (40, 12, 0.02, 0.1, 0.02, 1, 0, False),
        (40, 12, 0.03, 0.15, 0.02, 1, 0, True),
        (7, 5, 0, 0.08, 0, 1.04, -3, True),
        (5, 12, 0.01, 0.05, 0.01, 1, 0, True),
        (12, 99, 0.005, 0.1, 0, 0.98, 150, True),
        (60, 61, 0.02, 0.1, 0.02, 1, 0, True),
    ]
    generators = {"bus": [300, 7, 60], "pg": [0, 0.7, 0], "vg": [1.04, 1.02, 1.01]}
    return ssopt.Network(
        buses, dict(zip(columns, zip(*rows, strict=True), strict=True)), generators
    )


def every_meter(net):
    """Each type of meter at each place where it can be."""
    ends = ssopt.scada_meters(net, flows="both")
    real = ssopt.pmu_meters(net) + ssopt.pmu_meters(net, sigma_angle=0.003)
    injected = [ssopt.Meters(kind, net.bus_numbers, 0.01) for kind in ("i_re", "i_im")]
    return ends + real + injected[0] + injected[1]


def grid_model(kind, net=None, **options):
    net = case("ieee14") if net is None else net
    scada = ssopt.scada_meters(net)
    if kind == "dc":
        return ssopt.DCModel(net, scada[scada.of_type("p")], **options)
    if kind in ("pmu", "polar"):
        angle = 0.003 if kind == "polar" else None
        return ssopt.PMUModel(net, ssopt.pmu_meters(net, sigma_angle=angle), **options)
    if kind == "hybrid":
        scada += ssopt.pmu_meters(net, ssopt.place_pmus(net), sigma_angle=0.003)
    return ssopt.ACModel(net, scada, **options)


class LogCosh(ssopt.losses.Loss):
    def expression(self, u):
        return cp.logistic(2 * u) - u - np.log(2)

    def value(self, u):
        return np.logaddexp(u, -u) - np.log(2)

    def weight(self, u):
        return np.tanh(u) / u


def errors(x, truth):
    """Each frame's root mean square error."""
    return np.sqrt(((x - truth) ** 2).mean(axis=-1))


def dense_wls(model, z):
    used = ~np.isnan(z)
    A = model.H.toarray()[used] / model.sigma[used, None]
    return np.linalg.lstsq(A, (z - getattr(model, "offset", 0))[used] / model.sigma[used])[0]


def feeder(seed, stiffest=1.0):
    """A radial feeder on a random base, with transformers of any vector group and idle buses.

    A fifth of its branches have `stiffest` times the usual impedance. Returns it and its base.
    """
    rng = np.random.default_rng(seed)
    n, base, r_over_x = int(rng.integers(4, 30)), 10 ** rng.uniform(-2, 2), rng.uniform(0.1, 4)
    ends = np.array([[rng.integers(max(0, k - 3), k), k] for k in range(1, n)])
    x = rng.uniform(0.2, 1, n - 1) * 0.01 / base / np.hypot(1, r_over_x)
    x *= np.where(rng.random(n - 1) < 0.2, stiffest, 1)
    transformer, idle = rng.random(n - 1) < 0.2, np.r_[False, rng.random(n - 1) < 0.3]
    load = np.r_[0, rng.uniform(-0.3, 1, n - 1)] * ~idle * base * 8 / n**1.3
    buses = {"bus": range(n), "type": ["ref"] + ["pq"] * (n - 1), "pd": load, "qd": load / 3}
    branches = dict(zip(("from_bus", "to_bus"), rng.permuted(ends, axis=1).T, strict=True))
    branches |= {"r": r_over_x * x, "x": x, "b": 0.003 * base * ~transformer}
    branches["shift"] = transformer * rng.choice([30, 90, 150, 180, -150, 330], n - 1)
    branches["ratio"] = np.where(transformer, rng.uniform(0.96, 1.04, n - 1), 1)
    auxiliary = idle & (rng.random(n) < 0.5)
    return ssopt.Network(buses | {"auxiliary": auxiliary}, branches, {"bus": [0]}), base


def line(load, r=0.01, x=0.15, **branch):
    """Two buses, with a load of P + jQ at the second."""
    buses = {"bus": [1, 2], "type": ["ref", "pq"], "pd": [0, load.real], "qd": [0, load.imag]}
    ends = {"from_bus": [1], "to_bus": [2], "r": r, "x": x}
    return ssopt.Network(buses, ends | branch, {"bus": [1]})


def exact(model):
    """The readings without noise, and the power flow's state."""
    data = ssopt.simulate(model, noise="none")
    return data.z[0], data.x[0]
