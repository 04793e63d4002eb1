"""The error of RMHE with Q="auto": through a fault, on the paper's walk, and on load ramps."""

import warnings
from collections.abc import Iterator

import numpy as np
from grids import network, paper_model, pmu_frames, scada_model
from harness import Row

import ssopt

EVENT, SEEDS = "ieee39-fault", 5
# Each phase's frames, and the most that its error may be, over that of one-frame Huber.
PHASES = {"quiet": (slice(30, 118), 0.7), "event": (slice(120, 150), 1.1),
          "after": (slice(150, None), 0.9)}  # fmt: skip


def _errors(results: list[ssopt.Result], runs: list[ssopt.Measurements]) -> np.ndarray:
    """Seeds by frames."""
    misses = np.array([result.x - data.x for result, data in zip(results, runs, strict=True)])
    return np.sqrt((misses**2).mean(axis=2))


def _run(estimator: ssopt.Estimator, runs: list[ssopt.Measurements]) -> np.ndarray:
    return _errors([estimator.run(data) for data in runs], runs)


def _covered(result: ssopt.Result, data: ssopt.Measurements) -> np.ndarray:
    """For each frame, the share of magnitudes and angles within their 95% intervals."""
    table, V = result.to_frame(), np.ravel([result.model.phasors(x) for x in data.x])
    misses = abs(table["vm"] - abs(V)), abs(table["va"] - np.degrees(np.angle(V)))
    inside = np.array(misses) < 1.96 * table[["vm_std", "va_std"]].to_numpy().T
    return inside.reshape(2, len(data.x), -1).mean(axis=(0, 2))


def _event(redundant: bool) -> Iterator[Row]:
    net = network(EVENT)
    buses = ssopt.place_pmus(net, redundant=redundant)
    model = ssopt.PMUModel(net, ssopt.pmu_meters(net, buses, 0.002, 0.002))
    runs = [ssopt.simulate(model, seed=seed, outliers=0.03, truth=EVENT) for seed in range(SEEDS)]
    tracker = ssopt.RMHE(model, Q="auto", solver="direct")
    results = [tracker.run(data, error_bars=True) for data in runs]
    ours, huber = _errors(results, runs), _run(ssopt.MEstimator(model, solver="direct"), runs)
    fixed = _run(ssopt.RMHE(model, solver="direct"), runs)
    covered = 100 * np.array(list(map(_covered, results, runs)))
    for name, (frames, most) in PHASES.items():
        label, unit = f"{len(buses)} PMUs, {name}", huber[:, frames].mean()
        yield Row(f"{label}: error against Huber", ours[:, frames].mean() / unit, "x", ("<=", most),
                  f"with the default Q: {fixed[:, frames].mean() / unit:.3g}")  # fmt: skip
        for target in ((">=", 90), ("<=", 99)):
            yield Row(f"{label}: within 95% intervals", covered[:, frames].mean(), "%", target)
    yield Row(f"{len(buses)} PMUs, worst frame, against Huber's", ours.max() / huber.max(), "x",
              ("<=", 1.5), f"with the default Q: {fixed.max() / huber.max():.3g}")  # fmt: skip


def _example_3() -> Iterator[Row]:
    model, bounds = paper_model(), {"v_re": (0.9, 1.2), "v_im": (-0.35, 0.01)}
    a = np.where(model.meters.of_type("v_re", "v_im"), 2.5, 3.0)
    options = {"loss": ssopt.losses.Hampel(a, a + 1, a + 2), "bounds": bounds, "solver": "direct"}
    runs = [pmu_frames(model, 60, seed, bounds=bounds) for seed in range(100, 140)]
    for window in (3, 1):
        learnt, told = (
            _run(ssopt.RMHE(model, window, Q, **options), runs).mean() for Q in ("auto", 1e-6)
        )
        yield Row(f"Example 3, window {window}, against the true Q", 100 * (learnt / told - 1),
                  "% more AMSE", ("<=", 5) if window == 3 else None)  # fmt: skip


def _loads() -> Iterator[Row]:
    loads = {0: 1, 30: 1, 60: 1.15, 79: 1.15, 80: 1, 99: 1, 100: 1.02}
    for case in ("ieee14", "ieee118"):
        model = scada_model(network(case))
        runs = [ssopt.simulate(model, 120, seed, 0.03, loads=loads) for seed in range(SEEDS)]
        ours = _run(ssopt.RMHE(model, Q="auto", solver="direct"), runs)
        huber = _run(ssopt.MEstimator(model, solver="direct"), runs)
        spans = (errors.reshape(SEEDS, -1, 5).mean(axis=(0, 2)) for errors in (ours, huber))
        yield Row(f"AC, {case}, the worst five frames against Huber", np.divide(*spans).max(), "x",
                  ("<=", 1.1), f"all frames: {ours.mean() / huber.mean():.2f}")  # fmt: skip


def run() -> Iterator[Row]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssopt.SsoptWarning)  # of the fault's voltages, and of lag
        for part in (_event(True), _event(False), _example_3(), _loads()):
            yield from part
