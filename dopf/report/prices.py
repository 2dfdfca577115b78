"""The figures of the methods that predict nodal prices."""

import functools

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dopf.report.comparison import Comparison, Section
from dopf.report.days import shown_day
from dopf.report.figures import hour_edges, plot_day, policy_colours
from dopf.report.style import LIMIT, legend_above, literal, new_figure


def sections(comparison: Comparison) -> tuple[Section, ...]:
    names: list[str] = [
        name for name in ("dual-gnn", "dual-gnn-tuned") if name in comparison.policies
    ]
    stages: Section = (
        "ADMM's convergence",
        f"The stages of {names[-1]}: the median, and from the 5th percentile to the worst. Dashes "
        "mark the tolerance.",
        functools.partial(convergence, name=names[-1]),
    )
    predictions: Section = (
        "Predicted against true prices",
        "The true ones are the multipliers of hindsight. Tuning aims at the cost, not at them.",
        functools.partial(prices, names=names),
    )
    return (stages, predictions) if "hindsight" in comparison.policies else (stages,)


def convergence(comparison: Comparison, name: str) -> Figure:
    report, figure = comparison.evaluations[name].records, new_figure(3.0)
    *panels, counts = figure.subplots(1, 3)
    colour, most = policy_colours(comparison)[name], max(report.iterations.max(), 1)
    for k, (panel, title) in enumerate(zip(panels, ("Primal", "Dual"), strict=True)):
        # A stage that has stopped keeps its last residual.
        last = np.minimum(np.arange(most), np.maximum(report.iterations, 1)[:, None] - 1)
        residuals = np.take_along_axis(report.residuals[..., k], last, axis=1)
        low, middle, high = np.nanquantile(np.maximum(residuals, 1e-12), [0.05, 0.5, 1], axis=0)
        panel.fill_between(np.arange(most) + 1, low, high, color=colour, alpha=0.2, linewidth=0)
        panel.plot(np.arange(most) + 1, middle, color=colour)
        panel.axhline(comparison.policies[name].admm.rule.tolerance, **LIMIT)
        panel.set(title=f"{title} residual", xlabel="iteration", yscale="log")
    counts.hist(report.iterations, np.arange(most + 2) - 0.5, color=colour)
    counts.set(title="Stages by their iterations", xlabel="iterations")
    for panel in (*panels, counts):
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return figure


def prices(comparison: Comparison, names: list[str]) -> Figure:
    true, hours = comparison.evaluations["hindsight"].memory.details.prices, hour_edges(comparison)
    (day, date), figure, steps = shown_day(comparison), new_figure(6.0), len(hours) - 1
    node, made = int(np.argmax(np.abs(true[:, :, 1]).mean(axis=(0, 1)))), steps // 4
    bus, test = literal(comparison.case.task.network.node_names[node]), comparison.case.test
    symbols, colour = (("λ", "per MW"), ("μ", "per Mvar")), policy_colours(comparison)
    for k, ((one_day, scatter), (symbol, unit)) in enumerate(
        zip(figure.subplots(2, 2), symbols, strict=True)
    ):
        plot_day(comparison, one_day, true[day, :, k, node], "hindsight")
        if k == 0:
            tariff = test[test.episodes[day]].tariff[:, 0]
            plot_day(comparison, one_day, tariff, "the source's price", color="#aaaaaa")
        for name in names:
            own = comparison.evaluations[name]
            expected = own.per_episode(own.records.expected)[..., k, node]
            plot_day(comparison, one_day, expected[day, made, 1 : steps - made], name)
            pair = true[:, 1:, k, node].ravel(), expected[:, :-1, 1 % steps].ravel()
            scatter.plot(*pair, ".", color=colour[name], markersize=2.5, alpha=0.6)
        middle = float(np.median(true[:, :, k, node]))
        scatter.axline((middle, middle), slope=1, color="#222222", linewidth=0.6)
        title = f"{symbol} at bus {bus} on {date}, as predicted at hour {hours[made]:g}"
        one_day.set(title=title, xlabel="hour", ylabel=unit)
        scatter.set(
            title=f"{symbol} one step ahead, all test days", xlabel="hindsight", ylabel="predicted"
        )
    legend_above(figure)
    return figure
