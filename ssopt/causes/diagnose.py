"""`diagnose`: from readings to a `Diagnosis`, with a warning where it is in doubt."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import as_count, as_positive
from ssopt.causes.candidates import follows_its_network
from ssopt.causes.corrections import Corrections
from ssopt.causes.diagnosis import Diagnosis
from ssopt.causes.explanation import Explanation
from ssopt.causes.opening import opening, require_observable
from ssopt.causes.search import Search
from ssopt.causes.table import described, findings_table
from ssopt.diagnostics import misfit
from ssopt.diagnostics.residuals import ChiSquare, chi_square
from ssopt.errors import InputError, listing, notice, option
from ssopt.fitting.fit import FEW
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.models.base import Model, check_model
from ssopt.models.frames import as_frames, checked_frame

_GROSS = 5.0  # sigmas
_VERY_FEW = 2


def diagnose(model: Model, z: Any, *, confidence: float = 0.99, limit: int = 20) -> Diagnosis:
    """Why the readings do not fit: bad meters, wrong parameters, or a branch's wrong status.

    z           one frame, or many as an array or `Measurements`, which are used together
    confidence  the share of sound recordings that are to give no finding
    limit       the most findings in any one frame
    """
    check_model(model)
    check_options(confidence, limit)
    data = as_frames(model, z)
    if not (count := len(data.z)):
        raise InputError("z has no frames.")
    for frame in data.z:
        checked_frame(model, frame)
    times = pd.RangeIndex(count, name="frame") if data.time is None else data.time.rename("time")
    if isinstance(model.net, Feeder):
        notice("On a feeder, only meters are looked at: no impedance, tap or switch is.")
    elif model.net is not None and not follows_its_network(model):
        notice(
            "Only meters are looked at, since this model's readings do not follow its network. "
            "For that it needs with_parameters and with_network, and an H that is not edited."
        )
    elif model.net is not None and not model.net.keep_open and not model.net.closed.all():
        model = model.with_network(model.net.replace(keep_open=True))
    start, used = opening(model, data.z, confidence)
    if len(lost := np.delete(np.arange(count), used)):
        notice(
            f"Missing readings leave {len(lost)} of {count} frames unobservable, and they are not "
            f"used ({times.name} {listing(times[lost], 5)})."
        )
    search, mistake = _searched(start, limit, confidence)
    found = search.explanation
    if start.evidence.anchored:
        start.evidence.anchored = False
        require_observable(found)
    before, after = (
        chi_square(s.cost, s.degrees, confidence) for s in (search.first, search.screen)
    )
    excess = max(after.statistic - after.threshold, 0.0)
    diagnosis = Diagnosis(findings_table(found, [*search.findings.values()], excess, times[used]))
    good = data.z.copy()
    good[used] = np.where(found.bad, np.nan, good[used])
    diagnosis.readings = replace(data, meters=model.meters, z=good)
    diagnosis.before, diagnosis.after = before, after
    diagnosis._corrections = Corrections.of(found, used, times)
    if (doubt := mistake or _doubt(search, after, limit)) is not None:
        notice(doubt)
    return diagnosis


def check_options(confidence: Any = 0.99, limit: Any = 1) -> None:
    as_count(limit, option("limit"))
    if not as_positive(confidence, option("confidence")) < 1:
        raise InputError(f"{option('confidence')} must lie between 0 and 1, not {confidence:g}.")


def _searched(start: Explanation, limit: int, confidence: float) -> tuple[Search, str | None]:
    """A common mistake takes the place of all findings, unless a very few fit as well."""
    search = Search(start)
    mistake = _common_mistake(search)
    search.run(limit if mistake is None else min(limit, _VERY_FEW))
    if mistake is None or chi_square(search.screen.cost, search.screen.degrees, confidence).passed:
        return search, None
    return Search(start), mistake


def _common_mistake(search: Search) -> str | None:
    """A wrong sign or unit in all the readings of a kind would pass for many bad meters."""
    evidence, gross = search.explanation.evidence, (search.first.squares > _GROSS**2).sum(axis=1)
    z = evidence.z[k := gross.argmin()]
    if gross[k] <= max(3, FEW * np.isfinite(z).sum()):
        return None
    cause = misfit.likely_cause(evidence.model, z)
    return cause and f"{cause} No findings are given: put that right first."


def _doubt(search: Search, after: ChiSquare, limit: int) -> str | None:
    found, threshold = search.explanation, search.explanation.evidence.candidates.threshold
    left = [lead for lead in search.screen.significant if lead.gain > 2 * threshold(lead.cause)]
    squares = f"sum to {after.statistic:.4g} on {after.degrees_of_freedom} degrees of freedom"
    if search.cut_short:
        text = f"The search stopped at its limit of {limit} in a frame. Raise {option('limit')}."
    elif after.passed:
        if any(not found.closed[k, row] for k, rows in enumerate(found.switched) for row in rows):
            return None  # a branch that opens may well leave a bus dead
        return found.joint.implausibility(found.joint.joined(found.states, found.shared))
    elif left:
        near = listing(dict.fromkeys(described(found, lead.cause)[1] for lead in left[:3]))
        text = f"The squared residuals {squares}. They point to {near}, yet none of these fits."
    else:
        text = (
            f"No {'further ' * bool(found.causes)}cause stands out, yet the squared residuals "
            f"{squares}. That may be chance, many small errors, or sigmas that are too small."
        )
    unsure = " Until the readings fit, a finding may only stand in for something else."
    return text + unsure * bool(found.causes and not after.passed)
