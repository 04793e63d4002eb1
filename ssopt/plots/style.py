"""What all figures share."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from ssopt.atomic import atomic
from ssopt.errors import unknown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, RED, GREEN, ORANGE, PINK, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
Z95 = 1.96
COLOURS = (BLUE, RED, GREEN, ORANGE, PINK, SKY, "#000000", "#999999")


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 3.6), **grid: Any
) -> tuple["Figure", Any]:
    """A figure and its axes. It stays out of pyplot, so it needs no display and no closing."""
    from ssopt.plots.figure import InlineFigure

    figure = InlineFigure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, **grid)
    for ax in figure.axes:
        ax.set_prop_cycle(color=COLOURS)
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.92", linewidth=0.6)
        ax.set_axisbelow(True)
    return figure, axes


def plain(text: object) -> str:
    """A user's label, kept from being read as mathematics or hidden from a legend."""
    label = str(text).replace("$", r"\$")
    return " " + label if label.startswith("_") else label


def check_format(path: str | Path) -> None:
    suffix, known = Path(path).suffix.lower(), (".png", ".pdf", ".svg", ".eps", ".jpg")
    if suffix not in known:
        raise unknown("figure format", suffix, known)


def save_figure(figure: "Figure", path: str | Path) -> None:
    """Write the figure whole or not at all, in the format that the suffix names."""
    from matplotlib import rc_context

    check_format(path)
    # Journals refuse the Type 3 fonts that matplotlib embeds by default.
    with atomic(path) as scratch, rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
        figure.savefig(scratch, dpi=200)
