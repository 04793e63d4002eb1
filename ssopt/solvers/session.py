"""A solver kept alive over a stream of programs, with every answer checked."""

import copy
import time
from dataclasses import dataclass, field, replace

import numpy as np

from ssopt.arrays import Floats, Ints
from ssopt.errors import InputError, SolverError
from ssopt.formulation.program import Program
from ssopt.linalg.factor import ILL_CONDITIONED, Factor
from ssopt.linalg.refit import Refit
from ssopt.solvers.base import Solution, Solver, SystemSolver
from ssopt.solvers.check import Check, check
from ssopt.solvers.conic.route import ConicRoute
from ssopt.solvers.null_space import Reduction, stiff_rows
from ssopt.solvers.registry import BUILT_IN, alternatives
from ssopt.solvers.sketch import Sketch
from ssopt.solvers.system import System

_REFINEMENTS = 4
# Prepared solvers beyond the newest two are dropped once their matrices hold this many entries.
_KEPT_ENTRIES = 500_000
# Beyond this condition number, equalities are eliminated for a solver that does not hold them.
_STIFF = 1e10


@dataclass(eq=False)
class _Prepared:
    solver: Solver
    system: System
    extended: bool
    full_rank_weights: Floats | None = None
    eliminating: bool = False
    stiff: Ints = field(init=False)
    spread: Floats | None = None
    sketch: Sketch | None = None


class _Copying(Solver):
    """A user's solver, which is free to write into its start and to use its arrays again."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver

    def solve(self, program: Program, start: Floats | None) -> Solution:
        answer = self._solver.solve(program, None if start is None else start.copy())
        return copy.deepcopy(answer)


class Session:
    """Prepares the solver once for each sparsity pattern, and counts time and iterations.

    Unless `full_rank` is False, a program that leaves x undetermined raises `RankError`.
    """

    def __init__(self, solver: Solver, full_rank: bool = True) -> None:
        self.solver = solver
        self.full_rank = full_rank and not solver.allows_rank_deficiency
        self._prepared: list[_Prepared] = []
        self._reduced: Session | None = None
        self._may_eliminate = self.full_rank and not solver._holds_equalities
        self.setup_time, self.iterations = 0.0, 0

    def __getstate__(self) -> dict[str, object]:
        """A copy prepares its solver anew, since a solver's workspace cannot be copied."""
        return self.__dict__ | {"_prepared": [], "_reduced": None}

    @property
    def system(self) -> System:
        """The stacked form of the last program."""
        return self._prepared[0].system

    def attempt(self, program: Program, start: Floats | None, rough: bool = False) -> Solution:
        """An answer not yet checked. With `rough`, a step toward the optimum is enough."""
        prepared = self._prepare(program)
        try:
            try:
                return self._solve(prepared, program, start, rough)
            except SolverError:
                if not self._turn_to_elimination(prepared):
                    raise
            return self._solve(prepared, program, start, rough)
        except SolverError as error:
            del self._prepared[0]  # OSQP, for one, keeps a failed factorisation without a word
            advice = alternatives(program, self.solver.name)
            raise SolverError(f"{str(error).removesuffix(' ' + advice)} {advice}") from None

    def certify(
        self, program: Program, solution: Solution, rough: bool = False
    ) -> tuple[Solution, Check]:
        """The answer, refined if it needs that, or an error."""
        prepared = self._prepare(program)
        rough = rough and not prepared.extended
        verdict = check(prepared.system, program, solution, self.full_rank, rough)
        for count in range(-_REFINEMENTS * rough, _REFINEMENTS):
            if verdict.fault is None:
                break
            if count > 0:
                self._turn_to_elimination(prepared)
            try:
                if count < 0 or prepared.eliminating:
                    refined = self._solve(prepared, program, solution.x, count < 0, True)
                else:
                    refined = self._counted(program, prepared.solver._refine(program, solution))
            except SolverError:
                if self._turn_to_elimination(prepared):
                    continue
                break
            solution = replace(refined, history=solution.history + refined.history)
            verdict = check(prepared.system, program, solution, self.full_rank, count < 0)
        if verdict.fault is None:
            return solution, verdict
        self._prepared.remove(prepared)  # whatever misled it must not reach the next frame
        name, factor = self.solver.name, prepared.system.factor
        why = " The problem is ill-conditioned." if factor.ill_conditioned else ""
        raise SolverError(
            f"The answer from {name} failed the check: {verdict.fault}.{why} "
            + alternatives(program, name)
        )

    def factor(self, program: Program) -> Factor:
        """The program's rows, factored for its own weights."""
        system = self._prepare(program).system
        system.factor.update(system.weights)
        return system.factor

    @property
    def refits(self) -> bool:
        """Whether the last program had cheap steps."""
        return bool(self._prepared) and self._prepared[0].solver._refits()

    def refit(self, program: Program) -> Refit | None:
        """Cheap steps on a quadratic program's rows, if the solver has them."""
        prepared = self._prepare(program)
        able = prepared.system.quadratic and prepared.solver._refits()
        return prepared.system.refit(anew=False) if able else None

    def sketch(self, program: Program, guess: Floats | None) -> Floats | None:
        """About the least-squares fit, if the solver has cheap steps to take from there."""
        prepared = self._prepare(program)
        if not prepared.solver._refits() or prepared.system.huge:
            return None
        prepared.sketch = prepared.sketch or Sketch(prepared.system)
        return prepared.sketch(guess)

    def is_within(self, program: Program, step: Floats, deviations: float) -> bool:
        """A quick proof, until `spread` is known, that no unknown moves by so many of its own."""
        prepared = self._prepare(program)
        if prepared.spread is not None:
            return False
        moved = prepared.system.A @ step
        return bool(moved @ moved * max(1.0, prepared.system.w.max()) <= deviations**2)

    def spread(self, program: Program) -> Floats:
        """The system's. It is only a yardstick, so it is found once for each sparsity pattern."""
        prepared = self._prepare(program)
        if prepared.spread is None:
            system = prepared.system
            prepared.spread = system.column_scale
            if self.full_rank:
                prepared.spread = system.spread()
        return prepared.spread

    def forget_spread(self, program: Program) -> None:
        """Have `spread` found anew, from this program's own values."""
        prepared = self._prepare(program)
        prepared.spread = None
        if self.full_rank:
            prepared.system.factor.update(prepared.system.weights)

    def _turn_to_elimination(self, prepared: _Prepared) -> bool:
        """Eliminate the equalities and stiff rows from now on. Returns whether that is a change."""
        system = prepared.system
        assert system.program is not None
        if prepared.eliminating or not self._may_eliminate or prepared.extended:
            return False
        prepared.stiff = stiff_rows(system, self.spread(system.program))
        prepared.eliminating = bool(system.exact.any() or len(prepared.stiff))
        return prepared.eliminating

    def _solve(
        self,
        prepared: _Prepared,
        program: Program,
        start: Floats | None,
        rough: bool,
        refining: bool = False,
    ) -> Solution:
        if not prepared.eliminating:
            solve = prepared.solver._approximate if rough else prepared.solver.solve
            return self._counted(program, solve(program, start))
        near = prepared.system.rough_optimum() if start is None else start
        reduction = Reduction(prepared.system, program, near, prepared.stiff)
        reduced, solution = reduction.program, Solution(np.zeros(reduction.program.size), 0)
        if reduced.size:
            if self._reduced is None:
                self._reduced = Session(self.solver)
                self._reduced._may_eliminate = False
            if refining:
                solution = self._reduced.certify(reduced, solution)[0]
            else:
                solution = self._reduced.attempt(reduced, solution.x, rough)
        return self._counted(program, reduction.restored(solution))

    def _counted(self, program: Program, solution: Solution) -> Solution:
        name = self.solver.name
        if not isinstance(solution, Solution) or np.shape(solution.x) != (program.size,):
            raise InputError(f"Solver {name} must return Solution(x), with {program.size} values.")
        if not solution.x @ solution.x < np.inf:
            raise SolverError(f"{name} gave an answer that is not finite.")
        proven = solution.extended is not None and np.array_equal(solution.extended.x, solution.x)
        if program.extension is not None and not proven:
            raise InputError(
                f"Solver {name} cannot take an extension: the check needs the duals of its conic "
                "form, which only a built-in solver gives."
            )
        self.iterations += solution.iterations
        return solution

    def _prepare(self, program: Program) -> _Prepared:
        kept = self._prepared
        if kept and kept[0].system.program is program and kept[0].full_rank_weights is not None:
            return kept[0]
        if (refusal := self.solver.refusal(program)) is not None:
            name = self.solver.name
            raise InputError(f"Solver {name}: {refusal}. {alternatives(program, name)}")
        extended = program.extension is not None
        for k in range(len(kept)):  # a name would keep the last alive while its successor is made
            if kept[k].extended == extended and kept[k].system.fits(program):
                kept.insert(0, kept.pop(k))
                kept[0].system.load(program)
                self._require_rank(kept[0])
                return kept[0]

        began = time.perf_counter()
        while len(kept) > 1 and sum(p.system.A.nnz for p in kept) > _KEPT_ENTRIES:
            kept.pop()
        solver = copy.copy(self.solver)
        if extended and isinstance(solver, SystemSolver):
            solver = ConicRoute(solver.name, solver._engine)
        solver.prepare(program)
        system, ours = solver._system or System(program), type(self.solver) in BUILT_IN
        kept.insert(0, _Prepared(solver if ours else _Copying(solver), system, extended))
        self._require_rank(kept[0])
        limit = _STIFF if system.exact.any() else ILL_CONDITIONED
        if system.factor.count and system.factor.condition > limit:
            self._turn_to_elimination(kept[0])
        self.setup_time += time.perf_counter() - began
        return kept[0]

    def _require_rank(self, prepared: _Prepared) -> None:
        """Only a newly missing row can lower the rank, so only that calls for a test."""
        system, known = prepared.system, prepared.full_rank_weights
        if known is system.w:
            return
        prepared.full_rank_weights = None
        if self.full_rank and (known is None or ((system.w == 0) & (known != 0)).any()):
            system.factor.update(system.weights)
        prepared.full_rank_weights = system.w
