"""The network at its coordinates, or else as a tree, with its voltages and overloads."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse import csgraph

from dopf.grid import Network
from dopf.pytree import Array, Index
from dopf.report.comparison import Comparison
from dopf.report.style import LIMIT, WIDTH, literal, new_figure
from dopf.report.units import apart
from dopf.sim.constraints import TOLERANCE
from dopf.sim.evaluation import Evaluation
from dopf.sim.task import Task

_OVERLOADED = "#f08c00"
#: With more buses than this, the drawing is pixels, which keeps the page small.
_MANY = 600


class _Drawing(NamedTuple):
    names: Array  #: of the buses
    bus: Index  #: per node
    place: Array  #: (buses, 2)
    branch: Index  #: per line
    lines: list[Array]  #: each (points, 2)
    to_scale: bool

    @classmethod
    def of(cls, network: Network) -> "_Drawing":
        names, bus = np.unique(network.bus_names, return_inverse=True)
        branches, size = network.branches, len(names)
        terminal, node = branches.pattern
        joined = (
            branches.terminal_branch[terminal],
            bus[branches.terminal_node[terminal]],
            bus[node],
        )
        branch, one, other = np.unique(np.stack(joined)[:, joined[1] < joined[2]], axis=1)
        # The search starts at a further bus, the last, which feeds all the sources.
        roots = np.unique(bus[network.source.node])
        ends = np.r_[one, np.full(len(roots), size)], np.r_[other, roots]
        graph = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(size + 1, size + 1))
        order, parent = csgraph.breadth_first_order(graph, size, directed=False)
        place = np.full((size + 1, 2), np.nan)
        if network.coordinates is not None:
            np.fmax.at(place, bus, network.coordinates)
        known = place[np.isfinite(place).all(axis=1)]
        to_scale = 2 * len(known) >= size and len(np.unique(known, axis=0)) > 1
        place = _completed(place, order, parent) if to_scale else _tree(order, parent)

        def line(near: int, far: int) -> Array:
            near, far = (far, near) if parent[near] == far else (near, far)
            if to_scale or parent[far] != near:
                return place[[near, far]]
            return np.array([place[near], (place[near, 0], place[far, 1]), place[far]])

        return cls(names, bus, place[:size], branch, list(map(line, one, other)), to_scale)

    @property
    def area(self) -> float:
        """Of a bus's dot."""
        return float(np.clip(4000 / len(self.names), 5, 100))


def _completed(place: Array, order: Index, parent: Index) -> Array:
    """A bus without coordinates goes where the one that feeds it is, or else one that it feeds."""
    pairs = [(here, parent[here]) for here in order[1:] if parent[here] != order[0]]
    for lacking, neighbour in [*pairs, *(pair[::-1] for pair in pairs[::-1]), *pairs]:
        if np.isnan(place[lacking]).any():
            place[lacking] = place[neighbour]
    return place


def _tree(order: Index, parent: Index) -> Array:
    """The longest way on stays in its row, and each lateral takes the next row that is free."""
    children: list[list[int]] = [[] for _ in parent]
    reach, root = np.zeros(len(parent), int), order[0]
    for here in order[:0:-1]:
        children[parent[here]].append(here)
        reach[parent[here]] = max(reach[parent[here]], reach[here] + 1)
    place, row, stack = np.zeros((len(parent), 2)), 0, [root]
    while stack:
        here = stack.pop()
        place[here] = (place[parent[here], 0] + 1 if here != root else -1), -row
        stack += sorted(children[here], key=lambda child: reach[child])
        row += not children[here]
    return place


def feeder(comparison: Comparison) -> Figure:
    """Each bus and branch at its worst: under ``none`` or the worst policy, and the best one."""
    task, evaluations = comparison.case.task, comparison.evaluations
    drawing, watched = _Drawing.of(task.network), task.network.watched
    broke = [name for name in comparison.ranked[::-1] if evaluations[name].violating.any()]
    first = "none" if "none" in broke else next(iter(broke or evaluations))
    best = comparison.ranked[0] if comparison.best == first else comparison.best
    shown = list(dict.fromkeys([first, best]))
    bands = np.nan_to_num([evaluations[name].node_band[watched] for name in shown], nan=1.0)
    # The colours reach to the upper limit, so that a voltage well within it does not look grave.
    allowed = min(np.median(task.network.v_max[watched]) - 1, 0.1)
    reach = max(np.abs(bands - 1).max(), allowed, 0.01)
    wide, tall = np.nanmax(drawing.place, axis=0) - np.nanmin(drawing.place, axis=0)
    across = len(shown) if drawing.to_scale and wide < 2 * tall else 1
    height = (
        0.8 * WIDTH / across * tall / (wide or tall) + 0.8 if drawing.to_scale else 0.9 + 0.3 * tall
    )
    figure = new_figure(0.4 + len(shown) // across * float(np.clip(height, 1.9, 5.5)))
    panels = figure.subplots(
        len(shown) // across, across, squeeze=False, gridspec_kw={"wspace": 0.08}
    ).ravel()
    for panel, name in zip(panels, shown, strict=True):
        own = evaluations[name]
        dots, beyond = _buses(panel, task, drawing, own, colors.Normalize(1 - reach, 1 + reach))
        title = f"{name}: {beyond:,} of {len(drawing.names):,} buses beyond a limit"
        overloaded = _branches(panel, task, drawing, own)
        if len(task.rated):
            title += f", {overloaded:,} branch{'es' * (overloaded != 1)} overloaded"
        panel.set_title(title, wrap=True, fontsize=9 if across > 1 else None)
        panel.margins(0.06, 0.08 if drawing.to_scale else 0.16)
        panel.set_aspect("equal" if drawing.to_scale else "auto", "datalim")
        panel.set_axis_off()
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower left", ncols=4, markerscale=0.7)
    figure.colorbar(dots, ax=panels, label="worst voltage (p.u.)", aspect=35)
    return figure


def _buses(
    panel: Axes, task: Task, drawing: _Drawing, own: Evaluation, scale: colors.Normalize
) -> tuple[Any, int]:
    """Returns the dots, and the number of buses beyond a limit. A bus shows its worst phase."""
    network, (names, bus, place, *_), area = task.network, drawing, drawing.area
    low, high = np.nan_to_num(own.node_band, nan=1.0).T
    over, under = high - np.minimum(network.v_max, 1.5), network.v_min - low
    excess = np.where(network.watched, np.maximum(over, under), -np.inf)
    ranked = np.lexsort((excess, bus))
    worst = ranked[np.diff(bus[ranked], append=-1) != 0]
    voltage, beyond = np.where(over >= under, high, low)[worst], excess[worst] > TOLERANCE
    many, (x, y) = len(names) > _MANY, place.T
    style: dict[str, Any]
    if beyond.any():
        style = {"edgecolors": LIMIT["color"], "linewidths": 0.7 + area / 100, "rasterized": many}
        label = "voltage beyond its limit"
        panel.scatter(
            x[beyond], y[beyond], 2.4 * area + 12, "white", zorder=3, label=label, **style
        )
    style = {"cmap": "RdBu_r", "norm": scale, "edgecolors": "#777777", "linewidths": area / 250}
    dots = panel.scatter(x, y, area, voltage, zorder=4, rasterized=many, **style)
    marks = {"device": (task.devices.node, "D"), "source": (network.source.node, "s")}
    style = {"facecolors": "none", "edgecolors": "#222222", "linewidths": 0.7, "zorder": 5}
    for label, (nodes, marker) in marks.items():
        at = np.unique(bus[nodes])
        panel.scatter(x[at], y[at], max(2 * area, 30), marker=marker, label=label, **style)
    # Where buses lie as the file has them, their names would cover each other.
    named = np.arange(len(names) if len(names) <= 70 and not drawing.to_scale else 0)
    for i in named:
        panel.annotate(
            literal(names[i][-12:]), place[i], (7, 8), textcoords="offset points", fontsize=6.5
        )
    if beyond.any() and not len(named):
        i = excess[worst].argmax()
        _point_at(panel, place[i], f"{voltage[i]:.3f} p.u. at {network.node_names[worst[i]]}", 1)
    return dots, int(beyond.sum())


def _branches(panel: Axes, task: Task, drawing: _Drawing, own: Evaluation) -> int:
    """Returns the number of those that are overloaded."""
    branches, many = task.network.branches, len(drawing.names) > _MANY
    loading = np.zeros(len(branches.names))
    np.fmax.at(loading, branches.terminal_branch[task.rated], own.terminal_loading)
    style: dict[str, Any] = {"colors": "#9a9a9a", "linewidths": 0.6 if many else 1.0}
    panel.add_collection(LineCollection(drawing.lines, zorder=1, rasterized=many, **style))
    over = np.flatnonzero(loading[drawing.branch] > 1 + TOLERANCE)
    if len(over):
        lines = [drawing.lines[k] for k in over]
        # With round ends, a transformer shows even if both its buses are in one place.
        style = {
            "colors": _OVERLOADED,
            "linewidths": 4 + drawing.area**0.5 / 2,
            "capstyle": "round",
        }
        panel.add_collection(LineCollection(lines, zorder=2, label="overloaded", **style))
        k = over[loading[drawing.branch[over]].argmax()]
        at, branch = drawing.lines[k][-2:].mean(axis=0), drawing.branch[k]
        panel.scatter(at[0], at[1], 4 * drawing.area + 60, _OVERLOADED, zorder=2)
        _point_at(
            panel, at, f"{apart(100 * loading[branch], 100, 0)}%: {branches.names[branch]}", -1
        )
    return int(np.sum(loading > 1 + TOLERANCE))


def _point_at(panel: Axes, at: Any, text: str, upwards: int) -> None:
    """A label above or below a point, on the side that is towards the middle."""
    left = at[0] > np.mean(panel.dataLim.intervalx)
    panel.annotate(
        literal(text),
        at,
        (-14 if left else 14, 24 * upwards),
        textcoords="offset points",
        ha="right" if left else "left",
        va="center",
        color=LIMIT["color"],
        bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.5},
        arrowprops={"arrowstyle": "-", "color": LIMIT["color"], "linewidth": 0.8},
        zorder=6,
    )
