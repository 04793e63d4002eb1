"""Many frames as one model: each has its own state, and all share the extra unknowns."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ssopt.arrays import Floats, Ints, Mask, Sparse, compact, with_values
from ssopt.linalg.patterns import Stacker
from ssopt.models.base import Model
from ssopt.models.rows import Rows


class Coordinates(NamedTuple):
    """A shared value is `unit * u ** power`, for an unknown u and a power of 1 or -1."""

    unit: Floats
    power: Floats


class Joint(Model):
    """Frame k has `models[k]`, the readings `z[k]`, and leaves out those that are `bad[k]`.

    The unknowns end with the shared values in their `coordinates`, unless those are `held`. The
    readings are the model's own, so its methods take no notice of those that they are given.
    """

    check_jacobian = False

    def __init__(
        self,
        models: Sequence[Model],
        z: Floats,
        bad: Mask,
        coordinates: Coordinates,
        held: Floats | None,
    ) -> None:
        self.models, self._z, self._bad, self._held = models, z, bad, held
        self._unit, self._power = coordinates
        self._firsts = np.cumsum([0, *(model.n_states - len(self._unit) for model in models)])
        self.extra_unknowns = models[0].extra_unknowns if held is None else ()
        self.n_states = int(self._firsts[-1]) + len(self.extra_unknowns)
        last = self._firsts[-1] + np.arange(len(self._unit))
        self.columns = [np.r_[a:b, last] for a, b in pairwise(self._firsts)]
        self.sigma, self._stack = np.ones(z.size), Stacker()
        units = np.empty(self._firsts[-1] + len(last), bool)
        for model, columns in zip(models, self.columns, strict=True):
            units[columns] = model.per_unit
        self.per_unit = True if units.all() else units[: self.n_states]

    def joined(self, states: Sequence[Floats], shared: Floats) -> Floats:
        return np.concatenate([*states, (shared / self._unit) ** self._power])[: self.n_states]

    def split(self, x: Floats) -> tuple[list[Floats], Floats]:
        """Each frame's own state, and the shared values."""
        *states, u = np.split(x, self._firsts[1:])
        return states, self._unit * u**self._power if self._held is None else self._held

    def slopes(self, x: Floats) -> Floats:
        """The derivative of each state and shared value by its own unknown."""
        u = x[self._firsts[-1] :]
        own = self._unit * self._power * u ** (self._power - 1) if self._held is None else u
        return np.concatenate([np.ones(self._firsts[-1]), own])

    def _each(self, x: Floats) -> list[Floats]:
        states, shared = self.split(x)
        return [np.concatenate([state, shared]) for state in states]

    def _placed(self, name: str, blocks: Sequence[Sparse], x: Floats) -> Sparse:
        """One block of rows a frame, on its model's states, as rows on all the unknowns."""
        if self._held is not None and len(self._held):
            blocks = [compact(block[:, : -len(self._held)]) for block in blocks]
        widths = [block.shape[1] for block in blocks]
        fold = np.concatenate([own[:n] for own, n in zip(self.columns, widths, strict=True)])
        A = self._stack(
            name, blocks, np.cumsum([0, *widths[:-1]]).tolist(), self.n_states, fold=fold.take
        )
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
        return z

    def _frame_rows(self, k: int, state: Floats) -> Rows:
        model = self.models[k]
        rows = model.linearise(self.readings(k, state), state)
        rows = rows._replace(present=rows.present * ~self._bad[k])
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
