"""Quick fits, which serve as starts and as evidence."""

from ssopt.arrays import Floats
from ssopt.errors import SolverError
from ssopt.estimators.fit import Fit
from ssopt.estimators.minimiser import Minimiser
from ssopt.estimators.window import QUADRATIC, Assembler, Frame, Window
from ssopt.formulation.losses import Huber, Loss
from ssopt.linalg.factor import RankError
from ssopt.models.base import Model
from ssopt.solvers.direct import Direct
from ssopt.solvers.handover import Relay


def alone(model: Model, z: Floats, start: Floats | None = None) -> Window:
    """One frame, with none of the user's constraints."""
    x = model._initial_state(z) if start is None else start
    return Window(Assembler(model, None, None), [Frame(z, 0.0, x)])


def rough_fit(model: Model, z: Floats, start: Floats | None = None) -> Fit | None:
    return plain_fit(alone(model, z, start))


def plain_fit(window: Window) -> Fit | None:
    return _attempt(window, QUADRATIC, 12)


def robust_fit(window: Window) -> Fit | None:
    return _attempt(window, Huber(3.0), 50)


def _attempt(window: Window, loss: Loss, limit: int) -> Fit | None:
    try:
        return Minimiser(Relay(Direct()), loss, window.model.net is not None, 1e-4, limit).minimise(
            window
        )
    except (SolverError, RankError):
        return None
