"""Solvers by name, and which one a program gets by default."""

from collections.abc import Callable, Mapping
from typing import Any

from ssopt.errors import InputError, either, option, options_name, unknown
from ssopt.formulation.program import Program
from ssopt.solvers.admm import ADMM
from ssopt.solvers.base import Solver
from ssopt.solvers.cvxpy import CVXPY
from ssopt.solvers.dense import QR, SVD
from ssopt.solvers.direct import Direct
from ssopt.solvers.highs import HiGHS
from ssopt.solvers.interior import Interior
from ssopt.solvers.osqp import OSQP

SOLVERS: dict[str, Callable[..., Solver]] = {
    "osqp": OSQP,
    "highs": HiGHS,
    "direct": Direct,
    "cvxpy": CVXPY,
    "admm": ADMM,
    "interior": Interior,
    "qr": QR,
    "svd": SVD,
}
_LARGE = 500
_CURVED = ("squares", "cones")
_INTEGER_ADVICE = {
    False: "HiGHS takes integers only where all else is linear, as in LAV. Otherwise install a "
    "solver such as SCIP (pip install pyscipopt), and name it: solver='cvxpy:SCIP'.",
    True: "Try a longer time_limit, if it had one, or look at the constraints.",
}
BUILT_IN = frozenset(SOLVERS.values())


def make_solver(solver: str | Solver, options: Mapping[str, Any] | None = None) -> Solver:
    """The named solver with these options, to give to an estimator or to `compare`."""
    if isinstance(solver, Solver):
        if options:
            raise InputError("solver_options go with a solver's name, not with a solver object.")
        return solver
    if not isinstance(solver, str):
        raise InputError(f"solver must be a name or an instance of ssopt.Solver, not {solver!r}.")
    name, colon, inner = solver.strip().partition(":")
    if name.lower() not in SOLVERS or (colon and name.lower() != "cvxpy"):
        raise unknown("solver", solver, [*SOLVERS, "cvxpy:NAME"])
    try:
        return SOLVERS[name.lower()](*([inner] if colon else []), **(options or {}))
    except TypeError as error:
        why = str(error).split("() ")[-1]
        raise InputError(f"Solver {name} rejects its {options_name()}: it {why}.") from None


def able_solvers(program: Program, tried: str) -> list[str]:
    """The other solvers that can take the program, the most robust first."""
    order = ["direct", "qr", "highs", "cvxpy", "osqp", "admm"]
    # Where so many unknowns are constrained, the simplex method takes minutes and may then fail.
    order.insert(0 if program.size > _LARGE and program.constraints else len(order), "interior")
    return [name for name in order if name != tried and not SOLVERS[name]().refusal(program)]


def alternatives(program: Program, tried: str) -> str:
    if not (able := able_solvers(program, tried)):
        if "integers" in program.needs:
            return _INTEGER_ADVICE[program.needs.isdisjoint(_CURVED)]
        named = either("solver='cvxpy:NAME'", "--solver cvxpy:NAME")
        return f"Try another of cvxpy's solvers, as {named}."
    return f"Try {option('solver')} " + " or ".join(repr(name) for name in able[:3]) + "."
