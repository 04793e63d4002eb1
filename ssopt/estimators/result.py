"""Many frames: running them, and their answers."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from html import escape
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ssopt.arrays import Floats, Mask
from ssopt.errors import InputError, either, listing, notice
from ssopt.estimators.estimate import SUSPECT_COLUMNS, Estimate, std_name
from ssopt.models.base import Model
from ssopt.models.flows import flows
from ssopt.models.measurements import Measurements

_EVIDENCE = (
    "status",
    "objective",
    "violation",
    "optimality",
    "iterations",
    "setup_time",
    "solve_time",
)
_BY_ROW = ("time", "x", "weights", "seconds", "missing", "flagged", "std", "_parameter_std")
_BY_KEY = ("failures", "variables", "_evidence", "_learnt", "_waiting")


@dataclass(eq=False, repr=False)
class Result:
    """The estimates of many frames. A frame that failed has NaN, and its reason in `failures`.

    x          frames by states
    weights    frames by meters, as is `missing`
    seconds    each frame's wall time
    variables  by frame, the values of an extension's variables
    last       the `Estimate` of the last frame that was solved
    flagged    which readings are among the `suspects`; None from least squares that tests none
    std        with error_bars="states", each state's standard deviation; NaN if it is not known
    """

    model: Model
    time: pd.Index | None
    x: Floats
    weights: Floats
    seconds: Floats
    missing: Mask
    last: Estimate | None = None
    failures: dict[int, str] = field(default_factory=dict)
    variables: dict[int, dict[str, np.ndarray]] = field(default_factory=dict)
    _evidence: dict[int, tuple[Any, ...]] = field(default_factory=dict)
    _learnt: dict[int, dict[str, float]] = field(default_factory=dict)
    _waiting: dict[int, Estimate] = field(default_factory=dict)
    _suspects: list[tuple[Any, ...]] = field(default_factory=list)
    _error_bars: dict[str, Floats] | None = None
    _parameter_std: Floats | None = None
    flagged: Mask | None = None
    std: Floats | None = None

    @classmethod
    def _empty(cls, model: Model, data: Measurements, error_bars: bool | str) -> "Result":
        z, frames = data.z, len(data.z)
        x, weights = (np.full((frames, size), np.nan) for size in (model.n_states, model.n_meters))
        result = cls(model, data.time, x, weights, np.zeros(frames), np.isnan(z))
        if isinstance(error_bars, str) and error_bars == "states":
            result.std = x.copy()
        elif error_bars:
            result._error_bars = {std_name(k): blank for k, blank in result._columns().items()}
            result._parameter_std = np.full((frames, len(model.extra_unknowns)), np.nan)
        return result

    def _add(self, k: int, estimate: Estimate) -> None:
        if self._error_bars is not None and self._parameter_std is not None:
            for name, values in estimate._report_deviations().items():
                self._error_bars[name][k] = values
            if self.model.extra_unknowns:
                self._parameter_std[k] = estimate.parameters["std"]
        if self.std is not None:
            with suppress(InputError):
                self.std[k] = estimate.std
        self.x[k], self.weights[k] = estimate.x, estimate.weights
        # Under a horizon's first prior, the degrees of freedom take a fit's time. They can wait.
        arrival = estimate._fit.window.arrival
        wait = arrival is not None and arrival.initial and estimate._fit.loss.form == "quadratic"
        if wait:
            self._waiting[k] = estimate
        self._evidence[k] = (
            *(getattr(estimate, name) for name in _EVIDENCE),
            None if wait else estimate._degrees_of_freedom(),
            estimate.solver,
        )
        self.last = estimate
        if self.flagged is None and estimate._judges:
            self.flagged = np.zeros(self.weights.shape, bool)
        for row in estimate._suspects():
            self._suspects.append((k, *row))
            if self.flagged is not None:
                self.flagged[k, row[0]] = True
        if estimate.learnt:
            self._learnt[k] = estimate.learnt
        if estimate.variables:
            self.variables[k] = estimate.variables

    def take(self, frames: Any) -> Self:
        """The result of some frames, given by index, mask or slice. They count from 0 again."""
        rows = np.atleast_1d(np.arange(len(self.x))[frames])
        place = {old: new for new, old in enumerate(rows.tolist())}
        solved = [k for k in range(len(self.x)) if k not in self.failures]
        taken: dict[str, Any] = {
            name: values[rows] for name in _BY_ROW if (values := getattr(self, name)) is not None
        }
        for name in _BY_KEY:
            taken[name] = {place[k]: v for k, v in getattr(self, name).items() if k in place}
        if self._error_bars is not None:
            taken["_error_bars"] = {name: v[rows] for name, v in self._error_bars.items()}
        suspects = [(place[k], *rest) for k, *rest in self._suspects if k in place]
        last = self.last if solved and solved[-1] in place else None
        return replace(self, **taken, _suspects=suspects, last=last)

    @property
    def _labels(self) -> pd.Index:
        if self.time is None:
            return pd.RangeIndex(len(self.x), name="frame")
        return self.time.rename("time")

    @cached_property
    def frames(self) -> pd.DataFrame:
        """Each frame's evidence, as in `Estimate`, and the `p_value` of its chi-square test."""
        blank = *[np.nan] * len(_EVIDENCE), None
        rows = [
            self._evidence.get(k) or ("failed" if k in self.failures else "unchecked", *blank)
            for k in range(len(self.x))
        ]
        table = pd.DataFrame(rows, self._labels, [*_EVIDENCE, "degrees", "solver"])
        solvers = table.pop("solver")
        degrees = table.pop("degrees").to_numpy(dtype=float, copy=True)
        for k, estimate in self._waiting.items():
            degrees[k] = estimate._degrees_of_freedom() or np.nan
        squares = 2 * table["objective"].to_numpy(dtype=float)
        p_value = np.where(degrees > 0, chdtrc(degrees, squares), np.nan)
        return table.assign(p_value=p_value, solver=solvers)

    @property
    def learnt(self) -> pd.DataFrame:
        """Each frame's `Estimate.learnt`, with NaN where there is none."""
        return pd.DataFrame([self._learnt.get(k, {}) for k in range(len(self.x))], self._labels)

    @property
    def flows(self) -> pd.DataFrame:
        """Every frame's `Estimate.flows`."""
        tables = [flows(self.model, x) for x in self.x]
        return self._by_frame(pd.concat(tables, ignore_index=True))

    @property
    def parameters(self) -> pd.DataFrame:
        """Every frame's `Estimate.parameters`. It has `std` if the run had `error_bars`."""
        names = [each.name for each in self.model.extra_unknowns]
        values = self.x[:, self.model.n_states - len(names) :]
        table = pd.DataFrame({"name": names * len(self.x), "value": values.ravel()})
        std = {} if self._parameter_std is None else {"std": self._parameter_std.ravel()}
        return self._by_frame(table.assign(**std))

    def _by_frame(self, table: pd.DataFrame) -> pd.DataFrame:
        table.insert(0, self._labels.name, self._labels.repeat(len(table) // max(len(self.x), 1)))
        return table

    @cached_property
    def suspects(self) -> pd.DataFrame:
        """Every frame's `Estimate.suspects`."""
        name = str(self._labels.name)
        table = pd.DataFrame(self._suspects, columns=[name, *SUSPECT_COLUMNS])
        return table.assign(**{name: self._labels.take(table[name].to_numpy(dtype=int))})

    def to_frame(self) -> pd.DataFrame:
        """One row for each frame and bus: `time` (or `frame`), `bus`, `vm`, `va`, and error bars.

        A feeder's also have `phase` and `unbalance`. Without a grid, the columns are
        `state` and `x`.
        """
        index, columns = self.model.result_index, self._columns() | (self._error_bars or {})
        flat = {name: values.ravel() for name, values in columns.items()}
        places = {name: np.tile(index.get_level_values(name), len(self.x)) for name in index.names}
        return self._by_frame(pd.DataFrame(places | flat))

    def _columns(self) -> dict[str, Floats]:
        """The model's report, frames by rows."""
        model, shape = self.model, (len(self.x), len(self.model.result_index))
        columns = {
            name: np.full(shape, np.nan) for name in model.result_columns(model.flat_state())
        }
        for k in (k for k in range(len(self.x)) if k not in self.failures):
            for name, values in model.result_columns(self.x[k]).items():
                columns[name][k] = values
        return columns

    def _warn(self) -> None:
        labels, notes = self._labels, []
        if self.failures:
            first, reason = next(iter(self.failures.items()))
            notes.append(
                f"{len(self.failures)} of {len(labels)} frames failed and are NaN ({labels.name} "
                f"{listing(labels[list(self.failures)], 5)}). At {labels.name} "
                f"{listing([labels[first]])}: {reason}"
            )
        if cut := sum(row[0] == "iteration limit" for row in self._evidence.values()):
            notes.append(
                f"In {cut} of {len(labels)} frames, the estimate was still creeping at "
                f"{either('max_iterations', 'the iteration limit')}."
            )
        if notes:
            notice(" ".join(notes))

    def _headline(self) -> str:
        each = f", {1e3 * np.median(self.seconds):.3g} ms a frame" if len(self.x) else ""
        return f"Result: {len(self.x)} frames, {len(self.failures)} failed{each}"

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self.frames.to_string(max_rows=10)}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(self._headline())}</p>{self.frames.to_html(max_rows=10)}"
