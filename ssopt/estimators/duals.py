"""An estimate's duals, by name."""

from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Floats, sums
from ssopt.fitting.fit import Fit
from ssopt.fitting.limits import Limits
from ssopt.solvers.system import System


def multipliers(fit: Fit) -> Floats:
    """One for each constraint: positive at an upper limit, negative at a lower.

    They are those that the check proved, and not the solver's. The equalities' follow from them.
    """
    if fit.solution.extended is not None:
        return np.asarray(fit.solution.multipliers)
    system, y = System(fit.solved), fit.check.duals
    assert y is not None
    found = -y[system.m :] * ~system.equal
    if system.exact.any():
        system.factor.update(system.weights)
        found[system.exact] = system.factor.solve_with_multipliers(
            system.stack(y[: system.m], -found)
        )[1]
    return found + 0.0


def named_duals(fit: Fit) -> dict[str, Any]:
    """Those on the newest state, and then an extension's."""
    window, found = fit.window, {}
    model, limits, x = window.model, window.assembler.limits, fit.x
    held = model.equalities(x)
    if limits is not None or held is not None:
        values = multipliers(fit)[window.newest_constraints :]
        if isinstance(limits, Limits):
            own, values = values[: len(limits.rows)], values[len(limits.rows) :]
            every, n = sums(limits.rows, own, window.n + limits.general), window.n
            if limits.bounded:
                found["bounds"] = pd.Series(every[:n], model.state_labels())
            if limits.general:
                found["constraints"] = pd.Series(every[n:])
        if held is not None:
            name = "zero_injection" if model.net else "equalities"
            labels, count = model.equality_labels(), len(held[1])
            # A subclass or a stack may have more equalities than it has named.
            found[name] = pd.Series(values[:count], labels if len(labels or ()) == count else None)
    extended = fit.solution.extended
    for name, dual in extended.duals.items() if extended else ():
        found[f"extend: {name}" if name in found else name] = dual
    return found
