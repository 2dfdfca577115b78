"""Decisions from many resampled training sets, each measured on all the test errors."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dopf.errors import NoSolutionError
from dopf.methods.robust.sampling import METHODS, TrainingSets
from dopf.opf.robust import ReservePolicy
from dopf.policies.risk import RiskCheck, predicted_risk
from dopf.progress import track
from dopf.pytree import Array
from dopf.sim.dataset import Dataset
from dopf.uncertainty.ambiguity import Ambiguity

#: The multiples of rho on a curve.
_RHOS = (0.0, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0)


@dataclasses.dataclass(frozen=True)
class Resampling:
    """A row per decision: ``method``, ``size``, ``radius``, ``rho``, and what came of it."""

    sets: pd.DataFrame  #: at the config's rho
    curves: pd.DataFrame  #: over rho, for the first sets
    unit: str  #: of the risk
    radius_unit: str
    sets_per_curve: ClassVar[int] = 10


def explore(
    sampler: TrainingSets, test: Dataset
) -> tuple[dict[str, Any], list[str], Resampling | None]:
    """Metrics and notes on each method's reliability, and the decisions behind them."""
    config, errors = sampler.config, sampler.opf.errors(test)
    if not (count := config.experiments.sets):
        return {}, list(_caveats(sampler, errors)), None
    sets: list[dict[str, Any]] = []
    curves: list[dict[str, Any]] = []
    check, sizes = sampler.check, sorted({sampler.size, *config.experiments.sizes})
    for size, k in track([(n, k) for n in sizes for k in range(count)], "resampling"):
        samples = sampler.draw(size, config.seed, size, k)[:, :1]
        try:
            radius = sampler.radius(samples, config.seed + k)
        except NoSolutionError:
            radius = np.nan
        views = {name: sampler.view(name, samples, np.nan_to_num(radius)) for name in METHODS}
        for name, view in views.items():
            row = _row(check, name, view, check.decide(view), errors)
            row["solved"] &= name != "wasserstein" or not np.isnan(radius)
            sets.append(row | {"reliable": row["solved"] and row["reliable"]})
        if k < Resampling.sets_per_curve:
            fixed = config.experiments.radii
            views |= {f"radius {r:g}": sampler.view("wasserstein", samples, r) for r in fixed}
            curves += _curves(sampler, views, errors)
    unit = "MW" if check.opf.model == "dc" else "p.u."
    found = Resampling(pd.DataFrame(sets), pd.DataFrame(curves), unit, sampler.unit)
    metrics, notes = _summary(found, sampler)
    return metrics, [*notes, *_caveats(sampler, errors)], found


def _caveats(sampler: TrainingSets, errors: Array) -> Iterator[str]:
    if sampler.config.errors.radius == "history":
        yield (
            f"The radius is chosen on all {len(sampler.pool):,} training errors, so wasserstein "
            "uses more data than the baselines do."
        )
    if sampler.support is not None and (outside := sampler.support.outside(errors).sum()):
        yield f"{outside:,} of {len(errors):,} test errors are outside the declared support."


def _row(
    check: RiskCheck, name: str, view: Ambiguity, reserves: ReservePolicy, errors: Array
) -> dict[str, Any]:
    predicted, measured = predicted_risk(reserves), check.measure(reserves, errors, view.alpha)
    riskiest = np.argmax(np.where(reserves.on_grid, reserves.risk, -np.inf))
    response = np.abs(reserves.limits[riskiest, 1:]).max()
    return {
        "method": name,
        "size": len(view.samples),
        "radius": getattr(view, "radius", 0.0),
        "predicted": predicted,
        "test": measured,
        "reliable": predicted >= measured - check.tolerance(view),
        "expected_cost": float(reserves.expected_cost),
        "cost": float(reserves.cost(errors).mean()),
        "uncertain": response > 1e-3 * check.problem.reach[check.problem.sides.quantity[riskiest]],
        "solved": bool(reserves.solved),
    }


def _curves(sampler: TrainingSets, views: dict[str, Ambiguity], errors: Array) -> Iterator[Any]:
    check, given = sampler.check, sampler.config.experiments.rhos
    usual = sampler.config.risk.rho or 0.0
    for rho in given or sorted({usual * share for share in _RHOS}):
        for name, view in views.items():
            try:
                reserves = check.opf.solve(
                    check.problem, view, strict=False, rho=rho * sampler.hours
                )
            except NoSolutionError:  # with linear costs, a low price leaves it unbounded
                continue
            yield _row(check, name, view, reserves, errors) | {"rho": rho}


def _summary(found: Resampling, sampler: TrainingSets) -> tuple[dict[str, Any], list[str]]:
    config = sampler.config
    metrics: dict[str, dict[str, Any]] = {name: {} for name in METHODS}
    notes = []
    for size, rows in found.sets.groupby("size"):
        mean = rows.groupby("method").mean()
        for name, row in mean.iterrows():
            numbers = {
                "reliability": row.reliable,
                "cvar_predicted": row.predicted,
                "cvar_test": row.test,
                "cost": row.cost,
                "radius": row.radius,
                "uncertain": row.uncertain,
                "solved": row.solved,
            }
            metrics[name].setdefault("resampled", {})[str(size)] = numbers
            if size == sampler.size:
                metrics[name]["reliability"] = row.reliable
        gaussian, plain, robust = (mean.loc[name] for name in METHODS)
        extra = robust.cost - plain.cost
        share = f" ({extra / abs(plain.cost):+.2%})" if abs(plain.cost) > 1e-6 else ""
        notes.append(
            f"Over {config.experiments.sets} training sets of {size} samples, the predicted CVaR "
            f"holds on the test data in {robust.reliable:.0%} for wasserstein, "
            f"{plain.reliable:.0%} for sample-cvar and {gaussian.reliable:.0%} for gaussian. At a "
            f"mean radius of {robust.radius:.3g} {sampler.unit}, wasserstein changes the cost of "
            f"sample-cvar by {extra:+.4g}{share} and its CVaR by "
            f"{robust.test - plain.test:+.3g} {found.unit}; "
            f"the riskiest quantity stays uncertain in {robust.uncertain:.0%} of its sets."
        )
        if robust.solved < 1:
            notes[-1] += (
                f" In {1 - robust.solved:.0%} it has no feasible policy or no radius that passes, "
                "which counts as unreliable."
            )
    return metrics, notes
