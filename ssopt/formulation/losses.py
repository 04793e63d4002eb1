"""Losses on a residual u measured in sigmas."""

import copy
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np

from ssopt.arrays import Floats, as_floats, require
from ssopt.errors import InputError, either

if TYPE_CHECKING:
    import cvxpy as cp


class Loss:
    """The base of all losses. A subclass gives one of two things, element by element.

    A convex loss gives `expression(u)`, in cvxpy atoms. Any other gives `value(u)` and
    `weight(u)` for u > 0, and is minimised by re-weighting.

    `parameters` names the attributes that may hold one value per meter.
    """

    parameters: ClassVar[tuple[str, ...]] = ()
    # With no threshold, every reading is weighted down a little. Only a clear case is reported.
    _suspect_beyond: ClassVar[float] = 3.0

    def __init_subclass__(cls) -> None:
        """A subclass that redefines a loss must not inherit the rest of the old definition."""
        own = vars(cls).keys()
        if own & {"expression", "value"}:
            for name in {"expression", "value", "weight", "_total", "_slopes"} - own:
                setattr(cls, name, vars(Loss)[name])

    def expression(self, u: "cp.Expression") -> "cp.Expression":
        """rho(u), for a vector of signed residuals."""
        raise InputError(f"{self!r} is not convex, so it has no cvxpy expression.")

    def value(self, u: Any) -> Floats:
        """rho(u)."""
        import cvxpy as cp

        values = self.expression(cp.Constant(np.ravel(u) * 1.0)).value
        return np.asarray(values).reshape(np.shape(u))

    def weight(self, u: Any) -> Floats:
        """rho'(u) / u, the weight that re-weighting gives a reading."""
        u = np.where(np.abs(u) < 1e-4, 1e-4, u)
        step = 1e-5 * np.abs(u)
        return (self.value(u + step) - self.value(u - step)) / (2 * step * u)

    def slope(self, u: Any) -> Floats:
        """rho'(u), the influence of a reading."""
        return u * self._weight(u)

    @property
    def convex(self) -> bool:
        return type(self).expression is not Loss.expression

    def convex_start(self) -> "Loss":
        """The convex loss from whose optimum re-weighting starts."""
        return Huber(1.345)

    def _validate(self) -> None:
        """Check the attributes, which a user may have assigned since."""

    def _weight(self, r: Floats) -> Floats:
        """The weights of signed residuals. An exact zero is kept from a user's 0 / 0."""
        return self.weight(r if self.convex else np.maximum(np.abs(r), 1e-12))

    def _cost(self, r: Floats, weights: Floats) -> float:
        return float(weights @ self.value(r if self.convex else np.abs(r)))

    def _total(self, r: "cp.Expression", weights: Floats) -> "cp.Expression":
        """The cost, as a cvxpy expression."""
        import cvxpy as cp

        each = self.expression(r)
        if not isinstance(each, cp.Expression) or each.shape != r.shape:
            raise InputError(f"{self!r}.expression must give one cvxpy value for each residual.")
        used = np.flatnonzero(weights)
        return weights @ each if len(used) == len(weights) else weights[used] @ each[used]

    def _slopes(self, r: Floats, radius: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest slope within `radius` of each residual."""
        step = np.maximum(radius, 1e-7 * np.abs(r))
        far_left, left, right, far_right = (self.value(r + k * step) for k in (-2, -1, 1, 2))
        return (left - far_left) / step, (far_right - right) / step

    def _tiled(self, meters: int, frames: int) -> "Loss":
        """This loss on several frames of these meters."""
        tiled = copy.copy(self)
        for name in self.parameters:
            values = np.asarray(getattr(self, name))
            if values.shape not in ((), (meters,)):
                raise InputError(
                    f"{type(self).__name__}'s {name} must be a scalar or one value for each of "
                    f"the {meters} meters, but has shape {values.shape}."
                )
            if values.ndim:
                object.__setattr__(tiled, name, np.tile(values, frames))
        return tiled

    def __repr__(self) -> str:
        values = (getattr(self, name) for name in self.parameters)
        shown = (f"<{np.size(v)} values>" if np.ndim(v) else f"{float(v):g}" for v in values)
        return f"{type(self).__name__}({', '.join(shown)})"


def check_loss(loss: Any) -> Loss:
    """The loss, if it is one and gives all that it must."""
    if not isinstance(loss, Loss):
        raise InputError(f"loss must be an instance such as losses.Huber(3), not {loss!r}.")
    if not loss.convex and (type(loss).value is Loss.value or type(loss).weight is Loss.weight):
        raise InputError(f"{loss!r} must define expression(u), or both value(u) and weight(u).")
    return loss


def _threshold(value: Any, name: str) -> Floats:
    name = either(f"threshold {name}", f"{name} in --thresholds")
    values = as_floats(value, name)
    require(values > 0, values, name, "positive")
    return values[()]


def _within(a: Floats, u: Any) -> Floats:
    """min(1, a / |u|), where a may be infinite and u zero."""
    return np.minimum(1.0, a / np.maximum(np.abs(u), 1e-100))


class Quadratic(Loss):
    """u^2 / 2: weighted least squares."""

    def expression(self, u: "cp.Expression") -> "cp.Expression":
        return u**2 / 2

    def value(self, u: Any) -> Floats:
        return np.square(u) / 2

    def weight(self, u: Any) -> Floats:
        return np.ones(np.shape(u))

    def _total(self, r: "cp.Expression", weights: Floats) -> "cp.Expression":
        import cvxpy as cp

        return cp.sum_squares(r if (weights == 1).all() else cp.multiply(np.sqrt(weights), r)) / 2


class Absolute(Loss):
    """|u|: least absolute value."""

    def expression(self, u: "cp.Expression") -> "cp.Expression":
        import cvxpy as cp

        return cp.abs(u)

    def value(self, u: Any) -> Floats:
        return np.abs(u) * 1.0

    def weight(self, u: Any) -> Floats:
        return 1 / np.maximum(np.abs(u), 1e-100)

    def _slopes(self, r: Floats, radius: Floats) -> tuple[Floats, Floats]:
        return np.where(r > radius, 1.0, -1.0), np.where(r < -radius, -1.0, 1.0)


class Chebyshev(Absolute):
    """The largest |u| of all, in place of their sum."""

    def _cost(self, r: Floats, weights: Floats) -> float:
        return float(np.max(weights * np.abs(r)))

    def _total(self, r: "cp.Expression", weights: Floats) -> "cp.Expression":
        import cvxpy as cp

        return cp.max(cp.abs(cp.multiply(weights, r)))


class _Thresholded(Loss):
    """A loss that is quadratic up to `a` sigmas: a scalar, or one value per meter."""

    parameters: ClassVar[tuple[str, ...]] = ("a",)
    _suspect_beyond = 0.0

    def __init__(self, a: Any = 3.0) -> None:
        self.a = _threshold(a, "a")

    def _validate(self) -> None:
        self.a = _threshold(self.a, "a")

    def convex_start(self) -> Loss:
        return Huber(self.a)


class Huber(_Thresholded):
    """u^2 / 2 up to a, then a |u| - a^2 / 2. Also called quadratic-linear (QL)."""

    def expression(self, u: "cp.Expression") -> "cp.Expression":
        import cvxpy as cp

        finite = np.isfinite(self.a)
        if not finite.any():
            return u**2 / 2
        if np.ndim(self.a) == 0:
            return cp.huber(u, cast(Any, float(self.a))) / 2
        # cvxpy's atom takes one threshold, so scale each residual to a threshold of 1.
        a = np.where(finite, self.a, 1.0)
        each = cp.multiply(a**2 / 2, cp.huber(cp.multiply(finite / a, u), 1))
        return each if finite.all() else each + cp.multiply(~finite / 2, u**2)

    def value(self, u: Any) -> Floats:
        inner = np.minimum(np.abs(u), self.a)
        return inner * (np.abs(u) - inner / 2)

    def weight(self, u: Any) -> Floats:
        return _within(self.a, u)


class QuadraticConstant(_Thresholded):
    """u^2 / 2 up to a, then a^2 / 2 (QC)."""

    def value(self, u: Any) -> Floats:
        return np.minimum(np.abs(u), self.a) ** 2 / 2

    def weight(self, u: Any) -> Floats:
        return (np.abs(u) <= self.a) * 1.0


class SquareRoot(_Thresholded):
    """u^2 / 2 up to a, then 2 a^1.5 sqrt|u| - 1.5 a^2 (SR)."""

    def value(self, u: Any) -> Floats:
        inner = np.minimum(np.abs(u), self.a)
        return 2 * inner**1.5 * np.sqrt(np.abs(u)) - 1.5 * inner**2

    def weight(self, u: Any) -> Floats:
        return _within(self.a, u) ** 1.5


class Hampel(_Thresholded):
    """Huber's loss up to b, then a slope that falls to zero at r. Also multiple-segment (MS)."""

    parameters = ("a", "b", "r")

    def __init__(self, a: Any = 3.0, b: Any = 4.0, r: Any = 5.0) -> None:
        self.a, self.b, self.r = a, b, r
        Hampel._validate(self)

    def _validate(self) -> None:
        super()._validate()
        self.b, self.r = _threshold(self.b, "b"), _threshold(self.r, "r")
        try:
            low, middle, high = np.broadcast_arrays(*np.atleast_1d(self.a, self.b, self.r))
        except ValueError:
            raise InputError("Thresholds a, b and r must have the same length.") from None
        for i in np.flatnonzero((low > middle) | (middle > high))[:1]:
            where = f" at meter {i}" if low.size > 1 else ""
            raise InputError(
                f"Thresholds must be in the order a <= b <= r, but{where} they are "
                f"a = {low.flat[i]:g}, b = {middle.flat[i]:g}, r = {high.flat[i]:g}."
            )

    def _fall(self, u: Floats) -> Floats:
        """How far u has gone from b (0) to r (1)."""
        b = np.minimum(self.b, u)
        return np.minimum((u - b) / np.maximum(self.r - b, 1e-100), 1.0)

    def value(self, u: Any) -> Floats:
        u = np.minimum(np.abs(u), self.r)
        inner = np.minimum(u, self.a)
        return inner * (u - inner / 2 - self._fall(u) * np.maximum(u - self.b, 0) / 2)

    def weight(self, u: Any) -> Floats:
        return _within(self.a, u) * (1 - self._fall(np.abs(u)))
