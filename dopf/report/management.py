"""The figures of network management on a test bed."""

import functools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dopf.report.comparison import Comparison, Section
from dopf.report.figures import policy_colours
from dopf.report.returns import activations, discounted
from dopf.report.statistics import standard_error
from dopf.report.style import LIMIT, literal, new_figure, spread_near_zero

#: The steps that the figure of a run shows.
_SHOWN = 96
_POTENTIAL, _COST, _PENALTY = "#8c8c8c", "#0072b2", "#d55e00"


def sections(comparison: Comparison) -> list[Section]:
    lookaheads = [name for name in comparison.policies if name.startswith("lookahead-")]
    shown = dict.fromkeys([*lookaheads[-1:], comparison.featured])
    run = (
        "The test run with the most penalty under the first policy. Dashed lines are the "
        "scenarios of one decision, if the policy has any, and the red point is its step."
    )
    return [
        (
            "Returns",
            "Every policy meets the same runs. Whiskers are one standard error; on the right, that "
            "of the difference run by run.",
            returns,
        ),
        *((f"A run of {name}", run, functools.partial(one_run, name=name)) for name in shown),
        (
            "Decision times",
            "From the fastest to the slowest decision, with quartiles. A lookahead runs no solver "
            "where doing nothing is optimal.",
            decision_times,
        ),
    ]


def returns(comparison: Comparison) -> Figure:
    names, reference = list(comparison.evaluations), comparison.reference or comparison.featured
    figure, colour = new_figure(1.0 + 0.4 * len(names)), policy_colours(comparison)
    split, paired = figure.subplots(1, 2, sharey=True)
    parts = np.array([discounted(comparison.case.task, x) for x in comparison.evaluations.values()])
    cost, penalty = parts.mean(axis=2).T

    def error(values: Any) -> Any:
        return list(map(standard_error, values)) if values.shape[1] > 1 else None

    earned = -parts.sum(axis=1)
    split.barh(names, -cost, color=_COST, label="cost")
    split.barh(names, -penalty, left=-cost, color=_PENALTY, label="penalty", xerr=error(earned))
    split.set(title="Return")
    split.legend(loc="lower left")
    split.invert_yaxis()
    ahead = earned - earned[names.index(reference)]
    paired.barh(names, ahead.mean(axis=1), color=[colour[n] for n in names], xerr=error(ahead))
    near = np.sort(np.abs(ahead.mean(axis=1)))[-2:][0]
    spread_near_zero(paired.set_xscale, near, ahead.mean(axis=1))
    paired.set(title=f"Return less that of '{reference}'")
    return figure


def one_run(comparison: Comparison, name: str) -> Figure:
    """Production, consumption, the limits and the P-Q plane, like Figure 12 of the paper."""
    task: Any = comparison.case.task
    test, evaluation = comparison.case.test, comparison.evaluations[name]
    usual = comparison.evaluations[other := next(iter(comparison.evaluations))]
    trouble = usual.per_episode(usual.penalty - 1e-9 * usual.reward)
    run, length = int(trouble.sum(axis=1).argmax()), min(_SHOWN, trouble.shape[1])
    first = int(np.convolve(trouble[run], np.ones(length), "valid").argmax())
    steps = first + np.arange(length)
    rows, count = test.episodes[run, steps], task.plants.size
    penalty = evaluation.penalty[rows]
    conditions, p, q = test[rows], evaluation.dispatch.p[rows], evaluation.dispatch.q[rows]
    marked = int(np.argmax((penalty + 1e-6 * evaluation.curtailed[rows])[: max(length - 10, 1)]))
    colour = policy_colours(comparison)[name]
    figure = new_figure(6.0)
    (production, consumption), (limits, plane) = figure.subplots(2, 2)

    production.plot(
        steps, task.plants.potential(conditions).sum(1), color=_POTENTIAL, label="potential"
    )
    production.plot(steps, p[:, :count].sum(1), color=colour, label="produced")
    if (scenarios := getattr(evaluation.records, "potential", None)) is not None:
        ahead = scenarios[rows[marked]].T
        lines = production.plot(steps[marked] + np.arange(len(ahead)), ahead, "k--", linewidth=0.8)
        lines[0].set_label("scenarios")
    production.plot(steps[marked], p[marked, :count].sum(), "o", color=LIMIT["color"], markersize=4)
    production.set(title="Curtailable production", ylabel="MW")

    load = conditions.load_p.sum(1)
    modulated, started = load - p[:, count:].sum(1), activations(task, evaluation)[rows].any(axis=1)
    consumption.plot(steps, load, color=_POTENTIAL, label="without modulation")
    consumption.plot(steps, modulated, color=colour, label="with it")
    consumption.plot(steps[started], modulated[started], "k^", markersize=4, label="activation")
    consumption.set(title="Net consumption", ylabel="MW")

    if len(task.rated):
        limits.plot(steps, 100 * usual.loading[rows], color=_POTENTIAL, label=other)
        limits.plot(steps, 100 * evaluation.loading[rows], color=colour, label=name)
        limits.axhline(100, **LIMIT)
        limits.set(title="Current in the most loaded branch", ylabel="% of its limit")
    else:
        limits.fill_between(steps, *evaluation.band[rows].T, color=colour, alpha=0.55, label=name)
        limits.axhline(np.median(task.network.v_max), **LIMIT)
        limits.set(title="Voltage band", ylabel="p.u.")
    broken = steps[evaluation.violating[rows]]
    edge = {"transform": limits.get_xaxis_transform(), "color": LIMIT["color"]}
    limits.plot(broken, np.full(len(broken), 0.98), "|", label="any limit broken", **edge)
    for panel in production, consumption, limits:
        panel.set_xlabel("step")
        panel.legend(fontsize=8)

    whole = test.episodes[run]
    given = np.stack([evaluation.dispatch.p[whole, :count], evaluation.dispatch.q[whole, :count]])
    plant = int((task.plants.potential(test[whole]) - given[0]).sum(axis=0).argmax())
    _polygon(plane, task.plants.rating.take(plant))
    plane.plot(*given[..., plant], ".", color=colour, markersize=4)
    plane.plot(p[marked, plant], q[marked, plant], "o", color=LIMIT["color"], markersize=4)
    title = f"Operating points of {literal(task.plants.names[plant])}, over the whole run"
    plane.set(title=title, xlabel="MW", ylabel="Mvar")
    return figure


def _polygon(panel: Axes, rating: Any) -> None:
    p = np.linspace(0, rating.p_max, 200)
    low, high = np.full_like(p, rating.q_min), np.full_like(p, rating.q_max)
    for a, b, c in () if rating.cuts is None else rating.cuts:
        high = np.minimum(high, (c - a * p) / b) if b > 0 else high
        low = np.maximum(low, (c - a * p) / b) if b < 0 else low
    panel.fill_between(p, low, high, facecolor="#f0f0f0", edgecolor=_POTENTIAL)


def decision_times(comparison: Comparison) -> Figure:
    names, colour = list(comparison.evaluations), policy_colours(comparison)
    figure = new_figure(0.9 + 0.3 * len(names))
    panel = figure.subplots()
    for row, name in enumerate(names):
        seconds = getattr(comparison.evaluations[name].records, "seconds", None)
        if seconds is not None:
            least, low, high, most = np.quantile(1e3 * seconds, [0, 0.25, 0.75, 1])
            panel.hlines([row, row], [least, low], [most, high], colour[name], linewidth=[1, 7])
        median = comparison.metrics[name]["decision_ms"]
        panel.plot(median, row, "o", color=colour[name], markeredgecolor="white", markersize=8)
    panel.set(xscale="log", xlabel="ms", ylim=(len(names) - 0.5, -0.5))
    panel.set_yticks(range(len(names)), names)
    return figure
