"""Run the benchmarks, all or those named, and print a Markdown table.

    python benchmarks/run.py [solvers horizon ...]

The exit status is 1 if a target is missed.
"""

import importlib
import os
import sys

NAMES = (
    "solvers",
    "horizon",
    "frame_rate",
    "tracking",
    "ac",
    "feeders",
    "own_parts",
    "extensions",
    "relaxations",
    "bad_data",
    "causes",
    "convergence",
    "outside",
    "case_files",
    "reading",
    "experiments",
)


def main(names: list[str]) -> int:
    if not set(names) <= set(NAMES):
        sys.exit(f"Choose from: {', '.join(NAMES)}.")
    # Set before numpy loads, and inherited by every process that a benchmark starts.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    missed = 0
    for name in names or NAMES:
        print(f"\n{name}\n\n| Measure | Result | Target | Detail |\n|---|---|---|---|", flush=True)
        for row in importlib.import_module(name).run():
            target = "" if row.target is None else "{} {:g}".format(*row.target)
            unit = row.unit if row.unit[:1] in "x%" else f" {row.unit}"
            value = f"{float(f'{row.value:.3g}'):g}{unit}"
            flag = "" if row.met else " **missed**"
            print(f"| {row.name} | {value} | {target}{flag} | {row.detail} |", flush=True)
            missed += not row.met
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
