"""The figures of the reserve policies."""

import functools
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from dopf.devices import Fleet, Storage
from dopf.devices.wind import WindFarms
from dopf.methods.robust.findings import Resampling
from dopf.methods.robust.sampling import METHODS, TrainingSets
from dopf.report.comparison import Comparison, Section
from dopf.report.figures import policy_colours
from dopf.report.style import LIMIT, literal, new_figure


def _colours(comparison: Comparison) -> dict[str, str]:
    """The experiments show all three methods, whichever of them the table has."""
    return dict(zip(METHODS, ("#8c8c8c", "#e69f00", "#0072b2"), strict=True)) | policy_colours(
        comparison
    )


def sections(
    comparison: Comparison, sampler: TrainingSets, resampling: Resampling | None
) -> tuple[Section, ...]:
    config: Any = comparison.case.config
    on_dc = sampler.opf.model == "dc"
    where = "line flows of the DC model" if on_dc else "voltages and loadings of the AC flow"
    meaning = (
        f"Risk is the CVaR of the excess over the riskiest limit, in the worst "
        f"{100 * config.risk.alpha:g}% of outcomes. Out of sample it is measured on the {where}."
    )
    found: list[Section] = []
    if resampling is not None:
        count, scope = config.experiments.sets, ""
        if comparison.case.test.episodic or config.load_profiles:
            scope = " These are decisions for one period, at the mean conditions."
        priced = config.risk.form != "constraint"
        found += [
            (
                "Cost against risk",
                f"{meaning} {'Along a curve rho grows to the left. ' if priced else ''}Each point "
                f"is a mean over {min(count, resampling.sets_per_curve)} training sets.{scope}",
                functools.partial(trade_off, resampling),
            ),
            (
                "Predicted against out-of-sample risk",
                f"A dot for each of {count} training sets. Above the dashes the prediction is too "
                "low; reliability is the share of the others.",
                functools.partial(calibration, resampling),
            ),
            (
                "The effect of the sample size",
                "Means over the training sets. Bars are 95% intervals for drawing those sets.",
                functools.partial(sample_size, resampling),
            ),
        ]
        found = found[1:] if resampling.curves.empty else found
    wind = sampler.opf.sources is None
    if wind and comparison.case.test.episodic and "wasserstein" in comparison.policies:
        caption = (
            "The test day with the largest forecast errors, under the Wasserstein policy. In the "
            "table the predicted CVaR is that of the riskiest step, and the measured one is over "
            "all steps, so the first need not bound the second."
        )
        found.append(("In closed loop", caption, closed_loop))
    what = "the persistence forecast, summed over the farms" if wind else "all sources, summed"
    caption = f"Of {what}, beside a fitted normal density."
    found.append(("Forecast errors", caption, functools.partial(errors, sampler)))
    return tuple(found)


def trade_off(found: Resampling, comparison: Comparison) -> Figure:
    colour, sizes = _colours(comparison), sorted(set(found.curves["size"]))
    fixed = [name for name in dict.fromkeys(found.curves.method) if name not in METHODS]
    colour |= dict(zip(fixed, colormaps["Greens"](np.linspace(0.4, 0.9, len(fixed))), strict=True))
    figure = new_figure(0.6 + 2.7 * len(sizes))
    panels = figure.subplots(len(sizes), 2, sharex=True, sharey=True, squeeze=False)
    views = ("predicted", "expected_cost", "predicted"), ("test", "cost", "out of sample")
    for size, pair in zip(sizes, panels, strict=True):
        means = found.curves[found.curves["size"] == size].groupby(["method", "rho"]).mean()
        for panel, (risk, cost, title) in zip(pair, views, strict=True):
            for name in (
                name for name in (*METHODS[:2], *fixed, METHODS[2]) if name in means.index
            ):
                curve = means.loc[name]
                style = {"color": colour[name], "markersize": 3.5 if len(curve) > 1 else 7}
                panel.plot(curve[risk], curve[cost], "o-", label=name, **style)
            panel.set_title(f"{size} samples, {title}")
        pair[0].set_ylabel("cost")
    for panel in panels[-1]:
        panel.set_xlabel(f"CVaR ({found.unit})")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=6)
    return figure


def calibration(found: Resampling, comparison: Comparison) -> Figure:
    colour, sizes = _colours(comparison), found.sets.groupby("size")
    figure = new_figure(3.6)
    panels = figure.subplots(1, len(sizes), sharex=True, sharey=True, squeeze=False)[0]
    for panel, (size, rows) in zip(panels, sizes, strict=True):
        for name in METHODS:
            own = rows[rows.method == name]
            label = f"{name}: {own.reliable.mean():.2f}"
            panel.plot(own.predicted, own.test, ".", color=colour[name], alpha=0.7, label=label)
        panel.axline((rows.test.mean(),) * 2, slope=1, **LIMIT)
        panel.set(title=f"{size} samples", xlabel=f"predicted CVaR ({found.unit})")
        panel.legend(title="reliability", loc="best")
    panels[0].set_ylabel(f"out-of-sample CVaR ({found.unit})")
    return figure


def sample_size(found: Resampling, comparison: Comparison) -> Figure:
    colour, figure = _colours(comparison), new_figure(3.0)
    titles = {
        "reliable": "Reliability",
        "test": f"Out-of-sample CVaR ({found.unit})",
        "cost": "Out-of-sample cost",
        "radius": f"Radius ({found.radius_unit})",
    }
    sizes = sorted(set(found.sets["size"]))
    for panel, (key, title) in zip(figure.subplots(1, 4), titles.items(), strict=True):
        for name in METHODS[2:] if key == "radius" else METHODS:
            rows = found.sets[found.sets.method == name]
            values = rows[key].astype(float).groupby(rows["size"])
            style = {"color": colour[name], "markersize": 4, "capsize": 2, "label": name}
            panel.errorbar(sizes, values.mean(), 1.96 * values.sem().fillna(0), fmt="o-", **style)
        panel.set(title=title, xlabel="samples", xscale="log")
        panel.set_xticks(sizes, map(str, sizes))
        panel.minorticks_off()
    figure.axes[0].set_ylim(0, 1.05)
    figure.axes[-1].set_ylim(bottom=0)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figure


def closed_loop(comparison: Comparison) -> Figure:
    test, fleet = comparison.case.test, comparison.case.task.devices
    assert isinstance(fleet, Fleet)
    evaluation, colour = comparison.evaluations["wasserstein"], _colours(comparison)
    wind, forecast = (test.signals[name].sum(axis=1) for name in ("wind", "forecast"))
    rows = test.episodes[np.argmax(((wind - forecast)[test.episodes] ** 2).sum(axis=1))]
    hours = np.arange(len(rows)) * (test.step or 0) / 3600
    figure = new_figure(6.0)
    top, middle, bottom = figure.subplots(3, sharex=True)
    top.plot(hours, wind[rows], color="#222222", label="wind")
    top.plot(hours, forecast[rows], color="#8c8c8c", linestyle=":", label="forecast")
    top.set(title=f"{test.index[rows[0]]:%Y-%m-%d}", ylabel="MW")
    for group, power in zip(fleet.groups, fleet.split(evaluation.dispatch.p[rows]), strict=True):
        if not isinstance(group, WindFarms):
            kind = "storage" if isinstance(group, Storage) else type(group).__name__.lower()
            label = literal(group.names[0]) if group.size == 1 else f"{kind}, {group.size} in all"
            middle.plot(hours, power.sum(axis=1), label=label)
    middle.set(title="Set-points", ylabel="MW")
    for name in filter(comparison.policies.__contains__, METHODS):
        risk = comparison.evaluations[name].records["risk"][rows]
        bottom.plot(hours, risk, color=colour[name], label=name)
    bottom.axhline(0.0, **LIMIT)
    bottom.set(title="Predicted CVaR of the riskiest limit", xlabel="hour")
    for panel in (top, middle, bottom):
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def errors(sampler: TrainingSets, comparison: Comparison) -> Figure:
    case, figure = comparison.case, new_figure(2.8)
    train, test = (sampler.opf.errors(data).sum(axis=(1, 2)) for data in (case.train, case.test))
    panel, edges = figure.subplots(), np.histogram_bin_edges(np.r_[train, test], 80)
    panel.hist(train, list(edges), density=True, color="#c8c8c8", label="training")
    panel.hist(test, list(edges), density=True, color="#0072b2", histtype="step", label="test")
    panel.set(yscale="log", xlabel=sampler.unit, ylabel="density")
    if (spread := train.std()) > 0:
        panel.set_ylim(panel.get_ylim())
        normal = np.exp(-(((edges - train.mean()) / spread) ** 2) / 2) / spread / np.sqrt(2 * np.pi)
        panel.plot(edges, normal, label="normal", color="#b3261e", linestyle="--")
    panel.legend()
    return figure
