"""From h(x) to the rows of a program, for any model."""

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import (
    Floats,
    Ints,
    Sparse,
    as_count,
    as_floats,
    as_vector,
    largest,
    require,
    same_pattern,
    same_values,
    with_values,
)
from ssopt.changes import snapshot, unchanged
from ssopt.errors import InputError, UndefinedError, listing, unknown
from ssopt.linalg.differences import Differences, disagreement
from ssopt.linalg.patterns import Pattern
from ssopt.models.correlation import Correlation
from ssopt.models.hooks import Hooks
from ssopt.models.meters import Meters
from ssopt.models.rows import Rows, marked_rows

_SMALL = 600  # states
_HUGE = 1e140  # beyond which a sum of squares overflows
_EQUATIONS = ("measure", "phasors", "jacobian", "residual")
# What a class works out from its own equations, and so is wrong for a subclass with others.
_SHORTCUTS = ("linear", "check_jacobian", "linearise", "reread", "curvature", "parameter_jacobian",
              "rotated_readings", "cost_gradient", "products")  # fmt: skip
_FROM_ROWS = ("reread", "cost_gradient", "parameter_jacobian", "products")


class Core(Hooks):
    """The half of `Model` that evaluates h. Its defaults go by `measure` and `jacobian` alone."""

    sigma: Floats
    function_name = ""  # how messages name its function, if not by its class
    linear = False
    check_jacobian = True
    error_correlation: Correlation | None = None
    _version = 0  # counts the changes that `take_in_changes` has found
    _seen: Mapping[str, tuple[Any, Any]] = MappingProxyType({})
    _watched: tuple[str, ...] = ("sigma",)
    _entry_scale: tuple[Ints, Floats] | None = None
    _passed = 0, False
    _last_rows: Sparse | None = None

    def __init__(self, sigma: Any = None, n_states: int | None = None) -> None:
        if sigma is not None:
            self.sigma = sigma
        if n_states is not None:
            self.n_states = n_states

    def __init_subclass__(cls) -> None:
        """A subclass with other equations falls back on the defaults, which go by those."""

        def depth(name: str) -> int:
            return next(k for k, parent in enumerate(cls.__mro__) if name in vars(parent))

        stale = [name for name in _SHORTCUTS if depth(name) > min(map(depth, _EQUATIONS))]
        stale += ["jacobian"] * (
            depth("jacobian") > min(map(depth, ("measure", "phasors", "residual")))
        )
        stale += [name for name in _FROM_ROWS if depth(name) > depth("linearise")]
        for name in stale:
            setattr(cls, name, getattr(Core, name))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("net", "meters") and vars(self).get(name, value) is not value:
            raise InputError(f"A model's {name} cannot be changed. Make a new model.")
        if name in _EQUATIONS and type(self).linearise is not Core.linearise:
            raise InputError(f"To give a {type(self).__name__} another {name}, make a subclass.")
        if name == "sigma" and np.ndim(vars(self).get(name, 0)) and np.ndim(value) == 0:
            value = as_vector(value, self.n_meters, "sigma")
        super().__setattr__(name, value)

    # The equations

    def measure(self, x: Floats) -> Floats:
        """What the meters read in state x, without error."""
        raise InputError(f"{type(self).__name__} must define measure(x).")

    def jacobian(self, x: Floats) -> Any:
        """The derivative of `measure`."""
        x = self.checked_state(x)
        with np.errstate(all="ignore"):
            return self._differences(self._change, x, self._scale(x), self.checked_measure(x))

    def residual(self, z: Floats, x: Floats) -> Floats:
        """z - h(x), with angles wrapped."""
        return z - self.checked_measure(x)

    def checked_measure(self, x: Floats) -> Floats:
        """`measure`, as a checked array. A user's function is free to write into its argument."""
        values = np.atleast_1d(as_floats(self.measure(np.array(x, float)), "What measure gives"))
        if values.shape != (self.n_meters,):
            raise InputError(
                f"{type(self).__name__} has {self.n_meters} sigmas, but its h(x) has shape "
                f"{values.shape}."
            )
        return values

    def linearise(self, z: Floats, x: Floats) -> Rows:
        """The frame near x, with each reading in its own sigmas."""
        with np.errstate(all="ignore"):
            J = self._checked_jacobian(self.flat_state() if self.linear else x)
            scale = self._entry_scale
            if scale is None or scale[0] is not J.indptr:
                scale = self._entry_scale = J.indptr, self._inverse_sigma.repeat(np.diff(J.indptr))
            return self._rows_with(with_values(J, J.data * scale[1]), z, x)

    def reread(self, rows: Rows, old: Floats, new: Floats, x: Floats) -> Rows | None:
        """The last frame's rows with new readings, if that is cheaper than to linearise again.

        An override may only shift b, and must leave A as it is.
        """
        if self.linear or type(self).linearise is not Core.linearise or not rows.present.all():
            return None
        with np.errstate(all="ignore"):
            return self._rows_with(rows.A, new, x)

    def cost_gradient(self, z: Floats, x: Floats) -> Floats | None:
        """A'(A x - b) of the rows that are present, if that is much cheaper than to linearise."""
        return None

    def rotated_readings(self, z: Floats, x: Floats, angle: float) -> Floats:
        """The readings of a frame near x, had every phasor been turned by this angle."""
        return z + self._change(self.rotated_state(x, angle), x)

    # What estimators call

    @property
    def n_meters(self) -> int:
        if getattr(self.sigma, "ndim", 0) != 1 and not np.ndim(self.sigma):
            with np.errstate(all="ignore"):
                count = np.size(self.measure(np.array(self.flat_state(), float)))
            self.sigma = as_vector(self.sigma, count, "sigma")
        return len(self.sigma)

    @property
    def may_change(self) -> bool:
        """Whether h is a user's function, which can be another in the next frame, unannounced."""
        return not self.linear and type(self).linearise is Core.linearise

    def take_in_changes(self, thorough: bool = True) -> int:
        """Take in any change to the watched attributes, and return a count of the changes.

        Only a `thorough` look sees the entries of a large grid's matrix: too many for a frame.
        """
        seen = self._seen
        same, deep = bool(seen), bool(seen) and (thorough or not self._is_large)
        for name, before in seen.items():
            same = same and unchanged(getattr(self, name), before, deep)
        if not same:
            self._renew()
            self._seen = {name: snapshot(getattr(self, name)) for name in self._watched}
            self._version += 1
        return self._version

    def whitened_rows(self, z: Floats, x: Floats) -> Rows:
        """`linearise`, with the errors made independent. Unchanged rows stay one object."""
        rows = self.linearise(z, x)
        if self.error_correlation is not None:
            rows = self.error_correlation.whiten(rows)
        if self.linear and (last := self._last_rows) is not rows.A:
            if (
                last is not None
                and same_pattern(last, rows.A)
                and same_values(last.data, rows.A.data)
            ):
                return rows._replace(A=last)
            vars(self)["_last_rows"] = rows.A
        return rows

    def verify_jacobian(self, x: Floats, again: bool = False) -> None:
        """Raise if differences near x contradict `jacobian`, or the claim to be `linear`.

        A model that has passed twice is trusted, unless asked `again`.
        """
        if not self.check_jacobian or (self._passed == (2, self.linear) and not again):
            return
        name, scale = self.function_name or type(self).__name__, self._scale(x)
        with np.errstate(all="ignore"):
            size = self.checked_measure(x)
            wrong = disagreement(self._change, self._checked_jacobian, x, scale, size)
            if wrong is not None and "_differences" in vars(self):
                raise InputError(
                    f"Differences of {name} do not settle for {self.meter_label(wrong.row)} and "
                    f"state {wrong.column}. Is it rough, or in single precision? Give its Jacobian."
                )
            if wrong is not None:
                raise InputError(
                    f"The Jacobian of {name} is wrong: the derivative of "
                    f"{self.meter_label(wrong.row)} by state {wrong.column} is given as "
                    f"{wrong.given:.6g}, but differences give {wrong.found:.6g}. If it is "
                    "meant to be approximate, set check_jacobian = False."
                )
            if self.linear:
                J, d = self._checked_jacobian(self.flat_state()), scale / 2
                off = np.abs(self.residual(size + J @ d, x + d))
                for i in np.flatnonzero(~(off <= 1e-6 * (abs(J) @ d + np.abs(size))))[:1]:
                    raise InputError(
                        f"{name} is said to be linear, but {self.meter_label(i)} is not. "
                        "Set linear = False."
                    )

        self._passed = min(self._passed[0] + 1, 2), self.linear

    def meter_numbers(self, selection: Any, name: str) -> Ints:
        """The indices of meters that are given by index, mask, slice or label."""
        if isinstance(selection, Meters):
            selection = selection.labels
        chosen = selection if isinstance(selection, slice) else np.atleast_1d(selection)
        if not isinstance(chosen, slice) and chosen.dtype.kind in "UO":
            labels = pd.Index([self.meter_label(i) for i in range(self.n_meters)])
            for label in chosen[~np.isin(chosen, labels)][:1].tolist():
                raise unknown("meter", label, labels)
            for label in chosen[np.isin(chosen, labels[labels.duplicated()])][:1].tolist():
                raise InputError(f"Several meters are called {label!r}: give its number.")
            chosen = labels.get_indexer_for(chosen)
        try:
            numbers = np.arange(self.n_meters)[chosen if np.size(chosen) else slice(0)]  # type: ignore[arg-type]
        except IndexError as error:
            raise InputError(f"{name} must be indices, a mask or labels: {error}.") from None
        if numbers.ndim != 1 or len(np.unique(numbers)) < len(numbers):
            raise InputError(f"{name} must be a flat list that names each meter once.")
        return numbers

    def in_meter_order(self, z: Any) -> Any:
        """Readings that pandas labels with the meters' labels, in the meters' order."""
        if not isinstance(z, pd.Series | pd.DataFrame):
            return z
        given, labels = z.axes[-1], [self.meter_label(i) for i in range(self.n_meters)]
        return z[labels] if given.is_unique and sorted(map(str, given)) == sorted(labels) else z

    def _renew(self) -> None:
        """Check the watched attributes, and forget what was worked out from them."""
        for name in ("sigma", "n_states"):
            if not hasattr(self, name):
                raise InputError(f"{type(self).__name__} must set {name}.")
        as_count(self.n_states, "n_states")
        if type(self.sigma) is not np.ndarray or self.sigma.dtype != float:
            self.sigma = as_floats(self.sigma, "sigma")
        count = self.n_meters if self.meters is None else len(self.meters)
        require(as_vector(self.sigma, count, "sigma") > 0, self.sigma, "sigma", "positive")
        self._forget("_inverse_sigma", "_all_present", "_entry_scale")

    def _forget(self, *names: str) -> None:
        for name in names:
            vars(self).pop(name, None)

    @property
    def _is_large(self) -> bool:
        return self.net is not None and self.n_states > _SMALL

    def _change(self, a: Floats, b: Floats) -> Floats:
        return self.residual(self.checked_measure(a), b)

    def _scale(self, x: Floats) -> Floats:
        """The size of each state, by which differences choose their steps."""
        usual = np.abs(np.asarray(self.flat_state(), float))
        return np.maximum(np.abs(x), np.where(self.per_unit | (usual == 0), 1.0, usual))

    def _checked_jacobian(self, x: Floats) -> Sparse:
        return self._pattern.conform(self.jacobian(np.array(x, float)))

    def _rows_with(self, A: Sparse, z: Floats, x: Floats) -> Rows:
        b = self.residual(z, x) * self._inverse_sigma + A @ x
        if largest(np.abs(b)) < _HUGE:
            return Rows(A, b, self._all_present)
        if (bad := np.flatnonzero(~(np.abs(b) < _HUGE) & ~np.isnan(z))).size:
            raise UndefinedError(
                f"{self.function_name or 'h(x)'} or its Jacobian is not finite for "
                f"{listing(map(self.meter_label, bad.tolist()), 3)} at x = "
                f"[{listing((f'{v:.4g}' for v in x), 6)}]. Start where they are."
            )
        A = with_values(A, np.where(np.abs(A.data) < _HUGE, A.data, 0.0))
        return marked_rows(A, b, self._all_present)

    @cached_property
    def _pattern(self) -> Pattern:
        return Pattern(
            (self.n_meters, self.n_states),
            f"The Jacobian of {self.function_name or type(self).__name__}",
        )

    @cached_property
    def _differences(self) -> Differences:
        return Differences((self.n_meters, self.n_states))

    @cached_property
    def _inverse_sigma(self) -> Floats:
        return 1 / self.sigma

    @cached_property
    def _all_present(self) -> Floats:
        ones = np.ones(self.n_meters)
        ones.flags.writeable = False
        return ones

    def __repr__(self) -> str:
        grid = "" if self.net is None else f" of {self.net.name}"
        return f"<{type(self).__name__}{grid}: {self.n_meters} meters, {self.n_states} states>"
