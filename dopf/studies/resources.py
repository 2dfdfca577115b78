"""Devices with a memory, as a config lists them. docs/configuration.md describes the keys."""

import dataclasses
from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import pydantic
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from dopf.devices import Chargers, Consumers, Storage
from dopf.errors import InputError
from dopf.grid import Limits, Network
from dopf.io.assembly import unique_names
from dopf.io.sessions import SessionOptions, read_sessions
from dopf.pytree import Array, Index
from dopf.sim.charging import with_arrivals
from dopf.sim.dataset import Dataset
from dopf.studies.schema import Section, Unit, options_of

Share = Annotated[float, Field(gt=0, le=1)]


class BatteryUnit(Unit):
    p_max: NonNegativeFloat  #: discharging
    p_min: Annotated[float, Field(le=0)] | None = None  #: charging; by default -p_max
    q_max: NonNegativeFloat = 0.0
    charging: Share = 0.95
    discharging: Share = 0.95
    degradation: NonNegativeFloat = 0.0


class StorageUnit(BatteryUnit):
    capacity: PositiveFloat
    floor: NonNegativeFloat = 0.0
    initial: NonNegativeFloat | None = None

    @pydantic.model_validator(mode="after")
    def _ordered(self) -> Self:
        if (
            not self.floor
            <= (self.floor if self.initial is None else self.initial)
            <= self.capacity
        ):
            raise ValueError("should have floor <= initial <= capacity")
        return self


class ChargerUnit(BatteryUnit):
    count: PositiveInt = 1
    shortfall: NonNegativeFloat = 1e4


class ConsumerUnit(Unit):
    flexibility: Share = 0.2
    shifting: NonNegativeFloat = 100.0
    unserved: NonNegativeFloat = 1e3


class Sessions(Section):
    """Where the vehicles come from."""

    file: str = "acn"
    capacity: PositiveFloat = 0.06
    vehicles: PositiveFloat = 1.0
    options: Annotated[dict[str, Any], options_of(SessionOptions)] = Field(default_factory=dict)

    def added_to(self, periods: dict[str, Dataset], chargers: Chargers) -> dict[str, Dataset]:
        """Each period with its arrivals. They are data, so the run's seed does not change them."""
        sessions = read_sessions(self.file, **self.options)
        sizes = self.model_dump(include={"capacity", "vehicles"})
        dates = pd.DatetimeIndex(sessions["arrival"]).tz_localize(None).normalize()
        others = sessions[~dates.isin(periods["test"].index.tz_localize(None).normalize())]
        # Training days take no session of a test date, unless there are no others.
        pools = {True: sessions, False: others if len(others) else sessions}
        return {
            name: with_arrivals(
                data, chargers, pools[name == "test"], held_out=name == "test", **sizes
            )
            for name, data in periods.items()
        }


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
