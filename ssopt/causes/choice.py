"""The best of a screen's leads, after fitting those that could win or tie."""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ssopt.causes import spans
from ssopt.causes.candidates import FREE_VALUE, Candidates, Cause
from ssopt.causes.explanation import Explanation
from ssopt.causes.screening import TIE, Lead, Screen
from ssopt.errors import InputError

_RELATED = 0.5  # a correlation below which a lead is another error, and no rival
_SLACK = {"meter": 1.05, "parameter": 1.1, "status": 1.2}  # by which a fit may beat a linear step
_MARGIN = 5  # frames by which a linear step may miss a switching
_FITS = {"meter": 4, "parameter": 6, "status": 5}


class Finding(NamedTuple):
    """A cause, by how much it lowers the sum of squares, and the causes that fit as well."""

    cause: Cause
    gain: float
    rivals: tuple[Cause, ...]


class _Tried(NamedTuple):
    """`score` is twice the log of the posterior odds, but for a constant."""

    lead: int
    cause: Cause
    gain: float
    score: float
    explanation: Explanation


def choose(
    before: Explanation, screen: Screen, known: Mapping[Cause, Explanation] = MappingProxyType({})
) -> tuple[Finding, Explanation] | None:
    """The likeliest cause that is more than noise, and the fit with it. Some may be `known`."""
    candidates, leads = before.evidence.candidates, screen.leads
    scores = [lead.gain - candidates.penalty(lead.cause, lead.change, lead.std) for lead in leads]
    gains: dict[int, float] = {}
    best, fits = None, dict(_FITS)
    for k in sorted(range(len(leads)), key=lambda k: (leads[k].cause not in known, -scores[k])):
        lead, kind = leads[k], candidates.kind(leads[k].cause.candidate)
        worth = lead.cause in known or _deserves_a_fit(k, scores[k], best, screen, candidates)
        if not (worth and fits[kind]):
            continue
        fits[kind] -= 1
        robust = (before if best is None else best.explanation).rough
        cause, after = lead.cause, known.get(lead.cause)
        if after is None:
            cause, after = _fitted(before, screen, cause, robust)
        if after is None:
            gains[k] = -np.inf
            continue
        gains[k], change = _outcome(before, after, lead, screen.cost - after.cost)
        score = gains[k] - candidates.penalty(cause, change, lead.std)
        if gains[k] > candidates.threshold(cause) and (best is None or score > best.score):
            best = _Tried(k, cause, gains[k], score, after)
    if best is None:
        return None
    return Finding(best.cause, best.gain, _rivals(best, gains, screen)), best.explanation


def _deserves_a_fit(
    k: int, score: float, best: _Tried | None, screen: Screen, candidates: Candidates
) -> bool:
    lead, top = screen.leads[k], max(screen.leads, key=lambda lead: lead.gain)
    branch, slack = (
        candidates.branch(lead.cause.candidate),
        _SLACK[candidates.kind(lead.cause.candidate)],
    )
    # The top lead shows where the error is, even if not what it is.
    if branch is not None and branch == candidates.branch(top.cause.candidate):
        found = candidates.threshold(top.cause) if best is None else best.gain
        if top.gain > _SLACK["status"] * found + TIE:
            return True
    if best is None:
        return lead.gain > candidates.threshold(lead.cause)
    if abs(screen.correlation[k, best.lead]) <= _RELATED:
        return score > best.score
    # Where the winner beat its linear step, a rival may too.
    hope = lead.gain * slack * max(best.gain / max(screen.leads[best.lead].gain, 1), 1)
    return hope > best.gain - TIE or score + hope - lead.gain > best.score


def _rivals(best: _Tried, gains: dict[int, float], screen: Screen) -> tuple[Cause, ...]:
    """Best first. One that was not fitted goes by the linear step, if that is more than a bound."""
    candidates, rivals = best.explanation.evidence.candidates, []
    for k, (cause, gain, *_) in enumerate(screen.leads):
        behind = best.gain - gains[k] if k in gains else screen.leads[best.lead].gain - gain
        judged = k in gains or candidates.kind(cause.candidate) != "status"
        related = abs(screen.correlation[k, best.lead]) > _RELATED
        if judged and related and behind < TIE and cause.candidate != best.cause.candidate:
            rivals.append((round(behind, 3), cause))
    return tuple(cause for _, cause in sorted(rivals))


def _outcome(
    before: Explanation, after: Explanation, lead: Lead, fall: float
) -> tuple[float, float]:
    """A fitted lead's gain, and the change in its value."""
    candidates, k = before.evidence.candidates, lead.cause.candidate
    if candidates.kind(k) == "meter":
        # Each reading that goes is one more free value, unless all are off alike.
        gone = after.bad[:, k] & ~before.bad[:, k] & ~np.isnan(before.evidence.z[before.frames, k])
        return float(max(min(fall, lead.steady), fall - FREE_VALUE * (gone.sum() - 1))), lead.change
    if candidates.kind(k) == "status":
        return fall, 0.0
    given, value, _ = after.parameter(k)
    return fall, value - given


def _fitted(
    before: Explanation, screen: Screen, cause: Cause, robust: bool
) -> tuple[Cause, Explanation | None]:
    """The fit with this cause. For a status, that also settles the frames in which it holds."""
    candidates = before.evidence.candidates
    if candidates.kind(cause.candidate) != "status":
        return cause, before.assuming((*before.causes, cause)).fitted(robust)
    try:
        if len(before.frames) == 1:
            return cause, _switched(before, cause, robust)
        # Frames are fitted one by one, since those with the wrong status may fit nothing.
        column, states = cause.candidate - candidates.first_status, list(before.states)
        gains = screen.switching[:, column].copy()
        gains[max(cause.start - _MARGIN, 0) : cause.stop + _MARGIN] = np.nan
        gains[screen.done[:, column]] = -screen.cost
        for k in np.flatnonzero(np.isnan(gains)).tolist():
            fit = _switched(before.only(k), Cause(cause.candidate, k, k + 1), robust)
            gains[k] = -screen.cost if fit is None else screen.frame_costs[k] - fit.cost
            states[k] = states[k] if fit is None else fit.states[0]
    except InputError:  # the model cannot follow a change in its islands
        return cause, None
    cause = Cause(cause.candidate, *(int(end[0]) for end in spans.likeliest(gains[:, None])))
    if gains[cause.start : cause.stop].sum() < candidates.threshold(cause) / 2:
        return cause, None
    after = before.assuming((*before.causes, cause))
    near = [states[k] if cause.covers(k) else x for k, x in enumerate(after.states)]
    return cause, replace(after, states=near).fitted(robust)


def _switched(before: Explanation, cause: Cause, robust: bool) -> Explanation | None:
    """Of one frame. Its readings are a better start than the state that the wrong status gave."""
    near = before.assuming((*before.causes, cause))
    if near.evidence.model.linear:
        return near.fitted(robust)
    return replace(near, states=[near.start(0)]).fitted(robust) or near.fitted(robust)
