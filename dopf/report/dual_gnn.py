"""The report of ``dual-gnn``."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dopf.devices import Chargers, Consumers, Storage
from dopf.report.figures import hour_edges, policy_colours, policy_line
from dopf.report.sections import FEEDER, VOLTAGE_BAND, Section
from dopf.report.style import LIMIT, literal, new_figure
from dopf.studies.comparison import Comparison

_GNNS = "dual-gnn", "dual-gnn-tuned"
_KINDS: dict[type, str] = {Storage: "storage", Chargers: "vehicles", Consumers: "load shed"}


def _style(comparison: Comparison, name: str) -> dict[str, Any]:
    return policy_line(comparison, name) | {"label": name}


def _shown_day(comparison: Comparison) -> tuple[int, str]:
    """The day whose prices vary by the median amount, and its date."""
    test = comparison.case.test
    spread = test[test.episodes].tariff.std(axis=(1, 2))
    day = int(np.argsort(spread)[len(spread) // 2])
    return day, f"{test.index[test.episodes[day, 0]]:%Y-%m-%d}"


def accumulated_costs(comparison: Comparison) -> Figure:
    figure, best = new_figure(3.9), comparison.evaluations["hindsight"]
    within, over = figure.subplots(1, 2)
    for name, own in comparison.evaluations.items():
        steps, style = np.nanmean(own.per_episode(own.cost), axis=0), _style(comparison, name)
        within.plot(hour_edges(comparison), np.r_[0, steps.cumsum()], **style)
        over.plot(np.r_[0, np.nancumsum(own.totals - best.totals)], **style | {"label": None})
    within.set(title="Over the mean day", xlabel="hour", xticks=range(0, 25, 6))
    over.set(title="Over the test days, less hindsight's", xlabel="day")
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def convergence(comparison: Comparison) -> Figure:
    report, figure = comparison.evaluations["dual-gnn-tuned"].records, new_figure(3.0)
    *panels, counts = figure.subplots(1, 3)
    colour, most = policy_colours(comparison)["dual-gnn-tuned"], max(report.iterations.max(), 1)
    for k, (panel, title) in enumerate(zip(panels, ("Primal", "Dual"), strict=True)):
        # A stage that has stopped keeps its last residual.
        last = np.minimum(np.arange(most), np.maximum(report.iterations, 1)[:, None] - 1)
        residuals = np.take_along_axis(report.residuals[..., k], last, axis=1)
        low, middle, high = np.nanquantile(np.maximum(residuals, 1e-12), [0.05, 0.5, 1], axis=0)
        panel.fill_between(np.arange(most) + 1, low, high, color=colour, alpha=0.2, linewidth=0)
        panel.plot(np.arange(most) + 1, middle, color=colour)
        panel.axhline(comparison.policies["dual-gnn-tuned"].admm.rule.tolerance, **LIMIT)
        panel.set(title=f"{title} residual", xlabel="iteration", yscale="log")
    counts.hist(report.iterations, np.arange(most + 2) - 0.5, color=colour)
    counts.set(title="Stages by their iterations", xlabel="iterations")
    for panel in (*panels, counts):
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return figure


def prices(comparison: Comparison) -> Figure:
    true, hours = comparison.evaluations["hindsight"].memory.details.prices, hour_edges(comparison)
    (day, date), figure, steps = _shown_day(comparison), new_figure(6.0), len(hours) - 1
    node, made = int(np.argmax(np.abs(true[:, :, 1]).mean(axis=(0, 1)))), steps // 4
    bus, test = literal(comparison.case.task.network.node_names[node]), comparison.case.test
    names = ("λ", "per MW"), ("μ", "per Mvar")
    for k, ((one_day, scatter), (symbol, unit)) in enumerate(
        zip(figure.subplots(2, 2), names, strict=True)
    ):
        one_day.stairs(
            true[day, :, k, node], hours, baseline=None, **_style(comparison, "hindsight")
        )
        if k == 0:
            tariff = test[test.episodes[day]].tariff[:, 0]
            one_day.stairs(
                tariff, hours, baseline=None, color="#aaaaaa", label="the source's price"
            )
        for name in _GNNS:
            own, style = comparison.evaluations[name], _style(comparison, name)
            expected = own.per_episode(own.records.expected)[..., k, node]
            one_day.stairs(
                expected[day, made, 1 : steps - made], hours[made + 1 :], baseline=None, **style
            )
            pair = true[:, 1:, k, node].ravel(), expected[:, :-1, 1 % steps].ravel()
            scatter.plot(*pair, ".", color=style["color"], markersize=2.5, alpha=0.6)
        middle = float(np.median(true[:, :, k, node]))
        scatter.axline((middle, middle), slope=1, color="#222222", linewidth=0.6)
        title = f"{symbol} at bus {bus} on {date}, as predicted at hour {hours[made]:g}"
        one_day.set(title=title, xlabel="hour", ylabel=unit, xticks=range(0, 25, 6))
        scatter.set(
            title=f"{symbol} one step ahead, all test days", xlabel="hindsight", ylabel="predicted"
        )
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def dispatch(comparison: Comparison) -> Figure:
    fleet: Any = comparison.case.task.devices
    kinds = np.array(
        [
            _KINDS.get(type(group), "renewables" if profile else "generators")
            for group in fleet.groups
            for profile in group.profiles
        ]
    )
    (day, date), hours, test = _shown_day(comparison), hour_edges(comparison), comparison.case.test
    figure, shown = new_figure(5.4), list(dict.fromkeys(kinds))
    first, *panels = figure.subplots(2, 3, sharex=True).ravel()
    price = test[test.episodes[day]].signals["price"][:, 0]
    first.stairs(price, hours, baseline=None, color="#222222")
    first.set(title=f"Price on {date}", ylabel="per MWh", xticks=range(0, 25, 6))
    for kind, panel in zip(shown, panels, strict=False):
        for name in ("hindsight", "stochastic-program", "dual-gnn-tuned"):
            own = comparison.evaluations[name]
            power = own.per_episode(own.dispatch.p)[day][:, kinds == kind].sum(axis=1)
            panel.stairs(power, hours, baseline=None, **_style(comparison, name))
        panel.set(title=kind.capitalize(), ylabel="MW")
    for panel in panels[len(shown) :]:
        panel.remove()
    figure.supxlabel("hour", fontsize="medium")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def training(comparison: Comparison) -> Figure:
    """Each policy has a loss of its own, and so a panel of its own."""
    figure, histories = new_figure(2.8), comparison.histories
    panels = figure.subplots(1, len(histories), squeeze=False)[0]
    for panel, (name, history) in zip(panels, histories.items(), strict=True):
        colour = policy_colours(comparison)[name]
        # The cost of a few days says little about a policy, so validation is shown if there is any.
        for key in ("loss", "validation") if "validation" in history[-1] else ("loss", "cost"):
            if points := [(record["step"], record[key]) for record in history if key in record]:
                held = key == "validation"
                label, alpha = ("validation", 1.0) if held else ("training", 0.4)
                panel.plot(
                    *np.array(points).T,
                    ".-" if held else "-",
                    color=colour,
                    alpha=alpha,
                    label=label,
                )
        panel.set(
            title=name, xlabel="training step", ylabel="loss" if "loss" in history[0] else "cost"
        )
        panel.legend()
    return figure


def sections(comparison: Comparison) -> list[Section]:
    return [
        ("Accumulated cost", "Every step is scored on the AC flow.", accumulated_costs),
        (
            "ADMM's convergence",
            "The stages of dual-gnn-tuned: the median, and from the 5th percentile to the worst. "
            "Dashes mark the tolerance.",
            convergence,
        ),
        (
            "Predicted against true prices",
            "The true ones are the multipliers of hindsight. Tuning aims at the cost, not at them.",
            prices,
        ),
        ("Dispatch by resource", "A day of median price spread. Injection is positive.", dispatch),
        VOLTAGE_BAND,
        FEEDER,
        *[("Training", "The weights that validate best are kept.", training)]
        * bool(comparison.histories),
    ]
