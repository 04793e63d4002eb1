"""A diagnosis, drawn on its network."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssopt.arrays import Floats
from ssopt.causes.diagnosis import Diagnosis
from ssopt.causes.table import RIVALS_APART
from ssopt.errors import InputError, printable
from ssopt.plots._network import draw, finish, layout, outline
from ssopt.plots.style import BLUE, GREEN, ORANGE, RED, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAMED, _LETTERS = 12, 24
_ALONG = 0.33  # of a branch, where a meter at its end is drawn
# What is wrong: its colour, its line if it is on a branch, and its marker otherwise.
_STYLES = {
    "Open, not closed": (RED, (0, (1.6, 1.2)), ""),
    "Closed, not open": (GREEN, "-", ""),
    "Wrong parameter": (ORANGE, "-", "o"),
    "Bad meter": (BLUE, "", "D"),
}


def findings(diagnosis: Diagnosis) -> "Figure":
    """The network with each finding marked, and the largest of them named. It is not a map."""
    if not isinstance(diagnosis, Diagnosis):
        raise InputError(f"Give what ssopt.diagnose returns, not a {type(diagnosis).__name__}.")
    net, table = diagnosis.original.net or diagnosis.network(), diagnosis.findings
    graph = outline(net)
    xy = layout(graph.switched(np.flatnonzero(~graph.closed)))
    figure, ax, size = draw(graph, xy, [(np.ones(net.n_buses, bool), "o", None, None)])
    table = table[table["bus"].notna()].drop_duplicates(["kind", "name"])
    labels, shown = [], set()
    for row in table.itertuples():
        near, far = xy[net.bus_positions([row.bus, row.bus if pd.isna(row.to_bus) else row.to_bus])]
        colour, line, marker = _STYLES[what := _what(row)]
        legend, on_branch = None if what in shown else what, not pd.isna(row.to_bus)
        shown.add(what)
        spot = near + (far - near) * (0.5 if line else _ALONG)
        if line and on_branch:
            ax.plot(
                *np.transpose([near, far]), ls=line, lw=3, color=colour, zorder=1.5, label=legend
            )
        elif on_branch:
            ax.plot(*spot, marker, ms=7, color=colour, zorder=3, label=legend)
        else:
            ax.plot(
                *spot, marker, ms=max(1.35 * size, 9), mfc="none", mec=colour, mew=2, label=legend
            )
        labels.append((spot, _words(row), colour))
    ax.margins(0.05)
    ax.autoscale_view()  # before the layout measures the names
    if labels:
        _name(ax, labels[:_NAMED], xy)
    else:
        ax.set_title("No findings" if diagnosis.empty else "No finding has a place")
    return finish(figure, ax, markerscale=0.7 if size > 12 else 1, fontsize=8)


def _what(row: Any) -> str:
    if row.kind == "status":
        return "Closed, not open" if row.value else "Open, not closed"
    return "Bad meter" if row.kind == "meter" else "Wrong parameter"


def _words(row: Any) -> str:
    values = f": {row.value:.3g}, not {row.given:.3g}" * (row.kind == "parameter")
    count = len(row.indistinguishable_from.split(RIVALS_APART))
    others = _short(row.indistinguishable_from) if count == 1 else f"{count} others"
    return _short(row.name) + values + f"\nor {others}" * bool(others)


def _short(name: str) -> str:
    return plain(printable(name if len(name) <= _LETTERS else name[: _LETTERS - 1] + "…"))


def _name(ax: Any, labels: list[tuple[Floats, str, str]], xy: Floats) -> None:
    """Names go beside the network, on their own side and in their own order, where none overlap."""
    middle, low, span, gap = xy[:, 0].mean(), xy[:, 1].min(), np.ptp(xy[:, 1]) or 1, 1 / _NAMED
    for left in (True, False):
        side = [own for own in labels if (own[0][0] < middle) == left]
        side.sort(key=lambda own: own[0][1])
        below = gap * np.arange(len(side))
        wanted = np.array([(spot[1] - low) / span for spot, *_ in side]) - below
        heights = np.minimum(np.maximum.accumulate(wanted), 1 - gap * len(side)) + below + gap / 2
        for (spot, words, colour), height in zip(side, heights, strict=True):
            line = {"arrowstyle": "-", "color": colour, "ls": ":", "relpos": (float(left), 0.5)}
            ax.annotate(words, spot, (-0.01 if left else 1.01, height), textcoords="axes fraction",
                        ha="right" if left else "left", va="center", fontsize=8, zorder=1.2,
                        arrowprops=line, annotation_clip=False)  # fmt: skip
