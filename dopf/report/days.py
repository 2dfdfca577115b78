"""The metrics and the figures of a case in whole days."""

import math

import numpy as np
from matplotlib.figure import Figure

from dopf.cases.case import Case
from dopf.devices import Chargers, Consumers, Storage, groups_of, members_of
from dopf.devices.wind import WindFarms
from dopf.pytree import Array, Index
from dopf.report.comparison import Comparison
from dopf.report.figures import hour_edges, plot_day, policy_line
from dopf.report.steps import state_of_charge
from dopf.report.style import legend_above, new_figure
from dopf.sim.constraints import TOLERANCE
from dopf.sim.evaluation import Evaluation
from dopf.sim.measures import renewable_peaks

_KINDS: dict[type, str] = {
    Storage: "Storage",
    Chargers: "Vehicles",
    Consumers: "Load shed",
    WindFarms: "Wind farms",
}


def day_metrics(case: Case, own: Evaluation) -> dict[str, float]:
    """The share of violating days, and the MWh by which storage and vehicles miss their goals."""
    if not case.test.episodic:
        return {}
    found = {"violating_days": float(own.per_episode(own.violating).any(axis=1).mean())}
    for group, rows, *given in members_of(case.task.devices, case.test[:], own.devices):
        p = own.dispatch.p[..., rows]
        if isinstance(group, Storage):
            gained = own.per_episode(np.asarray(group.gain(p))).sum(axis=1)
            found["storage_error"] = max(float(np.abs(gained).max()), found.get("storage_error", 0))
            if group.target_price is not None:
                # Less than a watt-hour is a solver's rounding.
                gained = np.where(np.abs(gained) > 1e-6, gained, 0.0)
                for name, values in {
                    "target_shortfall_mwh": np.maximum(-gained, 0),
                    "target_surplus_mwh": np.maximum(gained, 0),
                    "target_cost": np.abs(gained) * group.target_price,
                }.items():
                    found[name] = found.get(name, 0.0) + float(values.sum())
        elif isinstance(group, Chargers):
            vehicles = group.present(*given)
            lacking = np.maximum(vehicles.target - vehicles.energy - group.gain(p), 0)
            found["undelivered"] = float(np.where(vehicles.stay == 1, lacking, 0).sum())
    if "ev_unreachable" in case.test.signals:
        found["unreachable"] = float(case.test.signals["ev_unreachable"].sum())
    return found


def shown_day(comparison: Comparison) -> tuple[int, str]:
    """The day whose prices vary by the median amount, and its date."""
    test = comparison.case.test
    tariff = np.broadcast_to(test[test.episodes].tariff, (*test.episodes.shape, 1))
    day = int(np.argsort(tariff.std(axis=(1, 2)))[len(tariff) // 2])
    return day, f"{test.index[test.episodes[day, 0]]:%Y-%m-%d}"


def accumulated_costs(comparison: Comparison) -> Figure:
    """Over the mean day and, if there is a difference to follow, over the test days."""
    evaluations, figure = comparison.evaluations, new_figure(3.9)
    base = comparison.reference or next(iter(evaluations))
    several = len(evaluations) > 1 and len(evaluations[base].totals) > 1
    within, *over = figure.subplots(1, 1 + several, squeeze=False)[0]
    for name, own in evaluations.items():
        steps = np.ma.masked_invalid(own.per_episode(own.cost)).mean(axis=0).filled(np.nan)
        style = policy_line(comparison, name)
        within.plot(hour_edges(comparison), np.r_[0, steps.cumsum()].round(12), label=name, **style)
        for panel in over:
            more = np.nancumsum(own.totals - evaluations[base].totals)
            panel.plot(np.r_[0, more].round(12), **style)
            panel.set(title=f"Over the test days, less that of '{base}'", xlabel="day")
            panel.locator_params(axis="x", integer=True)
    within.set(title="Over the mean day", xlabel="hour", xticks=range(0, 25, 6))
    legend_above(figure)
    return figure


def dispatch(comparison: Comparison) -> Figure:
    """A day under the policies that matter most. What stays at zero, or flat, has no panel."""
    test, evaluations = comparison.case.test, comparison.evaluations
    names = list(evaluations)
    if len(names) > 4:
        best = comparison.best
        names = [names[0], best, comparison.featured, comparison.reference or best]
    strain = sum(own.per_episode(own.violating).sum(axis=1) for own in evaluations.values())
    rows = test.episodes[np.argmax(strain) if np.any(strain) else shown_day(comparison)[0]]
    curves = {name: _curves(comparison, evaluations[name], rows) for name in names}
    shown = [
        key
        for k, key in enumerate(curves[names[0]])
        if k == 0 or any(np.abs(own[key]).max() > TOLERANCE for own in curves.values())
    ]
    price = test.signals.get("price", np.zeros((len(test), 1)))[rows, 0]
    count = len(shown) + bool(np.ptp(price))
    down = math.ceil(count / 3)
    figure = new_figure(0.6 + 2.4 * down)
    panels = [figure.add_subplot(down, math.ceil(count / down), k + 1) for k in range(count)]
    for (title, unit), panel in zip(shown, panels, strict=False):
        for name, own in curves.items():
            plot_day(comparison, panel, own[title, unit], name)
        panel.set(title=title, ylabel=unit)
    for panel in panels[len(shown) :]:
        plot_day(comparison, panel, price, "price", color="#222222")
        panel.set(title="Price", ylabel="per MWh")
    figure.supxlabel(f"hour of {test.index[rows[0]]:%Y-%m-%d}", fontsize="medium")
    legend_above(figure)
    return figure


def _curves(comparison: Comparison, own: Evaluation, rows: Index) -> dict[tuple[str, str], Array]:
    """By title and unit: the import, each kind of device's power, and the batteries' charge."""
    devices, units = comparison.case.task.devices, comparison.units
    kinds = np.concatenate(
        [[_KINDS.get(type(x), "Generators")] * x.size for x in groups_of(devices)]
    )
    peaks = renewable_peaks(comparison.case.task, comparison.case.test)
    kinds = np.where(peaks[0] > 0, "Solar and wind", kinds)
    powers = {"Import": own.imported[rows]}
    powers |= {x: own.dispatch.p[rows][:, kinds == x].sum(axis=1) for x in dict.fromkeys(kinds)}
    found = {(title, units.power): units.per_mw * x for title, x in powers.items()}
    if stores := [group for group in groups_of(devices) if isinstance(group, Storage)]:
        charge = state_of_charge(comparison.case, own)
        held = np.nan_to_num([charge[name][rows] for group in stores for name in group.names])
        capacity = np.concatenate([group.capacity for group in stores])
        found["State of charge of the storage", "%"] = 100 * capacity @ held / (capacity.sum() or 1)
    return found
