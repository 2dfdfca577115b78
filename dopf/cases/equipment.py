"""The `Devices` for the units that a config lists."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from dopf.cases.units import ChargerUnit, ConsumerUnit, Device, StorageUnit, Unit
from dopf.devices import Chargers, Consumers, Inverters, Ramping, Storage
from dopf.errors import InputError
from dopf.grid import Limits, Network
from dopf.grid.limits import wedge
from dopf.io.assembly import Curve, cost_of, unique_names
from dopf.pytree import Array, Index

#: IEEE 1547 asks for this much reactive power per MW of rating.
REACTIVE_SHARE = 0.44
CURTAILMENT_COST = 3.0


@dataclasses.dataclass(frozen=True)
class Placed:
    """The units of one of a config's lists, with one entry per node that they are at."""

    names: tuple[str, ...]
    node: Index
    units: list[Any]

    @classmethod
    def of(cls, listed: Sequence[Unit], network: Network, key: str, prefix: str) -> "Placed":
        """On a bus with several phases, a unit stands for one like it on each."""
        names, nodes, units = [], [], []
        for position, unit in enumerate(listed):
            try:
                places = network.nodes_of(unit.bus)
            except InputError as error:
                raise InputError(f"the config's {key}.{position}: {error}") from None
            for node in np.repeat(places, getattr(unit, "count", 1)):
                phase = f".{network.phase[node]}" if len(places) > 1 else ""
                names.append(unit.name + phase if unit.name else prefix + network.node_names[node])
                nodes.append(node)
                units.append(unit)
        return cls(unique_names(names), np.array(nodes, int), units)

    def column(self, field: str, default: Array = np.inf) -> Array:
        """One key of every unit, with ``default`` where it is not given."""
        values = np.array([getattr(unit, field) for unit in self.units], float)
        return np.where(np.isnan(values), default, values)

    def battery(self, hours: float) -> tuple[Any, ...]:
        """The fields of a `Battery`."""
        p, q = self.column("p_max"), self.column("q_max")
        rates = map(self.column, ("charging", "discharging", "degradation"))
        return self.names, self.node, Limits(self.column("p_min", -p), p, -q, q), *rates, hours


def inverters_of(listed: Sequence[Device], network: Network, key: str = "devices") -> Inverters:
    """`Ramping` ones if any has a ramp, which then start from the least output they can have."""
    completed = []
    for position, device in enumerate(listed):
        try:
            completed.append(_completed(device))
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
        "rating": rating,
        "cost_p": cost_of([Curve(unit.cost_p) for unit in units]),
        "cost_q": cost_of([Curve(unit.cost_q) for unit in units]),
        "curtailment": column("curtailment"),
        "follows": tuple(unit.availability for unit in units),
    }
    if not any(unit.ramp for unit in units):
        return Inverters(**fields)
    return Ramping(**fields, ramp=column("ramp"), initial=np.clip(0, rating.p_min, rating.p_max))


def _completed(device: Device) -> Device:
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
    listed: Sequence[StorageUnit], network: Network, hours: float, steps: int
) -> Storage:
    """Half full at the start, unless ``initial`` says otherwise."""
    placed = Placed.of(listed, network, "storage", "storage")
    floor, capacity = placed.column("floor"), placed.column("capacity")
    initial = placed.column("initial", (floor + capacity) / 2)
    return Storage(*placed.battery(hours), floor, capacity, initial, steps)  # type: ignore[call-arg]


def chargers_of(listed: Sequence[ChargerUnit], network: Network, hours: float) -> Chargers:
    placed = Placed.of(listed, network, "chargers", "ev")
    return Chargers(*placed.battery(hours), placed.column("shortfall"))  # type: ignore[call-arg]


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
