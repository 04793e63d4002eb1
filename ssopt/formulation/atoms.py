"""A program's terms and constraints in cvxpy atoms."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp

from ssopt.arrays import Floats
from ssopt.errors import InputError
from ssopt.formulation.losses import Loss, check_loss
from ssopt.formulation.terms import Constraints, Term, sides


def not_convex(name: str, loss: Loss) -> InputError:
    return InputError(f"Term {name!r}, with loss {loss!r}, is not convex by cvxpy's rules.")


def term_cost(name: str, loss: Loss, residual: cp.Expression, weights: Floats) -> cp.Expression:
    cost = loss._total(residual, weights) if check_loss(loss).convex else None
    if cost is None or not cost.is_convex():
        raise not_convex(name, loss)
    return cost


def total_cost(terms: Sequence[Term], residuals: Sequence[cp.Expression]) -> cp.Expression:
    costs = [term_cost(t.name, t.loss, r, t.weights) for t, r in zip(terms, residuals, strict=True)]
    return sum(costs[1:], start=costs[0])


def relation(side: int, value: cp.Expression, limit: Any) -> cp.Constraint:
    """The constraint for one of `sides`."""
    return value == limit if side == 0 else value <= limit if side == 1 else value >= limit


def relations(given: Constraints | None, x: cp.Expression) -> list[cp.Constraint]:
    if given is None:
        return []
    return [
        relation(side, given.C[rows] @ x, (given.upper if side == 1 else given.lower)[rows])
        for side, rows in enumerate(sides(given.lower, given.upper))
        if len(rows)
    ]
