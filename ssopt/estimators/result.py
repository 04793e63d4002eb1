"""Many frames: running them, and their answers."""

import time
from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ssopt.arrays import Floats, Mask
from ssopt.errors import InputError, SolverError, UnobservableError, either, listing, notice
from ssopt.estimators.estimate import SUSPECT_COLUMNS, Estimate
from ssopt.models.balanced.flows import flows
from ssopt.models.base import GridModel, Model, grid_model
from ssopt.models.measurements import Measurements
from ssopt.progress import tracked

if TYPE_CHECKING:
    from ssopt.estimators.base import Estimator

_EVIDENCE = (
    "status",
    "objective",
    "violation",
    "optimality",
    "iterations",
    "setup_time",
    "solve_time",
)


@dataclass(eq=False, repr=False)
class Result:
    """The estimates of many frames. A frame that failed has NaN, and its reason in `failures`.

    x          frames by states
    weights    frames by meters
    seconds    each frame's wall time
    variables  by frame, the values of an extension's variables
    last       the `Estimate` of the last frame that was solved
    """

    model: Model
    time: pd.Index | None
    x: Floats
    weights: Floats
    seconds: Floats
    _missing: Mask
    last: Estimate | None = None
    failures: dict[int, str] = field(default_factory=dict)
    variables: dict[int, dict[str, np.ndarray]] = field(default_factory=dict)
    _evidence: dict[int, tuple[Any, ...]] = field(default_factory=dict)
    _waiting: dict[int, Estimate] = field(default_factory=dict)
    _suspects: list[tuple[Any, ...]] = field(default_factory=list)
    _error_bars: Floats | None = None

    def _add(self, k: int, estimate: Estimate) -> None:
        if self._error_bars is not None:
            on_grid = isinstance(self.model, GridModel)
            self._error_bars[k] = estimate.error_bars if on_grid else estimate.std[:, None]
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
        self._suspects += [(k, *row) for row in estimate._suspects()]
        if estimate.variables:
            self.variables[k] = estimate.variables

    @property
    def _labels(self) -> pd.Index:
        if self.time is None:
            return pd.RangeIndex(len(self.x), name="frame")
        return self.time.rename("time")

    @cached_property
    def frames(self) -> pd.DataFrame:
        """Each frame's evidence, as in `Estimate`, and the `p_value` of its chi-square test."""
        failed = ("failed", *[np.nan] * len(_EVIDENCE), None)
        rows = [self._evidence.get(k, failed) for k in range(len(self.x))]
        table = pd.DataFrame(rows, self._labels, [*_EVIDENCE, "degrees", "solver"])
        solvers = table.pop("solver")
        degrees = table.pop("degrees").to_numpy(dtype=float, copy=True)
        for k, estimate in self._waiting.items():
            degrees[k] = estimate._degrees_of_freedom() or np.nan
        squares = 2 * table["objective"].to_numpy(dtype=float)
        p_value = np.where(degrees > 0, chdtrc(degrees, squares), np.nan)
        return table.assign(p_value=p_value, solver=solvers)

    @property
    def flows(self) -> pd.DataFrame:
        """Every frame's `Estimate.flows`."""
        model = grid_model(self.model)
        table = pd.concat([flows(model, x) for x in self.x], ignore_index=True)
        table.insert(0, self._labels.name, self._labels.repeat(len(table) // len(self.x)))
        return table

    @cached_property
    def suspects(self) -> pd.DataFrame:
        """Every frame's `Estimate.suspects`."""
        name = str(self._labels.name)
        table = pd.DataFrame(self._suspects, columns=[name, *SUSPECT_COLUMNS])
        return table.assign(**{name: self._labels.take(table[name].to_numpy(dtype=int))})

    def to_frame(self) -> pd.DataFrame:
        """One row for each frame and bus: `time` (or `frame`), `bus`, `vm`, `va`, and error bars.

        Without a grid, the columns are `state` and `x`.
        """
        model, extra = self.model, ["std"]
        if isinstance(model, GridModel):
            shown, extra = model.net.reported_buses, ["vm_std", "va_std"]
            polar = np.full((len(self.x), 2, model.net.n_buses + 1), np.nan)
            for k in self._evidence:
                polar[k, :, :-1] = model._polar_voltages(self.x[k])
            vm, va = polar[:, :, shown.to_numpy()].transpose(1, 0, 2)
            columns = {"bus": np.tile(shown.index, len(vm)), "vm": vm.ravel(), "va": va.ravel()}
        else:
            columns = {
                "state": np.tile(np.arange(model.n_states), len(self.x)),
                "x": self.x.ravel(),
            }
        if self._error_bars is not None:
            columns |= dict(zip(extra, self._error_bars.reshape(-1, len(extra)).T, strict=True))
        table = pd.DataFrame(columns)
        table.insert(0, self._labels.name, self._labels.repeat(len(table) // max(len(self.x), 1)))
        return table

    def _headline(self) -> str:
        each = f", {1e3 * np.median(self.seconds):.3g} ms a frame" if len(self.x) else ""
        return f"Result: {len(self.x)} frames, {len(self.failures)} failed{each}"

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self.frames.to_string(max_rows=10)}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(self._headline())}</p>{self.frames.to_html(max_rows=10)}"


def run_frames(
    estimator: "Estimator", data: Any, error_bars: bool, resume: bool, progress: bool
) -> Result:
    model = estimator.model
    estimator._keep_up()
    if not isinstance(data, Measurements):
        data = Measurements(None, model._in_order(data))
    elif data.meters is not None and model.meters is not None:
        model.meters.require_same(data.meters)
    z = data.z
    if z.ndim != 2 or z.shape[1] != model.n_meters:
        raise InputError(
            f"z must have one row a frame and {model.n_meters} columns, not shape {data.z.shape}."
        )
    if not resume:
        estimator.reset()
    frames = len(z)
    x, weights = (np.full((frames, size), np.nan) for size in (model.n_states, model.n_meters))
    result = Result(model, data.time, x, weights, np.zeros(frames), np.isnan(z))
    if error_bars:
        shape = (model.n_states, 1) if model.net is None else (len(model.net.reported_buses), 2)
        result._error_bars = np.full((frames, *shape), np.nan)

    gaps = estimator._clock.gaps(data, estimator._time).tolist()
    for k, gap in enumerate(tracked(gaps, "Frames", progress)):
        began = time.perf_counter()
        try:
            estimator._readings(z[k])
        except InputError as error:
            estimator._skip(gap)
            result.failures[k] = str(error)
            continue
        try:
            estimate = estimator.step(z[k], gap)
        except (UnobservableError, SolverError) as error:
            if isinstance(error, UnobservableError) and estimator._always_unobservable():
                raise
            result.failures[k] = str(error)
        result.seconds[k] = time.perf_counter() - began
        if k not in result.failures:
            result._add(k, estimate)
    _warn(result, estimator._doubts(result))
    return result


def _warn(result: Result, doubts: list[str]) -> None:
    labels, notes = result._labels, []
    if result.failures:
        first, reason = next(iter(result.failures.items()))
        notes.append(
            f"{len(result.failures)} of {len(labels)} frames failed and are NaN ({labels.name} "
            f"{listing(labels[list(result.failures)], 5)}). At {labels.name} "
            f"{listing([labels[first]])}: {reason}"
        )
    if cut := sum(row[0] == "iteration limit" for row in result._evidence.values()):
        notes.append(
            f"In {cut} of {len(labels)} frames, the estimate was still creeping at "
            f"{either('max_iterations', 'the iteration limit')}."
        )
    if notes := notes + doubts:
        notice(" ".join(notes))
