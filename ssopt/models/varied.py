"""A grid's model at other values of its parameters, and its derivatives by those."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Sparse, compact, with_values
from ssopt.grid.parameters import GridParameters
from ssopt.linalg.differences import Differences
from ssopt.linalg.patterns import unit_rows
from ssopt.models.base import Model
from ssopt.models.rows import Rows

_MANY = 20  # parameters, beyond which it pays to guess what each of them reaches


class Varied:
    """Derivatives come from the model's `parameter_jacobian`, or else by differences."""

    def __init__(self, base: Model, grid: GridParameters) -> None:
        self.base, self.grid = base, grid
        self.values = grid.nominal  # the last that were asked for
        self._model: Model | None = None
        self._differences: dict[str, Differences] = {}

    def on(self, base: Model) -> "Varied":
        """Those of a model with the same rows, so that the same differences serve."""
        other = Varied(base, self.grid)
        other._differences = self._differences
        return other

    def at(self, values: Floats) -> Model:
        if self._model is None or (self.values != values).any():
            with np.errstate(all="ignore"):
                self._model = self.base.with_parameters(self.grid, values)
            self.values = values.copy()
        return self._model

    def of_readings(self, values: Floats, x: Floats, J: Sparse) -> Sparse:
        """Of h(x), whose derivative by the state is J."""
        size = self.at(values).checked_measure(x)
        return self._differenced(
            "h", lambda a, b: b.residual(a.checked_measure(x), x), values, size, J
        )

    def of_rows(self, values: Floats, z: Floats, x: Floats, rows: Rows) -> Sparse:
        """Of these rows, which `linearise` gave."""
        if (columns := self.at(values).parameter_jacobian(self.grid, values, z, x)) is not None:
            return columns

        def fit(model: Model) -> Floats:
            A, b, present, _ = model.linearise(z, x)
            return (A @ x - b) * present

        size = abs(rows.A) @ np.abs(x) + np.abs(rows.b)
        return self._differenced("rows", lambda a, b: fit(a) - fit(b), values, size, rows.A)

    def of_equalities(self, values: Floats, x: Floats, held: tuple[Sparse, Floats]) -> Sparse:
        if (columns := self.at(values).parameter_jacobian(self.grid, values, None, x)) is not None:
            return columns

        def gap(model: Model) -> Floats:
            C, d = model.equalities(x) or held
            return C @ x - d

        size = abs(held[0]) @ np.abs(x)
        return self._differenced("held", lambda a, b: gap(a) - gap(b), values, size, held[0])

    def _differenced(
        self,
        name: str,
        change: Callable[[Model, Model], Floats],
        values: Floats,
        size: Floats,
        A: Sparse,
    ) -> Sparse:
        """The derivative of what `change` compares between two models. A is that by the state."""
        if name not in self._differences:
            many = len(values) > _MANY and self.base.state_positions is not None
            likely = self._reach(A) if many else None
            self._differences[name] = Differences((len(size), len(values)), likely)
        return self._differences[name](
            lambda a, b: change(self.at(a), self.at(b)), values, self.grid.scale, size
        )

    def _reach(self, A: Sparse) -> Sparse:
        """The rows that a parameter may move: those that read the voltages at its buses."""
        grid, n, at = self.grid, self.grid.net.n_buses, self.base.state_positions
        assert at is not None
        reads = with_values(A, np.ones(A.nnz)) @ unit_rows(at % (n + 1), n + 1)
        # A bus that has no state, as a DC model's reference, shows only through its neighbours.
        blind = sp.diags_array(1.0 * ~np.isin(np.arange(n), at))
        seen = sp.eye_array(n) + blind @ grid.net.graph
        f, t = (end[grid.branches][grid.slots] for end in grid.net.end_positions)
        ends = (unit_rows(np.r_[end, grid.shunts, grid.clocks], n) for end in (f, t))
        near, far = (reads[:, :n] @ (end @ seen).T for end in ends)
        return compact(sp.csr_array(near.multiply(far)))
