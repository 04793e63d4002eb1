"""From all the multipliers to a few leads: what may be wrong, and in which frames."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Ints, Mask, Sparse
from ssopt.causes import spans
from ssopt.causes.candidates import FREE_VALUE, Cause
from ssopt.causes.explanation import Explanation, Linearised
from ssopt.causes.multipliers import ROUGH, Multipliers

# A true cause fits worse than a given rival by so many squared sigmas once in 700 times at most.
TIE = 9.0
_LEADS, _STATUS_LEADS = 40, 10
_BRANCH_NOISE = 10.0  # what noise gives a branch's three free values in a frame, nearly always
_CLEAR = 30.0  # squared sigmas, beyond which a wrong status may have dragged the state
_BRIDGED = 1.3  # so many good frames between two bad readings still count as one run
_RIDGE = 1e-9


class Lead(NamedTuple):
    """What a linear step makes of a cause. `gain` is the fall in the sum of squares.

    `steady` is that of one change in all its frames, which is `change` with the error bar `std`.
    """

    cause: Cause
    gain: float
    steady: float
    change: float
    std: float


class _Nominee(NamedTuple):
    """A cause, its `rough` gain, and any that its frames give with a change of their own each."""

    cause: Cause
    rough: float
    at_least: float = 0.0


class Screen:
    """The `leads` of an explanation: what else may be wrong.

    cost         the explanation's own, on so many `degrees`; `frame_costs` are its parts
    correlation  between the residuals that each two leads would leave
    spikes       for each frame, roughly the largest gain of one bad reading
    switching    frames by branches: roughly the gain of a switching; NaN where only a fit can tell
    done         likewise, whether a cause has switched it already
    """

    def __init__(self, explanation: Explanation, also: Cause | None = None) -> None:
        """The cause `also` is among the leads, whatever it gains."""
        self._candidates = candidates = explanation.evidence.candidates
        self._frames, linear = explanation.frames, Linearised(explanation)
        self.cost, self.degrees = linear.cost, linear.degrees
        residuals = linear.slopes[: explanation.bad.size].reshape(explanation.bad.shape)
        self.frame_costs = (residuals**2).sum(axis=1)
        found = Multipliers(explanation, linear)
        closed = np.array([base.net.closed for base in explanation.bases if base.net])
        allowed = candidates.open_to_doubt(explanation.causes, np.logical_and.reduce(closed))
        allowed[: len(found.whole)] &= found.whole > 0
        # A parameter is wrong in all frames or in none, so one frame of many cannot tell.
        others = [] if explanation.held else self._parameters(found, allowed)
        nominees = sorted(self._meters(found) + others, key=lambda n: -n.rough)[:_LEADS]
        nominees += self._statuses(found, allowed, closed)
        best = max((nominee.rough for nominee in nominees), default=0.0)
        nominees = [
            n for n in nominees if n.rough * ROUGH > max(best, candidates.threshold(n.cause) - TIE)
        ]
        if not explanation.held:
            nominees += self._beside(nominees, allowed)
        if also is not None and all(nominee.cause != also for nominee in nominees):
            nominees.append(_Nominee(also, 0.0))
        if also is None and all(n.rough < ROUGH * candidates.threshold(n.cause) for n in nominees):
            # Mostly these are noise, and the few likeliest show that.
            likely = [n for n in nominees if n.rough * ROUGH**0.5 > candidates.threshold(n.cause)]
            self._work_out(likely, found.directions, linear)
            if all(lead.gain <= candidates.threshold(lead.cause) for lead in self.leads):
                return
        self._work_out(nominees, found.directions, linear)

    def _cause(self, candidate: int, start: int, stop: int) -> Cause:
        return Cause(candidate, self._frames.start + int(start), self._frames.start + int(stop))

    def _meters(self, found: Multipliers) -> list[_Nominee]:
        """Each meter's worst reading, its likeliest run of bad ones, and its likeliest offset."""
        g, v = (values[:, : self._candidates.first_parameter] for values in (found.g, found.v))
        each = spans.gain(g, v)
        self.spikes, worst, net = (
            each.max(axis=1),
            each.argmax(axis=0),
            (each - FREE_VALUE) * (v > 0),
        )
        choices, nominees = [(worst, worst + 1)], {}
        if len(g) > 1:
            choices += [
                spans.likeliest(np.minimum(net, _BRIDGED * FREE_VALUE)),
                spans.steadiest(g, v),
            ]
        for start, stop in choices:
            free = spans.summed(net, start, stop) + FREE_VALUE
            steady = spans.gain(spans.summed(g, start, stop), spans.summed(v, start, stop))
            gains = np.maximum(free, steady)
            for k in _largest(gains, _LEADS):
                if len(read := start[k] + np.flatnonzero(v[start[k] : stop[k], k])):
                    cause = self._cause(k, read[0], read[-1] + 1)
                    nominees[cause] = _Nominee(cause, gains[k], free[k] * (len(read) > 1))
        return list(nominees.values())

    def _parameters(self, found: Multipliers, allowed: Mask) -> list[_Nominee]:
        gains = spans.gain(found.g.sum(axis=0), found.whole) * allowed[: len(found.whole)]
        gains[: self._candidates.first_parameter] = 0
        frames = len(self._frames)
        return [_Nominee(self._cause(k, 0, frames), gains[k]) for k in _largest(gains, _LEADS)]

    def _statuses(self, found: Multipliers, allowed: Mask, closed: Mask) -> list[_Nominee]:
        """A wrong status drags the state, and hides what the flow is. So r, x and b all go free.

        That lets too much noise in for a weak flow, which takes its first-order gain instead.
        """
        candidates, count = self._candidates, len(self._candidates.branches)
        if not count:
            return []
        own = candidates.freed(candidates.first_status) + np.arange(count)[:, None]
        g, flow = found.g[:, own], np.array([candidates.whole_flow(each).T for each in closed])
        free = (g * _changes(found.blocks, g, found.v[:, own])).sum(axis=2)
        weak = 2 * (flow * g).sum(axis=2) - np.einsum("tbi,tbij,tbj->tb", flow, found.blocks, flow)
        assert candidates.grid is not None
        done = (closed != candidates.grid.net.closed)[:, candidates.branches]
        weak[done], free[done] = -self.cost, 0
        self.switching, self.done = np.where(free < _CLEAR, weak, np.nan), done
        each = np.where(done, weak, np.maximum(weak, free - _BRANCH_NOISE))
        start, stop = spans.likeliest(each)
        gains = (spans.summed(each, start, stop) + _BRANCH_NOISE) * allowed[
            candidates.first_status :
        ]
        first, leading = candidates.first_status, _largest(gains, _STATUS_LEADS)
        # Over many frames, the state may be dragged another way in each.
        each_own = np.minimum(gains, self.cost) * (stop - start > 1)
        return [
            _Nominee(self._cause(first + k, start[k], stop[k]), gains[k], each_own[k])
            for k in leading
        ]

    def _beside(self, nominees: list[_Nominee], allowed: Mask) -> list[_Nominee]:
        """All else of the leading branch. A large error can mislead a linear step about which."""
        candidates, named = self._candidates, {nominee.cause.candidate for nominee in nominees}
        rows = (
            candidates.branch(n.cause.candidate) for n in sorted(nominees, key=lambda n: -n.rough)
        )
        if (row := next((row for row in rows if row is not None), None)) is None:
            return []
        others = (k for k in candidates.of_branch(row) if allowed[k] and k not in named)
        return [_Nominee(self._cause(k, 0, len(self._frames)), 0.0) for k in others]

    def _work_out(self, nominees: list[_Nominee], directions: Sparse, linear: Linearised) -> None:
        """Each nominee's exact gain, by a solve for each thing that it sets free."""
        self.leads: list[Lead] = []
        self.correlation = np.zeros((0, 0))
        if not nominees:
            return
        width, first = self._candidates.first_status, self._frames.start
        freed = [self._candidates.freed(nominee.cause.candidate) for nominee in nominees]
        rows = [np.arange(n.cause.start - first, n.cause.stop - first) * width + k
                for n, own in zip(nominees, freed, strict=True) for k in own]  # fmt: skip
        chosen = _summing(rows, directions.shape[0]) @ directions
        g, covariance = np.zeros(len(rows)), np.zeros((len(rows), len(rows)))
        for k, own in enumerate(map(slice, chosen.indptr, chosen.indptr[1:])):
            d = np.bincount(chosen.indices[own], chosen.data[own], chosen.shape[1])
            covariance[k] = chosen @ (slopes := linear.project(d.astype(float)))
            # From the residuals, these two keep their digits however much of d the state takes.
            covariance[k, k], g[k] = linear.soft @ slopes**2, (linear.soft * slopes) @ linear.slopes
        ends = np.cumsum([0, *map(len, freed)])
        changes = np.zeros((len(nominees), len(rows)))
        for nominee, change, own in zip(nominees, changes, map(slice, ends, ends[1:]), strict=True):
            v = covariance.diagonal()[own]
            change[own] = _changes(covariance[own, own], g[own], v)
            gain, std = float(change @ g), float(max(v[0], 1e-300) ** -0.5)
            self.leads.append(
                Lead(nominee.cause, max(gain, nominee.at_least), gain, change[own][0], std)
            )
        scale = np.maximum([lead.steady for lead in self.leads], 1e-300) ** -0.5
        self.correlation = changes @ covariance @ changes.T * scale * scale[:, None]


def _changes(covariance: Floats, g: Floats, variance: Floats) -> Floats:
    """The values that fit best, for one small block of multipliers or for many."""
    scale = np.where(variance > 0, variance, np.inf) ** -0.5
    unit = covariance * scale[..., None] * scale[..., None, :] + _RIDGE * np.eye(g.shape[-1])
    return scale * np.linalg.solve(unit, (g * scale)[..., None])[..., 0]


def _summing(groups: list[Ints], size: int) -> Sparse:
    members, starts = np.concatenate(groups), np.cumsum([0, *map(len, groups)])
    return sp.csr_array((np.ones(len(members)), members, starts), (len(groups), size))


def _largest(gains: Floats, count: int) -> list[int]:
    worth = np.flatnonzero(gains > 1)
    return worth[np.argsort(-gains[worth], kind="stable")[:count]].tolist()
