"""HiGHS, kept alive between frames, on the dual linear program.

maximise    r'y - the sum of each multiplier times its limit's slack
subject to  A'y = C' multipliers,  |y| <= weights

New readings change only the costs and new weights only the bounds, so the simplex method goes on
from the last basis. The step in x is the dual of the equalities.
"""

from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, same_values, sums
from ssopt.errors import SolverError
from ssopt.formulation.program import Program
from ssopt.solvers.base import Solution, SystemSolver
from ssopt.solvers.conic.engine import Engine
from ssopt.solvers.conic.highs import Highs, configured, run
from ssopt.solvers.system import LastAnswer

# A wild reading or a loose limit is pulled in to this many sigmas. Should it then bind, the check
# fails the answer, and the solver goes on from there.
_FAR = 1e13


class HiGHS(SystemSolver):
    """For the absolute and Chebyshev losses. `options` are HiGHS's own."""

    name = "highs"
    _forms = ("absolute", "chebyshev")
    _holds_equalities = False
    _meets = frozenset(("inequalities", "integers"))

    def __init__(self, **options: Any) -> None:
        self._options = options

    def _engine(self, program: Program) -> Engine:
        return Highs(self._options)

    def prepare(self, program: Program) -> None:
        super().prepare(program)
        self._lay_out(program)

    def _lay_out(self, program: Program) -> None:
        system, self._kinds = self._system, [term.loss.form for term in program.terms]
        self._highs = configured({"solver": "simplex"} | self._options)

        # A column for each row of the stack, and its mirror for each that splits into two signs.
        peak = np.full(system.m + len(system.lower), -1)
        largest = [s for t, s in zip(program.terms, system.slices, strict=True)
                   if t.loss.form == "chebyshev"]  # fmt: skip
        for k, rows in enumerate(largest):
            peak[rows] = k
        split = (peak >= 0) | (np.arange(len(peak)) >= system.m)
        self._row = np.r_[np.arange(len(peak)), np.flatnonzero(split)]
        self._sign = np.where(np.arange(len(self._row)) < len(peak), 1.0, -1.0)
        self._split, self._peak, self._peaks = split[self._row], peak[self._row], len(largest)
        self._all = np.arange(len(self._row), dtype=np.int32)
        self._loaded: tuple[int, Floats] | None = None
        self._last = LastAnswer()
        self._in_matrix: Floats = np.ones(len(self._row))

    def solve(self, program: Program, start: Floats | None) -> Solution:
        if self._kinds != [term.loss.form for term in program.terms]:
            self._lay_out(program)
        system, highs = self._system, self._highs
        system.load(program)
        # Costs near one sigma keep HiGHS's tolerances and its perturbation of them meaningful.
        origin = self._last.near(system) if start is None else start
        if origin is None:
            origin = system.rough_optimum()
        r, c = system.evaluate(origin)
        units = np.sqrt(system.stiffness)
        costs = np.r_[
            system.stack(-r, (c - system.lower) * units),
            system.stack(r, (system.upper - c) * units)[self._row[self._sign < 0]],
        ]
        usable = np.isfinite(costs)
        size = system.noise(max(np.abs(r).mean(), -costs[self._row >= system.m].min(initial=0)))
        self._load(usable, system.stack(np.ones(system.m), units))
        highs.changeColsCost(len(costs), self._all, np.clip(costs / size, -_FAR, _FAR))
        status = run(highs, self._options)
        if status != highspy.HighsModelStatus.kOptimal:
            highs.clearSolver()
            # This dual is always feasible, so "unbounded or infeasible" means unbounded too.
            unbounded = status.name.startswith("kUnbounded")
            why = (
                "the constraints are infeasible" if unbounded else highs.modelStatusToString(status)
            )
            raise SolverError(f"highs stopped: {why}.")

        answer = highs.getSolution()
        x = origin - size * system.column_scale * np.array(answer.row_dual[: system.n])
        y = sums(self._row, self._sign * np.array(answer.col_value), system.A.shape[0])
        self._last.keep(system, x)
        iterations = highs.getInfo().simplex_iteration_count
        return Solution(x, iterations, -y[system.m :] * units, y[: system.m])

    def _load(self, usable: np.ndarray, units: Floats) -> None:
        """Hand over the matrix and the bounds, each only if it has changed."""
        system, highs, on_peak = self._system, self._highs, self._peak >= 0
        weight = system.stack(system.w, np.inf)[self._row]
        upper = np.where(usable, weight, 0.0)
        lower = np.where(self._split, 0.0, -upper)
        if self._loaded is not None and self._loaded[0] == system.gain.version:
            if same_values(self._loaded[1], upper):
                return
            # A Chebyshev weight stands in the matrix too, unless it is zero.
            if (upper == self._in_matrix)[on_peak & (upper > 0)].all():
                highs.changeColsBounds(len(upper), self._all, lower, upper)
                self._loaded = system.gain.version, upper
                return

        self._in_matrix = np.where(upper > 0, upper, 1.0)
        columns = np.flatnonzero(on_peak)
        shares = (1 / self._in_matrix[columns], (columns, self._peak[columns]))
        balance = sp.diags_array(self._sign * units[self._row]) @ system.A[self._row]
        matrix = sp.hstack(
            [
                balance @ sp.diags_array(system.column_scale),
                sp.csr_array(shares, shape=(len(upper), self._peaks)),
            ],
            format="csr",
        )
        matrix.data[np.abs(matrix.data) <= 1e-12] = 0
        matrix.eliminate_zeros()
        basis = highs.getBasis()
        status = highs.passModel(
            len(upper), matrix.shape[1], matrix.nnz,
            int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0,
            np.zeros(len(upper)), lower, upper,
            np.zeros(matrix.shape[1]), np.r_[np.zeros(system.n), np.ones(self._peaks)],
            matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32), matrix.data,
            np.zeros(len(upper), np.int32),
        )  # fmt: skip
        if status == highspy.HighsStatus.kError:
            raise SolverError("highs rejects the matrix: its entries are too large.")
        if basis.valid:
            highs.setBasis(basis)
        self._loaded = system.gain.version, upper
