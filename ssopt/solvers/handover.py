"""A default solver, backed by others that take over the rest of a frame if it fails."""

from collections.abc import Callable
from typing import TypeVar

from ssopt.arrays import Floats
from ssopt.errors import SolverError
from ssopt.formulation.program import Program
from ssopt.solvers.base import Solution, Solver
from ssopt.solvers.check import Check
from ssopt.solvers.registry import able_solvers, make_solver
from ssopt.solvers.session import Session

_Answer = TypeVar("_Answer")
_BACKUPS = 2


class Relay:
    """The sessions of one estimator. Only if `backed` does one take over from another.

    session  the one whose turn it is
    failure  why the first solver lost its turn in this frame
    """

    def __init__(
        self,
        solver: Solver,
        full_rank: bool = True,
        backed: bool = False,
        choose: Callable[[Program], Solver] | None = None,
    ) -> None:
        """`choose` gives the first solver for each program, where that depends on the program."""
        self.solver, self._full_rank, self._backed, self._choose = solver, full_rank, backed, choose
        self.sessions = {solver.name: Session(solver, full_rank)}
        self.begin()

    def begin(self) -> None:
        """Start a frame, with the first solver and nothing counted."""
        self.session = self._first = self.sessions[self.solver.name]
        self.failure: str | None = None
        for session in self.sessions.values():
            session.setup_time, session.iterations = 0.0, 0

    def attempt(
        self, program: Program, start: Floats | None, rough: bool = False, alone: bool = False
    ) -> Solution:
        """As `Session.attempt`. With `alone`, a failure is expected and calls for no help."""
        if self._choose is not None and self.failure is None:
            if (solver := self._choose(program)).name not in self.sessions:
                self.sessions[solver.name] = Session(solver, self._full_rank)
            self.session = self._first = self.sessions[solver.name]
        try:
            return self.session.attempt(program, start, rough)
        except SolverError as error:
            if alone:
                raise
            return self._hand_over(program, error, lambda other: other.attempt(program, start))

    def certify(
        self, program: Program, solution: Solution, rough: bool = False
    ) -> tuple[Solution, Check]:
        try:
            return self.session.certify(program, solution, rough)
        except SolverError as error:
            return self._hand_over(
                program, error, lambda other: other.certify(program, other.attempt(program, None))
            )

    def _hand_over(
        self, program: Program, error: SolverError, solve: Callable[[Session], _Answer]
    ) -> _Answer:
        if not self._backed:
            raise error
        names = able_solvers(program, self._first.solver.name)[:_BACKUPS]
        if program.extension is not None:  # on which OSQP can crawl for minutes
            names = [name for name in names if name != "osqp"]
        tried = [name for name in names if name != self.session.solver.name]
        for name in tried:
            if name not in self.sessions:
                self.sessions[name] = Session(make_solver(name), self._full_rank)
            try:
                answer = solve(self.sessions[name])
            except SolverError:
                continue
            self.session, self.failure = self.sessions[name], self.failure or _cause(error)
            return answer
        if not tried:
            raise error
        raise SolverError(f"{_cause(error)} {' and '.join(tried)} failed as well.")


def _cause(error: SolverError) -> str:
    return str(error).split(" Try ")[0]
