"""One cause after another until the readings fit, and then each again with the others put right."""

import numpy as np

from ssopt.causes.candidates import Cause
from ssopt.causes.choice import Finding, choose
from ssopt.causes.explanation import Explanation
from ssopt.causes.screening import Screen

_REVIEWS = 4
_OUTWEIGHS = 1.5  # times one reading's gain, which is only roughly known


class Search:
    """The `findings`, at most `limit` in any frame; their `explanation`; and its `screen`."""

    def __init__(self, start: Explanation, limit: int) -> None:
        self._candidates, self._limit = start.evidence.candidates, limit
        self.findings: dict[Cause, Finding] = {}
        self.cut_short = False
        self._settle(start)
        self.first = self.screen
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
        while (found := self._add_spikes() or self._add_one()) is not None:
            self._settle(found)

    def _add_one(self) -> Explanation | None:
        if (chosen := choose(self.explanation, self.screen)) is None or not self._take(chosen[0]):
            return None
        return chosen[1]

    def _take(self, finding: Finding) -> bool:
        _, start, stop = finding.cause
        counts = np.zeros(stop)
        for cause in self.findings:
            counts[cause.start : cause.stop] += 1
        if room := counts[start:].max() < self._limit:
            self.findings[finding.cause] = finding
        self.cut_short |= not room
        return bool(room)

    def _is_spike(self, cause: Cause) -> bool:
        """Whether it is one bad reading among many frames, for which its own frame is enough."""
        single = cause.stop - cause.start == 1 < len(self.explanation.frames)
        return single and self._candidates.kind(cause.candidate) == "meter"

    def _add_spikes(self) -> Explanation | None:
        """One from each frame at once, of those that no lasting cause could account for."""
        explanation, spikes, candidates = self.explanation, self.screen.spikes, self._candidates
        lasting = [lead for lead in self.screen.leads if lead.cause.stop - lead.cause.start > 1]
        if len(spikes) == 1 or any(lead.gain > _OUTWEIGHS * spikes.max() for lead in lasting):
            return None
        network = (
            lead.gain for lead in lasting if candidates.kind(lead.cause.candidate) != "meter"
        )
        least = max(network, default=0.0)
        for k in np.flatnonzero(spikes > max(least, candidates.threshold(Cause(0, 0, 1)) / 2)):
            alone = explanation.only(int(k))
            if (chosen := choose(alone, Screen(alone))) is None:
                continue
            cause, gain, _ = chosen[0]
            runs = (own for own in lasting if own.cause.candidate == cause.candidate)
            in_run = any(
                own.cause.covers(cause.start) and own.gain > _OUTWEIGHS * gain for own in runs
            )
            if self._is_spike(cause) and gain > least and not in_run and self._take(chosen[0]):
                explanation = explanation.with_frame(chosen[1])
        return None if explanation is self.explanation else explanation.fitted(True) or explanation

    def _review(self) -> bool:
        """An early choice was made among the other errors, and may have been misled by them."""
        explanation, before = self.explanation, set(self.findings)
        for cause in sorted(before, key=lambda cause: (self.findings[cause].gain, cause)):
            spike = self._is_spike(cause)
            part = explanation.only(cause.start).fitted(True) if spike else explanation
            others = tuple(other for other in explanation.causes if other != cause)
            if part is None or (rest := part.assuming(others).fitted(True)) is None:
                continue  # nothing fits without it
            chosen = choose(rest, Screen(rest, cause), {cause: part})
            del self.findings[cause]
            if chosen is not None:
                self.findings[chosen[0].cause] = chosen[0]
            part = rest if chosen is None else chosen[1]
            if spike:
                part = explanation.with_frame(part)
                part = part if cause in self.findings else part.fitted(True) or part
            explanation = part
        self._settle(explanation)
        return set(self.findings) != before
