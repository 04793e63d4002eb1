"""Quick fits, which serve as starts and as evidence."""

import numpy as np

from ssopt.arrays import Floats
from ssopt.errors import SolverError
from ssopt.fitting.fit import Fit
from ssopt.fitting.gauss_newton import gauss_newton
from ssopt.fitting.minimiser import Minimiser
from ssopt.fitting.stopping import Stop
from ssopt.fitting.window import Assembler, Frame, Window
from ssopt.formulation.losses import QUADRATIC, Huber, Loss
from ssopt.linalg.factor import RankError
from ssopt.models.base import Model
from ssopt.solvers.base import Solution
from ssopt.solvers.direct import Direct
from ssopt.solvers.handover import Relay


def alone(model: Model, z: Floats, start: Floats | None = None) -> Window:
    """One frame, with none of the user's constraints."""
    x = model.initial_state(z) if start is None else start
    x = np.array(model.flat_state(), float) if x is None else x
    return Window(Assembler(model), [Frame(model, z, 0.0, x)])


def quick_fit(window: Window, loss: Loss = QUADRATIC) -> Fit | None:
    limit = 12 if loss.form == "quadratic" else 50
    try:
        return Minimiser(Relay(Direct()), loss, window.model.per_unit, 1e-4, limit).minimise(window)
    except (SolverError, RankError):
        return None


def reweighted_fit(window: Window) -> Fit | None:
    """Near Huber's optimum. Unlike `quick_fit`, it soon gives up on readings that fit nothing."""
    start, stop = Solution(window.guess()), Stop(1e-3, 20, window.model.per_unit)
    try:
        return gauss_newton(Relay(Direct()), window, Huber(3.0), start, stop, reweighting=True)
    except (SolverError, RankError):
        return None
