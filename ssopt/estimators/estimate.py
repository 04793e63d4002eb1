"""One frame's answer. Whatever costs time is worked out when first asked for."""

from collections.abc import Sequence
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ssopt.arrays import Floats, Mask
from ssopt.diagnostics.residuals import ChiSquare, chi_square
from ssopt.errors import InputError, SsoptError
from ssopt.fitting import uncertainty
from ssopt.fitting.fit import Fit
from ssopt.models.balanced import flows as powers
from ssopt.models.base import GridModel, Model, grid_model

if TYPE_CHECKING:
    from ssopt.diagnostics.bad_data import Action
    from ssopt.solvers.handover import Relay

SUSPECT_COLUMNS = (
    "meter",
    "name",
    "reading",
    "fitted",
    "normalised_residual",
    "weight",
    "action",
    "indistinguishable_from",
)


class Estimate:
    """The state at the newest frame, and the evidence for it.

    x            the state; NaN where it is unobservable, if that was allowed
    objective    the program's cost; for WLS, half the sum of squared residuals in sigmas
    violation    how far any constraint is broken
    optimality   the optimality residual in sigmas, computed by ssopt and not by the solver
    status       "optimal", "iteration limit"; "implausible" for a voltage far from 1 p.u.;
                 "ambiguous" if another state fits as well; in a moving horizon also "restarted"
                 or "predicted"
    iterations   the solver's, over all the programs that this frame took
    setup_time   seconds spent preparing the solver; `solve_time` is all the rest
    variables    the values of an extension's variables, by name
    solver       the name of the solver that gave the answer
    arrival      a moving horizon's arrival cost, "exact" or "sparse"; otherwise None
    """

    solver: str
    arrival: str | None
    iterations: int
    setup_time: float
    solve_time: float
    _free: Mask | None = None

    def __init__(self, fit: Fit, z: Floats | None = None, actions: "Sequence[Action]" = ()) -> None:
        window = fit.window
        self.model: Model = window.model
        self._fit, self._actions = fit, actions
        self._z = window.frames[-1].z if z is None else z
        self._x = fit.solution.x[-window.n :]
        self.x = self._x.copy()
        self.objective, self.status = fit.objective, fit.status
        self.violation, self.optimality = fit.check.violation, fit.check.optimality
        self.variables = fit.solution.variables

    def _without(self, free: Mask | None) -> "Estimate":
        if free is not None:
            self.x[free], self._free = np.nan, free
        return self

    def _record(self, arrival: str | None, relay: "Relay", seconds: float) -> None:
        self.solver, self.arrival = relay.session.solver.name, arrival
        self.iterations, self.setup_time = 0, 0.0
        for session in relay.sessions.values():
            self.iterations += session.iterations
            self.setup_time += session.setup_time
        self.solve_time = seconds - self.setup_time

    @cached_property
    def voltages(self) -> pd.DataFrame:
        """`vm` in per unit and `va` in degrees, by bus number."""
        return grid_model(self.model).voltages(self.x)

    @cached_property
    def residual(self) -> Floats:
        """Each reading less its fitted value, in the reading's units; NaN if it is missing."""
        return self.model.residual(self._z, self._x)

    @cached_property
    def weights(self) -> Floats:
        """How much each reading counted: 1 in full, 0 if missing, rejected or corrected."""
        weights = self._fit.weights.copy()
        weights[[action.row for action in self._actions]] = 0
        return weights[-self.model.n_meters :]

    @property
    def history(self) -> pd.DataFrame:
        """One row for each pass of re-weighting or Gauss-Newton. `step` is the largest change."""
        return _numbered(self._fit.history)

    @property
    def solver_history(self) -> pd.DataFrame:
        """The solver's own record: ADMM's residuals, with solver_options={"history": True}."""
        return _numbered(self._fit.solution.history)

    @cached_property
    def normalised_residual(self) -> Floats:
        """|residual| over its own standard deviation; NaN for a missing or critical reading."""
        fit = self._fit
        values = uncertainty.residual_covariance(fit).normalise(fit.residual)
        for action in self._actions:
            values[action.row] = action.normalised_residual
        return values[-self.model.n_meters :]

    def chi_square(self, confidence: float = 0.95) -> ChiSquare:
        """Test a least-squares fit for bad data."""
        if (degrees := self._degrees_of_freedom()) is None:
            raise InputError(
                "The chi-square test is for plain least squares: WLS, or MHE with the exact "
                "arrival cost."
            )
        return chi_square(2 * self.objective, degrees, confidence)

    def _degrees_of_freedom(self) -> int | None:
        fit = self._fit
        plain = fit.program.terms[0].loss.form == "quadratic" and fit.program.extension is None
        if not plain or fit.window.lead:
            return None
        corrected = sum(action.action == "corrected" for action in self._actions)
        return uncertainty.degrees_of_freedom(fit) - corrected

    @cached_property
    def std(self) -> Floats:
        """The standard deviation of each state."""
        identity = sp.eye_array(self.model.n_states, format="csr")
        return np.where(np.isnan(self.x), np.nan, uncertainty.deviations(self._fit, identity))

    @cached_property
    def error_bars(self) -> pd.DataFrame:
        """`vm_std` in per unit and `va_std` in degrees, by bus number."""
        model = grid_model(self.model)
        rows = uncertainty.polar_derivatives(model, self._x)
        vm, va = uncertainty.deviations(self._fit, rows).reshape(2, -1)
        table = model.net.bus_table(vm_std=vm, va_std=np.degrees(va))
        return table.mask(self.voltages.isna().to_numpy())

    def _error_bars_if_known(self) -> pd.DataFrame | None:
        try:
            return self.error_bars
        except SsoptError:
            return None

    @cached_property
    def injections(self) -> pd.DataFrame:
        """`p` and `q` in per unit, generation less load, by bus number."""
        return powers.injections(grid_model(self.model), self.x)

    @cached_property
    def flows(self) -> pd.DataFrame:
        """P and Q in per unit into each end of each branch, in the case's order."""
        return powers.flows(grid_model(self.model), self.x)

    @property
    def suspects(self) -> pd.DataFrame:
        """The newest frame's readings that were removed, corrected or weighted down, worst first.

        For one that was weighted down, `normalised_residual` is its residual over its sigma.
        """
        return pd.DataFrame(self._suspects(), columns=list(SUSPECT_COLUMNS))

    def _suspects(self) -> list[tuple[object, ...]]:
        model, fit, m = self.model, self._fit, self.model.n_meters
        first, loss = len(fit.weights) - m, fit.loss
        found = [
            (a.row - first, a.normalised_residual, a.action, {i % m for i in a.alike} - {a.row % m})
            for a in self._actions
            if a.row >= first
        ]
        if loss.form != "quadratic":
            size = np.abs(fit.residual[first:]) * fit.program.terms[0].weights[first:]
            down = np.flatnonzero((self.weights < 1) & (size > loss.suspect_beyond))
            found = [(i, size[i], "weighted down", set()) for i in down.tolist()]
        return [
            (i, model._label(i), self._z[i], self._z[i] - self.residual[i], size, self.weights[i],
             action, "; ".join(model._label(j) for j in sorted(alike)))
            for i, size, action, alike in sorted(found, key=lambda item: -item[1])
        ]  # fmt: skip

    def _headline(self) -> str:
        return (
            f"Estimate: {self.status}, objective {self.objective:.6g}, optimality "
            f"{self.optimality:.1e}, {self.iterations} iterations of {self.solver}, "
            f"{1e3 * (self.setup_time + self.solve_time):.3g} ms"
        )

    def _table(self) -> pd.DataFrame:
        return self.voltages if isinstance(self.model, GridModel) else pd.DataFrame({"x": self.x})

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self._table().to_string(max_rows=20)}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(self._headline())}</p>{self._table().to_html(max_rows=20)}"


def _numbered(records: list[dict[str, float]]) -> pd.DataFrame:
    return pd.DataFrame(records, index=pd.RangeIndex(1, len(records) + 1, name="iteration"))
