"""Voltages, costs and training curves."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dopf.grid import Network
from dopf.pytree import Array, Index
from dopf.report.comparison import Comparison
from dopf.report.style import LIMIT, colours, new_figure

#: Longer series are drawn as the extremes or means of this many stretches.
_POINTS = 900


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
        elif test.episode[-1] == 0:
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


def mark_voltage_limits(panel: Axes, network: Network, nodes: Index) -> None:
    """Dashes at the usual lower and upper limit of these nodes."""
    for limits in network.v_min[nodes], network.v_max[nodes]:
        if len(real := limits[(limits > 0) & np.isfinite(limits)]):
            panel.axhline(np.median(real), **LIMIT)


def voltage_bands(comparison: Comparison) -> Figure:
    """The lowest to the highest voltage over the nodes, for each policy."""
    network, axis, colour = (
        comparison.case.task.network,
        _Axis(comparison),
        policy_colours(comparison),
    )
    figure = new_figure(0.6 + 1.35 * len(comparison.evaluations))
    panels = figure.subplots(len(comparison.evaluations), sharex=True, sharey=True, squeeze=False)
    free = np.setdiff1d(np.arange(network.size), network.source.node)
    for panel, (name, evaluation) in zip(panels[:, 0], comparison.evaluations.items(), strict=True):
        low, high = (
            axis.reduce(evaluation.band[:, 0], np.fmin),
            axis.reduce(evaluation.band[:, 1], np.fmax),
        )
        panel.fill_between(axis.x, low, high, color=colour[name], alpha=0.55, linewidth=0.6)
        mark_voltage_limits(panel, network, free)
        if (failed := axis.reduce(~evaluation.converged, np.logical_or)).any():
            panel.plot(axis.x[failed], np.ones(failed.sum()), "x", color=LIMIT["color"])
        share = np.mean(evaluation.violation > 1e-6)
        panel.set(title=f"{name}: outside the limits on {share:.1%} of the steps", ylabel="p.u.")
        panel.margins(x=0, y=0.1)
    panels[-1, 0].set_xlabel(axis.label)
    return figure


def costs(comparison: Comparison) -> Figure:
    """Each policy's cost, its difference from the reference's, and its violation."""
    axis, colour, reference = (
        _Axis(comparison),
        policy_colours(comparison),
        comparison.reference,
    )
    reference = reference or next(iter(comparison.evaluations))
    figure = new_figure(6.4)
    total, excess, violation = figure.subplots(3, sharex=True)
    best = comparison.evaluations[reference].cost
    for name, evaluation in comparison.evaluations.items():
        style = policy_line(comparison, name) | {"linewidth": 1.0}
        total.plot(axis.x, axis.reduce(evaluation.cost), label=name, **style)
        if name != reference:
            excess.plot(axis.x, axis.reduce(evaluation.cost - best), **style)
        worst = axis.reduce(evaluation.violation, np.maximum)
        violation.plot(
            axis.x, np.where(worst > 1e-7, worst, np.nan), ".", color=colour[name], markersize=2.5
        )
    featured = comparison.evaluations[comparison.featured]
    near = np.abs(np.nan_to_num(axis.reduce(featured.cost - best))).max()
    excess.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(max(near, 1e-9))), linscale=1.5)
    total.set_title("Cost per step")
    excess.set_title(f"Cost less that of '{reference}'. Below zero, a limit is being broken")
    largest = max(evaluation.violation.max() for evaluation in comparison.evaluations.values())
    violation.set_ylim(1e-7, 3 * max(largest, 1e-5))
    violation.set(
        title="Violation, summed over the nodes", ylabel="p.u.", xlabel=axis.label, yscale="log"
    )
    total.margins(x=0)
    figure.legend(loc="outside upper right", ncols=6)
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
        for panel, key in zip(row.subplots(1, len(keys), squeeze=False)[0], keys, strict=True):
            steps, values = np.transpose([(x["step"], x[key]) for x in history if key in x])
            values = np.maximum(values, 1e-9) if key == "violation" else values
            panel.plot(steps, values, ".-" if key == "validation" else "-", color=colour[name])
            panel.set(title=f"{name}: {titles[key]}", xlabel="training step")
            if key == "violation":
                panel.set_yscale("log")
            if key == "contraction":
                panel.axhline(1.0, **LIMIT)
                panel.set_ylim(0, 1.05)
    return figure
