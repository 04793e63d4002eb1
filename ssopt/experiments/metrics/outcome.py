"""Running any estimator over some frames, and taking what it gives as a `Result`."""

import inspect
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ssopt.arrays import Floats, Mask, as_floats
from ssopt.errors import InputError, notice
from ssopt.estimators.base import Estimator
from ssopt.estimators.clock import Clock
from ssopt.estimators.result import Result
from ssopt.experiments.metrics.causes import Found, found_by_frame
from ssopt.models.base import Model
from ssopt.models.measurements import Measurements

EVIDENCE = ("iterations", "objective", "optimality")


class Steps(list[Any]):
    """What `step` gave in each frame."""


@dataclass(frozen=True)
class Corrected:
    """What `run` gives, of an estimator that puts each frame's model right."""

    x: Floats
    weights: Mask
    flagged: Mask
    findings: pd.DataFrame
    models: list[Model]


@dataclass(eq=False, repr=False)
class Reported(Result):
    """The result of a user's estimator. `returned` is what `run` gave, or each `step`.

    By frame, it may have `findings`, and the `models` that its states are right for.
    """

    returned: Any = None
    findings: dict[int, Found] | None = None
    models: list[Model] | None = None
    evidence: dict[str, Floats] = field(default_factory=dict)

    @classmethod
    def blank(cls, model: Model, data: Measurements) -> "Reported":
        x, weights = np.full((len(data.z), model.n_states), np.nan), np.full(data.z.shape, np.nan)
        return cls(model, data.time, x, weights, np.full(len(x), np.nan), np.isnan(data.z))

    def take(self, frames: Any) -> Self:
        evidence = {name: values[frames] for name, values in self.evidence.items()}
        returned = self.returned
        if isinstance(returned, Steps):
            returned = Steps(returned[k] for k in np.arange(len(returned))[frames])
        taken = super().take(frames)
        return replace(taken, evidence=evidence, returned=returned, findings=None, models=None)

    def fill(self, frames: int | slice, answer: Any, wanted: frozenset[str], method: str) -> None:
        """Take the states, and whatever else is wanted and there."""
        x = as_floats(getattr(answer, "x", answer), f"What {method}(z) returns")
        if x.shape != (shape := self.x[frames].shape):
            raise InputError(f"{method}(z) must return states of shape {shape}, not {x.shape}.")
        for name in sorted(wanted & {"weights", "flagged", "std", *EVIDENCE}):
            if (given := _offered(answer, name)) is None:
                continue
            values, place = as_floats(given, f"The .{name} of {method}(z)"), self._place(name)
            if values.shape != (shape := place[frames].shape):
                raise InputError(
                    f"The .{name} of {method}(z) must have shape {shape}, not {values.shape}."
                )
            if name == "flagged" and not np.isin(values, (0, 1)).all():
                raise InputError(f"The .flagged of {method}(z) must be true or false.")
            place[frames] = values
        if "findings" in wanted and (table := getattr(answer, "findings", None)) is not None:
            own = np.atleast_1d(np.arange(len(self.x))[frames]).tolist()
            found = found_by_frame(table, len(own), f"the .findings of {method}(z)")
            self.findings = self.findings or {}
            self.findings.update(zip(own, found, strict=True))
        self.x[frames] = x

    def _place(self, name: str) -> Any:
        if name in EVIDENCE:
            return self.evidence.setdefault(name, np.full(len(self.x), np.nan))
        if name == "flagged" and self.flagged is None:
            self.flagged = np.zeros(self.weights.shape, bool)
        if name == "std" and self.std is None:
            self.std = np.full(self.x.shape, np.nan)
        return getattr(self, name)


def _offered(answer: Any, name: str) -> Any:
    with suppress(InputError):  # as from an `Estimate` that has no error bars
        if isinstance(answer, Result) and name in EVIDENCE:
            return answer.frames[name]
        found = getattr(answer, name, None)
        return None if callable(found) else found  # an array's std is a method
    return None


def estimates(
    estimator: Any,
    model: Model,
    data: Measurements,
    wanted: frozenset[str],
    describe: Callable[[BaseException], str],
) -> Result:
    """`wanted` names what is needed besides the states: some of it takes time or memory."""
    if hasattr(estimator, "run"):
        return _whole(estimator, model, data, wanted)
    result, gaps = Reported.blank(model, data), _gaps(data, estimator.step, "gap")
    result.returned = Steps([None] * len(data.z))
    for k, frame in enumerate(data.z):
        began, gap = time.perf_counter(), {} if gaps is None else {"gap": float(gaps[k])}
        try:
            try:
                answer = estimator.step(frame, **gap)
            finally:
                result.seconds[k] = time.perf_counter() - began
            result.fill(k, answer, wanted, "step")
            result.returned[k] = answer if "returned" in wanted else None
        except Exception as error:
            result.failures[k] = describe(error)
    return result


def _whole(estimator: Any, model: Model, data: Measurements, wanted: frozenset[str]) -> Result:
    result, ours = Reported.blank(model, data), isinstance(estimator, Estimator)
    timed, options = ours and data.elapsed is not None, dict[str, Any]()
    if not timed and (gaps := _gaps(data, estimator.run, "gaps")) is not None:
        options["gaps"] = gaps
    if "std" in wanted and ours and _takes(estimator.run, "error_bars"):
        options["error_bars"] = "states"
    began = time.perf_counter()
    answer = estimator.run(data if timed else data.z, **options)
    result.seconds[:] = (time.perf_counter() - began) / len(data.z)
    if isinstance(answer, Result) and (answer.x.shape, answer.weights.shape) == (
        result.x.shape,
        data.z.shape,
    ):
        return answer
    result.fill(slice(None), answer, wanted, "run")
    if np.shape(getattr(answer, "seconds", ())) == result.seconds.shape:
        result.seconds = as_floats(answer.seconds, "seconds")
    if isinstance(answer, Corrected):
        result.models = answer.models
    result.failures, result.returned = dict(getattr(answer, "failures", {})), answer
    return result


def _takes(method: Callable[..., Any], name: str) -> bool:
    with suppress(ValueError):  # compiled code may have no signature
        return name in inspect.signature(method).parameters
    return False


def _gaps(data: Measurements, method: Callable[..., Any], name: str) -> Floats | None:
    """The gaps between frames that have times, if the user's method has an argument for them."""
    if data.elapsed is None:
        return None
    gaps = Clock().gaps(data, 0.0)[1]
    if _takes(method, name):
        return gaps
    if (gaps != 1).any():
        notice(
            f"The frames are unevenly spaced, and this estimator is not told: to know, give its "
            f"method an argument {name}."
        )
    return None
