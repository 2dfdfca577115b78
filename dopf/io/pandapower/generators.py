"""External grids, generators, static generators and storage, with their limits and costs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dopf.errors import listing
from dopf.grid import Generators, Limits
from dopf.io.assembly import Curve, cost_of
from dopf.io.pandapower.case import Case, numbers, running
from dopf.pytree import Index

#: The reactive range of an inverter that states none, per unit of its rating (IEEE 1547).
_REACTIVE_SHARE = 0.44
_POWERS = ("p_mw", "q_mvar")


def unit_table(case: Case, notes: list[str]) -> pd.DataFrame:
    """One row per unit in service, injection positive. ``bus`` is the net's index of its bus."""
    net = case.net
    priced = bool(len(net.poly_cost) or len(net.pwl_cost))
    if not priced:
        notes.append("The net has no costs, so generation costs nothing.")
    kinds = "ext_grid", "gen", "sgen", "storage", "xward"
    tables = [_units(case, kind, priced, notes) for kind in kinds]
    return pd.concat([table for table in tables if len(table)], ignore_index=True)


def _units(case: Case, kind: str, priced: bool, notes: list[str]) -> pd.DataFrame:
    table = running(case.net[kind])
    scaling, holds = numbers(table, "scaling", 1.0), kind not in ("sgen", "storage")
    p, q = (numbers(table, column, 0.0) * scaling for column in ("p_mw", "q_mvar"))
    free = numbers(table, "controllable", kind == "gen") != 0
    free |= (kind == "ext_grid") | (numbers(table, "slack", 0) != 0)
    # Costs mean that the net is set up for pandapower's OPF, which moves only what is controllable.
    assumed = ~free & (kind == "sgen" and not priced)
    if assumed.any():
        notes.append(
            f"{assumed.sum()} sgens are not marked controllable. As devices they can be curtailed, "
            f"and give or take reactive power up to {_REACTIVE_SHARE:.0%} of their rating."
        )
    reach = np.maximum(_REACTIVE_SHARE * np.maximum(numbers(table, "sn_mva", 0), abs(p)), abs(q))
    bounds = {}
    for side, sign, extreme in ("min", -1, np.minimum), ("max", 1, np.maximum):
        stated_p, stated_q = (numbers(table, f"{side}_{x}", sign * np.inf) for x in _POWERS)
        bounds[f"p_{side}"] = np.select([free, assumed], [stated_p, extreme(p, 0)], p)
        bounds[f"q_{side}"] = np.select([free | holds, assumed], [stated_q, sign * reach], q)
    if kind == "storage":
        p, q, flipped = -p, -q, {"min": "max", "max": "min"}
        bounds = {name: -bounds[name[:2] + flipped[name[2:]]] for name in bounds}
    bus = table["bus"].to_numpy(int)
    if kind == "xward" and len(table):
        bus = case.lookups["aux"]["xward"][case.net.xward["in_service"].to_numpy(bool)]
    columns = {"kind": kind, "element": table.index, "bus": bus, "holds": holds, "p": p, "q": q}
    return pd.DataFrame(columns | bounds | {"v_set": numbers(table, "vm_pu", 1.0)})


def generators(net: Any, units: pd.DataFrame, sources: Index, notes: list[str]) -> Generators:
    """From a `unit_table` that has been given a ``node`` column."""
    node, holds = units["node"].to_numpy(int), units["holds"].to_numpy(bool)
    at_source = holds & np.isin(node, sources)
    rows = np.flatnonzero(at_source)
    keys = list(zip(units["kind"], units["element"], strict=True))
    curves = dict(_curves(net))
    if unused := sorted({f"{kind} {i}" for kind, i, _ in curves if kind == "load"}):
        notes.append(f"Loads are not dispatched, so the cost of {listing(unused)} is left out.")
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
    """Costs by table, index and power. Those of storage are given in its consumption."""
    for row in net.poly_cost.itertuples():
        sign = np.array([1, -1 if row.et == "storage" else 1, 1])
        active = row.cp0_eur, row.cp1_eur_per_mw, row.cp2_eur_per_mw2
        reactive = row.cq0_eur, row.cq1_eur_per_mvar, row.cq2_eur_per_mvar2
        for power, terms in ("p", active), ("q", reactive):
            yield (row.et, row.element, power), Curve(sign * np.nan_to_num(terms))
    for row in net.pwl_cost.itertuples():
        start, end, slope = np.array(row.points, float).T
        cost = start[0] * slope[0] + np.cumsum([0, *((end - start) * slope)])
        points = np.column_stack([[start[0], *end], cost])
        points = points[::-1] * [-1, 1] if row.et == "storage" else points
        yield (row.et, row.element, row.power_type), Curve(points=points)
