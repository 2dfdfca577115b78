"""Costs, voltages, loading and training curves."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dopf.grid import Network
from dopf.pytree import Array, Index
from dopf.report.comparison import Comparison
from dopf.report.style import LIMIT, colours, legend_above, new_figure, spread_near_zero
from dopf.report.units import NOISE, percent
from dopf.sim.constraints import TOLERANCE
from dopf.sim.measures import dated

#: Longer series are drawn as the extremes or means of this many stretches.
_POINTS = 900
#: Per kind of limit, the label of its worst excess, and the factor that gives the label's unit.
_EXCESSES = {
    "voltage": ("worst voltage beyond its limit (p.u.)", 1),
    "rating": ("worst overload (% above the rating)", 100),
}


class _Axis:
    """The horizontal axis: time, or independent samples in the order of their load."""

    def __init__(self, comparison: Comparison) -> None:
        test = comparison.case.test
        self.order = np.arange(len(test))
        self.starts = np.unique(np.linspace(0, len(test), _POINTS, endpoint=False).astype(int))
        self.x: Any = self.starts + 1
        self.label = "test steps"
        if not test.timed:
            name = comparison.reference or comparison.featured
            self.order = np.argsort(comparison.evaluations[name].cost)
            self.label = f"test samples, in the order of the cost of '{name}'"
        elif dated(test) and test.index.diff().nunique() == 1:
            self.x = test.index.tz_localize(None)[self.starts]
            self.label = "" if test.index.tz is None else str(test.index.tz)

    def reduce(self, values: Array, how: np.ufunc = np.add) -> Array:
        reduced = how.reduceat(values[self.order], self.starts)
        return reduced / np.diff(self.starts, append=len(values)) if how is np.add else reduced


def policy_colours(comparison: Comparison) -> dict[str, str]:
    """Each policy has one colour in every figure."""
    return colours(comparison.evaluations, comparison.featured, comparison.reference)


def policy_line(comparison: Comparison, name: str) -> dict[str, Any]:
    """The style of a policy's line. The reference's is dashed."""
    dashes = (0, (2, 2)) if name == comparison.reference else "-"
    return {"color": policy_colours(comparison)[name], "linestyle": dashes}


def hour_edges(comparison: Comparison) -> Array:
    """The hour at which each step of a day begins, and that at which the last one ends."""
    return np.linspace(0, 24, comparison.case.test.episodes.shape[1] + 1)


def plot_day(comparison: Comparison, panel: Axes, values: Array, name: str, **style: Any) -> None:
    """A day's last values as steps over its hours, by default in the named policy's style."""
    style = style or policy_line(comparison, name)
    edges = hour_edges(comparison)[-len(values) - 1 :]
    panel.stairs(values, edges, baseline=None, label=name, **style)
    panel.set_xticks(range(0, 25, 6))


def mark_voltage_limits(panel: Axes, network: Network, nodes: Index) -> None:
    """Dashes at the usual lower and upper limit of these nodes."""
    for limits in network.v_min[nodes], network.v_max[nodes]:
        if len(real := limits[(limits > 0) & np.isfinite(limits)]):
            panel.axhline(np.median(real), **LIMIT)


def cost_against_violation(comparison: Comparison) -> Figure:
    """How often the limits were broken and, for each kind that was, how far."""
    metrics, colour = comparison.metrics, policy_colours(comparison)
    names = [name for name in comparison.ranked if metrics[name]["cost"] is not None]
    names.sort(key=lambda name: metrics[name]["cost"])
    cost = np.round([metrics[name]["cost"] for name in names], 12)
    often = np.array([100 * metrics[name]["violating_steps"] for name in names])
    measures = {"steps beyond a limit (%)": often}
    for kind in dict.fromkeys(kind for name in names for kind in metrics[name]["limits"]):
        worst = np.array([metrics[x]["limits"].get(kind, {}).get("worst") or 0.0 for x in names])
        label, factor = _EXCESSES.get(kind, (f"worst excess: {kind}", 1))
        measures |= {label: factor * worst} if worst.max() > TOLERANCE else {}
    figure = new_figure(max(3.2, 0.9 + 0.22 * len(names)))
    panels = figure.subplots(1, len(measures), sharey=True, squeeze=False)[0]
    for panel, (label, values) in zip(panels, measures.items(), strict=True):
        for name, x, y, broke in zip(names, values, cost, often > 0, strict=True):
            panel.axhline(y, color=colour[name], linewidth=0.5, alpha=0.5)
            marker, size, level = ("X", 9, 4) if broke else ("o", 11, 3)
            panel.plot(x, y, marker, color=colour[name], markersize=size, mec="white", zorder=level)
        panel.set(xlabel=label, xlim=np.array([-0.06, 1.08]) * values.max())
        panel.grid(False, axis="y")
        panel.locator_params(axis="x", nbins=5)
    panels[0].set_ylabel(f"cost per {comparison.units.period}")
    for k, name in enumerate(names):
        panels[-1].annotate(
            name,
            (1, cost[k]),
            (1 + 0.05 * len(panels), (k + 0.5) / len(names)),
            xycoords=("axes fraction", "data"),
            textcoords="axes fraction",
            va="center",
            fontweight="bold" if name == comparison.choice else None,
            arrowprops={"arrowstyle": "-", "color": colour[name], "relpos": (0, 0.5), "shrinkB": 0},
        )
    return figure


def voltage_and_loading(comparison: Comparison) -> Figure:
    """Per policy, the lowest to the highest voltage, and beside it the highest loading."""
    task, axis, colour = comparison.case.task, _Axis(comparison), policy_colours(comparison)
    names, rated = comparison.ranked, bool(len(task.rated))
    figure = new_figure(0.5 + len(names) * (1.3 if len(names) < 8 else 1.0))
    panels = figure.subplots(len(names), 1 + rated, sharex=True, sharey="col", squeeze=False)
    free = np.setdiff1d(np.flatnonzero(task.network.watched), task.network.source.node)
    for row, name in zip(panels, names, strict=True):
        own = comparison.evaluations[name]
        fill: dict[str, Any] = {"color": colour[name], "alpha": 0.6, "linewidth": 0.6}
        low, high = axis.reduce(own.band[:, 0], np.fmin), axis.reduce(own.band[:, 1], np.fmax)
        row[0].fill_between(axis.x, low, high, **fill)
        mark_voltage_limits(row[0], task.network, free)
        if (failed := axis.reduce(~own.converged, np.logical_or)).any():
            row[0].plot(axis.x[failed], np.ones(failed.sum()), "x", color=LIMIT["color"])
        if rated:
            row[1].fill_between(axis.x, 100 * axis.reduce(own.loading, np.fmax), **fill)
            row[1].axhline(100, **LIMIT)
        kinds = ("voltage", "voltage", "p.u."), ("rating", "loading", "% of rating")
        for panel, (kind, quantity, unit) in zip(row, kinds, strict=False):
            share = own.limits.get(kind, {}).get("share")
            state = f" beyond its limit on {percent(share)} of the steps" if share else ""
            panel.set_title(f"{name}: {quantity}{state}", fontsize=9)
            panel.set_ylabel(unit)
            panel.margins(x=0, y=0.1)
    if rated:
        panels[0, 1].set_ylim(bottom=0)
    for panel in panels[-1]:
        panel.set_xlabel(axis.label)
    return figure


def costs(comparison: Comparison) -> Figure:
    """Each policy's cost, any difference from the reference's, and any voltage violation."""
    axis, evaluations = _Axis(comparison), comparison.evaluations
    base = comparison.reference or next(iter(evaluations))
    total = {name: axis.reduce(own.cost).round(12) for name, own in evaluations.items()}
    excess = {name: x - total[base] for name, x in total.items() if name != base}
    beyond = {name: axis.reduce(own.violation, np.maximum) for name, own in evaluations.items()}
    beyond = {name: np.where(x > TOLERANCE, x, np.nan) for name, x in beyond.items()}
    curves = {
        f"Cost per {comparison.units.period}": total,
        f"Cost less that of '{base}'": excess,
        "Voltage beyond the limits, summed over the nodes (p.u.)": beyond,
    }
    curves = {
        title: each
        for title, each in curves.items()
        if each is total or any((np.abs(x) > NOISE).any() for x in each.values())
    }
    figure = new_figure(0.7 + 1.9 * len(curves))
    panels = figure.subplots(len(curves), sharex=True, squeeze=False)[:, 0]
    for panel, (title, each) in zip(panels, curves.items(), strict=True):
        dots = {"linestyle": "", "marker": ".", "markersize": 2.5} if each is beyond else {}
        for name, values in each.items():
            style = policy_line(comparison, name) | {"linewidth": 1.0} | dots
            panel.plot(axis.x, values, label=name, **style)
        panel.set(title=title, yscale="log" if each is beyond else "linear")
        panel.margins(x=0)
        if each is excess:
            near = np.abs(np.nan_to_num(each.get(comparison.featured, list(each.values())))).max()
            spread_near_zero(panel.set_yscale, near, list(each.values()))
    panels[-1].set_xlabel(axis.label)
    legend_above(figure)
    return figure


def training_curves(comparison: Comparison) -> Figure:
    """The means over the training batches. Each policy has a loss of its own, and so a row."""
    titles = {
        "loss": "loss",
        "cost": "cost",
        "violation": "violation (p.u.)",
        "contraction": "contraction factor",
        "validation": "on the validation data",
    }
    histories, colour = comparison.histories, policy_colours(comparison)
    figure = new_figure(0.4 + 2.0 * len(histories))
    rows = figure.subfigures(len(histories), squeeze=False)[:, 0]
    for row, (name, history) in zip(rows, histories.items(), strict=True):
        keys = [key for key in titles if any(key in record for record in history)]
        if not any(record.get("violation", 0) > NOISE for record in history):
            keys = [key for key in keys if key != "violation"]
        for panel, key in zip(row.subplots(1, len(keys), squeeze=False)[0], keys, strict=True):
            steps, values = np.transpose([(x["step"], x[key]) for x in history if key in x])
            values = np.maximum(values, NOISE) if key == "violation" else values
            panel.plot(steps, values, ".-" if key == "validation" else "-", color=colour[name])
            panel.set(title=f"{name}: {titles[key]}", xlabel="training step")
            if key == "violation":
                panel.set_yscale("log")
            if key == "contraction":
                panel.axhline(1.0, **LIMIT)
                panel.set_ylim(0, 1.05)
    return figure
