"""The `Devices` for the units that a config lists."""

import dataclasses
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dopf.cases.schema import Costs
from dopf.cases.units import ChargerUnit, ConsumerUnit, Device, StorageUnit, Unit
from dopf.devices import Chargers, Consumers, Inverters, Ramping, Storage
from dopf.devices.wiring import Legs
from dopf.errors import InputError, listing, warn_of
from dopf.grid import GROUND, Cost, Limits, Network
from dopf.grid.equipment import Installation
from dopf.grid.limits import wedge
from dopf.io.assembly import Curve, cost_of, unique_names
from dopf.pytree import Array, Index

#: IEEE 1547 asks for this much reactive power per MW of rating.
REACTIVE_SHARE = 0.44
CURTAILMENT_COST = 3.0


@dataclasses.dataclass(frozen=True)
class Placed:
    """The units of one of a config's lists, with one entry per device."""

    names: tuple[str, ...]
    legs: tuple[Legs, ...]
    units: list[Any]

    @classmethod
    def of(cls, listed: Sequence[Unit], network: Network, key: str, prefix: str) -> "Placed":
        """Unless it has a `connection`, a unit stands for one like it on each phase of its bus."""
        names, wired, units = [], [], []
        for position, unit in enumerate(listed):
            try:
                places = _places(unit, network)
            except InputError as error:
                raise InputError(f"the config's {key}.{position}: {error}") from None
            for legs in (legs for legs in places for _ in range(getattr(unit, "count", 1))):
                node = legs[0][0]
                phase = f".{network.phase[node]}" if len(places) > 1 else ""
                where = network.node_names[node] if legs == ((node, GROUND),) else unit.bus
                names.append(unit.name + phase if unit.name else prefix + where)
                wired.append(legs)
                units.append(unit)
        return cls(unique_names(names), tuple(wired), units)

    @property
    def node(self) -> Index:
        return np.array([legs[0][0] for legs in self.legs], int)

    def column(self, field: str, default: Array = np.inf) -> Array:
        """One key of every unit, with ``default`` where it is not given."""
        values = np.array([getattr(unit, field) for unit in self.units], float)
        return np.where(np.isnan(values), default, values)

    def battery(self, hours: float) -> tuple[Any, ...]:
        """The fields of a `Battery`."""
        p, q = self.column("p_max"), self.column("q_max")
        rates = map(self.column, ("charging", "discharging", "degradation"))
        circle = self.column("s_max") if any(unit.s_max for unit in self.units) else None
        rating = Limits(self.column("p_min", -p), p, self.column("q_min", -q), q, circle)
        return self.names, self.node, rating, *rates, hours


def _places(unit: Unit, network: Network) -> list[Legs]:
    """The legs of each device that an entry stands for."""
    connection, floating = getattr(unit, "connection", None), network.equipment.ungrounded
    if connection in (None, "per-phase"):
        places: list[Legs] = [((int(node), GROUND),) for node in network.nodes_of(unit.bus)]
    else:
        wye = network.terminals_of(unit.bus)
        delta = connection == "delta" or (connection == "auto" and wye[0][0] in floating)
        places = [network.terminals_of(unit.bus, delta)]
    if places[0][0][0] in floating and places[0][0][1] == GROUND:
        warn_of([f'Bus {unit.bus} has no ground, so a unit there needs connection = "delta".'])
    return places


def inverters_of(
    listed: Sequence[Device], network: Network, key: str = "devices", costs: Costs | None = None
) -> Inverters:
    """`Ramping` ones if any has a ramp, which then start from the least output they can have."""
    completed = []
    for position, device in enumerate(listed):
        try:
            completed.append(_completed(device, costs))
        except InputError as error:
            raise InputError(f"the config's {key}.{position}: {error}") from None
    placed = Placed.of(completed, network, key, "der")
    units, column = placed.units, placed.column
    rating = Limits(*map(column, ("p_min", "p_max", "q_min", "q_max")))
    if any(unit.s_max for unit in units):
        rating = rating.replace(s_max=column("s_max"))
    if (given := np.isfinite(column("power_factor"))).any():
        # A renewable device holds its power factor, and a generator stays above it.
        ratio = np.tan(np.arccos(column("power_factor", 1.0)))
        held = np.array([unit.availability is not None for unit in units])
        cuts = wedge(np.where(held, ratio, -ratio), ratio)
        rating = rating.replace(cuts=np.where(given[:, None, None], cuts, [0.0, 0.0, np.inf]))
    fields: dict[str, Any] = {
        "names": placed.names,
        "node": placed.node,
        "terminals": placed.legs,
        "rating": rating,
        "cost_p": cost_of([Curve(unit.cost_p) for unit in units]),
        "cost_q": cost_of([Curve(unit.cost_q) for unit in units]),
        "curtailment": column("curtailment"),
        "follows": tuple(unit.availability for unit in units),
    }
    if (price := column("curtailment_price", 0.0)).any():
        fields["curtailment_price"] = price
    if not any(unit.ramp for unit in units):
        return Inverters(**fields)
    return Ramping(**fields, ramp=column("ramp"), initial=np.clip(0, rating.p_min, rating.p_max))


def joined(first: Inverters, second: Inverters) -> Inverters:
    """Two groups as one, which is `Ramping` if the second is."""
    groups = first, second
    if twice := sorted(set(first.names) & set(second.names)):
        raise InputError(f"the config's devices: the file has a generator named {listing(twice)}")

    def both(arrays: Iterable[Array], absent: Array = None) -> Array:
        """Rows are widened with ``absent``, or else by repeating their last entry."""
        given = list(arrays)
        if not (shapes := [np.shape(x)[1:] for x in given if x is not None]):
            return None
        wide = [np.zeros((group.size, *max(shapes))) for group in groups]
        for table, own in zip(wide, given, strict=True):
            table[:] = own[:, -1:] if absent is None else absent
            if own is not None:
                table[tuple(map(slice, np.shape(own)))] = own
        return np.concatenate(wide)

    def field(name: str, absent: Array = None) -> Array:
        return both(map(operator.attrgetter(name), groups), absent)

    sides = (field(f"rating.{x}", np.inf) for x in ("p_min", "p_max", "q_min", "q_max", "s_max"))
    fields = {
        "names": first.names + second.names,
        "node": np.r_[first.node, second.node],
        "terminals": first.legs + second.legs,
        "follows": first.profiles + second.profiles,
        "rating": Limits(*sides).replace(cuts=field("rating.cuts", [0.0, 0.0, np.inf])),
        **{x: field(x, 0.0) for x in ("curtailment", "curtailment_price")},
    }
    for x in "cost_p", "cost_q":
        fields[x] = Cost(
            field(f"{x}.polynomial", 0.0), field(f"{x}.slopes"), field(f"{x}.intercepts")
        )
    if isinstance(second, Ramping):
        start = np.clip(0, first.rating.p_min, first.rating.p_max)
        fields |= {
            "ramp": both([None, second.ramp], np.inf),
            "initial": np.r_[start, second.initial],
        }
    return second.replace(**fields)


def _completed(device: Device, costs: Costs | None) -> Device:
    """With the defaults filled in. A renewable device pays for what it leaves unused."""
    share = np.tan(np.arccos(device.power_factor)) if device.power_factor else REACTIVE_SHARE
    q_max = float(share * device.p_max) if device.q_max is None else device.q_max
    renewable = device.availability is not None
    defaults = {
        "q_max": q_max,
        "q_min": -q_max,
        "cost_p": [0.0] if renewable else [0.0, 0.0, 1.0],
        "curtailment": CURTAILMENT_COST if renewable else 0.0,
    }
    priced = device.cost_p is not None or device.curtailment is not None
    if costs is not None or device.curtailment_price is not None:
        price = costs.curtailment if costs and renewable and not priced else 0.0
        defaults |= {"cost_p": [0.0], "curtailment": 0.0, "curtailment_price": price}
    unit = device.model_copy(
        update={k: v for k, v in defaults.items() if getattr(device, k) is None}
    )
    assert unit.q_min is not None
    if unit.p_min > unit.p_max or unit.q_min > q_max:
        raise InputError(
            "p_min exceeds p_max" if unit.p_min > unit.p_max else "q_min exceeds q_max"
        )
    nearest = np.hypot(np.clip(0, unit.p_min, unit.p_max), np.clip(0, unit.q_min, q_max))
    if unit.s_max is not None and nearest > unit.s_max:
        raise InputError("no set-point within the bounds on p and q is within s_max")
    return unit


def storage_of(
    listed: Sequence[StorageUnit],
    network: Network,
    hours: float,
    steps: int,
    costs: Costs | None = None,
    installed: Iterable[tuple[Installation, StorageUnit]] = (),
) -> Storage:
    """The file's batteries, then those listed, which by default start half full."""
    placed, own = Placed.of(listed, network, "storage", "storage"), list(installed)
    placed = Placed(
        unique_names([*(unit.name for unit, _ in own), *placed.names]),
        (*(unit.legs for unit, _ in own), *placed.legs),
        [*(entry for _, entry in own), *placed.units],
    )
    floor, capacity = placed.column("floor"), placed.column("capacity")
    initial = placed.column("initial", (floor + capacity) / 2)
    wear = placed.column(
        "wear", (costs.wear if costs else 0.0) * (placed.column("degradation") == 0)
    )
    slopes = np.outer(hours * wear, [0.0, 1.0])
    cost = Cost(np.zeros((len(wear), 3)), slopes, 0 * slopes) if wear.any() else None
    fields: Any = *placed.battery(hours), floor, capacity, initial, steps
    return Storage(*fields, cost_p=cost, terminals=placed.legs)


def chargers_of(listed: Sequence[ChargerUnit], network: Network, hours: float) -> Chargers:
    placed = Placed.of(listed, network, "chargers", "ev")
    return Chargers(*placed.battery(hours), placed.column("shortfall"), terminals=placed.legs)  # type: ignore[misc]


def consumers_of(
    listed: Sequence[ConsumerUnit], network: Network, hours: float, steps: int
) -> Consumers:
    """Each keeps the power factor of the network's own load at its node."""
    placed = Placed.of(listed, network, "consumers", "consumer")
    p, q = network.load_p[placed.node], network.load_q[placed.node]
    reactive = np.divide(q, p, out=np.zeros(len(p)), where=p > 0)
    costs = placed.column("shifting"), placed.column("unserved")
    return Consumers(
        placed.names, placed.node, placed.column("flexibility"), reactive, *costs, hours, steps
    )
