"""A whole program in cvxpy, as a person would write it: its definition."""

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp

from ssopt.formulation.atoms import relations, total_cost
from ssopt.formulation.extension import Extension
from ssopt.formulation.stated import called
from ssopt.formulation.terms import Constraints, Term
from ssopt.linalg.patterns import unit_rows


def define(
    terms: Sequence[Term], given: Constraints | None, extension: Extension | None
) -> cp.Problem:
    x = cp.Variable(terms[0].A.shape[1], name="x")
    residuals, constraints = [term.b - term.A @ x for term in terms], relations(given, x)
    if extension is None:
        return cp.Problem(cp.Minimize(total_cost(terms, residuals)), constraints)

    own, first, free = extension.terms, extension.terms[0], extension.missing.free
    residuals[0] = first.b - first.A @ x
    if len(free):
        residuals[0] += unit_rows(free, len(first.b)).T @ cp.Variable(len(free), name="missing")
    additions, parameters = called(extension.function, own, extension.setting, x, residuals)
    for name, parameter in parameters.items():
        parameter.value = 1.0 * extension.numbers[name]
    residuals[: len(own)] = additions.residuals.values()
    residuals[0] = residuals[0] + (terms[0].b - first.b)
    counted = [
        replace(term, loss=extension.loss(term), weights=extension.weights(term)) for term in terms
    ]
    cost = sum((cost for _, cost in additions.penalties), start=total_cost(counted, residuals))
    return cp.Problem(cp.Minimize(cost), constraints + [each for _, each in additions.constraints])
