"""AC WLS, with all magnitudes, injections and from-end flows, against two peers."""

import time
from collections.abc import Iterator

import numpy as np
from grids import HUGE, LARGE, close, network, scada_model
from harness import Row, in_own_process, ms, side_by_side
from peers import pandapower_case, pandapower_estimate, power_grid_model

import ssopt


def _cold(model: ssopt.ACModel, z: np.ndarray, solver: str | None) -> np.ndarray:
    """A new estimator, so that no start, ordering or factor is kept."""
    return model.phasors(ssopt.WLS(model, solver=solver).step(z).x)


def _against_pandapower() -> Iterator[Row]:
    peer = pandapower_case(LARGE[0])
    net = ssopt.load_case(peer)
    data = ssopt.read_measurements(peer, net)

    def ours(solver: str | None):
        # pandapower builds its model in every call, so ours is built in every call too.
        return lambda _: _cold(ssopt.ACModel(net, data.meters), data.z[0], solver)

    theirs, default, direct = side_by_side(
        lambda _: pandapower_estimate(peer), ours(None), ours("direct"), inputs=range(8),
        agree=close(1e-6),
    )  # fmt: skip
    for name, own, target in (("default (cvxpy)", default, 3), ("direct, cold", direct, 20)):
        label = f"{name}, against pandapower, {LARGE[0]}"
        yield Row(label, theirs / own, "x faster", (">=", target), ms(own, theirs))


def _against_power_grid_model(case: str) -> Iterator[Row]:
    most, least = (2, 4) if case == LARGE[0] else (5, 3)
    model = scada_model(network(case))
    frames = ssopt.simulate(model, 24, loads={0: 1.0, 23: 0.9977}).z  # 0.01% a frame
    peer, stream = power_grid_model(model), ssopt.WLS(model, solver="direct")
    theirs, cold, warm = side_by_side(
        peer, lambda z: _cold(model, z, "direct"), lambda z: model.phasors(stream.step(z).x),
        inputs=frames, agree=close(1e-6),
    )  # fmt: skip
    yield Row(f"direct, cold, against power-grid-model, {case}", cold / theirs, "x the time",
              ("<=", most), ms(cold, theirs))  # fmt: skip
    yield Row(f"direct, in a stream, against power-grid-model, {case}", theirs / warm, "x faster",
              (">=", least), ms(warm, theirs))  # fmt: skip


def _huge() -> float:
    model = scada_model(network(HUGE))
    data = ssopt.simulate(model)
    began = time.perf_counter()
    estimate = ssopt.WLS(model, solver="direct").step(data.z[0])
    seconds = time.perf_counter() - began
    if not estimate.chi_square(0.9999).passed:
        raise AssertionError("The estimate does not fit.")
    return seconds


def run() -> Iterator[Row]:
    for case in LARGE:
        yield from _against_power_grid_model(case)
    yield from _against_pandapower()
    seconds, peak = in_own_process(_huge)
    yield Row(f"direct, cold, {HUGE}: peak memory", peak, "GB", ("<=", 4), ms(seconds))
