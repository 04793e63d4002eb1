"""One run: an estimator on one seed of one scenario. This is all that a worker does."""

import pickle
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ssopt.errors import InputError, SsoptWarning, listing
from ssopt.experiments import kept
from ssopt.experiments.columns import metric_columns
from ssopt.experiments.metrics.comparison import Run, Sample, restated
from ssopt.experiments.metrics.measure import measure
from ssopt.experiments.metrics.outcome import Reported, estimates
from ssopt.experiments.provenance import changes, versions
from ssopt.experiments.running.trial import Trial
from ssopt.experiments.running.usercode import Fault, Loader, blaming, loaded, seeded

# Warning filters, random seeds and imports belong to the process, and a Dask worker has threads.
_ONE_AT_A_TIME = threading.Lock()
Row = dict[str, Any]
Watch = Callable[[], AbstractContextManager[Any]]


def score(packed: bytes, seed: int, label: str, watch: Watch = nullcontext) -> Row:
    """A row of runs.parquet, from a pickled Trial. The estimator works inside `watch()`."""
    with _ONE_AT_A_TIME, _blas().limit(limits=1):
        trial = _unpack(packed)
        row = {"scenario": trial.name, "estimator": label, "seed": seed}
        try:
            sample = _sample(packed, seed)
            with seeded(seed), loaded(trial.codes(label)) as loader:
                return row | _run(trial, sample, label, loader, watch)
        except Fault as fault:  # of the scenario, and so no failure of the estimator
            return row | {"fault": str(fault)}


def _run(trial: Trial, sample: Sample, label: str, loader: Loader, watch: Watch) -> Row:
    recipe = trial.recipes[label]
    true, own, columns = trial.models(label, loader)
    data = replace(sample.data, meters=None, z=sample.data.z[:, columns], x=None, bad=None)
    failure, blank = "", Reported.blank(own, data)
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("default")
        began = time.perf_counter()
        try:
            make = recipe.prepared(own, loader)
            with watch():
                began = time.perf_counter()
                result = estimates(make(), own, data, trial.wanted, loader.describe)
        except (Exception, SystemExit) as error:
            result, failure = blank, f"whole run: {loader.describe(error)}"
        seconds = time.perf_counter() - began
        if result.model is not own:  # the estimator's copy, or a model of the user's own making
            result = replace(result, model=own)
        run = Run(result, sample, true, columns)
        for k in np.flatnonzero(run.failed).tolist():
            result.failures.setdefault(k, failure or "The estimate is not finite.")
            failure = failure or f"frame {k}: {result.failures[k]}"
        row = _traces(run, trial) | kept.arrays(run, trial.keep) | _metrics(run, trial, loader)
    notices = [n for n in notices if not issubclass(n.category, DeprecationWarning)]
    return row | {
        "frames": len(data.z),
        "failed_frames": int(run.failed.sum()),
        "failure": failure and failure + recipe.own_parts(),
        "warning": str(notices[0].message) if notices and not failure else "",
        # The first frame carries the set-up, and in a new process the imports too.
        "ms_per_frame": 1e3 * float(np.mean(result.seconds[min(1, len(data.z) - 1) :])),
        "seconds": seconds,
    }


def _metrics(run: Run, trial: Trial, loader: Loader) -> Row:
    row, faults = {}, []
    for column, metric in trial.metrics.items():
        code = trial.metric_codes.get(column)
        if code is not None and run.failed.all():
            continue  # the estimator's failure is reported, and is not the metric's
        try:
            with blaming(f"Metric {metric.name}", loader):
                value, series = measure(metric, run, loader.find(code) if code else None)
        except Fault as fault:
            faults.append(str(fault))
            continue
        row[column] = value
        if metric.has_series:
            row[metric_columns(column)["series"]] = series.tolist()
    return row | {"fault": "\n".join(faults)}


def _traces(run: Run, trial: Trial) -> Row:
    if not trial.traced:
        return {}
    x, true = restated(run.result.x, run.result.model, run.model), run.sample.data.x
    states = list(trial.traced.values())
    truth = np.full(x.shape, np.nan) if true is None else true
    return {"traced": x[:, states].T.tolist(), "truth": truth[:, states].T.tolist()}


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
def _sample(packed: bytes, seed: int) -> Sample:
    with warnings.catch_warnings(action="ignore", category=SsoptWarning):  # the rehearsal gave them
        return _unpack(packed).sample(seed)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
