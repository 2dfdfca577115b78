"""The keys that describe a case. docs/configuration.md has their meanings."""

import datetime
import re
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from dopf.cases.section import Section, Share, options_of
from dopf.cases.units import (
    ChargerUnit,
    Connection,
    ConsumerUnit,
    Device,
    Farm,
    Line,
    Sessions,
    StorageUnit,
)
from dopf.errors import listing, refuse_implausible
from dopf.io.resampling import Rule
from dopf.io.series import SeriesOptions
from dopf.io.testbed import Flexibility

#: As ``data.train``, the bed's own processes; as ``data.test``, runs drawn from the processes.
OWN, SAMPLED = "bed", "sampled"
#: The profiles in the network's own file; and those if it has some, or else built-in series.
NETWORK, AUTO = "network", "auto"
Candidates = PositiveInt | Annotated[list[PositiveInt], Field(min_length=1)]
_ISO_DATE = re.compile(r"\d{4}(-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d)?)?)?)?")
_IN_PER_UNIT = "should be a voltage in p.u., such as 0.95 or 1.05"


def _per_unit(value: float) -> float:
    if value > 2:
        refuse_implausible(_IN_PER_UNIT, f"The stored config's {value:g} ")
    return value


PerUnit = Annotated[PositiveFloat, pydantic.AfterValidator(_per_unit)]


class Series(Section):
    """Where a period's data comes from. A plain name or path is short for ``{series = ...}``."""

    series: Annotated[list[str], Field(min_length=1)] | str
    start: str | None = None
    end: str | None = None
    step: str | None = None
    max_gap: str = "1h"
    rename: dict[str, str] = Field(default_factory=dict)
    options: Annotated[dict[str, Any], options_of(SeriesOptions)] = Field(default_factory=dict)
    resample: dict[str, Rule] = Field(default_factory=dict)

    @property
    def files(self) -> list[str]:
        return [self.series] if isinstance(self.series, str) else self.series

    @property
    def origin(self) -> str:
        """For messages."""
        return listing(self.files)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"series": value} if isinstance(value, str | list) else value

    @pydantic.model_serializer(mode="wrap")
    def _as_name(self, handler: Any) -> Any:
        return self.series if self == Series(series=self.series) else handler(self)

    @pydantic.field_validator("start", "end", mode="before")
    @classmethod
    def _from_date(cls, value: Any) -> Any:
        text = value.isoformat() if isinstance(value, datetime.date) else value
        if text is not None and not _ISO_DATE.fullmatch(str(text)):
            raise ValueError("should be a date such as 2016-07-31 or 2016-07-31T12:00")
        return text


class Data(Section):
    train: Series
    validation: Series | None = None
    test: Series
    load_scale: PositiveFloat = 1.0


class Voltage(Section):
    """Limits in place of the network's own."""

    min: PerUnit | None = None
    max: PositiveFloat | None = None

    @pydantic.field_validator("max")
    @classmethod
    def _upper(cls, value: float | None) -> float | None:
        # Other large values, such as 10 or 999, may be meant to lift the limit, and get a warning.
        if value is not None and (value < 0.5 or 100 < value < 999):
            refuse_implausible(_IN_PER_UNIT, f"The stored config's {value:g} ")
        return value


class StorageTarget(Section):
    """How batteries are held to ending a day with the energy that they began it with."""

    hard: bool = True
    price: PositiveFloat | None = None

    @pydantic.model_validator(mode="after")
    def _gives_way(self) -> Self:
        if self.hard and self.price is not None:
            raise ValueError("should have `hard = false` if it has a `price`")
        return self


class Continuous(Section):
    lag: PositiveFloat
    response: PositiveFloat | None = None
    step: PositiveFloat | None = None


class Generators(Section):
    """Those that are placed where neither the config nor the network has any."""

    count: NonNegativeInt = 6
    share: PositiveFloat = 0.6
    cost: tuple[float, float] = (25.0, 45.0)


class Vehicles(Section):
    """The chargers that are placed where the config lists none, and the rules for all stays."""

    count: NonNegativeInt = 30
    power: PositiveFloat = 0.011
    degradation: NonNegativeFloat = 2.0
    one_a_day: bool = False
    unmet: Literal["reduce", "refuse"] = "reduce"


class Costs(Section):
    """Money per MWh, for the units that are given no cost of their own."""

    curtailment: NonNegativeFloat = 10.0  #: available, but not delivered
    wear: NonNegativeFloat = 10.0  #: discharged by a battery


class Weighting(Section):
    energy: NonNegativeFloat = 1.0
    voltage: NonNegativeFloat = 1.0
    generation: NonNegativeFloat = 1.0
    degradation: NonNegativeFloat = 1.0
    reference: PerUnit = 1.0


class Risk(Section):
    form: Literal["penalty", "excess", "constraint"] = "constraint"
    rho: NonNegativeFloat | None = None
    alpha: Share = 0.05
    model: Literal["auto", "dc", "lindistflow", "linear"] = "auto"

    @pydantic.model_validator(mode="after")
    def _priced(self) -> Self:
        if self.form == "constraint" and self.rho is not None:
            raise ValueError("should have no `rho` in the form 'constraint'")
        return self


class Order(Section):
    """Several values make candidates."""

    history: Candidates | None = None
    components: Candidates | None = None


class Processes(Section):
    wind: Order = Order()
    sun: Order = Order()
    load: Order = Order()
    choose: Literal["likelihood", "abc"] | None = None

    @pydantic.model_validator(mode="after")
    def _has_candidates(self) -> Self:
        orders = self.wind, self.sun, self.load
        if self.choose and not any(isinstance(x, list) for order in orders for _, x in order):
            raise ValueError(
                "should list several orders to choose from, as wind.components = [1, 4]"
            )
        return self


class Runs(Section):
    count: PositiveInt = 32
    steps: PositiveInt = 96
    seed: Annotated[int, Field(ge=0, lt=2**31)] | None = None


class Reward(Section):
    penalty: NonNegativeFloat = 1e4
    discount: Annotated[float, Field(gt=0, le=1)] = 0.99


class CaseConfig(Section):
    """What is to be controlled. `dopf.methods.settings.Config` adds how."""

    study: str = "compare"  #: the preset that the config starts from
    network: str
    control_load: PositiveFloat | None = None
    seed: int = Field(default=0, ge=0, lt=2**31 - 1000)
    data: Data
    days: bool = False
    price: float | None = None
    costs: Costs | None = None  #: without it, the papers' quadratic costs are the defaults
    use_equipment: bool = False
    connection: Connection = "per-phase"
    voltage: Voltage = Voltage()
    lines: list[Line] = Field(default_factory=list)
    devices: list[Device] = Field(default_factory=list)
    storage: list[StorageUnit] = Field(default_factory=list)
    storage_target: StorageTarget = StorageTarget()
    chargers: list[ChargerUnit] = Field(default_factory=list)
    consumers: list[ConsumerUnit] = Field(default_factory=list)
    farms: list[Farm] = Field(default_factory=list)
    sessions: Sessions = Sessions()
    weights: Weighting | None = None
    continuous: Continuous | None = None
    risk: Risk = Risk()
    horizon: PositiveInt = 1
    placement: Literal["inverters", "resources", "agents", "wind-farm", "test-bed"] = "inverters"

    generators: Generators = Generators()
    vehicles: Vehicles = Vehicles()

    device_limits: bool = True
    ramp: PositiveFloat | None = None
    load_profiles: bool = True
    alternate_weeks: bool | None = None

    flexibility: Flexibility = "medium"
    processes: Processes = Processes()
    runs: Runs = Runs()
    reward: Reward = Reward()

    @pydantic.model_validator(mode="before")
    @classmethod
    def _free_reactive_power(cls, tree: Any) -> Any:
        """With `costs`, a device's ``cost_q`` is nothing by default."""
        listed = tree.get("devices") if isinstance(tree, dict) else None
        if not isinstance(listed, list) or tree.get("costs") is None:
            return tree
        free = [{"cost_q": [0.0]} | unit if isinstance(unit, dict) else unit for unit in listed]
        return tree | {"devices": free}

    @property
    def has_farms(self) -> bool:
        """Whether wind farms are listed, or will be placed."""
        return bool(self.farms) or self.placement == "wind-farm"

    @property
    def one_way(self) -> list[tuple[str, str]]:
        return [(line.from_, line.to) for line in self.lines if line.one_way]

    @property
    def unread(self) -> dict[str, str]:
        """The case keys that have no effect on this case, each with what it is for."""
        bed = self.placement == "test-bed"
        groups = [
            ("generators vehicles", 'placement = "agents"', self.placement == "agents"),
            ("device_limits ramp load_profiles alternate_weeks", "wind `farms`", self.has_farms),
            ("flexibility processes runs reward", 'placement = "test-bed"', bed),
            (
                "control_load lines devices storage chargers consumers farms sessions days price "
                "weights continuous storage_target",
                "a network with series; a test bed's folder describes its devices",
                not bed,
            ),
        ]
        return {key: use for keys, use, read in groups if not read for key in keys.split()}

    def plain(self) -> dict[str, Any]:
        """As nested dictionaries, for TOML and JSON."""
        return self.model_dump(mode="json", exclude_none=True)
