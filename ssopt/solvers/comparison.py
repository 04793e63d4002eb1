"""One program on many solvers, each answer held to the same check."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssopt.errors import InputError, SolverError, UnobservableError, listing, options_name, unknown
from ssopt.formulation.program import Program, check_program
from ssopt.linalg.factor import RankError
from ssopt.progress import tracked
from ssopt.solvers.base import Solution, Solver
from ssopt.solvers.check import Check
from ssopt.solvers.cvxpy import installed
from ssopt.solvers.registry import SOLVERS, make_solver
from ssopt.solvers.session import Session

_COLUMNS = (
    "status",
    "first_ms",
    "ms",
    "iterations",
    "objective",
    "gap",
    "distance",
    "optimality",
    "violation",
    "reason",
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` found.

    table      one row a solver, with these columns:
               status      "optimal", "failed", or "refused" if it cannot take the program;
                           with integers also "time limit"
               first_ms    the first program's time, set-up and check included
               ms          the median time of the later programs; of the first, if there is one only
               iterations  the median over the programs
               objective   of the last program
               gap         the objective's largest excess over the best, relative to it
               distance    the largest difference in any unknown from the best answer
               optimality, violation   the check's largest residuals
               reason      why it failed or refused
    solutions  by solver, its answer to the last program; ADMM's has its residuals in `history`
    size       the number of unknowns
    """

    table: pd.DataFrame
    solutions: dict[str, Solution]
    size: int

    def _shown(self) -> pd.DataFrame:
        return self.table if self.table["reason"].any() else self.table.drop(columns="reason")

    def __repr__(self) -> str:
        return str(self._shown().to_string(float_format="{:.4g}".format, max_colwidth=60))

    def _repr_html_(self) -> str:
        return str(self._shown().to_html(float_format="{:.4g}".format))


def compare(
    program: Program | Iterable[Program],
    solvers: Iterable[str | Solver] | Mapping[str, str | Solver] | None = None,
    *,
    solver_options: Mapping[str, Mapping[str, Any]] | None = None,
    progress: bool = False,
) -> Comparison:
    """Solve a program, or a stream of them with each solver kept alive, and compare the answers.

    solvers         names or `Solver` objects, or {label: either}; by default, all that can take
                    the program, cvxpy's installed ones included
    solver_options  {label: options}
    """
    given = list(program) if isinstance(program, Iterable) else [program]
    programs = [check_program(each) for each in given]
    if not programs:
        raise InputError("There is no program to compare.")
    entrants = _entrants(programs[0], solvers, dict(solver_options or {}))
    rows: dict[str, dict[str, Any]] = {}
    answers: dict[str, list[tuple[Solution, Check]]] = {}
    for label in tracked(list(entrants), "Solvers", progress):
        if (refusal := entrants[label].refusal(programs[0])) is not None:
            rows[label] = {"status": "refused", "reason": refusal}
            continue
        try:
            rows[label], answers[label] = _race(entrants[label], programs)
        except SolverError as error:
            rows[label] = {"status": "failed", "reason": str(error).split(" Try ")[0]}
        except RankError as error:
            free = listing(np.flatnonzero(error.free))
            raise UnobservableError(f"The program does not determine unknown {free}.") from None

    best = [min(each, key=lambda a: a[1].objective) for each in zip(*answers.values(), strict=True)]
    for label, own in answers.items():
        pairs = list(zip(own, best, strict=True))
        rows[label] |= {
            "objective": own[-1][1].objective,
            "gap": max(
                (a[1].objective - b[1].objective) / max(abs(b[1].objective), 1) for a, b in pairs
            ),
            "distance": max(np.abs(a[0].x - b[0].x).max() for a, b in pairs),
            "optimality": max(verdict.optimality for _, verdict in own),
            "violation": max(verdict.violation for _, verdict in own),
        }
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="solver"), list(_COLUMNS))
    table = table.astype(dict.fromkeys(_COLUMNS[1:-1], float))
    return Comparison(
        table, {label: own[-1][0] for label, own in answers.items()}, programs[0].size
    )


def _entrants(program: Program, solvers: Any, options: dict[str, Any]) -> dict[str, Solver]:
    through_cvxpy = [f"cvxpy:{name}" for name in installed() if name != "CLARABEL"]
    if solvers is None:
        solvers = [n for n in [*SOLVERS, *through_cvxpy] if not make_solver(n).refusal(program)]
    if isinstance(solvers, str | Solver):
        solvers = [solvers]
    if not isinstance(solvers, Mapping):
        labels = [make_solver(solver).name for solver in solvers]
        if len(set(labels)) < len(labels):
            raise InputError("Two solvers have one name. Give them as {label: solver}.")
        solvers = dict(zip(labels, solvers, strict=True))
    if not solvers:
        raise InputError("There is no solver to compare.")
    for label in options.keys() - solvers.keys():
        raise unknown(f"solver in {options_name()}", label, solvers)
    return {
        label: make_solver(
            solver, ({"history": True} if solver == "admm" else {}) | dict(options.get(label, {}))
        )
        for label, solver in solvers.items()
    }


def _race(
    solver: Solver, programs: list[Program]
) -> tuple[dict[str, Any], list[tuple[Solution, Check]]]:
    # An extension may itself determine the unknowns.
    session, seconds, iterations, answers = Session(solver, not programs[0].extension), [], [], []
    for program in programs:
        session.iterations, began = 0, time.perf_counter()
        answers.append(session.certify(program, session.attempt(program, None)))
        seconds.append(time.perf_counter() - began)
        iterations.append(session.iterations)
    times = {"first_ms": 1e3 * seconds[0], "ms": 1e3 * np.median(seconds[1:] or seconds)}
    ends = [answer.extended.status for answer, _ in answers if answer.extended]
    status = next((end for end in ends if end != "optimal"), "optimal")
    return {"status": status, "iterations": np.median(iterations), "reason": ""} | times, answers
