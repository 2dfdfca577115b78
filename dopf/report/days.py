"""The metrics and the figures of a case in whole days."""

import math

import numpy as np
from matplotlib.figure import Figure

from dopf.cases.case import Case
from dopf.devices import Chargers, Consumers, Storage, groups_of, members_of
from dopf.devices.wind import WindFarms
from dopf.report.comparison import Comparison
from dopf.report.figures import hour_edges, policy_line
from dopf.report.style import new_figure
from dopf.sim.evaluation import Evaluation

_KINDS: dict[type, str] = {
    Storage: "storage",
    Chargers: "vehicles",
    Consumers: "load shed",
    WindFarms: "wind farms",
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
    figure, base = new_figure(3.9), comparison.reference or next(iter(comparison.evaluations))
    within, over = figure.subplots(1, 2)
    for name, own in comparison.evaluations.items():
        steps = np.ma.masked_invalid(own.per_episode(own.cost)).mean(axis=0).filled(np.nan)
        style, more = (
            policy_line(comparison, name),
            own.totals - comparison.evaluations[base].totals,
        )
        within.plot(hour_edges(comparison), np.r_[0, steps.cumsum()], label=name, **style)
        over.plot(np.r_[0, np.nancumsum(more)], **style)
    within.set(title="Over the mean day", xlabel="hour", xticks=range(0, 25, 6))
    over.set(title=f"Over the test days, less that of '{base}'", xlabel="day")
    figure.legend(loc="outside upper center", ncols=5)
    return figure


def dispatch(comparison: Comparison) -> Figure:
    """The price, and the power of each kind of device under the policies that matter most."""
    case, evaluations = comparison.case, comparison.evaluations
    kinds = np.array(
        [
            _KINDS.get(type(group), "renewables" if profile else "generators")
            for group in groups_of(case.task.devices)
            for profile in group.profiles
        ]
    )
    (day, date), hours = shown_day(comparison), hour_edges(comparison)
    shown, price = list(dict.fromkeys(kinds)), case.test.signals.get("price")
    names = list(evaluations)
    if len(names) > 4:
        rival = min(
            names,
            key=lambda n: (
                n in (comparison.reference, comparison.featured),
                evaluations[n].violating.any(),
                np.nansum(evaluations[n].cost),
            ),
        )
        names = list(
            dict.fromkeys([names[0], rival, comparison.featured, comparison.reference or rival])
        )
    count = len(shown) + (price is not None)
    rows = math.ceil(count / 3)
    figure = new_figure(0.6 + 2.4 * rows)
    panels = [figure.add_subplot(rows, math.ceil(count / rows), k + 1) for k in range(count)]
    for kind, panel in zip(shown, panels, strict=False):
        for name in names:
            own = evaluations[name]
            power = own.per_episode(own.dispatch.p)[day][:, kinds == kind].sum(axis=1)
            panel.stairs(power, hours, baseline=None, label=name, **policy_line(comparison, name))
        panel.set(title=kind.capitalize(), ylabel="MW", xticks=range(0, 25, 6))
    if price is not None:
        panels[-1].stairs(price[case.test.episodes[day], 0], hours, baseline=None, color="#222222")
        panels[-1].set(title="Price", ylabel="per MWh", xticks=range(0, 25, 6))
    figure.supxlabel(f"hour of {date}", fontsize="medium")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
