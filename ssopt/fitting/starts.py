"""Where a frame's Gauss-Newton iteration starts, and what is tried if that does not serve."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats
from ssopt.errors import SolverError
from ssopt.fitting.fit import Fit
from ssopt.fitting.gauss_newton import Stalled
from ssopt.fitting.quick import alone, quick_fit
from ssopt.fitting.window import Window
from ssopt.linalg.factor import RankError
from ssopt.linalg.rank import free_columns
from ssopt.models.base import Model
from ssopt.models.observing import determining_rows


def first_state(model: Model, z: Floats, otherwise: Floats | None = None) -> Floats:
    """The model's own start. A lone magnitude fits a flow either way, so the rest go first."""
    if len(model.unsigned):
        others = z.copy()
        others[model.unsigned] = np.nan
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

    fits, stalled = [], None
    try:
        fits.append(attempt(window))
        if fits[0].is_sound:
            return fits[0]
    except Stalled as error:
        stalled = error
    if retry and (x := model.initial_state(window.frames[-1].z, 1)) is not None:
        with suppress(SolverError, RankError):
            fits.append(attempt(window.starting_at(x)))
    if stalled is not None and not fits:
        raise stalled
    return min(fits, key=rank)


def rank(fit: Fit) -> tuple[bool, float]:
    """The better of two fits has the lower rank."""
    return not fit.is_sound, round(fit.objective, 3)


def _ripple(model: Model) -> Floats:
    return model.generic_state() - model.generic_state(0.0)
