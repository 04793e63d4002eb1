"""Three-phase feeders: speed against power-grid-model, and accuracy against OpenDSS.

The second part needs the IEEE feeders in OpenDSS's format: set IEEE_FEEDERS to a copy of the folder
IEEETestCases of the repository dss-extensions/electricdss-tst.
"""

import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from grids import close
from harness import Row, in_own_process, ms, side_by_side
from opendss import Solved
from radial import PowerGridModel, radial_feeder

import ssopt

FILES = {
    "4-node, delta-wye": "4Bus-DY-Bal/4Bus-DY-Bal.DSS",
    "4-node, wye-delta": "4Bus-YD-Bal/4Bus-YD-Bal.DSS",
    "13-node": "13Bus/IEEE13Nodeckt.dss",
    "37-node": "37Bus/ieee37.dss",
    "123-node": "123Bus/IEEE123Master.dss",
    "8500-node": "8500-Node/Master-unbal.dss",
}
FRAMES, TRIALS = 600, 10


def _against_power_grid_model() -> Iterator[Row]:
    peer = PowerGridModel(radial_feeder(3000))
    frames = peer.frames(24)

    def ours(estimator: ssopt.WLS, z: np.ndarray) -> np.ndarray:
        V = peer.model.phasors(estimator.step(z).x)
        return V * np.exp(-1j * np.angle(V[0]))

    stream = ssopt.WLS(peer.model, solver="direct")
    theirs, cold, warm = side_by_side(
        peer.estimate, lambda z: ours(ssopt.WLS(peer.model, solver="direct"), z),
        lambda z: ours(stream, z), inputs=frames, agree=close(1e-6),
    )  # fmt: skip
    name = "against power-grid-model, 3,000 buses"
    yield Row(f"direct, cold, {name}", cold / theirs, "x the time", ("<=", 3), ms(cold, theirs))
    yield Row(
        f"direct, in a stream, {name}", theirs / warm, "x faster", (">=", 1), ms(warm, theirs)
    )


def _coverage(model: ssopt.Model, z: np.ndarray, true: np.ndarray) -> float:
    """Of vm and va. The bars hardly change with the noise, so one frame's serve for all."""
    estimator = ssopt.WLS(model, solver="direct")
    noisy = z + model.sigma * np.random.default_rng(0).standard_normal((FRAMES, len(z)))
    bars = estimator.step(noisy[0]).error_bars[["vm_std", "va_std"]].to_numpy()
    inside, free = 0, bars > 1e-9
    for frame in noisy:
        miss = estimator.step(frame).voltages[["vm", "va"]].to_numpy() - true
        inside += np.count_nonzero((np.abs((miss + 180) % 360 - 180) <= 1.96 * bars)[free])
    return 100 * inside / (FRAMES * free.sum())


def _rejections(model: ssopt.Model, z: np.ndarray, name: str, trials: int) -> tuple[int, float]:
    """Errors of 20 sigma that are flagged, on meters whose residual shows 70% of an error."""
    random = np.random.default_rng(1)
    fit = ssopt.WLS(model, solver="direct").step(z + model.sigma * random.standard_normal(len(z)))
    shown = (fit.residual / model.sigma / fit.normalised_residual) ** 2
    estimator, found, began = ssopt.make_estimator(name, model), 0, time.perf_counter()
    for meter in random.choice(np.flatnonzero(shown > 0.7), trials):
        errors = random.standard_normal(len(z))
        errors[meter] += 20
        found += estimator.step(z + model.sigma * errors).flagged[meter]
    return found, (time.perf_counter() - began) / trials


def _against_opendss(name: str, path: Path) -> Iterator[Row]:
    net, solved = ssopt.load_case(path), Solved(path)
    flow = ssopt.power_flow(net)
    yield Row(f"{name}: power flow", solved.error(flow), "p.u.", ("<=", 1e-6))
    for kind in ("phasors", "P, Q and magnitudes"):
        data = ssopt.read_measurements(solved.readings(net, kind == "phasors"), net)
        model, z, title = ssopt.FeederModel(net, data.meters), data.z[0], f"{name}, {kind}"
        fits = [ssopt.WLS(model, solver=solver).step(z) for solver in (None, "direct")]
        errors = [solved.error(fit.voltages) for fit in fits]
        detail = f"{len(z)} meters; " + ", ".join(
            f"{fit.solver} {error:.1e} in {ms(fit.setup_time + fit.solve_time)}"
            for fit, error in zip(fits, errors, strict=True)
        )
        yield Row(f"{title}: exact readings", max(errors), "p.u.", ("<=", 1e-6), detail)
        share = _coverage(model, z, solved.table(flow.index).to_numpy())
        yield Row(
            f"{title}: 95% intervals miss by", abs(share - 95), "%", ("<=", 2), f"{share:.1f}%"
        )
        trials = TRIALS if net.n_nodes < 1000 else 3
        for estimator in ("lav", "hampel", "rmhe"):
            found, seconds = _rejections(model, z, estimator, trials)
            yield Row(
                f"{title}: {estimator} rejects", found, f"of {trials}", (">=", trials), ms(seconds)
            )


def _largest(path: Path) -> float:
    net = ssopt.load_case(path)
    model = ssopt.FeederModel(net, ssopt.scada_meters(net))
    z, began = ssopt.simulate(model).z[0], time.perf_counter()
    if ssopt.WLS(model, solver="direct").step(z).error_bars["vm_std"].isna().any():
        raise AssertionError("The estimate has no error bars.")
    return time.perf_counter() - began


def run() -> Iterator[Row]:
    yield from _against_power_grid_model()
    if not (folder := os.environ.get("IEEE_FEEDERS")):
        print("IEEE_FEEDERS is not set, so the IEEE feeders are left out.")
        return
    seconds, peak = in_own_process(_largest, Path(folder, FILES["8500-node"]))
    yield Row(
        "8500-node, read and estimated with error bars: peak memory",
        peak,
        "GB",
        ("<=", 1),
        ms(seconds),
    )
    with warnings.catch_warnings(action="ignore", category=ssopt.SsoptWarning):
        for name, file in FILES.items():
            yield from _against_opendss(name, Path(folder, file))
