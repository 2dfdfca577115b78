"""Which method to choose, and where and when the others broke the limits."""

import datetime
from typing import Any, NamedTuple

from dopf.report.units import Units, apart, decimals, fixed, percent
from dopf.sim.constraints import TOLERANCE

#: The metrics of each policy, by its name.
Policies = dict[str, dict[str, Any]]
#: A limit binds if some policy comes this close to it, in p.u. or as a share of a rating.
_BINDING = 1e-3
_SHORTFALLS = {
    "storage_error": "a battery ends a day as much as {} off its target",
    "undelivered": "vehicles leave {} short of their needs in all",
}


class Verdict(NamedTuple):
    """Sentences for the top of the report and the foot of the command's table."""

    headline: str
    context: list[str]
    breaches: list[str]  #: one for each way in which the limits were broken


def held(metrics: dict[str, Any]) -> bool:
    """Whether a policy held every limit on every test step, with every seed."""
    if "violating_steps" in metrics:
        return bool(metrics["violating_steps"] == 0)
    return metrics["max_violation"] is not None and metrics["max_violation"] <= TOLERANCE


def ranked(policies: Policies) -> list[str]:
    """Those that held the limits, the cheapest first, and the others by their worst excess."""

    def rank(name: str) -> tuple[float, ...]:
        own = policies[name]
        # Costs that differ only by rounding keep the order in which the methods were given.
        cost = float("inf") if own["cost"] is None else float(f"{round(own['cost'], 9):.9g}")
        if held(own):
            return 0, cost
        worst = float(f"{own['max_violation'] or 1:.2g}")
        return 1, worst, own.get("violating_steps", 1), name == "none", cost

    return sorted(policies, key=rank)


def choice(policies: Policies, reference: str | None) -> str | None:
    """The cheapest that held the limits, but for the reference and any that knows the future."""
    able = [name for name in ranked(policies) if held(policies[name]) and name != reference]
    return next((name for name in able if not policies[name].get("foresight")), None)


def verdict_on(policies: Policies, reference: str | None, units: Units) -> Verdict:
    if not policies:
        return Verdict("No method gave a result.", [], [])
    places = decimals((own["cost"] for own in policies.values()), 5)

    def cost(name: str) -> str:
        value = policies[name]["cost"]
        return f"a cost of {'?' if value is None else fixed(value, places)} per {units.period}"

    order, best, context = ranked(policies), choice(policies, reference), []
    within = [name for name in order if held(policies[name])]
    if best is not None:
        headline = f"'{best}' is the cheapest method that held every limit, at {cost(best)}."
        context += _unmet_goals(best, policies[best], units)
    elif within:
        headline = f"No method but {_names(within)} held every limit."
        if len(within) == len(policies):
            headline = f"{_names(within)} held every limit. No method to choose from was run."
    else:
        headline = "No method held every limit."
    if reference is not None:
        role = "solves a central optimal power flow at each step. It is the reference"
        if policies[reference].get("foresight"):
            role = "knows the future, so it is the bound and no choice"
        outcome = f"it held the limits at {cost(reference)}"
        if reference not in within:
            outcome = "even it broke the limits, so the devices may be unable to hold them"
        context.append(f"'{reference}' {role}: {outcome}.")
    if seers := [name for name in order if policies[name].get("foresight") and name != reference]:
        context.append(f"No choice either, for planning with the future known: {_names(seers)}.")
    context += _on_the_case(policies, len(within) == len(policies))

    alike: dict[str, list[str]] = {}
    for name in order[len(within) :]:
        alike.setdefault(_breach(policies[name], units), []).append(name)
    return Verdict(headline, context, [f"{_names(x)} broke {text}." for text, x in alike.items()])


def _unmet_goals(name: str, metrics: dict[str, Any], units: Units) -> list[str]:
    """What a method that held the network's limits left its devices short of."""
    return [
        f"Under '{name}', {text.format(units.energy(metrics[key]))}."
        for key, text in _SHORTFALLS.items()
        if (metrics.get(key) or 0.0) > TOLERANCE
    ]


def _on_the_case(policies: Policies, all_held: bool) -> list[str]:
    """What the limits say of the case itself."""
    cases = [
        x for own in policies.values() for x in own.get("limits", {}).items() if "value" in x[1]
    ]
    found = []
    if all_held and cases and all(abs(x["value"] - x["limit"]) > _BINDING for _, x in cases):
        nearest = dict(sorted(cases, key=lambda case: -abs(case[1]["value"] - case[1]["limit"])))
        found.append(
            "No limit ever binds, so this case does not show how well a method holds them. The "
            f"nearest approach is {' and '.join(_reading(*case) for case in nearest.items())}."
        )
    elif "none" in policies and held(policies["none"]):
        found.append("The network holds its limits without any control ('none').")
    for kind, limit in ("voltage", "voltage limit"), ("rating", "branch rating"):
        if cases and kind not in dict(cases):
            found.append(f"The case has no {limit}, so none was checked.")
    return found


def _breach(metrics: dict[str, Any], units: Units) -> str:
    limits = sorted(metrics["limits"].items(), key=lambda item: item[0] != "voltage")
    parts = [
        f"{_reading(kind, case)}, {_when(case, units)}"
        for kind, case in limits
        if (case["worst"] or 0.0) > TOLERANCE
    ]
    if failed := metrics["failed_flows"]:
        parts.append(f"the power flow has no solution on {failed:,} step{'s' * (failed > 1)}")
    return f"the limits on {percent(metrics['violating_steps'])} of the steps: {'; '.join(parts)}"


def _reading(kind: str, case: dict[str, Any]) -> str:
    value, limit, element = case["value"], case["limit"], case["element"]
    if kind == "voltage":
        return f"{apart(value, limit, 3)} p.u. at bus {element} (limit {limit:g})"
    if kind == "rating":
        branch, _, bus = element.rpartition(" at ")
        return f"{apart(100 * value, 100, 0)}% of the rating of branch {branch} (at bus {bus})"
    return f"{apart(value, limit, 3)} against a {kind} limit of {limit:g} at {element}"


def _when(case: dict[str, Any], units: Units) -> str:
    if units.period == "sample":
        return f"in sample {case['step']}"
    if case["time"] is None:
        return f"at step {case['step']} of episode {case['episode']}"
    time = datetime.datetime.fromisoformat(case["time"])
    return f"on {time:%Y-%m-%d at %H:%M}{f'{time::%S}' * bool(time.second)} {time:%Z}".rstrip()


def _names(names: list[str]) -> str:
    *first, last = (f"'{name}'" for name in names)
    return f"{', '.join(first)} and {last}" if first else last
