"""A net's plants, batteries and coordinates, and its profiles as SimBench has them."""

import contextlib
import json
import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from dopf.errors import listing
from dopf.grid import Network
from dopf.grid.equipment import (
    FLAT,
    Cells,
    Equipment,
    Installation,
    Netted,
    Profiles,
    Shape,
    kind_named,
)
from dopf.grid.loads import GROUND
from dopf.io.pandapower.case import labels, numbers, running
from dopf.io.pandapower.generators import REACTIVE_SHARE
from dopf.pytree import Array

#: pandapower's own defaults for the column ``type``, which say nothing of a plant's kind.
_NO_TYPES = ("", "wye", "delta", "sync", "async")
_USUAL_EFFICIENCY = 0.95
#: SimBench's times are those of the clock in Germany.
_ZONE = "Europe/Berlin"

Columns = dict[str, dict[Shape, float]]


def read_equipment(net: Any, network: Network, units: pd.DataFrame) -> Equipment:
    """``units`` is the `unit_table` with nodes, and with those that count as load."""
    omissions: list[str] = []
    start, shapes = _shapes(net, omissions)
    found: list[Installation] = []
    columns: Columns = {}
    slack = dict(zip(network.generators.names, network.generators.slack, strict=True))
    for row in units[units["kind"].isin(["gen", "sgen", "storage"])].itertuples():
        name, own = f"{row.kind}{row.element}", net[row.kind].loc[row.element]
        shape = shapes.get(own.get("profile")) if row.kind != "storage" and row.p > 0 else None
        unit = _battery(name, row, own) if row.kind == "storage" else _plant(name, row, own, shape)
        if unit is None or slack.get(name):
            continue
        if name in slack:
            found.append(unit._replace(generators=(name,)))
        else:
            found.append(unit._replace(netted=(Netted(row.node, -complex(row.p, row.q)),)))
        if shape is not None:
            columns[unit.column] = {shape: row.p / unit.p_max}
    columns = _load_columns(net, network, shapes, found) | columns
    omissions += _storage_omissions(net, bool(shapes)) + _profile_omissions(net, shapes)
    return Equipment(tuple(found), Profiles(columns, start) if columns else None, tuple(omissions))


def _number(own: pd.Series, column: str, default: float = np.nan) -> float:
    value = pd.to_numeric(own.get(column, np.nan), errors="coerce")
    return float(value) if pd.notna(value) and np.isfinite(value) else default


def _plant(name: str, row: Any, own: pd.Series, shape: Shape | None) -> Installation | None:
    """None for a generator of no stated kind and with no profile."""
    stated = own["type"].strip().lower() if isinstance(own.get("type"), str) else ""
    if stated in _NO_TYPES and shape is None:
        return None
    kind = kind_named(shape.name if shape and stated in _NO_TYPES else stated)
    legs, rating = ((row.node, GROUND),), _number(own, "sn_mva", 0.0)
    unit = Installation(name, kind or "generator", legs, row.p_min, row.p_max, row.q_min, row.q_max)
    if unit.kind == "generator" and shape is None:
        return unit
    if row.free and 0 < row.p_max < np.inf:
        nameplate = row.p_max
    elif shape is not None:
        nameplate = row.p * max(shape.values.max(), 1.0)
    else:  # `scaling` is the weather of the saved moment.
        nameplate = max(row.p, _number(own, "p_mw", 0.0)) or rating
    if nameplate <= 0 or row.p < 0:
        return None
    if row.curtailable:
        reach = max(row.q_max, REACTIVE_SHARE * nameplate)
        unit = unit._replace(q_min=-reach, q_max=reach)
    p_min = max(row.p_min, 0.0) if row.free or row.curtailable else nameplate
    least = np.hypot(p_min, np.clip(0, unit.q_min, unit.q_max))
    s_max = max(rating, least) if rating > 0 else np.inf
    return unit._replace(p_min=p_min, p_max=nameplate, s_max=s_max)


def _battery(name: str, row: Any, own: pd.Series) -> Installation:
    """The table's powers are those of consumption."""
    charge, discharge = _number(own, "max_p_mw", 0.0), -_number(own, "min_p_mw", 0.0)
    rating = max(_number(own, "sn_mva", 0.0), 0.0)
    # SimBench gives the range of one direction alone, though its batteries go both ways.
    either = max(abs(charge), abs(discharge)) or rating or abs(_number(own, "p_mw", 0.0))
    charge, discharge = (power if power > 0 else either for power in (charge, discharge))
    reach = REACTIVE_SHARE * (rating or either)
    q = -_number(own, "max_q_mvar", reach), -_number(own, "min_q_mvar", -reach)
    capacity, floor = _number(own, "max_e_mwh", 0.0), max(_number(own, "min_e_mwh", 0.0), 0.0)
    initial = _number(own, "soc_percent") / 100 * capacity
    initial = (floor + capacity) / 2 if np.isnan(initial) else np.clip(initial, floor, capacity)
    efficiency = _number(own, "efficiency_percent", _USUAL_EFFICIENCY)
    efficiency /= 100 if efficiency > 1 else 1  # SimBench writes a share.
    cells = Cells(capacity, floor, float(initial), efficiency, efficiency)
    legs, s_max = ((row.node, GROUND),), rating or np.inf
    return Installation(name, "storage", legs, -charge, discharge, *q, s_max, cells)


def _storage_omissions(net: Any, profiled: bool) -> list[str]:
    table = running(net.storage)
    priced = [x["element"][x["et"] == "storage"] for x in (net.poly_cost, net.pwl_cost)]
    findings = {
        "The self-discharge of {} is not modelled.": (
            numbers(table, "self-discharge_percent_per_day", 0.0) > 0
        ),
        f"{{}}: no efficiency_percent is stated, so it is {_USUAL_EFFICIENCY:.0%} each way.": (
            np.isnan(numbers(table, "efficiency_percent", np.nan))
        ),
        "{}: no soc_percent is stated, so a day starts half way.": (
            np.isnan(numbers(table, "soc_percent", np.nan))
        ),
        "The file's cost of {} is not used.": table.index.isin(np.concatenate(priced)),
        "The file's schedule of {} is not used: the methods dispatch the batteries.": (
            profiled & table.reindex(columns=["profile"])["profile"].notna().to_numpy()
        ),
    }
    return [
        text.format(listing(labels("storage", table[rows]), 3))
        for text, rows in findings.items()
        if rows.any()
    ]


def _shapes(net: Any, omissions: list[str]) -> tuple[Any, dict[str, Shape]]:
    """The first time of ``net.profiles``, and its columns by name."""
    given = net.get("profiles")
    start, shapes = None, {}
    for key in ("load", "powerplants", "renewables") if isinstance(given, dict) else ():
        table = given.get(key)
        if not isinstance(table, pd.DataFrame) or not set(table) - {"time"}:
            continue
        times = _times(table)
        if times is None or (start is not None and times[0] != start):
            omissions.append(
                f"The profiles '{key}' are not used: they need a column 'time' in even steps, such "
                "as 31.01.2016 13:45, that starts with the other profiles."
            )
            continue
        start, seconds = times[0], (times[1] - times[0]).total_seconds()
        for name in table.columns.drop("time"):
            if np.isfinite(values := numbers(table, name, np.nan)).all():
                shapes[name] = Shape(re.sub("_[pq]load$", "", str(name)), values, seconds)
    return start, shapes


def _times(table: pd.DataFrame) -> pd.DatetimeIndex | None:
    """As local time, or else as standard time, whichever gives even steps."""
    for form in ("%d.%m.%Y %H:%M", "ISO8601") if "time" in table and len(table) > 1 else ():
        for zone in _ZONE, "Etc/GMT-1":
            with contextlib.suppress(Exception):  # Each pandas has its own for a missing hour.
                times = pd.DatetimeIndex(pd.to_datetime(table["time"], format=form))
                times = times if times.tz else times.tz_localize(zone, ambiguous="infer")
                if not times.hasnans and not np.ptp(np.diff(times.asi8)) and times[1] > times[0]:
                    return times
    return None


def _load_columns(
    net: Any, network: Network, shapes: dict[str, Shape], units: list[Installation]
) -> Columns:
    """For each bus with a profiled load: those loads, and the rest of its load as a constant."""
    table, place = running(net.load), {name: k for k, name in enumerate(network.node_names)}
    netted = np.zeros(network.size, complex)
    for part in (part for unit in units for part in unit.netted):
        netted[part.node] += part.power
    columns: Columns = {}
    sides = (
        ("p", "p_mw", network.load_p - netted.real),
        ("q", "q_mvar", network.load_q - netted.imag),
    )
    for side, column, whole in sides if "profile" in table else ():
        powers = numbers(table, column, 0.0) * numbers(table, "scaling", 1.0)
        for bus, profile, power in zip(
            map(str, table["bus"]), table["profile"], powers, strict=True
        ):
            if bus in place and (shape := shapes.get(f"{profile}_{side}load")):
                terms = columns.setdefault(
                    f"{side}_{bus}", defaultdict(float, {FLAT: whole[place[bus]]})
                )
                terms[shape] += power
                terms[FLAT] -= power
    return columns


def _profile_omissions(net: Any, shapes: dict[str, Shape]) -> list[str]:
    missing = []
    for kind, suffixes in {"load": ("_pload", "_qload"), "sgen": ("",), "gen": ("",)}.items():
        table = running(net[kind])
        names = table.reindex(columns=["profile"])["profile"]
        lacking = [
            isinstance(name, str) and any(name + suffix not in shapes for suffix in suffixes)
            for name in names
        ]
        missing += labels(kind, table[np.array(lacking, bool)])
    if not missing:
        return []
    return [f"The profile of {listing(missing, 3)} is not in net.profiles, or has gaps."]


def coordinates(net: Any, buses: pd.DataFrame, size: int) -> Array | None:
    """(size, 2), from the GeoJSON points of the buses that are the first nodes."""
    found = np.full((size, 2), np.nan)
    for node, point in enumerate(buses.get("geo", ())):
        with contextlib.suppress(TypeError, ValueError, KeyError):
            point = json.loads(point) if isinstance(point, str) else point
            found[node] = point["coordinates"][:2]
    if isinstance(old := net.get("bus_geodata"), pd.DataFrame) and old.index.is_unique:
        listed = np.transpose([numbers(old.reindex(buses.index), x, np.nan) for x in "xy"])
        found[: len(buses)] = np.where(np.isnan(listed), found[: len(buses)], listed)
    return found if np.isfinite(found).any() else None
