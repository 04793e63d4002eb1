"""One frame's answer. Whatever costs time is worked out when first asked for."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Floats, Mask, as_sparse
from ssopt.diagnostics.bad_data import Action
from ssopt.diagnostics.residuals import ChiSquare, ResidualCovariance, chi_square
from ssopt.errors import InputError
from ssopt.estimators.duals import named_duals
from ssopt.fitting import uncertainty
from ssopt.fitting.fit import Fit
from ssopt.linalg.patterns import unit_rows
from ssopt.models import flows as powers
from ssopt.models.base import Model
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

    x            the state, then any extra unknowns; NaN where unobservable, if that was allowed
    objective    the program's cost; for WLS, half the sum of squared residuals in sigmas
    violation    how far any constraint is broken
    optimality   the optimality residual in sigmas, computed by ssopt and not by the solver
    gap          with an extension, how far the objective may be above the optimum, as a share of it
    status       "optimal", "iteration limit", "time limit"; "implausible" for a voltage far from
                 1 p.u.; "ambiguous" if another state fits as well; in a moving horizon also
                 "lagging", "restarted" or "predicted"; of a relaxation also "inexact"
    iterations   the solver's, over all the programs that this frame took
    setup_time   seconds spent preparing the solver; `solve_time` is all the rest
    variables    the values of an extension's variables, by name
    solver       the name of the solver that gave the answer
    arrival      a moving horizon's arrival cost, "exact" or "sparse"; otherwise None
    learnt       what a moving horizon's dynamics report of this frame, by name
    """

    solver: str
    arrival: str | None
    iterations: int
    setup_time: float
    solve_time: float
    _unseen: Mask | None = None
    _lagging = _cleaned = False

    def __init__(self, fit: Fit, z: Floats | None = None, actions: Sequence[Action] = ()) -> None:
        window = fit.window
        self.model: Model = window.model
        self._fit, self._actions = fit, actions
        self._z = window.frames[-1].z if z is None else z
        self._x = fit.x
        self.x = self._x.copy()
        self.objective, self.status = fit.objective, fit.status
        self.violation, self.optimality = fit.check.violation, fit.check.optimality
        self.variables, extended = fit.solution.variables, fit.solution.extended
        self.gap = 0.0 if extended is None else extended.gap / max(abs(extended.objective), 1)
        self.learnt: dict[str, float] = {}
        if self.model.may_change:  # later, h may be another
            _ = self.residual

    def _without(self, free: Mask | None, unseen: Mask | None = None) -> "Estimate":
        """Mark the states that are undetermined, and those that are only predicted."""
        if free is not None:
            self.x[free] = np.nan
        self._unseen = unseen
        return self

    def _record(self, arrival: str | None, relay: Relay, seconds: float) -> None:
        self.solver, self.arrival = relay.session.solver.name, arrival
        self.iterations, self.setup_time = 0, 0.0
        for session in relay.sessions.values():
            self.iterations += session.iterations
            self.setup_time += session.setup_time
        self.solve_time = seconds - self.setup_time

    @cached_property
    def voltages(self) -> pd.DataFrame:
        """`vm` in per unit and `va` in degrees, by bus number.

        A feeder's are by bus and phase, with each bus's negative over its positive sequence as the
        `unbalance`.
        """
        return self.model.voltages(self.x)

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
    def flagged(self) -> Mask | None:
        """Which readings are among the `suspects`; None from least squares that tests none."""
        if not self._judges:
            return None
        return np.isin(np.arange(self.model.n_meters), [row[0] for row in self._suspects()])

    @property
    def _judges(self) -> bool:
        return self._cleaned or self._fit.loss.form not in ("quadratic", "chebyshev")

    @cached_property
    def duals(self) -> dict[str, Any]:
        """By how much the objective would fall, for each unit by which a limit were raised.

        The names are "bounds", "constraints", "zero_injection", and an extension's own.
        """
        return named_duals(self._fit)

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
        values = (omega := ResidualCovariance(fit)).normalise(omega.along(fit.residual))
        for action in self._actions:
            values[action.row] = action.normalised_residual
        return values[-self.model.n_meters :]

    def chi_square(self, confidence: float = 0.95) -> ChiSquare:
        """Test a least-squares fit for bad data."""
        if (degrees := self._degrees_of_freedom()) is None:
            raise InputError(
                "The chi-square test is for plain least squares: WLS, or MHE with the exact "
                "arrival cost and a given Q."
            )
        return chi_square(2 * self.objective, degrees, confidence)

    def _degrees_of_freedom(self) -> int | None:
        fit = self._fit
        plain = fit.program.terms[0].loss.form == "quadratic" and fit.program.extension is None
        if not plain or fit.window.approximate:
            return None
        corrected = sum(action.action == "corrected" for action in self._actions)
        return uncertainty.degrees_of_freedom(fit) - corrected

    @cached_property
    def std(self) -> Floats:
        """The standard deviation of each state."""
        identity = unit_rows(np.arange(len(self.x)), len(self.x))
        return np.where(np.isnan(self.x), np.nan, uncertainty.deviations(self._fit, identity))

    @cached_property
    def states(self) -> Floats:
        """The state at each frame of the window, oldest first. A static window has one."""
        window, x = self._fit.window, self._fit.solution.x
        frames = range(len(window.frames)) if window.arrival else [-1]
        states = [(window.state(x, k), window.frames[k].turn) for k in frames]
        own = [self.model.rotated_state(state, -turn) if turn else state for state, turn in states]
        return np.where(np.isnan(self.x), np.nan, own)

    def covariance(self, states: Any = None, frame: int = -1) -> Floats:
        """The covariance of these states, given by index, mask, slice or an unknown's name.

        `frame` is a row of `states`. Each state takes one solve, and the block is dense.
        """
        n, names = len(self.x), [each.name for each in self.model.extra_unknowns]
        if isinstance(states, str) or (
            isinstance(states, list | tuple) and str in map(type, states)
        ):
            states = [states] if isinstance(states, str) else states
            for name in (name for name in states if isinstance(name, str) and name not in names):
                raise InputError(
                    f"{name!r} is no extra unknown of this model. Give states by index."
                )
            states = [names.index(k) - len(names) if isinstance(k, str) else k for k in states]
        try:
            every = slice(None) if states is None else states
            chosen = np.arange(n)[every if isinstance(every, slice) else np.atleast_1d(every)]
            frame = range(-len(self.states), 0)[frame]
        except (IndexError, TypeError):
            raise InputError(
                f"covariance takes indices of the {n} states, and of the {len(self.states)} frames."
            ) from None
        rows = unit_rows(chosen.ravel(), n)
        if turn := self._fit.window.frames[frame].turn:
            turned = [
                self.model.rotated_state(row, turn)
                for row in np.vstack([0 * self._x, rows.toarray()])
            ]
            rows = as_sparse(np.array(turned[1:]) - turned[0], "The rotation")
        lost = np.isnan(self.x[chosen.ravel()])
        return np.where(
            lost | lost[:, None], np.nan, uncertainty.covariance(self._fit, rows, frame)
        )

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """The `value` and `std` of each extra unknown, by name. `std` is NaN if it is not known."""
        names = pd.Index([each.name for each in self.model.extra_unknowns], name="name", dtype=str)
        own = np.arange(len(self.x) - len(names), len(self.x))
        std = np.full(len(own), np.nan)
        if len(own):
            with suppress(InputError):
                std = uncertainty.deviations(self._fit, unit_rows(own, len(self.x)))
        return pd.DataFrame({"value": self.x[own], "std": std + 0 * self.x[own]}, names)

    @cached_property
    def error_bars(self) -> pd.DataFrame:
        """`vm_std` in per unit and `va_std` in degrees, by bus number."""
        return pd.DataFrame(self._report_deviations(), self.voltages.index)

    def _report_deviations(self) -> dict[str, Floats]:
        columns = self.model.result_columns(self.x)
        std = uncertainty.deviations(self._fit, self.model.result_jacobian(self._x))
        parts = zip(columns.items(), std.reshape(len(columns), -1), strict=True)
        return {std_name(name): own + 0 * values for (name, values), own in parts}

    @cached_property
    def injections(self) -> pd.DataFrame:
        """`p` and `q` in per unit, generation less load, by bus number."""
        return powers.injections(self.model, self.x)

    @cached_property
    def flows(self) -> pd.DataFrame:
        """P and Q in per unit into each end of each branch, in the case's order."""
        return powers.flows(self.model, self.x)

    @property
    def suspects(self) -> pd.DataFrame:
        """The newest frame's readings that were removed, corrected or weighted down, worst first.

        For one that was weighted down, `normalised_residual` is its residual over its sigma.
        """
        return pd.DataFrame(self._suspects(), columns=list(SUSPECT_COLUMNS))

    def _suspects(self) -> list[tuple[Any, ...]]:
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
            (i, model.meter_label(i), self._z[i], self._z[i] - self.residual[i], size,
             self.weights[i], action, "; ".join(model.meter_label(j) for j in sorted(alike)))
            for i, size, action, alike in sorted(found, key=lambda item: -item[1])
        ]  # fmt: skip

    def _headline(self) -> str:
        return (
            f"Estimate: {self.status}, objective {self.objective:.6g}, optimality "
            f"{self.optimality:.1e}, {self.iterations} iterations of {self.solver}, "
            f"{1e3 * (self.setup_time + self.solve_time):.3g} ms"
        )

    def _table(self) -> pd.DataFrame:
        return self.voltages if self.model.net else pd.DataFrame({"x": self.x})

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self._table().to_string(max_rows=20)}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(self._headline())}</p>{self._table().to_html(max_rows=20)}"


def std_name(column: str) -> str:
    return "std" if column == "x" else f"{column}_std"


def _numbered(records: list[dict[str, float]]) -> pd.DataFrame:
    return pd.DataFrame(records, index=pd.RangeIndex(1, len(records) + 1, name="iteration"))
