"""The random errors of readings."""

from typing import Any

import numpy as np

from ssopt.arrays import Floats, Mask, as_floats
from ssopt.errors import InputError, option, unknown
from ssopt.models.base import Model
from ssopt.models.meters import VOLTAGE_TYPES

NOISES = ("gaussian", "laplace", "student", "none")
OUTLIER_SIGMAS = 10.0
# Each effect draws from its own stream. A new one goes at the end, or every seed's data changes.
_STREAMS = ("drift", "noise", "outlier places", "wide outliers", "uniform outliers", "dropouts",
            "biases", "clocks")  # fmt: skip
Streams = dict[str, np.random.Generator]


def streams(seed: int) -> Streams:
    seeds = np.random.SeedSequence(seed).spawn(len(_STREAMS))
    return dict(zip(_STREAMS, map(np.random.default_rng, seeds), strict=True))


def white_noise(model: Model, frames: int, random: Streams, noise: str, dof: float) -> Floats:
    """Frames by meters, in sigmas."""
    shape, draw = (frames, model.n_meters), random["noise"]
    if not isinstance(noise, str) or noise not in NOISES:
        raise unknown("noise", noise, NOISES)
    errors: Floats
    if noise == "student":
        degrees = as_floats(dof, "dof")
        if degrees.ndim or not 2 < degrees < np.inf:
            raise InputError(f"dof must be above 2, for sigma to exist, not {dof!r}.")
        errors = draw.standard_t(degrees, shape) * np.sqrt(1 - 2 / degrees)
    elif noise == "laplace":
        errors = draw.laplace(0, np.sqrt(0.5), shape)
    else:
        errors = draw.standard_normal(shape) if noise == "gaussian" else np.zeros(shape)
    return errors if model.error_correlation is None else model.error_correlation.colour(errors)


def autoregressive(white: Floats, correlation: float, gaps: Floats) -> Floats:
    """Noise of the same variance, with this correlation between frames one interval apart."""
    errors = white.copy()
    for k, rho in enumerate(correlation ** gaps[1:], 1):
        errors[k] = rho * errors[k - 1] + np.sqrt(1 - rho**2) * white[k]
    return errors


def with_outliers(
    errors: Floats, model: Model, random: Streams, rate: float, sigmas: Any
) -> tuple[Floats, Mask]:
    """The errors with a share of them replaced, and which."""
    shape, sizes = errors.shape, None if sigmas is None else _sizes(sigmas)
    if not rate:
        return errors, np.zeros(shape, bool)
    uniform = random["uniform outliers"].uniform(-1, 1, shape)
    if sizes is None:
        on_voltage = model.meters is not None and model.meters.of_type(*VOLTAGE_TYPES)
        wide = random["wide outliers"].standard_normal(shape)
        large = OUTLIER_SIGMAS * np.where(on_voltage, wide, uniform)
    else:
        large = np.copysign(sizes[0] + np.abs(uniform) * (sizes[-1] - sizes[0]), uniform)
    hit = random["outlier places"].random(shape) < rate
    return np.where(hit, large, errors), hit


def _sizes(sigmas: Any) -> Floats:
    sizes = np.atleast_1d(as_floats(sigmas, "outlier_sigmas"))
    if sizes.shape not in ((1,), (2,)) or not 0 < sizes[0] <= sizes[-1] < np.inf:
        raise InputError(
            f"outlier_sigmas must be a size, or a range such as [5, 20], not {sigmas!r}."
        )
    return sizes


def share(value: Any, name: str) -> float:
    given = as_floats(value, name := option(name))
    if given.ndim or not 0 <= given <= 1:
        raise InputError(f"{name} must be a share from 0 to 1, such as 0.03, not {value!r}.")
    return float(given)
