"""A balanced network from a pandapower net, with the meaning that ``runpp`` gives it."""

import dataclasses
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dopf.errors import listing
from dopf.grid import GROUND, LoadModels, Network, PiBranches, Source
from dopf.grid.topology import reachable
from dopf.io.assembly import unique_names
from dopf.io.omissions import leave_out_unsupplied, warn_and_note
from dopf.io.pandapower.case import (
    AT_ONE_BUS,
    BRANCH_ENDS,
    Case,
    build_case,
    labels,
    numbers,
    running,
)
from dopf.io.pandapower.equipment import coordinates, read_equipment
from dopf.io.pandapower.generators import generators, unit_table
from dopf.io.pandapower.json_file import load_json
from dopf.io.pandapower.scope import drop_inapplicable, for_study
from dopf.io.pandapower.unused import unused_opf_data
from dopf.pytree import Array, Index

_SLACK, _DEAD = 3, 4
_DEFAULT_LIMITS = (0.9, 1.1)
_TIE_REACTANCE = 1e-10  #: p.u.; a tie carries only what its own bus draws


@dataclasses.dataclass(frozen=True)
class _Layout:
    """The nodes: the supplied buses in the net's order, then star points and open ends."""

    names: tuple[str, ...]
    row: Index  #: each node's row of the `Case`
    main: Index  #: per row, the node that carries its branches; `GROUND` for a dead one
    buses: pd.DataFrame

    @property
    def is_main(self) -> Index:
        return self.main[self.row] == np.arange(len(self.row))


def is_net(value: Any) -> bool:
    """Whether an object is a pandapower net. Nothing is imported to find out."""
    pandapower = sys.modules.get("pandapower")
    return pandapower is not None and isinstance(value, pandapower.pandapowerNet)


def read_pandapower(path: Path) -> Network:
    """Read a file of ``pandapower.to_json``."""
    notes: list[str] = []
    network = convert_net(load_json(path, notes), str(path))
    return network.replace(name=path.stem, notes=(*notes, *network.notes))


def convert_net(net: Any, origin: str) -> Network:
    """Convert a net, which is left untouched."""
    notes: list[str] = []
    case = build_case(net, origin, notes)
    drop_inapplicable(case.net, notes)
    names = _branch_names(case)
    layout = _layout(case, names, origin, notes)
    row, base = layout.row, float(net.sn_mva)
    sources = np.flatnonzero((case.bus["BUS_TYPE"][row] == _SLACK) & layout.is_main)
    placed = _placed(unit_table(case, notes), case, layout)
    load_p, load_q, models, units = _loads(case, layout, placed, notes)
    v_min, v_max = _voltage_limits(case, layout, origin, notes)
    if not for_study.on:
        v_min, v_max = _with_held_voltages(case.net, units, v_min, v_max, notes)
    notes.extend(unused_opf_data(case.net, units))
    regulated = (units["holds"] & ~units["node"].isin(sources)).any()
    start = [x[row] for x in case.start] if case.start and regulated else [None, None]
    network = Network(
        name=origin,
        node_names=layout.names,
        phase=np.zeros(len(row), int),
        base_mva=base,
        base_kv=case.bus["BASE_KV"][row],
        branches=_branches(case, layout, names),
        source=Source(sources, case.bus["VM"][row[sources]], case.bus["VA"][row[sources]]),
        generators=generators(case.net, units, sources, notes),
        load_p=load_p,
        load_q=load_q,
        shunt_g=np.where(layout.is_main, case.bus["GS"][row] / base, 0.0),
        shunt_b=np.where(layout.is_main, case.bus["BS"][row] / base, 0.0),
        v_min=v_min,
        v_max=v_max,
        load_models=models,
        start_vm=start[0],
        start_va=start[1],
        notes=tuple(notes),
        coordinates=coordinates(case.net, layout.buses, len(row)),
    )
    return network.replace(equipment=read_equipment(case.net, network, placed))


def _branch_names(case: Case) -> list[str]:
    names = [""] * len(case.branch["F_BUS"])
    for kind, (first, last) in case.lookups["branch"].items():
        index = case.net[kind].index
        index = _switches_with_impedance(case) if kind == "switch" else index
        sides = ("-hv", "-mv", "-lv") if kind == "trafo3w" else ("",)
        names[first:last] = [f"{kind}{i}{side}" for side in sides for i in index]
    return names


def _switches_with_impedance(case: Case) -> pd.Index:
    switch, buses = case.net.switch, running(case.net.bus).index
    joining = (switch["et"] == "b") & switch["bus"].isin(buses) & switch["element"].isin(buses)
    return switch.index[joining & switch["closed"].astype(bool) & (switch["z_ohm"] > 0)]


def _layout(case: Case, branch_names: list[str], origin: str, notes: list[str]) -> _Layout:
    net, live = case.net, case.bus["BUS_TYPE"] != _DEAD
    supplied = live[case.row] & net.bus["in_service"].to_numpy(bool)
    _explain_dead(net, supplied, origin, notes)
    inner = np.setdiff1d(np.flatnonzero(live), case.row)
    called = {}
    for end in "T_BUS", "F_BUS":
        for name, at in zip(branch_names, case.branch[end].astype(int), strict=True):
            called[at] = f"{name}-open"
    for kind, indices in case.lookups["aux"].items():
        rows = case.lookups["bus"][indices]
        called |= {at: f"{kind}{i}-inner" for at, i in zip(rows, net[kind].index, strict=True)}
    row = np.concatenate([case.row[supplied], inner])
    main = np.full(len(live), GROUND)
    main[row[::-1]] = np.arange(len(row))[::-1]
    # An external grid keeps its own bus among those that switches join it to.
    held = net.bus.index[supplied].get_indexer(running(net.ext_grid)["bus"])
    main[row[held[held >= 0]]] = held[held >= 0]
    names = unique_names([*map(str, net.bus.index[supplied]), *(called[at] for at in inner)])
    if len(inner):
        added = listing(names[-len(inner) :])
        notes.append(f"After the buses come nodes for star points and open ends: {added}.")
    return _Layout(names, row, main, net.bus[supplied])


def _explain_dead(net: Any, supplied: Index, origin: str, notes: list[str]) -> None:
    if supplied.all():
        return
    position, ties = net.bus.index.get_indexer, net.switch[net.switch.et == "b"]
    pairs = [np.column_stack([position(ties["bus"]), position(ties["element"])])]
    for kind, (first, *others) in BRANCH_ENDS.items():
        table = net[kind]
        pairs += [np.column_stack([position(table[first]), position(table[x])]) for x in others]
    off = ~net.bus["in_service"].to_numpy(bool)
    roots = np.concatenate([np.flatnonzero(supplied | off), position(net.ext_grid["bus"])])
    stranded: dict[str, int] = {}
    for kind in AT_ONE_BUS:
        table = running(net[kind])
        at = position(table["bus"])
        stranded |= dict(zip(labels(kind, table[~supplied[at]]), at[~supplied[at]], strict=True))
    wired = reachable(len(net.bus), np.concatenate(pairs), roots)
    leave_out_unsupplied(origin, list(map(str, net.bus.index)), supplied, wired, stranded, notes)


def _placed(units: pd.DataFrame, case: Case, layout: _Layout) -> pd.DataFrame:
    """The supplied units with their nodes. Those that hold a voltage share their row's main one."""
    bus = units["bus"].to_numpy(int)
    own, main = layout.buses.index.get_indexer(bus), layout.main[case.lookups["bus"][bus]]
    supplied = np.where(units["kind"] == "xward", main, own) >= 0
    return units.assign(node=np.where(units["holds"], main, own))[supplied]


def _loads(
    case: Case, layout: _Layout, units: pd.DataFrame, notes: list[str]
) -> tuple[Array, Array, LoadModels | None, pd.DataFrame]:
    """The loads and their models, and the units that are not counted among them."""
    size, table = len(layout.row), running(case.net.load)
    at = layout.buses.index.get_indexer(table["bus"])
    impedance_p, current_p, impedance_q, current_q = parts = np.array(
        [case.bus[column][layout.row] for column in ("CZD_P", "CID_P", "CZD_Q", "CID_Q")]
    )
    dependent = np.count_nonzero(parts, axis=0) > 0
    netted = units[~units["holds"] & dependent[units["node"]]]
    units, netted = units.drop(netted.index), netted[netted["kind"] != "load"]
    fixed = (at >= 0) & ~table.index.isin(units["element"][units["kind"] == "load"])
    loads = []
    for column, total, output in ("p_mw", "PD", "p"), ("q_mvar", "QD", "q"):
        power = (table[column] * table["scaling"]).to_numpy(float)
        own = np.bincount(at[at >= 0], power[at >= 0], size)
        # Motors, wards and asymmetric elements are what remains of their row's total.
        rest = case.bus[total] - np.bincount(layout.row, own, len(layout.main))
        rest = np.where(layout.is_main & ~(np.abs(rest[layout.row]) < 1e-12), rest[layout.row], 0)
        own = np.bincount(at[fixed], power[fixed], size)
        loads.append(own + rest - np.bincount(netted["node"], netted[output], size))
    if not dependent.any():
        return loads[0], loads[1], None, units
    notes.append(
        "As in runpp, a bus's voltage dependence is the plain mean over its loads, and applies to "
        f"all that it draws, less its sgens and storage ({len(netted)} of them count as load)."
    )
    node = np.flatnonzero(dependent)
    zip_p = np.column_stack([impedance_p, current_p, 1 - impedance_p - current_p])[node]
    zip_q = np.column_stack([impedance_q, current_q, 1 - impedance_q - current_q])[node]
    ones = np.ones(len(node))
    models = LoadModels(node, np.full(len(node), GROUND), ones, ones, ones, zip_p, zip_q)
    return loads[0], loads[1], models, units


def _voltage_limits(
    case: Case, layout: _Layout, origin: str, notes: list[str]
) -> tuple[Array, Array]:
    """Those of the buses, narrowed by those of the gens at them."""
    low, high = numbers(layout.buses, "min_vm_pu", 0.0), numbers(layout.buses, "max_vm_pu", 2.0)
    # 0 and 2 are what pandapower fills in for a bus that has no limits.
    unset = (low == 0) & (high == 2)
    gens = running(case.net.gen)
    own = zip(numbers(gens, "min_vm_pu", 0.0), numbers(gens, "max_vm_pu", 2.0), strict=True)
    rows = case.lookups["bus"][gens["bus"].to_numpy(int)]
    for name, row, (least, most) in zip(labels("gen", gens), rows, own, strict=True):
        at = np.flatnonzero(layout.row[: len(low)] == row)
        least, most = least or -np.inf, np.inf if most == 2 else most
        narrowed = np.maximum(low[at], least), np.minimum(high[at], most)
        if (narrowed[0] <= narrowed[1]).all():
            low[at], high[at] = narrowed
        elif (low[at] <= high[at]).all():
            note = f"No voltage is within the limits of both {name} and its bus; the bus's hold."
            warn_and_note(origin, note, notes)
    low[unset & (low == 0) & (high >= _DEFAULT_LIMITS[0])] = _DEFAULT_LIMITS[0]
    high[unset & (high == 2) & (low <= _DEFAULT_LIMITS[1])] = _DEFAULT_LIMITS[1]
    if (unset := unset & (low == _DEFAULT_LIMITS[0]) & (high == _DEFAULT_LIMITS[1])).any():
        notes.append(
            f"{unset.sum()} buses state no voltage limits; they get "
            f"{_DEFAULT_LIMITS[0]} to {_DEFAULT_LIMITS[1]} p.u."
        )
    inner = (0, len(layout.row) - len(low))
    return np.pad(low, inner), np.pad(high, inner, constant_values=np.inf)


def _with_held_voltages(
    net: Any, units: pd.DataFrame, v_min: Array, v_max: Array, notes: list[str]
) -> tuple[Array, Array]:
    """In a net with OPF data, both limits are the set-point wherever ``runopp`` holds that."""
    if not (len(net.poly_cost) or len(net.pwl_cost) or (units["free"] & ~units["holds"]).any()):
        return v_min, v_max
    low, high, held, outside = v_min.copy(), v_max.copy(), [], []
    for kind in "ext_grid", "gen":
        own = units[units["kind"] == kind]
        table = net[kind].loc[own["element"]]
        node, v_set = own["node"].to_numpy(int), own["v_set"].to_numpy(float)
        fixed = numbers(table, "controllable", kind == "gen") == 0
        within = (v_min[node] - 1e-9 <= v_set) & (v_set <= v_max[node] + 1e-9)
        narrowed = fixed & within & (v_min[node] < v_max[node])
        low[node[narrowed]] = high[node[narrowed]] = v_set[narrowed]
        held += labels(kind, table[narrowed])
        outside += labels(kind, table[fixed & ~within])
    if held:
        notes.append(
            f"{listing(held)}: not controllable, so as in runopp both voltage limits of the bus "
            "are vm_pu."
        )
    if outside:
        notes.append(
            f"The vm_pu of {listing(outside)} is outside the limits of the bus. runopp holds it "
            "there, as not controllable; dopf's OPF keeps the limits."
        )
    return low, high


def _ratings(case: Case) -> Array:
    """Current limits at both ends, (2, branches), as MVA at 1 p.u."""
    ratings = np.full((2, len(case.branch["RATE_A"])), np.inf)
    for kind, (first, last) in case.lookups["branch"].items():
        rating, table = case.branch["RATE_A"][first:last], case.net[kind]
        if kind == "line":  # converters write 99999 kA for no limit
            ratings[:, first:last] = np.where(table["max_i_ka"] < 1e3, rating, np.inf)
        elif kind == "trafo3w":
            ratings[:, first:last] = rating
        elif kind == "trafo":
            for end, side in enumerate(("hv", "lv")):
                base = case.net.bus["vn_kv"].loc[table[f"{side}_bus"]].to_numpy()
                ratings[end, first:last] = rating * base / table[f"vn_{side}_kv"].to_numpy()
    return np.where(ratings > 0, ratings, np.inf)


def _branches(case: Case, layout: _Layout, names: list[str]) -> PiBranches:
    """The case's branches, then an ideal one to each further bus that closed switches join."""
    branch = case.branch
    near, far = (layout.main[branch[end].astype(int)] for end in ("F_BUS", "T_BUS"))
    kept = (branch["BR_STATUS"] != 0) & (near != GROUND) & (far != GROUND)
    joined = np.flatnonzero(~layout.is_main)
    hubs = layout.main[layout.row[joined]]
    far = _unlooped(near, far, kept, hubs, joined)
    ties = [f"tie{layout.names[a]}-{layout.names[b]}" for a, b in zip(hubs, joined, strict=True)]

    def column(values: Array, ideal: float = 0.0) -> Array:
        return np.concatenate([values[kept], np.full(len(joined), ideal)])

    unlimited = np.full(kept.sum() + len(joined), np.inf)
    return PiBranches(
        names=(*(name for name, taken in zip(names, kept, strict=True) if taken), *ties),
        from_node=np.concatenate([near[kept], hubs]),
        to_node=np.concatenate([far[kept], joined]),
        r=column(branch["BR_R"]),
        x=column(branch["BR_X"], _TIE_REACTANCE),
        g_from=column(branch["BR_G"] / 2),
        b_from=column(branch["BR_B"] / 2),
        g_to=column((branch["BR_G"] + branch["BR_G_ASYM"]) / 2),
        b_to=column((branch["BR_B"] + branch["BR_B_ASYM"]) / 2),
        ratio=column(np.where(branch["TAP"] == 0, 1.0, branch["TAP"]), 1.0),
        shift=column(branch["SHIFT"]),
        rating=np.concatenate([column(end, np.inf) for end in _ratings(case)]),
        angle_min=-unlimited,
        angle_max=unlimited,
        rated="current",
    )


def _unlooped(near: Index, far: Index, kept: Index, hubs: Index, joined: Index) -> Index:
    """The far ends, with a branch that a switch bypasses led to the bus beyond that switch."""
    beyond, far = dict(zip(hubs, joined, strict=True)), far.copy()
    for branch in np.flatnonzero(kept & (near == far)):
        far[branch] = beyond.get(far[branch], far[branch])
    return far
