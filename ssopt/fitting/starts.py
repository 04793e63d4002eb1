"""Where a frame's Gauss-Newton iteration starts, and what is tried if that does not serve."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats
from ssopt.diagnostics import misfit
from ssopt.diagnostics.observability import Observability
from ssopt.errors import SolverError
from ssopt.estimators.options import choice, given_state
from ssopt.fitting.fit import Fit
from ssopt.fitting.gauss_newton import Stalled
from ssopt.fitting.quick import rough_fit
from ssopt.fitting.window import Window
from ssopt.linalg.factor import RankError
from ssopt.linalg.rank import free_columns
from ssopt.models.balanced.ac import ACModel
from ssopt.models.base import Model


class Starts:
    """The user's own start, or ours."""

    def __init__(self, model: Model, start: Any) -> None:
        self._model, self._ours = model, isinstance(start, str)
        self._given: Floats | None = None
        if not isinstance(start, str):
            self._given = given_state(model, start, "start")
        elif choice("start", start, "linear", "flat") == "flat":
            self._given = model._generic_state(0.0)

    def first(self, z: Floats) -> Floats:
        """A lone current magnitude fits a flow either way, so the other readings go first."""
        model = self._model
        if self._given is not None:
            return self._given
        if isinstance(model, ACModel) and len(model._ammeters):
            others = z.copy()
            others[model._ammeters] = np.nan
            if (fit := rough_fit(model, others)) is not None:
                return fit.solution.x
        x = model._initial_state(z)
        # Between two mirror images the Jacobian is singular, and a prior would hide that.
        if isinstance(model, ACModel) and model._lone(present := ~np.isnan(z)).any():
            rows, held = model._linearise(z, x).A[present], model._equalities(x)
            free = free_columns(rows if held is None else sp.vstack([rows, held[0]], "csr"))
            return x + free * _ripple(model)
        return x

    def _others(self, z: Floats) -> Iterator[Floats]:
        if self._ours and isinstance(self._model, ACModel):
            yield self._model._initial_state(z, loaded=False)

    def best_fit(self, window: Window, minimise: Callable[[Window], Fit]) -> Fit:
        """The fit from the window's own start or, if that is no good, the best from any."""
        model, z = self._model, window.frames[-1].z

        def attempt(window: Window) -> Fit:
            try:
                return minimise(window)
            except RankError:
                # The meters may do, and only the start be at fault: with no current, say.
                if window.pins is None and not Observability(model, window.present).observable:
                    raise
                return minimise(window.starting_at(window.frames[-1].x + _ripple(model)))

        fits, stalled = [], None
        try:
            fits.append(attempt(window))
            if is_sound(fits[0]):
                return fits[0]
        except Stalled as error:
            stalled = error
        for x in self._others(z):
            with suppress(SolverError, RankError):
                fits.append(attempt(window.starting_at(x)))
        if fits:
            return min(fits, key=lambda fit: (not is_sound(fit), round(fit.objective, 3)))
        assert stalled is not None
        last = stalled.history[-1]["step"] if stalled.history else np.nan
        raise SolverError(
            f"Gauss-Newton failed after {len(stalled.history)} iterations, with a last step of "
            f"{last:.2g}. {stalled} {misfit.describe(model, z, stalled.x[-window.n :])}"
        ) from None


def _ripple(model: Model) -> Floats:
    return model._generic_state() - model._generic_state(0.0)


def is_sound(fit: Fit) -> bool:
    x = fit.solution.x[-fit.window.n :]
    return not misfit.is_absurd(fit) and fit.window.model._implausible(x) is None
