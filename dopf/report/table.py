"""The comparison table, for the terminal, the page and results.csv."""

import shutil
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dopf.report.units import NOISE, Units, apart, decimals, fixed, percent
from dopf.report.verdict import Policies, Verdict, held, ranked
from dopf.sim.constraints import TOLERANCE

#: The fewest and the most characters of a line in the terminal.
_WIDTHS = 80, 100
#: What the terminal leaves to the page, if the verdict says where the limits were broken.
_DETAILS = ("violating_days", "violation")


class Column(NamedTuple):
    heading: str
    unit: str  #: "{period}" and "{power}" stand for those of the `Units`
    #: The significant digits of its largest value, or what turns a value into text.
    form: int | Callable[[float], str]
    meaning: str


def _gap(share: float) -> str:
    return f"{share:.2%}" if share < 10 else f"{share:,.0%}" if share < 1e3 else ">99,999%"


def _loading(share: float) -> str:
    return f"{apart(100 * share, 100, 0) if share > 1 + TOLERANCE else fixed(100 * share, 0)}%"


def _small(value: float) -> str:
    return "0" if abs(value) < NOISE else f"{value:.2g}" if value < 100 else fixed(value, 0)


#: By the key of `as_frame`. A run has some of them.
_MAIN = {
    "cost": Column("cost", "per {period}", 5, "the mean, scored on the AC flow after the action"),
    "gap": Column(
        "gap", "", _gap, "summed absolute cost difference from the reference, over its sum"
    ),
    "return": Column("return", "", 5, "mean discounted reward of an episode"),
    "violating_steps": Column(
        "steps", "beyond", percent, "share of the steps beyond any limit, or without a power flow"
    ),
    "voltage_min_pu": Column("V min", "p.u.", "{:.3f}".format, "the lowest voltage"),
    "voltage_max_pu": Column("V max", "p.u.", "{:.3f}".format, "the highest voltage"),
    "rating_value": Column("loading", "max", _loading, "the highest share of a branch's rating"),
}
_ENERGY = {
    "import_mwh": Column(
        "import", "{power}h", 4, "from the source, less export, over the test data"
    ),
    "losses_mwh": Column("losses", "{power}h", 4, "in branches and shunts"),
    "curtailed_mwh": Column("curtailed", "{power}h", 4, "solar and wind energy left unused"),
    "storage_error": Column(
        "off target", "{power}h", 3, "the most by which a battery misses its charge at a day's end"
    ),
    "target_cost": Column("its cost", "", 3, "of all missed targets, which the cost includes"),
    "undelivered": Column("EVs lack", "{power}h", 3, "the energy that vehicles leave without"),
    "operations": Column("operations", "", "{:,.0f}".format, "of taps, capacitors and switches"),
    "decision_ms": Column("decision", "ms", _small, "median time of one decision"),
    "batch_ms": Column("in a batch", "ms", _small, "processor time per step, with its check"),
}
_FURTHER = {
    "regret_share": Column(
        "regret", "", "{:z.3f}".format, "cost above the reference's, as a share of the baseline's"
    ),
    "return_se": Column("return", "s.e.", 3, "its standard error"),
    "return_cost": Column("of it cost", "", 5, "discounted curtailment, fees and losses"),
    "return_penalty": Column("penalty", "", 4, "discounted penalty for broken limits"),
    "cvar_predicted": Column("CVaR", "predicted", 4, "the risk that the policy expects"),
    "cvar_test": Column("CVaR", "tested", 4, "the risk on the test data"),
    "reliability": Column(
        "reliability", "", "{:.2f}".format, "share of training sets whose predicted CVaR holds"
    ),
    "coupling_residual": Column("residual", "p.u.", _small, "largest mismatch of a coupling row"),
    "iterations": Column("iterations", "", "{:,.0f}".format, "of the distributed method"),
    "violating_days": Column("days", "beyond", percent, "share of the days with a broken limit"),
    "violation": Column(
        "V excess", "p.u.", _small, "beyond the voltage limits, summed over nodes, mean per step"
    ),
}
_COLUMNS = _MAIN | _ENERGY | _FURTHER
#: Metrics that only some policies have.
_REMARKS = {
    "contraction": "contraction factor {:.3f}",
    "tracking_error": "largest distance from the optimum {:.3g} MVA",
    "tracking_bound": "tracking bound {:.3g} MVA",
    "time_limit_hits": "{:,.0f} solves reached the time limit",
    "fallbacks": "{:,.0f} fell back on the safe action",
    "repaired": "{:,.0f} steps were repaired on the AC flow",
    "unsolved": "{:,.0f} solves did not converge",
    "infeasible_steps": "{:,.0f} steps had no feasible plan and got the least violating",
    "failed_flows": "the power flow failed on {:,.0f} of the steps, which count as violations",
}


class Cells(NamedTuple):
    """A column as text, with a cell for each policy in the order of `ranked`."""

    heading: str
    unit: str
    meaning: str
    cells: list[str]

    @property
    def width(self) -> int:
        return max(map(len, [self.heading, self.unit, *self.cells]))


def tables(policies: Policies, units: Units, without: tuple[str, ...] = ()) -> list[list[Cells]]:
    """Cost and limits; energy and time; and the rest. A column that says nothing is left out."""
    rows = [_flattened(policies[name]) for name in ranked(policies)]
    if any(row["gap"] == 0 and abs(row["cost"]) < NOISE for row in rows):
        rows = [row | {"gap": None} for row in rows]  # a share of a reference's cost of zero

    def shown(key: str) -> bool:
        sizes = [abs(row[key]) for row in rows if row.get(key) is not None and key not in without]
        least = TOLERANCE if "{power}" in _COLUMNS[key].unit else NOISE
        return bool(sizes) and (key in _MAIN or key.endswith("_mwh") or max(sizes) >= least)

    main, energy, further = (
        [_cells(key, rows, units) for key in filter(shown, group)]
        for group in (_MAIN, _ENERGY, _FURTHER)
    )
    outcomes = ["held" if held(row) else "broken" for row in rows]
    main.insert(0, Cells("limits", "", "whether all held on every step, to 1e-6", outcomes))
    rest = [energy + further] if len(energy + further) <= 9 else [energy, further]
    return [main, *filter(None, rest)] if rows else []


def _cells(key: str, rows: list[dict[str, Any]], units: Units) -> Cells:
    heading, unit, form, meaning = _COLUMNS[key]
    # Less than a watt-hour is a solver's rounding.
    factor, resolved = (units.per_mw, 6) if "{power}" in unit else (1.0, 12)
    values = [None if (x := row.get(key)) is None else factor * round(x, resolved) for row in rows]
    places = decimals(values, form) if isinstance(form, int) else 0

    def text(value: float) -> str:
        return fixed(value, places) if isinstance(form, int) else form(value)

    def cell(row: dict[str, Any], value: float) -> str:
        if (low := row.get(f"{key}_low")) != (high := row.get(f"{key}_high")):
            return f"{text(value)} [{low:z.2f}, {high:z.2f}]"
        if key.endswith("_ms") or not (width := row.get(f"{key}_ci95")):
            return text(value)
        return f"{text(value)} +- {f'{width:.1%}' if form is percent else text(factor * width)}"

    cells = ["-" if x is None else cell(row, x) for row, x in zip(rows, values, strict=True)]
    if key == "curtailed_mwh" and "return" in rows[0]:
        unit += " per run"
    return Cells(heading, unit.format(**units._asdict()).removesuffix("per "), meaning, cells)


def remarks(policies: Policies, skipped: dict[str, str], units: Units) -> list[str]:
    """Sentences on what the table has no column for."""
    found = [f"{name} was skipped: {reason.rstrip('.')}." for name, reason in skipped.items()]
    for name, own in policies.items():
        if parts := [
            x.format(own[key]) for key, x in _REMARKS.items() if (own.get(key) or 0) > NOISE
        ]:
            found.append(f"{name}: {', '.join(parts)}.")
        short, over = (own.get(f"target_{side}_mwh") or 0.0 for side in ("shortfall", "surplus"))
        if short + over > TOLERANCE:
            found.append(
                f"{name}: in all, batteries ended their days {units.energy(short)} below and "
                f"{units.energy(over)} above their targets, for which {_small(own['target_cost'])} "
                "is charged."
            )
    if any("regret_share_low" in metrics for metrics in policies.values()):
        found.append("[ , ] is the 95% confidence interval, by a bootstrap over the episodes.")
    if seeds := max((len(metrics.get("seeds", ())) for metrics in policies.values()), default=0):
        found.append(f"+- is the 95% confidence interval of the mean over {seeds} seeds.")
    return found


def as_frame(policies: Policies) -> pd.DataFrame:
    """A row per policy, and a column for each metric that is one number or one name."""
    flat = [_flattened(row) for row in policies.values()]
    frame = pd.DataFrame(flat, pd.Index(list(policies), name="policy"))
    numbers = [key for key in frame if not any(isinstance(x, str) for x in frame[key])]
    frame[numbers] = frame[numbers].apply(pd.to_numeric)
    first = [key for key in _COLUMNS if key in frame]
    return frame[first + [key for key in frame if key not in first]]


def _flattened(metrics: dict[str, Any]) -> dict[str, Any]:
    """With ``limits.voltage.worst`` as ``voltage_worst``, and ``ci95.cost`` as ``cost_ci95``."""
    groups = metrics.get("limits", {}) | {"hosting_capacity": metrics.get("hosting_capacity") or {}}
    flat = metrics | {f"{name}_{key}": x for name, own in groups.items() for key, x in own.items()}
    flat |= {f"{key}_ci95": width for key, width in metrics.get("ci95", {}).items()}
    return {key: value for key, value in flat.items() if not isinstance(value, dict | list)}


def as_text(results: dict[str, Any]) -> str:
    """The content of results.json for the terminal. A table that is too wide goes on below."""
    policies, units = results["policies"], Units(**results.get("shown_in", {}))
    names, blocks = Cells("policy", "", "", ranked(policies)), []
    width = int(np.clip(shutil.get_terminal_size().columns, *_WIDTHS))
    for table in tables(policies, units, _DETAILS * ("verdict" in results)):
        blocks.append([names])
        for column in table:
            if sum(x.width + 2 for x in blocks[-1]) + column.width > width and blocks[-1][1:]:
                blocks.append([names])
            blocks[-1].append(column)
    paragraphs = [remarks(policies, results.get("skipped", {}), units)]
    if "verdict" in results:
        found = Verdict(**results["verdict"])
        paragraphs += [[found.headline, *found.context], found.breaches]
    wrap = textwrap.TextWrapper(width, subsequent_indent="  ", break_on_hyphens=False).fill
    sentences = ["\n".join(map(wrap, paragraph)) for paragraph in paragraphs if paragraph]
    return "\n\n".join([*map(_aligned, blocks), *sentences])


def _aligned(columns: list[Cells]) -> str:
    padded = [
        [
            (text.rjust if k else text.ljust)(column.width)
            for text in (column.heading, column.unit, *column.cells)
        ]
        for k, column in enumerate(columns)
    ]
    lines = ["  ".join(row) for row in zip(*padded, strict=True)]
    lines.insert(2, "-" * len(lines[0]))
    return "\n".join(line.rstrip() for line in lines if line.strip())
