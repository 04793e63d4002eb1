"""One run: an estimator on one seed of one scenario. This is all that a worker does."""

import copy
import inspect
import pickle
import random
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ssopt.arrays import Floats, as_floats, wrap
from ssopt.errors import InputError, SsoptWarning, listing, notice
from ssopt.estimators.base import Estimator
from ssopt.estimators.clock import Clock
from ssopt.experiments.provenance import changes, versions
from ssopt.experiments.running.usercode import UserCode, describe
from ssopt.models.balanced.grid import GridModel
from ssopt.models.measurements import Measurements
from ssopt.simulation.simulate import simulate

# Warning filters, random seeds and imports belong to the process, and a Dask worker has threads.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Recipe:
    """How to build an estimator. Estimators hold solvers, so they cannot be sent themselves."""

    method: str
    options: dict[str, Any]
    code: UserCode | None

    @contextmanager
    def built(self, model: GridModel) -> Iterator[Any]:
        options = copy.deepcopy(self.options)
        if self.code is None:
            from ssopt.estimators.named import make_estimator

            yield make_estimator(self.method, model, **options)
            return
        with self.code.loaded() as make:
            estimator = make(copy.deepcopy(model), **options)
            if not hasattr(estimator, "run") and not hasattr(estimator, "step"):
                raise InputError(
                    f"{self.method} must return an object with run(z) or step(z), "
                    f"not {type(estimator).__name__}."
                )
            yield estimator


@dataclass(frozen=True)
class Trial:
    """A scenario, ready to run. `traced` are the states whose course a figure shows."""

    name: str
    model: GridModel
    simulation: dict[str, Any]
    recipes: dict[str, Recipe]
    traced: dict[str, int]
    versions: dict[str, str]


def score(packed: bytes, seed: int, label: str) -> dict[str, Any]:
    """A row of runs.parquet, from a pickled Trial."""
    with _ONE_AT_A_TIME, _blas().limit(limits=1):
        trial = _unpack(packed)
        data = _frames(packed, seed)
        assert data.x is not None
        recipe, frames, failure = trial.recipes[label], len(data.z), ""
        with _seeded(seed), warnings.catch_warnings(record=True) as notices:
            warnings.simplefilter("default")
            began = time.perf_counter()
            try:
                with recipe.built(trial.model) as estimator:
                    x, reasons, times = _estimates(estimator, data, data.x.shape, recipe)
            except (Exception, SystemExit) as error:
                x, reasons, times = np.full(data.x.shape, np.nan), {}, np.array([np.nan])
                failure = f"whole run: {describe(error, recipe.code)}"
            seconds = time.perf_counter() - began

    failed = np.flatnonzero(~np.isfinite(x).all(axis=1))
    traces = [x[:, i].tolist() for i in trial.traced.values()]
    # Leaving a failed frame out would reward an estimator for giving up on the hard ones.
    for k in failed:
        x[k] = x[k - 1] if k else trial.model.flat_state()
    miss = np.where(trial.model.state_types == "va", wrap(x - data.x), x - data.x)
    errors = np.hypot.reduce(miss, axis=1, initial=0.0) / np.sqrt(miss.shape[1])
    if len(failed) and not failure:
        failure = f"frame {failed[0]}: {reasons.get(failed[0], 'The estimate is not finite.')}"
    notices = [n for n in notices if not issubclass(n.category, DeprecationWarning)]
    return {
        "scenario": trial.name,
        "estimator": label,
        "seed": seed,
        "amse": float(errors.mean()),
        "frames": frames,
        "failed_frames": len(failed),
        "failure": failure,
        "warning": str(notices[0].message) if notices and not failure else "",
        # The first frame carries the set-up, and in a new process the imports too.
        "ms_per_frame": 1e3 * float(np.mean(times[1:] if len(times) > 1 else times)),
        "seconds": seconds,
        "errors": errors.tolist(),
        "traced": traces,
        "truth": [data.x[:, i].tolist() for i in trial.traced.values()],
    }


def _estimates(
    estimator: Any, data: Measurements, shape: tuple[int, ...], recipe: Recipe
) -> tuple[Floats, dict[int, str], Floats]:
    """The states, why frames failed, and the seconds of each frame."""
    z = data.z.copy()
    if hasattr(estimator, "run"):
        timed = data.elapsed is not None and isinstance(estimator, Estimator)
        gaps = None if timed else _gaps(data, estimator.run, "gaps")
        given = replace(data, meters=None, z=z, x=None) if timed else z
        began = time.perf_counter()
        result = estimator.run(given) if gaps is None else estimator.run(given, gaps=gaps)
        times = np.full(len(z), (time.perf_counter() - began) / len(z))
        if np.shape(getattr(result, "seconds", ())) == times.shape:
            times = as_floats(result.seconds, "seconds")
        return _states(result, shape, "run"), dict(getattr(result, "failures", {})), times
    x, reasons, times = np.full(shape, np.nan), {}, np.empty(len(z))
    gaps = _gaps(data, estimator.step, "gap")
    for k, frame in enumerate(z):
        began, gap = time.perf_counter(), {} if gaps is None else {"gap": float(gaps[k])}
        try:
            x[k] = _states(estimator.step(frame, **gap), shape[1:], "step")
        except Exception as error:
            reasons[k] = describe(error, recipe.code)
        times[k] = time.perf_counter() - began
    return x, reasons, times


def _gaps(data: Measurements, method: Callable[..., Any], name: str) -> Floats | None:
    """The gaps between frames that have times, if the user's method has an argument for them."""
    if data.elapsed is None:
        return None
    gaps = Clock().gaps(data, 0.0)[1]
    with suppress(ValueError):  # compiled code may have no signature
        if name in inspect.signature(method).parameters:
            return gaps
    if (gaps != 1).any():
        notice(
            f"The frames are unevenly spaced, and this estimator is not told: to know, give its "
            f"method an argument {name}."
        )
    return None


def _states(result: Any, shape: tuple[int, ...], method: str) -> Floats:
    x = as_floats(getattr(result, "x", result), f"What {method}(z) returns")
    if x.shape != shape:
        raise InputError(f"{method}(z) must return states of shape {shape}, not {x.shape}.")
    return x


@lru_cache(maxsize=8)
def _unpack(packed: bytes) -> Trial:
    trial: Trial = pickle.loads(packed)
    if differing := changes(trial.versions, versions()):
        raise InputError(
            f"A worker has other versions than this process: {listing(differing)}. "
            "Install the same everywhere, and restart whichever was running at the time."
        )
    return trial


@lru_cache(maxsize=1)
def _frames(packed: bytes, seed: int) -> Measurements:
    trial = _unpack(packed)
    with warnings.catch_warnings(action="ignore", category=SsoptWarning):  # the rehearsal gave them
        return simulate(trial.model, seed=seed, **trial.simulation)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the global generators, in case a user's estimator draws from them."""
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])  # noqa: NPY002
