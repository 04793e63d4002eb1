"""Drawing the figures. Each is plain data first, so that any process can draw it."""

import gc
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssopt.errors import InputError, unknown
from ssopt.formulation import losses
from ssopt.plots.style import BLUE, COLOURS, RED, new_figure, plain, save_figure

_LOSSES = {
    name: kind
    for names, kind in (
        (("wls",), losses.Quadratic),
        (("lav",), losses.Absolute),
        (("huber", "ql"), losses.Huber),
        (("qc",), losses.QuadraticConstant),
        (("sr",), losses.SquareRoot),
        (("hampel", "ms"), losses.Hampel),
    )
    for name in names
}
# Lines that coincide can still be told apart, and so can all of them in print.
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_DASHED_POINTS = 120  # with more, a jagged line turns within each dash, and falls to pieces
_MARKERS = "os^Dv<>"
FORMATS = ("pdf", "png")


def named_loss(name: str, thresholds: list[float]) -> losses.Loss:
    if name.lower() not in _LOSSES:
        raise unknown("loss", name, _LOSSES)
    kind = _LOSSES[name.lower()]
    if len(thresholds) not in (0, len(kind.parameters)):
        raise InputError(f"{name} takes {len(kind.parameters)} thresholds, not {len(thresholds)}.")
    return kind(*thresholds)


@dataclass(frozen=True)
class Line:
    label: str
    x: Any
    y: Any
    half_width: Any = None


@dataclass(frozen=True)
class Chart:
    """Lines on one pair of axes. A `sweep` has a marker at each point."""

    name: str
    title: str
    x_label: str
    y_label: str
    lines: list[Line]
    truth: Line | None = None
    log: bool = False
    sweep: bool = False
    from_zero: bool = False
    jagged: bool = False

    def draw(self) -> Any:
        figure, ax = new_figure(size=(6.4, 3.8 + 0.05 * len(self.lines)))
        if self.truth is not None:
            ax.plot(self.truth.x, self.truth.y, color="0.75", lw=3.5, label=self.truth.label)
        for i, line in enumerate(self.lines):
            style = {"color": COLOURS[i % len(COLOURS)], "ls": _DASHES[i % len(_DASHES)], "lw": 1.4}
            if self.jagged and len(line.x) > _DASHED_POINTS:
                style |= {"ls": "-", "lw": 0.9}
            if self.sweep or len(line.x) == 1:
                style |= {"marker": _MARKERS[i % len(_MARKERS)], "ms": 4}
            ax.plot(line.x, line.y, label=plain(line.label), **style)
            if line.half_width is not None:
                low, high = line.y - line.half_width, line.y + line.half_width
                ax.fill_between(line.x, low, high, color=style["color"], alpha=0.15, lw=0)
        if self.log and any((np.asarray(line.y) > 0).any() for line in self.lines):
            ax.set_yscale("log")
            places = np.unique(np.concatenate([line.x for line in self.lines]))
            if self.sweep and places.dtype.kind in "if" and places.min() > 0:
                ax.set_xscale("log")
                _label_log(ax.xaxis)
                if (
                    len(places) <= 8
                    and (np.diff(np.log(places)) > 0.08 * np.ptp(np.log(places))).all()
                ):
                    ax.set_xticks(places)
            _label_log(ax.yaxis)
        elif self.from_zero:
            ax.set_ylim(bottom=0)
        ax.set(xlabel=plain(self.x_label), ylabel=plain(self.y_label))
        ax.set_title(_heading(self.title), fontsize=10, loc="left")
        across = _legend_columns(ax.get_legend_handles_labels()[1])
        figure.legend(loc="outside lower center", ncols=across, frameon=False, fontsize=9)
        return figure


@dataclass(frozen=True)
class Overview:
    """Each estimator's AMSE and its interval, with a panel for each scenario."""

    name: str
    title: str
    summary: pd.DataFrame

    def draw(self) -> Any:
        labels = pd.Index(self.summary["estimator"].unique())
        scenarios = self.summary.groupby("scenario", sort=False)
        across = min(3, len(scenarios))
        down = -(-len(scenarios) // across)
        size = (6.4, min(100, 0.8 + down * (0.7 + 0.18 * len(labels))))
        figure, axes = new_figure(down, across, size, sharey=True, squeeze=False)
        legend = {}
        for ax, (name, rows) in zip(axes.flat, scenarios, strict=False):
            y, amse = labels.get_indexer(rows["estimator"]), 1e3 * rows["amse"].to_numpy()
            half = 1e3 * rows["amse_ci"].fillna(0).to_numpy()
            legend["mean and 95% interval"] = ax.errorbar(
                amse, y, xerr=half, fmt="o", ms=3.5, color=BLUE
            )
            if rows["published"].notna().any():
                legend["published"] = ax.plot(1e3 * rows["published"], y, "x", ms=5, color=RED)[0]
            if (failed := rows["failed_frames"].to_numpy() > 0).any():
                margin = {"transform": ax.get_yaxis_transform(), "clip_on": False}
                stars = ax.plot([1.05] * failed.sum(), y[failed], "k*", ms=5, **margin)
                legend["some frames failed"] = stars[0]
            shown = amse[amse > 0]
            if len(shown) and shown.max() > 30 * shown.min():
                ax.set_xscale("log")
            else:
                ax.set_xlim(0, 1.03 * ax.get_xlim()[1])
            ax.set_title(_heading(str(name), 72 // across), fontsize=9)
            ax.tick_params(labelsize=8)
        for ax in axes.flat[len(scenarios) :]:
            ax.set_visible(False)
        axes[0, 0].set_yticks(range(len(labels)), [_heading(label, 30) for label in labels])
        axes[0, 0].set_ylim(len(labels) - 0.4, -0.6)
        figure.suptitle(self.title, fontsize=10)
        figure.legend(
            legend.values(), legend, loc="outside lower center", ncols=3, frameon=False, fontsize=9
        )
        return figure


def save(chart: Chart | Overview, folder: Path) -> None:
    # A label in a script that the font lacks is no reason for a page of warnings.
    with warnings.catch_warnings(action="ignore", category=UserWarning), _collector_paused():
        figure = chart.draw()
        for suffix in FORMATS:
            save_figure(figure, folder / f"{chart.name}.{suffix}")
            figure.set_layout_engine("none")  # the layout is found, and is half of the work


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Embedding a font makes so many objects that searching them takes a quarter of the time."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


def _label_log(axis: Any) -> None:
    """Plain numbers at 1, 2 and 5, or at the powers of ten if there are many."""
    from matplotlib.ticker import LogLocator, NullFormatter

    low, high = axis.get_view_interval()
    steps = range(1, 10) if high < 5 * low else (1, 2, 5) if high < 1e3 * low else (1,)
    axis.set_major_locator(LogLocator(subs=list(steps)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def _legend_columns(labels: list[str]) -> int:
    """As few rows as fit the width, filled evenly."""
    for rows in range(1, len(labels)):
        columns = np.array_split([len(label) for label in labels], -(-len(labels) // rows))
        if sum(column.max() + 9 for column in columns) <= 88:
            return len(columns)
    return 1


def _heading(text: str, width: int = 76) -> str:
    return plain(textwrap.fill(text, width))
