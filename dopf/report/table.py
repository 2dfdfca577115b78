"""The comparison table, for the terminal and for the page."""

import re
from typing import Any

import pandas as pd

#: Each metric's heading, the format of its values, and its meaning. A run has some of them.
COLUMNS = {
    "cost": ("cost", "{:.6g}", "mean per {unit}, scored after the action"),
    "gap": ("gap", "{:.3%}", "summed absolute cost difference from the reference, over its sum"),
    "regret_share": (
        "regret",
        "{:.3f}",
        "cost above the reference's, as a share of the baseline's",
    ),
    "return": ("return", "{:.5g}", "mean discounted reward of an episode"),
    "return_se": ("s.e.", "{:.3g}", "its standard error"),
    "return_cost": ("of it cost", "{:.5g}", "discounted curtailment, fees and losses"),
    "return_penalty": ("penalty", "{:.4g}", "discounted penalty for broken limits"),
    "cvar_predicted": ("predicted", "{:.4g}", "the CVaR that the policy expects"),
    "cvar_test": ("CVaR", "{:.4g}", "the CVaR on the test data"),
    "reliability": ("reliability", "{:.2f}", "share of training sets whose predicted CVaR holds"),
    "coupling_residual": ("residual", "{:.2g}", "largest mismatch of a coupling row, in p.u."),
    "iterations": ("iterations", "{:,.0f}", "of the distributed method"),
    "violating_days": ("days", "{:.0%}", "share of the days on which a limit is broken"),
    "violation": (
        "violation",
        "{:.2g}",
        "p.u. beyond the voltage limits, summed over nodes, mean per step",
    ),
    "max_violation": (
        "worst",
        "{:.2g}",
        "largest excess of a voltage limit (p.u.) or a rating (share of it)",
    ),
    "failed_flows": ("failed", "{:,}", "steps whose power flow has no solution"),
    "decision_ms": ("ms", "{:.2g}", "median time of one decision"),
}
#: Metrics that only some policies have.
FURTHER = {
    "contraction": "contraction factor {:.3f}",
    "tracking_error": "largest distance from the optimum {:.3g} MVA",
    "tracking_bound": "tracking bound {:.3g} MVA",
    "time_limit_hits": "{:,.0f} solves reached the time limit",
    "fallbacks": "{:,.0f} fell back on the safe action",
    "repaired": "{:,.0f} steps were repaired on the AC flow",
    "unsolved": "{:,.0f} solves did not converge",
    "infeasible_steps": "{:,.0f} steps had no feasible plan and got the least violating",
}


def _shown(policies: dict[str, dict[str, Any]]) -> list[str]:
    return [key for key in COLUMNS if any(row.get(key) is not None for row in policies.values())]


def legend(policies: dict[str, dict[str, Any]], episodic: bool) -> list[tuple[str, str]]:
    """Each heading, and its meaning."""
    unit = "episode" if episodic else "step"
    return [(COLUMNS[key][0], COLUMNS[key][2].format(unit=unit)) for key in _shown(policies)]


def rows(policies: dict[str, dict[str, Any]]) -> list[list[str]]:
    """The headings, then a row of text per policy."""
    keys = _shown(policies)
    body = [[name, *(_cell(row, key) for key in keys)] for name, row in policies.items()]
    return [["policy", *(COLUMNS[key][0] for key in keys)], *body]


def _cell(metrics: dict[str, Any], key: str) -> str:
    form, value = COLUMNS[key][1], metrics.get(key)
    if value is None:
        return "-"
    text = f"{value:.0f}" if key == "decision_ms" and value >= 100 else form.format(value)
    if (low := metrics.get(f"{key}_low")) != (high := metrics.get(f"{key}_high")):
        text += f" [{low:.2f}, {high:.2f}]"
    if key == "decision_ms" or (width := metrics.get("ci95", {}).get(key)) is None:
        return text
    return f"{text} +- {re.sub(r'[.][456]g', '.2g', form).format(width)}"


def remarks(policies: dict[str, dict[str, Any]], skipped: dict[str, str]) -> list[str]:
    """Sentences on what the table has no column for."""
    found = [f"{name} was skipped: {reason.rstrip('.')}." for name, reason in skipped.items()]
    for name, metrics in policies.items():
        if parts := [
            form.format(metrics[key]) for key, form in FURTHER.items() if metrics.get(key)
        ]:
            found.append(f"{name}: {', '.join(parts)}.")
        if failed := metrics["failed_flows"]:
            found.append(
                f"{name}: the power flow failed on {failed:,} steps, which count as violations."
            )
    if any("regret_share_low" in metrics for metrics in policies.values()):
        found.append("[ , ] is the 95% confidence interval, by a bootstrap over the episodes.")
    if seeds := max((len(metrics.get("seeds", ())) for metrics in policies.values()), default=0):
        found.append(f"+- is the 95% confidence interval of the mean over {seeds} seeds.")
    return found


def as_frame(policies: dict[str, dict[str, Any]]) -> pd.DataFrame:
    """A row per policy, and a column for each metric that is one number or one name."""
    flat = [_flattened(row) for row in policies.values()]
    frame = pd.DataFrame(flat, pd.Index(list(policies), name="policy"))
    numbers = [key for key in frame if not any(isinstance(x, str) for x in frame[key])]
    frame[numbers] = frame[numbers].apply(pd.to_numeric)
    return frame[[*filter(frame.__contains__, COLUMNS), *(k for k in frame if k not in COLUMNS)]]


def _flattened(metrics: dict[str, Any]) -> dict[str, Any]:
    """With ``limits.voltage.worst`` as ``voltage_worst``, and ``ci95.cost`` as ``cost_ci95``."""
    groups = metrics.get("limits", {}) | {"hosting_capacity": metrics.get("hosting_capacity") or {}}
    flat = metrics | {f"{name}_{key}": x for name, own in groups.items() for key, x in own.items()}
    flat |= {f"{key}_ci95": width for key, width in metrics.get("ci95", {}).items()}
    return {key: value for key, value in flat.items() if not isinstance(value, dict | list)}


def as_text(policies: dict[str, dict[str, Any]], skipped: dict[str, str]) -> str:
    table, below = rows(policies), remarks(policies, skipped)
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    lines = [
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in table
    ]
    lines.insert(1, "-" * len(lines[0]))
    return "\n".join([*lines, *([""] if below else []), *below])
