"""All that may be wrong, and how likely each was before the readings were seen."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ssopt.arrays import Floats, Ints, Mask
from ssopt.causes.spans import share
from ssopt.errors import InputError
from ssopt.grid.network import Network
from ssopt.grid.parameters import SHUNT_PARAMETERS, GridParameters
from ssopt.models.augmented import varied_branches
from ssopt.models.base import Model

# An error's size has a Cauchy prior. Its scale is so many sigmas for a meter, so much for a ratio,
# and for any other parameter this share of its value.
_SIGMAS, _TAPS, _SHARE = 20.0, 0.05, 0.5
# Where the case has none: a share of the impedance for r and x, and per unit for b and shunts.
_LEAST_IMPEDANCE, _LEAST_SHUNT = 0.05, 0.02
# Odds against those of a meter: of a part that the case does not have, or has with the other sign;
# and of a shunt that it does have, since banks are switched every day.
_UNLIKELY, _SWITCHED = 0.02, 5.0
# What one more free value costs a bad meter, in squared sigmas: `penalty` at a small error.
FREE_VALUE = 2 * np.log(np.pi * _SIGMAS / np.sqrt(2 * np.pi))


class Cause(NamedTuple):
    """A candidate that is wrong from frame `start` up to, but not including, `stop`.

    A branch that is switched to and fro is right in the `gaps`, each a start and a stop.
    """

    candidate: int
    start: int
    stop: int
    gaps: tuple[tuple[int, int], ...] = ()

    @property
    def spans(self) -> list[tuple[int, int]]:
        ends = [self.start, *(end for gap in self.gaps for end in gap), self.stop]
        return list(zip(ends[::2], ends[1::2], strict=True))

    def covers(self, frame: int) -> bool:
        return self.start <= frame < self.stop and not any(a <= frame < b for a, b in self.gaps)


class Candidates:
    """They are numbered: the meters, the parameters of `grid`, and then the status of `branches`.

    The first parameters are r of each of those branches, then x, and then b.
    """

    def __init__(self, model: Model, frames: int, confidence: float) -> None:
        self.model, self._frames, self._alpha = model, frames, 1 - confidence
        self.first_parameter = self.first_status = model.n_meters
        self.grid: GridParameters | None = None
        self.branches: Ints = np.zeros(0, int)
        self.rows = self.branches  # each parameter's branch, or its bus's position
        if isinstance(model.net, Network) and follows_its_network(model):
            self._take_network(model.net)
        self.count = self.first_status + len(self.branches)

    def _take_network(self, net: Network) -> None:
        (f, t), table = net.end_positions, net.branch_values
        usable = net.kept & (f != t) & (net.closed | ((table["x"] != 0) & (table["ratio"] > 0)))
        usable[varied_branches(self.model)] = False  # the user has these estimated already
        branches, buses = np.flatnonzero(usable), np.flatnonzero(~net.auxiliary)
        tapped = np.flatnonzero(usable & _may_be_transformer(net))
        parts = {"r": branches, "x": branches, "b": branches, "ratio": tapped}
        parts |= dict.fromkeys(SHUNT_PARAMETERS, buses)
        self.branches, self.rows = branches, np.concatenate([*parts.values()])
        fields = np.repeat(list(parts), [len(rows) for rows in parts.values()])
        self.grid = GridParameters(net, self.rows, fields.tolist(), branches[:0])
        self.first_status += len(fields)

    def kind(self, candidate: int) -> str:
        if candidate < self.first_parameter:
            return "meter"
        return "parameter" if candidate < self.first_status else "status"

    def of_kind(self, kind: str, causes: tuple[Cause, ...]) -> list[Cause]:
        return [cause for cause in causes if self.kind(cause.candidate) == kind]

    def parameters(self, causes: tuple[Cause, ...]) -> tuple[int, ...]:
        """Where the parameters among these causes are in `grid`, in its order."""
        found = sorted(cause.candidate for cause in self.of_kind("parameter", causes))
        return tuple(k - self.first_parameter for k in found)

    def switched(self, causes: tuple[Cause, ...], frame: int) -> tuple[int, ...]:
        """The rows of the branches whose status in this frame is not the case's."""
        found = (c.candidate for c in self.of_kind("status", causes) if c.covers(frame))
        return tuple(sorted({int(self.branches[k - self.first_status]) for k in found}))

    def threshold(self, cause: Cause) -> float:
        """The fall in the sum of squares that noise gives any cause only rarely (Bonferroni)."""
        return float(chdtri(1, self._alpha / self.count * self._share(cause)))

    def penalty(self, cause: Cause, change: float, std: float) -> float:
        """-2 log of the prior odds of this cause with a value within `std` of this `change`.

        That is Laplace's approximation: less this, a fall in the sum of squares is twice the log
        of the posterior odds. A meter's change is in sigmas, and a status has none.
        """
        odds, kind = self._share(cause), self.kind(cause.candidate)
        if kind != "status":
            spread = _SIGMAS
            if kind == "parameter":
                spread, odds = self._prior(cause.candidate - self.first_parameter, change, std)
            spread = np.hypot(spread, std)
            odds *= np.sqrt(2 / np.pi) * std * spread / (spread**2 + change**2)
        return float(-2 * np.log(odds))

    def _share(self, cause: Cause) -> float:
        if self.kind(cause.candidate) == "parameter":
            return 1.0
        starts, stops = np.transpose(cause.spans)
        return max(float(np.prod(share(starts, stops, self._frames))), 1e-250)

    def _prior(self, k: int, change: float, std: float) -> tuple[float, float]:
        """The scale of a parameter's error, and the odds that it has one."""
        assert self.grid is not None
        field, given = self.grid.fields[k], self.grid.nominal[k]
        if field == "ratio":
            return _TAPS, _UNLIKELY if given == 1 else 1.0
        least = _LEAST_IMPEDANCE * self.grid.scale[k] if field in ("r", "x") else _LEAST_SHUNT
        usual = given != 0 and np.sign(given) * (given + change) > -2 * std
        odds = _SWITCHED if field in SHUNT_PARAMETERS else 1.0
        return max(_SHARE * abs(given), least), odds if usual else _UNLIKELY

    def branch(self, parameter: int) -> int | None:
        """The row of the branch that one of the parameters of `grid` belongs to."""
        return int(self.rows[parameter]) if self.grid and parameter < len(self.grid.slots) else None

    def site(self, candidate: int) -> list[int]:
        """The candidates of its branch, or of its polar pair; or else itself alone."""
        if candidate < self.first_parameter:
            pairs = self.model.polar_pairs
            return pairs[:, (pairs == candidate).any(axis=0)].ravel().tolist() or [candidate]
        if candidate >= self.first_status:
            row: int | None = int(self.branches[candidate - self.first_status])
        elif (row := self.branch(candidate - self.first_parameter)) is None:
            return [candidate]
        assert self.grid is not None and row is not None
        own = self.first_parameter + np.flatnonzero(self.rows[: len(self.grid.slots)] == row)
        return [*own.tolist(), self.first_status + int(self.branches.searchsorted(row))]

    def freed(self, candidate: int) -> Ints:
        """The meter or the parameters whose values stand in for a candidate in a linear step."""
        if candidate < self.first_status:
            return np.array([candidate])
        r = self.first_parameter + candidate - self.first_status
        return r + len(self.branches) * np.arange(3)

    def whole_flow(self, closed: Mask) -> Floats:
        """For each of `branches`, the changes of r, x and b that switch it, to first order."""
        assert self.grid is not None
        values = self.grid.nominal[: 3 * len(self.branches)].reshape(3, -1)
        return values * np.array([[1], [1], [-1]]) * np.where(closed[self.branches], 1, -1)


def follows_its_network(model: Model) -> bool:
    """Whether it can be had on other branches. A user's own model of a grid may lack the hooks."""
    if not isinstance(net := model.net, Network):
        return False
    grid = GridParameters(net, np.zeros(1, int), ["bs"], np.zeros(0, int))
    try:
        model.with_parameters(grid, grid.nominal)
    except InputError:
        return False
    return True


def _may_be_transformer(net: Network) -> Mask:
    """A case does not say. Only a branch that looks like a line in every way is taken for one."""
    table, kv = net.branch_values, net.live_buses["base_kv"].to_numpy()
    f, t = net.end_positions
    return (table["ratio"] != 1) | (table["shift"] != 0) | (table["b"] <= 0) | (kv[f] != kv[t])
