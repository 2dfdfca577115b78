"""The equipment that a config can list. docs/configuration.md describes the keys."""

from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from dopf.cases.section import Section, Share, options_of
from dopf.io.sessions import SessionOptions

Polynomial = Annotated[list[float], Field(min_length=1)]
#: One unit on all the phases named, where "auto" is wye if there is a ground; or one on each.
Connection = Literal["auto", "wye", "delta", "per-phase"]


class Unit(Section):
    """Something at a bus. Without a `Connection`, one like it on each of the bus's phases."""

    bus: str
    name: str | None = None


class Device(Unit):
    """An inverter or a generator."""

    p_max: NonNegativeFloat
    p_min: float = 0.0
    q_max: float | None = None
    q_min: float | None = None
    s_max: PositiveFloat | None = None
    availability: str | None = None
    cost_p: Polynomial | None = None
    cost_q: Polynomial = Field(default=[0.0, 0.0, 1.0])
    curtailment: NonNegativeFloat | None = None
    power_factor: Annotated[float, Field(gt=0, le=1)] | None = None
    ramp: PositiveFloat | None = None
    curtailment_price: NonNegativeFloat | None = None
    connection: Connection | None = None
    additional: bool | None = None

    @pydantic.field_validator("availability", mode="before")
    @classmethod
    def _names_a_column(cls, value: Any) -> Any:
        # A whole number can be a column's name, and is looked for among them.
        if isinstance(value, float) or (isinstance(value, int) and value < 0):
            raise ValueError("should name a column of the data, which holds shares from 0 to 1")
        return value


class BatteryUnit(Unit):
    p_max: NonNegativeFloat  #: discharging
    p_min: Annotated[float, Field(le=0)] | None = None  #: charging; by default -p_max
    q_max: NonNegativeFloat = 0.0
    q_min: Annotated[float, Field(le=0)] | None = None  #: by default -q_max
    s_max: PositiveFloat | None = None
    connection: Connection | None = None
    charging: Share = 0.95
    discharging: Share = 0.95
    degradation: NonNegativeFloat = 0.0


class StorageUnit(BatteryUnit):
    capacity: PositiveFloat
    floor: NonNegativeFloat = 0.0
    initial: NonNegativeFloat | None = None
    wear: NonNegativeFloat | None = None
    additional: bool | None = None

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
    p_max: NonNegativeFloat = 0.0
    count: PositiveInt = 1
    shortfall: NonNegativeFloat = 1e4

    @pydantic.model_validator(mode="after")
    def _rated(self) -> Self:
        if self.p_min is None and "p_max" not in self.model_fields_set:
            raise ValueError("should have `p_min`, the fastest charging, or `p_max`")
        return self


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


class Farm(Unit):
    """It delivers ``nominal`` plus a scaled error, or else ``capacity`` times its column."""

    column: str | None = None
    nominal: NonNegativeFloat | None = None
    deviation: PositiveFloat | None = None
    capacity: PositiveFloat | None = None

    @pydantic.model_validator(mode="after")
    def _of_one_kind(self) -> Self:
        if not (self.nominal is None) == (self.deviation is None) != (self.capacity is None):
            raise ValueError("should have either `nominal` and `deviation`, or `capacity`")
        return self


class Line(Section):
    from_: str = Field(alias="from")
    to: str
    limit: PositiveFloat
    one_way: bool = False
