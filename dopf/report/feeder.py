"""The network drawn as a tree from its source, coloured by voltage."""

import numpy as np
from matplotlib import colors
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse import csgraph

from dopf.grid import Network
from dopf.pytree import Array, Index
from dopf.report.comparison import Comparison
from dopf.report.style import LIMIT, literal, new_figure


def _layout(network: Network, bus: Index) -> tuple[Array, list[Array], list[Array]]:
    """Each bus's position, the lines of a spanning tree, and the lines that close loops."""
    size = bus.max() + 1
    terminal, node = network.branches.pattern
    one, other = bus[network.branches.terminal_node[terminal]], bus[node]
    roots = np.unique(bus[network.source.node])
    ends = np.r_[one, np.full(len(roots), size)], np.r_[other, roots]
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(size + 1, size + 1))
    order, parent = csgraph.breadth_first_order(graph, size, directed=False)
    children: list[list[int]] = [[] for _ in range(size + 1)]
    reach = np.zeros(size + 1, int)
    for here in order[:0:-1]:
        children[parent[here]].append(here)
        reach[parent[here]] = max(reach[parent[here]], reach[here] + 1)
    # The longest way on stays in its row, and each lateral takes the next row that is free.
    place, row, stack = np.zeros((size + 1, 2)), 0, [size]
    while stack:
        here = stack.pop()
        place[here] = (place[parent[here], 0] + 1 if here != size else -1), -row
        stack += sorted(children[here], key=lambda child: reach[child])
        row += not children[here]
    tree = [
        np.array([place[parent[b]], (place[parent[b], 0], place[b, 1]), place[b]])
        for b in range(size)
        if parent[b] != size
    ]
    pairs = {
        (a, b)
        for a, b in zip(one, other, strict=True)
        if a < b and a != parent[b] and b != parent[a]
    }
    return place[:size], tree, [place[list(pair)] for pair in sorted(pairs)]


def feeder(comparison: Comparison) -> Figure:
    """Each bus at its worst voltage of the test data, under the first and the featured policy."""
    task = comparison.case.task
    network = task.network
    names, bus = np.unique(network.bus_names, return_inverse=True)
    place, tree, loops = _layout(network, bus)
    shown = list(dict.fromkeys([next(iter(comparison.evaluations)), comparison.featured]))
    watched = network.watched
    bands = [np.nan_to_num(comparison.evaluations[name].node_band, nan=1.0) for name in shown]
    reach = max(max(np.abs(band[watched] - 1).max() for band in bands), 0.01)
    scale = colors.Normalize(1 - reach, 1 + reach)
    figure = new_figure(len(shown) * float(np.clip(0.9 + 0.3 * np.ptp(place[:, 1]), 1.9, 5.0)))
    panels = figure.subplots(len(shown), squeeze=False)[:, 0]
    area, many = float(np.clip(5000 / len(names), 3, 110)), len(names) > 600
    for panel, name, band in zip(panels, shown, bands, strict=True):
        over, under = band[:, 1] - np.minimum(network.v_max, 1.5), network.v_min - band[:, 0]
        worst, excess = np.where(over >= under, band[:, 1], band[:, 0]), np.maximum(over, under)
        ranked = np.lexsort((np.where(watched, excess, -np.inf), bus))
        chosen = ranked[np.diff(bus[ranked], append=-1) != 0]
        for lines, dashes in ((tree, "-"), (loops, ":")):
            style = {"colors": "#9a9a9a", "linewidths": 0.4 if many else 1.0, "linestyles": dashes}
            panel.add_collection(LineCollection(lines, zorder=1, rasterized=many, **style))
        edges = np.where(excess[chosen] > 1e-6, LIMIT["color"], "#777777")
        widths = np.where(excess[chosen] > 1e-6, 1.6, 0.4) * min(area / 60, 1)
        dots = panel.scatter(
            *place.T, area, worst[chosen], cmap="RdBu_r", norm=scale, edgecolors=edges,
            linewidths=widths, rasterized=many,
        )  # fmt: skip
        marks = {"device": (task.devices.node, "D"), "source": (network.source.node, "s")}
        for label, (nodes, marker) in marks.items():
            at = place[np.unique(bus[nodes])].T
            panel.scatter(
                *at,
                max(1.7 * area, 30),
                marker=marker,
                facecolors="none",
                edgecolors="#222222",
                linewidths=0.8,
                label=label,
            )
        for i in range(len(names)) if len(names) <= 70 else ():
            panel.annotate(
                literal(names[i][:12]), place[i], (6, 8), textcoords="offset points", fontsize=6.5
            )
        panel.set_title(
            f"{name}: {np.sum(excess[chosen] > 1e-6):,} of {len(names):,} buses leave their limits"
        )
        panel.margins(0.03, 0.16)
        panel.set_axis_off()
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower left", ncols=2, markerscale=0.6
    )
    figure.colorbar(
        dots, ax=panels, label="voltage nearest to a limit, or furthest beyond (p.u.)", aspect=35
    )
    return figure
