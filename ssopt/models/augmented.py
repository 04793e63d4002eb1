"""The models that `augment` makes. Each adds one kind of unknown to the model before it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ssopt.arrays import Floats, Ints, Sparse, as_vector, compact, scale_rows
from ssopt.errors import InputError, UndefinedError
from ssopt.grid.network import Network
from ssopt.grid.parameters import GridParameters
from ssopt.linalg.patterns import Pattern, Stacker
from ssopt.models.base import Derived, Model
from ssopt.models.linear import linear_start
from ssopt.models.nonlinear import NonlinearModel
from ssopt.models.rows import Rows
from ssopt.models.unknowns import Unknown
from ssopt.models.varied import Varied


class Augmented(Derived):
    """The base's states, and then the `added` unknowns."""

    def __init__(self, model: Model, added: Sequence[Unknown], per_unit: bool) -> None:
        self._derive([model])
        self._n, count = model.n_states, len(added)
        self.n_states, self.linear = self._n + count, False
        self.extra_unknowns = (*model.extra_unknowns, *added)
        units = np.r_[np.broadcast_to(model.per_unit, self._n), [per_unit] * count]
        self.per_unit = bool(units[0]) if (units == units[0]).all() else units
        types = np.full(self._n, "x") if model.state_types is None else model.state_types
        self.state_types = np.r_[types, [unknown.name for unknown in added]]
        for name in ("state_positions", "state_buses"):
            if getattr(self, name) is not None:
                setattr(self, name, np.r_[getattr(self, name), [-1] * count])
        self._stack = Stacker()
        self.take_in_changes()

    def _split(self, x: Floats) -> tuple[Floats, Floats]:
        return x[: self._n], x[self._n :]

    def _beside(self, name: str, A: Sparse, columns: Sparse) -> Sparse:
        return self._stack(name, [A, columns], [0, self._n], self.n_states, beside=True)

    def _shifted(self, rows: Rows, old: Floats, new: Floats, x: Floats) -> Rows | None:
        """Where the base has its own `reread`, new readings only shift b, and so they do here."""
        base = self._base
        return (
            None if type(base).reread is Model.reread else base.reread(rows, old, new, x[: self._n])
        )

    def initial_state(self, z: Floats, attempt: int = 0) -> Floats | None:
        """A linear base has no start of its own, and at a flat state no current shows a branch."""
        base, start = self._base, super().initial_state(z, attempt)
        if attempt or not base.linear or self.linear:
            return start
        x = np.array(base.flat_state(), float) if start is None else start[: self._n]
        return self._outer(linear_start(base.linearise(z, x), base.equalities(x), x))


class WithGridParameters(Augmented):
    """Branch parameters, shunts and clocks change the phasors that the base's meters look at."""

    check_jacobian = False

    def __init__(self, model: Model, added: Sequence[Unknown], grid: GridParameters) -> None:
        self._grid, self._kept = grid, Varied(model, grid)
        super().__init__(model, added, per_unit=True)

    def _renew(self) -> None:
        super()._renew()
        self._kept = self._kept.on(self._base)

    @property
    def _varied(self) -> Varied:
        """A copy of this model may have another base."""
        if self._kept.base is not self._base:
            vars(self)["_kept"] = self._kept.on(self._base)
        return self._kept

    def _at(self, values: Floats) -> Model:
        return self._varied.at(values)

    def measure(self, x: Floats) -> Floats:
        state, values = self._split(self.checked_state(x))
        return self._at(values).checked_measure(state)

    def residual(self, z: Floats, x: Floats) -> Floats:
        state, values = self._split(x)
        return self._at(values).residual(z, state)

    def jacobian(self, x: Floats) -> Sparse:
        state, values = self._split(self.checked_state(x))
        J = self._at(values)._checked_jacobian(state)
        return self._beside("jacobian", J, self._varied.of_readings(values, state, J))

    def linearise(self, z: Floats, x: Floats) -> Rows:
        state, values = self._split(x)
        rows = self._at(values).linearise(z, state)
        columns = self._varied.of_rows(values, z, state, rows)
        b = rows.b + columns @ values
        if not np.isfinite(b @ b):
            raise UndefinedError("A branch has come to no impedance, or to a ratio of zero.")
        return Rows(self._beside("rows", rows.A, columns), b, rows.present)

    def reread(self, rows: Rows, old: Floats, new: Floats, x: Floats) -> Rows | None:
        return self._shifted(rows, old, new, x)

    def equalities(self, x: Floats) -> tuple[Sparse, Floats] | None:
        state, values = self._split(x)
        if (held := self._at(values).equalities(state)) is None:
            return None
        columns = self._varied.of_equalities(values, state, held)
        return self._beside("held", held[0], columns), held[1] + columns @ values

    def curvature(self, z: Floats, x: Floats) -> tuple[Sparse, Floats, Ints] | None:
        state, values = self._split(x)
        found = self._at(values).curvature(z, state)
        return found and (self._outer_columns(found[0]), *found[1:])

    def rotated_readings(self, z: Floats, x: Floats, angle: float) -> Floats:
        state, values = self._split(x)
        return self._at(values).rotated_readings(z, state, angle)

    def phasor_angles(self, z: Floats) -> tuple[Floats, Floats] | None:
        return self._at(self._varied.values).phasor_angles(z)

    def network_powers(self, x: Floats) -> tuple[Floats, Floats]:
        state, values = self._split(x)
        lost = np.isnan(values)
        assert isinstance(self.net, Network)
        net = self._grid.network(self.net, np.where(lost, self._grid.nominal, values))
        p, q = self._base.with_network(net).network_powers(state)
        branches = self._grid.branches[self._grid.slots[lost[: len(self._grid.slots)]]]
        ends = net.n_buses + np.r_[branches, len(net.closed) + branches]
        unknown = np.r_[ends, *(end[branches] for end in net.end_positions)]
        unknown = np.r_[unknown, self._grid.shunts[lost[self._grid.of_shunts]]]
        p[unknown] = q[unknown] = np.nan
        return p, q


def varied_branches(model: Model) -> list[int]:
    own = model._grid.branches.tolist() if isinstance(model, WithGridParameters) else []
    return own + (varied_branches(model._base) if isinstance(model, Derived) else [])


class WithGains(Augmented):
    """Some meters read a multiple of the truth."""

    check_jacobian = False

    def __init__(self, model: Model, added: Sequence[Unknown], meters: Ints) -> None:
        # The row across a polar pair grows with its magnitude, as the row along it does.
        self._scaled, pairs = meters, model.polar_pairs
        self._along, self._across = pairs[:, np.isin(pairs[0], meters)]
        own = np.r_[np.arange(len(meters)), pd.Index(meters).get_indexer(self._along)]
        entries = np.ones(len(own)), (np.r_[meters, self._across], own)
        self._columns = compact(sp.csr_array(entries, (model.n_meters, len(meters))))
        super().__init__(model, added, per_unit=True)

    def _factors(self, x: Floats) -> Floats:
        factors = np.ones(self.n_meters)
        factors[self._scaled] = x[self._n :]
        return factors

    def measure(self, x: Floats) -> Floats:
        x = self.checked_state(x)
        return self._factors(x) * self._base.checked_measure(x[: self._n])

    def residual(self, z: Floats, x: Floats) -> Floats:
        r = self._base.residual(z, x[: self._n])
        return r + (1 - self._factors(x)) * (z - r)

    def jacobian(self, x: Floats) -> Sparse:
        x = self.checked_state(x)
        J = scale_rows(self._base._checked_jacobian(x[: self._n]), self._factors(x))
        return self._beside(
            "jacobian",
            J,
            scale_rows(
                self._columns,
                self._base.checked_measure(x[: self._n])
                * np.isin(np.arange(self.n_meters), self._scaled),
            ),
        )

    def linearise(self, z: Floats, x: Floats) -> Rows:
        state, factors = x[: self._n], self._factors(x)
        A, b, present, _ = self._base.linearise(z, state)
        fit, fitted, own = A @ state, np.zeros(len(z)), self._scaled
        fitted[own] = np.where(
            present[own] > 0, z[own] * self._inverse_sigma[own] - b[own] + fit[own], 0
        )
        whole = present[self._along] * present[self._across] > 0
        along, across = self._along[whole], self._across[whole]
        factors[across], fitted[across] = factors[along], fit[across] - b[across]
        joint = self._beside("rows", scale_rows(A, factors), scale_rows(self._columns, fitted))
        return Rows(joint, b + fitted + (factors - 1) * fit, present)

    def reread(self, rows: Rows, old: Floats, new: Floats, x: Floats) -> Rows | None:
        return self._shifted(rows, old, new, x)

    def curvature(self, z: Floats, x: Floats) -> tuple[Sparse, Floats, Ints] | None:
        return Derived.curvature(self, z / np.maximum(self._factors(x), 1e-3), x)

    def rotated_readings(self, z: Floats, x: Floats, angle: float) -> Floats:
        factors = self._factors(x)
        return factors * self._base.rotated_readings(z / factors, x[: self._n], angle)


class _Effect:
    """An unknown's effect and its derivative, as functions of the state and its value together."""

    def __init__(self, unknown: Unknown, meters: int) -> None:
        self._unknown, self._meters = unknown, meters

    def __call__(self, x: Floats) -> Any:
        values = np.asarray(self._unknown.effect(x[:-1], x[-1]))
        if values.shape != (self._meters,):
            raise InputError(
                f"The effect of {self._unknown.name!r} must have one value for each of the "
                f"{self._meters} readings, not shape {values.shape}."
            )
        return values

    def jacobian(self, x: Floats) -> Any:
        assert self._unknown.jacobian is not None
        return self._unknown.jacobian(x[:-1], x[-1])


class WithEffects(Augmented):
    """A user's unknowns, each of which adds something to the readings."""

    check_jacobian = False

    def __init__(self, model: Model, added: Sequence[Unknown]) -> None:
        m, n = model.n_meters, model.n_states
        self._effects: dict[int, Model] = {}
        columns = []
        for k, unknown in enumerate(added):
            vector = 0.0 if callable(unknown.effect) else unknown.effect
            columns.append(
                sp.csr_array(as_vector(vector, m, f"The effect of {unknown.name!r}")[None])
            )
            if callable(unknown.effect):
                effect, x0 = _Effect(unknown, m), np.r_[model.flat_state(), unknown.value]
                jacobian = unknown.jacobian and effect.jacobian
                self._effects[k] = NonlinearModel(effect, jacobian, sigma=1.0, x0=x0)
                self._effects[k].function_name = f"the effect of {unknown.name!r}"
                self._effects[k].per_unit = np.r_[np.broadcast_to(model.per_unit, n), False]
        self._columns = compact(sp.vstack(columns).T.tocsr())
        self._sum = Pattern((m, n + len(added)), "The effects")
        super().__init__(model, added, per_unit=False)
        # A polar pair's rows depend on what it reads, so nothing can simply be added to them.
        touched = abs(self._columns).sum(axis=1) + bool(self._effects)
        self._additive = not touched[model.polar_pairs].any()
        self.linear = model.linear and self._additive and not self._effects

    @property
    def may_change(self) -> bool:
        return bool(self._effects) or super().may_change

    def _own(self, x: Floats, k: int) -> Floats:
        return np.append(x[: self._n], x[self._n + k])

    def _effect(self, x: Floats) -> Floats:
        each = (effect.checked_measure(self._own(x, k)) for k, effect in self._effects.items())
        return sum(each, self._columns @ x[self._n :])

    def _joined(self, name: str, A: Sparse, x: Floats, scale: Floats) -> tuple[Sparse, Floats]:
        """The base's rows with the effects', and what the latter leave out of the effects at x."""
        joint, rest = self._beside(name, A, scale_rows(self._columns, scale)), 0 * scale
        for k, effect in self._effects.items():
            rows = effect.linearise(np.zeros(len(scale)), self._own(x, k))
            J, rest = scale_rows(rows.A, scale), rest - rows.b * scale
            columns = J.indices + k * (J.indices == self._n)
            joint = joint + sp.csr_array((J.data, columns, J.indptr), joint.shape)
        return self._sum.conform(joint) if self._effects else joint, rest

    def measure(self, x: Floats) -> Floats:
        x = self.checked_state(x)
        return self._base.checked_measure(x[: self._n]) + self._effect(x)

    def residual(self, z: Floats, x: Floats) -> Floats:
        return self._base.residual(z - self._effect(x), x[: self._n])

    def jacobian(self, x: Floats) -> Sparse:
        x = self.checked_state(x)
        J = self._base._checked_jacobian(x[: self._n])
        return self._joined("jacobian", J, x, np.ones(self.n_meters))[0]

    def linearise(self, z: Floats, x: Floats) -> Rows:
        if not self._additive:
            return Model.linearise(self, z, x)
        A, b, present, _ = self._base.linearise(z, x[: self._n])
        joint, rest = self._joined("rows", A, x, self._inverse_sigma)
        return Rows(joint, b - rest * present, present)

    def verify_jacobian(self, x: Floats, again: bool = False) -> None:
        super().verify_jacobian(x, again)
        for k, effect in self._effects.items():
            effect.verify_jacobian(self._own(x, k), again)
