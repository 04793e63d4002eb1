"""What running and verifying an experiment give back."""

from dataclasses import dataclass
from html import escape
from pathlib import Path

import pandas as pd

from ssopt.errors import listing
from ssopt.experiments.reports import formats
from ssopt.experiments.reports.tables import Report


@dataclass(frozen=True, eq=False, repr=False)
class ExperimentResults:
    """An experiment's numbers. It prints as the tables of the report.

    summary  as summary.csv: one row for each scenario and estimator
    runs     one row for each scenario, seed and estimator
    folder   where the record and the report are
    figures  each figure's PNG file, by name
    reused   how many of the runs the folder already held
    """

    summary: pd.DataFrame
    runs: pd.DataFrame
    folder: Path
    figures: dict[str, Path]
    reused: int
    _report: Report

    def __repr__(self) -> str:
        return formats.as_text(self._report)

    def _repr_html_(self) -> str:
        return f"<p><b>{escape(self._report.title)}</b></p>{formats.as_html(self._report)}"


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """Whether a folder's numbers came out again. It is true if they did.

    runs        how many runs were made again
    largest     the largest relative difference in any error
    mismatches  scenario, estimator, seed, saved and new AMSE of the runs that differ
    faults      what else is wrong with the record
    changes     the inputs and libraries that are not those of the record
    """

    runs: int
    largest: float
    mismatches: pd.DataFrame
    faults: list[str]
    changes: list[str]

    @property
    def matches(self) -> bool:
        return self.mismatches.empty and not self.faults

    def __bool__(self) -> bool:
        return self.matches

    def __repr__(self) -> str:
        if self.matches:
            how = f"to {self.largest:.1e}" if self.largest else "exactly"
            lines = [f"The numbers match: {self.runs} runs came out again {how}."]
        else:
            lines = ["The numbers do not match.", *self.faults]
        if len(self.mismatches):
            lines.append(
                f"{len(self.mismatches)} of {self.runs} runs differ, by up to {self.largest:.2g} "
                "of their error:"
            )
            lines.append(self.mismatches.head(10).to_string(index=False))
        if self.changes:
            lines.append(f"Changed since the record was made: {listing(self.changes)}.")
        return "\n".join(lines)
