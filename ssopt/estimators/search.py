"""A window's best minimum: from the last estimate, from each start, and from a mirror of it."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from ssopt.arrays import Floats
from ssopt.diagnostics import misfit
from ssopt.diagnostics.mirrors import MirrorSearch, confirmed
from ssopt.errors import SolverError
from ssopt.fitting.fit import Fit
from ssopt.fitting.gauss_newton import Stalled
from ssopt.fitting.minimiser import Minimiser, Opening
from ssopt.fitting.starts import best_fit, rank
from ssopt.fitting.window import Assembler, Window
from ssopt.linalg.factor import RankError


class Search:
    """`first` gives a frame's start from its readings. If that fails, the model may `retry`."""

    def __init__(self, assembler: Assembler, minimiser: Minimiser, retry: bool) -> None:
        self.mirrors, self._minimiser, self._retry = MirrorSearch(assembler), minimiser, retry
        self._verified = False

    def fit(self, window: Window, opening: Opening, warm: bool, first: Callable[[], Floats]) -> Fit:
        """If `warm`, the window's guess is the last estimate, and otherwise the `first` start."""
        model, minimise = window.model, partial(self._minimiser.minimise, opening=opening)
        if not self._verified:
            model.verify_jacobian(window.frames[-1].x)
        if window.linear:
            self._verified = True
            return minimise(window)
        fits = []
        if warm:
            with suppress(SolverError, RankError):
                fits = [minimise(window, warm=True)]
        if not (fits and fits[0].is_sound):
            # On a grid, the readings give a start that is at least as good as a bad estimate.
            fits = [] if model.net else fits
            try:
                cold = window.starting_at(first()) if warm else window
                fits.insert(0, best_fit(cold, minimise, self._retry))
            except (SolverError, RankError) as error:
                if not fits:
                    raise _worded(error, window) from None
        fit = fits[0] if len(fits) == 1 else min(fits, key=rank)
        if not self._verified:  # an error can vanish at the start
            model.verify_jacobian(fit.x)
            self._verified = True
        self._find_mirror(fit)
        if fit.mirror is not None and fit.mirror.better:
            with suppress(SolverError, RankError):
                other = minimise(window.starting_at(fit.mirror.x))
                if other.objective < fit.objective:
                    self._find_mirror(fit := other)
        return fit

    def _find_mirror(self, fit: Fit) -> None:
        fit.mirror = self.mirrors.find(fit)
        if fit.mirror is not None and fit.program.extension is not None:
            fit.mirror = confirmed(fit.mirror, fit, self._minimiser.minimise)


def _worded(error: Exception, window: Window) -> Exception:
    if not isinstance(error, Stalled):
        return error
    x, last = window.state(error.x), error.history[-1]["step"] if error.history else np.nan
    window.model.verify_jacobian(x, again=True)
    return SolverError(
        f"Gauss-Newton failed after {len(error.history)} iterations, with a last step of "
        f"{last:.2g}. {error} {misfit.describe(window.model, window.frames[-1].z, x)}"
    )
