"""A second state that fits the readings as well, where a meter cannot tell two directions apart.

A current's magnitude is the same for a flow either way, and so, nearly, is Q for an angle of
either sign. Only a reading without its partner is like that, and only if the rest need it.
"""

from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.special import chdtri

from ssopt.arrays import Floats, Mask
from ssopt.estimators.fit import Fit
from ssopt.estimators.quick import plain_fit
from ssopt.estimators.uncertainty import degrees_of_freedom
from ssopt.estimators.window import Assembler, Frame, Window
from ssopt.linalg.factor import Factor, RankError
from ssopt.linalg.rank import independent_rows
from ssopt.linalg.selected_inverse import factored
from ssopt.models.ac import ACModel

# Costs that differ by less are equal: the likelihoods are within a factor of a hundred.
_EQUAL = 4.6
# The rest need a reading if they predict it so many times worse than it is read.
_NEEDED = 10.0
_APART = 5.0  # standard deviations
_SEARCHED, _FITTED = 20, 6  # readings a frame
_OUTLIER = 5.0  # sigmas
_DAMPED = 1e-6


@dataclass(frozen=True, eq=False)
class Mirror:
    """Another minimum. If it is `better`, the fit that it mirrors is only a local one."""

    x: Floats
    meter: int
    better: bool


class MirrorSearch:
    """It remembers a set of readings that needs no search, so that a stream pays only once."""

    def __init__(self, assembler: Assembler) -> None:
        self._assembler = assembler
        self._cleared: Mask | None = None

    def find(self, fit: Fit) -> Mirror | None:
        """In a moving horizon, this looks at the newest frame alone."""
        window, model = fit.window, fit.window.model
        if not isinstance(model, ACModel) or self._assembler.extend is not None:
            return None
        if window.arrival is not None:
            window = Window(self._assembler, window.frames[-1:])
        present = window.present
        if self._cleared is not None and (present == self._cleared).all():
            return None
        x, lone = fit.solution.x[-window.n :], model._lone(present)
        paths = self._paths(window, x, lone) if lone.any() else []
        if not paths:
            self._cleared = present
        roots = ((i, _other_root(model, x, i, path, reach)) for i, path, reach in paths)
        starts = ((i, root) for i, root in roots if root is not None)
        here: Fit | None = None
        for meter, start in islice(starts, _FITTED):
            if here is None:
                window = _without_outliers(window, x)
                here = plain_fit(window.starting_at(x))
            there = None if here is None else plain_fit(window.starting_at(start))
            if here is None or there is None or model._implausible(there.solution.x) is not None:
                continue
            term, gain = here.program.terms[0], here.objective - there.objective
            # The same voltages can come back with a whole turn added to an angle.
            first, second = (model.state(model.phasors(f.solution.x)) for f in (here, there))
            moved = term.weights * (term.A @ (second - first))
            if gain > -_margin(here) and np.abs(moved).max() > _APART:
                return Mirror(second, meter, gain > _margin(there))
        return None

    def _paths(self, window: Window, x: Floats, lone: Mask) -> list[tuple[int, Floats, float]]:
        """For each needed reading, the move that changes it by a sigma, and how far that can go.

        The lone readings are all but left out, since several may have to turn over together.
        """
        frames = window.frames
        z = np.full(len(lone), np.nan)
        for frame in frames:
            z = np.where(np.isnan(frame.z), z, frame.z)
        rows = window.model._linearise(z, x)
        blocks, h = [rows.A], rows.present * np.where(lone, _DAMPED, 1.0)
        for held in (self._assembler.equalities(x), window.pins):
            if held is not None:
                blocks.append(held.C[independent_rows(held.C)])
                h = np.r_[h, np.full(blocks[-1].shape[0], np.inf)]
        try:
            factor = factored(blocks, h)
        except RankError:
            return []
        deviation = np.sqrt(((rows.A @ factor.errors(4).T) ** 2).mean(axis=1))
        # The nearer a reading is to zero, the nearer its mirror.
        promise = deviation / np.maximum(np.abs(np.nan_to_num(z)) / window.model.sigma, 1)
        needed = np.flatnonzero(lone & (deviation > _NEEDED / 3))
        chosen = needed[np.argsort(-promise[needed])[:_SEARCHED]]
        return [path for i in chosen.tolist() if (path := _path(factor, i)) is not None]


def _without_outliers(window: Window, x: Floats) -> Window:
    """Least squares can then judge for any loss."""
    model, frames = window.model, []
    for frame in window.frames:
        rows = model._linearise(frame.z, x)
        wild = np.abs(rows.b - rows.A @ x) > _OUTLIER
        frames.append(Frame(np.where(wild, np.nan, frame.z), frame.time, x))
    return window.with_frames(frames)


def _margin(fit: Fit) -> float:
    """How much more another state may cost. Less, if the noise is plainly below the sigmas."""
    degrees = degrees_of_freedom(fit)
    variance = 2 * fit.objective / chdtri(degrees, 0.999) if degrees > 0 else 1.0
    return _EQUAL * float(np.clip(variance, 0.002, 1))


def _path(factor: Factor, i: int) -> tuple[int, Floats, float] | None:
    move = factor.solve(np.eye(1, factor.gain.A.shape[0], i)[0])
    variance = (factor.gain.A @ move)[i]
    if not variance > _NEEDED**2:
        return None
    # Beyond twice the deviations that _EQUAL allows, the other readings object too much.
    far = 6 * np.sqrt(variance) if variance < 0.01 / _DAMPED else np.inf
    return i, move / variance, min(far, np.pi * variance / np.abs(move).max())


def _other_root(model: ACModel, x: Floats, i: int, path: Floats, reach: float) -> Floats | None:
    """The nearest point on the line through x where meter i has come back to its value."""
    here, t = model.measure(x)[i], _APART
    while t < 1.5 * reach:
        for sign in (-1, 1):
            if sign * (model.measure(there := x + sign * t * path)[i] - here) < 0:
                return there
        t *= 1.5
    return None
