"""Robust PMU frames with `direct`, in units of one bare refactorisation and solve."""

import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import qdldl
import scipy.sparse as sp
from grids import HUGE, LARGE, pmu_frames, pmu_model
from harness import Row, in_own_process, ms

import ssopt

Q, WINDOW = 1e-6, 3
_WARM = 8  # frames, in which the window fills and its matrices are ordered

Make = Callable[[ssopt.PMUModel], ssopt.Estimator]


def unit(case: str) -> Callable[[], float]:
    """What times the unit: qdldl's update and solve of the gain matrix, the median of five."""
    model = pmu_model(case)
    A = sp.diags_array(1 / model.sigma) @ model.H
    gain, g = sp.csc_matrix(sp.triu(A.T @ A)), np.ones(model.n_states)
    factor = qdldl.Solver(gain, upper=True)

    def once() -> None:
        factor.update(gain, upper=True)
        factor.solve(g)

    return lambda: statistics.median(_seconds(once) for _ in range(5))


def _seconds(work: Callable[[], object]) -> float:
    began = time.thread_time()
    work()
    return time.thread_time() - began


def _stream(case: str, make: Make, frames: int) -> Callable[[], float]:
    """What times the next of so many frames, after the first few."""
    model = pmu_model(case)
    estimator, readings = make(model), iter(pmu_frames(model, _WARM + frames).z)

    def timed() -> float:
        with warnings.catch_warnings(action="ignore", category=ssopt.SsoptWarning):
            return _seconds(partial(estimator.step, next(readings)))

    for _ in range(_WARM):
        timed()
    return timed


def _in_turns(first: Callable[[], float], second: Callable[[], float], count: int) -> np.ndarray:
    """The median of the ratio, and of each one's seconds."""
    seconds = np.array([(first(), second()) for _ in range(count)]).T
    return np.median([seconds[0] / seconds[1], *seconds], axis=1)


def in_units(name: str, make: Make, target: float, frames: int = 40, case: str = LARGE[1]) -> Row:
    """A frame's cost, with the unit timed right after each frame."""
    ratio, *seconds = _in_turns(_stream(case, make, frames), unit(case), frames)
    return Row(f"{name}, direct, {case}", ratio, "units", ("<=", target), ms(*seconds))


def _hampel(model: ssopt.PMUModel) -> ssopt.Estimator:
    return ssopt.MEstimator(model, ssopt.losses.Hampel(), solver="direct")


def _rmhe(model: ssopt.PMUModel, **options) -> ssopt.Estimator:
    return ssopt.RMHE(model, WINDOW, Q, solver="direct", **options)


def _learning(model: ssopt.PMUModel) -> ssopt.Estimator:
    return ssopt.RMHE(model, 1, "auto", solver="direct")


def _ratio(cases: tuple[str, str], make: Make, frames: int) -> np.ndarray:
    return _in_turns(*(_stream(case, make, frames) for case in cases), frames)


def _huge_stream(make: Make) -> None:
    _stream(HUGE, make, 0)


def run() -> Iterator[Row]:
    yield in_units("Hampel, one frame", _hampel, 35)
    yield in_units('RMHE, window 1, Q="auto"', _learning, 45)
    yield in_units("RMHE, window 3", _rmhe, 200)
    ratio, *seconds = _ratio(("ieee118", "ieee300"), _rmhe, 300)
    label = "RMHE, direct: ieee118 (exact arrival cost) against ieee300 (sparse)"
    yield Row(label, ratio, "x the time", ("<=", 1), ms(*seconds))
    growth = pmu_model(HUGE).n_states / pmu_model(LARGE[1]).n_states
    ratio, *seconds = _in_turns(unit(HUGE), unit(LARGE[1]), 20)
    yield Row(f"The unit, from {LARGE[1]} to {HUGE}", ratio, "x the time", None, ms(*seconds))
    # A restart would make the windows differ in length.
    auto = 'RMHE, Q="auto"', _learning
    for name, make in (("Hampel", _hampel), auto, ("RMHE", partial(_rmhe, restart=False))):
        ratio, *seconds = _ratio((HUGE, LARGE[1]), make, 8)
        label = f"{name}, direct, from {LARGE[1]} to {HUGE}"
        yield Row(label, ratio, "x the time", ("<=", round(growth, 1)), ms(*seconds))
    for name, make in (auto, ("RMHE", _rmhe)):
        peak = in_own_process(_huge_stream, make)[1]
        yield Row(f"{name}, direct, {HUGE}: peak memory", peak, "GB", ("<=", 2))
