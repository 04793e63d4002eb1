"""The public base of a moving horizon's process model."""

from typing import Any

from ssopt.arrays import Floats


class Dynamics:
    """x[k] = A x[k-1] + u + w, where w has the variance Q. All three are for one frame interval.

    They are read anew for each frame. Without a `Q`, the estimator's own is taken. A subclass may
    define any of these:

    predict(x, gap)   the next state, `gap` intervals on, in place of A and u; it may be nonlinear
    jacobian(x, gap)  its derivative, dense or sparse; by differences if there is none
    variance(gap)     that of w over the whole gap, in place of `gap` times Q
    learn(estimate)   called after each frame, to change A, u, Q or anything else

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

    def learn(self, estimate: Any) -> None:
        """Take in the newest `Estimate`.

        It is called on a copy, which becomes the estimator's `dynamics`. The object that you gave
        stays as it was, and each `run` or `reset` starts from it again.
        """


_DEFAULTS = vars(Dynamics)


def defines(dynamics: Dynamics, method: str) -> bool:
    return getattr(getattr(dynamics, method), "__func__", None) is not _DEFAULTS[method]
