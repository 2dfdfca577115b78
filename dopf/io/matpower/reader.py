"""A network from a MATPOWER case, with the meaning that MATPOWER's power flow gives it."""

from pathlib import Path

import numpy as np

from dopf.errors import InputError, listing
from dopf.grid import Generators, Network, PiBranches, Source
from dopf.grid.equipment import Equipment
from dopf.grid.topology import reachable
from dopf.grid.validation import check_size
from dopf.io.assembly import unique_names
from dopf.io.matpower.case import Case, Table, load_binary, load_script
from dopf.io.matpower.columns import BusType
from dopf.io.matpower.generators import generator_costs, generator_limits, generator_names
from dopf.io.matpower.storage import read_storage
from dopf.io.omissions import Refusals, leave_out_unsupplied, warn_and_note
from dopf.pytree import Array, Index

#: Fields with elements that would change the power flow. The second row is pandapower's export.
_REFUSED = (
    *("bus3p", "gen3p", "load3p", "line3p", "xfmr3p", "shunt3p", "buslink", "busdc", "convdc"),
    *("svc", "tcsc", "ssc", "vsc", "bus_dc", "branch_dc", "branch_g", "branch_r_asym"),
    *("branch_x_asym", "branch_g_asym", "branch_b_asym"),
)
#: Fields that MATPOWER's power flow ignores too.
_IGNORED = {
    "dcline": "DC lines",
    "A": "user constraints",
    "N": "user costs",
    "if": "interface limits",
    "reserves": "reserve requirements",
    "softlims": "soft limits",
    "switch": "switches",
    "dcconv": "AC-DC converters",
}
#: Those of them that can be all that leads to a bus.
_LINKS = ("switch", "dcline", "dcconv")
_USED = ("version", "baseMVA", "bus", "gen", "branch", "gencost", "storage")


def read_matpower(path: Path) -> Network:
    """Read a ``.m`` or ``.mat`` case file."""
    case = load_binary(path) if path.suffix.lower() == ".mat" else load_script(path)
    notes = _other_fields(case)
    bus, gen, branch = _in_service(case, notes)
    if case.matrix("baseMVA").size != 1 or not (base := case.matrix("baseMVA").item()) > 0:
        raise InputError(f"{path}: baseMVA must be one positive number")
    kind = _bus_types(bus, _positions(bus, gen["GEN_BUS"]), notes)
    try:
        live = _supplied(bus, gen, branch, kind, notes)
    except InputError as error:
        if not (links := [f"mpc.{name}" for name in _LINKS if case.has(name)]):
            raise
        cause = f"dopf does not model {listing(links)}, so only mpc.branch connects buses"
        raise InputError(f"{error}. {cause}") from None
    gen = gen.take(live[_positions(bus, gen["GEN_BUS"])])
    branch = branch.take(live[_positions(bus, branch["F_BUS"])])
    bus, kind = bus.take(live), kind[live]
    node = _positions(bus, gen["GEN_BUS"])
    held = _held_voltages(bus, gen, node, kind, notes)
    slack = np.flatnonzero(kind == BusType.REF)
    first_at_bus = np.isin(np.arange(len(gen)), np.unique(node, return_index=True)[1])
    cost_p, cost_q = generator_costs(case, gen, notes)
    generators = Generators(
        names=generator_names(gen),
        node=node,
        slack=first_at_bus & (kind[node] == BusType.REF),
        regulating=kind[node] == BusType.PV,
        p=gen["PG"],
        q=gen["QG"],
        v_set=np.where(kind[node] == BusType.PQ, gen["VG"], held[node]),
        limits=generator_limits(gen, notes),
        cost_p=cost_p,
        cost_q=cost_q,
    )
    return Network(
        name=path.stem,
        node_names=_names(bus["BUS_I"]),
        phase=np.zeros(len(bus), int),
        base_mva=base,
        base_kv=bus["BASE_KV"],
        branches=_branches(bus, branch, version=str(case.fields.get("version"))),
        source=Source(slack, held[slack], bus["VA"][slack]),
        generators=generators,
        load_p=bus["PD"],
        load_q=bus["QD"],
        shunt_g=bus["GS"] / base,
        shunt_b=bus["BS"] / base,
        v_min=bus["VMIN"],
        v_max=bus["VMAX"],
        start_vm=np.where(held > 0, held, 1.0),
        start_va=np.nan_to_num(bus["VA"]),
        equipment=_storage(case, _names(bus["BUS_I"]), notes),
        notes=tuple(notes),
    )


def _storage(case: Case, buses: tuple[str, ...], notes: list[str]) -> Equipment:
    """A table that cannot be read does not keep the power flow from being solved."""
    try:
        equipment = read_storage(case, buses)
    except InputError as error:
        cause = str(error).removeprefix(case.origin).lstrip(":, ")
        warn_and_note(case.origin, f"mpc.storage is ignored: {cause}.", notes)
        return Equipment()
    if equipment.units:
        notes.append(
            "The units in mpc.storage are batteries of a case. As in MATPOWER, they take no part "
            "in the network's own power flow or OPF."
        )
    return equipment


def _names(numbers: Array) -> tuple[str, ...]:
    return tuple(str(int(number)) for number in numbers)


def _positions(bus: Table, numbers: Array) -> Index:
    order = np.argsort(bus["BUS_I"])
    return order[np.searchsorted(bus["BUS_I"], numbers, sorter=order)]


def _other_fields(case: Case) -> list[str]:
    refusals = Refusals(case.origin)
    refusals.add("the tables", (f"mpc.{name}" for name in _REFUSED if case.has(name)))
    refusals.raise_any()
    notes = list(case.notes)
    for name, what in _IGNORED.items():
        if case.has(name):
            note = f"The {what} in mpc.{name} are ignored, as in MATPOWER's power flow."
            warn_and_note(case.origin, note, notes)
    if unused := [f"mpc.{name}" for name in case.tables() if name not in (*_USED, *_IGNORED)]:
        notes.append(f"These tables are not used: {listing(unused, most=50)}.")
    return notes


def _in_service(case: Case, notes: list[str]) -> tuple[Table, Table, Table]:
    """The bus, gen and branch tables, checked, without the rows that take no part."""
    bus, gen, branch = case.table("bus", 13), case.table("gen", 10), case.table("branch", 11)
    check_size(len(bus), case.origin)
    numbers = bus["BUS_I"]
    whole = np.isfinite(numbers) & (numbers == np.floor(numbers))
    bus.refuse(~whole, "the bus number {} is not a whole number", "BUS_I")
    repeated = ~np.isin(bus.rows, np.unique(numbers, return_index=True)[1])
    bus.refuse(repeated, "bus {} is listed more than once", "BUS_I")
    bus.refuse(~np.isin(bus["BUS_TYPE"], list(BusType)), "no bus type is numbered {}", "BUS_TYPE")
    for table, column in (gen, "GEN_BUS"), (branch, "F_BUS"), (branch, "T_BUS"):
        table.refuse(~np.isin(table[column], numbers), "there is no bus {}", column)
    for table, column in (gen, "GEN_STATUS"), (branch, "BR_STATUS"):
        table.refuse(np.isnan(table[column]), "the status is not a number")

    isolated = numbers[bus["BUS_TYPE"] == BusType.NONE]
    running = (gen["GEN_STATUS"] > 0) & ~np.isin(gen["GEN_BUS"], isolated)
    stranded = np.isin([branch["F_BUS"], branch["T_BUS"]], isolated).any(axis=0)
    closed = (branch["BR_STATUS"] != 0) & ~stranded
    if len(isolated):
        notes.append(f"Bus {listing(_names(isolated))} is isolated (type 4) and left out.")
    for what, kept in ("generators", running), ("branches", closed):
        if not kept.all():
            notes.append(f"Out of service and left out: {(~kept).sum()} of {len(kept)} {what}.")
    return bus.take(~np.isin(numbers, isolated)), gen.take(running), branch.take(closed)


def _bus_types(bus: Table, node: Index, notes: list[str]) -> Array:
    """A bus holds its voltage only with a running generator; some bus must be the slack."""
    names = np.array(_names(bus["BUS_I"]))
    kind = np.where(np.isin(np.arange(len(bus)), node), bus["BUS_TYPE"], BusType.PQ)
    if idle := names[kind != bus["BUS_TYPE"]].tolist():
        notes.append(f"Bus {listing(idle)} has no generator in service, so it is a PQ bus.")
    if BusType.REF not in kind:
        if BusType.PV not in kind:
            raise InputError(
                f"{bus.origin}: no slack bus: no bus of type 3 or 2 has a generator in service"
            )
        first = np.argmax(kind == BusType.PV)
        kind[first] = BusType.REF
        notes.append(f"No slack bus has a generator, so the first PV bus, {names[first]}, is one.")
    return kind


def _supplied(bus: Table, gen: Table, branch: Table, kind: Array, notes: list[str]) -> Index:
    """Which buses have a path to a slack bus. As in MATPOWER, the others must carry no power."""
    ends = np.column_stack([_positions(bus, branch[end]) for end in ("F_BUS", "T_BUS")])
    live = reachable(len(bus), ends, np.flatnonzero(kind == BusType.REF))
    names, node = _names(bus["BUS_I"]), _positions(bus, gen["GEN_BUS"])
    powered = (bus["PD"] != 0) | (bus["QD"] != 0)
    stranded = {f"the load at bus {names[at]}": int(at) for at in np.flatnonzero(powered & ~live)}
    units = zip(generator_names(gen), node, strict=True)
    stranded |= {name: at for name, at in units if not live[at]}
    powered[node[(gen["PG"] != 0) | ((gen["QG"] != 0) & (kind[node] == BusType.PQ))]] = True
    leave_out_unsupplied(bus.origin, names, live, ~powered, stranded, notes)
    return live


def _held_voltages(bus: Table, gen: Table, node: Index, kind: Array, notes: list[str]) -> Array:
    """The file's voltage magnitudes, replaced at PV and slack buses by the last generator's Vg."""
    voltage, holds = bus["VM"], kind[node] != BusType.PQ
    for at, set_point in zip(node[holds], gen["VG"][holds], strict=True):
        voltage[at] = set_point
    if disputed := _names(np.unique(gen["GEN_BUS"][holds & (gen["VG"] != voltage[node])])):
        notes.append(f"The generators at bus {listing(disputed)} differ in Vg; the last one holds.")
    return voltage


def _branches(bus: Table, branch: Table, version: str) -> PiBranches:
    # Version 1 has no angle limits, and keeps solved flows in their columns.
    low, high = np.array([branch["ANGMIN"], branch["ANGMAX"]]) * (version != "1")
    limited = (
        ((low != 0) & (low > -360)) | ((high != 0) & (high < 360)) | ((low == 0) != (high == 0))
    )
    ends = zip(_names(branch["F_BUS"]), _names(branch["T_BUS"]), strict=True)
    return PiBranches(
        names=unique_names(f"{near}-{far}" for near, far in ends),
        from_node=_positions(bus, branch["F_BUS"]),
        to_node=_positions(bus, branch["T_BUS"]),
        r=branch["BR_R"],
        x=branch["BR_X"],
        g_from=np.zeros(len(branch)),
        b_from=branch["BR_B"] / 2,
        g_to=np.zeros(len(branch)),
        b_to=branch["BR_B"] / 2,
        ratio=np.where(branch["TAP"] == 0, 1.0, branch["TAP"]),
        shift=branch["SHIFT"],
        rating=np.tile(np.where(branch["RATE_A"] == 0, np.inf, branch["RATE_A"]), 2),
        angle_min=np.where(limited & (low > -360), low, -np.inf),
        angle_max=np.where(limited & (high < 360), high, np.inf),
    )
