"""From a window of frames to its program."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Mask, Sparse, compact
from ssopt.changes import Probe
from ssopt.dynamics.arrival import Arrival
from ssopt.dynamics.transition import Transition
from ssopt.errors import InputError
from ssopt.fitting.layout import Layout
from ssopt.formulation.extension import Extender
from ssopt.formulation.losses import ABSOLUTE, QUADRATIC, Loss
from ssopt.formulation.program import Program
from ssopt.formulation.setting import Setting
from ssopt.formulation.terms import Constraints, Term
from ssopt.linalg.patterns import Stacker
from ssopt.models.base import Model
from ssopt.models.observing import prior_rows
from ssopt.models.rows import Rows

_DOUBTED = 1e-4  # not zero, which would call for a test of the rank


class Frame(NamedTuple):
    """Readings, and what was made of them when they were the newest.

    model       with this frame's sigmas
    time        in nominal frame intervals
    x           for a frame not yet estimated, a guess
    rows        linearised at `x`, or within the tolerance of it
    transition  into this frame, in a moving horizon
    turn        the angle by which it was turned, to read as it would now
    skipped     whether it only stands in for a gap
    probe       of a user's h, which may change
    frozen      whether it has changed, so that only `rows` still tell of this frame
    doubted     the readings to leave out of a rejecting loss's start
    """

    model: Model
    z: Floats
    time: float
    x: Floats
    rows: Rows | None = None
    transition: Transition | None = None
    weights: Floats | None = None
    residual: Floats | None = None
    turn: float = 0.0
    skipped: bool = False
    probe: Probe | None = None
    frozen: bool = False
    doubted: Mask | None = None

    def kept(self) -> "Frame":
        """This past frame, with its linearisations for any user's function that has changed."""
        frame, into = self, self.transition
        if into and into.again and into.again.probe.has_changed():
            frame = frame._replace(transition=into._replace(again=None))
        if self.probe and self.probe.has_changed():
            return frame._replace(probe=None, frozen=True) if self.rows else self._outdated()
        return frame

    def _outdated(self) -> NoReturn:
        raise InputError(
            "The model's h has changed since an earlier frame of this window, which bad-data "
            "removal or a rotation would read again. Use window=1, or follow_rotation=False."
        )

    def redone(self, z: Floats, x: Floats, turn: float = 0.0) -> "Frame":
        """The frame with other readings or another guess, and nothing made of them yet."""
        if self.frozen:
            return (
                self if np.array_equal(z, self.z, equal_nan=True) and not turn else self._outdated()
            )
        return Frame(self.model, z, self.time, x, None, self.transition, turn=turn,
                     probe=self.probe, doubted=self.doubted)  # fmt: skip

    def turned(self, rate: float, now: float) -> "Frame":
        """The frame as it would read now, if all phasors turn at this rate."""
        if not (angle := rate * (now - self.time)):
            return self
        z = self.model.rotated_readings(self.z, self.x, angle)
        return self.redone(z, self.model.rotated_state(self.x, angle), angle)


class Assembler:
    """What all of an estimator's windows share."""

    def __init__(
        self,
        model: Model,
        limits: Constraints | None = None,
        extend: Callable[[Any], None] | None = None,
    ) -> None:
        self.model, self.limits = model, limits
        self.extend = None if extend is None else Extender(extend)
        self.stack, self.prior, self.single = Stacker(), prior_rows(model), Layout(model.n_states)
        self.constraints: dict[tuple[int, Layout], Constraints | None] = {}  # of the last window
        self._linear: dict[bool, Constraints | None] = {}
        self._losses: dict[tuple[int, int], tuple[Loss, Loss]] = {}

    def tiled(self, loss: Loss, frames: int) -> Loss:
        known = self._losses.get((id(loss), frames))
        if known is None or known[0] is not loss:
            known = loss, loss.for_window(self.model.n_meters, frames)
            if known[1] is not loss:
                self._losses[id(loss), frames] = known
        return known[1]

    def equalities(self, x: Floats, users_too: bool = True) -> Constraints | None:
        """The model's and the user's equalities on one state, linearised at x."""
        if users_too in self._linear:
            return self._linear[users_too]
        parts, limits = [own] if (own := self.model.equalities(x)) else [], self.limits
        if users_too and limits is not None and (equal := limits.lower == limits.upper).any():
            parts.append((compact(limits.C[equal]), limits.lower[equal]))
        found = None
        if parts:
            C = self.stack("equalities", [part[0] for part in parts], [0] * len(parts), len(x))
            found = Constraints(C, d := _joined([part[1] for part in parts]), d)
        if self.model.linear:
            self._linear[users_too] = found
        return found


def _joined(arrays: Sequence[Floats]) -> Floats:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


class Window:
    """Some frames and, in a moving horizon, the arrival cost of those before them.

    The unknowns are the arrival cost's own state, if it has one, then the frames' states.
    `transitions` lead from each of those to the next, and `pins` hold undetermined states.
    """

    trust: Floats | None = None

    def __init__(
        self,
        assembler: Assembler,
        frames: Sequence[Frame],
        arrival: Arrival | None = None,
        pins: Constraints | None = None,
    ) -> None:
        self.assembler, self.frames, self.arrival, self.pins = assembler, frames, arrival, pins
        self.model, self.n = frames[-1].model, assembler.model.n_states
        self.linear, self.lead, self.layout = self.model.linear, 0, assembler.single
        self.transitions: list[Transition] = []
        self.slots: Sequence[int] = [0] * len(frames)  # which of the states is each frame's
        if arrival is not None:
            self.lead, extra = arrival.lead, len(self.model.extra_unknowns)
            self.slots = range(self.lead, self.lead + len(frames))
            self.transitions = [f.transition for f in frames[1 - self.lead :] if f.transition]
            self.linear = self.linear and not any(step.again for step in self.transitions)
            shared = extra if extra and all(step.keeps(extra) for step in self.transitions) else 0
            self.layout = Layout(self.n, self.lead + len(frames), shared)

    def state(self, x: Any, k: int = -1) -> Any:
        """The k-th frame's part of the unknowns."""
        return x[self.layout.columns(self.slots[k])]

    def placed(self, name: str, blocks: Sequence[Sparse], slots: Sequence[int]) -> Sparse:
        """Blocks of rows, each on its own state and those after it, as rows on all the unknowns."""
        if (layout := self.layout).states == len(blocks) == 1:
            return blocks[0]
        columns = [self.n * slot for slot in slots]
        fold = layout.fold if layout.shared else None
        return self.assembler.stack((name, layout), blocks, columns, layout.size, fold=fold)

    def with_frames(self, frames: Sequence[Frame]) -> "Window":
        return Window(self.assembler, frames, self.arrival, self.pins)

    def screened(self) -> "Window":
        """This window with next to no weight on the readings that are doubted."""
        if all(frame.doubted is None for frame in self.frames):
            return self
        window, none = self.with_frames(self.frames), np.zeros(self.model.n_meters, bool)
        doubted = np.concatenate([none if f.doubted is None else f.doubted for f in self.frames])
        window.trust = np.where(doubted, _DOUBTED, 1.0)
        return window

    def starting_at(self, x: Floats) -> "Window":
        """This window, with another guess at its newest state."""
        return self.with_frames([*self.frames[:-1], self.frames[-1].redone(self.frames[-1].z, x)])

    @property
    def present(self) -> Mask:
        """The meters that have a reading in some frame."""
        return ~np.logical_and.reduce([np.isnan(frame.z) for frame in self.frames])

    @property
    def tracked(self) -> bool:
        """Whether its arrival cost has taken in a frame."""
        return self.arrival is not None and not self.arrival.initial

    @property
    def approximate(self) -> bool:
        """Whether rows that are not independent stand for the past, so that counting them errs."""
        steps = (frame.transition for frame in self.frames if frame.transition)
        return bool(self.lead) or any(len(step.link.noise.exact) != self.n for step in steps)

    @property
    def mixing(self) -> Sparse | None:
        """The rows' `mixing` for the whole window."""
        blocks = [rows.mixing for rows in self.rows]
        return None if blocks[0] is None else sp.block_diag(blocks, "csr")

    def tiled(self, loss: Loss) -> Loss:
        return self.assembler.tiled(loss, len(self.frames))

    def guess(self) -> Floats:
        if self.arrival is None:
            return self.frames[-1].x
        states = [self.arrival.mean] * self.lead + [frame.x for frame in self.frames]
        # The newest frame knows best what stays constant, and equalities must agree on it.
        for k, step in reversed(list(enumerate(self.transitions))):
            if step.link.noise.any_exact and step.again is None:
                before = states[k + 1] if step.u is None else states[k + 1] - step.u
                states[k] = np.where(step.link.constant, before, states[k])
        return self.layout.joined(states)

    def program(self, x: Floats, loss: Loss) -> Program:
        """The program with this measurement loss, linearised at x."""
        assembler, linear = self.assembler, self.model.linear
        self.rows = [
            frame.rows
            if frame.rows is not None and (linear or frame.frozen or x is frame.x)
            else frame.model.whitened_rows(frame.z, self.state(x, k))
            for k, frame in enumerate(self.frames)
        ]
        A = self.placed("readings", [rows.A for rows in self.rows], self.slots)
        b, present = _joined([r.b for r in self.rows]), _joined([r.present for r in self.rows])
        weights = present if self.trust is None else present * self.trust
        terms, exact = [Term("measurement", self.tiled(loss), A, b, weights)], []
        if self.arrival is not None:
            exact = self._add_dynamics(terms, self.arrival, x)
        elif assembler.prior is not None:
            # A linear program stays one: its prior is Laplace's, and not Gauss's.
            cost = ABSOLUTE if loss.form in ("absolute", "chebyshev") else QUADRATIC
            terms.append(Term("prior", cost, *assembler.prior, np.ones(len(assembler.prior[1]))))
        if assembler.extend is None:
            return Program(tuple(terms), self._constraints(x, exact))
        z, columns = [frame.z for frame in self.frames], [*map(self.layout.columns, self.slots)]
        setting = Setting(x, z, columns, self.arrival is not None, self.layout)
        chosen, extension = assembler.extend(terms, setting)
        return Program(chosen, self._constraints(x, exact), extension)

    def _add_dynamics(
        self, terms: list[Term], arrival: Arrival, x: Floats
    ) -> list[tuple[int, Constraints]]:
        """Add the process and arrival terms. Returns their rows without noise, by first state."""
        layout, exact = self.layout, []
        steps = [step.at(x[layout.columns(k)]) for k, step in enumerate(self.transitions)]
        if steps:
            rows = [step.link.rows(layout.shared) for step in steps]
            A = self.placed("process", [own.matrix for own in rows], range(len(steps)))
            weights = _joined([step.link.noise.weights / step.scale for step in steps])
            terms.append(Term("process", QUADRATIC, A, _joined([s.offset for s in steps]), weights))
            for k, (step, own) in enumerate(zip(steps, rows, strict=True)):
                if own.C is not None:
                    exact.append((k, Constraints(own.C, d := step.offset[own.exact], d)))
        if arrival.exact is not None:
            exact.append((0, Constraints(arrival.exact, d := arrival.exact @ arrival.mean, d)))
        A = self.placed("arrival", [arrival.A], [0])
        terms.append(Term("arrival", QUADRATIC, A, arrival.A @ arrival.mean, arrival.weights))
        return exact

    def _constraints(self, x: Floats, exact: list[tuple[int, Constraints]]) -> Constraints | None:
        assembler, layout, shape = self.assembler, self.layout, (self.lead, self.layout)
        steady = self.model.linear and self.pins is None and not exact
        if steady and shape in assembler.constraints:
            return assembler.constraints[shape]
        # The past obeyed the equalities too, and tells far less if that is forgotten.
        parts = [(0, assembler.equalities(x[layout.columns(0)]))] if self.lead else []
        for slot in range(self.lead, layout.states):
            own = assembler.equalities(x[layout.columns(slot)], users_too=False)
            parts += [(slot, assembler.limits), (slot, own), (slot, self.pins)]
        found = None
        if used := [(slot, part) for slot, part in parts if part is not None] + exact:
            slots, each = zip(*used, strict=True)
            lower, upper = _joined([c.lower for c in each]), _joined([c.upper for c in each])
            found = Constraints(
                self.placed("constraints", [c.C for c in each], slots), lower, upper
            )
        if steady:
            assembler.constraints = {shape: found}
        return found

    @property
    def newest_constraints(self) -> int:
        """The row at which the newest state's limits start. The model's equalities follow them."""
        assembler, x = self.assembler, self.frames[-1].x
        own = assembler.limits, assembler.equalities(x, users_too=False), self.pins
        past = assembler.equalities(x) if self.lead else None
        parts = [past, *own * (self.layout.states - self.lead - 1)]
        return sum(len(part.lower) for part in parts if part is not None)

    def curvature(self, x: Floats, weights: Floats) -> Term | None:
        """A term that is zero and flat at x, and adds the model's second derivatives."""
        blocks, strengths = [], []
        for k, frame in enumerate(self.frames):
            if (found := frame.model.curvature(frame.z, self.state(x, k))) is None:
                return None
            blocks.append(found[0])
            strengths.append(found[1] * weights[k * len(frame.z) + found[2]])
        A = self.placed("curvature", blocks, self.slots)
        return Term("curvature", QUADRATIC, A, A @ x, _joined(strengths))
