"""A conic form stated in cvxpy again, for any solver that cvxpy has."""

from collections.abc import Callable
from itertools import groupby
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ssopt.arrays import same_values
from ssopt.formulation.conic import Cones, Conic
from ssopt.linalg.patterns import unit_rows
from ssopt.solvers.conic.clarabel import Clarabel
from ssopt.solvers.conic.cones import triangle
from ssopt.solvers.conic.engine import Answer, Engine


class Restated(Engine):
    """`run` solves a problem, or raises. It is kept for as long as only `b` changes."""

    lifted = True  # for a solver of cones alone, cvxpy would factor P densely
    _last: Conic | None = None

    def __init__(self, run: Callable[[cp.Problem], None]) -> None:
        self._run = run

    def for_fixed_integers(self) -> Engine:
        return Clarabel()

    def solve(self, conic: Conic, care: int) -> Answer:
        last = self._last
        same = last is not None and conic.P is last.P and conic.A is last.A
        if last is None or not (same and same_values(conic.q, last.q)):
            self._state(conic)
        self._last, self._b.value = conic, conic.b
        self._run(self._problem)
        y, stats, finished = self._y.value, self._problem.solver_stats, cp.OPTIMAL
        assert y is not None
        stop = None if self._problem.status == finished else self._problem.status
        if len(conic.integers):  # cvxpy passes on no bound, so the solver's word must do
            bound = -np.inf if stop else conic.objective(y)
            return Answer(y, np.zeros(0), stats.num_iters or 1, stop and "time limit", bound)
        z = [np.ravel(np.nan if row.dual_value is None else row.dual_value) for row in self._rows]
        return Answer(y, np.resize(np.concatenate(z), len(conic.b)), stats.num_iters or 1, stop)

    def _state(self, conic: Conic) -> None:
        cones, (m, n) = conic.cones, conic.A.shape
        y: Any = cp.Variable(n)
        tied = []
        if len(conic.integers):
            tied.append(y[conic.integers] == cp.Variable(len(conic.integers), integer=True))
        if len(conic.binary):
            tied += [y[conic.binary] >= 0, y[conic.binary] <= 1]
        self._y, self._b, self._rows = y, cp.Parameter(m), []
        if cones.zero:
            self._rows.append(conic.A[: cones.zero] @ y == self._b[: cones.zero])
        if cones.nonneg:
            rows = slice(cones.zero, cones.linear)
            self._rows.append(conic.A[rows] @ y <= self._b[rows])
        if m > cones.linear:
            s, rows = cp.Variable(m - cones.linear), slice(cones.linear, m)
            self._rows.append(conic.A[rows] @ y + s == self._b[rows])
            tied += _members(cones, s)
        cost, P = conic.q @ y, conic.P
        if len(curved := np.flatnonzero(P.diagonal())):
            P = P[curved][:, curved]
            if sp.triu(P, 1).count_nonzero():
                cost += cp.quad_form(y[curved], P, assume_PSD=True) / 2
            else:
                cost += cp.sum_squares(cp.multiply(np.sqrt(P.diagonal()), y[curved])) / 2
        self._problem = cp.Problem(cp.Minimize(cost), self._rows + tied)


def _members(cones: Cones, s: cp.Variable) -> list[cp.Constraint]:
    """That s lies in the cones beyond the linear ones."""
    found: list[cp.Constraint] = []
    first = 0

    def take(size: int, count: int = 1) -> Any:
        nonlocal first
        first += size * count
        return cp.reshape(s[first - size * count : first], (size, count), order="F")

    for size, alike in groupby(cones.second_order):
        columns = take(size, len(list(alike)))
        found.append(cp.SOC(columns[0], columns[1:]) if size > 1 else columns >= 0)
    for order, size in zip(cones.psd, cones.sizes[3], strict=True):
        places, factors = triangle(order)
        entries = unit_rows(places.ravel(), size, factors.ravel()) @ take(size)
        found.append(cp.reshape(entries, (order, order), order="F") >> 0)
    if cones.exponential:
        columns = take(3, cones.exponential)
        found.append(cp.ExpCone(columns[0], columns[1], columns[2]))
    for a, same in groupby(cones.power):
        columns = take(len(a) + 1, count := len(list(same)))
        if len(a) == 2:
            columns = columns if count > 1 else columns[:, 0]
            found.append(cp.PowCone3D(columns[0], columns[1], columns[2], a[0]))
        else:
            found.append(cp.PowConeND(columns[:-1], columns[-1], np.tile(a, (count, 1)).T))
    return found
