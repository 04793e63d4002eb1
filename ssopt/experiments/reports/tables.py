"""The summary as tables of text, and the notes that must go with them."""

import math
import textwrap
from dataclasses import dataclass

import pandas as pd

from ssopt.experiments.spec import Experiment

_SCENARIOS_ACROSS = 3


@dataclass(frozen=True)
class Column:
    """Neighbouring columns with the same `group` share it as an upper heading."""

    heading: str
    cells: list[str]
    group: str = ""


@dataclass(frozen=True)
class ReportTable:
    title: str
    columns: list[Column]

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))


@dataclass(frozen=True)
class Report:
    """`overview` has the scenarios side by side; `details` has a table for each.

    `notes` go wherever a table goes. `failures` and `warnings` have a line for each estimator.
    """

    title: str
    overview: list[ReportTable]
    details: list[ReportTable]
    notes: list[str]
    failures: dict[str, str]
    warnings: dict[str, str]


def make_report(experiment: Experiment, summary: pd.DataFrame, runs: pd.DataFrame) -> Report:
    scenarios = {str(name): rows for name, rows in summary.groupby("scenario", sort=False)}
    unit = _Unit.fitting(summary["amse"])
    names, overview = list(scenarios), []
    if len(names) > 1:
        for first in range(0, len(names), _SCENARIOS_ACROSS):
            across = {name: scenarios[name] for name in names[first : first + _SCENARIOS_ACROSS]}
            overview.append(_overview(across, unit, timed=not experiment.published))
    details = [_details(name, rows, unit, experiment.baseline) for name, rows in scenarios.items()]
    notes = [" ".join(note.split()) for note in experiment.notes] + _notes(summary, runs)
    troubles = _troubles(runs, "failure", "failed"), _troubles(runs, "warning", "warned")
    return Report(experiment.title or experiment.name, overview, details, notes, *troubles)


@dataclass(frozen=True)
class _Unit:
    """A power of 1000, and the decimals that give the smaller errors three digits."""

    exponent: int
    decimals: int

    @classmethod
    def fitting(cls, amse: pd.Series) -> "_Unit":
        usable = amse[(amse > 0) & (amse < math.inf)]
        size = math.log10(usable.quantile(0.25)) if len(usable) else 0
        exponent = min(0, 3 * math.floor((size + 1) / 3))
        return cls(exponent, max(0, 2 - math.floor(size - exponent)))

    def __str__(self) -> str:
        return f"1e{self.exponent} p.u." if self.exponent else "p.u."

    def number(self, value: float, sign: str = "") -> str:
        value /= 10.0**self.exponent
        if math.isnan(value):
            return ""
        if abs(value) >= 1e6 or (0 < value < 10.0**-self.decimals and not sign):
            return f"{value:{sign}.1e}"
        return f"{value:{sign.strip()}z.{self.decimals}f}"

    def intervals(self, rows: pd.DataFrame, column: str, sign: str = "") -> list[str]:
        return [
            self.number(mean, sign) + ("" if math.isnan(half) else " ± " + self.number(half, "-"))
            for mean, half in zip(rows[column], rows[f"{column}_ci"], strict=True)
        ]

    def amse(self, rows: pd.DataFrame) -> list[str]:
        marks = ["*" if failed > 0 else "" for failed in rows["failed_frames"]]
        cells = zip(marks, self.intervals(rows, "amse"), strict=True)
        return [mark + text if text else "failed" if mark else "" for mark, text in cells]

    def published(self, rows: pd.DataFrame) -> list[str]:
        """As they were given, but all with the same number of decimals."""
        values = rows["published"] / 10.0**self.exponent
        decimals = max(len(f"{v:.6f}".rstrip("0").partition(".")[2]) for v in values)
        return ["" if math.isnan(value) else f"{value:.{decimals}f}" for value in values]


def _overview(scenarios: dict[str, pd.DataFrame], unit: _Unit, timed: bool) -> ReportTable:
    """There is room for the published values or for the times."""
    labels = list(dict.fromkeys(e for rows in scenarios.values() for e in rows["estimator"]))
    columns = [Column("Estimator", labels)]
    for name, rows in scenarios.items():
        rows = rows.set_index("estimator").reindex(labels)
        columns.append(Column("AMSE", unit.amse(rows), name))
        columns.append(Column("Publ.", unit.published(rows), name))
        if timed:
            columns.append(Column("ms", [_milliseconds(ms) for ms in rows["ms_per_frame"]], name))
    title = f"AMSE in {unit}" + (", and ms a frame" if timed else "")
    return ReportTable(title, [column for column in columns if any(column.cells)])


def _details(name: str, rows: pd.DataFrame, unit: _Unit, baseline: str | None) -> ReportTable:
    errors = f"AMSE in {unit}"
    columns = [
        Column("Estimator", list(rows["estimator"])),
        Column("Mean", unit.amse(rows), errors),
        Column("Publ.", unit.published(rows), errors),
        Column(f"vs {baseline}", unit.intervals(rows, "difference", "+"), errors),
        Column("Worst", [unit.number(value) for value in rows["worst"]], errors),
        Column("Median", [_milliseconds(ms) for ms in rows["ms_per_frame"]], "ms a frame"),
        Column("Publ.", [f"{ms:g}" if ms > 0 else "" for ms in rows["published_ms"]], "ms a frame"),
        Column("frames", [str(count) for count in rows["failed_frames"]], "Failed"),
    ]
    return ReportTable(name, [column for column in columns if any(column.cells)])


def _milliseconds(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.{3 if value < 0.1 else 2 if value < 100 else 0}f}"


def _notes(summary: pd.DataFrame, runs: pd.DataFrame) -> list[str]:
    seeds = int(summary["runs"].max())
    over = (
        f"the mean over {seeds} seeds, ± its 95% confidence interval" if seeds > 1 else "one seed"
    )
    notes = [f"AMSE is the root mean square state error, averaged over frames: {over}."]
    if summary[["published", "published_ms"]].notna().to_numpy().any():
        notes[0] += " Publ. is the published value."
    if summary["difference"].notna().any():
        notes[0] += " Differences from the baseline (vs) are paired, on the same frames."
    if runs["failed_frames"].any():
        notes.append("* A failed frame is scored with the last good estimate, or a flat start.")
    return notes


def _troubles(runs: pd.DataFrame, column: str, verb: str) -> dict[str, str]:
    lines = {}
    for label, hit in runs[runs[column] != ""].groupby("estimator", sort=False):
        first, total = hit.iloc[0], (runs["estimator"] == label).sum()
        reason = "".join(c if c.isprintable() else " " for c in first[column])
        lines[str(label)] = (
            f"{label} {verb} in {len(hit)} of {total} runs. First in {first['scenario']}, "
            f"seed {first['seed']}: {textwrap.shorten(reason, 500, placeholder=' ...')}"
        )
    return lines
