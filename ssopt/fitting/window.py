"""From a window of frames to its program."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Mask, Sparse, compact, same_pattern, with_values
from ssopt.formulation.losses import Loss, Quadratic
from ssopt.formulation.program import Constraints, Program, Term
from ssopt.models.base import Model, Rows

if TYPE_CHECKING:
    from ssopt.dynamics.arrival import Arrival
    from ssopt.formulation.statement import Statement

QUADRATIC = Quadratic()


@dataclass(frozen=True, eq=False, slots=True)
class Frame:
    """Readings, and what was made of them when they were the newest.

    `time` is in nominal frame intervals. For a frame not yet estimated, `x` is a guess. `rows` are
    linearised at `x`, or within the tolerance of it. A `skipped` frame only stands in for a gap.
    """

    z: Floats
    time: float
    x: Floats
    rows: Rows | None = None
    weights: Floats | None = None
    residual: Floats | None = None
    skipped: bool = False


class _Stacker:
    """Stacks blocks of rows, each at its own column, keeping the index arrays for next time."""

    def __init__(self) -> None:
        self._kept: dict[tuple[object, ...], tuple[Sequence[Sparse], Sparse]] = {}

    def __call__(
        self, name: str, blocks: Sequence[Sparse], columns: Sequence[int], width: int
    ) -> Sparse:
        if len(blocks) == 1 and blocks[0].shape[1] == width:
            return blocks[0]
        key = name, width, blocks[0].nnz, *columns
        before, matrix = self._kept.get(key, ((), None))
        if matrix is not None and all(a is b for a, b in zip(before, blocks, strict=True)):
            return matrix
        data = np.concatenate([block.data for block in blocks])
        if matrix is not None and all(map(same_pattern, before, blocks)):
            matrix = with_values(matrix, data)
        else:
            indices = np.concatenate([b.indices + c for b, c in zip(blocks, columns, strict=True)])
            indptr = np.cumsum(np.concatenate([[0], *(np.diff(b.indptr) for b in blocks)]))
            matrix = compact(sp.csr_array((data, indices, indptr), (len(indptr) - 1, width)))
        if len(self._kept) > 32 and key not in self._kept:  # a long window passes many sizes once
            self._kept.clear()
        self._kept[key] = blocks, matrix
        return matrix


class Assembler:
    """What all of an estimator's windows share."""

    def __init__(
        self,
        model: Model,
        limits: Constraints | None,
        extend: "Callable[[Statement], None] | None",
    ) -> None:
        self.model, self.limits, self.extend = model, limits, extend
        self.stack = _Stacker()
        self.constraints: dict[tuple[int, int], Constraints | None] = {}  # of the last window
        self._equalities: Constraints | None = None
        self._linearised = False
        self._losses: dict[int, list[tuple[Loss, Loss]]] = {}

    def tiled(self, loss: Loss, frames: int) -> Loss:
        known = self._losses.setdefault(frames, [])
        for given, tiled in known:
            if given is loss:
                return tiled
        if (tiled := loss.for_window(self.model.n_meters, frames)) is not loss:
            known.append((loss, tiled))
        return tiled

    def equalities(self, x: Floats) -> Constraints | None:
        """The model's and the user's equalities on one state, linearised at x."""
        if self.model.linear and self._linearised:
            return self._equalities
        self._linearised = True
        parts = [] if (own := self.model._equalities(x)) is None else [own]
        if (limits := self.limits) is not None and (equal := limits.lower == limits.upper).any():
            parts.append((limits.C[equal], limits.lower[equal]))
        if parts:
            d = np.concatenate([part[1] for part in parts])
            self._equalities = Constraints(compact(sp.vstack([p[0] for p in parts], "csr")), d, d)
        return self._equalities


def _joined(arrays: Sequence[Floats]) -> Floats:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


class Window:
    """Some frames and, in a moving horizon, the arrival cost of those before them.

    The unknowns are the arrival cost's own state, if it has one, then the frames' states.
    """

    def __init__(
        self,
        assembler: Assembler,
        frames: Sequence[Frame],
        arrival: "Arrival | None" = None,
        pins: Constraints | None = None,
    ) -> None:
        self.assembler, self.frames, self.arrival, self.pins = assembler, frames, arrival, pins
        self.model, self.n = assembler.model, assembler.model.n_states
        self.lead = 0 if arrival is None else arrival.lead
        self.states = 1 if arrival is None else self.lead + len(frames)
        self.size = self.states * self.n
        # The first column of each frame's state.
        self.columns = [
            0 if arrival is None else (self.lead + k) * self.n for k in range(len(frames))
        ]

    def with_frames(self, frames: Sequence[Frame]) -> "Window":
        return Window(self.assembler, frames, self.arrival, self.pins)

    def starting_at(self, x: Floats) -> "Window":
        """This window, with another guess at its newest state."""
        return self.with_frames(
            [*self.frames[:-1], Frame(self.frames[-1].z, self.frames[-1].time, x)]
        )

    @property
    def present(self) -> Mask:
        """The meters that have a reading in some frame."""
        return ~np.logical_and.reduce([np.isnan(frame.z) for frame in self.frames])

    def tiled(self, loss: Loss) -> Loss:
        return self.assembler.tiled(loss, len(self.frames))

    def guess(self) -> Floats:
        if self.arrival is None:
            return self.frames[-1].x
        return _joined([self.arrival.mean] * self.lead + [frame.x for frame in self.frames])

    def program(self, x: Floats, loss: Loss) -> Program:
        """The program with this measurement loss, linearised at x."""
        model, n, assembler = self.model, self.n, self.assembler
        self.rows = [
            frame.rows
            if frame.rows is not None and (model.linear or x is frame.x)
            else model._linearise(frame.z, x[column : column + n])
            for frame, column in zip(self.frames, self.columns, strict=True)
        ]
        terms = [
            Term(
                "measurement",
                self.tiled(loss),
                assembler.stack("readings", [r.A for r in self.rows], self.columns, self.size),
                _joined([rows.b for rows in self.rows]),
                _joined([rows.present for rows in self.rows]),
            )
        ]
        if self.arrival is not None:
            terms += self._dynamics(self.arrival)
        extension = None if assembler.extend is None else partial(self._extend, assembler.extend)
        return Program(tuple(terms), self._constraints(x), extension)

    def _dynamics(self, arrival: "Arrival") -> list[Term]:
        stack, process, terms = self.assembler.stack, arrival.process, []
        if (links := self.states - 1) > 0:
            times = [arrival.time] * self.lead + [frame.time for frame in self.frames]
            gaps = [later - earlier for earlier, later in pairwise(times)]
            A = stack(
                "process", [process.link] * links, range(0, links * self.n, self.n), self.size
            )
            weights = (1 / np.array(gaps)).repeat(self.n)
            terms.append(Term("process", QUADRATIC, A, np.zeros(len(weights)), weights))
        A = stack("arrival", [arrival.A], [0], self.size)
        return [*terms, Term("arrival", QUADRATIC, A, arrival.A @ arrival.mean, arrival.weights)]

    def _constraints(self, x: Floats) -> Constraints | None:
        if not self.model.linear or self.pins is not None:
            return self._stacked_constraints(x)
        known, shape = self.assembler.constraints, (self.lead, self.states)
        if shape not in known:
            known.clear()
            known[shape] = self._stacked_constraints(x)
        return known[shape]

    def _stacked_constraints(self, x: Floats) -> Constraints | None:
        parts: list[tuple[int, Constraints]] = []
        # The past obeyed the equalities too, and tells far less if that is forgotten.
        if self.lead and (past := self.assembler.equalities(x[: self.n])) is not None:
            parts.append((0, past))
        for column in range(self.lead * self.n, self.size, self.n):
            exact = self.model._equalities(x[column : column + self.n])
            zero = None if exact is None else Constraints(exact[0], exact[1], exact[1])
            parts += [
                (column, c) for c in (self.assembler.limits, zero, self.pins) if c is not None
            ]
        if not parts:
            return None
        columns, each = zip(*parts, strict=True)
        return Constraints(
            self.assembler.stack("constraints", [c.C for c in each], columns, self.size),
            _joined([c.lower for c in each]),
            _joined([c.upper for c in each]),
        )

    def curvature(self, x: Floats, weights: Floats) -> Term | None:
        """A term that is zero and flat at x, and adds the model's second derivatives."""
        blocks, strengths = [], []
        by_frame = weights.reshape(len(self.frames), -1)
        for frame, column, own in zip(self.frames, self.columns, by_frame, strict=True):
            found = self.model._curvature(frame.z, x[column : column + self.n])
            if found is None:
                return None
            blocks.append(found[0])
            strengths.append(found[1] * own[found[2]])
        A = self.assembler.stack("curvature", blocks, self.columns, self.size)
        return Term("curvature", QUADRATIC, A, A @ x, _joined(strengths))

    def _extend(self, extend: "Callable[[Statement], None]", statement: "Statement") -> None:
        statement.states = [statement.x[c : c + self.n] for c in dict.fromkeys(self.columns)]
        statement.readings = np.nan_to_num([frame.z for frame in self.frames])
        extend(statement)
