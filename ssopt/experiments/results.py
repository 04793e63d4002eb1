"""What running and verifying an experiment give back."""

from dataclasses import dataclass
from html import escape
from pathlib import Path

import numpy as np
import pandas as pd

from ssopt.errors import InputError, listing, printable, unknown
from ssopt.experiments import kept
from ssopt.experiments.reports import formats
from ssopt.experiments.reports.report import Report


@dataclass(frozen=True, eq=False, repr=False)
class ExperimentResults:
    """An experiment's numbers. It prints as the main table of the report.

    summary  as summary.csv: one row for each scenario and estimator
    runs     one row for each scenario, seed and estimator
    folder   where the record and the report are
    figures  each figure's PNG file, by name
    reused   how many of the runs the folder already held
    tuning   like `runs`, for the candidates of tuning; None if nothing was tuned
    """

    summary: pd.DataFrame
    runs: pd.DataFrame
    folder: Path
    figures: dict[str, Path]
    reused: int
    _report: Report
    tuning: pd.DataFrame | None = None

    def kept(self, scenario: str, estimator: str, seed: int = 0) -> dict[str, np.ndarray]:
        """The arrays that the spec's `keep` stored of one run, by name."""
        run = self.runs
        for column, wanted in (("scenario", scenario), ("estimator", estimator), ("seed", seed)):
            if not (found := run[column] == wanted).any():
                raise unknown(column, wanted, map(str, run[column].unique()))
            run = run[found]
        if not (name := run["kept"].iloc[0]):
            raise InputError(run["fault"].iloc[0] or 'Nothing was kept. Give keep = ["estimates"].')
        return kept.read(kept.path(self.folder, name))

    def to_text(self, details: bool = False) -> str:
        """The main table and its notes. With `details`, also each scenario in full."""
        return formats.as_text(self._report, details)

    @property
    def troubles(self) -> list[str]:
        """What went wrong. A run that met the time limit is a result that the spec asked for."""
        runs, found = self.runs, []
        if failed := int(runs["failed_frames"][~runs["timed_out"]].sum()):
            found.append(f"{failed} of {runs['frames'].sum()} frames failed.")
        for table in (runs, self.tuning):
            if table is not None and len(hit := table[table["fault"] != ""]):
                run = hit.iloc[0]
                found.append(
                    f"Your own code failed in {len(hit)} of {len(table)} runs. First in "
                    f"{run['scenario']}, seed {run['seed']}, {run['estimator']}: "
                    f"{printable(run['fault'].splitlines()[0])}"
                )
        return found

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return f"<p><b>{escape(self._report.title)}</b></p>{formats.as_html(self._report)}"


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """Whether a folder's numbers came out again. It is true if they did.

    runs        how many runs were made again
    largest     the largest relative difference in any value
    mismatches  the runs that differ: the first `column` that does, and its saved and new value
    faults      what else is wrong with the record
    changes     the inputs and libraries that are not those of the record
    stopped     how many runs had met the time limit, and so were not made again
    """

    runs: int
    largest: float
    mismatches: pd.DataFrame
    faults: list[str]
    changes: list[str]
    stopped: int = 0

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
                "of their value:"
            )
            lines.append(self.mismatches.head(10).to_string(index=False))
        if self.stopped:
            lines.append(f"{self.stopped} runs that met the time limit were not made again.")
        if self.changes:
            lines.append(f"Changed since the record was made: {listing(self.changes)}.")
        return "\n".join(lines)
