"""Limits and costs from MATPOWER's ``gen`` and ``gencost`` tables."""

import numpy as np

from dopf.errors import InputError, listing
from dopf.grid import Cost, Limits
from dopf.io.assembly import Curve, cost_of, is_convex
from dopf.io.matpower.case import Case, Table
from dopf.io.matpower.columns import CONSTANTS, CostModel
from dopf.pytree import Array


def generator_names(gen: Table) -> tuple[str, ...]:
    return tuple(f"gen{row + 1}" for row in gen.rows)


def generator_limits(gen: Table, notes: list[str]) -> Limits:
    """The boxes, cut by capability curves and by the power factor of dispatchable loads."""
    cuts = np.concatenate([_capability_cuts(gen), _power_factor_cuts(gen, notes)], axis=1)
    cuts = cuts[:, np.isfinite(cuts[..., 2]).any(axis=0)]
    box = gen["PMIN"], gen["PMAX"], gen["QMIN"], gen["QMAX"]
    return Limits(*box, cuts=cuts if cuts.size else None)


def _no_cuts(gen: Table) -> Array:
    return np.tile([0.0, 0.0, np.inf], (len(gen), 2, 1))


def _capability_cuts(gen: Table) -> Array:
    """The sloped upper and lower sides, each only where it cuts into the box."""
    cuts, sloped = _no_cuts(gen), gen["PC1"] != gen["PC2"]
    gen.refuse(gen["PC1"] > gen["PC2"], "the capability curve needs Pc1 below Pc2")
    gen = gen.take(sloped)
    for side, (sign, bound) in enumerate([(1, "MAX"), (-1, "MIN")]):
        slope = (gen[f"QC2{bound}"] - gen[f"QC1{bound}"]) / (gen["PC2"] - gen["PC1"])
        offset = gen[f"QC1{bound}"] - slope * gen["PC1"]
        ends = offset + slope * np.where(slope == 0, 0.0, [gen["PMIN"], gen["PMAX"]])
        bites = (sign * ends < sign * gen[f"Q{bound}"]).any(axis=0)
        lines = sign * np.stack([-slope, np.ones(len(gen)), offset], axis=1)
        cuts[np.flatnonzero(sloped)[bites], side] = lines[bites]
    return cuts


def _power_factor_cuts(gen: Table, notes: list[str]) -> Array:
    """Two opposite half-planes that hold a dispatchable load on the ray to its full demand."""
    load = (gen["PMIN"] < 0) & (gen["PMAX"] == 0)
    limited = np.count_nonzero([gen["QMIN"], gen["QMAX"]], axis=0)
    if (free := load & (limited == 2)).any():
        notes.append(
            f"The dispatchable load {listing(generator_names(gen.take(free)))} has both Qmin and "
            "Qmax, so its power factor is left free."
        )
    cuts, tied = _no_cuts(gen), load & (limited == 1)
    gen = gen.take(tied)
    ratio = (gen["QMIN"] + gen["QMAX"]) / gen["PMIN"]
    line = np.stack([-ratio, np.ones(len(gen)), np.zeros(len(gen))], axis=1)
    cuts[tied] = np.stack([line, -line], axis=1)
    return cuts


def generator_costs(case: Case, gen: Table, notes: list[str]) -> tuple[Cost, Cost]:
    """The active and reactive costs of the generators in ``gen``."""
    free = Cost.quadratic(np.zeros(len(gen)))
    if not case.has("gencost"):
        notes.append("The case has no gencost, so generation costs nothing.")
        return free, free
    table, count = case.table("gencost", 4), len(case.matrix("gen"))
    if len(table) < count:
        raise InputError(f"{case.origin}: gencost has {len(table)} rows for {count} generators")
    if len(table) not in (count, 2 * count):
        notes.append(f"gencost has {len(table)} rows; only the first {count} are used.")
    halves = (0, count) if len(table) == 2 * count else (0,)
    curves = [_curves(table.take(gen.rows + first)) for first in halves]
    units = zip(generator_names(gen), *curves, strict=True)
    if bent := [name for name, *own in units if not all(map(is_convex, own))]:
        notes.append(
            f"The piecewise-linear cost of {listing(bent)} is not convex. As in MATPOWER's OPF, "
            "the highest of its extended segments counts."
        )
    return cost_of(curves[0]), cost_of(curves[1]) if len(curves) == 2 else free


def _curves(table: Table) -> list[Curve]:
    table.refuse(~np.isin(table["MODEL"], list(CostModel)), "no cost model is numbered {}", "MODEL")
    piecewise, count = table["MODEL"] == CostModel.PW_LINEAR, table["NCOST"]
    numbers, used = table.values[:, CONSTANTS["COST"] - 1 :], count * (1 + piecewise)
    fits = (count == np.floor(count)) & (count >= 2 * piecewise) & (used <= numbers.shape[1])
    table.refuse(~fits, "n = {} does not fit the model and the numbers after it", "NCOST")
    curves = []
    for row, length in enumerate(used.astype(int)):
        own, alone = numbers[row, :length], np.array([True])
        if not np.isfinite(own).all():
            table.take(np.array([row])).refuse(alone, "a cost is not a number")
        if piecewise[row] and (np.diff(own[::2]) <= 0).any():
            table.take(np.array([row])).refuse(alone, "the breakpoints must rise in power")
        curves.append(Curve(points=own.reshape(-1, 2)) if piecewise[row] else Curve(own[::-1]))
    return curves
