"""Quick fits, which serve as starts and as evidence."""

import numpy as np

from ssopt.arrays import Floats
from ssopt.errors import SolverError
from ssopt.estimators.fit import Fit
from ssopt.estimators.minimiser import Minimiser
from ssopt.estimators.window import QUADRATIC, Assembler, Frame, Window
from ssopt.formulation.losses import Huber, Loss
from ssopt.linalg.factor import RankError
from ssopt.models.ac import ACModel
from ssopt.models.base import Model
from ssopt.solvers.direct import Direct
from ssopt.solvers.session import Session


def rough_fit(model: Model, z: Floats) -> Fit | None:
    window = Window(Assembler(model, None, None), [Frame(z, 0.0, model._initial_state(z))])
    return _attempt(window, QUADRATIC, 12)


def robust_fit(window: Window) -> Fit | None:
    return _attempt(window, Huber(3.0), 50)


def _attempt(window: Window, loss: Loss, limit: int) -> Fit | None:
    try:
        return Minimiser(Session(Direct()), loss, 1e-4, limit).minimise(window)
    except (SolverError, RankError):
        return None


def default_start(model: Model, z: Floats) -> Floats:
    """A lone current magnitude fits a flow either way, so the other readings first say which."""
    if isinstance(model, ACModel) and len(model._ammeters):
        others = z.copy()
        others[model._ammeters] = np.nan
        if (fit := rough_fit(model, others)) is not None:
            return fit.solution.x
    return model._initial_state(z)
