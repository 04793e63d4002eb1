"""The figure of a comparison of solvers."""

from collections.abc import Iterable
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssopt.errors import InputError
from ssopt.plots.style import BLUE, COLOURS, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ssopt.solvers.comparison import Comparison


def solvers(comparisons: "Comparison | Iterable[Comparison]") -> "Figure":
    """Each solver's time, against size if there are several comparisons, and ADMM's residuals."""
    every = list(comparisons) if isinstance(comparisons, Iterable) else [comparisons]
    if not every or not all(hasattr(each, "solutions") for each in every):
        raise InputError("This plot takes what compare returns, or a list of those.")
    every.sort(key=lambda each: each.size)
    traced = [each for each in every if any(s.history for s in each.solutions.values())]
    figure, axes = new_figure(1, 1 + bool(traced), (9.6 if traced else 6.4, 3.6), squeeze=False)
    if len(every) == 1:
        _bars(axes[0, 0], every[0].table)
    else:
        _growth(axes[0, 0], every)
    if traced:
        _residuals(axes[0, 1], traced[-1])
    return figure


def _bars(ax: Any, table: pd.DataFrame) -> None:
    table = table.sort_values("ms")
    bars = ax.barh([plain(name) for name in table.index], table["ms"], color=BLUE, log=True)
    ax.bar_label(
        bars, ["" if np.isnan(t) else f"{t:.3g}" for t in table["ms"]], padding=3, fontsize=8
    )
    for k in np.flatnonzero(table["ms"].isna()):
        ax.text(0.01, k, table["status"].iloc[k], transform=ax.get_yaxis_transform(), va="center")
    if table["ms"].notna().any():
        ax.set_xlim(10 ** np.floor(np.log10(table["ms"].min() / 2)), 2.5 * table["ms"].max())
    ax.set(xlabel="Time a frame (ms)", ylim=(len(table) - 0.4, -0.6))


def _growth(ax: Any, every: list["Comparison"]) -> None:
    times = pd.DataFrame([each.table["ms"] for each in every])
    sizes = [each.size for each in every]
    for k, (name, marker, colour) in enumerate(zip(times, cycle("os^vD<>Ph"), cycle(COLOURS))):
        failed = any(each.table["status"].get(name) == "failed" for each in every)
        ax.loglog(sizes, times[name], marker=marker, ms=4, color=colour, ls="--" if k > 7 else "-",
                  label=plain(name) + " (some failed)" * failed)  # fmt: skip
    ax.set(xlabel="Unknowns", ylabel="Time a frame (ms)")
    ax.set_xticks(sizes, map(str, sizes))
    ax.set_xticks([], minor=True)
    ax.figure.legend(frameon=False, fontsize=8, loc="outside left center")


def _residuals(ax: Any, comparison: "Comparison") -> None:
    traced = {name: s.history for name, s in comparison.solutions.items() if s.history}
    for name, history in traced.items():
        for kind, values in pd.DataFrame(history).items():
            label = f"{plain(name)}, {plain(kind)}"
            ax.semilogy(
                values.index + 1,
                values.clip(lower=1e-16),
                "o" if len(values) < 3 else "-",
                label=label,
            )
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    ax.set(xlabel=f"Iteration ({comparison.size} unknowns)", ylabel="Residual (sigmas)")
    ax.legend(frameon=False, fontsize=8)
