"""Which column of a series sets which load and which availability."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from dopf.errors import InputError, listing
from dopf.pytree import Array, Index
from dopf.sim.outliers import PRICES, SHARES, Quantity
from dopf.sim.spelling import near_misses, suggestion
from dopf.sim.task import Task

CONSTANT = -1
PRICE = "price"
PROFILE = re.compile(r"load(_\w+)?", re.IGNORECASE)
_IN_POWER = re.compile(r"_([km]?(w|wh|va|var)|p|q)(_|$)", re.IGNORECASE)
_AT_BUS = re.compile(r"(p|q|available)_(.+)", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Gather:
    """Entry ``k`` is ``weight[k]`` times the value in ``column[k]``, or times 1 for `CONSTANT`."""

    column: Index
    weight: Array

    def __call__(self, values: Array) -> Array:
        padded = np.concatenate([values, np.ones((*values.shape[:-1], 1))], axis=-1)
        return padded[..., self.column] * self.weight


def used_columns(names: Sequence[str], task: Task) -> list[str]:
    """The columns that mean something to the task, in their order."""
    followed = {*task.devices.profiles, PRICE}
    return [n for n in names if n in followed or PROFILE.fullmatch(n) or _AT_BUS.fullmatch(n)]


def misnamed_columns(names: Sequence[str], task: Task) -> dict[str, str]:
    """The columns that nearly mean something to the task, and the name that each would need."""
    used = used_columns(names, task)
    wanted = [*dict.fromkeys(filter(None, task.devices.profiles)), PRICE]
    return near_misses([name for name in names if name not in used], used, wanted, task.network)


def check_followed(names: Sequence[str], task: Task, origin: str) -> None:
    """Refuse a series that lacks a column that a device follows, and has one nearly so named."""
    misses = misnamed_columns(names, task)
    if lacking := {name: meant for name, meant in misses.items() if meant in task.devices.profiles}:
        try:
            assign_columns(used_columns(names, task), task, origin)
        except InputError as error:
            raise InputError(f"{error}.{suggestion(lacking)}") from None


def quantities(names: Sequence[str], task: Task, load_scale: float) -> dict[str, Quantity]:
    """What each of the `used_columns` holds. Less load than the whole network's is harmless."""
    profiles = [name for name in names if PROFILE.fullmatch(name)]
    whole, scale = float(np.abs(task.network.load_p).sum()), abs(load_scale) or 1.0

    def quantity(name: str) -> Quantity:
        if name in task.devices.profiles or name.lower().startswith("available_"):
            return SHARES
        if name == PRICE:
            return PRICES
        return Quantity((min(len(profiles), 50) if name in profiles else whole) / scale)

    return {name: quantity(name) for name in names}


def profile_note(names: Sequence[str], task: Task, values: Array) -> list[str]:
    """Says which columns were taken as multipliers, since one in MW would pass for one."""
    at = [i for i, n in enumerate(names) if PROFILE.fullmatch(n) and n not in task.devices.profiles]
    if not at:
        return []
    return [
        f"The network's loads are multiplied by {listing([names[i] for i in at])}, which run from "
        f"{values[:, at].min():.2g} to {values[:, at].max():.2g}. A bus's load in MW is p_<bus>."
    ]


def assign_columns(names: Sequence[str], task: Task, origin: str) -> tuple[Gather, Gather, Gather]:
    """Active load, reactive load and availability, from columns that are all `used_columns`."""
    network, devices = task.network, task.devices
    p, q, available = (
        Gather(np.full(len(own), CONSTANT), np.array(own, float))
        for own in (network.load_p, network.load_q, np.ones(devices.size))
    )
    others = [(i, name) for i, name in enumerate(names) if name not in devices.profiles]
    if profiles := [i for i, name in others if PROFILE.fullmatch(name)]:
        for i in profiles:
            if _IN_POWER.search(names[i]):
                raise InputError(
                    f"{origin}: column '{names[i]}' would multiply the network's loads, but is "
                    "named like a power. Call a bus's load p_<bus>, or a multiplier load"
                )
        loaded = np.flatnonzero((p.weight != 0) | (q.weight != 0))
        buses = [network.bus_names[node] for node in loaded]
        turn = {bus: rank for rank, bus in enumerate(dict.fromkeys(buses))}
        p.column[loaded] = q.column[loaded] = [profiles[turn[b] % len(profiles)] for b in buses]
    taken: dict[tuple[str, int], str] = {}
    for column, name in others:
        if not (match := _AT_BUS.fullmatch(name)):
            continue
        kind = match[1].lower()
        try:
            places = network.nodes_of(match[2])
        except InputError as error:
            raise InputError(f"{origin}: column '{name}': {error}") from None
        if kind == "available":
            places = np.unique(devices.wiring.ends[0][np.isin(devices.wiring.ends[1], places)])
            if not len(places):
                raise InputError(f"{origin}: column '{name}': there is no device at {match[2]}")
        for place in places:
            if (other := taken.setdefault((kind, place), name)) != name:
                raise InputError(f"{origin}: columns '{other}' and '{name}' set the same value")
        gather = {"p": p, "q": q, "available": available}[kind]
        gather.column[places] = column
        if kind != "available":
            # A bus's load is shared among its phases as in the network, or else equally.
            own = np.abs(gather.weight[places])
            gather.weight[places] = own / own.sum() if own.any() else 1 / len(places)
    for device, profile in enumerate(devices.profiles):
        if profile is None or available.column[device] != CONSTANT:
            continue
        if profile not in names:
            raise InputError(
                f"{origin}: no column '{profile}', which is the availability of "
                + listing(
                    [
                        n
                        for n, f in zip(devices.names, devices.profiles, strict=True)
                        if f == profile
                    ]
                )
            )
        available.column[device] = list(names).index(profile)
    return p, q, available
