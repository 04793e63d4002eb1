"""The public base of a moving horizon's process model."""

from typing import Any, NamedTuple

from ssopt.arrays import Floats
from ssopt.dynamics.noise import Precision
from ssopt.models.base import Model


class Forecast(NamedTuple):
    """What dynamics expect of the step into a frame, once they have seen its readings.

    u        is added to the prediction
    Q        the variance over the whole step, which may be a `Precision`
    prior    the predicted state's `Precision`, which becomes the sparse arrival cost
    doubted  a mask of readings that a rejecting loss leaves out of its start
    """

    u: Any = None
    Q: Any = None
    prior: Precision | None = None
    doubted: Any = None


class Dynamics:
    """x[k] = A x[k-1] + u + w, where w has the variance Q. All three are for one frame interval.

    They are read anew for each frame. Without a `Q`, the estimator's own is taken. A subclass may
    define any of these:

    predict(x, gap)   the next state, `gap` intervals on, in place of A and u; it may be nonlinear
    jacobian(x, gap)  its derivative, dense or sparse; by differences if there is none
    variance(gap)     that of w over the whole gap, in place of `gap` times Q
    forecast(...)     a `Forecast` of the step into a frame, from that frame's own readings
    learn(estimate)   called after each frame, to change A, u, Q or anything else
    report()          numbers by name, which become the frame's `learnt`

    Set `linear = True` if `predict` is affine in x, which spares Gauss-Newton.
    """

    A: Any = None
    u: Any = None
    Q: Any = None
    linear, check_jacobian = False, True

    def __init__(self, A: Any = None, u: Any = None, Q: Any = None) -> None:
        vars(self).update({k: v for k, v in {"A": A, "u": u, "Q": Q}.items() if v is not None})

    def predict(self, x: Floats, gap: float) -> Any:
        raise NotImplementedError

    def jacobian(self, x: Floats, gap: float) -> Any:
        raise NotImplementedError

    def variance(self, gap: float) -> Any:
        raise NotImplementedError

    def forecast(self, model: Model, z: Floats, x: Floats, gap: float, rate: float) -> Forecast:
        """For readings z. The last estimate leads to x, `gap` intervals on, by A and u.

        Phasors are found to turn by `rate` radians an interval, which is left to this forecast's
        u. It is called on the copy that then gets `learn`, and not for a first frame.
        """
        raise NotImplementedError

    def report(self) -> dict[str, float]:
        return {}

    def learn(self, estimate: Any) -> None:
        """Take in the newest `Estimate`.

        It is called on a copy, which becomes the estimator's `dynamics`. The object that you gave
        stays as it was, and each `run` or `reset` starts from it again.
        """


_DEFAULTS = vars(Dynamics)


def defines(dynamics: Dynamics, method: str) -> bool:
    return getattr(getattr(dynamics, method), "__func__", None) is not _DEFAULTS[method]
