"""Statistics over episodes and over seeds."""

from typing import Any

import numpy as np
from scipy import special

from dopf.pytree import Array

#: Over several seeds these are the worst. Counts are summed, and other numbers averaged.
_WORST = {"max_violation": max, "contraction": max, "voltage_max_pu": max, "voltage_min_pu": min}
_RESAMPLES = 4000


def regret_share(own: Array, reference: Array, baseline: Array) -> dict[str, float | None]:
    """A policy's excess cost over the reference, as a share of the baseline's.

    From costs per episode. The 95% interval is that of a bootstrap over the episodes.
    """
    excess = np.stack([own, baseline]) - reference
    excess = excess[:, np.isfinite(excess).all(axis=0)]
    if not excess[1].sum() > 0:
        return {"regret_share": None}
    found: dict[str, float | None] = {"regret_share": float(excess[0].sum() / excess[1].sum())}
    count = excess.shape[1]
    above, below = excess[
        :, np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
    ].sum(-1)
    if count > 1 and (below > 0).mean() > 0.975:
        low, high = np.quantile(above[below > 0] / below[below > 0], [0.025, 0.975]).tolist()
        found |= {"regret_share_low": low, "regret_share_high": high}
    return found


def standard_error(values: Array) -> float | None:
    """Of the mean."""
    return float(np.std(values, ddof=1) / np.sqrt(len(values))) if len(values) > 1 else None


def over_seeds(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """With several seeds, ``ci95`` holds the half-widths of the means' Student intervals."""
    if len(rows) == 1:
        return rows[0]
    summary, widths = dict(rows[0]), {}
    for key in rows[0]:
        values: list[Any] = [row.get(key) for row in rows]
        if None in values:
            summary[key] = None
        elif key in _WORST:
            summary[key] = _WORST[key](values)
        elif key == "limits":
            summary[key] = {kind: _worst_seed(kind, values) for own in values for kind in own}
        elif all(isinstance(value, int) for value in values):
            summary[key] = sum(values)
        elif all(isinstance(value, int | float) for value in values):
            summary[key] = float(np.mean(values))
            widths[key] = float(special.stdtrit(len(rows) - 1, 0.975) * standard_error(values))
    return summary | {"ci95": widths, "seeds": rows}


def _worst_seed(kind: str, limits: list[dict[str, Any]]) -> dict[str, Any]:
    """The worst case of any seed, with the mean share of the steps beyond the limit."""
    cases = [own[kind] for own in limits if kind in own]

    def excess(case: dict[str, Any]) -> tuple[float, float]:
        if case["worst"] is None:
            return -np.inf, 0.0
        return case["worst"], -abs(case["value"] - case["limit"])

    return max(cases, key=excess) | {"share": float(np.mean([case["share"] for case in cases]))}
