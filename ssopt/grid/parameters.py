"""Branch parameters, bus shunts and PMU clock errors, as values that can be changed quickly."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssopt.arrays import Complexes, Floats, Ints
from ssopt.grid.admittance import two_ports
from ssopt.grid.network import Network

BRANCH_PARAMETERS = ("r", "x", "b", "ratio")
SHUNT_PARAMETERS = ("gs", "bs")
_STEP = 1e-5


class GridParameters:
    """The values are each branch parameter's, each shunt's, and each clock's error in radians.

    `fields` name the first two kinds, and `rows` give each one's branch, or its bus's position.
    On an open branch, a value changes the admittances by as much as it would on a closed one.

    branches  the rows of the branch table that change
    slots     for each branch parameter, its place among those
    shunts    each shunt's bus, as a position
    clocks    each clock's bus, likewise
    plans     where a model may keep what it has worked out for these parameters
    """

    def __init__(self, net: Network, rows: Ints, fields: Sequence[str], clocks: Ints) -> None:
        self.net, self.fields, self.clocks = net, np.array(fields, str), clocks
        count = int(np.isin(self.fields, BRANCH_PARAMETERS).sum())
        self.of_shunts, self.shunts = slice(count, len(rows)), rows[count:]
        self.branches, self.slots = np.unique(rows[:count], return_inverse=True)
        self.shunt_units = np.where(self.fields[count:] == "gs", 1, 1j)
        given = (net.live_buses[name].to_numpy()[self.shunts] for name in SHUNT_PARAMETERS)
        shunts = np.where(self.fields[count:] == "gs", *given)
        table = net.branches.iloc[self.branches].select_dtypes(float)
        self._names, self._table = list(table), table.to_numpy().T
        self._cells = np.array([self._names.index(field) for field in fields[:count]], int)
        self.nominal = np.r_[self._table[self._cells, self.slots], shunts, np.zeros(len(clocks))]
        self._ports = np.column_stack(two_ports(self.columns(self.nominal)))
        impedance = np.hypot(table["r"], table["x"]).to_numpy()[self.slots]
        on_impedance = np.isin(self.fields[:count], ("r", "x"))
        self.scale = np.ones(len(self.nominal))
        self.scale[:count][on_impedance] = impedance[on_impedance]
        # One table has each branch as it is, then with each parameter a step up, and a step down.
        self._nudged = np.r_[np.arange(len(self.branches)), self.slots, self.slots]
        steps = (np.arange(len(self._names))[:, None] == self._cells) * _STEP * self.scale[:count]
        self._nudges = np.hstack([0 * self._table, steps, -steps])
        self._last: tuple[Floats, Complexes, Complexes] | None = None
        self.plans: list[tuple[object, Any]] = []

    def columns(self, values: Floats) -> dict[str, Floats]:
        """The table of the branches that change."""
        table = self._table.copy()
        table[self._cells, self.slots] = values[: len(self.slots)]
        return dict(zip(self._names, table, strict=True))

    def network(self, net: Network, values: Floats) -> Network:
        buses, branches = net.buses, net.branches
        for name, column in self.columns(values).items():
            branches.iloc[self.branches, branches.columns.get_loc(name)] = column
        for name in SHUNT_PARAMETERS:
            own = self.fields[self.of_shunts] == name
            buses.loc[net.bus_numbers[self.shunts[own]], name] = values[self.of_shunts][own]
        return net.replace(buses=buses, branches=branches)

    def shunt_changes(self, values: Floats) -> Complexes:
        return (values - self.nominal)[self.of_shunts] * self.shunt_units

    def ports(self, values: Floats) -> tuple[Complexes, Complexes]:
        """How far the admittances are from the network's, and their derivatives.

        The former are four for each branch, the latter four for each branch parameter. Both end
        with one for each shunt.
        """
        if (last := self._last) is None or not np.array_equal(last[0], values):
            table, count = self._table.copy(), len(self.slots)
            table[self._cells, self.slots] = values[:count]
            table = table[:, self._nudged] + self._nudges
            ports = np.array(two_ports(dict(zip(self._names, table, strict=True)))).T
            own, up, down = (
                ports[: len(self.branches)],
                *ports[len(self.branches) :].reshape(2, count, 4),
            )
            slopes = (up - down) / (2 * _STEP * self.scale[:count, None])
            changes = np.concatenate([(own - self._ports).ravel(), self.shunt_changes(values)])
            last = self._last = values.copy(), changes, np.append(slopes, self.shunt_units)
        return last[1:]
