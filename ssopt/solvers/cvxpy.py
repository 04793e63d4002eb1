"""The program's cvxpy statement, handed to Clarabel or to any installed solver."""

import warnings
from contextlib import nullcontext
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Mask, scale_rows, with_values
from ssopt.errors import InputError, SolverError, options_name, unknown
from ssopt.formulation.conic import Need
from ssopt.formulation.program import Program
from ssopt.formulation.terms import sides
from ssopt.linalg.augmented import reciprocal
from ssopt.linalg.factor import ILL_CONDITIONED
from ssopt.solvers.base import Solution, cannot_take
from ssopt.solvers.conic.clarabel import Clarabel
from ssopt.solvers.conic.engine import Engine
from ssopt.solvers.conic.highs import Highs
from ssopt.solvers.conic.osqp import Osqp
from ssopt.solvers.conic.route import ConicRoute
from ssopt.solvers.multipliers import LeastSquaresSolver
from ssopt.solvers.system import System
from ssopt.solvers.workspace import SIGNAL_LOCK

if TYPE_CHECKING:
    import cvxpy as cp

# These solvers' own tolerances are looser than the check that their answers must pass.
_TIGHTER: dict[str, dict[str, Any]] = {
    "CLARABEL": {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-10},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 20_000},
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000},
}
# Clarabel's usual regularisation swamps the weakest direction, beyond this condition number.
_WEAK, _GENTLE = 1e6, {"static_regularization_constant": 1e-15}
_PARAMETER_ROWS = 2000
# An interior point cannot bear a limit further off than this many sigmas, so it waits its turn.
_FAR = 1e5
_LINEAR_ONLY = {"SCIPY", "GLPK", "GLPK_MI", "CBC", "GLOP", "PDLP"}
# Keywords of `Problem.solve` that are not for the solver.
_CVXPYS_OWN = {"warm_start", "canon_backend", "ignore_dpp", "enforce_dpp", "use_quad_obj",
               "accept_unknown", "solver_verbose", "highs_options"}  # fmt: skip


@cache
def installed() -> list[str]:
    import cvxpy as cp

    return list(cp.installed_solvers())


@cache
def _able(solver: str) -> frozenset[Need]:
    """What one of cvxpy's solvers can give an extended program."""
    from cvxpy.reductions.solvers import defines

    conic = solver in defines.SOLVER_MAP_CONIC and solver not in _LINEAR_ONLY | {"HIGHS"}
    able: dict[Need, bool] = {
        "inequalities": True,
        "squares": solver not in _LINEAR_ONLY,
        "cones": conic,
        "integers": solver in defines.MI_SOLVERS,
    }
    return frozenset(need for need in able if able[need])


class CVXPY(LeastSquaresSolver):
    """Any convex program, extensions included. `options` go to `Problem.solve`."""

    _holds_equalities = False

    def __init__(self, solver: str = "CLARABEL", **options: Any) -> None:
        self._solver = solver.upper()
        # This imports cvxpy, so that the first frame's time is not mostly that.
        if self._solver not in installed():
            raise unknown("or uninstalled cvxpy solver", solver, installed())
        self.name = "cvxpy" if self._solver == "CLARABEL" else f"cvxpy:{self._solver}"
        self._given, self._options = options, _TIGHTER.get(self._solver, {}) | options
        self._meets = _able(self._solver)

    def _engine(self, program: Program) -> Engine:
        """Three solvers are spoken to directly, since cvxpy would take as long as they do."""
        own = {name: value for name, value in self._given.items() if name not in _CVXPYS_OWN}
        if self._solver == "CLARABEL":
            return Clarabel(self.name, own)
        if self._solver == "OSQP":
            return Osqp(own)
        if self._solver == "HIGHS" and "squares" not in program.needs:
            own["output_flag"] = own.pop("verbose", False)
            return Highs(own | self._given.get("highs_options", {}))
        from ssopt.solvers.conic.restated import Restated

        return Restated(self._run)

    def refusal(self, program: Program) -> str | None:
        if program.extension is not None:
            if self._solver == "HIGHS" and {"squares", "integers"} <= program.needs:
                return "it cannot take integer variables with a quadratic cost"
            return super().refusal(program)
        for term in program.terms:
            curved = term.loss.form in ("quadratic", "huber")
            if not term.loss.convex or (curved and self._solver in _LINEAR_ONLY):
                return cannot_take(term)
        return None

    def prepare(self, program: Program) -> None:
        super().prepare(program)
        self._stated: _Stated | None = None
        self._route: ConicRoute | None = None

    def solve(self, program: Program, start: Floats | None) -> Solution:
        if program.extension is not None:  # from a user's solver that wraps this one
            if self._route is None:
                self._route = ConicRoute(self.name, self._engine)
                self._route.prepare(program)
            return self._route.solve(program, start)
        system = self._system
        system.load(program)
        large = system.m > _PARAMETER_ROWS and system.quadratic and not system.constrained
        if large and self._suits_gain_form(program):
            return super().solve(program, start)
        return self._solve_near(program, system.rough_optimum() if start is None else start, 1e3)

    def _refine(self, program: Program, solution: Solution) -> Solution:
        """An interior point stops short of the kinks. Newton steps, one QP each, go the rest."""
        self._system.load(program)
        if self._suits_gain_form(program):
            return super().solve(program, solution.x)
        return self._solve_near(program, solution.x, 10.0)

    def _solve_near(self, program: Program, origin: Floats, reach: float) -> Solution:
        """Pull far outliers in to `reach`, lest their cost drown the solver's tolerance.

        That changes no slope, and so no optimum, as long as they stay outliers. Far limits are
        left out until one is broken.
        """
        system = self._system
        kinks = system.kinks()
        units, far = np.sqrt(system.stiffness), _FAR
        while True:
            r, c = system.evaluate(origin)
            near = np.clip(r, -kinks - reach, kinks + reach)
            low, high = (system.lower - c) * units, (system.upper - c) * units
            dropped = ~system.equal & np.array([low < -far, high > far])
            room = np.where(dropped, [[-np.inf], [np.inf]], [low, high])
            solution = self._solve(program, origin, near, room)
            left, c = system.evaluate(solution.x)
            inside = (near != r) & ((left - r + near) * np.sign(r) < kinks + 0.1 * reach)
            if not inside.any() and not (dropped & [c < system.lower, c > system.upper]).any():
                return solution
            origin, reach, far = solution.x, 30 * reach, 30 * far

    def _solve(self, program: Program, origin: Floats, r: Floats, room: Floats) -> Solution:
        """`room` has the lower and the upper limit of each constraint's change, in sigmas."""
        system, stated = self._system, self._stated
        # Only right-hand sides may be Parameters: a matrix or weights compile in quadratic memory.
        # Even those do with an elementwise quadratic atom such as huber, so large ones go without.
        affordable = system.quadratic or system.m <= _PARAMETER_ROWS
        repeated = affordable and stated is not None and stated.holds(system, room)
        if stated is None or not (repeated and stated.parametrised):
            stated = self._stated = _Stated(system, program, r, room, repeated)
        else:
            stated.assign(system, r, room)
        weak = system.factor.count and system.factor.condition > _WEAK
        gentle = weak and self._solver == "CLARABEL"
        try:
            self._run(stated.problem, **_GENTLE if gentle else {})
        except SolverError:
            if not gentle:
                raise
            self._run(stated.problem)
        x = origin + stated.scale * np.asarray(stated.step.value)
        return Solution(x, stated.problem.solver_stats.num_iters or 1, stated.multipliers(system))

    def _suits_gain_form(self, program: Program) -> bool:
        smooth = super().refusal(program) is None
        return (
            smooth
            and self._solver == "CLARABEL"
            and self._system.factor.condition < ILL_CONDITIONED
        )

    def _least_squares(self, h: Floats, y: Floats) -> tuple[Floats, Floats]:
        """`sum_squares` costs cvxpy a variable and an equality a reading; this form has none."""
        import cvxpy as cp

        system = self._system
        upper, scale = system.gain.scaled(h)
        G = upper + sp.triu(upper, 1).T
        step, descent = cp.Variable(system.n, name="x"), scale * (system.At @ y)
        size = np.abs(descent).max() or 1.0
        cost = cp.quad_form(step, G, assume_PSD=True) / 2 - (descent / size) @ step
        problem = cp.Problem(cp.Minimize(cost))
        self._run(problem, **_GENTLE, equilibrate_enable=False)
        return size * scale * np.asarray(step.value), np.zeros(0)

    def _run(self, problem: "cp.Problem", **defaults: Any) -> None:
        import cvxpy as cp

        options = {"warm_start": False} | defaults | self._options
        lock = SIGNAL_LOCK if self._solver in ("OSQP", "SCS") else nullcontext()
        try:
            with warnings.catch_warnings(), lock:
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(solver=self._solver, **options)
        except cp.SolverError as error:
            raise SolverError(
                f"{self.name} failed: {str(error).split('. Try')[0].rstrip('.')}."
            ) from None
        except (TypeError, ValueError) as error:
            if not self._given:
                raise SolverError(f"{self.name} failed: {error}") from None
            raise InputError(f"{self.name} rejects its {options_name()}: {error}") from None
        incumbent = problem.status == cp.USER_LIMIT and problem.is_mixed_integer()
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) and not incumbent:
            impossible = problem.status.startswith("infeasible") and not problem.constraints
            why = ", which with no constraints means bad scaling" * impossible
            raise SolverError(f"{self.name} stopped with status '{problem.status}'{why}.")


class _Stated:
    """The program in the scaled step from an origin, where solvers' tolerances mean the most."""

    def __init__(
        self, system: System, program: Program, r: Floats, room: Floats, parametrised: bool
    ) -> None:
        import cvxpy as cp

        from ssopt.formulation.atoms import relation, total_cost

        self.parametrised, self._key = parametrised, self._identity(system)
        self._limited = self._kinds(room)
        diagonal = system.gain.diagonal(system.penalised)
        self.scale = np.where(diagonal > 0, np.sqrt(reciprocal(diagonal)), system.column_scale)
        self.step = cp.Variable(system.n, name="x")
        self._sides = [(side, rows) for side, rows in enumerate(sides(*room)) if len(rows)]
        data: list[Any] = self._data(system, r, room)
        if parametrised:
            data = self._parameters = [cp.Parameter(len(v), value=v) for v in data]
        A = with_values(system.A, system.A.data * self.scale[system.A.indices])
        terms = len(system.slices)
        residuals = [b - A[rows] @ self.step for b, rows in zip(data, system.slices, strict=False)]
        C = scale_rows(A[system.m :], np.sqrt(system.stiffness))
        self._constraints = [
            relation(side, C[rows] @ self.step, limit)
            for (side, rows), limit in zip(self._sides, data[terms:], strict=True)
        ]
        cost = total_cost(program.terms, residuals)
        self.problem = cp.Problem(cp.Minimize(cost), self._constraints)

    @staticmethod
    def _identity(system: System) -> tuple[Any, ...]:
        assert system.program is not None
        return system.gain.version, system.w, *(term.loss for term in system.program.terms)

    @staticmethod
    def _kinds(room: Floats) -> Mask:
        return np.vstack([np.isfinite(room), room[0] == room[1]])

    def holds(self, system: System, room: Floats) -> bool:
        """Whether only right-hand sides have changed since this was stated."""
        assert system.program is not None
        version, *objects = self._identity(system)
        same = all(a is b for a, b in zip(objects, self._key[1:], strict=True))
        same = same and np.array_equal(self._kinds(room), self._limited)
        return same and version == self._key[0]

    def _data(self, system: System, r: Floats, room: Floats) -> list[Floats]:
        limits = [room[int(side == 1), rows] for side, rows in self._sides]
        return [r[rows] for rows in system.slices] + limits

    def assign(self, system: System, r: Floats, room: Floats) -> None:
        for parameter, value in zip(self._parameters, self._data(system, r, room), strict=True):
            parameter.value = value

    def multipliers(self, system: System) -> Floats | None:
        total = np.zeros(len(system.lower))
        for (side, rows), constraint in zip(self._sides, self._constraints, strict=True):
            if constraint.dual_value is None:
                return None
            total[rows] += -constraint.dual_value if side == 2 else constraint.dual_value
        return total * np.sqrt(system.stiffness)
