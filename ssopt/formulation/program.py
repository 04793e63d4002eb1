"""The convex program that every estimator states.

minimise    the sum over terms of  weights . loss(b - A x)
subject to  lower <= C x <= upper
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ssopt.arrays import Floats, as_vector, kept_sparse, limits, require
from ssopt.errors import InputError
from ssopt.formulation.conic import Need
from ssopt.formulation.extension import Extender, Extension
from ssopt.formulation.losses import check_loss
from ssopt.formulation.setting import Setting
from ssopt.formulation.splice import Parts, Splice, needs
from ssopt.formulation.terms import Constraints, Term

if TYPE_CHECKING:
    import cvxpy as cp


@dataclass(frozen=True, eq=False)
class Program:
    """Terms and constraints, as plain data. `extension` holds a user's cvxpy parts."""

    terms: tuple[Term, ...]
    constraints: Constraints | None = None
    extension: Extension | None = None

    def __post_init__(self) -> None:
        if callable(function := self.extension):  # as in a program that a user has built
            plain = check_program(Program(self.terms, self.constraints))
            setting = Setting(np.zeros(plain.size), [plain.terms[0].b])
            terms, extension = Extender(function)(plain.terms, setting)
            vars(self).update(terms=terms, constraints=plain.constraints, extension=extension)

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return int(self.terms[0].A.shape[1])

    def objective(self, x: Floats) -> float:
        """The sum of the terms at x. An extension's penalties are not in it."""
        return sum(term.cost(x) for term in self.terms)

    def to_cvxpy(self) -> "cp.Problem":
        """The program in cvxpy atoms. Its unknowns are `problem.var_dict["x"]`."""
        from ssopt.formulation.definition import define

        checked = check_program(self)
        return define(checked.terms, checked.constraints, checked.extension)

    def write(self, path: str | Path) -> None:
        """Write it as an MPS file, in which its unknowns are the columns x0, x1 and so on."""
        from ssopt.formulation.mps import write_mps

        checked = check_program(self)
        parts = Parts.of(checked.terms, checked.constraints, checked.extension)
        write_mps(Splice(parts, lifted=True).conic(parts, np.zeros(self.size)), self.size, path)

    @cached_property
    def needs(self) -> set[Need]:
        """What its extension makes it ask of a solver; nothing, if it has none."""
        if self.extension is None:
            return set()
        return needs(self.terms, self.constraints, self.extension)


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
    if program.extension is None:
        return Program(tuple(terms), given)
    chosen, extension = program.extension.on(terms)
    return Program(chosen, given, extension)
