"""The voltage along a feeder."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssopt.arrays import Floats, Mask
from ssopt.grid.three_phase.distance import distances
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.plots.style import BLUE, GREEN, RED, Z95, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS, _SPLIT = {"a": BLUE, "b": RED, "c": GREEN}, "0.7"
_NAMED, _WITH_BARS = 20, 150  # buses


def along_feeder(
    net: Feeder, table: pd.DataFrame, bars: pd.DataFrame | None, truth: pd.DataFrame | None
) -> "Figure":
    """Magnitudes by phase, and under them the unbalance, against the distance from the source."""
    report, (far, label) = net.report, _distance(net)
    figure, (top, bottom) = new_figure(2, size=(6.4, 5.0), sharex=True, height_ratios=(5, 2))
    true = None if truth is None else truth.reindex(table.index)
    phase, split = table.index.get_level_values("phase"), _is_split(net)[report.bus]
    lead, paired = np.array([own[0] for own in phase]), report.other >= 0
    groups = [(split, _SPLIT, "Split-phase")]
    for own, colour in _COLOURS.items():
        rows = (lead == own) & ~split
        groups.append((rows, colour, "Phase " + ", ".join(sorted(set(phase[rows])))))
    panels = [(top, "vm", 1 / report.nominal, *group) for group in groups]
    first = np.diff(report.bus, prepend=-1) > 0
    panels.append((bottom, "unbalance", np.full(len(table), 100), first, "0.2", ""))
    for ax, column, unit, rows, colour, name in panels:
        values = table[column].to_numpy() * unit
        if not (rows := rows & np.isfinite(values)).any():
            continue
        _join(ax, net, rows, far, values, colour)
        at, size = far[report.bus[rows]], float(np.clip(30 / net.n_buses**0.5, 0.6, 4))
        shown = bars is not None and net.n_buses <= _WITH_BARS
        half = (Z95 * bars[f"{column}_std"] * unit)[rows] if bars is not None and shown else None
        ax.errorbar(
            at, values[rows], half, fmt="o", ms=size, elinewidth=0.8, color=colour, label=name
        )
        if true is not None and column in true:
            ax.plot(at, (true[column] * unit)[rows], "kx", ms=size, mew=size / 5, zorder=3,
                    label="Truth")  # fmt: skip
    if net.n_buses <= _NAMED:
        _name_buses(top, net, far)
    top.set_ylabel("Magnitude (p.u." + ",\n÷ √3 if between phases" * bool(paired.any()) + ")")
    bottom.set(xlabel=label, ylabel="Unbalance (%)", ylim=(0, None))
    keys = {
        t: h for ax in (top, bottom) for h, t in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    title = "Bars are 95% intervals" if bars is not None and net.n_buses <= _WITH_BARS else None
    figure.legend(
        keys.values(),
        keys,
        loc="outside upper center",
        ncols=5,
        frameon=False,
        title=title,
        markerscale=4 / size,
        columnspacing=1.2,
        handletextpad=0.2,
    )
    return figure


def _distance(net: Feeder) -> tuple[Floats, str]:
    """As the buses' table gives it, else along the lines, else in branches."""
    label = "Distance from the source, in the lines' unit of length"
    for far in (net.buses["distance"].to_numpy(), distances(net, net.lines)):
        if far.any():
            return far, label
    every = net.flow_places.assign(length=1.0)
    return distances(net, every), "Branches from the source"


def _is_split(net: Feeder) -> Mask:
    """The buses whose two phases are half a turn apart."""
    V, bus = net.flow.start, net.node_bus
    opposite = (bus[1:] == bus[:-1]) & (np.cos(np.angle(V[1:] * V[:-1].conj())) < -0.95)
    phases = (net.node_conductor[1:] < 3) & (net.zones.of_bus[bus[1:]] < 0)
    return np.isin(np.arange(net.n_buses), bus[1:][opposite & phases])


def _join(ax: Any, net: Feeder, rows: Mask, far: Floats, values: Floats, colour: str) -> None:
    """A line along each branch that has one of these rows at both ends."""
    from matplotlib.collections import LineCollection

    own = pd.DataFrame({"near": net.report.bus[rows], "value": values[rows]})
    own["turn"] = own.groupby("near").cumcount()
    ends = net.branches.listed.merge(own).merge(
        own.rename(columns={"near": "far"}), on=["far", "turn"]
    )
    points = [
        [far[ends[end]], ends[value]] for end, value in (("near", "value_x"), ("far", "value_y"))
    ]
    width = float(np.clip(20 / net.n_buses**0.5, 0.5, 1.2))
    ax.add_collection(
        LineCollection(list(np.transpose(points, (2, 0, 1))), colors=colour, lw=width)
    )


def _name_buses(ax: Any, net: Feeder, far: Floats) -> None:
    """Above the axes. Buses that lie too close for a name each share one."""
    order = np.argsort(far, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(far[order]) > 0.022 * far.max()) + 1)
    names = [
        plain(", ".join(name[:10] for name in net.bus_names[own[:3]]) + ", …" * (len(own) > 3))
        for own in groups
    ]
    top = ax.secondary_xaxis("top")
    top.set_xticks([far[own].mean() for own in groups], names, rotation=90, fontsize=7)
    top.spines["top"].set_visible(False)
