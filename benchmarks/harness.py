"""What the benchmarks share: side-by-side timing, peak memory, and a row of the result table."""

import multiprocessing
import operator
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_RELATIONS = {">=": operator.ge, "<=": operator.le}


@dataclass(frozen=True)
class Row:
    """One figure. `target` is like (">=", 20), and `detail` gives the times behind a ratio."""

    name: str
    value: float
    unit: str = "x"
    target: tuple[str, float] | None = None
    detail: str = ""

    @property
    def met(self) -> bool:
        return self.target is None or _RELATIONS[self.target[0]](self.value, self.target[1])


def side_by_side(
    *methods: Callable[[Any], Any], inputs: Sequence[Any], agree: Callable[..., bool], warm: int = 1
) -> list[float]:
    """Each method's median seconds an input, after `warm` untimed inputs.

    The methods take turns in blocks, so that a slow spell of the machine hits them all. No time
    is given unless `agree(*answers)` holds for every input.
    """
    times: list[list[float]] = [[] for _ in methods]
    answers: list[list[Any]] = [[] for _ in methods]
    block = max(1, len(inputs) // 4)
    for first in range(0, len(inputs), block):
        for method, spent, given in zip(methods, times, answers, strict=True):
            for item in inputs[first : first + block]:
                began = time.perf_counter()
                given.append(method(item))
                spent.append(time.perf_counter() - began)
    for k, results in enumerate(zip(*answers, strict=True)):
        if not agree(*results):
            raise AssertionError(f"The methods disagree on input {k}.")
    return [statistics.median(spent[warm:]) for spent in times]


def in_own_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """A module-level function's result, and the peak memory in GB of a new process running it."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = function(*arguments)
    if sys.platform == "linux":  # there ru_maxrss starts at the parent's peak
        status = Path("/proc/self/status").read_text()
        return result, int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def ms(*seconds: float) -> str:
    return " / ".join(f"{1e3 * s:.3g}" if s < 1 else f"{1e3 * s:.0f}" for s in seconds) + " ms"
