"""A network's graph, laid out so that distance on the page follows distance in branches."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from ssopt.arrays import Floats, Mask, Sparse, compact
from ssopt.grid.kinds import Grid, check_grid
from ssopt.grid.network import Network
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.plots.style import BLUE, RED, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PIVOTS = 300
_LABELLED = 120
# Some buses, their marker, its colour unless it is plain, and its name in the legend.
Group = tuple[Mask, str, str | None, str | None]


def network(net: Grid, pmus: Iterable[Any] = (), unobservable: Iterable[Any] = ()) -> "Figure":
    """The buses and branches, with PMUs and unobservable buses marked. It is not a map."""
    check_grid(net)
    every = np.arange(net.n_buses)
    measured, lost = (np.isin(every, net.bus_positions(list(b))) for b in (pmus, unobservable))
    groups: list[Group] = [
        (~measured & ~lost, "o", None, "Bus"),
        (measured & ~lost, "s", BLUE, "PMU"),
        (lost & ~measured, "o", RED, "Unobservable"),
        (lost & measured, "s", RED, "PMU, yet unobservable"),
    ]
    figure, ax, size = draw(graph := outline(net), layout(graph), groups)
    return finish(figure, ax, markerscale=8 / size)


def outline(net: Grid) -> Network:
    """A feeder's buses and branches, as a network."""
    if not isinstance(net, Feeder):
        return net
    ends, fed = net.branches.listed, np.isin(np.arange(net.n_buses), net.node_bus[net.supply.nodes])
    buses = {"bus": range(net.n_buses), "type": np.where(fed, "ref", "pq"), "name": net.bus_names}
    branches = {"from_bus": ends["near"].to_numpy(), "to_bus": ends["far"].to_numpy(), "x": 1.0}
    return _Outline(buses, branches)


class _Outline(Network):
    """Its buses go by their names."""

    @property
    def node_names(self) -> Any:
        return np.array([plain(name[:9]) for name in self.buses["name"]])


def draw(net: Network, xy: Floats, groups: list[Group]) -> tuple["Figure", Any, float]:
    """The closed branches and the buses. It also gives the size of a bus's marker."""
    from matplotlib.collections import LineCollection

    n = net.n_buses
    figure, ax = new_figure(size=(6.4, 4.6) if n <= 60 else (8.0, 6.0))
    ends = np.stack([xy[end[net.closed]] for end in net.end_positions], axis=1)
    ax.add_collection(
        LineCollection(list(ends), colors="0.6", linewidths=min(1, 15 / n**0.5), zorder=1)
    )
    size = float(np.clip(110 / n**0.5, 9.5, 17)) if n <= _LABELLED else max(1.2, 80 / n**0.5)
    for chosen, marker, colour, label in (group for group in groups if group[0].any()):
        fill = colour or ("white" if n <= _LABELLED else "0.6")
        ax.plot(*xy[chosen].T, marker, ms=size, mfc=fill, mec="0.25", mew=size / 25, label=label)
        for spot, bus in (
            zip(xy[chosen], net.node_names[chosen], strict=True) if n <= _LABELLED else ()
        ):
            ax.text(*spot, str(bus), ha="center", va="center_baseline", in_layout=False,
                    color="white" if colour else "black",
                    fontsize=size * min(0.52, 1.4 / len(str(bus))))  # fmt: skip
    ax.margins(0.03)
    return figure, ax, size


def finish(figure: "Figure", ax: Any, **legend: Any) -> "Figure":
    ax.set_axis_off()
    if ax.get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=4, frameon=False, **legend)
    return figure


def layout(net: Network) -> Floats:
    """Islands are tied to the largest by their references, only to be placed beside it."""
    roots, n = net.references, net.n_buses
    hub = np.full(len(roots), roots[np.bincount(net.island).argmax()])
    graph = net.graph.sign() + sp.csr_array((3.0 * (roots != hub), (hub, roots)), shape=(n, n))
    graph.eliminate_zeros()
    xy = _stress_layout(graph) if n > 2 else np.column_stack([np.arange(n), np.zeros(n)])
    xy = xy - xy.mean(axis=0)
    return np.asarray(xy @ np.linalg.eigh(xy.T @ xy)[1][:, ::-1])


def _stress_layout(graph: Sparse) -> Floats:
    """Pivot MDS (Brandes and Pich, 2006), then stress majorisation on pivots and branches."""
    n = graph.shape[0]
    rng = np.random.default_rng(0)
    pivots = rng.permutation(n)[: min(_PIVOTS, max(30, 1_000_000 // n))]
    distance = dijkstra(compact(graph), directed=False, indices=pivots).T
    centred = distance**2 - (distance**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    xy = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -2:]
    z = xy[:, 0] + 1j * xy[:, 1]
    z *= distance.mean() / np.abs(z[:, None] - z[pivots]).mean()
    z += 0.1 * np.exp(2j * np.pi * rng.random(n))  # twins would otherwise stay on one spot

    links = (graph + graph.T).tocoo()
    i = np.r_[np.repeat(np.arange(n), len(pivots)), links.row]
    j = np.r_[np.tile(pivots, n), links.col]
    wanted = np.r_[distance.ravel(), links.data]
    weight = np.where(wanted > 0, np.maximum(wanted, 1) ** -2.0, 0)
    weight[: distance.size] *= np.minimum(n / len(pivots), np.maximum(distance.ravel(), 1))
    total = np.bincount(i, weight, n)
    for _ in range(int(np.clip(3e7 / len(i), 20, 400))):
        apart = z[i] - z[j]
        target = weight * (z[j] + wanted * apart / np.maximum(np.abs(apart), 1e-9))
        z = (
            0.2 * z
            + 0.8 * (np.bincount(i, target.real, n) + 1j * np.bincount(i, target.imag, n)) / total
        )
    return np.column_stack([z.real, z.imag])
