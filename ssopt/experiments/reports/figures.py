"""Drawing the figures. Each is plain data first, so that any process can draw it."""

import gc
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ssopt.plots.style import COLOURS, new_figure, plain, save_figure

# Lines that coincide can still be told apart, and so can all of them in print.
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_DASHED_POINTS = 120  # with more, a jagged line turns within each dash, and falls to pieces
_MARKERS = "os^Dv<>"
FORMATS = ("pdf", "png")


@dataclass(frozen=True)
class Line:
    """With no x, it is level. `across` is the half width in x, and `notes` label its points."""

    label: str
    x: Any
    y: Any
    half_width: Any = None
    across: Any = None
    notes: Sequence[str] = ()

    @property
    def missing(self) -> bool:
        return bool(np.isnan(self.y).all())


@dataclass(frozen=True)
class Chart:
    """Lines on one pair of axes. A `sweep` has markers and bands, and `points` have error bars."""

    name: str
    title: str
    x_label: str
    y_label: str
    lines: list[Line]
    truth: Line | None = None
    log: bool = False
    log_x: bool = False
    sweep: bool = False
    points: bool = False
    steps: bool = False
    from_zero: bool = False
    top: float | None = None
    jagged: bool = False

    def draw(self) -> Any:
        figure, ax = new_figure(size=(6.4, 3.8 + 0.05 * len(self.lines)))
        if self.truth is not None:
            ax.plot(self.truth.x, self.truth.y, color="0.75", lw=3.5, label=self.truth.label)
        for i, line in enumerate(self.lines):
            self._draw_line(ax, line, i)
        if self.jagged:
            ax.locator_params("x", integer=True)
        if self.log_x:
            self._logarithmic_x(ax)
        if self.log and any((np.asarray(line.y) > 0).any() for line in self.lines):
            ax.set_yscale("log")
            _label_log(ax.yaxis)
        elif self.from_zero and not any((np.asarray(line.y) < 0).any() for line in self.lines):
            ax.set_ylim(0, min(self.top or np.inf, 1.03 * ax.get_ylim()[1]))
        ax.set(xlabel=plain(self.x_label), ylabel=plain(self.y_label))
        ax.set_title(heading(self.title), fontsize=10, loc="left")
        across = _legend_columns(ax.get_legend_handles_labels()[1])
        figure.legend(loc="outside lower center", ncols=across, frameon=False, fontsize=9)
        if self.points:
            _annotate(figure, ax, self.lines)
        return figure

    def _draw_line(self, ax: Any, line: Line, i: int) -> None:
        colour, label = COLOURS[i % len(COLOURS)], plain(line.label)
        style: dict[str, Any] = {
            "color": colour,
            "ls": _DASHES[i % len(_DASHES)],
            "lw": 1.4,
            "label": label,
        }
        if line.missing:
            ax.plot([], [], " ", label=f"{label}: n/a")
            return
        if line.x is None:
            ax.axhline(line.y[0], **style | {"lw": 1.0})
            return
        if self.jagged and len(line.x) > _DASHED_POINTS:
            style |= {"ls": "-", "lw": 0.9}
        if self.sweep or self.points or len(line.x) == 1:
            style |= {"marker": _MARKERS[i % len(_MARKERS)], "ms": 4}
        elif self.jagged:  # a frame with no neighbours would draw no line
            known = np.pad(np.isfinite(line.y), 1)
            if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():
                style |= {"marker": _MARKERS[i % len(_MARKERS)], "ms": 4, "markevery": list(alone)}
        if self.points and len(line.x) == 1:
            style |= {"ls": " ", "ms": 6}
        ax.plot(line.x, line.y, drawstyle="steps-post" if self.steps else "default", **style)
        if self.points:
            bars = {"fmt": "none", "ecolor": colour, "elinewidth": 0.7, "alpha": 0.6}
            ax.errorbar(line.x, line.y, line.half_width, line.across, **bars)
        elif line.half_width is not None:
            low, high = line.y - line.half_width, line.y + line.half_width
            ax.fill_between(line.x, low, high, color=colour, alpha=0.15, lw=0)

    def _logarithmic_x(self, ax: Any) -> None:
        drawn = [line.x for line in self.lines if line.x is not None and not line.missing]
        places = np.unique(np.concatenate(drawn or [[]]))
        if places.dtype.kind not in "if" or not (above := places[places > 0]).size:
            return
        if places[0] > 0:
            ax.set_xscale("log")
            if self.points:  # an interval that reaches down to zero would take all the room
                ax.set_xlim(places[0] / 1.6, places[-1] * 1.6)
            _label_log(ax.xaxis)
            gaps = np.diff(np.log(places))
            if self.sweep and len(places) <= 8 and (gaps > 0.08 * gaps.sum()).all():
                ax.set_xticks(places)
        elif places[0] == 0 and not self.sweep:  # which a plain logarithm would leave out
            least = 10.0 ** np.floor(np.log10(above[0]))
            ax.set_xscale("symlog", linthresh=least, linscale=0.5)
            ax.set_xlim(-0.15 * least, 1.5 * above[-1])
            ax.xaxis.set_major_formatter("{x:g}")


def _annotate(figure: Any, ax: Any, lines: list[Line]) -> None:
    """Label the points, but for those whose label would lie on another."""
    figure.draw_without_rendering()
    taken: list[Any] = []
    for i, line in enumerate(lines):
        for x, y, note in zip(line.x, line.y, line.notes, strict=False):
            for offset in ((4, -9), (-4, 4)) if np.isfinite([x, y]).all() else ():
                place = {"textcoords": "offset points", "ha": "left" if offset[0] > 0 else "right"}
                colour = COLOURS[i % len(COLOURS)]
                text = ax.annotate(plain(note), (x, y), offset, fontsize=7, color=colour, **place)
                text.set_in_layout(False)
                if not (box := text.get_window_extent()).count_overlaps(taken):
                    taken.append(box)
                    break
                text.remove()


def save(chart: Any, folder: Path) -> None:
    """Anything with a `name` and `draw()`, in each format."""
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


def heading(text: str, width: int = 76) -> str:
    return plain(textwrap.fill(text, width))
