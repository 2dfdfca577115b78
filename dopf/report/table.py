"""The comparison table, for the terminal and for the page."""

from typing import Any

#: Each metric's heading, the format of its values, and its meaning.
COLUMNS = {
    "cost": ("cost", "{:.5g}", "mean per step, scored after the action"),
    "gap": ("gap", "{:.3%}", "summed absolute cost difference from the reference, over its sum"),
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
}


def rows(policies: dict[str, dict[str, Any]]) -> list[list[str]]:
    """The headings, then a row of text per policy."""
    table = [["policy", *(heading for heading, _, _ in COLUMNS.values())]]
    for name, metrics in policies.items():
        table.append([name, *(_cell(metrics, key) for key in COLUMNS)])
    return table


def _cell(metrics: dict[str, Any], key: str) -> str:
    form, value = COLUMNS[key][1], metrics[key]
    if value is None:
        return "-"
    text = f"{value:.0f}" if key == "decision_ms" and value >= 100 else form.format(value)
    if key == "decision_ms" or (width := metrics.get("ci95", {}).get(key)) is None:
        return text
    return f"{text} +- {form.replace('.5g', '.2g').format(width)}"


def remarks(policies: dict[str, dict[str, Any]]) -> list[str]:
    """Sentences on what the table has no column for."""
    found = []
    for name, metrics in policies.items():
        if parts := [
            form.format(metrics[key])
            for key, form in FURTHER.items()
            if metrics.get(key) is not None
        ]:
            found.append(f"{name}: {', '.join(parts)}.")
        if failed := metrics["failed_flows"]:
            found.append(
                f"{name}: the power flow failed on {failed:,} steps, which count as violations."
            )
    if seeds := max(len(metrics.get("seeds", ())) for metrics in policies.values()):
        found.append(f"+- is the 95% confidence interval of the mean over {seeds} seeds.")
    return found


def as_text(policies: dict[str, dict[str, Any]]) -> str:
    table = rows(policies)
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    lines = [
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in table
    ]
    lines.insert(1, "-" * len(lines[0]))
    return "\n".join([*lines, *([""] if remarks(policies) else []), *remarks(policies)])
