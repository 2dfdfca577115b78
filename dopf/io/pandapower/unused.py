"""Notes on what ``runopp`` reads from a net, and a `Network` does not hold or holds otherwise."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dopf.errors import listing
from dopf.io.pandapower.case import labels, numbers, running
from dopf.io.pandapower.generators import CONSUMERS, states_limits
from dopf.io.pandapower.scope import for_study


def unused_opf_data(net: Any, units: pd.DataFrame) -> Iterator[str]:
    """``units`` are the rows of the unit table that become generators."""
    found = *_limits(net, units), *_costs(net, units)
    for sentence, names in found:
        if names:
            yield sentence.format(listing(list(dict.fromkeys(names))))


def _limits(net: Any, units: pd.DataFrame) -> Iterator[tuple[str, list[str]]]:
    fixed, netted, boundless = [], [], []
    for kind in "gen", "sgen", *CONSUMERS:
        if kind == "storage" and for_study.on:
            continue  # A case takes its batteries as the file describes them.
        table = running(net[kind])
        marked = numbers(table, "controllable", kind == "gen") != 0
        free = table.index.isin(units["element"][(units["kind"] == kind) & units["free"]])
        stated = states_limits(table)
        fixed += labels(kind, table[~marked & ~free & stated])
        if kind != "gen":
            unusable = ~stated & (kind == "load")
            boundless += labels(kind, table[marked & unusable])
            netted += labels(kind, table[marked & ~free & ~unusable])
    yield "{}: not controllable, so not dispatched between min_p_mw and max_p_mw.", fixed
    yield "{}: controllable, but without limits, so a fixed load.", boundless
    yield "{}: controllable, but unsupplied or at a voltage-dependent bus, so fixed.", netted
    if len(stores := running(net.storage)) and not for_study.on:
        yield (
            "As in runopp, min_e_mwh, max_e_mwh and soc_percent do not limit the power of {}.",
            labels("storage", stores),
        )


def _costs(net: Any, units: pd.DataFrame) -> Iterator[tuple[str, list[str]]]:
    free = dict(zip(zip(units["kind"], units["element"], strict=True), units["free"], strict=True))
    lost, constant, differing = [], [], []
    for row in (*net.poly_cost.itertuples(), *net.pwl_cost.itertuples()):
        key, name = (row.et, row.element), f"{row.et} {row.element}"
        if key not in free:
            lost.append(name)
        elif not free[key] and row.et != "gen":
            constant.append(name)
        elif row.et in CONSUMERS and not _is_proportional(row):
            differing.append(name)
    yield "The cost of {} is left out: it is not dispatched.", lost
    yield "The cost of {} counts, though runopp leaves it out as not controllable.", constant
    yield (
        "The cost of {} is the stated curve of its consumption. runopp differs: it negates the "
        "constant and the square term, and takes the breakpoints as generation.",
        differing,
    )


def _is_proportional(cost: Any) -> bool:
    if hasattr(cost, "points"):
        return len(cost.points) == 1
    terms = cost.cp0_eur, cost.cp2_eur_per_mw2, cost.cq0_eur, cost.cq2_eur_per_mvar2
    return not np.nan_to_num(terms).any()
