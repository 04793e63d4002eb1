"""A trajectory that the user gives, as the states of a model."""

import re
from typing import Any

import numpy as np
from scipy.sparse.linalg import spsolve

from ssopt.arrays import Complexes, Floats, Mask, as_count, wrap
from ssopt.errors import InputError, notice, option
from ssopt.grid.kinds import Grid
from ssopt.grid.network import Network
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.grid.three_phase.given import referred
from ssopt.io.truth import Truth, read_truth
from ssopt.models.base import Model

# The error of a voltage, in per unit, beyond which an injection is not a file's rounding.
_ROUNDING = 1e-4


def given_truth(truth: Any, model: Model, frames: int | None) -> Truth:
    """The first frames of a truth, or all of them."""
    if (net := model.net) is None:
        raise InputError(f"A truth has bus voltages, and a {type(model).__name__} has no grid.")
    if not isinstance(truth, Truth):
        truth = _read(truth, net)
    elif not np.array_equal(truth.buses, net.node_names[~net.auxiliary]):
        raise InputError(f"{truth.source} was read for a network with other buses than {net.name}.")
    count = len(truth.phasors)
    if frames is not None and as_count(frames, option("frames")) > count:
        raise InputError(
            f"{option('frames')} is {frames}, but {truth.source} has only {count}. "
            "Leave it out to take all of them."
        )
    return truth.first(frames or count)


def _read(source: Any, net: Grid) -> Truth:
    try:
        return read_truth(source, net)
    except InputError as error:
        if not re.search(r"\b(dayfirst|decimal|encoding|sheet)=| --[a-z]", str(error)):
            raise
        raise InputError(
            f"{error}\nThat option belongs to ssopt.read_truth, whose result simulate takes."
        ) from None


def true_states(truth: Truth, model: Model) -> Floats:
    """Frames by states. Extra unknowns keep the values that the model gives them."""
    net = model.net
    assert net is not None
    if not isinstance(net, Feeder):
        x = _balanced_states(truth, model, net)
    elif model.phasor_angles(np.ones(model.n_meters)) is None:
        x = np.array([model.state(referred(net, V)) for V in truth.phasors])
    else:
        x = np.array([model.state(V) for V in truth.phasors])
    _check_injections(x, model, truth.source)
    return x


def _balanced_states(truth: Truth, model: Model, net: Network) -> Floats:
    at = model.state_positions
    V = np.zeros((len(truth.phasors), net.n_buses), complex)
    V[:, ~net.auxiliary] = truth.phasors
    if net.auxiliary.any():
        V = np.array([net.admittance.completed(frame, net.auxiliary) for frame in V])
    V = np.array([_referred(frame, model, net) for frame in V])
    x = np.array([model.state(frame) for frame in V])
    if at is not None and model.state_types is not None:
        angles = model.state_types == "va"
        x[:, angles] += _whole_turns(V, net)[:, net.island[at[angles]]]
        hidden = (at >= 0) & net.auxiliary[at]
        if hidden.any() and angles[hidden].all():
            x = np.array([_balanced(state, model, hidden) for state in x])
    return x


def _referred(V: Complexes, model: Model, net: Network) -> Complexes:
    """Where the model fixes a reference angle, the island is turned to it. That changes no flow."""
    kept = model.phasors(model.state(V))[net.references]
    turn = np.nan_to_num(np.angle(kept * V[net.references].conj()))  # a subset may lack the bus
    return V * np.exp(1j * np.where(np.abs(turn) < 1e-14, 0, turn))[net.island]


def _whole_turns(V: Complexes, net: Network) -> Floats:
    """By frame and island, what keeps the angles from jumping as the reference goes round."""
    angles = wrap(np.angle(V[:, net.references]) - net.case_angles[net.references])
    return 2 * np.pi * np.rint((np.unwrap(angles, axis=0) - angles) / (2 * np.pi))


def _balanced(x: Floats, model: Model, hidden: Mask) -> Floats:
    """A model without magnitudes has its own idea of the angle at which a bus injects nothing."""
    if (held := model.equalities(x)) is None:
        return x
    C, x = held[0][:, hidden], x.copy()
    if abs(C).sum(axis=0).all():  # a subset may have dropped an equality
        x[hidden] += spsolve((C.T @ C).tocsc(), C.T @ (held[1] - held[0] @ x))
    return x


def _check_injections(x: Floats, model: Model, source: str) -> None:
    """The truth is never moved to fit the model: a fault may well be at a bus with no load."""
    broken, worst = 0, (0.0, 0, 0.0, 0)
    for k, state in enumerate(x):
        if (held := model.equalities(state)) is None:
            return
        C, d = held
        gap = np.abs(C @ state - d)
        scaled = gap / np.maximum(abs(C).sum(axis=1), 1e-300)
        if scaled[row := int(scaled.argmax())] > _ROUNDING:
            broken += 1
            worst = max(worst, (scaled[row], k, gap[row], int(abs(C[[row]]).argmax())))
    if broken:
        _, frame, size, column = worst
        buses = getattr(model, "state_buses", None)
        place = "" if buses is None else f" near bus {buses[column]}"
        notice(
            f"{source} breaks the model's zero injections in {broken} of {len(x)} frames, as by "
            f"{size:.3g} p.u.{place} in frame {frame}. It is used as it is, so an estimator that "
            "holds them cannot reach it."
        )
