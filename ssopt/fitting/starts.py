"""Where a frame's Gauss-Newton iteration starts, and what is tried if that does not serve."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, scale_rows
from ssopt.errors import SolverError, UndefinedError
from ssopt.fitting.fit import Fit
from ssopt.fitting.gauss_newton import Stalled
from ssopt.fitting.quick import alone, quick_fit
from ssopt.fitting.window import Frame, Window
from ssopt.linalg.factor import RankError
from ssopt.linalg.rank import free_columns
from ssopt.models.base import Model
from ssopt.models.observing import determining_rows

_DENSE, _EVALUATIONS = 100, 300


def first_state(model: Model, z: Floats, otherwise: Floats | None = None) -> Floats:
    """The model's own start. A lone magnitude fits a flow either way, so the rest go first."""
    if len(model.unsigned_meters):
        others = z.copy()
        others[model.unsigned_meters] = np.nan
        if (fit := quick_fit(alone(model, others))) is not None:
            return fit.solution.x
    if (x := model.initial_state(z)) is None:
        mine = otherwise is not None and not model.linear
        x = model.given_state(otherwise if mine else model.flat_state(), "flat_state()")
    # Between two mirror images the Jacobian is singular, and a prior would hide that.
    if len(model.lone_readings(present := ~np.isnan(z))):
        rows, held = model.linearise(z, x).A[present], model.equalities(x)
        free = free_columns(rows if held is None else sp.vstack([rows, held[0]], "csr"))
        return x + free * _ripple(model)
    return x


def best_fit(window: Window, minimise: Callable[[Window], Fit], retry: bool) -> Fit:
    """The fit from the window's own start or, if that is no good, the best with a `retry`."""
    model = window.model

    def attempt(window: Window) -> Fit:
        try:
            return minimise(window)
        except RankError:
            # The meters may do, and only the start be at fault: with no current, say.
            near = None if model.net else window.frames[-1].x + _ripple(model)
            rows = determining_rows(model, window.present, near)[0]
            if window.pins is None and free_columns(rows).any():
                raise
            return minimise(window.starting_at(window.frames[-1].x + _ripple(model)))

    fits, failure, frame = [], None, window.frames[-1]
    try:
        fits.append(attempt(window))
        # Without a grid, a step that had to be cut shows that the start was far off.
        straight = model.net or all(row.get("length", 1) >= 1 for row in fits[0].history)
        if fits[0].is_sound and straight:
            return fits[0]
    except (SolverError, RankError) as error:
        if model.net and not isinstance(error, Stalled):
            raise
        failure = error
    with suppress(SolverError, RankError):
        x = model.initial_state(frame.z, 1) if retry else None
        x = _by_trust_region(frame) if x is None and not model.net else x
        fits += [] if x is None else [attempt(window.starting_at(x))]
    if failure is not None and not fits:
        raise failure
    return min(fits, key=rank)


def _by_trust_region(frame: Frame) -> Floats:
    """From afar, Gauss-Newton can leap onto a plateau. A trust region is slower, but keeps near."""
    from scipy.optimize import least_squares

    def residual(x: Floats) -> Floats:
        try:
            A, b, present, _ = frame.model.whitened_rows(frame.z, x)
        except UndefinedError:
            return np.full(len(frame.z), np.inf)
        return (A @ x - b) * present

    def jacobian(x: Floats) -> Any:
        A, _, present, _ = frame.model.whitened_rows(frame.z, x)
        return scale_rows(A, present) if len(x) > _DENSE else scale_rows(A, present).toarray()

    jacobian(frame.x)  # which raises if the start itself is undefined
    with np.errstate(all="ignore"):
        return np.asarray(
            least_squares(residual, frame.x, jacobian, x_scale="jac", max_nfev=_EVALUATIONS).x
        )


def rank(fit: Fit) -> tuple[bool, float]:
    """The better of two fits has the lower rank."""
    return not fit.is_sound, round(fit.objective, 3)


def _ripple(model: Model) -> Floats:
    return model.generic_state() - model.generic_state(0.0)
