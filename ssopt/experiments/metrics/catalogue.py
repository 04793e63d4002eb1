"""The built-in metrics. Each gives a total and a count for every frame, or None if it cannot."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ssopt.arrays import Floats, Mask, wrap

if TYPE_CHECKING:
    from ssopt.experiments.metrics.comparison import Run

Tally = tuple[Floats, Floats | float] | None
_Z95 = 1.959963984540054
_FIXED = 1e-9  # a state with no larger a deviation is a reference, or is held by an equality


@dataclass(frozen=True)
class Kind:
    """A run's value is the sum of the totals over the sum of the counts, or the `largest` total.

    `meaning` completes "... is", in a report's notes. A unit of "%" stands for a share of 1.
    """

    heading: str
    unit: str
    meaning: str
    tally: "Callable[[Run], Tally] | None" = None
    largest: bool = False
    more_is_better: bool = False
    repeatable: bool = True  # on another machine too


def _rms(miss: Floats | None) -> Tally:
    if miss is None or not miss.shape[1]:
        return None
    return np.hypot.reduce(miss, axis=1, initial=0.0) / np.sqrt(miss.shape[1]), 1.0


def _max_error(run: "Run") -> Tally:
    return None if run.miss is None else (np.abs(run.miss).max(axis=1), 1.0)


def _vm(run: "Run") -> Tally:
    return _rms(None if (vm := run.voltages("vm")) is None else vm[0] - vm[1])


def _va(run: "Run") -> Tally:
    va = run.voltages("va")
    return _rms(None if va is None else np.degrees(wrap(np.radians(va[0] - va[1]))))


def _tve(run: "Run") -> Tally:
    if (vm := run.voltages("vm")) is None or (va := run.voltages("va")) is None:
        return None
    ratio = vm[0] / vm[1] * np.exp(1j * np.radians(va[0] - va[1]))
    return np.abs(ratio - 1).mean(axis=1), 1.0


def _flows(run: "Run", parts: slice = slice(None)) -> Tally:
    if run.flows is None:
        return None
    estimated, true = (powers[:, parts].reshape(len(powers), -1) for powers in run.flows)
    return _rms(estimated - true)


def _counted(hits: Mask, among: Mask) -> Tally:
    return (hits & among).sum(axis=1, dtype=float), among.sum(axis=1, dtype=float)


def _detection(rate: Callable[[Mask, Mask, Mask], Tally]) -> "Callable[[Run], Tally]":
    def tally(run: "Run") -> Tally:
        if run.flagged is None or run.bad is None:
            return None
        return rate(run.flagged, run.bad, run.present & ~run.bad)

    return tally


def _f1(flagged: Mask, bad: Mask, good: Mask) -> Tally:
    return 2.0 * (flagged & bad).sum(axis=1), 1.0 * (flagged.sum(axis=1) + bad.sum(axis=1))


def _flagged(run: "Run") -> Tally:
    return None if run.flagged is None else _counted(run.flagged, run.present)


def _found(run: "Run", names: slice) -> Tally:
    if run.causes is None:
        return None
    hits = [len(true & {n for own in found for n in own[names]}) for true, found in run.causes]
    return np.array(hits, float), np.array([len(true) for true, _ in run.causes], float)


def _false_findings(run: "Run") -> Tally:
    if run.causes is None:
        return None
    return np.array([sum(map(true.isdisjoint, found)) for true, found in run.causes], float), 1.0


def _coverage(run: "Run") -> Tally:
    if run.result.std is None or run.own_miss is None:
        return None
    std, failed = run.result.std[:, : run.own_miss.shape[1]], run.failed[:, None]
    if not (free := std > _FIXED).any():
        return None
    # A failed frame has no bar, and so covers nothing.
    return _counted(
        ~failed & (np.abs(run.own_miss) <= _Z95 * std), free | failed & free.any(axis=0)
    )


def _residual(run: "Run") -> Tally:
    squares = np.where(run.present, run.residuals, 0.0) ** 2
    counts = run.present.sum(axis=1)
    return np.sqrt(squares.sum(axis=1) / np.maximum(counts, 1)), 1.0 * (counts > 0)


def _evidence(name: str, run: "Run") -> Tally:
    values = run.evidence(name)
    return None if values is None else (np.where(run.failed, 0.0, values), 1.0 * ~run.failed)


_RMS = "the root mean square error of {}, averaged over frames"
METRICS = {
    "amse": Kind(
        "AMSE",
        "p.u.",
        "the root mean square state error, averaged over frames",
        lambda run: _rms(run.miss),
    ),
    "vm": Kind("vm error", "p.u.", _RMS.format("the voltage magnitudes"), _vm),
    "va": Kind("va error", "degrees", _RMS.format("the voltage angles"), _va),
    "flows": Kind(
        "Flow error", "p.u.", _RMS.format("P and Q at both ends of every branch"), _flows
    ),
    "p_flows": Kind(
        "P flow error",
        "p.u.",
        _RMS.format("P at both ends of every branch"),
        partial(_flows, parts=slice(1)),
    ),
    "tve": Kind("TVE", "%", "the total vector error, averaged over buses and frames", _tve),
    "max_error": Kind(
        "Max error", "p.u.", "the largest error of any state in any frame", _max_error, largest=True
    ),
    "parameters": Kind(
        "Parameter error",
        "",
        _RMS.format("the extra unknowns"),
        lambda run: _rms(run.parameter_miss),
    ),
    "precision": Kind(
        "Precision",
        "%",
        "the share of the flagged readings that were bad",
        _detection(lambda flagged, bad, good: _counted(bad, flagged)),
        more_is_better=True,
    ),
    "recall": Kind(
        "Recall",
        "%",
        "the share of the bad readings that were flagged",
        _detection(lambda flagged, bad, good: _counted(flagged, bad)),
        more_is_better=True,
    ),
    "false_alarms": Kind(
        "False alarms",
        "%",
        "the share of the good readings that were flagged",
        _detection(lambda flagged, bad, good: _counted(flagged, good)),
    ),
    "f1": Kind(
        "F1", "%", "the harmonic mean of precision and recall", _detection(_f1), more_is_better=True
    ),
    "flagged": Kind("Flagged", "%", "the share of all readings that were flagged", _flagged),
    "found": Kind(
        "Found",
        "%",
        "the share of the true causes, frame by frame, that were findings",
        partial(_found, names=slice(1)),
        more_is_better=True,
    ),
    "listed": Kind(
        "Listed",
        "%",
        "the share of the true causes that were findings, or could not be told from one",
        partial(_found, names=slice(None)),
        more_is_better=True,
    ),
    "false_findings": Kind(
        "False findings",
        "",
        "the number of findings in a frame that neither are nor list a true cause",
        _false_findings,
    ),
    "coverage": Kind(
        "Coverage",
        "%",
        "the share of the true states inside the estimator's 95% intervals",
        _coverage,
        more_is_better=True,
    ),
    "residual": Kind(
        "Residual", "sigmas", "the root mean square residual, averaged over frames", _residual
    ),
    "iterations": Kind(
        "Iterations", "", "the solver's count for a solved frame", partial(_evidence, "iterations")
    ),
    "objective": Kind(
        "Objective", "", "the cost of a solved frame", partial(_evidence, "objective")
    ),
    "optimality": Kind(
        "Optimality",
        "sigmas",
        "the largest optimality residual of any solved frame, as ssopt checks it",
        partial(_evidence, "optimality"),
        largest=True,
        repeatable=False,
    ),
}
