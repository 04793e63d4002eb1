"""What `diagnose` gives: a table that can also put its findings right."""

from html import escape
from typing import Any, ClassVar, Unpack

import numpy as np
import pandas as pd

from ssopt.arrays import Floats
from ssopt.causes.corrections import Corrections
from ssopt.diagnostics.residuals import ChiSquare
from ssopt.errors import InputError
from ssopt.estimators.estimate import Estimate
from ssopt.estimators.options import Options
from ssopt.estimators.static import WLS
from ssopt.models.base import Model
from ssopt.models.measurements import Measurements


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

    _metadata: ClassVar[list[str]] = ["before", "after", "readings", "_corrections"]
    before: ChiSquare
    after: ChiSquare
    readings: Measurements
    _corrections: Corrections

    def copy(self, deep: bool = True) -> "Diagnosis":
        return Diagnosis(super().copy(deep)).__finalize__(self)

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

    def network(self, frame: int = -1) -> Any:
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
        return pd.concat(tables, keys=self._corrections.times).reset_index()

    @property
    def summary(self) -> str:
        """The chi-square tests, in a sentence or two."""
        before, after, count = self.before, self.after, len(self)
        found = f"{count or 'no'} finding{'s' * (count != 1)}"
        squares = (
            f"{before.statistic:.5g}"
            + f", and to {after.statistic:.5g} without those errors" * bool(count)
        )
        verdict = "the readings fit" if after.passed else "the readings do not fit"
        return (
            f"{found.capitalize()}. The squared residuals sum to {squares}, on "
            f"{after.degrees_of_freedom} degrees of freedom: "
            f"{verdict if after.degrees_of_freedom else 'no reading is left to test the others'}."
        )

    def _shown(self) -> pd.DataFrame:
        """Without the columns that the names repeat."""
        single = ["start", "stop"] * (len(self.readings.z) == 1)
        return self.drop(columns=["bus", "to_bus", "circuit", "meter", *single], errors="ignore")

    def __repr__(self) -> str:
        table = self._shown().to_string(max_rows=60, float_format="{:.5g}".format)
        return self.summary + f"\n{table}" * bool(len(self))

    def _repr_html_(self) -> str:
        return f"<p>{escape(self.summary)}</p>" + self.to_html(max_rows=60) * bool(len(self))
