"""From all the multipliers to a few causes that are worth an exact look, each with its frames."""

from typing import NamedTuple

import numpy as np

from ssopt.arrays import Floats, Mask
from ssopt.causes import spans
from ssopt.causes.candidates import FREE_VALUE, Cause
from ssopt.causes.explanation import Explanation
from ssopt.causes.multipliers import ROUGH, Multipliers, best_changes

# A true cause fits worse than a given rival by so many squared sigmas once in 700 times at most.
TIE = 9.0
_MOST, _MOST_STATUSES = 40, 10
_BRANCH_NOISE = 10.0  # what noise gives a branch's three free values in a frame, nearly always
_CLEAR = 30.0  # squared sigmas, beyond which a wrong status may have dragged the state
_BRIDGED = 1.3  # so many good frames between two bad readings still count as one run


class Nominee(NamedTuple):
    """A cause and its `rough` gain. If each of its frames has a change of its own, it is `free`."""

    cause: Cause
    rough: float
    free: bool = False


class Nominees:
    """The `leading` causes that are not `barred`, by their rough gains.

    spikes     for each frame, the largest gain of one bad reading
    switching  frames by branches: the gain of a switching; NaN where only a fit can tell
    done       likewise, whether a cause has switched it already
    """

    def __init__(
        self, explanation: Explanation, found: Multipliers, cost: float, barred: set[int]
    ) -> None:
        self._candidates = candidates = explanation.evidence.candidates
        self._frames, self._found = explanation.frames, found
        self._allowed = allowed = np.ones(candidates.count, bool)
        # A parameter is wrong in all frames or in none, so one frame of many cannot tell.
        first, last = candidates.first_parameter, candidates.first_status
        allowed[first:last] = (found.whole[first:] > 0) & (not explanation.held)
        allowed[[*barred, *(first + k for k in explanation.free)]] = False
        every = sorted(self._meters() + self._parameters(), key=lambda n: -n.rough)[:_MOST]
        every += self._statuses(explanation.closed, cost) if len(candidates.branches) else []
        every.sort(key=lambda nominee: -nominee.rough)
        self.leading = [
            nominee
            for nominee in every
            if nominee.rough * ROUGH
            > max(every[0].rough, candidates.threshold(nominee.cause) - TIE)
        ]
        self.leading += self._beside()
        del self._found  # which is large, and a screen is kept

    def _cause(self, candidate: int, start: int, stop: int) -> Cause:
        return Cause(candidate, self._frames.start + int(start), self._frames.start + int(stop))

    def _largest(self, gains: Floats, first: int, count: int = _MOST) -> list[int]:
        """Of the gains of the candidates from `first` on."""
        worth = np.flatnonzero((gains > 1) & self._allowed[first : first + len(gains)])
        return worth[np.argsort(-gains[worth], kind="stable")[:count]].tolist()

    def _meters(self) -> list[Nominee]:
        """Each meter's worst reading, its likeliest offset, and its likeliest bad run."""
        m = self._candidates.first_parameter
        g, v = self._found.g[:, :m], self._found.v[:, :m]
        each, nominees = spans.gain(g, v), dict[Cause, Nominee]()
        self.spikes, worst = each.max(axis=1), each.argmax(axis=0)
        for k in self._largest(each.max(axis=0), 0):
            cause = self._cause(k, worst[k], worst[k] + 1)
            nominees[cause] = Nominee(cause, each[worst[k], k])
        if len(g) == 1:
            return list(nominees.values())

        def add(k: int, by_frame: Floats, start: int, stop: int, free: bool) -> None:
            start, stop = spans.unbroken(by_frame, start, stop)
            if len(read := start + np.flatnonzero(v[start:stop, k])) > 1:
                cause, steady = self._cause(k, read[0], read[-1] + 1), g[read, k].sum() ** 2
                gain = net[read, k].sum() + FREE_VALUE if free else steady / v[read, k].sum()
                if cause not in nominees or gain > nominees[cause].rough:
                    nominees[cause] = Nominee(cause, gain, free)

        net, (start, stop) = (each - FREE_VALUE) * (v > 0), spans.steadiest(g, v)
        slope, variance = spans.summed(g, start, stop), spans.summed(v, start, stop)
        for k in self._largest(spans.gain(slope, variance), 0):
            offset = slope[k] / variance[k]
            add(k, offset * (2 * g[:, k] - offset * v[:, k]), start[k], stop[k], False)
        capped = np.minimum(net, _BRIDGED * FREE_VALUE)
        start, stop = spans.likeliest(capped)
        for k in self._largest(spans.summed(net, start, stop), 0):
            add(k, capped[:, k], start[k], stop[k], True)
        return list(nominees.values())

    def _parameters(self) -> list[Nominee]:
        found, first, frames = self._found, self._candidates.first_parameter, len(self._frames)
        gains = spans.gain((found.g * found.acts).sum(axis=0), found.whole)[first:]
        leading = self._largest(gains, first)
        return [Nominee(self._cause(first + k, 0, frames), gains[k]) for k in leading]

    def _statuses(self, closed: Mask, cost: float) -> list[Nominee]:
        """A wrong status drags the state, and hides what the flow is. So r, x and b all go free.

        That lets too much noise in for a weak flow, which takes its first-order gain instead.
        """
        candidates, found, first = self._candidates, self._found, self._candidates.first_status
        assert candidates.grid is not None
        own = candidates.freed(first) + np.arange(len(candidates.branches))[:, None]
        g, flow = found.g[:, own], np.array([candidates.whole_flow(each).T for each in closed])
        free = (g * best_changes(found.blocks, g, found.v[:, own])).sum(axis=2)
        weak = 2 * (flow * g).sum(axis=2) - np.einsum("tbi,tbij,tbj->tb", flow, found.blocks, flow)
        self.done = (closed != candidates.grid.net.closed)[:, candidates.branches]
        self.switching = np.where(free < _CLEAR, weak, np.nan)
        each = np.where(self.done, -cost, np.maximum(weak, free - _BRANCH_NOISE))
        start, stop = spans.likeliest(each)
        gains = np.minimum(spans.summed(each, start, stop) + _BRANCH_NOISE, cost)
        # Over many frames, the state may be dragged another way in each.
        return [
            Nominee(self._cause(first + k, start[k], stop[k]), gains[k], stop[k] - start[k] > 1)
            for k in self._largest(gains * ~self.done.all(axis=0), first, _MOST_STATUSES)
        ]

    def _beside(self) -> list[Nominee]:
        """All else at the leading site. A large error can mislead a linear step about which."""
        candidates, named = self._candidates, {n.cause.candidate for n in self.leading}
        for nominee in self.leading:
            if len(site := candidates.site(nominee.cause.candidate)) > 1:
                span = nominee.cause.start, nominee.cause.stop
                every = self._frames.start, self._frames.stop
                return [
                    Nominee(Cause(k, *(every if candidates.kind(k) == "parameter" else span)), 0.0)
                    for k in site
                    if self._allowed[k] and k not in named
                ]
        return []
