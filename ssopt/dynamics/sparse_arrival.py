"""An arrival cost on the pattern of the meters' own rows, for grids of any size."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import (
    Floats,
    Mask,
    Sparse,
    compact,
    same_pattern,
    same_values,
    scale_rows,
    with_values,
)
from ssopt.dynamics.arrival import Arrival, Departure
from ssopt.dynamics.transition import Transition
from ssopt.linalg.augmented import reciprocal, row_norms
from ssopt.linalg.factor import Factor, RankError
from ssopt.linalg.patterns import Stacker
from ssopt.linalg.rank import independent_rows
from ssopt.linalg.selected_inverse import factored

_SETTLED = 1e-9  # frames
_FADING = 0.01  # a frame, where one frame's readings alone give no measure of it
_MOST_CONSTANTS = 250  # their block is dense


@dataclass(frozen=True, eq=False)
class SparseArrival(Arrival):
    """The past as one more frame of exact readings, each weighted by how many frames it is worth.

    A reading's worth follows the scalar Kalman recursion c <- weight + 1 / (a^2/c + fading gap).
    The fading is Q over `spread`, the variance of the worst-measured direction: the error is
    mostly there. `H` has the rows in `sigma`, of which `heard` are known, and `prior` the first
    prior's. What fades is still true of the `constant` states, and `kept` is its root for them.
    """

    spread: float = np.nan
    heard: int = -1
    H: Sparse | None = None
    prior: Sparse | None = None
    constant: Mask | None = None
    kept: Floats | None = None
    sigma: Floats | None = None
    stack: Stacker = field(default_factory=Stacker)

    def absorb(self, frame: Departure) -> Self:
        if (ahead := frame.out.prior) is not None and not ahead.any_exact:
            mean = frame.out.predict(frame.x)
            return type(self)(ahead.W, ahead.weights, mean, None, initial=False, stack=self.stack)
        sigma = frame.usual_sigma.copy() if self.sigma is None else self.sigma
        if not same_values(frame.sigma, sigma):  # a better reading is worth more of the usual ones
            rows = frame.rows._replace(A=scale_rows(frame.rows.A, frame.sigma / sigma))
            frame = frame._replace(rows=rows, weights=frame.weights * (sigma / frame.sigma) ** 2)
        H, prior = self._rows(frame), self.A if self.prior is None else self.prior
        (m, n), into, spread, heard = H.shape, frame.into, self.spread, self.heard
        constant = frame.out.link.constant
        if not 0 < np.count_nonzero(constant) <= min(_MOST_CONSTANTS, n - 1):
            constant = constant[:0]
        if heard < m and H is not self.H and (now := (row_norms(H) > 0).sum()) > heard:
            spread, heard = _spread(H, frame.C, constant), int(now)
        kept: Floats = np.zeros((np.count_nonzero(constant),) * 2)
        if self.H is None or into is None:
            worth = np.r_[frame.weights, self.weights]
        else:
            before = self.weights[: m + prior.shape[0]]
            worth = _faded(before, self.H, prior, into, spread)
            if len(kept) and self.kept is not None and np.array_equal(constant, self.constant):  # type: ignore[arg-type]
                lost = _on_constants(self.H, (before - worth)[:m], frame.C, constant)
                kept = np.asarray(np.linalg.qr(np.vstack([self.kept, lost]), mode="r"))
            worth[:m] += frame.weights
        blocks, worth = [H, prior], np.r_[worth, np.ones(len(kept))] if len(kept) else worth
        if len(kept):
            i, j = np.triu_indices(len(kept))
            entries = kept[i, j], (i, np.flatnonzero(constant)[j])
            blocks.append(compact(sp.csr_array(entries, (len(kept), n))))
        if worth.shape == self.weights.shape and np.abs(worth - self.weights).max() <= _SETTLED:
            worth = self.weights
        return replace(
            self, A=self.stack("past", blocks, [0] * len(blocks), n), weights=worth, mean=frame.x,
            vague_from=None, lead=1, initial=False, spread=spread, heard=heard, H=H, prior=prior,
            constant=constant, kept=kept, sigma=sigma,
        )  # fmt: skip

    def _rows(self, frame: Departure) -> Sparse:
        """The frame's rows. A missing polar reading has none, so it keeps the one it had."""
        H, present, last = frame.rows.A, frame.rows.present, self.H
        if last is None or last is H:
            return H
        if not same_pattern(H, last):
            return compact(sp.diags_array(present) @ H + sp.diags_array(1 - present) @ last)
        if not present.all():
            H = with_values(H, np.where(present.repeat(np.diff(H.indptr)), H.data, last.data))
        return last if same_values(H.data, last.data) else H


def _faded(worth: Floats, H: Sparse, prior: Sparse, into: Transition, spread: float) -> Floats:
    """What the readings' and the first prior's rows are worth after this transition."""
    link, variance = into.link, min(into.link.noise.variance, 1e100)
    measured = spread > 0 and (variance > 0 or link.still.all())
    fading = variance / spread if measured else _FADING * (not link.constant.all())
    moving = with_values(prior, prior.data**2) @ (1.0 - link.constant)
    rate = np.r_[np.full(len(worth) - len(moving), fading), variance * moving]
    # A state that A makes grow is known less well. What a decay tells of one is left out: shared
    # among the rows, it would count several times.
    growth: Floats | float = 1.0
    if link.A is not None and (gains := link.A.diagonal() ** 2).max() > 1:
        squares = sp.vstack([H, prior], "csr").power(2)
        growth = np.maximum(squares @ gains * reciprocal(squares @ np.ones(len(gains))), 1)
    return worth / (growth + worth * rate * into.scale)


def _fit(H: Sparse, weights: Floats, C: Sparse | None, constant: Mask) -> tuple[Factor, Sparse]:
    """The factor of these rows and equalities with the constant states held, and all their rows."""
    rows = H if C is None else compact(sp.vstack([H, C], "csr"))
    moving = compact(rows[:, np.flatnonzero(~constant)]) if len(constant) else rows
    held = (
        np.zeros(0) if C is None else np.where(independent_rows(moving[len(weights) :]), np.inf, 0)
    )
    return factored([moving], np.r_[weights, held]), rows


def _spread(H: Sparse, C: Sparse | None, constant: Mask) -> float:
    try:
        factor, rows = _fit(H, np.ones(H.shape[0]), C, constant)
    except RankError:
        return np.nan
    # Each direction counts by its variance, which is how a fit's own errors are drawn.
    noise = np.random.default_rng(0).standard_normal((8, H.shape[0]))
    errors = np.array([factor.solve(np.pad(e, (0, rows.shape[0] - len(e)))) for e in noise])
    return float(sum(e @ factor.inverse_times(e) for e in errors) / ((errors**2).sum() or 1.0))


def _on_constants(H: Sparse, weights: Floats, C: Sparse | None, constant: Mask) -> Floats:
    """What these rows say of the constant states, whatever the others are (a Schur complement)."""
    if not weights.any():
        return np.zeros((0, np.count_nonzero(constant)))
    try:
        factor, rows = _fit(H, np.maximum(weights, 1e-8 * weights.max()), C, constant)
    except RankError:
        return np.zeros((0, np.count_nonzero(constant)))
    columns = rows[:, np.flatnonzero(constant)].T.toarray()
    left = np.array([column - factor.gain.A @ factor.fit(column) for column in columns])
    return (left[:, : len(weights)] * np.sqrt(weights)).T
