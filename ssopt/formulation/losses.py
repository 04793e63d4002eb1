"""Losses on a residual u measured in sigmas: what each must give, and the built-in ones."""

import copy
from typing import TYPE_CHECKING, Any, ClassVar, Literal, cast

import numpy as np
from scipy.special import ndtri

from ssopt.arrays import Floats, Ints, as_floats, require
from ssopt.errors import InputError, either

if TYPE_CHECKING:
    import cvxpy as cp

# Solvers have exact methods for the first four. A "weighted" loss is convex and gives its weight.
Form = Literal["quadratic", "huber", "absolute", "chebyshev", "weighted", "convex", "nonconvex"]

_DEFINITION = {"expression", "value", "weight"}
_SHORTCUTS = {"form", "reliance", "information"}
_NEAR_ZERO = 1e-12  # keeps a user's 0 / 0 away
_INLIER = 3.0  # sigmas
# Below this efficiency, too few residuals have a slope for the asymptotic variance to hold.
_LEAST_EFFICIENCY = 0.1
_PROBED_SIZES = np.r_[0.01, 0.1, np.arange(0.25, 6, 0.25), 6:13]  # sigmas


class Loss:
    """The base of all losses. A subclass gives one of two things, element by element.

    A convex loss gives `expression(u)`, in cvxpy atoms. If it also gives `weight(u)`, it needs
    no cvxpy to run. Any other loss gives `value(u)` and `weight(u)` for u > 0, and is minimised
    by re-weighting.

    `parameters` names the attributes that may hold one value per meter.
    """

    parameters: ClassVar[tuple[str, ...]] = ()
    # With no threshold, every reading is weighted down a little. Only a clear case is reported.
    suspect_beyond: ClassVar[float] = _INLIER

    def __init_subclass__(cls) -> None:
        """A subclass that redefines a loss must not inherit the rest of the old definition."""
        own = vars(cls).keys()
        stale = _SHORTCUTS.copy() if own & _DEFINITION else set()
        if own & {"expression", "value"}:
            stale |= _DEFINITION | {"_total", "slope_range", "weighted_cost"}
        for name in stale - own:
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
        return u * self.signed_weight(u)

    @property
    def convex(self) -> bool:
        return type(self).expression is not Loss.expression

    @property
    def form(self) -> Form:
        """What kind of loss this is. Solvers and loops go by that, and never by its class."""
        if not self.convex:
            return "nonconvex"
        return "convex" if type(self).weight is Loss.weight else "weighted"

    def convex_start(self) -> "Loss":
        """The convex loss from whose optimum re-weighting starts."""
        return Huber(1.345)

    def check_parameters(self) -> None:
        """Check the attributes, which a user may have assigned since."""

    def signed_weight(self, r: Floats) -> Floats:
        """The weights of signed residuals. A symmetric loss is only asked about u > 0."""
        size, form = np.maximum(np.abs(r), _NEAR_ZERO), self.form
        if form not in ("weighted", "convex"):
            return self.weight(size)
        even = self._is_even(np.shape(r))
        return self.weight(size if even else np.copysign(size, r)) * np.ones(np.shape(r))

    def weighted_cost(self, r: Floats, weights: Floats) -> float:
        return float(weights @ self.value(r if self.convex else np.abs(r)))

    def slope_range(self, r: Floats, radius: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest slope within `radius` of each residual."""
        step = np.maximum(radius, 1e-7 * np.abs(r))
        far_left, left, right, far_right = (self.value(r + k * step) for k in (-2, -1, 1, 2))
        return (left - far_left) / step, (far_right - right) / step

    def reliance(self, r: Floats) -> Floats:
        """How much each reading counts: 1 in full, 0 not at all.

        That is its weight, unless small residuals have less than 1, as in a dead zone. Then every
        inlier counts in full, and an outlier by how far its weight has fallen.
        """
        if not self.convex:
            return self.signed_weight(r)
        if self.form in ("weighted", "convex") and not self._starts_at_one(r.shape):
            edge = self.signed_weight(np.copysign(_INLIER, r))
            own = self.signed_weight(np.copysign(np.maximum(np.abs(r), _INLIER), r))
            return np.divide(own, edge, out=np.ones(r.shape), where=own < edge).clip(0, 1)
        return np.clip(self.signed_weight(r), 0, 1)

    def information(self, r: Floats) -> Floats:
        """The weights at which least squares would have this loss's variance."""
        if self.form not in ("weighted", "convex") or self._starts_at_one(r.shape):
            return self.reliance(r)
        return self.reliance(r) * self._efficiency(r.shape)

    def for_window(self, meters: int, frames: int) -> "Loss":
        """This loss on several frames of these meters."""
        tiled = copy.copy(self)
        vars(tiled).pop("_probed", None)
        for name in self.parameters:
            values = np.asarray(getattr(self, name))
            if values.shape not in ((), (meters,)):
                raise InputError(
                    f"{type(self).__name__}'s {name} must be a scalar or one value for each of "
                    f"the {meters} meters, but has shape {values.shape}."
                )
            if values.ndim:
                object.__setattr__(tiled, name, np.tile(values, frames))
        vars(tiled)["_probed"] = {}  # nobody changes the copy, so it may keep what is found
        return tiled

    def on_rows(self, rows: Ints) -> "Loss":
        """This loss on some of its rows."""
        varied = [name for name in self.parameters if np.ndim(getattr(self, name))]
        if not varied:
            return self
        fewer = copy.copy(self)
        for name in varied:
            object.__setattr__(fewer, name, np.asarray(getattr(self, name))[rows])
        return fewer

    def full_weight_within(self, rows: int) -> Floats | float | None:
        """Up to what size a residual seems to have the weight 1, so that nobody need ask.

        None if the loss must be asked about all its rows at once.
        """
        known = vars(self).get("_probed", {})
        if "within" not in known:
            known["within"] = self._probe_weights(rows) if self._is_separable(rows) else None
        return cast(Floats | float | None, known["within"])

    def _probe_weights(self, rows: int) -> Floats | float | None:
        within, full = np.zeros(rows), np.ones(rows, bool)
        for u in _PROBED_SIZES:
            full &= self.signed_weight(np.full(rows, u)) == 1
            if self.convex:
                full &= self.signed_weight(np.full(rows, -u)) == 1
            if not full.any():
                break
            within[full] = u
        return within if np.ptp(within) else float(within[0]) or None

    def _is_separable(self, rows: int) -> bool:
        """A user's loss may have values for each meter that are not among its `parameters`."""
        some, r = np.arange(rows - 1, 0, -2), np.resize(_PROBED_SIZES, rows)
        try:
            return np.array_equal(
                self.on_rows(some).signed_weight(r[some]), self.signed_weight(r)[some]
            )
        except Exception:
            return False

    def weight_fault(self, rows: int) -> str | None:
        """How the weight contradicts the value, if it does. A solver that went by it would err."""
        known = vars(self).get("_probed", {})
        for u in () if "fault" in known else (0.37, -1.3, 2.9, -11.0):
            low, high = self.slope_range(np.full(rows, u), np.full(rows, 1e-4))
            given = self.slope(np.full(rows, u))
            off = np.maximum(low - given, given - high) / (1 + np.abs(given))
            for i in np.flatnonzero(~(off <= 1e-5))[:1]:
                known.setdefault(
                    "fault",
                    f"{self!r}.weight must be rho'(u) / u, but at u = {u:g} it gives "
                    f"{given[i] / u:.4g} where the loss has {(low[i] + high[i]) / (2 * u):.4g}",
                )
        return cast(str | None, known.setdefault("fault", None))

    def _is_even(self, shape: tuple[int, ...]) -> bool:
        known = vars(self).get("_probed", {})
        if "even" not in known:
            sizes = (np.full(shape, u) for u in (0.3, 2.0, 30.0))
            known["even"] = all(np.allclose(self.value(u), self.value(-u)) for u in sizes)
        return bool(known["even"])

    def _starts_at_one(self, shape: tuple[int, ...]) -> bool:
        known = vars(self).get("_probed", {})
        if "one" not in known:
            known["one"] = all(self.signed_weight(np.full(shape, u)).min() > 0.99
                               for u in (-0.01, 0.01))  # fmt: skip
        return bool(known["one"])

    def _efficiency(self, shape: tuple[int, ...]) -> Floats:
        """E[u rho']^2 / E[rho'^2] under Gaussian noise (Huber, 1964, with Stein's identity)."""
        known = vars(self).get("_probed", {})
        if "efficiency" not in known:
            nodes = ndtri((np.arange(64) + 0.5) / 64)
            slopes = np.array([self.slope(np.full(shape, u)) for u in nodes])
            spread = np.maximum((slopes**2).sum(axis=0), 1e-300)
            known["efficiency"] = (nodes @ slopes) ** 2 / (nodes @ nodes * spread)
        if known["efficiency"].min() < _LEAST_EFFICIENCY:
            raise InputError(f"{self!r} has no error bars: it ignores most of the noise.")
        return np.asarray(known["efficiency"])

    def _total(self, r: "cp.Expression", weights: Floats) -> "cp.Expression":
        """The cost, as a cvxpy expression."""
        import cvxpy as cp

        each = self.expression(r)
        if not isinstance(each, cp.Expression) or each.shape != r.shape:
            raise InputError(f"{self!r}.expression must give one cvxpy value for each residual.")
        used = np.flatnonzero(weights)
        return weights @ each if len(used) == len(weights) else weights[used] @ each[used]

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

    form: Form = "quadratic"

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

    form: Form = "absolute"

    def expression(self, u: "cp.Expression") -> "cp.Expression":
        import cvxpy as cp

        return cp.abs(u)

    def value(self, u: Any) -> Floats:
        return np.abs(u) * 1.0

    def weight(self, u: Any) -> Floats:
        return 1 / np.maximum(np.abs(u), 1e-100)

    def slope_range(self, r: Floats, radius: Floats) -> tuple[Floats, Floats]:
        return np.where(r > radius, 1.0, -1.0), np.where(r < -radius, -1.0, 1.0)

    def information(self, r: Floats) -> Floats:
        """Under Gaussian noise, LAV's variance tends to pi/2 times that of least squares."""
        return np.full(r.shape, 2 / np.pi)


class Chebyshev(Absolute):
    """The largest |u| of all, in place of their sum."""

    form: Form = "chebyshev"

    def weighted_cost(self, r: Floats, weights: Floats) -> float:
        return float(np.max(weights * np.abs(r)))

    def reliance(self, r: Floats) -> Floats:
        return np.ones(r.shape)

    def information(self, r: Floats) -> Floats:
        raise InputError("Error bars are not known for the Chebyshev loss.")

    def _total(self, r: "cp.Expression", weights: Floats) -> "cp.Expression":
        import cvxpy as cp

        return cp.max(cp.abs(cp.multiply(weights, r)))


class _Thresholded(Loss):
    """A loss that is quadratic up to `a` sigmas: a scalar, or one value per meter."""

    parameters: ClassVar[tuple[str, ...]] = ("a",)
    suspect_beyond = 0.0

    def __init__(self, a: Any = 3.0) -> None:
        self.a = _threshold(a, "a")

    def check_parameters(self) -> None:
        self.a = _threshold(self.a, "a")

    def convex_start(self) -> Loss:
        return Huber(self.a)


class Huber(_Thresholded):
    """u^2 / 2 up to a, then a |u| - a^2 / 2. Also called quadratic-linear (QL)."""

    form: Form = "huber"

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
        Hampel.check_parameters(self)

    def check_parameters(self) -> None:
        super().check_parameters()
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


QUADRATIC, ABSOLUTE = Quadratic(), Absolute()
