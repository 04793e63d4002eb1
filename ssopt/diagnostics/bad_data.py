"""The largest-normalised-residual loop: equations (31) and (32) of Chen (2017)."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ssopt.arrays import Floats, same_values
from ssopt.diagnostics.residuals import ResidualCovariance
from ssopt.errors import SolverError
from ssopt.fitting.fit import Fit
from ssopt.fitting.quick import quick_fit
from ssopt.fitting.uncertainty import held_rows
from ssopt.fitting.window import Window
from ssopt.formulation.losses import Huber
from ssopt.formulation.terms import Constraints
from ssopt.linalg.factor import RankError

# Each removal keeps a vector until the next estimate, so this bounds the memory.
_BATCH = 250
_ROUNDS = 200
_WILD = 50.0  # sigmas


# A fit of the window, which may start from an earlier fit of nearly the same readings.
Refit = Callable[[Window, Fit | None], Fit]


@dataclass(frozen=True)
class Action:
    """What was done to one row of the window, and the rows it could not be told from."""

    row: int
    normalised_residual: float
    action: str
    alike: tuple[int, ...]


class Cleaner:
    """Between two estimates it acts on many readings, updating the residuals by linear algebra."""

    def __init__(self, threshold: float, remove: bool) -> None:
        self._threshold, self._remove = threshold, remove
        self._kept: tuple[Fit, ResidualCovariance] | None = None

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_kept": None}

    def clean(self, window: Window, refit: Refit) -> tuple[Fit, list[Action]]:
        fit, shrunk = _first_fit(window, refit)
        actions: dict[int, Action] = {}
        for _ in range(_ROUNDS + len(fit.residual)):
            if (outcome := self._round(fit, refit, actions)) is None:
                for i, size in shrunk.items():
                    done = actions.get(i, Action(i, size, "corrected", ()))
                    actions[i] = replace(done, normalised_residual=size)
                return fit, list(actions.values())
            fit, actions = outcome
        raise SolverError("The bad-data loop does not end: too many readings disagree.")

    def _round(
        self, fit: Fit, refit: Refit, before: dict[int, Action]
    ) -> tuple[Fit, dict[int, Action]] | None:
        """The next fit and the actions so far, or None if no reading stands out.

        A polar reading takes its partner with it, which the state may need. It is then corrected.
        """

        def attempt(batch: int, removing: bool) -> tuple[Fit, dict[int, Action]] | None:
            z, actions = np.concatenate([frame.z for frame in fit.window.frames]), dict(before)
            if not self._act(fit, z, actions, batch, removing):
                return None
            return refit(_with_readings(fit.window, z, fit.solution.x), fit), actions

        for batch in (_BATCH, 1):
            with suppress(RankError):
                return attempt(batch, self._remove)
        return attempt(1, False)

    def _act(
        self, fit: Fit, z: Floats, actions: dict[int, Action], batch: int, removing: bool
    ) -> bool:
        """Change z in place. Returns whether anything was done."""
        omega, given = self._covariance(fit), fit.program.constraints
        sigma = _sigmas(fit.window) / omega.reach
        priors = (term.residual(fit.solution.x) for term in fit.program.terms[1:])
        r = np.concatenate([omega.along(fit.residual), *priors])
        bound = bool((held_rows(fit, True) != held_rows(fit, False)).any())
        if given is not None:
            r = np.r_[r, -(given.C @ fit.solution.x)]
        acted = False
        for _ in range(batch):
            normalised = np.fmax(omega.normalise(r), 0)
            largest = normalised.max()
            if largest <= self._threshold:
                break
            i = int(np.argmax(normalised >= largest * (1 - 1e-6)))  # ties go to the first
            column = omega.column(i)
            alike = tuple(omega.alike(i, column).tolist())
            # A bound can show that a critical reading is wrong, but cannot take its place.
            remove = removing and not (bound and ResidualCovariance(fit, False).is_critical(i))
            verb = "removed" if remove else "corrected"
            actions[i] = replace(
                actions.get(i, Action(i, float(largest), verb, alike)), action=verb
            )
            error = r[i] / column[i]
            r, acted = r - error * column[: len(r)], True
            z[i] -= sigma[i] * error  # (32)
            if remove:
                z[i] = np.nan
                omega.remove(i, column)
            # The update holds only while the same limits bind.
            if bound or (given is not None and _broken(given, -r[-len(given.lower) :])):
                break
        return acted

    def _covariance(self, fit: Fit) -> ResidualCovariance:
        if self._kept is None or not _same_rows(self._kept[0], fit):
            self._kept = fit, ResidualCovariance(fit)
        return copy.copy(self._kept[1])


def _sigmas(window: Window) -> Floats:
    return np.concatenate([frame.model.sigma for frame in window.frames])


def _broken(given: Constraints, c: Floats) -> bool:
    return bool((((c < given.lower) | (c > given.upper)) & (given.lower < given.upper)).any())


def _same_rows(a: Fit, b: Fit) -> bool:
    terms, limits = (f.program.terms[0] for f in (a, b)), (f.program.constraints for f in (a, b))
    (first, second), (C, D) = terms, (None if given is None else given.C for given in limits)
    if first.A is not second.A or C is not D or not same_values(first.weights, second.weights):
        return False
    return same_values(held_rows(a, True), held_rows(b, True))


def _with_readings(window: Window, z: Floats, x: Floats) -> Window:
    frames = zip(z.reshape(len(window.frames), -1), window.frames, strict=True)
    return window.with_frames([old.redone(own, x) for own, old in frames])


def _first_fit(window: Window, refit: Refit) -> tuple[Fit, dict[int, float]]:
    """A fit that the residual tests can start from, and the readings pulled in to get it.

    A wild reading drags a nonlinear fit to where its linearisation blames the good ones. So a
    robust fit finds such readings first, and they are brought to where they are merely bad.
    """
    model, failure = window.model, None
    try:
        fit = refit(window, None)
        if model.linear or np.abs(fit.residual * fit.weights).max() < _WILD:
            return fit, {}
    except SolverError as error:
        failure = error
    robust = None if model.linear else quick_fit(window, Huber(3.0))
    if robust is None:
        if failure is not None:
            raise failure
        return fit, {}
    r = robust.residual * robust.program.terms[0].weights
    x, wild = robust.solution.x, np.flatnonzero(np.abs(r) > _WILD)
    z = np.concatenate([frame.z for frame in window.frames])
    off = np.concatenate([model.residual(frame.z, x) for frame in window.frames])[wild]
    sigma = _sigmas(window)[wild]
    z[wild] -= off - np.clip(off, -_WILD * sigma, _WILD * sigma)
    shrunk = dict(zip(wild.tolist(), np.abs(off / sigma).tolist(), strict=True))
    return refit(_with_readings(window, z, x), None if failure else fit), shrunk
