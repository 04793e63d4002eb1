"""The relaxations' accuracy on outside networks, and their time and memory by grid size."""

import time
from collections.abc import Iterator

import numpy as np
from grids import LARGE, close, network, scada_model
from harness import Row, in_own_process, ms, side_by_side

import ssopt

IEEE = ("ieee14", "ieee30", "ieee57", "ieee118", "ieee300")
MESHED = ("case24_ieee_rts", "case39", "case60nordic", "case89pegase", "case145")
SYNTHETIC = ("case_ACTIVSg200", "case_ACTIVSg500")
RADIAL = ("case33bw", "case69", "case85", "case141", "case533mt_hi")
FRAMES = 3


def _accuracy(kind: str) -> Iterator[Row]:
    """Every other case has its zero injections."""
    cases, found = (*IEEE, LARGE[0], *MESHED, *SYNTHETIC, *RADIAL), []
    for k, case in enumerate(cases):
        net = network(case)
        model = ssopt.ACModel(net, ssopt.scada_meters(net), zero_injection=bool(k % 2))
        data, estimator = ssopt.simulate(model, FRAMES), ssopt.Relaxation(model, kind)
        V, exact = model.phasors(data.x[0]), estimator.step(model.measure(data.x[0]))
        ours = [estimator.step(z) for z in data.z]
        wls = [ssopt.WLS(model, solver="direct").step(z) for z in data.z]
        states = [e.x for e in ours], [e._relaxed.x for e in ours], [e.x for e in wls]
        fit, angles, best = (np.linalg.norm([model.phasors(x) - V for x in xs]) for xs in states)
        bounds = [a.lower_bound / b.objective for a, b in zip(ours, wls, strict=True)]
        off = np.abs(model.phasors(exact.x) - V).max()
        found.append((off, fit / best, angles / best, max(bounds), -min(bounds)))
    for name, values, unit, target in zip(
        ("error from exact readings", "error over WLS's", 'the same with recovery="angles"',
         "bound over WLS's cost, highest", "the same, lowest"),
        np.transpose(found),
        ("p.u.", "x", "x", "x", "x"),
        (("<=", 1e-5), ("<=", 1.5), None, ("<=", 1), None),
        strict=True,
    ):  # fmt: skip
        worst, median = cases[values.argmax()], np.median(abs(values))
        detail = f"on {worst}, of {len(cases)} cases; median {median:.2g}"
        yield Row(f"{kind.upper()}, {name}", abs(values.max()), unit, target, detail)


def _cold_and_next(case: str, kind: str) -> list[float]:
    model, times = scada_model(network(case)), []
    frames = ssopt.simulate(model, 4).z
    ssopt.make_solver("cvxpy")  # which imports cvxpy
    began = time.perf_counter()
    estimator = ssopt.Relaxation(model, kind)
    for z in frames:
        estimator.step(z)
        times.append(time.perf_counter() - began)
        began = time.perf_counter()
    return [times[0], float(np.median(times[1:]))]


def run() -> Iterator[Row]:
    model = scada_model(network(LARGE[0]))
    socp, wls = side_by_side(
        lambda z: ssopt.Relaxation(model, "socp").step(z).x,
        lambda z: ssopt.WLS(model).step(z).x,
        inputs=ssopt.simulate(model, 12).z,
        agree=close(1e-3),
    )
    yield Row(
        f"SOCP, cold, {LARGE[0]}", socp / wls, "x default WLS's time", ("<=", 10), ms(socp, wls)
    )
    sizes = [("socp", case) for case in LARGE] + [
        ("sdp", c) for c in (*IEEE[::3], IEEE[4], LARGE[0])
    ]
    for kind, case in sizes:
        times, peak = in_own_process(_cold_and_next, case, kind)
        target = ("<=", 1) if (kind, case) == ("socp", LARGE[0]) else None
        yield Row(f"{kind.upper()}, {case}", peak, "GB", target, f"cold / next: {ms(*times)}")
    for kind in ("socp", "sdp"):
        yield from _accuracy(kind)
