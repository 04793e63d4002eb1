"""Branch parameters and PMU clock errors, as values that can be changed quickly."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssopt.arrays import Complexes, Floats, Ints
from ssopt.grid.admittance import two_ports
from ssopt.grid.network import Network

BRANCH_PARAMETERS = ("r", "x", "b", "ratio")
_STEP = 1e-5


class GridParameters:
    """The values are each branch parameter's, and then each clock's error in radians.

    branches  the rows of the branch table that change
    slots     for each branch parameter, its place among those
    clocks    each clock's bus, as a position
    plans     where a model may keep what it has worked out for these parameters
    """

    def __init__(self, net: Network, rows: Ints, fields: Sequence[str], clocks: Ints) -> None:
        self.net, self.fields, self.clocks = net, np.array(fields, str), clocks
        self.branches, self.slots = np.unique(rows, return_inverse=True)
        table = net.branches.iloc[self.branches].select_dtypes(float)
        self._names, self._table = list(table), table.to_numpy().T
        self._cells = np.array([self._names.index(field) for field in fields], int)
        self.nominal = np.r_[self._table[self._cells, self.slots], np.zeros(len(clocks))]
        self._ports = np.column_stack(two_ports(self.columns(self.nominal)))
        impedance = np.hypot(table["r"], table["x"]).to_numpy()[self.slots]
        on_impedance = np.isin(self.fields, ("r", "x"))
        self.scale = np.r_[np.where(on_impedance, impedance, 1.0), np.ones(len(clocks))]
        # One table has each branch as it is, then with each parameter a step up, and a step down.
        self._nudged = np.r_[np.arange(len(self.branches)), self.slots, self.slots]
        steps = (
            (np.arange(len(self._names))[:, None] == self._cells)
            * _STEP
            * self.scale[: len(fields)]
        )
        self._nudges = np.hstack([0 * self._table, steps, -steps])
        self._last: tuple[Floats, Complexes, Complexes] | None = None
        self.plans: list[tuple[object, Any]] = []

    def columns(self, values: Floats) -> dict[str, Floats]:
        """The table of the branches that change."""
        table = self._table.copy()
        table[self._cells, self.slots] = values[: len(self.slots)]
        return dict(zip(self._names, table, strict=True))

    def network(self, net: Network, values: Floats) -> Network:
        branches = net.branches
        for name, column in self.columns(values).items():
            branches.iloc[self.branches, branches.columns.get_loc(name)] = column
        return net.replace(branches=branches)

    def ports(self, values: Floats) -> tuple[Complexes, Complexes]:
        """How far each branch's four admittances are from the network's, and their derivatives.

        The latter have one row for each branch parameter.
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
            last = self._last = values.copy(), own - self._ports, slopes
        return last[1:]
