"""Where the runs are made: in this process, in joblib's workers, or on a Dask cluster."""

import itertools
import os
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack
from functools import cache, partial
from typing import Any, NamedTuple

import joblib

from ssopt.arrays import as_count
from ssopt.errors import InputError, SsoptError, SsoptWarning, import_extra
from ssopt.experiments.metrics.scoring import score
from ssopt.experiments.running import limit
from ssopt.experiments.running.plan import Key, Plan

Rows = Generator[dict[str, Any], None, None]
_DIED = (
    "A worker died: it ran out of memory, was killed, or an estimator crashed it. "
    "The runs that finished are saved."
)


class Pool(NamedTuple):
    """So many processes on this machine, or a scheduler's workers; and whether to show a bar."""

    jobs: int
    scheduler: str | None
    progress: bool


def make_pool(jobs: int | None, scheduler: str | None, progress: bool, runs: int) -> Pool:
    if jobs is not None and scheduler is not None:
        raise InputError("Give jobs or scheduler, not both: a cluster has its own workers.")
    wanted = joblib.cpu_count() if jobs is None else as_count(jobs, "jobs")
    return Pool(1 if scheduler is not None else max(1, min(wanted, runs)), scheduler, progress)


def execute(
    plan: Plan, runs: Sequence[Key], pool: Pool, time_limit: float | None, title: str = "Runs"
) -> Rows:
    """Each run's row, as it ends."""
    if not runs:
        return
    work = score if time_limit is None else partial(limit.score_within, time_limit)
    if pool.scheduler is None:
        rows = each(work, ((plan.packed[name], *rest) for name, *rest in runs), pool.jobs)
    else:
        rows = _on_dask(work, plan, runs, pool.scheduler)
    with ExitStack() as stack:
        stack.callback(limit.release)
        stack.callback(rows.close)
        if not pool.progress:
            yield from rows
            return
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        with Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as bar:
            task = bar.add_task(title, total=len(runs))
            for row in rows:
                yield row
                bar.advance(task)


def each(function: Callable[..., Any], calls: Iterable[tuple], jobs: int) -> Generator:
    """The results of the calls as they end, from `jobs` processes. One job is this process."""
    with joblib.parallel_config(backend="loky", inner_max_num_threads=1):
        # With more calls waiting than its queue holds, loky prints a KeyError on Ctrl-C.
        pool = joblib.Parallel(
            jobs, return_as="generator_unordered", batch_size=1, pre_dispatch="2*n_jobs"
        )
    results = pool(joblib.delayed(_call)(os.getpid(), function, arguments) for arguments in calls)
    try:
        for result in results:  # noqa: UP028 (`yield from` would close it too early)
            yield result
    except BrokenExecutor:
        raise SsoptError(_DIED) from None
    finally:
        with warnings.catch_warnings(action="ignore"):  # joblib remarks on cancelled work
            results.close()


def _call(caller: int, function: Callable[..., Any], arguments: tuple) -> Any:
    if os.getpid() != caller:
        _end_with_parent()
    return function(*arguments)


@cache
def _end_with_parent() -> None:
    """After a kill, workers would otherwise stay and take cores from the run that resumes."""

    def watch(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, args=(os.getppid(),), daemon=True).start()


def _on_dask(work: Callable[..., Any], plan: Plan, runs: Sequence[Key], address: str) -> Rows:
    distributed = import_extra("distributed", "dask", "Running on a cluster")
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        threads = sum(client.nthreads().values())
        if not threads:
            warnings.warn(f"{address} has no workers yet: waiting.", SsoptWarning, stacklevel=2)
        # As a task's result, unlike scattered data, a scenario is made again if its worker dies.
        packed = {name: client.submit(bytes, data) for name, data in plan.packed.items()}
        waiting = (
            client.submit(work, packed[name], seed, label, pure=False) for name, seed, label in runs
        )
        flying = distributed.as_completed(
            list(itertools.islice(waiting, max(256, 8 * threads))), loop=client.loop
        )
        for future in flying:
            try:
                yield future.result()
            except distributed.KilledWorker:
                raise SsoptError(_DIED) from None
            except (distributed.CancelledError, OSError) as error:
                raise SsoptError(
                    f"Lost the cluster at {address}: {error} The runs that finished are saved."
                ) from None
            flying.update(itertools.islice(waiting, 1))
