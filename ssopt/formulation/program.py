"""The convex program that every estimator states.

minimise    the sum over terms of  weights . loss(b - A x)
subject to  lower <= C x <= upper
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ssopt.arrays import Floats, as_vector, kept_sparse, limits, require
from ssopt.errors import InputError
from ssopt.formulation.losses import check_loss
from ssopt.formulation.terms import Constraints, Term

if TYPE_CHECKING:
    import cvxpy as cp

    from ssopt.formulation.statement import Statement


@dataclass(frozen=True, eq=False)
class Program:
    """Terms and constraints, as plain data. `extension` adds cvxpy parts to the statement."""

    terms: tuple[Term, ...]
    constraints: Constraints | None = None
    extension: "Callable[[Statement], None] | None" = None

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return int(self.terms[0].A.shape[1])

    def objective(self, x: Floats) -> float:
        """The sum of the terms at x. An extension's penalties are not in it."""
        return sum(term.cost(x) for term in self.terms)

    def to_cvxpy(self) -> "cp.Problem":
        """The program in cvxpy atoms. Its unknowns are `problem.var_dict["x"]`."""
        from ssopt.formulation.statement import state_plainly

        checked = check_program(self)
        return state_plainly(checked.terms, checked.constraints, checked.extension)


def check_program(program: Any) -> Program:
    """A program that a user may have built, with sparse matrices and vectors of the right size."""
    if not isinstance(program, Program) or not program.terms:
        raise InputError("program must be a Program with terms, such as estimator.program(z).")
    terms = []
    for term in program.terms:
        A, name = kept_sparse(term.A, f"Term {term.name!r}: A"), f"Term {term.name!r}"
        b, weights = (as_vector(v, A.shape[0], f"{name}: {k}") for k, v in
                      (("b", term.b), ("weights", term.weights)))  # fmt: skip
        require(weights >= 0, weights, f"{name}: weights", "zero or more")
        terms.append(Term(term.name, check_loss(term.loss), A, b, weights))
    widths = {term.A.shape[1] for term in terms}
    if (given := program.constraints) is not None:
        C = kept_sparse(given.C, "Constraints: C")
        widths.add(C.shape[1])
        given = Constraints(C, *limits((given.lower, given.upper), C.shape[0], "Constraints"))
    if len(widths) > 1:
        raise InputError(f"The program's matrices differ in their columns: {sorted(widths)}.")
    if len({term.name for term in terms}) < len(terms):
        raise InputError("Each of the program's terms needs a name of its own.")
    return Program(tuple(terms), given, program.extension)
