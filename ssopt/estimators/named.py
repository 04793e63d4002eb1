"""Estimators by the names that the command line and experiment specs use."""

import inspect
from typing import Any

from ssopt.errors import InputError, either, unknown
from ssopt.estimators.base import Estimator
from ssopt.estimators.moving import MHE, RMHE, Kalman
from ssopt.estimators.options import Options
from ssopt.estimators.relaxed import UNRELAXED, Relaxation
from ssopt.estimators.static import LAV, SHGM, WLS, MEstimator
from ssopt.formulation import losses
from ssopt.models.base import Model

_ESTIMATORS: dict[str, tuple[type[Estimator], type[losses.Loss] | None]] = {
    "wls": (WLS, None),
    "lav": (LAV, None),
    "chebyshev": (MEstimator, losses.Chebyshev),
    "huber": (MEstimator, losses.Huber),
    "ql": (MEstimator, losses.Huber),
    "qc": (MEstimator, losses.QuadraticConstant),
    "sr": (MEstimator, losses.SquareRoot),
    "hampel": (MEstimator, losses.Hampel),
    "ms": (MEstimator, losses.Hampel),
    "mestimator": (MEstimator, None),
    "shgm": (SHGM, losses.Huber),
    "mhe": (MHE, None),
    "rmhe": (RMHE, losses.Hampel),
    "kalman": (Kalman, None),
    "socp": (Relaxation, None),
    "sdp": (Relaxation, None),
}
NAMES = tuple(_ESTIMATORS)
_FLAGS = {"unobservable": "partial"}


def make_estimator(name: str, model: Model, **options: Any) -> Estimator:
    """The named estimator. It takes its class's options, and `thresholds`: [a] or [a, b, r]."""
    if not isinstance(name, str) or name.lower() not in _ESTIMATORS:
        raise unknown("estimator", name, NAMES)
    kind, loss = _ESTIMATORS[name.lower()]
    known = _options(name.lower())
    for option in sorted(options.keys() - known):
        takers = ", ".join(other for other in NAMES if option in _options(other))
        flag = _FLAGS.get(option, option.lower().replace("_", "-"))
        hint = f" A loss goes with {takers}." * (option == "loss")
        raise InputError(
            either(
                str(unknown(f"option of {name}", option, sorted(known))) + hint,
                f"--{flag} is for {takers}, not for {name}.",
            )
        )
    if "loss" in options and "thresholds" in options:
        raise InputError("Give a loss, or thresholds for the usual one, but not both.")
    if loss is not None and "loss" not in options:
        thresholds = options.pop("thresholds", None)
        if thresholds is None:
            thresholds = ()
        elif not isinstance(thresholds, tuple | list) or len(thresholds) != len(loss.parameters):
            raise InputError(
                either(
                    f"thresholds of {name} must be a list: {', '.join(loss.parameters)}.",
                    f"{name} takes --thresholds {','.join(loss.parameters).upper()}.",
                )
            )
        if kind is SHGM:
            return SHGM(model, *thresholds, **options)
        options["loss"] = loss(*thresholds)
    if kind is Relaxation:
        options["kind"] = name.lower()
    return kind(model, **options)


def _options(name: str) -> set[str]:
    kind, loss = _ESTIMATORS[name]
    own = set(inspect.signature(kind).parameters) - {"model", "options", "a"}
    known = own | set(Options.__annotations__)
    if loss is None:
        return known - {"kind", *UNRELAXED} if kind is Relaxation else known
    return known - ({"loss"} if kind is not RMHE else set()) | (
        {"thresholds"} if loss.parameters else set()
    )
