"""The models and readings that the benchmarks share."""

import warnings
from functools import cache

import numpy as np

import ssopt

LARGE = ("case1354pegase", "case9241pegase")
HUGE = "case_ACTIVSg70k"


@cache
def network(case: str) -> ssopt.Network:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssopt.SsoptWarning)  # the notice about DC lines
        return ssopt.load_case(case)


@cache
def pmu_model(case: str) -> ssopt.PMUModel:
    """PMUs at a minimum placement."""
    net = network(case)
    return ssopt.PMUModel(net, ssopt.pmu_meters(net, ssopt.place_pmus(net)))


def paper_model() -> ssopt.PMUModel:
    net = network("ieee14")
    return ssopt.PMUModel(net, ssopt.pmu_meters(net, [2, 4, 6, 7, 9, 13]))


def pmu_frames(model: ssopt.PMUModel, frames: int, seed: int = 0, **options) -> ssopt.Measurements:
    """The paper's Example 3: 3% outliers, and a state that walks by 1e-3 a frame."""
    return ssopt.simulate(model, frames, seed, outliers=0.03, drift=1e-3, **options)


def scada_model(net: ssopt.Network) -> ssopt.ACModel:
    """All magnitudes, injections and from-end flows."""
    return ssopt.ACModel(net, ssopt.scada_meters(net))


def close(tolerance: float):
    return lambda first, *others: all(np.abs(first - x).max() <= tolerance for x in others)
