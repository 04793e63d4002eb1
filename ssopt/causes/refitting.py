"""An explanation, fitted again with one more cause."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ssopt.causes import spans
from ssopt.causes.candidates import Cause
from ssopt.causes.explanation import Explanation, Linearised
from ssopt.causes.screening import Screen
from ssopt.errors import InputError
from ssopt.grid.network import Network
from ssopt.linalg.factor import RankError

_VAST, _SIGMAS = 10.0, 4.0
_MARGIN = 5  # frames by which a linear step may miss a switching
_FAR_OFF = -1.0, 100.0  # times a case's reactance: the wrong sign, and per cent taken for per unit


def with_cause(before: Explanation, cause: Cause, robust: bool) -> Explanation | None:
    """None if there is no such fit, as when the model cannot follow a change in its islands."""
    try:
        near = before.assuming((*before.causes, cause))
    except InputError:
        return None
    if near.switched == before.switched or near.evidence.model.linear:
        return near.fitted(robust)
    # The readings give a better start than the state that a wrong status has dragged.
    pairs = enumerate(zip(near.frames, near.states, strict=True))
    fresh = [near.start(k) if cause.covers(frame) else x for k, (frame, x) in pairs]
    return replace(near, states=fresh).fitted(robust) or near.fitted(robust)


def from_afar(before: Explanation, cause: Cause, robust: bool) -> Explanation | None:
    """The best fit of a reactance from other starts, if the cause is one."""
    evidence, k = before.evidence, cause.candidate - before.evidence.candidates.first_parameter
    if evidence.candidates.kind(cause.candidate) != "parameter":
        return None
    grid, near, fits = evidence.grid((k,)), before.assuming((*before.causes, cause)), []
    for factor in _FAR_OFF if grid.fields[0] == "x" and grid.nominal[0] else ():
        shared, value = near.shared.copy(), factor * grid.nominal
        shared[near.parameter(cause.candidate)[2]] = value[0]
        models = {
            base: base.with_network(grid.network(base.net, value))
            for base in set(near.bases)
            if isinstance(base.net, Network)
        }
        states = [near.start(frame, models[base]) for frame, base in enumerate(near.bases)]
        fits.append(replace(near, states=states, shared=shared).fitted(robust))
    return min(filter(None, fits), key=lambda fit: fit.cost, default=None)


def as_good_as_open(explanation: Explanation, cause: Cause) -> bool:
    """Whether the cause is a reactance that the readings cannot tell from infinite."""
    first = explanation.evidence.candidates.first_parameter
    given, value, _ = explanation.parameter(cause.candidate)
    if explanation.evidence.grid((cause.candidate - first,)).fields[0] != "x":
        return False
    if not 0 < _VAST * abs(given) < abs(value):
        return False
    try:
        return _SIGMAS * Linearised(explanation).parameter_std(cause.candidate) > abs(value)
    except RankError:
        return True


def switching_times(
    before: Explanation, screen: Screen, cause: Cause, robust: bool
) -> Cause | None:
    """When a branch was in its other status, if ever.

    The frames are fitted one by one, since those with the wrong status may fit nothing.
    """
    candidates = before.evidence.candidates
    column, costs = cause.candidate - candidates.first_status, screen.squares.sum(axis=1)
    gains = screen.rough.switching[:, column].copy()
    gains[max(cause.start - _MARGIN, 0) : cause.stop + _MARGIN] = np.nan
    gains[screen.rough.done[:, column]] = -screen.cost
    for k in np.flatnonzero(np.isnan(gains)).tolist():
        fit = with_cause(before.only(k), Cause(cause.candidate, k, k + 1), robust)
        gains[k] = -screen.cost if fit is None else costs[k] - fit.cost
    found: list[tuple[int, int]] = []
    while True:
        span = spans.unbroken(gains, *(int(end[0]) for end in spans.likeliest(gains[:, None])))
        least = candidates.threshold(Cause(cause.candidate, *span)) / (1 if found else 2)
        if gains[slice(*span)].sum() <= least:
            break
        found, gains[slice(*span)] = sorted([*found, span]), -screen.cost
    gaps = tuple((first[1], second[0]) for first, second in pairwise(found))
    return Cause(cause.candidate, found[0][0], found[-1][1], gaps) if found else None
