"""How often `diagnose` names the true cause, and what it costs on a large grid."""

import statistics
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
from grids import LARGE
from harness import Row, in_own_process, ms
from planted import KINDS, Grid, Pypower

import ssopt

TRIALS, TIMED, FRAMES = 200, 7, 1000
GRIDS = {
    "IEEE 14": (Grid, "ieee14"),
    "IEEE 118, from PYPOWER": (Pypower, "case118"),
    "IEEE 300": (Grid, "ieee300"),
    "IEEE 118, PMUs": (Grid, "ieee118", True),
}


@cache
def _grid(name: str) -> Grid:
    warnings.simplefilter("ignore", ssopt.SsoptWarning)
    kind, *arguments = GRIDS[name]
    return kind(*arguments)


def _trial(name: str, kinds: tuple[str, ...], seed: int) -> tuple[bool, bool, bool]:
    """Whether the errors are the first findings, or listed with those; and if there are more."""
    grid, rng = _grid(name), np.random.default_rng([seed, *map(KINDS.index, kinds), len(kinds)])
    errors, frame = grid.failing(kinds, rng) if kinds else ([], grid.frame([], grid.noise(rng)))
    found = ssopt.diagnose(*frame)
    first, true = found[: len(errors)], {error.name for error in errors}
    listed = "; ".join([*first["name"], *first["indistinguishable_from"]]).split("; ")
    return true <= {*first["name"]}, true <= {*listed}, len(found) > len(errors)


def _accuracy(name: str, trials: int) -> Iterator[Row]:
    with ProcessPoolExecutor() as pool:

        def shares(*kinds: str) -> np.ndarray:
            runs = pool.map(_trial, [name] * trials, [kinds] * trials, range(trials))
            return 100 * np.mean(list(runs), axis=0)

        for kind in KINDS:
            first, listed, more = shares(kind)
            yield Row(f"{name}, {kind}: first", first, "%", (">=", 90), f"a second in {more:g}%")
            yield Row(f"{name}, {kind}: first or listed", listed, "%", (">=", 98))
        first, listed, _ = shares(*KINDS)
        yield Row(f"{name}, all three found", first, "%", (">=", 80), f"or listed: {listed:g}%")
        yield Row(f"{name}, clean frames with a finding", shares()[2], "%", ("<=", 2))


def _seconds(function, *arguments):
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def _times(case: str, count: int) -> dict[str, list[tuple[float, float, float]]]:
    """For each error: the time to find it, and a cold estimate's with direct and by default."""
    warnings.simplefilter("ignore", ssopt.SsoptWarning)
    grid, rng, times = Grid(case), np.random.default_rng(0), {kind: [] for kind in KINDS}
    clean = grid.frame([], grid.noise(rng))[1]
    for kind in KINDS * count:
        (error,), frame = grid.failing([kind], rng)
        found, spent = _seconds(ssopt.diagnose, *frame)
        if error.name not in [found["name"][0], *found["indistinguishable_from"][0].split("; ")]:
            raise AssertionError(f"{error.name} was not found.")
        cold = (
            _seconds(lambda s: ssopt.WLS(grid.model, solver=s).step(clean), s)
            for s in ("direct", None)
        )
        times[kind].append((spent, *(seconds for _, seconds in cold)))
    return times


def _recording(frames: int) -> float:
    model = Grid("ieee118").model
    outage = {"bus": 62, "to_bus": 67, "start": frames // 3}
    found, spent = _seconds(ssopt.diagnose, model, ssopt.simulate(model, frames, outages=[outage]))
    if found.loc[0, ["name", "start"]].tolist() != ["status 62-67", outage["start"]]:
        raise AssertionError("The switching was not found.")
    return spent


def cost(case: str = LARGE[1], count: int = TIMED) -> Iterator[Row]:
    times, peak = in_own_process(_times, case, count)
    for kind, own in times.items():
        ratios = [spent / direct for spent, direct, _ in own]
        detail = f"{ms(*np.median(own, axis=0)[:2])}; at most {max(ratios):.3g}x"
        name = f"A {kind} error, against a cold direct estimate, {case}"
        yield Row(name, statistics.median(ratios), "x the time", ("<=", 15), detail)
    worst = max(spent / default for own in times.values() for spent, _, default in own)
    yield Row("The slowest error, against a cold default estimate", worst, "x the time", ("<=", 15))
    yield Row("Peak memory", peak, "GB", ("<=", 1))


def run(trials: int = TRIALS) -> Iterator[Row]:
    yield from cost()
    spent, peak = in_own_process(_recording, FRAMES)
    yield Row(f"A switching in {FRAMES} frames of IEEE 118", spent, "s", detail=f"{peak:.2g} GB")
    for name in GRIDS:
        yield from _accuracy(name, trials)
