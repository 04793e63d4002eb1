"""Drawing an overview: every estimator's mean and interval, in panels."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ssopt.arrays import Floats, Mask
from ssopt.experiments.reports.figures import heading
from ssopt.plots.style import BLUE, RED, new_figure


class Panel(NamedTuple):
    """A value for each estimator, or the word for why it is `absent`. A `share` ends at 100."""

    title: str
    means: Floats
    halves: Floats
    published: Floats
    failed: Mask
    absent: np.ndarray
    share: bool


@dataclass(frozen=True)
class Overview:
    """Each estimator's mean and its interval, with a panel for each scenario or metric."""

    name: str
    title: str
    labels: list[str]
    panels: list[Panel]

    def draw(self) -> Any:
        count, labels = len(self.panels), self.labels
        across = 2 if count == 4 else min(3, count)
        down = -(-count // across)
        size = (6.4, min(100, 0.8 + down * (0.7 + 0.18 * len(labels))))
        figure, axes = new_figure(down, across, size, sharey=True, squeeze=False)
        legend: dict[str, Any] = {}
        for ax, panel in zip(axes.flat, self.panels, strict=False):
            legend |= _draw_panel(ax, panel)
            ax.set_title(heading(panel.title, 72 // across), fontsize=9)
            ax.tick_params(labelsize=8)
        for ax in axes.flat[count:]:
            ax.set_visible(False)
        axes[0, 0].set_yticks(range(len(labels)), [heading(label, 30) for label in labels])
        axes[0, 0].set_ylim(len(labels) - 0.4, -0.6)
        figure.suptitle(heading(self.title), fontsize=10)
        figure.legend(
            legend.values(), legend, loc="outside lower center", ncols=3, frameon=False, fontsize=9
        )
        return figure


def _draw_panel(ax: Any, panel: Panel) -> dict[str, Any]:
    """It gives the entries for the legend."""
    y, means, margin = np.arange(len(panel.means)), panel.means, ax.get_yaxis_transform()
    halves = np.where(np.isfinite(panel.halves), panel.halves, 0)
    words = "mean" + " and 95% interval" * bool(np.isfinite(panel.halves).any())
    legend = {words: ax.errorbar(means, y, xerr=halves, fmt="o", ms=3.5, color=BLUE)}
    if np.isfinite(panel.published).any():
        legend["published"] = ax.plot(panel.published, y, "x", ms=5, color=RED)[0]
    if (failed := panel.failed).any():
        stars = ax.plot(
            [1.05] * failed.sum(), y[failed], "k*", ms=5, transform=margin, clip_on=False
        )
        legend["some frames failed"] = stars[0]
    for row in y[np.isnan(means)]:
        word = panel.absent[row]
        ax.text(0.03, row, word, transform=margin, va="center", fontsize=8, color="0.4")
    known = means[np.isfinite(means)]
    if not len(known):
        ax.set_xticks([])
        return {name: entry for name, entry in legend.items() if name != words}
    if known.min() > 0 and known.max() > 30 * known.min():
        ax.set_xscale("log")
    elif known.min() >= 0:
        right = 1.03 * ax.get_xlim()[1]
        right = min(right, 104) if panel.share and known.max() <= 100 else right
        ax.set_xlim(-0.03 * right * (known.min() < 0.02 * right), right)
    return legend
