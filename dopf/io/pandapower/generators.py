"""External grids, generators, storage and controllable loads, with their limits and costs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dopf.errors import listing
from dopf.grid import Generators, Limits
from dopf.io.assembly import Curve, cost_of, is_convex
from dopf.io.pandapower.case import Case, labels, numbers, running
from dopf.pytree import Array, Index

#: The reactive range of an inverter that states none, per unit of its rating (IEEE 1547).
REACTIVE_SHARE = 0.44
_POWERS = ("p_mw", "q_mvar")
#: The tables whose powers, limits and costs are those of consumption.
CONSUMERS = ("storage", "load")


def unit_table(case: Case, notes: list[str]) -> pd.DataFrame:
    """One row per unit in service, injection positive. ``bus`` is the net's index of its bus."""
    net = case.net
    priced = bool(len(net.poly_cost) or len(net.pwl_cost))
    if not priced:
        notes.append("The net has no costs, so generation costs nothing.")
    kinds = "ext_grid", "gen", "sgen", "storage", "xward", "load"
    tables = [_units(case, kind, priced, notes) for kind in kinds]
    return pd.concat([table for table in tables if len(table)], ignore_index=True)


def _units(case: Case, kind: str, priced: bool, notes: list[str]) -> pd.DataFrame:
    table = running(case.net[kind])
    if kind == "load":
        table = table[(numbers(table, "controllable", 0) != 0) & states_limits(table)]
    scaling, holds = numbers(table, "scaling", 1.0), kind not in ("sgen", *CONSUMERS)
    p, q = (numbers(table, column, 0.0) * scaling for column in ("p_mw", "q_mvar"))
    free = numbers(table, "controllable", kind == "gen") != 0
    free |= (kind == "ext_grid") | (numbers(table, "slack", 0) != 0)
    # Costs mean that the net is set up for pandapower's OPF, which moves only what is controllable.
    assumed = ~free & (kind == "sgen" and not priced)
    if assumed.any():
        notes.append(
            f"{assumed.sum()} sgens are not marked controllable. As devices they can be curtailed, "
            f"and give or take reactive power up to {REACTIVE_SHARE:.0%} of their rating."
        )
    reach = np.maximum(REACTIVE_SHARE * np.maximum(numbers(table, "sn_mva", 0), abs(p)), abs(q))
    bounds, curve = {}, _capability(case.net, kind, table, notes)
    for side, sign, extreme in ("min", -1, np.minimum), ("max", 1, np.maximum):
        stated_p, stated_q = (numbers(table, f"{side}_{x}", sign * np.inf) for x in _POWERS)
        curved = ~np.isnan(curve[side])
        stated_q, assumed_q = (np.where(curved, curve[side], x) for x in (stated_q, sign * reach))
        bounds[f"p_{side}"] = np.select([free, assumed], [stated_p, extreme(p, 0)], p)
        bounds[f"q_{side}"] = np.select([free | holds, assumed], [stated_q, assumed_q], q)
    if kind in CONSUMERS:
        p, q, flipped = -p, -q, {"min": "max", "max": "min"}
        bounds = {name: -bounds[name[:2] + flipped[name[2:]]] for name in bounds}
    bus = table["bus"].to_numpy(int)
    if kind == "xward" and len(table):
        bus = case.lookups["aux"]["xward"][case.net.xward["in_service"].to_numpy(bool)]
    columns = {"kind": kind, "element": table.index, "bus": bus, "holds": holds, "p": p, "q": q}
    if kind == "load" and len(table):
        notes.append(
            f"{listing(labels(kind, table))}: controllable, so among the generators with a "
            "negative output, and no part of the load that a series scales."
        )
    columns |= {"v_set": numbers(table, "vm_pu", 1.0), "free": free, "curtailable": assumed}
    return pd.DataFrame(columns | bounds)


def states_limits(table: pd.DataFrame) -> Array:
    """Which rows have any limit on their power."""
    columns = [f"{side}_{power}" for side in ("min", "max") for power in _POWERS]
    return np.isfinite([numbers(table, column, np.nan) for column in columns]).any(axis=0)


def _capability(net: Any, kind: str, table: pd.DataFrame, notes: list[str]) -> dict[str, Array]:
    """The "min" and "max" Mvar of each unit's capability curve at its ``p_mw``; NaN without one."""
    limits = {side: np.full(len(table), np.nan) for side in ("min", "max")}
    points = net.get("q_capability_curve_table", pd.DataFrame())
    ids = numbers(points, "id_q_capability_curve", np.nan)
    wanted = numbers(table, "id_q_capability_characteristic", np.nan)
    flagged = numbers(table, "reactive_capability_curve", 0) != 0
    used = flagged & np.isin(wanted, ids)
    for row in np.flatnonzero(used):
        own = points[ids == wanted[row]].sort_values("p_mw", kind="stable")
        for side, values in limits.items():
            p, q = (numbers(own, column, np.nan) for column in ("p_mw", f"q_{side}_mvar"))
            values[row] = np.interp(table["p_mw"].iloc[row], p, q)
    if used.any():
        notes.append(
            f"As in runopp, the reactive limits of {listing(labels(kind, table[used]))} are those "
            "of the capability curve at the saved p_mw, whatever the dispatch."
        )
    if len(lost := table[(flagged | ~np.isnan(wanted)) & ~used]):
        notes.append(
            f"The capability curve of {listing(labels(kind, lost))} is not used: it needs "
            "reactive_capability_curve, and points in q_capability_curve_table."
        )
    return limits


def generators(net: Any, units: pd.DataFrame, sources: Index, notes: list[str]) -> Generators:
    """From a `unit_table` that has been given a ``node`` column."""
    node, holds = units["node"].to_numpy(int), units["holds"].to_numpy(bool)
    at_source = holds & np.isin(node, sources)
    rows = np.flatnonzero(at_source)
    keys = list(zip(units["kind"], units["element"], strict=True))
    curves = dict(_curves(net))
    if bent := [f"{kind} {i}" for (kind, i, _), curve in curves.items() if not is_convex(curve)]:
        notes.append(
            f"The pwl_cost of {listing(bent)} is not convex; the highest of its extended segments "
            "counts."
        )
    return Generators(
        names=tuple(f"{kind}{element}" for kind, element in keys),
        node=node,
        slack=np.isin(np.arange(len(node)), rows[np.unique(node[rows], return_index=True)[1]]),
        regulating=holds & ~at_source,
        p=units["p"].to_numpy(float),
        q=units["q"].to_numpy(float),
        v_set=units["v_set"].to_numpy(float),
        limits=Limits(*(units[x].to_numpy(float) for x in ("p_min", "p_max", "q_min", "q_max"))),
        cost_p=cost_of([curves.get((*key, "p"), Curve()) for key in keys]),
        cost_q=cost_of([curves.get((*key, "q"), Curve()) for key in keys]),
    )


def _curves(net: Any) -> Iterator[tuple[tuple[str, int, str], Curve]]:
    """Costs by table, index and power. Those of `CONSUMERS` are given in their consumption."""
    for row in net.poly_cost.itertuples():
        sign = np.array([1, -1 if row.et in CONSUMERS else 1, 1])
        active = row.cp0_eur, row.cp1_eur_per_mw, row.cp2_eur_per_mw2
        reactive = row.cq0_eur, row.cq1_eur_per_mvar, row.cq2_eur_per_mvar2
        for power, terms in ("p", active), ("q", reactive):
            yield (row.et, row.element, power), Curve(sign * np.nan_to_num(terms))
    for row in net.pwl_cost.itertuples():
        start, end, slope = np.array(row.points, float).T
        cost = start[0] * slope[0] + np.cumsum([0, *((end - start) * slope)])
        points = np.column_stack([[start[0], *end], cost])
        points = points[::-1] * [-1, 1] if row.et in CONSUMERS else points
        yield (row.et, row.element, row.power_type), Curve(points=points)
