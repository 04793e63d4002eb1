"""A few leads, with the exact gain of a linear step for each: what else may be wrong."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Ints, Sparse
from ssopt.causes.candidates import Cause
from ssopt.causes.explanation import Explanation, Linearised
from ssopt.causes.multipliers import ROUGH, Multipliers, best_changes
from ssopt.causes.nominees import Nominee, Nominees

_TINY = 1e-300


class Lead(NamedTuple):
    """What a linear step makes of a cause. `gain` is the fall in the sum of squares.

    `steady` is that of one change in all its frames, which is `change` with the error bar `std`.
    If it is `free`, each frame may have a change of its own instead.
    """

    cause: Cause
    gain: float
    steady: float
    change: float
    std: float
    free: bool


class Screen:
    """The `leads` of an explanation. The cause `also` is one, and no `barred` candidate is.

    cost         the explanation's own, on so many `degrees`
    squares      its squared residuals, frames by meters
    correlation  between the residuals that each two leads would leave
    rough        what is known of all the candidates
    """

    def __init__(
        self, explanation: Explanation, also: Cause | None = None, barred: Iterable[int] = ()
    ) -> None:
        self._candidates, self._first = explanation.evidence.candidates, explanation.frames.start
        linear, threshold = Linearised(explanation), self._candidates.threshold
        self.cost, self.degrees = linear.cost, linear.degrees
        self.squares = linear.slopes[: explanation.bad.size].reshape(explanation.bad.shape) ** 2
        found = Multipliers(explanation, linear)
        self.rough = Nominees(explanation, found, self.cost, set(barred))
        nominees = self.rough.leading
        if also is not None and all(nominee.cause != also for nominee in nominees):
            nominees = [*nominees, Nominee(also, 0.0)]
        if also is None and all(n.rough < ROUGH * threshold(n.cause) for n in nominees):
            # Mostly these are noise, and the few likeliest show that.
            likely = [n for n in nominees if n.rough * ROUGH**0.5 > threshold(n.cause)]
            self._work_out(likely, found, linear)
            if not self.significant:
                return
        self._work_out(nominees, found, linear)

    @property
    def significant(self) -> list[Lead]:
        """The leads that are more than noise, the largest first."""
        leads = (lead for lead in self.leads if lead.gain > self._candidates.threshold(lead.cause))
        return sorted(leads, key=lambda lead: -lead.gain)

    def _work_out(self, nominees: list[Nominee], found: Multipliers, linear: Linearised) -> None:
        """By a solve for each value that a nominee sets free."""
        self.leads: list[Lead] = []
        self.correlation = np.zeros((0, 0))
        if not nominees:
            return
        groups = [self._directions(nominee.cause, found) for nominee in nominees]
        chosen = _summing([*(rows for group in groups for rows in group)], found.g.size)
        chosen = chosen @ found.directions
        g, covariance = np.zeros(count := chosen.shape[0]), np.zeros((count, count))
        for k, own in enumerate(map(slice, chosen.indptr, chosen.indptr[1:])):
            d = np.bincount(chosen.indices[own], chosen.data[own], chosen.shape[1])
            covariance[k] = chosen @ (slopes := linear.project(d.astype(float)))
            # From the residuals, these two keep their digits however much of d the state takes.
            covariance[k, k], g[k] = linear.soft @ slopes**2, (linear.soft * slopes) @ linear.slopes
        ends, changes = np.cumsum([0, *map(len, groups)]), np.zeros((len(nominees), count))
        for (cause, rough, free), change, own in zip(
            nominees, changes, map(slice, ends, ends[1:]), strict=True
        ):
            v = covariance.diagonal()[own]
            change[own] = best_changes(covariance[own, own], g[own], v)
            steady, std = float(change @ g), float(max(v[0], _TINY) ** -0.5)
            self.leads.append(
                Lead(cause, max(steady, rough * free), steady, change[own][0], std, free)
            )
        scale = np.maximum([lead.steady for lead in self.leads], _TINY) ** -0.5
        self.correlation = changes @ covariance @ changes.T * scale * scale[:, None]

    def _directions(self, cause: Cause, found: Multipliers) -> list[Ints]:
        """For each value that it sets free, the rows of the directions in its frames."""
        frames = np.arange(cause.start, cause.stop) - self._first
        if self._candidates.kind(cause.candidate) == "parameter":
            frames = frames[found.acts[frames, cause.candidate]]
        return [frames * found.g.shape[1] + k for k in self._candidates.freed(cause.candidate)]


def _summing(groups: list[Ints], size: int) -> Sparse:
    members, starts = np.concatenate(groups), np.cumsum([0, *map(len, groups)])
    return sp.csr_array((np.ones(len(members)), members, starts), (len(groups), size))
