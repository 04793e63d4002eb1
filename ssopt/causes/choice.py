"""The best of a screen's leads, after fitting those that could win or tie."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ssopt.causes.candidates import FREE_VALUE, Cause
from ssopt.causes.explanation import Explanation
from ssopt.causes.nominees import TIE
from ssopt.causes.refitting import as_good_as_open, from_afar, switching_times, with_cause
from ssopt.causes.screening import Lead, Screen

_RELATED = 0.5  # a correlation below which a lead is another error, and no rival
_SLACK = {"meter": 1.05, "parameter": 1.1, "status": 1.2}  # by which a fit may beat a linear step
_FITS = {"meter": 4, "parameter": 6, "status": 5}


class Finding(NamedTuple):
    """A cause, the `fall` that it brings in the sum of squares, and the causes that fit as well.

    Its `gain` is that fall, less what a meter's further readings would give anyway.
    """

    cause: Cause
    gain: float
    fall: float
    rivals: tuple[Cause, ...] = ()


class _Tried(NamedTuple):
    """`score` is twice the log of the posterior odds, but for a constant."""

    lead: int
    cause: Cause
    gain: float
    score: float
    explanation: Explanation


def falls_short(gain: float, lead: Lead) -> bool:
    """Whether a gain leaves much of what this lead has shown to be there."""
    return lead.gain > _SLACK["status"] * gain + TIE


def choose(
    before: Explanation, screen: Screen, known: Mapping[Cause, Explanation] = MappingProxyType({})
) -> tuple[Finding, Explanation] | None:
    """The likeliest cause that is more than noise, and the fit with it. Some may be `known`."""
    choice = _Choice(before, screen, known)
    if (best := choice.best) is None:
        return None
    fall = screen.cost - best.explanation.cost
    return Finding(best.cause, best.gain, fall, choice.rivals(best)), best.explanation


class _Choice:
    def __init__(
        self, before: Explanation, screen: Screen, known: Mapping[Cause, Explanation]
    ) -> None:
        self._before, self._screen, leads = before, screen, screen.leads
        self._candidates = candidates = before.evidence.candidates
        self._gains: dict[int, float] = {}
        self.best: _Tried | None = None
        scores = [
            lead.gain - candidates.penalty(lead.cause, lead.change, lead.std) for lead in leads
        ]
        order = sorted(range(len(leads)), key=lambda k: (leads[k].cause not in known, -scores[k]))
        fits = dict(_FITS)
        for k in order:
            cause, kind = leads[k].cause, candidates.kind(leads[k].cause.candidate)
            if cause in known:
                self._weigh(k, cause, known[cause])
            elif self._at_a_loose_end(k, closely=True):
                self._fit(k)
            elif fits[kind] and self._may_win_or_tie(k, scores[k]):
                fits[kind] -= 1
                self._fit(k)
        for k in filter(self._at_a_loose_end, order):
            self._weigh(k, leads[k].cause, from_afar(before, leads[k].cause, self._robust))

    @property
    def _robust(self) -> bool:
        return (self._before if self.best is None else self.best.explanation).rough

    def _at_a_loose_end(self, k: int, closely: bool = False) -> bool:
        """The top lead shows where the error is, even if not what. Is that yet to be explained?

        Looked at `closely`, it is unless the best cause lies there, or gains as much elsewhere.
        """
        top, best = max(self._screen.leads, key=lambda lead: lead.gain), self.best
        site = self._candidates.site(top.cause.candidate)
        if self._screen.leads[k].cause.candidate not in site:
            return False
        if closely and best is not None and best.cause.candidate not in site:
            return top.gain > best.gain + TIE
        return falls_short(
            self._candidates.threshold(top.cause) if best is None else best.gain, top
        )

    def _may_win_or_tie(self, k: int, score: float) -> bool:
        screen, lead = self._screen, self._screen.leads[k]
        if (best := self.best) is None:
            return lead.gain > self._candidates.threshold(lead.cause)
        if abs(screen.correlation[k, best.lead]) <= _RELATED:
            return score > best.score
        # Where the winner beat its linear step, a rival may too.
        beaten = max(best.gain / max(screen.leads[best.lead].gain, 1), 1)
        hope = lead.gain * _SLACK[self._candidates.kind(lead.cause.candidate)] * beaten
        return hope > best.gain - TIE or score + hope - lead.gain > best.score

    def _fit(self, k: int) -> None:
        before, cause = self._before, self._screen.leads[k].cause
        if self._candidates.kind(cause.candidate) == "status" and len(before.frames) > 1:
            if (span := switching_times(before, self._screen, cause, self._robust)) is None:
                return self._weigh(k, cause, None)
            cause = span
        return self._weigh(k, cause, with_cause(before, cause, self._robust))

    def _weigh(self, k: int, cause: Cause, after: Explanation | None) -> None:
        if after is None:  # which is no evidence against it
            return
        self._gains.setdefault(k, -np.inf)
        before, lead, own = self._before, self._screen.leads[k], cause.candidate
        gain, change, kind = self._screen.cost - after.cost, lead.change, self._candidates.kind(own)
        if kind == "meter":
            # Each reading that goes is one more free value, unless all are off alike.
            gone = after.bad[:, own] & ~before.bad[:, own]
            count = np.count_nonzero(gone & ~np.isnan(before.evidence.z[before.frames, own]))
            free = gain - FREE_VALUE * (count - 1) if lead.free or count == 1 else 0
            gain = float(max(min(gain, lead.steady), free))
        elif kind == "parameter":
            if as_good_as_open(after, cause):  # which is the status, by another name
                return
            given, value, _ = after.parameter(own)
            change = value - given
        self._gains[k] = max(gain, self._gains[k])
        score = gain - self._candidates.penalty(cause, change, lead.std)
        if gain > self._candidates.threshold(cause) and (
            self.best is None or score > self.best.score
        ):
            self.best = _Tried(k, cause, gain, score, after)

    def rivals(self, best: _Tried) -> tuple[Cause, ...]:
        """Best first. One that has no fit goes by the linear step, which only bounds a status."""
        screen, gains, rivals = self._screen, self._gains, []
        for k, (cause, gain, *_) in enumerate(screen.leads):
            behind = best.gain - gains[k] if k in gains else screen.leads[best.lead].gain - gain
            kinds = map(self._candidates.kind, (cause.candidate, best.cause.candidate))
            judged = k in gains or "status" not in kinds
            related = abs(screen.correlation[k, best.lead]) > _RELATED
            related = related or cause.candidate in self._candidates.site(best.cause.candidate)
            if judged and related and behind < TIE and cause.candidate != best.cause.candidate:
                rivals.append((round(behind, 3), cause))
        return tuple(cause for _, cause in sorted(rivals))
