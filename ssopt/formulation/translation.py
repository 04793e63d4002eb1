"""A cvxpy problem in conic form, and an answer in that form back in cvxpy's variables."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from ssopt.arrays import Floats, Ints, Sparse, compact, same_pattern, same_values, scale_rows
from ssopt.errors import InputError
from ssopt.formulation.conic import Cones, Conic

Affine = tuple[Sparse, Floats]  # M and m, of M y + m


class _Format(CLARABEL):
    """Clarabel's layout of the cones, with integers let in. It never solves."""

    MIP_CAPABLE = True
    MI_SUPPORTED_CONSTRAINTS = CLARABEL.SUPPORTED_CONSTRAINTS

    def name(self) -> str:
        return "SSOPT_CONIC"


class Translation:
    """The problem's conic form in y: those of the `inputs` that it uses, then its own unknowns.

    Each of the affine `outputs` comes as a map from y. cvxpy compiles once, and is asked again
    only when a Parameter has another value.
    """

    def __init__(
        self,
        cost: Any,
        constraints: Sequence[cp.Constraint],
        inputs: Sequence[cp.Variable],
        outputs: Sequence[cp.Expression] = (),
        parametrised: bool = False,
    ) -> None:
        self._outputs = [cp.Variable(expression.size) for expression in outputs]
        defined = [e == expression for e, expression in zip(self._outputs, outputs, strict=True)]
        self.problem = cp.Problem(cp.Minimize(cost), [*defined, *constraints])
        if not self.problem.variables():  # which cvxpy would not compile
            self.problem = cp.Problem(cp.Minimize(cost + 0 * inputs[0][0]), list(constraints))
        present = {variable.id for variable in self.problem.variables()}
        self.used = [variable.id in present for variable in inputs]
        self._inputs = [variable for variable in inputs if variable.id in present]
        self._format, self._parameters = _Format(), self.problem.parameters()
        self._parametrised = parametrised and bool(self._parameters)
        self._values: list[Any] | None = None
        self._matrices: tuple[Sparse, Sparse] | None = None

    def current(self) -> tuple[Conic, list[Affine]]:
        """The form and the outputs, at the Parameters' present values."""
        values = [parameter.value for parameter in self._parameters]
        if self._values is None or not all(map(np.array_equal, values, self._values)):
            for parameter in (p for p in self._parameters if p.value is None):
                raise InputError(f"The extension's Parameter {parameter.name()} has no value.")
            self._current = self._translated()
            self._values = [np.array(value) for value in values]
        return self._current

    def _translated(self) -> tuple[Conic, list[Affine]]:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*too many subexpressions")
                data, self._chain, self._inverse = self.problem.get_problem_data(
                    self._format, ignore_dpp=not self._parametrised, solver_opts={}
                )
        except (ValueError, cp.SolverError) as error:
            raise InputError(f"cvxpy cannot put the extension in conic form: {error}") from None
        n, b = len(data["c"]), np.asarray(data["b"], float)
        P, A = (sp.csr_array(M) for M in (data.get("P", (n, n)), data["A"]))
        if not np.isfinite(np.r_[P.data, A.data, data["c"]]).all() or np.isnan(b).any():
            raise InputError("The extension holds a number that is NaN or infinite.")
        if self._matrices is None or not all(map(_same, (P, A), self._matrices)):
            self._matrices = P, A
            self._arrange(data, P, A)
        offsets = (b[rows] * signs for rows, signs in self._defining)
        offset = float(np.real(self._inverse[-1]["offset"]))
        conic = replace(self._form, q=data["c"][self._columns], offset=offset, b=b[self._rows])
        return conic, list(zip(self._maps, offsets, strict=True))

    def _arrange(self, data: dict[str, Any], P: Sparse, A: Sparse) -> None:
        """Put the inputs first, and take out the outputs with the rows that define them."""
        stuffed, dims, (self._height, self._width) = data["param_prob"], data["dims"], A.shape

        def columns(variable: cp.Variable) -> Ints:
            return stuffed.var_id_to_col[variable.id] + np.arange(variable.size)

        self._eliminated = [columns(e) for e in self._outputs]
        first = np.concatenate([np.zeros(0, int), *map(columns, self._inputs)])
        own = np.setdiff1d(np.arange(self._width), np.concatenate([first, *self._eliminated]))
        self._columns = kept = np.r_[first, own]
        entries = (A[:, at].tocsc() for at in self._eliminated)
        self._defining = [(each.indices, 1 / each.data) for each in entries]
        A = compact(A[:, kept])
        self._maps = [scale_rows(A[rows], -signs) for rows, signs in self._defining]
        gone = np.concatenate([np.zeros(0, int), *(rows for rows, _ in self._defining)])
        self._rows = np.setdiff1d(np.arange(self._height), gone)
        powers = [(a, 1 - a) for a in dims.p3d] + [tuple(a) for a in getattr(dims, "pnd", ())]
        cones = Cones(
            dims.zero - len(gone), dims.nonneg, tuple(dims.soc), tuple(dims.psd), dims.exp,
            tuple(powers),
        )  # fmt: skip
        binary, whole = (
            np.flatnonzero(np.isin(kept, np.ravel(at)))
            for at in (stuffed.x.boolean_idx, stuffed.x.integer_idx)
        )
        P, empty = P[kept][:, kept], np.zeros(0)
        integers = np.union1d(binary, whole)
        self._form = Conic(
            compact(sp.csr_array(P + P.T) / 2),
            empty,
            0.0,
            A[self._rows],
            empty,
            cones,
            integers,
            binary,
        )

    def unpack(self, y: Floats, z: Floats) -> None:
        """Give the problem's variables these values, and its constraints these duals."""
        primal, dual = np.zeros(self._width), np.zeros(self._height)
        primal[self._columns], dual[self._rows] = y, z
        answer = SimpleNamespace(
            status="Solved", x=primal, z=dual, obj_val=0.0, solve_time=0.0, iterations=0
        )
        solution = self._chain.invert(answer, self._inverse)
        for variable in self.problem.variables():
            variable.save_value(solution.primal_vars[variable.id])
        for constraint in self.problem.constraints:
            if constraint.id in solution.dual_vars:
                constraint.save_dual_value(solution.dual_vars[constraint.id])


def _same(a: Sparse, b: Sparse) -> bool:
    return same_pattern(a, b) and same_values(a.data, b.data)
