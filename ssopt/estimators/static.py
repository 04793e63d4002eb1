"""Estimators in which one state explains the last `window` frames."""

from typing import Any, Literal, Unpack, cast

import numpy as np

from ssopt.arrays import Floats, Mask, as_positive, as_vector
from ssopt.diagnostics.bad_data import Cleaner
from ssopt.diagnostics.leverage import leverage_weights
from ssopt.dynamics.process import Given
from ssopt.errors import SolverError
from ssopt.estimators.base import Estimator
from ssopt.estimators.estimate import Estimate
from ssopt.estimators.memory import Memory, Seen
from ssopt.estimators.options import Options, choice
from ssopt.fitting.fit import Fit
from ssopt.fitting.window import Frame, Window
from ssopt.formulation.extension import Extension
from ssopt.formulation.losses import Absolute, Huber, Loss, Quadratic
from ssopt.formulation.terms import Constraints
from ssopt.linalg.factor import RankError
from ssopt.linalg.patterns import unit_rows
from ssopt.linalg.rank import free_columns, pinned_columns
from ssopt.models.base import Model, check_model
from ssopt.models.observing import determining_rows

_WANDER = 1e-6  # the variance a frame of a state that is taken to stand still


class MEstimator(Estimator):
    """Minimise the sum of `loss` over the residuals, in sigmas. See `Estimator` for the options."""

    def __init__(
        self, model: Model, loss: Loss | None = None, window: int = 1, **options: Unpack[Options]
    ) -> None:
        super().__init__(model, Huber(3.0) if loss is None else loss, window, **options)

    def _take_in_model(self) -> None:
        super()._take_in_model()
        self._partial: tuple[Mask, Mask, Any] | None = None

    def _wander(self, memory: Memory) -> float | None:
        return _WANDER if self.window > 1 else None

    def _window(self, memory: Memory, frame: Frame, given: Given, failed: bool = True) -> Window:
        past = [
            seen.frame.kept().turned(memory.rate, frame.time)
            for seen in memory.seen
            if seen.number > memory.number - self.window and (failed or seen.solved)
        ]
        return Window(self._assembler, [*past, frame])

    def _estimate(self, memory: Memory, frame: Frame, given: Given) -> tuple[Memory, Estimate]:
        window = self._window(memory, frame, given)
        try:
            estimate = self._solve_all_or_part(memory, window)
        except SolverError:  # for which an earlier frame that failed may be to blame
            fewer = self._window(memory, frame, given, failed=False)
            if len(fewer.frames) == len(window.frames):
                raise
            estimate = self._solve_all_or_part(memory, fewer)
        fit = estimate._fit
        rows = None if estimate._actions else fit.window.rows[-1]
        last = Frame(frame.model, frame.z, frame.time, fit.x, rows, probe=frame.probe)
        seen = self._seen(memory, last, True)
        return memory._replace(last=last, warm=self._is_warm(fit), seen=seen), estimate

    def _failed(self, memory: Memory, frame: Frame | None, given: Given) -> Memory:
        """The frame stays in the window: with the next one, it may well be observable."""
        return (
            memory
            if frame is None or frame.probe
            else memory._replace(seen=self._seen(memory, frame, False))
        )

    def _seen(self, memory: Memory, frame: Frame, solved: bool) -> tuple[Seen, ...]:
        return (*memory.seen, Seen(frame, memory.number, solved))[-max(1, self.window - 1) :]

    def _solve_all_or_part(self, memory: Memory, window: Window) -> Estimate:
        try:
            return self._solve(memory, window)
        except RankError as error:
            if self._unobservable != "nan":
                raise self._unobservable_error(memory, error.free, window.frames[-1].z) from None
            return self._solve_observable_part(memory, window)

    def _solve(self, memory: Memory, window: Window) -> Estimate:
        return Estimate(self._fit(memory, window))

    def _solve_observable_part(self, memory: Memory, window: Window) -> Estimate:
        """Fix just enough undetermined states where they stand. No fitted value changes by it."""
        present = window.present
        if self._partial is None or not np.array_equal(self._partial[0], present):
            rows = determining_rows(self.model, present, self._near())[0]
            self._partial = present, (free := free_columns(rows)), pinned_columns(rows, free)
        _, free, pinned = self._partial
        values, limits = window.guess()[pinned], self._assembler.limits
        pins = Constraints(unit_rows(pinned, window.n), values, values)
        try:
            held = Window(self._assembler, window.frames, pins=pins)
            extension = self._extend and held.program(held.guess(), self.loss).extension
            if limits is not None and abs(limits.C)[:, np.flatnonzero(free)].nnz:
                reason = " Bounds cannot apply to it."
            elif isinstance(extension, Extension) and extension.ties(free):
                reason = " The extension ties it to the rest: use unobservable='allow' for that."
            else:
                return self._solve(memory, held)._without(free)
        except RankError:
            reason = " The rest could not be estimated apart from it."
        error = self._unobservable_error(memory, free, window.frames[-1].z)
        error.args = (str(error).split(" Run ")[0] + reason,)
        raise error


class WLS(MEstimator):
    """Weighted least squares.

    With `bad_data`, while the largest normalised residual exceeds `bad_data_threshold`, that
    reading is corrected as in Chen (2017) ("correct") or left out ("remove", or True).
    """

    def __init__(
        self,
        model: Model,
        window: int = 1,
        *,
        bad_data: bool | Literal["correct", "remove"] = False,
        bad_data_threshold: float = 3.0,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(model, Quadratic(), window, **options)
        threshold = as_positive(bad_data_threshold, "bad_data_threshold")
        self._cleaner = None
        if bad_data:
            action = "remove" if bad_data is True else bad_data
            remove = choice("bad_data", action, "correct", "remove") == "remove"
            self._cleaner = Cleaner(threshold, remove)

    def _solve(self, memory: Memory, window: Window) -> Estimate:
        if self._cleaner is None:
            return super()._solve(memory, window)

        def refit(window: Window, before: Fit | None) -> Fit:
            warm = memory.warm if before is None else self._is_warm(before)
            return self._fit(memory._replace(warm=warm), window)

        fit, actions = self._cleaner.clean(window, refit)
        estimate = Estimate(fit, window.frames[-1].z, actions)
        estimate._cleaned = True
        return estimate


class LAV(MEstimator):
    """Least absolute value: minimise the sum of |residual| / sigma."""

    def __init__(self, model: Model, window: int = 1, **options: Unpack[Options]) -> None:
        super().__init__(model, Absolute(), window, **options)


class SHGM(MEstimator):
    """The Schweppe-Huber generalised M-estimator: the sum of w^2 huber(u / w).

    The row weight w, in `leverage_weights`, is below 1 for a leverage point. That is the same
    as lowering the meter's Huber threshold to a * w.
    """

    leverage_weights: Floats

    def __init__(
        self, model: Model, a: Any = 3.0, window: int = 1, **options: Unpack[Options]
    ) -> None:
        check_model(model)
        a = as_vector(a, model.n_meters, "a", infinite=True)
        super().__init__(model, Huber(a), window, **options)

    def _take_in_model(self) -> None:
        super()._take_in_model()
        model, loss, x = self.model, cast(Huber, self.loss), self._near()
        weights = leverage_weights(model.whitened_rows(model.checked_measure(x), x).A)
        weights.flags.writeable = False
        loss.a = loss.a / vars(self).get("leverage_weights", 1.0) * weights
        vars(self)["leverage_weights"] = weights
