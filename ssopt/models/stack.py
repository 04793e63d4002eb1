"""More readings of the same state."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Ints, Sparse, compact
from ssopt.errors import InputError
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.linalg.patterns import Stacker
from ssopt.models.base import Derived, Model, check_model
from ssopt.models.correlation import Correlation
from ssopt.models.rows import Rows


def stack(model: Model, *others: Model) -> Model:
    """The readings of `model`, and then those of the others, of one and the same state.

    The first model says what the state is, and makes the tables. The others may leave out its
    extra unknowns. The equalities of all of them hold.
    """
    return Stack(model, others)


class Stack(Derived):
    check_jacobian = False

    def __init__(self, model: Model, others: tuple[Model, ...]) -> None:
        for each in (model, *others):
            check_model(each)
            _require_same_state(model, each)
        self._derive([model, *others])
        self._starts = np.cumsum([0, *(part.n_meters for part in self._parts)])
        pairs = (
            part.polar_pairs + first for part, first in zip(self._parts, self._starts, strict=False)
        )
        self._stack, self.polar_pairs = Stacker(), np.hstack([*pairs])
        if any(part.error_correlation for part in self._parts):
            blocks = [sp.eye_array(part.n_meters) if part.error_correlation is None
                      else part.error_correlation.matrix for part in self._parts]  # fmt: skip
            self.error_correlation = Correlation(compact(sp.csr_array(sp.block_diag(blocks))))
        self.take_in_changes()

    def _each(self, z: Floats, x: Floats) -> list[tuple[Model, Floats, Floats]]:
        parts = zip(self._parts, np.split(z, self._starts[1:-1]), strict=True)
        return [(part, own, x[: part.n_states]) for part, own in parts]

    def _stacked(self, name: str, blocks: list[Sparse]) -> Sparse:
        return self._stack(name, blocks, [0] * len(blocks), self.n_states)

    def measure(self, x: Floats) -> Floats:
        x = self.checked_state(x)
        return np.concatenate([part.checked_measure(x[: part.n_states]) for part in self._parts])

    def residual(self, z: Floats, x: Floats) -> Floats:
        return np.concatenate([part.residual(*own) for part, *own in self._each(z, x)])

    def jacobian(self, x: Floats) -> Sparse:
        x = self.checked_state(x)
        blocks = [part._checked_jacobian(x[: part.n_states]) for part in self._parts]
        return Stacker()("jacobian", blocks, [0] * len(blocks), self.n_states)

    def linearise(self, z: Floats, x: Floats) -> Rows:
        A, b, present, _ = zip(*(p.linearise(*own) for p, *own in self._each(z, x)), strict=True)
        return Rows(self._stacked("rows", list(A)), np.concatenate(b), np.concatenate(present))

    def equalities(self, x: Floats) -> tuple[Sparse, Floats] | None:
        held = [own for part in self._parts if (own := part.equalities(x[: part.n_states]))]
        if not held:
            return None
        return self._stacked("held", [C for C, _ in held]), np.concatenate([d for _, d in held])

    def curvature(self, z: Floats, x: Floats) -> tuple[Sparse, Floats, Ints] | None:
        return Derived.curvature(self, z, x)

    def rotated_readings(self, z: Floats, x: Floats, angle: float) -> Floats:
        # Only the first model is sure to know how the state turns.
        (base, first, _), *others = self._each(z, x)
        turned = self.rotated_state(x, angle)
        rest = [own + part._change(turned[: len(state)], state) for part, own, state in others]
        return np.concatenate([base.rotated_readings(first, x, angle), *rest])

    def meter_label(self, meter: int) -> str:
        k = int(self._starts.searchsorted(meter, "right")) - 1
        own = meter - self._starts[k]
        label = self._parts[k].meter_label(own)
        return f"row {meter}" if label == f"row {own}" else label

    def verify_jacobian(self, x: Floats, again: bool = False) -> None:
        for part in self._parts:
            part.verify_jacobian(x[: part.n_states], again)


def _selection(model: Model) -> Ints | None:
    """Which states of the whole a model has kept, if a subset has dropped any."""
    if not isinstance(model, Derived):
        return None
    inner, own = _selection(model._base), model._states
    if inner is None:
        return own if len(own) < model._base.n_states else None
    return inner[own[own < len(inner)]]


def _require_same_state(model: Model, other: Model) -> None:
    def layout(each: Any, count: int) -> Any:
        return each.state_types[:count].tolist(), each.state_buses[:count].tolist()

    n, names = other.n_states, [unknown.name for unknown in model.extra_unknowns]
    if [unknown.name for unknown in other.extra_unknowns] not in ([], names):
        raise InputError(
            "Only the first model of a stack may bring extra unknowns. Augment the stack instead."
        )
    if isinstance(model.net, Feeder) and isinstance(other.net, Feeder):
        alike = model.equality_labels() == other.equality_labels()
        if not alike or n not in (model.n_states, model.n_states - len(names)):
            raise InputError(
                "What a feeder's model assumes and estimates goes by its meters, and these models "
                "differ in that. Put all the meters into one FeederModel."
            )
    if n not in (model.n_states, model.n_states - len(names)):
        raise InputError(
            f"{other!r} cannot be stacked on {model!r}: their states differ in number."
        )
    first, second = _selection(model), _selection(other)
    if first is not None and second is not None and not np.array_equal(first, second):
        raise InputError(
            "These subsets keep different states. Take one subset of all their meters."
        )
    if model.net and other.net and layout(model, n) != layout(other, n):
        raise InputError(
            f"{other!r} cannot be stacked on {model!r}: their states are not the same voltages. "
            "Put all the meters into one model."
        )
