"""Loading a large MATPOWER case, beside matpowercaseframes, and how loading time grows."""

import warnings
from collections.abc import Iterator

import numpy as np
from harness import Row, ms, side_by_side
from matpowercaseframes import CaseFrames

import ssopt
from ssopt.io.networks.cases import case_file


def _agree(ours: ssopt.Network, theirs: CaseFrames) -> bool:
    return np.array_equal(ours.branches["x"], theirs.branch["BR_X"]) and np.array_equal(
        ours.buses["pd"], theirs.bus["PD"] / theirs.baseMVA
    )


def run() -> Iterator[Row]:
    large, small = (case_file(f"case_ACTIVSg{size}") for size in ("70k", "10k"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # matpowercaseframes's, about mixed cost models
        ours, theirs = side_by_side(
            ssopt.load_case, CaseFrames, inputs=[str(large)] * 4, agree=_agree
        )
    yield Row(
        "Loading case_ACTIVSg70k: speed over matpowercaseframes",
        theirs / ours,
        target=(">=", 1),
        detail=ms(theirs, ours),
    )
    slow, fast = side_by_side(
        lambda _: ssopt.load_case(large),
        lambda _: ssopt.load_case(small),
        inputs=range(4),
        agree=lambda a, b: (len(a.buses), len(b.buses)) == (70_000, 10_000),
    )
    yield Row(
        "Loading time per byte: 70,000 buses over 10,000",
        slow / fast * small.stat().st_size / large.stat().st_size,
        target=("<=", 1.5),
        detail=ms(slow, fast),
    )
