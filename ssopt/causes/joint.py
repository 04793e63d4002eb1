"""Many frames as one model: each has its own state, and all share the extra unknowns."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ssopt.arrays import Floats, Ints, Mask, Sparse, compact, with_values
from ssopt.linalg.patterns import Stacker
from ssopt.models.base import Model
from ssopt.models.rows import Rows
from ssopt.models.unknowns import Unknown

_DEAD = 1e-3  # sigmas


class Shared(NamedTuple):
    """Each of these `unknowns` is `unit * u ** power` of its own u, for a power of 1 or -1.

    Frame k's model has those that it `uses[k]`. They are no unknowns if they are `held` at values.
    """

    unknowns: Sequence[Unknown]
    unit: Floats
    power: Floats
    uses: list[list[int]]
    held: Floats | None


class Joint(Model):
    """Frame k has `models[k]`, the readings `z[k]`, and leaves out those that are `bad[k]`.

    The readings are this model's own, so its methods take no notice of those that they are given.
    """

    check_jacobian = False

    def __init__(self, models: Sequence[Model], z: Floats, bad: Mask, shared: Shared) -> None:
        self.models, self._z, self._bad, self._shared = models, z, bad, shared
        self._sizes = [model.n_states - len(model.extra_unknowns) for model in models]
        self._firsts = np.cumsum([0, *self._sizes])
        self.extra_unknowns = shared.unknowns if shared.held is None else ()
        self.n_states = (last := int(self._firsts[-1])) + len(self.extra_unknowns)
        spans = zip(pairwise(self._firsts), shared.uses, strict=True)
        self.columns = [np.r_[a:b, last + np.array(uses, int)] for (a, b), uses in spans]
        self.sigma, self._stack = np.ones(z.size), Stacker()
        units = np.ones(last + len(shared.unit), bool)
        for model, columns in zip(models, self.columns, strict=True):
            units[columns] = model.per_unit
        self.per_unit = True if units.all() else units[: self.n_states]

    def joined(self, states: Sequence[Floats], values: Floats) -> Floats:
        u = (values / self._shared.unit) ** self._shared.power
        return np.concatenate([*states, u])[: self.n_states]

    def split(self, x: Floats) -> tuple[list[Floats], Floats]:
        """Each frame's own state, and the shared values."""
        (*states, u), (_, unit, power, _, held) = np.split(x, self._firsts[1:]), self._shared
        return states, unit * u**power if held is None else held

    def slopes(self, x: Floats) -> Floats:
        """The derivative of each state and shared value by its own unknown."""
        u, (_, unit, power, _, held) = x[self._firsts[-1] :], self._shared
        own = unit * power * u ** (power - 1) if held is None else u
        return np.concatenate([np.ones(self._firsts[-1]), own])

    def _each(self, x: Floats) -> list[Floats]:
        states, values = self.split(x)
        whole = np.concatenate([*states, values])
        return [whole[columns] for columns in self.columns]

    def _placed(self, name: str, blocks: Sequence[Sparse], x: Floats) -> Sparse:
        """One block of rows a frame, on its model's states, as rows on all the unknowns."""
        if len(self.extra_unknowns) < len(self._shared.unknowns):
            blocks = [compact(A[:, :n]) for A, n in zip(blocks, self._sizes, strict=True)]
        widths = [block.shape[1] for block in blocks]
        fold = np.concatenate([own[:n] for own, n in zip(self.columns, widths, strict=True)])
        starts = np.cumsum([0, *widths[:-1]]).tolist()
        A = self._stack(name, blocks, starts, self.n_states, fold=fold.take)
        return with_values(A, A.data * self.slopes(x)[A.indices]) if self.extra_unknowns else A

    def _equations(
        self, name: str, parts: Sequence[Rows | tuple[Sparse, Floats]], x: Floats
    ) -> tuple[Sparse, Floats]:
        gaps = [part[1] - part[0] @ own for part, own in zip(parts, self._each(x), strict=True)]
        A = self._placed(name, [part[0] for part in parts], x)
        return A, np.concatenate(gaps) + A @ x

    def readings(self, k: int, state: Floats) -> Floats:
        """Frame k's good readings. Half a polar pair is read along the fitted other half."""
        model, bad = self.models[k], self._bad[k]
        z, pairs = np.where(bad, np.nan, self._z[k]), model.polar_pairs
        if len(halves := pairs[bad[pairs] & ~np.isnan(z[pairs[::-1]])]):
            z[halves] = model.checked_measure(state)[halves]
        if model.meters is not None:  # a dead bus's voltage has no derivative at zero itself
            z = np.where(model.meters.of_type("vm"), np.maximum(z, _DEAD * model.sigma), z)
        return z

    def _frame_rows(self, k: int, state: Floats) -> Rows:
        model = self.models[k]
        A, b, present, _ = model.linearise(z := self.readings(k, state), state)
        sizes, angles = model.polar_pairs
        if len(lone := angles[self._bad[k][sizes] & (present[angles] > 0)]):
            # A phasor that is reversed lies along its reading too, so only the angle can tell.
            b = b.copy()
            b[lone] = (A @ state + model.residual(z, state) / model.sigma)[lone]
        rows = Rows(A, b, present * ~self._bad[k])
        return rows if model.error_correlation is None else model.error_correlation.whiten(rows)

    def linearise(self, z: Floats, x: Floats) -> Rows:
        self.rows = [self._frame_rows(k, state) for k, state in enumerate(self._each(x))]
        present = np.concatenate([rows.present for rows in self.rows])
        return Rows(*self._equations("rows", self.rows, x), present)

    def equalities(self, x: Floats) -> tuple[Sparse, Floats] | None:
        each = zip(self.models, self._each(x), strict=True)
        held = [own for model, state in each if (own := model.equalities(state))]
        return self._equations("held", held, x) if held else None

    def curvature(self, z: Floats, x: Floats) -> tuple[Sparse, Floats, Ints] | None:
        found = []
        for k, (model, state) in enumerate(zip(self.models, self._each(x), strict=True)):
            if (own := model.curvature(np.where(self._bad[k], np.nan, self._z[k]), state)) is None:
                return None
            found.append((own[0], own[1], own[2] + k * model.n_meters))
        blocks, weights, meters = zip(*found, strict=True)
        return self._placed("curvature", blocks, x), np.concatenate(weights), np.concatenate(meters)

    def implausibility(self, x: Floats) -> str | None:
        each = zip(self.models, self._each(x), strict=True)
        return next(filter(None, (model.implausibility(state) for model, state in each)), None)
