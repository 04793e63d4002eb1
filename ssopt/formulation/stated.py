"""An extension, stated on placeholders for the unknowns and the residuals.

So cvxpy never sees a Jacobian or a weight, which as Parameters would compile in quadratic memory.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats
from ssopt.errors import InputError
from ssopt.formulation.atoms import term_cost
from ssopt.formulation.compiled import Compiled
from ssopt.formulation.losses import QUADRATIC, Loss
from ssopt.formulation.setting import Setting
from ssopt.formulation.statement import Additions, Call
from ssopt.formulation.terms import Term
from ssopt.formulation.translation import Translation

_NOT_ARRAYS = (
    " Under compiled(), readings, present and point are cvxpy Parameters with no value yet: use "
    "cvxpy's operations on them and not numpy's, or leave compiled() out."
)
_ELEMENTWISE = (cp.constraints.Equality, cp.constraints.Inequality, cp.Zero, cp.NonNeg)


def convex_loss(term: Term) -> Loss:
    """The loss that an extension sees: re-weighting solves least squares."""
    return term.loss if term.loss.convex else QUADRATIC


def called(
    function: Callable[[Any], None],
    terms: Sequence[Term],
    setting: Setting,
    x: cp.Expression,
    residuals: Sequence[cp.Expression],
) -> tuple[Additions, dict[str, cp.Parameter]]:
    """What the function adds and, if it is compiled, the Parameters that it was given."""
    numbers, parameters, advice = setting.numbers(terms[0].weights), {}, ""
    if isinstance(function, Compiled):
        advice = _NOT_ARRAYS
        parameters = {
            name: cp.Parameter(value.shape, name=name, nonneg=value.dtype == bool)
            for name, value in numbers.items()
        }
    named = {term.name: r for term, r in zip(terms, residuals, strict=False)}
    losses = {term.name: convex_loss(term) for term in terms}
    call = Call(function, x, named, losses, setting, parameters or numbers, advice)
    additions = call.additions()
    additions.residuals = {name: additions.residuals[name] for name in named}
    meters, frames = len(terms[0].b) // len(setting.z), len(setting.z)
    if (loss := additions.losses.get(terms[0].name)) is not None and frames > 1:
        sizes = {np.size(getattr(loss, name)) for name in loss.parameters}
        if sizes - {1} == {meters}:
            additions.losses[terms[0].name] = loss.for_window(meters, frames)
    return additions, parameters


class Stated:
    """`changed` has the residuals that the extension replaced, by the term's number.

    It is `idle` if it did no more than replace losses. `own` are the extension's variables, and
    `given` its Parameters other than the statement's.
    """

    def __init__(
        self, function: Callable[[Any], None], terms: Sequence[Term], setting: Setting
    ) -> None:
        self.x = cp.Variable(terms[0].A.shape[1], name="x")
        self.residuals = [cp.Variable(len(t.b), name=f"{t.name} residual") for t in terms]
        additions, self.parameters = called(function, terms, setting, self.x, self.residuals)
        self.additions, self._losses = additions, [convex_loss(term) for term in terms]
        pairs = enumerate(zip(additions.residuals.values(), self.residuals, strict=True))
        self.changed = {k: new for k, (new, old) in pairs if new is not old}
        self.constraints = [each for _, each in additions.constraints]
        parts = [(f"the residual of term {terms[k].name!r}", r) for k, r in self.changed.items()]
        parts += [(f"penalty {name!r}", cost) for name, cost in additions.penalties]
        parts += [(f"constraint {name!r}", each) for name, each in additions.constraints]
        self.idle = not parts

        ours = {v.id for v in (self.x, *self.residuals)} | {p.id for p in self.parameters.values()}
        own = {v.id: v for _, part in parts for v in part.variables() if v.id not in ours}
        given = {p.id: p for _, part in parts for p in part.parameters() if p.id not in ours}
        self.own, self.given = list(own.values()), list(given.values())
        for name in (name for name, v in additions.variables.items() if v.id not in own):
            raise InputError(f"Variable {name} is in no term, penalty or constraint.")
        self.curved = [k for k, residual in self.changed.items() if not residual.is_affine()]
        for k in self.curved:
            loss = additions.losses.get(terms[k].name, self._losses[k])
            term_cost(terms[k].name, loss, self.changed[k], terms[k].weights)
        for what, part in parts if self.parameters else ():
            if not part.is_dcp(dpp=True):
                raise InputError(
                    f"The extension cannot be compiled: {what} is not affine in its Parameters "
                    "(cvxpy's DPP rules), as with a product of two or a division by one. Work that "
                    "number out in numpy and give it as one Parameter, or leave compiled() out."
                )

    def suits(self, terms: Sequence[Term]) -> bool:
        """Whether it holds for terms of the same shapes with these losses."""
        if not (self.additions.reads_losses or self.curved):
            return True
        return all(convex_loss(t) is loss for t, loss in zip(terms, self._losses, strict=True))

    @cached_property
    def translation(self) -> Translation:
        """A residual that is not affine is bounded by a variable, which the loss presses on it."""
        outputs, constraints = dict(self.changed), list(self.constraints)
        for k in self.curved:
            residual, outputs[k] = outputs[k], cp.Variable(outputs[k].size)
            above = residual.is_convex()
            constraints.append(outputs[k] >= residual if above else outputs[k] <= residual)
        cost = sum(cost for _, cost in self.additions.penalties)
        inputs = [self.x, *self.residuals]
        return Translation(cost, constraints, inputs, list(outputs.values()), bool(self.parameters))

    def breaches(self) -> Floats:
        """How far its constraints are broken at the variables' values; one number for a cone."""
        each = (
            np.ravel(c.residual) if isinstance(c, _ELEMENTWISE) else [np.max(c.violation())]
            for c in self.constraints
        )
        return np.concatenate([np.zeros(0), *each])

    def prices(self) -> Floats:
        """The size of the dual that goes with each of `breaches`. A finite set has none."""
        each = (
            np.abs(np.broadcast_to(c.dual_value, c.shape)).ravel()
            if isinstance(c, _ELEMENTWISE)
            else [sum(np.abs(y.value).sum() for y in c.dual_variables if y.value is not None)]
            for c in self.constraints
        )
        return np.concatenate([np.zeros(0), *each])

    def variables(self) -> dict[str, np.ndarray]:
        values = {name: variable.value for name, variable in self.additions.variables.items()}
        return {name: np.array(_dense(value)) for name, value in values.items()}

    def duals(self) -> dict[str, Any]:
        """By name; a list, where one name has several constraints."""
        found = {name: list(map(_dual, each)) for name, each in self.additions.named.items()}
        return {name: each[0] if len(each) == 1 else each for name, each in found.items()}


def _dense(value: Any) -> Any:
    return value.toarray() if sp.issparse(value) else value


def _dual(constraint: cp.Constraint) -> Any:
    """cvxpy turns x >= limit round, and so loses the sign that a lower limit has here."""
    if not isinstance(constraint, _ELEMENTWISE):
        return constraint.dual_value
    lower = isinstance(constraint, cp.NonNeg) or constraint.args[0].is_constant()
    return np.reshape(constraint.dual_value, constraint.shape) * (-1 if lower else 1)
