"""The figures of the day-ahead schedules. They show the first test day."""

import functools
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dopf.methods.consensus.trial import FirstDay
from dopf.report.comparison import Comparison, Section
from dopf.report.figures import hour_edges, mark_voltage_limits, policy_colours
from dopf.report.style import LIMIT, literal, new_figure

#: More agents than this are drawn as a sample.
_LINES = 60


def sections(day: FirstDay) -> tuple[Section, ...]:
    found: list[tuple[str, str, Any]] = [
        (
            "Multipliers per agent",
            "Each line is one agent's estimate, on the first test day. The dashed line is the "
            "central optimum's multiplier. The rows shown have the largest of their kind.",
            multipliers,
        ),
        (
            "Objective and residual",
            "On the first linear model of that day. The objective is the sum of the agents' own "
            "costs, and the residual the largest mismatch of a coupling row.",
            convergence,
        ),
    ]
    if day.benchmark:
        caption = (
            "The same day, run on until each method stops. 'consensus' gets the best of its steps "
            "and, at each length, its best restart. Red dashes mark the targets."
        )
        found.append(("Iterations to the targets", caption, benchmark))
    caption = "From the lowest to the highest voltage of each phase on that day, on the AC flow."
    found = [*(found if day.traces else []), ("Voltages by phase", caption, voltages)]
    return tuple((*text, functools.partial(draw, day)) for *text, draw in found)  # type: ignore[misc]


def multipliers(day: FirstDay, comparison: Comparison) -> Figure:
    figure, colour, trial = new_figure(5.2), policy_colours(comparison), day.trial
    panels = figure.subplots(2, len(day.traces), sharex="col", sharey="row", squeeze=False)
    for k, (step, row) in enumerate(trial.watched):
        best = trial.central.multipliers[step, row]
        for panel, (name, run) in zip(panels[k], day.traces.items(), strict=True):
            estimates = run.trace.estimates[..., k]
            shown = estimates[:, 1 :: 1 + estimates.shape[1] // _LINES]
            panel.plot(run.trace.iteration, shown, color=colour[name], alpha=0.35, linewidth=0.7)
            panel.plot(run.trace.iteration, estimates[:, 0], color="#222222", linewidth=0.9)
            panel.axhline(best, color="#222222", linestyle=LIMIT["linestyle"], linewidth=0.9)
            label = literal(trial.problem.rows.labels[row])
            panel.set(title=f"{name}: {label}, step {step}", xscale="log")
        ends = [run.trace.estimates[-1, :, k] for run in day.traces.values()]
        low, high = np.min([*map(np.min, ends), best, 0]), np.max([*map(np.max, ends), best, 0])
        room = 0.6 * (high - low) or 1.0
        panels[k, 0].set(ylim=(low - room, high + room), ylabel="cost per p.u.")
    for panel in panels[-1]:
        panel.set_xlabel("iteration; the operator is in black")
    return figure


def convergence(day: FirstDay, comparison: Comparison) -> Figure:
    figure, colour = new_figure(3.0), policy_colours(comparison)
    objective, excess, residual = figure.subplots(1, 3, sharex=True)
    best = float(day.trial.central.objective)
    for name, run in day.traces.items():
        trace = run.trace
        objective.plot(trace.iteration, trace.objective, color=colour[name], label=name)
        excess.plot(trace.iteration, np.abs(trace.objective - best), color=colour[name])
        residual.plot(trace.iteration, trace.residual, color=colour[name])
    objective.axhline(best, color="#222222", linestyle=LIMIT["linestyle"], label="central")
    room = 2 * max(abs(best), 1e-9)
    objective.set(title="Objective", xscale="log", ylim=(best - room, best + room))
    excess.set(title="Its distance from the optimum", yscale="log")
    residual.set(title="Coupling residual (p.u.)", yscale="log")
    figure.supxlabel("iteration", fontsize=9)
    figure.legend(loc="outside upper right", ncols=3)
    return figure


def benchmark(day: FirstDay, comparison: Comparison) -> Figure:
    figure, colour = new_figure(3.2), policy_colours(comparison)
    titles = {"gap": "Gap", "regret_share": "Regret share", "residual": "Coupling residual (p.u.)"}
    titles = {k: v for k, v in titles.items() if k != "regret_share" or day.trial.has_regret}
    least = min(loss for _, loss in day.benchmark)
    for panel, (key, title) in zip(figure.subplots(1, len(titles)), titles.items(), strict=True):
        for (name, loss), run in day.benchmark.items():
            style = {"color": colour[name], "linestyle": "-" if loss == least else ":"}
            label = f"{name}, {loss:.0%} lost" if key == "gap" else None
            panel.plot(run.trace.iteration, getattr(run, key), label=label, **style)
        panel.axhline(getattr(day.trial.targets, key), **LIMIT)
        panel.set(title=title, xscale="log", yscale="log", xlabel="iteration")
    figure.legend(loc="outside upper right", ncols=4)
    return figure


def voltages(day: FirstDay, comparison: Comparison) -> Figure:
    network, colour = comparison.case.task.network, policy_colours(comparison)
    nodes, hours = day.trial.problem.rows.nodes, hour_edges(comparison)
    phases = np.unique(network.phase[nodes])
    figure = new_figure(0.6 + 1.5 * len(day.vm))
    grid = figure.subplots(len(day.vm), len(phases), sharex=True, sharey=True, squeeze=False)
    for panels, (name, vm) in zip(grid, day.vm.items(), strict=True):
        for panel, phase in zip(panels, phases, strict=True):
            own = nodes[network.phase[nodes] == phase]
            levels = np.where(vm[:, own] > 0, vm[:, own], np.nan)
            low, high = (np.append(x, x[-1]) for x in (levels.min(axis=1), levels.max(axis=1)))
            panel.fill_between(hours, low, high, step="post", color=colour[name], alpha=0.55)
            mark_voltage_limits(panel, network, own)
            panel.set_title(f"{name}, phase {phase}" if phase > 0 else name)
        panels[0].set_ylabel("p.u.")
    for panel in grid[-1]:
        panel.set(xlabel="hour", xlim=(0, 24), xticks=range(0, 25, 6))
    return figure
