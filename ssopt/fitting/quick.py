"""Quick fits, which serve as starts and as evidence."""

from ssopt.arrays import Floats
from ssopt.errors import SolverError
from ssopt.fitting.fit import Fit
from ssopt.fitting.gauss_newton import gauss_newton
from ssopt.fitting.minimiser import Minimiser
from ssopt.fitting.stopping import Stop
from ssopt.fitting.window import QUADRATIC, Assembler, Frame, Window
from ssopt.formulation.losses import Huber, Loss
from ssopt.linalg.factor import RankError
from ssopt.models.base import Model
from ssopt.solvers.base import Solution
from ssopt.solvers.direct import Direct
from ssopt.solvers.handover import Relay


def _alone(model: Model, z: Floats, start: Floats | None = None) -> Window:
    """One frame, with none of the user's constraints."""
    x = model._initial_state(z) if start is None else start
    return Window(Assembler(model, None, None), [Frame(z, 0.0, x)])


def rough_fit(model: Model, z: Floats, start: Floats | None = None) -> Fit | None:
    return plain_fit(_alone(model, z, start))


def plain_fit(window: Window) -> Fit | None:
    return _attempt(window, QUADRATIC, 12)


def robust_fit(window: Window) -> Fit | None:
    return _attempt(window, Huber(3.0), 50)


def reweighted_fit(model: Model, z: Floats) -> Fit | None:
    """Near Huber's optimum. Unlike `robust_fit`, it soon gives up on readings that fit nothing."""
    window, relay = _alone(model, z), Relay(Direct())
    start, stop = Solution(window.guess()), Stop(1e-3, 20, model.net is not None)
    try:
        return gauss_newton(relay, window, Huber(3.0), start, stop, reweighting=True)
    except (SolverError, RankError):
        return None


def _attempt(window: Window, loss: Loss, limit: int) -> Fit | None:
    try:
        return Minimiser(Relay(Direct()), loss, window.model.net is not None, 1e-4, limit).minimise(
            window
        )
    except (SolverError, RankError):
        return None
