"""The public base of all models, and of those that are made from another."""

import copy
from collections.abc import Iterator
from itertools import compress
from typing import Any, Self

import numpy as np

from ssopt.arrays import (
    Floats,
    Ints,
    Sparse,
    as_vector,
    compact,
    same_values,
    with_values,
)
from ssopt.errors import InputError, listing
from ssopt.grid.kinds import Grid
from ssopt.grid.parameters import GridParameters
from ssopt.linalg.rank import free_columns
from ssopt.models.core import Core
from ssopt.models.correlation import read_covariance
from ssopt.models.forwarding import Forwarding
from ssopt.models.rows import Rows


class Model(Core):
    """Readings z = h(x) + e. A subclass gives `sigma`, `n_states` and `measure(x)`.

    jacobian(x)     dense or sparse; by differences if there is none
    residual(z, x)  if that is not z - h(x), as for angles
    flat_state()    where Gauss-Newton starts; zeros by default
    linear          True if h is affine, which spares Gauss-Newton
    check_jacobian  False for a Jacobian that is meant to be approximate

    A change to `sigma`, `H` or `zero_injection` counts from an estimator's next frame.
    """

    def with_sigma(self, sigma: Any) -> Self:
        """The same model with other standard deviations."""
        self.take_in_changes(False)
        other = copy.copy(self)
        other.sigma = as_vector(sigma, self.n_meters, "sigma")
        other.take_in_changes(False)
        return other

    def with_covariance(self, R: Any) -> Self:
        """The same model with errors of covariance R: dense, sparse, or a list of blocks.

        A missing reading leaves its block, and the rest keep their own covariance.
        """
        sigma, correlation = read_covariance(R, self.n_meters)
        other = self.with_sigma(sigma)
        other.error_correlation = correlation
        return other

    def subset(self, meters: Any) -> "Subset":
        """A model of these meters alone, given by index, mask or label, and of what they read.

        Its `states` are those of this model that it keeps. It also unpacks as (model, states).
        """
        return Subset(self, meters)


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(
            "model must be a model, such as PMUModel(net, meters) or your own ssopt.Model, "
            f"not {type(model).__name__}."
        )
    model.take_in_changes()


class Derived(Forwarding, Model):
    """A model made from others. It follows their changes, and their sigmas until it has its own.

    `_parts` are those models with this one's sigmas. The first of them is the base.
    """

    _watched = ("sigma", "_source_versions")
    _base: Model

    def _derive(
        self, sources: list[Model], states: Ints | None = None, meters: Ints | None = None
    ) -> None:
        base = self._base = sources[0]
        self._sources, self._parts, self._base_meters = sources, sources, base.n_meters
        self._states = np.arange(base.n_states) if states is None else states
        self._meters = np.arange(base.n_meters) if meters is None else meters
        self.net, self.n_states, self.error_correlation = (
            base.net,
            len(self._states),
            base.error_correlation,
        )
        self.expects_gross_errors, self.extra_unknowns = (
            base.expects_gross_errors,
            base.extra_unknowns,
        )
        self.unsigned_meters = (unsigned := self._outer_meters(base.unsigned_meters))[unsigned >= 0]
        self.polar_pairs = (pairs := self._outer_meters(base.polar_pairs))[
            :, (pairs >= 0).all(axis=0)
        ]
        for name in ("per_unit", "state_types", "state_positions", "state_buses"):
            value: Any = getattr(base, name, None)
            setattr(self, name, value[self._states] if np.ndim(value) else value)
        self.linear = all(source.linear for source in sources)
        self.sigma, self._inherited = self._source_sigma(), self._source_sigma()
        self._versions = [source.take_in_changes() for source in sources]

    @property
    def _source_versions(self) -> list[int]:
        versions = [source.take_in_changes(False) for source in self._sources]
        if versions != self._versions:
            self._versions = versions
        return self._versions

    @property
    def may_change(self) -> bool:
        return not self.linear and any(
            s.may_change or type(s).linearise is Core.linearise for s in self._sources
        )

    def _source_sigma(self) -> Floats:
        first, *others = (source.sigma for source in self._sources)
        return np.concatenate([first[self._meters], *others])

    def take_in_changes(self, thorough: bool = True) -> int:
        for source in self._sources:
            source.take_in_changes(thorough)
        return super().take_in_changes(thorough)

    def _renew(self) -> None:
        if np.array_equal(self.sigma, self._inherited):
            self.sigma, self._inherited = self._source_sigma(), self._source_sigma()
        as_vector(self.sigma, len(self._inherited), "sigma")
        super()._renew()
        base, *others = self._sources
        ends = np.cumsum([len(self._meters), *(other.n_meters for other in others)])
        own, *rest = np.split(self.sigma, ends[:-1])
        sigmas = [self._inner_readings(own, base.sigma), *rest]
        self._parts = [
            source if same_values(sigma, source.sigma) else source.with_sigma(sigma)
            for source, sigma in zip(self._sources, sigmas, strict=True)
        ]
        self._base = self._parts[0]
        if base.meters is not None and not others:
            chosen = self.meters or base.meters[self._meters]
            vars(self)["meters"] = chosen.with_sigma(own)

    def _on(self, parts: list[Model]) -> Self:
        if parts[0].n_states != self._base.n_states:
            raise InputError("This network has other islands, so other states. Make a new model.")
        other = copy.copy(self)
        vars(other).update(_sources=parts, _parts=parts, _base=parts[0], net=parts[0].net)
        return other

    def with_network(self, net: Grid) -> Self:
        return self._on([part.with_network(net) if part.net else part for part in self._parts])

    def with_parameters(self, parameters: GridParameters, values: Floats) -> Self:
        return self._on(
            [p.with_parameters(parameters, values) if p.net else p for p in self._parts]
        )

    def verify_jacobian(self, x: Floats, again: bool = False) -> None:
        self._base.verify_jacobian(self._inner(x), again)


def _with_those_that_follow(states: Ints, C: Sparse) -> Ints:
    """These states, and those that the equalities then fix, as at a bus with no load or meter."""
    others = np.setdiff1d(C.indices, states)
    if not len(others):
        return states
    rows = compact(C[:, others])
    return np.union1d(states, others[~free_columns(rows[np.diff(rows.indptr) > 0])])


class Subset(Derived):
    """Some of a model's meters, the states that they read or that follow, and their equalities."""

    check_jacobian = False

    def __init__(self, model: Model, meters: Any) -> None:
        check_model(model)
        if not len(chosen := model.meter_numbers(meters, "meters")):
            raise InputError("A subset needs at least one meter.")
        x = self._filling = model.generic_state()
        z = np.full(model.n_meters, np.nan)
        z[chosen] = model.checked_measure(x)[chosen]
        rows = model.linearise(z, x)
        if (halves := chosen[rows.present[chosen] == 0]).size:
            labels = listing(map(model.meter_label, halves))
            raise InputError(f"The subset has only half of the phasor that {labels} reads.")
        read = rows.A[chosen]
        self.states = np.unique(read.indices[read.data != 0]).astype(int)
        if not len(self.states):
            raise InputError("These meters read no state.")
        if (held := model.equalities(x)) is not None:
            self.states = _with_those_that_follow(self.states, held[0])
        self._derive([model], self.states, chosen)
        first = model.n_states - len(model.extra_unknowns)
        self.extra_unknowns = [model.extra_unknowns[k - first] for k in self.states if k >= first]
        self.error_correlation = model.error_correlation and model.error_correlation.among(chosen)
        self._dropped = 1.0 - np.isin(np.arange(model.n_states), self.states)
        self.take_in_changes()

    def __iter__(self) -> Iterator[Any]:
        return iter((self, self.states))

    def measure(self, x: Floats) -> Floats:
        return self._base.checked_measure(self._inner(self.checked_state(x)))[self._meters]

    def residual(self, z: Floats, x: Floats) -> Floats:
        return self._base.residual(self._inner_readings(z), self._inner(x))[self._meters]

    def jacobian(self, x: Floats) -> Sparse:
        J = self._base._checked_jacobian(self._inner(self.checked_state(x)))
        return self._outer_columns(J[self._meters])

    def linearise(self, z: Floats, x: Floats) -> Rows:
        rows = self._base.linearise(self._inner_readings(z), self._inner(x))
        A = rows.A[self._meters]
        if (stray := np.flatnonzero(abs(A) @ self._dropped)).size:
            raise InputError(
                f"Here {self.meter_label(stray[0])} reads a state that it did not read when the "
                "subset was made, near the model's flat_state(). Add a meter of that state."
            )
        return Rows(self._outer_columns(A), rows.b[self._meters], rows.present[self._meters])

    def equalities(self, x: Floats) -> tuple[Sparse, Floats] | None:
        if (held := self._base.equalities(self._inner(x))) is None:
            return None
        (C, d), inside = held, self._inside(held[0])
        return (self._outer_columns(compact(C[inside])), d[inside]) if inside.any() else None

    def equality_labels(self) -> list[str] | None:
        labels, held = self._base.equality_labels(), self._base.equalities(self._filling)
        return labels and held and list(compress(labels, self._inside(held[0])))

    def _inside(self, C: Sparse) -> Any:
        return with_values(C, np.ones(C.nnz)) @ self._dropped == 0

    def curvature(self, z: Floats, x: Floats) -> tuple[Sparse, Floats, Ints] | None:
        return Forwarding.curvature(self, z, x)
