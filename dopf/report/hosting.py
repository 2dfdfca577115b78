"""The report's section on hosting capacity."""

from typing import Any

from matplotlib.figure import Figure

from dopf.report.comparison import Comparison, Section
from dopf.report.style import colours, literal, new_figure


def sections(comparison: Comparison) -> list[Section]:
    """None unless some method's capacity was searched."""
    if not _capacities(comparison):
        return []
    share = comparison.case.config.hosting.curtailed
    caption = (
        "How far all the solar plants can grow alike, with each method as it was fitted, before a "
        f"limit breaks on the test data or more than {100 * share:g}% of their energy is "
        "curtailed. The dashes mark the fleet as it is."
    )
    return [("Hosting capacity", caption, bars)]


def bars(comparison: Comparison) -> Figure:
    found = _capacities(comparison)
    figure = new_figure(0.8 + 0.42 * len(found))
    axes = figure.subplots()
    colour = colours(comparison.metrics, comparison.featured, comparison.reference)
    scales = [own["scale"] for own in found.values()]
    drawn = axes.barh(list(found), scales, 0.6, color=[colour[name] for name in found])
    axes.bar_label(drawn, [literal(_described(own)) for own in found.values()], padding=5)
    axes.axvline(1, color="#222222", linewidth=0.8, linestyle="--", zorder=0.6)
    axes.set(xlabel="times the solar fleet", xlim=(0, 2.2 * max(*scales, 0.6)))
    axes.grid(visible=False)
    axes.invert_yaxis()
    return figure


def _capacities(comparison: Comparison) -> dict[str, dict[str, Any]]:
    return {k: own for k, x in comparison.metrics.items() if (own := x.get("hosting_capacity"))}


def _described(own: dict[str, Any]) -> str:
    size = f"{own['mw']:.3g} MW" if own["mw"] >= 1 else f"{1e3 * own['mw']:.3g} kW"
    cause = {
        "voltage": f"the voltage at {own['element']}",
        "rating": f"the rating of {own['element']}",
        "flow": "voltage collapse",
    }.get(own["binds"], own["binds"])
    if not own["scale"]:
        return f"none: {cause} binds even with next to no solar"
    return f"{size}, then {cause}" if cause else f"at least {size}: nothing binds"
