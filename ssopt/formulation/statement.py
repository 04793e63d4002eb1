"""A program in cvxpy atoms: its definition, and the place where a researcher extends it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from ssopt.arrays import Floats
from ssopt.errors import InputError, unknown
from ssopt.formulation.losses import check_loss
from ssopt.formulation.terms import Constraints, Term


class Statement:
    """What an estimator's `extend` function is given, and changes in place.

    x          all the unknowns: one state after another
    states     the state at each frame of the window, oldest first; the last is the estimate
    readings   the window's readings, frames by meters, with 0 for a missing one
    residuals  by term, its residuals in sigmas as one flat vector; replace one to change it
    losses     by term, its loss; replace one with any convex loss

    The terms are "measurement" and, in a moving horizon, "process" and "arrival".
    """

    states: list[cp.Expression]
    readings: Floats

    def __init__(
        self, terms: Sequence[Term], x: cp.Expression, residuals: list[cp.Expression]
    ) -> None:
        self.x, self.states = x, [x]
        self.residuals = {t.name: r for t, r in zip(terms, residuals, strict=True)}
        self.losses = {term.name: term.loss for term in terms}
        self._terms = terms
        self.variables: dict[str, cp.Variable] = {}
        self._penalties: list[cp.Expression] = []
        self._constraints: list[cp.Constraint] = []

    def variable(self, name: str, shape: int | tuple[int, ...] = (), **signs: bool) -> cp.Variable:
        """A new unknown, whose value comes back as `estimate.variables[name]`."""
        if name in self.variables or name == "x":
            raise InputError(f"The variable name {name!r} is taken.")
        self.variables[name] = cp.Variable(shape, name=name, **signs)
        return self.variables[name]

    def penalise(self, name: str, cost: cp.Expression) -> None:
        """Add a convex scalar to the objective."""
        if not isinstance(cost, cp.Expression):
            raise InputError(f"Penalty {name!r} must be a cvxpy expression, not {cost!r}.")
        if cost.size != 1:
            raise InputError(f"Penalty {name!r} has shape {cost.shape}. Sum it to a scalar.")
        if not cost.is_convex():
            raise InputError(f"Penalty {name!r} is not convex by cvxpy's rules (DCP).")
        self._penalties.append(cp.sum(cost))

    def constrain(self, name: str, *constraints: cp.Constraint) -> None:
        """Add convex constraints."""
        for constraint in constraints:
            if not isinstance(constraint, cp.Constraint):
                raise InputError(f"Constraint {name!r} is not a cvxpy constraint: {constraint!r}.")
            if not constraint.is_dcp():
                raise InputError(f"Constraint {name!r} is not convex by cvxpy's rules (DCP).")
        self._constraints += constraints

    def problem(self, constraints: Iterable[cp.Constraint], extension: "Extension") -> cp.Problem:
        if extension is not None:
            try:
                extension(self)
            except InputError:
                raise
            except (ValueError, KeyError) as error:  # mostly cvxpy's, on shapes that do not match
                terms = ", ".join(f"{t.name!r} {t.weights.shape}" for t in self._terms)
                raise InputError(
                    f"The extend function raised {type(error).__name__}: {error}. "
                    f"The terms are {terms}, and x has shape {self.x.shape}."
                ) from error
        names = [term.name for term in self._terms]
        for name in (self.residuals.keys() | self.losses.keys()).difference(names):
            # A window of one frame has no process term, and an extension need not know that.
            if name in self.residuals or name not in ("process", "arrival"):
                raise unknown("term", name, names)
        costs = [self._cost(term.name, term.weights) for term in self._terms]
        objective = sum(costs[1:] + self._penalties, start=costs[0])
        return cp.Problem(cp.Minimize(objective), [*constraints, *self._constraints])

    def _cost(self, name: str, weights: Floats) -> cp.Expression:
        residual, loss = self.residuals[name], check_loss(self.losses[name])
        if not isinstance(residual, cp.Expression) or residual.shape != weights.shape:
            raise InputError(
                f"The residual of term {name!r} must be a cvxpy expression of shape "
                f"{weights.shape}, not {getattr(residual, 'shape', residual)}."
            )
        cost = loss._total(residual, weights) if loss.convex else None
        if cost is None or not cost.is_convex():
            raise InputError(f"Term {name!r}, with loss {loss!r}, is not convex by cvxpy's rules.")
        return cost


Extension = Callable[[Statement], None] | None


def sides(lower: Floats, upper: Floats) -> list[np.ndarray]:
    """The rows that are equalities, that have an upper limit, and that have a lower one."""
    equal = lower == upper
    masks = equal, np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    return [np.flatnonzero(mask) for mask in masks]


def relation(side: int, value: cp.Expression, limit: Any) -> cp.Constraint:
    """The constraint for one of `sides`."""
    return value == limit if side == 0 else value <= limit if side == 1 else value >= limit


def state_plainly(
    terms: Sequence[Term], given: Constraints | None, extension: Extension
) -> cp.Problem:
    x = cp.Variable(terms[0].A.shape[1], name="x")
    constraints = []
    if given is not None:
        for side, rows in enumerate(sides(given.lower, given.upper)):
            if len(rows):
                limit = given.upper if side == 1 else given.lower
                constraints.append(relation(side, given.C[rows] @ x, limit[rows]))
    return Statement(terms, x, [t.b - t.A @ x for t in terms]).problem(constraints, extension)
