"""A second state that fits the readings as well, where a meter cannot tell two directions apart."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import chdtri

from ssopt.arrays import Floats, Ints, Mask
from ssopt.errors import SolverError
from ssopt.fitting.fit import Fit, Mirror
from ssopt.fitting.quick import quick_fit
from ssopt.fitting.uncertainty import degrees_of_freedom
from ssopt.fitting.window import Assembler, Window
from ssopt.linalg.factor import RankError
from ssopt.linalg.rank import independent_rows
from ssopt.linalg.selected_inverse import factored
from ssopt.models.base import Model

# Costs that differ by less are equal: the likelihoods are within a factor of a hundred.
EQUAL = 4.6
# The rest need a reading if they predict it so many times worse than it is read.
_NEEDED = 10.0
_APART = _OUTLIER = 5.0  # sigmas
_SEARCHED, _FITTED = 20, 6  # readings a frame
_DAMPED = 1e-6
_FARTHEST = 1.5  # radians or per unit


class MirrorSearch:
    """It remembers a set of readings of which no lone one is needed, so that a stream pays once.

    After a search, `merged` says whether the frame may be where a state and its mirror meet.
    """

    def __init__(self, assembler: Assembler) -> None:
        self._assembler, self.merged = Assembler(assembler.model, assembler.limits), False
        self._cleared: tuple[Model, Mask] | None = None

    def find(self, fit: Fit) -> Mirror | None:
        """In a moving horizon, this looks at the newest frame alone. It leaves an extension out."""
        window, model, x, self.merged = fit.window, fit.window.model, fit.x, False
        frames = window.frames if window.arrival is None else window.frames[-1:]
        window = Window(self._assembler, frames, pins=window.pins)
        present, cleared = window.present, self._cleared
        if cleared is not None and cleared[0] is model and (present == cleared[1]).all():
            return None
        if not len(lone := model.lone_readings(present)):
            self._cleared = model, present
            return None
        try:
            paths = list(_paths(model, window, x, lone))
        except RankError:
            self.merged = True
            return None
        # With no current, a magnitude has no derivative, and only seems not to be needed.
        flowing = (np.abs(model.checked_measure(x)) > model.sigma)[lone].all()
        self._cleared = (model, present) if flowing and not paths else None
        roots = [(i, _other_root(model, x, i, path, reach), path) for i, path, reach in paths]
        starts = [(i, x + t * path) for i, t, path in roots if t]
        self.merged = any(0 < abs(t) < 4 * _APART for _, t, _ in roots)
        for meter, here, there in _minima(model, window, x, starts, fit.loss.form == "quadratic"):
            self.merged, gain = False, here.objective - there.objective
            if gain > -_margin(here):
                return Mirror(there.solution.x, meter, gain > _margin(there))
        return None


def confirmed(mirror: Mirror, fit: Fit, minimise: Callable[[Window], Fit]) -> Mirror | None:
    """The mirror as the estimator itself finds it, with an extension that may rule it out."""
    try:
        other = minimise(fit.window.starting_at(mirror.x))
    except (SolverError, RankError):
        return None
    here, there = fit.x, other.x
    stayed = np.abs(there - mirror.x).max() < np.abs(there - here).max()
    gain = fit.objective - other.objective
    return Mirror(there, mirror.meter, gain > EQUAL) if stayed and gain > -EQUAL else None


def _minima(
    model: Model, window: Window, x: Floats, starts: list[tuple[int, Floats]], plain: bool
) -> Iterator[tuple[int, Fit, Fit]]:
    """A lone meter, the least-squares fit near x, and another from the meter's other side."""
    if not starts:
        return
    here = quick_fit(window.starting_at(x) if plain else _without_outliers(window, x))
    if here is None:
        return
    term, first = here.program.terms[0], model.operable_state(here.x)
    for i, start in sorted(starts, key=lambda pair: np.abs(pair[1] - x).max())[:_FITTED]:
        there = quick_fit(here.window.starting_at(start))
        if there is not None and (second := model.operable_state(there.x)) is not None:
            change = second - (here.x if first is None else first)
            if np.abs(term.weights * (term.A @ change)).max() > _APART:
                yield i, here, there


def _paths(
    model: Model, window: Window, x: Floats, meters: Ints
) -> Iterator[tuple[int, Floats, float]]:
    """For each needed reading, the move that changes it by a sigma, and how far that can go."""
    z, lone = np.full(model.n_meters, np.nan), np.isin(np.arange(model.n_meters), meters)
    for frame in window.frames:
        z = np.where(np.isnan(frame.z), z, frame.z)
    rows = model.linearise(z, x)
    blocks, others = [rows.A], np.zeros(0)
    if (prior := window.assembler.prior) is not None:
        blocks, others = [rows.A, prior[0]], np.ones(len(prior[1]))
    for held in (window.assembler.equalities(x), window.pins):
        if held is not None:
            blocks.append(held.C[independent_rows(held.C)])
            others = np.r_[others, np.full(blocks[-1].shape[0], np.inf)]
    # With the lone readings all but left out, those that must turn over together do so.
    weights = [np.r_[rows.present * np.where(lone, share, 1), others] for share in (_DAMPED, 1)]
    factor = factored(blocks, weights[0])
    deviation = np.sqrt(((rows.A @ factor.errors(4).T) ** 2).mean(axis=1))
    needed = np.flatnonzero(lone & (deviation > _NEEDED / 3))
    # A mirror is likeliest for a magnitude, and nearest for a reading that is small.
    size = np.abs(z / model.sigma)[needed]
    order = np.lexsort((size, ~np.isin(needed, model.unsigned_meters)))
    for h in weights if len(needed) else ():
        factor.update(h)
        for i in needed[order[:_SEARCHED]].tolist():
            move = factor.solve(np.eye(1, len(h), i)[0])
            variance = (rows.A @ move)[i]
            if variance > _NEEDED**2 * (1 - h[i] * variance):  # of its prediction by the rest
                yield i, move / variance, _FARTHEST * variance / np.abs(move).max()


def _other_root(model: Model, x: Floats, i: int, path: Floats, reach: float) -> float:
    """The least multiple of the path at which meter i has come back past its value, or zero."""
    here, found = model.checked_measure(x)[i], 0.0
    for sign in (-1, 1):
        t = reach
        while t > _APART / 2 and sign * (model.checked_measure(x + sign * t * path)[i] - here) < 0:
            found, reach, t = sign * t, t, t / 2
    return found


def _without_outliers(window: Window, x: Floats) -> Window:
    """Least squares can then judge for any loss."""
    frames = []
    for frame in window.frames:
        rows = frame.model.linearise(frame.z, x)
        wild = np.abs(rows.b - rows.A @ x) > _OUTLIER
        frames.append(frame.redone(np.where(wild, np.nan, frame.z), x))
    return window.with_frames(frames)


def _margin(fit: Fit) -> float:
    """How much more another state may cost. Less, if the noise is plainly below the sigmas."""
    degrees = degrees_of_freedom(fit)
    variance = 2 * fit.objective / chdtri(degrees, 0.999) if degrees > 0 else 1.0
    return EQUAL * float(np.clip(variance, 0.002, 1))
