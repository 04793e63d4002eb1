"""The conditions of optimality in conic form, measured here and not by the solver."""

from typing import NamedTuple

import numpy as np

from ssopt.arrays import Floats, shrink, sums, transposed, with_values
from ssopt.formulation.conic import Conic
from ssopt.solvers.conic.cones import outside
from ssopt.solvers.conic.scaling import Scaling

_ROUNDING = 1e-12  # of the sizes that a sum adds up


class Certificate(NamedTuple):
    """All in sigmas, except that `violation` is in the constraints' own units.

    primal  the largest breach of a cone
    dual    the Lagrangian's largest derivative, or a dual's breach of its cone
    gap     how far the objective can be above the optimum
    size    what that is measured against: the objective, kept between the number of readings and
            its root, so that neither a wild reading nor exact ones distort it
    """

    primal: float
    dual: float
    gap: float
    size: float
    violation: float

    @property
    def optimality(self) -> float:
        worst = np.max([self.primal, self.dual, self.gap / self.size])
        return float(worst) if worst >= 0 else np.inf

    @property
    def words(self) -> str:
        if self.primal == self.optimality:
            return f"a constraint is off by {self.violation:.1e}"
        if self.dual == self.optimality:
            return f"its optimality residual is {self.dual:.1e}"
        return f"its duality gap is {self.gap:.1e}"


def certificate(
    conic: Conic,
    y: Floats,
    z: Floats,
    scaling: Scaling,
    weakness: Floats,
    readings: int,
    spared: bool = False,
) -> Certificate:
    """Of an answer to a scaled form. If `spared`, rounding error is allowed."""
    cones, Py, owner = conic.cones, conic.P @ y, conic.cones.owner
    objective = float(y @ (Py / 2 + conic.q)) + conic.offset
    size, gradient = min(max(abs(objective), readings**0.5), readings), Py + conic.q
    if not len(z) and not spared:
        return Certificate(0.0, np.abs(gradient * weakness).max(initial=0), 0.0, size, 0.0)
    s = np.minimum(conic.b, 1e300) - conic.A @ y
    gradient += transposed(conic.A) @ z
    count = owner[-1] + 1 if len(z) else 0
    breach, slack = outside(cones, s), np.abs(sums(owner, s * z, count))
    violation = (breach[owner] / scaling.rows).max(initial=0)
    if spared:
        P, A = (with_values(M, np.abs(M.data)) for M in (conic.P, conic.A))
        sizes = P @ np.abs(y) + np.abs(conic.q) + transposed(A) @ np.abs(z)
        gradient, lost = shrink(gradient, _ROUNDING * sizes), _ROUNDING * (A @ np.abs(y))
        breach = shrink(breach, sums(owner, lost, count))
        slack = shrink(slack, sums(owner, lost * np.abs(z), count))
    primal = (breach[owner] * scaling.strictness / scaling.rows).max(initial=0)
    dual = np.max(
        [np.abs(gradient * weakness).max(initial=0), outside(cones, z, dual=True).max(initial=0)]
    )
    return Certificate(primal, dual, slack.sum(), size, violation)
