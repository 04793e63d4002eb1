"""Reading 1 and 10 million readings: time and memory must grow linearly."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Row, in_own_process, ms

import ssopt
from ssopt.io.tables.write import write_table

SIZES = (1_000_000, 10_000_000)


def _sample(readings: int) -> tuple[ssopt.Network, ssopt.Measurements]:
    net = ssopt.load_case("ieee118")
    meters = ssopt.pmu_meters(net)
    frames = -(-readings // len(meters))
    z = ssopt.simulate(ssopt.PMUModel(net, meters), frames=frames, seed=0, dropouts=0.01).z
    return net, ssopt.Measurements(meters, z, pd.date_range("2024", periods=frames, freq="20ms"))


def _write(path: Path, readings: int, wide: bool) -> float:
    data = _sample(readings)[1]
    if wide:
        write_table(pd.DataFrame(data.z, data.time.rename("time"), data.meters.labels), path)
    else:
        ssopt.write_measurements(data, path)
    return float(np.nansum(data.z))


def _read(path: Path, wide: bool) -> tuple[float, float]:
    net = ssopt.load_case("ieee118")
    meters = ssopt.pmu_meters(net) if wide else None
    began = time.perf_counter()
    data = ssopt.read_measurements(path, net, meters)
    return time.perf_counter() - began, float(np.nansum(data.z))


def run() -> Iterator[Row]:
    for layout, suffix in (("long", "csv"), ("wide", "csv"), ("long", "parquet")):
        seconds, peaks = [], []
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"z.{suffix}")
            for readings in SIZES:
                written = in_own_process(_write, path, readings, layout == "wide")[0]
                (spent, total), peak = in_own_process(_read, path, layout == "wide")
                if not np.isclose(total, written, rtol=1e-12):
                    raise AssertionError(f"The {layout} {suffix} table did not read back.")
                seconds.append(spent)
                peaks.append(peak)
        name = f"Reading a {layout} {suffix} table, 10 million readings against 1 million"
        yield Row(f"{name}: time", seconds[1] / seconds[0], "x", ("<=", 15), ms(*seconds[::-1]))
        detail = f"{peaks[1]:.2f} / {peaks[0]:.2f} GB"
        yield Row(f"{name}: peak memory", peaks[1] / peaks[0], "x", ("<=", 11), detail)
