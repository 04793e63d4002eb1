"""Estimators in which one state explains the last `window` frames."""

from typing import Any, Literal, NamedTuple, Unpack, cast

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Mask, as_positive, as_vector, compact
from ssopt.diagnostics import misfit
from ssopt.diagnostics.bad_data import Cleaner
from ssopt.diagnostics.leverage import leverage_weights
from ssopt.diagnostics.observability import Observability
from ssopt.dynamics.rotation import Rotation
from ssopt.errors import SolverError
from ssopt.estimators.base import Estimator
from ssopt.estimators.estimate import Estimate
from ssopt.estimators.options import Options, choice
from ssopt.fitting.window import Frame, Window
from ssopt.formulation.losses import Absolute, Huber, Loss, Quadratic
from ssopt.formulation.program import Constraints
from ssopt.linalg.factor import RankError
from ssopt.linalg.rank import pinned_columns
from ssopt.models.base import Model, check_model


class _Seen(NamedTuple):
    frame: Frame
    number: int
    solved: bool


class MEstimator(Estimator):
    """Minimise the sum of `loss` over the residuals, in sigmas. See `Estimator` for the options."""

    def __init__(
        self, model: Model, loss: Loss | None = None, window: int = 1, **options: Unpack[Options]
    ) -> None:
        super().__init__(model, Huber(3.0) if loss is None else loss, window, **options)

    def reset(self) -> None:
        super().reset()
        self._recent: tuple[_Seen, ...] = ()

    def _take_in_model(self) -> None:
        super()._take_in_model()
        self._partial: tuple[Mask, Mask, Any] | None = None

    def _wander(self) -> float | None:
        return 1e-6 if self.window > 1 else None

    def _window(
        self, frame: Frame, rotation: Rotation | None, count: int, failed: bool = True
    ) -> Window:
        past = [
            self._turned(seen.frame, frame.time, rotation)
            for seen in self._recent
            if seen.number > count - self.window and (failed or seen.solved)
        ]
        return Window(self._assembler, [*past, frame])

    def _estimate(self, z: Floats, now: float) -> Estimate:
        """A frame that fails stays in the window: with the next one, it may well be observable."""
        frame, solved = self._new_frame(z, now, self._rotation), False
        try:
            window = self._window(frame, self._rotation, self._count)
            try:
                estimate = self._solve_all_or_part(window)
            except SolverError:
                # Unless it is what no solver can take.
                fewer = self._window(frame, self._rotation, self._count, failed=False)
                if len(fewer.frames) == len(window.frames):
                    raise
                estimate = self._solve_all_or_part(fewer)
            rows = None if estimate._actions else estimate._fit.window.rows[-1]
            frame, solved = Frame(z, now, estimate._x, rows), True
            self._frames = (frame,)
        finally:
            seen = *self._recent, _Seen(frame, self._count, solved)
            self._recent = seen[-max(1, self.window - 1) :]
        return estimate

    def _solve_all_or_part(self, window: Window) -> Estimate:
        try:
            return self._solve(window)
        except RankError as error:
            if self._unobservable != "nan":
                raise self._unobservable_error(error.free, window.frames[-1].z) from None
            return self._solve_observable_part(window)

    def _solve(self, window: Window) -> Estimate:
        return Estimate(self._fit(window))

    def _solve_observable_part(self, window: Window) -> Estimate:
        """Fix just enough undetermined states where they stand. No fitted value changes by it."""
        present = window.present
        if self._partial is None or not np.array_equal(self._partial[0], present):
            analysis = Observability(self.model, present)
            self._partial = present, analysis._free, pinned_columns(analysis._A, analysis._free)
        _, free, pinned = self._partial
        values, limits = window.guess()[pinned], self._assembler.limits
        C = compact(sp.eye_array(window.n, format="csr")[pinned])
        pins = Constraints(C, values, values)
        try:
            if limits is None or not abs(limits.C)[:, np.flatnonzero(free)].nnz:
                return self._solve(Window(self._assembler, window.frames, pins=pins))._without(free)
            reason = " Bounds cannot apply to it."
        except RankError:
            reason = " The rest could not be estimated apart from it."
        error = self._unobservable_error(free, window.frames[-1].z)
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

    def _solve(self, window: Window) -> Estimate:
        if self._cleaner is None:
            return super()._solve(window)
        fit, actions = self._cleaner.clean(window, self._fit)
        estimate, z = Estimate(fit, window.frames[-1].z, actions), window.frames[-1].z
        present = np.count_nonzero(~np.isnan([frame.z for frame in window.frames]))
        if len(actions) > max(3, 0.15 * present) and self.model.net:
            self._warnings.once(
                "misfit",
                lambda: (
                    f"{len(actions)} of {present} readings were taken for bad, which is too many "
                    f"to trust the rest. {misfit.describe(self.model, z, estimate._x)}"
                ),
            )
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
        model, loss, x = self.model, cast(Huber, self.loss), self.model._generic_state()
        weights = leverage_weights(model._linearise(model.measure(x), x).A)
        weights.flags.writeable = False
        loss.a = loss.a / vars(self).get("leverage_weights", 1.0) * weights
        vars(self)["leverage_weights"] = weights
