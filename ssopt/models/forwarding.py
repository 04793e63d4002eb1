"""The hooks of a model that is made from another, passed on to that one."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Complexes, Floats, Ints, Mask, Sparse, compact
from ssopt.linalg.patterns import shifted
from ssopt.models.hooks import Hooks, Mistake, RoughFit


class Forwarding(Hooks):
    """Its first states are the base's `_states`, and its first readings the base's `_meters`.

    It may have more of each after those.
    """

    _base: Hooks
    _states: Ints
    _meters: Ints
    _base_meters: int
    _filling: Floats

    def _inner(self, x: Floats, rest: Floats | float | None = None) -> Floats:
        """The base's state. What this model lacks of it is `rest`, or else a generic state."""
        if len(self._states) == self._base.n_states:
            return x[: len(self._states)]
        inner = np.full(self._base.n_states, self._filling if rest is None else rest)
        inner[self._states] = x[: len(self._states)]
        return inner

    def _outer(self, inner: Floats, x: Floats | None = None) -> Floats:
        """This model's state. What the base lacks of it comes from x, or has its first value."""
        rest = Hooks.flat_state(self) if x is None else x
        return np.concatenate([np.asarray(inner)[self._states], rest[len(self._states) :]])

    def _inner_readings(self, z: Any, missing: Any = np.nan) -> Any:
        inner = np.full(self._base_meters, missing)
        inner[self._meters] = z[: len(self._meters)]
        return inner

    def _outer_readings(self, inner: Floats, z: Floats) -> Floats:
        return np.concatenate([inner[self._meters], z[len(self._meters) :]])

    def _outer_meters(self, meters: Ints) -> Ints:
        """The numbers here of these meters of the base; -1 for one that is not here."""
        return self._inner_readings(np.arange(len(self._meters)), -1)[meters]

    def _outer_columns(self, matrix: Sparse) -> Sparse:
        if len(self._states) < self._base.n_states:
            matrix = compact(matrix[:, self._states])
        return matrix if matrix.shape[1] == self.n_states else shifted(matrix, 0, self.n_states)

    def flat_state(self) -> Floats:
        return self._outer(self._base.flat_state())

    def initial_state(self, z: Floats, attempt: int = 0) -> Floats | None:
        start = self._base.initial_state(self._inner_readings(z), attempt)
        return None if start is None else self._outer(start)

    def generic_state(self, spread: float = 1e-3) -> Floats:
        return self._outer(self._base.generic_state(spread), Hooks.generic_state(self, spread))

    def random_step(self, random: np.random.Generator) -> Floats:
        if type(self._base).random_step is Hooks.random_step:
            return super().random_step(random)
        inner = self._base.random_step(random)
        return np.r_[inner[self._states], random.standard_normal(self.n_states - len(self._states))]

    def given_state(self, value: Any, name: str) -> Floats:
        if isinstance(value, pd.DataFrame):
            return self._outer(self._base.given_state(value, name))
        return super().given_state(value, name)

    def implausibility(self, x: Floats) -> str | None:
        return self._base.implausibility(self._inner(x, np.nan))

    def caveat(self, present: Mask) -> str | None:
        return self._base.caveat(self._inner_readings(present, False))

    def meter_label(self, meter: int) -> str:
        return self._base.meter_label(int(self._meters[meter]))

    def equalities(self, x: Floats) -> tuple[Sparse, Floats] | None:
        held = self._base.equalities(self._inner(x))
        return held and (self._outer_columns(held[0]), held[1])

    def equality_labels(self) -> list[str] | None:
        return self._base.equality_labels()

    def curvature(self, z: Floats, x: Floats) -> tuple[Sparse, Floats, Ints] | None:
        if (found := self._base.curvature(self._inner_readings(z), self._inner(x))) is None:
            return None
        A, weights, meters = found[0], found[1], self._outer_meters(found[2])
        here = meters >= 0
        return (self._outer_columns(A[here]), weights[here], meters[here]) if here.any() else None

    def lone_readings(self, present: Mask) -> Ints:
        return self._outer_meters(self._base.lone_readings(self._inner_readings(present, False)))

    def operable_state(self, x: Floats) -> Floats | None:
        standard = self._base.operable_state(self._inner(x))
        return None if standard is None else self._outer(standard, x)

    def likely_mistakes(self, z: Floats, fit: RoughFit) -> Iterator[Mistake]:
        def inner_fit(inner: Floats) -> Floats | None:
            x = fit(self._outer_readings(inner, z))
            return None if x is None else self._inner(x)

        for undone, words, shrinks in self._base.likely_mistakes(
            self._inner_readings(z), inner_fit
        ):
            yield self._outer_readings(undone, z), words, shrinks

    def phasor_angles(self, z: Floats) -> tuple[Floats, Floats] | None:
        return self._base.phasor_angles(self._inner_readings(z))

    def rotated_state(self, x: Floats, angle: float) -> Floats:
        return self._outer(self._base.rotated_state(self._inner(x), angle), x)

    @property
    def result_index(self) -> pd.Index:
        return self._base.result_index

    def result_columns(self, x: Floats) -> dict[str, Floats]:
        return self._base.result_columns(self._inner(x, np.nan))

    def result_jacobian(self, x: Floats) -> Sparse:
        return self._outer_columns(self._base.result_jacobian(self._inner(x)))

    def phasors(self, x: Floats) -> Complexes:
        return self._base.phasors(self._inner(x, np.nan))

    def state(self, V: Complexes) -> Floats:
        return self._outer(self._base.state(V))

    def network_powers(self, x: Floats) -> tuple[Floats, Floats]:
        return self._base.network_powers(self._inner(x, np.nan))

    def operating_point(self, scale: Any = 1.0, near: Floats | None = None) -> Floats:
        whole = near is not None and len(self._states) == self._base.n_states
        start = self._inner(near) if near is not None and whole else None
        return self._outer(self._base.operating_point(scale, start))
