"""One cause after another until the readings fit, and then each again with the others put right."""

import numpy as np

from ssopt.causes.candidates import Cause
from ssopt.causes.choice import Finding, choose, falls_short
from ssopt.causes.explanation import Explanation
from ssopt.causes.refitting import with_cause
from ssopt.causes.screening import Screen

_REVIEWS = 4
_DEAD_ENDS = 3  # sites that no cause explains, which the search looks past
_FIRST_HALVES = 3
_OUTWEIGHS = 1.5  # times one reading's gain, which is only roughly known

Step = tuple[list[Finding], Explanation]


class Search:
    """The `findings`, their `explanation` and its `screen`. The `first` screen had none."""

    def __init__(self, start: Explanation) -> None:
        self._candidates = start.evidence.candidates
        self.findings: dict[Cause, Finding] = {}
        self.cut_short = False
        self._settle(start)
        self.first = self.screen

    def run(self, limit: int) -> None:
        """Until no cause is left, or a frame has so many findings."""
        self._limit = limit
        self._add()
        for _ in range(_REVIEWS * (len(self.findings) > 1)):
            if not self._review():
                break
            self._add()

    def _settle(self, explanation: Explanation) -> None:
        self.explanation, self.screen = explanation, Screen(explanation)
        self.findings = {cause: self.findings[cause] for cause in explanation.causes}
        explanation.evidence.keep_only(explanation.causes)

    def _add(self) -> None:
        while (found := self._add_spikes() or self._add_next()) is not None:
            self._settle(found)

    def _add_next(self) -> Explanation | None:
        screen, barred = self.screen, set[int]()
        for _ in range(_DEAD_ENDS):
            if not screen.significant:
                break
            chosen = choose(self.explanation, screen)
            step = self._exchange(screen, chosen[0].gain if chosen else 0.0)
            if (step := step or (chosen and ([chosen[0]], chosen[1]))) is not None:
                return step[1] if self._take(step[0]) else None
            barred |= {lead.cause.candidate for lead in screen.significant}
            screen = Screen(self.explanation, barred=barred)
        return None

    def _exchange(self, screen: Screen, to_beat: float) -> Step | None:
        """Two switchings, as when load moves to another feeder. One alone may fit worse."""
        candidates, before = self._candidates, self.explanation
        kind, threshold = candidates.kind, candidates.threshold
        leads = [lead for lead in screen.significant if kind(lead.cause.candidate) == "status"]
        if not leads or before.closed.all() or not falls_short(to_beat, leads[0]):
            return None
        best: Step | None = None
        for first, *_ in leads[:_FIRST_HALVES]:
            half = with_cause(before, first, before.rough)
            if half is None or (chosen := choose(half, Screen(half))) is None:
                continue
            second, both = chosen
            fall = screen.cost - both.cost
            gain = fall - threshold(first) - threshold(second.cause)
            if kind(second.cause.candidate) == "status" and gain > to_beat:
                to_beat, best = gain, ([Finding(first, fall, fall), second], both)
        return best

    def _take(self, findings: list[Finding]) -> bool:
        """Unless a frame would have too many."""
        counts = np.zeros(len(self.explanation.frames))
        for cause in [*self.findings, *(finding.cause for finding in findings)]:
            counts[cause.start : cause.stop] += 1
        if room := counts.max() <= self._limit:
            self.findings |= {finding.cause: finding for finding in findings}
        self.cut_short |= not room
        return bool(room)

    def _is_spike(self, cause: Cause) -> bool:
        """Whether it is one bad reading among many frames, for which its own frame is enough."""
        single = cause.stop - cause.start == 1 < len(self.explanation.frames)
        return single and self._candidates.kind(cause.candidate) == "meter"

    def _add_spikes(self) -> Explanation | None:
        """One from each frame at once, of those that no lasting cause could account for."""
        explanation, spikes, kind = (
            self.explanation,
            self.screen.rough.spikes,
            self._candidates.kind,
        )
        lasting = [lead for lead in self.screen.leads if lead.cause.stop - lead.cause.start > 1]
        if len(spikes) == 1 or any(lead.gain > _OUTWEIGHS * spikes.max() for lead in lasting):
            return None
        least = max(
            (own.gain for own in lasting if kind(own.cause.candidate) != "meter"), default=0
        )
        noise = self._candidates.threshold(Cause(0, 0, 1)) / 2
        for k in np.flatnonzero(spikes > max(least, noise)).tolist():
            alone = explanation.only(k)
            if (chosen := choose(alone, Screen(alone))) is None:
                continue
            cause, gain, *_ = chosen[0]
            runs = (own for own in lasting if own.cause.candidate == cause.candidate)
            in_run = any(own.cause.covers(k) and own.gain > _OUTWEIGHS * gain for own in runs)
            if self._is_spike(cause) and gain > least and not in_run and self._take([chosen[0]]):
                explanation = explanation.with_frame(chosen[1])
        return None if explanation is self.explanation else explanation.fitted(True) or explanation

    def _review(self) -> bool:
        """An early choice was made among the other errors, and may have been misled by them."""
        explanation, before = self.explanation, set(self.findings)
        for cause in sorted(before, key=lambda cause: (self.findings[cause].gain, cause)):
            if cause not in explanation.causes:  # a parameter, whose branch has been found open
                continue
            spike = self._is_spike(cause)
            part = explanation.only(cause.start).fitted(True) if spike else explanation
            others = tuple(other for other in explanation.causes if other != cause)
            if part is None or (rest := part.assuming(others).fitted(True)) is None:
                continue  # nothing fits without it
            if (chosen := choose(rest, Screen(rest, cause), {cause: part})) is not None:
                self.findings[chosen[0].cause] = chosen[0]
            part = rest if chosen is None else chosen[1]
            if spike:
                part = explanation.with_frame(part)
                part = part if cause in part.causes else part.fitted(True) or part
            explanation = part
        self._settle(explanation)
        return set(self.findings) != before
