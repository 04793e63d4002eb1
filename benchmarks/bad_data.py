"""Normalised residuals and the removal of bad data, on the AC model."""

import time
import warnings
from collections.abc import Iterator

import numpy as np
from grids import LARGE, close, network, scada_model
from harness import Row, in_own_process, ms, side_by_side
from peers import pandapower_case, pandapower_cleaning, pandapower_voltages

import ssopt

# Among tens of thousands of readings, hundreds pass 3 sigmas by chance, and none passes this.
THRESHOLD = 5.5


def _clean_fifty() -> tuple[int, int, float]:
    model = scada_model(network(LARGE[1]))
    z, rng = ssopt.simulate(model).z[0], np.random.default_rng(0)
    bad = rng.choice(model.n_meters, 50, replace=False)
    z[bad] += rng.choice([-1, 1], 50) * rng.uniform(20, 100, 50) * model.sigma[bad]
    began = time.perf_counter()
    estimate = ssopt.WLS(model, solver="direct", bad_data=True, bad_data_threshold=THRESHOLD).step(
        z
    )
    seconds, removed = time.perf_counter() - began, estimate.suspects["meter"]
    if not estimate.chi_square(0.9999).passed:
        raise AssertionError("The cleaned readings do not fit.")
    return int(removed.isin(bad).sum()), len(removed), seconds


def _residuals() -> Row:
    model = scada_model(network(LARGE[1]))
    cold, residuals = [], []
    for z in ssopt.simulate(model, 5).z:
        began = time.perf_counter()
        estimate = ssopt.WLS(model, solver="direct").step(z)
        solved = time.perf_counter()
        if not 0.95 < np.nanmean(estimate.normalised_residual**2) < 1.05:
            raise AssertionError("The normalised residuals do not have unit variance.")
        cold.append(solved - began)
        residuals.append(time.perf_counter() - solved)
    times = np.median(residuals), np.median(cold)
    name = f"All normalised residuals, against a cold direct estimate, {LARGE[1]}"
    return Row(name, times[0] / times[1], "x the time", ("<=", 5), ms(*times))


def _against_pandapower(case: str) -> Row:
    peer = pandapower_case(case)
    table = peer.measurement
    flows = table.index[table["element_type"] == "line"]
    bad = np.random.default_rng(0).choice(flows, 5, replace=False)
    table.loc[bad, "value"] += 30 * table.loc[bad, "std_dev"]
    net = ssopt.load_case(peer)
    data = ssopt.read_measurements(peer, net)

    def ours(_) -> np.ndarray:
        model = ssopt.ACModel(net, data.meters)
        wls = ssopt.WLS(model, solver="direct", bad_data=True, bad_data_threshold=THRESHOLD)
        return model.phasors(wls.step(data.z[0]).x)

    theirs, own = side_by_side(
        lambda _: pandapower_voltages(pandapower_cleaning(peer, THRESHOLD)), ours, inputs=[0],
        agree=close(1e-6), warm=0,
    )  # fmt: skip
    name = f"Removing 5 gross errors, direct, against pandapower, {case}"
    return Row(name, theirs / own, "x faster", (">=", 20), ms(own, theirs))


def run(peer_case: str = LARGE[0]) -> Iterator[Row]:
    warnings.simplefilter("ignore", ssopt.SsoptWarning)
    (found, removed, seconds), peak = in_own_process(_clean_fifty)
    yield Row(f"Cleaning 50 gross errors, {LARGE[1]}: peak memory", peak, "GB", ("<=", 1),
              f"{found} of the 50 among {removed} removed, in {ms(seconds)}")  # fmt: skip
    yield _residuals()
    yield _against_pandapower(peer_case)
