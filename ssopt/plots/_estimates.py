"""Figures of estimates."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssopt.arrays import Floats
from ssopt.errors import InputError, SsoptError
from ssopt.estimators.estimate import Estimate
from ssopt.estimators.result import Result
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.plots._feeder import along_feeder
from ssopt.plots.style import BLUE, ORANGE, RED, Z95, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HUGE = 5  # times the median error bar


def voltage_profile(estimate: Estimate | Result, truth: pd.DataFrame | None = None) -> "Figure":
    """Magnitudes and angles by bus, with 95% intervals where they are known.

    Of a `Result`, its last solved frame. `truth` is a table such as `power_flow` gives. On a
    feeder, it is each phase's magnitude and the unbalance, against the distance from the source.
    """
    if isinstance(estimate, Result):
        estimate = _last(estimate)
    table = _require(estimate, Estimate).voltages
    if truth is not None and not {"vm", "va"} <= set(getattr(truth, "columns", ())):
        raise InputError("truth must be a table with the columns vm and va, as power_flow gives.")
    try:
        bars = estimate.error_bars
    except SsoptError:
        bars = None
    if isinstance(net := estimate.model.net, Feeder):
        return along_feeder(net, table, bars, truth)
    figure, axes = new_figure(2, size=(6.4, 4.4), sharex=True)
    at, size = np.arange(len(table)), float(np.clip(40 / np.sqrt(len(table)), 1, 4))
    for ax, name, label in zip(axes, ("vm", "va"), ("Magnitude (p.u.)", "Angle (°)"), strict=True):
        ax.errorbar(
            at, table[name], None if bars is None else Z95 * bars[f"{name}_std"], fmt="o",
            ms=size, elinewidth=size / 4, capsize=2 * (len(at) <= 60), color=BLUE,
            label="Estimate" + ", with its 95% interval" * (bars is not None),
        )  # fmt: skip
        if truth is not None:
            ax.plot(
                at,
                truth[name].reindex(table.index),
                "x",
                ms=size,
                color=RED,
                label="Truth",
                zorder=3,
            )
        if bars is not None:
            values, halves = table[name].to_numpy(), Z95 * bars[f"{name}_std"].to_numpy()
            true = () if truth is None else truth[name].reindex(table.index)
            _fit_to_usual_bars(ax, values, halves, np.r_[values, true])
        ax.set_ylabel(label)
    _name_ticks(axes[1].xaxis, table.index, 20 if len(str(table.index.max())) < 3 else 10)
    axes[1].set_xlabel("Bus")
    keys = {
        text: handle
        for ax in axes
        for handle, text in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(keys.values(), keys, loc="outside upper center", ncols=3, frameon=False)
    return figure


def _fit_to_usual_bars(ax: Any, values: Floats, halves: Floats, points: Floats) -> None:
    """Let a few huge bars run off the axes, and mark them, so that they do not flatten the rest.

    All of `points` stay in view.
    """
    drawn = np.isfinite(values) & (halves > 0)
    if not drawn.any():
        return
    points = points[np.isfinite(points)]
    usual = np.quantile(halves[drawn], 0.5, method="lower")
    huge = drawn & (halves > max(_HUGE * usual, np.ptp(points)))
    if not huge.any():
        return
    rest = drawn & ~huge
    shown = np.r_[points, (values - halves)[rest], (values + halves)[rest]]
    margin = 0.08 * np.ptp(shown)
    low, high = ax.set_ylim(shown.min() - margin, shown.max() + margin)
    for edge, mark, cut in ((low, "v", values - halves < low), (high, "^", values + halves > high)):
        at = np.flatnonzero(huge & cut)
        ax.plot(
            at, np.full(len(at), edge), mark, ms=4, color=ORANGE, clip_on=False, zorder=3,
            label="Interval off the scale" if len(at) else None,
        )  # fmt: skip


def normalised_residuals(estimate: Estimate, threshold: float = 3.0) -> "Figure":
    """Each meter's normalised residual. The worst are named, and critical meters are marked."""
    values, model = _require(estimate, Estimate).normalised_residual, estimate.model
    figure, ax = new_figure()
    at, beyond = np.arange(len(values)), values > threshold
    width = float(np.clip(200 / len(at), 0.5, 3))
    ax.vlines(at, 0, np.nan_to_num(values), colors=np.where(beyond, RED, BLUE), linewidth=width)
    ax.axhline(threshold, color="0.3", linestyle="--", linewidth=0.8, label="Threshold")
    critical = at[np.isnan(values) & ~np.isnan(estimate.residual)]
    if len(critical):
        ax.plot(
            critical, 0 * critical, "kx", ms=4, clip_on=False, label="Critical: no test sees it"
        )
    top = max(1.3 * threshold, 1.1 * np.nan_to_num(values).max())
    named: list[int] = []
    for i in sorted(at[beyond], key=lambda i: -values[i])[:6]:
        crowded = (
            abs(i - j) < len(at) / 7 and abs(values[i] - values[j]) < top / 16 for j in named
        )
        if not any(crowded):
            named.append(i)
            ax.annotate(
                plain(model.meter_label(i)), (i, values[i]), (0, 3), textcoords="offset points",
                ha="center", fontsize=8, bbox={"fc": "white", "lw": 0, "pad": 0.5},
            )  # fmt: skip
    ax.set(xlabel="Meter", ylabel="Normalised residual", ylim=(0, top))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def weights(result: Result, meters: int = 60) -> "Figure":
    """Weights by meter and frame, for at most so many meters: those that counted least."""
    from matplotlib import colormaps
    from matplotlib.ticker import MaxNLocator

    values = np.where(_require(result, Result).missing, np.nan, result.weights)
    rows = np.sort(np.argsort(-np.nansum(1 - values, axis=0), kind="stable")[:meters])
    figure, ax = new_figure(size=(6.4, max(2.4, 1 + 0.1 * len(rows))))
    colours = colormaps["Reds_r"].with_extremes(bad="0.65")
    image = ax.imshow(
        values[:, rows].T, colours, vmin=0, vmax=1, aspect="auto", interpolation="none"
    )
    ax.set_yticks(
        range(len(rows)), [plain(result.model.meter_label(i)) for i in rows], fontsize=6.5
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("Frame")
    ax.grid(False)
    label = "Weight" + " (grey: no reading)" * bool(np.isnan(values[:, rows]).any())
    figure.colorbar(image, label=label, aspect=35)
    return figure


def _last(result: Result) -> Estimate:
    if result.last is None:
        raise InputError("No frame of this result was solved.")
    return result.last


def _require(value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        source = "step" if kind is Estimate else "run"
        raise InputError(f"This plot takes what {source} returns, not {type(value).__name__}.")
    return value


def _name_ticks(axis: Any, labels: Sequence[object], most: int) -> None:
    at = np.arange(0, len(labels), -(-len(labels) // most))
    axis.set_ticks(at, [str(labels[i]) for i in at.tolist()])
