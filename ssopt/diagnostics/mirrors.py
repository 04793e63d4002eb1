"""A second state that fits the readings as well, where a meter cannot tell two directions apart.

A current's magnitude is the same for a flow either way, and so, nearly, is Q for an angle of
either sign. Only a reading without its partner is like that, and only if the rest need it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from ssopt.arrays import Floats, Ints, Mask
from ssopt.errors import SolverError
from ssopt.fitting.fit import Fit
from ssopt.fitting.quick import plain_fit
from ssopt.fitting.uncertainty import degrees_of_freedom
from ssopt.fitting.window import Assembler, Frame, Window
from ssopt.grid.angles import incidence, phase_shifts
from ssopt.linalg.factor import RankError
from ssopt.linalg.rank import independent_rows
from ssopt.linalg.selected_inverse import factored
from ssopt.models.balanced.ac import ACModel

# Costs that differ by less are equal: the likelihoods are within a factor of a hundred.
EQUAL = 4.6
# The rest need a reading if they predict it so many times worse than it is read.
_NEEDED = 10.0
_APART = _OUTLIER = 5.0  # sigmas
_SEARCHED, _FITTED = 20, 6  # readings a frame
_DAMPED = 1e-6
_FARTHEST = 1.5  # radians or per unit


@dataclass(frozen=True, eq=False)
class Mirror:
    """Another minimum. If it is `better`, the fit that it mirrors is only a local one."""

    x: Floats
    meter: int
    better: bool


class MirrorSearch:
    """It remembers a set of readings of which no lone one is needed, so that a stream pays once.

    After a search, `merged` says whether the frame may be where a state and its mirror meet.
    """

    def __init__(self, assembler: Assembler) -> None:
        self._assembler, self.merged = Assembler(assembler.model, assembler.limits, None), False
        self._cleared: Mask | None = None

    def find(self, fit: Fit) -> Mirror | None:
        """In a moving horizon, this looks at the newest frame alone. It leaves an extension out."""
        window, model, self.merged = fit.window, fit.window.model, False
        if not isinstance(model, ACModel):
            return None
        frames = window.frames if window.arrival is None else window.frames[-1:]
        window = Window(self._assembler, frames, pins=window.pins)
        present = window.present
        if self._cleared is not None and (present == self._cleared).all():
            return None
        x, lone = fit.solution.x[-window.n :], model._lone(present)
        if not lone.any() or not _beside_unread_flow(model, present, lone):
            self._cleared = present
            return None
        try:
            paths = list(_paths(model, window, x, lone))
        except RankError:
            self.merged = True
            return None
        # With no current, a magnitude has no derivative, and only seems not to be needed.
        flowing = (np.abs(model.measure(x)) > model.sigma)[lone].all()
        self._cleared = present if flowing and not paths else None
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
    here, there = (f.solution.x[-fit.window.n :] for f in (fit, other))
    stayed = np.abs(there - mirror.x).max() < np.abs(there - here).max()
    gain = fit.objective - other.objective
    return Mirror(there, mirror.meter, gain > EQUAL) if stayed and gain > -EQUAL else None


def _beside_unread_flow(model: ACModel, present: Mask, lone: Mask) -> bool:
    """False if whole pairs give the flows at every lone reading. That spares most frames a fit."""
    net, meters, places = model.net, model.meters, model._places
    good = present & ((model.sigma <= _NEEDED * model.sigma[lone].min()) | meters.of_type("ia"))
    whole = good & ~model._lone(good) & meters.of_type("p", "im", "i_re")
    (f, t), count, on_branch = net.end_positions, len(net.closed), places.end >= 0
    unread = net.closed.copy()
    unread[places.end[whole & on_branch] % count] = False
    balanced = np.bincount(places.bus[whole & ~on_branch], minlength=net.n_buses) > 0

    def unread_at_buses() -> Ints:
        return np.bincount(np.r_[f[unread], t[unread]], minlength=net.n_buses)

    # An injection gives the last unread flow at its bus.
    last = balanced & (unread_at_buses() == 1)
    unread &= ~(last[f] | last[t])
    if (lone & meters.of_type("v_re", "v_im")).any():
        return True
    at_bus = unread_at_buses()[places.bus[lone & ~on_branch]]
    return bool(at_bus.any() or unread[places.end[lone & on_branch] % count].any())


def _minima(
    model: ACModel, window: Window, x: Floats, starts: list[tuple[int, Floats]], plain: bool
) -> Iterator[tuple[int, Fit, Fit]]:
    """A lone meter, the least-squares fit near x, and another from the meter's other side."""
    if not starts:
        return
    if (
        here := plain_fit(window.starting_at(x) if plain else _without_outliers(window, x))
    ) is None:
        return
    term = here.program.terms[0]
    for i, start in sorted(starts, key=lambda pair: np.abs(pair[1] - x).max())[:_FITTED]:
        there = plain_fit(here.window.starting_at(start))
        if there is not None and _is_operable(model, there.solution.x):
            # The same voltages can come back with a whole turn added to an angle.
            first, second = (model.state(model.phasors(f.solution.x)) for f in (here, there))
            if np.abs(term.weights * (term.A @ (second - first))).max() > _APART:
                yield i, here, there


def _is_operable(model: ACModel, x: Floats) -> bool:
    """Any flow also fits an angle beyond a quarter turn across its branch, where no grid runs."""
    across = incidence(model.net) @ np.angle(model.phasors(x)) - phase_shifts(model.net)
    return model._implausible(x) is None and bool((np.cos(across) > 0).all())


def _paths(
    model: ACModel, window: Window, x: Floats, lone: Mask
) -> Iterator[tuple[int, Floats, float]]:
    """For each needed reading, the move that changes it by a sigma, and how far that can go."""
    z = np.full(len(lone), np.nan)
    for frame in window.frames:
        z = np.where(np.isnan(frame.z), z, frame.z)
    rows = model._linearise(z, x)
    blocks, exact = [rows.A], np.zeros(0)
    for held in (window.assembler.equalities(x), window.pins):
        if held is not None:
            blocks.append(held.C[independent_rows(held.C)])
            exact = np.r_[exact, np.full(blocks[-1].shape[0], np.inf)]
    # With the lone readings all but left out, those that must turn over together do so.
    weights = [np.r_[rows.present * np.where(lone, share, 1), exact] for share in (_DAMPED, 1)]
    factor = factored(blocks, weights[0])
    deviation = np.sqrt(((rows.A @ factor.errors(4).T) ** 2).mean(axis=1))
    needed = np.flatnonzero(lone & (deviation > _NEEDED / 3))
    # A mirror is likeliest for a magnitude, and nearest for a reading that is small.
    size = np.abs(z / model.sigma)[needed]
    order = np.lexsort((size, ~np.isin(needed, model._ammeters)))
    for h in weights if len(needed) else ():
        factor.update(h)
        for i in needed[order[:_SEARCHED]].tolist():
            move = factor.solve(np.eye(1, len(h), i)[0])
            variance = (rows.A @ move)[i]
            if variance > _NEEDED**2 * (1 - h[i] * variance):  # of its prediction by the rest
                yield i, move / variance, _FARTHEST * variance / np.abs(move).max()


def _other_root(model: ACModel, x: Floats, i: int, path: Floats, reach: float) -> float:
    """The least multiple of the path at which meter i has come back past its value, or zero."""
    here, found = model.measure(x)[i], 0.0
    for sign in (-1, 1):
        t = reach
        while t > _APART / 2 and sign * (model.measure(x + sign * t * path)[i] - here) < 0:
            found, reach, t = sign * t, t, t / 2
    return found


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
    return EQUAL * float(np.clip(variance, 0.002, 1))
