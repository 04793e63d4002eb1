"""`diagnose`, and what it gives."""

from dataclasses import replace
from html import escape
from typing import Any, ClassVar, Unpack

import numpy as np
import pandas as pd

from ssopt.arrays import Floats, Ints, Mask, as_count, as_positive
from ssopt.causes.corrections import Corrections
from ssopt.causes.evidence import Evidence
from ssopt.causes.explanation import Explanation, Linearised
from ssopt.causes.search import Search
from ssopt.causes.table import findings_table
from ssopt.diagnostics import misfit
from ssopt.diagnostics.residuals import ChiSquare, chi_square
from ssopt.errors import InputError, UnobservableError, listing, notice, option
from ssopt.estimators.estimate import Estimate
from ssopt.estimators.options import Options
from ssopt.estimators.static import WLS
from ssopt.grid.network import Network
from ssopt.linalg.factor import RankError
from ssopt.models.base import Model, check_model
from ssopt.models.frames import as_frames, checked_frame
from ssopt.models.measurements import Measurements
from ssopt.models.observing import unobservable_error

_MANY = 3  # bad meters in a frame


def diagnose(model: Model, z: Any, *, confidence: float = 0.99, limit: int = 20) -> "Diagnosis":
    """Why the readings do not fit: bad meters, wrong parameters, or a branch's wrong status.

    z           one frame, or many as an array or `Measurements`, which are used together
    confidence  the share of sound recordings that are to give no finding
    limit       the most findings in any one frame
    """
    check_model(model)
    check_options(confidence, limit)
    data = as_frames(model, z)
    times = (
        pd.RangeIndex(len(data.z), name="frame") if data.time is None else data.time.rename("time")
    )
    if not len(times):
        raise InputError("z has no frames.")
    for frame in data.z:
        checked_frame(model, frame)
    if model.net is not None and not model.net.keep_open and not model.net.closed.all():
        model = model.with_network(model.net.replace(keep_open=True))
    start, used = _start(model, data.z, times, confidence)
    search = Search(start, limit)
    before, after = (
        chi_square(s.cost, s.degrees, confidence) for s in (search.first, search.screen)
    )
    excess = max(after.statistic - after.threshold, 0.0)
    table = findings_table(search.explanation, [*search.findings.values()], excess, times[used])
    diagnosis, good = Diagnosis(table), data.z.copy()
    good[used] = np.where(search.explanation.bad, np.nan, good[used])
    diagnosis.readings = replace(data, meters=model.meters, z=good)
    diagnosis.before, diagnosis.after, diagnosis._times = before, after, times
    diagnosis._corrections = Corrections.of(search.explanation, used, len(times))
    if search.cut_short or not after.passed:
        notice(_doubt(diagnosis, search, limit))
    # A mistake in all readings of a kind passes for many bad meters.
    if search.cut_short or search.explanation.bad.sum(axis=1).max() > _MANY:
        worst = start.evidence.z[search.first.frame_costs.argmax()]
        if (mistake := misfit.likely_cause(model, worst)) is not None:
            notice(f"These findings may all have one source. {mistake}")
    return diagnosis


def check_options(confidence: Any = 0.99, limit: Any = 1) -> None:
    as_count(limit, option("limit"))
    if not as_positive(confidence, option("confidence")) < 1:
        raise InputError(f"{option('confidence')} must lie between 0 and 1, not {confidence:g}.")


def _start(model: Model, z: Floats, times: pd.Index, confidence: float) -> tuple[Explanation, Ints]:
    """The fit that assumes nothing wrong, and the frames that it has: the observable ones."""

    def unfitted(z: Floats) -> Explanation:
        shared = np.array([unknown.value for unknown in model.extra_unknowns])
        blank = Explanation(Evidence(model, z, confidence), (), range(len(z)), [], shared)
        return replace(blank, states=[blank.start(k) for k in blank.frames], rough=True)

    def free_states(explanation: Explanation) -> Mask | None:
        try:
            Linearised(explanation)
        except RankError as error:
            return error.free
        return None

    start, used = unfitted(z), np.arange(len(z))
    model.verify_jacobian(np.r_[start.states[0], start.shared])
    if (fit := start.fitted(robust=True)) is not None:
        return fit, used
    lost = {k: free for k in start.frames if (free := free_states(start.only(k))) is not None}
    if len(lost) == len(z):
        raise _unobservable(model, np.pad(lost[0], (0, len(start.shared))), z[0])
    if lost:
        notice(
            f"Missing readings leave {len(lost)} of {len(z)} frames unobservable, and they are not "
            f"used ({times.name} {listing(times[list(lost)], 5)})."
        )
        start = unfitted(z[used := np.delete(used, list(lost))])
    if (free := free_states(start)) is not None:
        raise _unobservable(model, free[-model.n_states :], z[used[-1]])
    # Readings that no fit settles on can still be screened, from the start that they give.
    return (start.fitted(robust=True) if lost else None) or start, used


def _unobservable(model: Model, free: Mask, z: Floats) -> UnobservableError:
    error = unobservable_error(model, free, int(np.isnan(z).sum()))
    error.args = (str(error).split(", or estimate the rest")[0] + ".",)
    return error


def _doubt(diagnosis: "Diagnosis", search: Search, limit: int) -> str:
    after = diagnosis.after
    if search.cut_short:
        text = (
            f"The search stopped at {limit} findings in a frame. Raise {option('limit')} for more."
        )
    else:
        text = (
            f"No {'further ' * bool(len(diagnosis))}cause stands out, yet the squared residuals "
            f"sum to {after.statistic:.4g} on {after.degrees_of_freedom} degrees of freedom. That "
            "may be chance, many small errors, or sigmas that are too small."
        )
    if len(diagnosis) and not after.passed:
        text += " Until the readings fit, a finding may only stand in for something else."
    return text


class Diagnosis(pd.DataFrame):
    """The findings, one a row, and the one that explains most first. It is empty if there are none.

    kind                    "meter", "parameter" or "status"
    name                    the meter's label, or one like "x 2-4", "bs 9" or "status 2-4"
    bus, to_bus, circuit    where it is
    given, value, std       the reading or the case's value; the one that fits; its error bar. A
                            status is 1 for closed and 0 for open
    start, stop             the first frame in which it holds, and the first in which it no longer
                            does, if there is one: by time, or else by number
    reduction               by how much it lowers the sum of squared residuals, in sigmas
    explained               that, as a share of the whole misfit
    indistinguishable_from  the names of other causes that fit as well, with "; " between them
    meter                   a meter's index

    `before` and `after` are the chi-square tests without the findings and with them. `readings`
    are those given, with NaN for the bad ones. What is taken from the table is a plain DataFrame.
    """

    _metadata: ClassVar[list[str]] = ["before", "after", "readings", "_corrections", "_times"]
    before: ChiSquare
    after: ChiSquare
    readings: Measurements
    _corrections: Corrections
    _times: pd.Index

    @property
    def findings(self) -> pd.DataFrame:
        """The plain table."""
        return pd.DataFrame(self, copy=True)

    @property
    def original(self) -> Model:
        """The model that was diagnosed."""
        return self._corrections.given

    @property
    def states(self) -> list[Floats | None]:
        """Each frame's state in its own `model`; None for a frame that was not used."""
        return [None if x is None else x.copy() for x in self._corrections.states]

    def network(self, frame: int = -1) -> Network:
        """The network with the fitted parameters, and with its branches as they were in a frame."""
        if (net := self.model(frame).net) is None:
            raise InputError(f"A {type(self.model()).__name__} has no network.")
        return net

    def model(self, frame: int = -1) -> Model:
        """The model on that network, to use with `readings` and any estimator."""
        return self._corrections.model(frame)

    def estimate(self, frame: int = -1, **options: Unpack[Options]) -> Estimate:
        """WLS on that model, with these options. It takes the fitted parameters as exact."""
        k = self._corrections.number(frame)
        if (state := self._corrections.states[k]) is not None:
            options.setdefault("start", state)
        return WLS(self.model(k), **options).step(self.readings.z[k])

    @property
    def voltages(self) -> pd.DataFrame:
        """Those of all frames, as `Result.to_frame` has them; NaN in a frame that was not used."""
        tables = []
        for k, state in enumerate(self._corrections.states):
            model = self.model(k)
            tables.append(
                np.nan * model.voltages(model.flat_state())
                if state is None
                else model.voltages(state)
            )
        return pd.concat(tables, keys=self._times).reset_index()

    @property
    def summary(self) -> str:
        """The chi-square tests, in a sentence or two."""
        before, after, count = self.before, self.after, len(self)
        found = f"{count or 'no'} finding{'s' * (count != 1)}"
        squares = (
            f"{before.statistic:.5g}"
            + f", and to {after.statistic:.5g} without those errors" * bool(count)
        )
        return (
            f"{found.capitalize()}. The squared residuals sum to {squares}, on "
            f"{after.degrees_of_freedom} degrees of freedom: the readings "
            f"{'fit' if after.passed else 'do not fit'}."
        )

    def __repr__(self) -> str:
        return self.summary + f"\n{self.findings!r}" * bool(len(self))

    def _repr_html_(self) -> str:
        return f"<p>{escape(self.summary)}</p>" + self.to_html(max_rows=60) * bool(len(self))
