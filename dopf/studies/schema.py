"""The keys that every config has. docs/configuration.md describes them."""

import datetime
import json
import re
from typing import Annotated, Any, ClassVar, Literal, Self

import pydantic
import tomli_w
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from dopf.errors import InputError, listing, refuse_implausible
from dopf.io.resampling import Rule
from dopf.io.series import SeriesOptions

#: The name of a policy is also the name of its files.
PolicyName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]*$")]
_ISO_DATE = re.compile(r"\d{4}(-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d)?)?)?)?")
Polynomial = Annotated[list[float], Field(min_length=1)]
_IN_PER_UNIT = "should be a voltage in p.u., such as 0.95 or 1.05"


def _per_unit(value: float) -> float:
    if value > 2:
        refuse_implausible(_IN_PER_UNIT, f"The stored config's {value:g} ")
    return value


PerUnit = Annotated[PositiveFloat, pydantic.AfterValidator(_per_unit)]


class Section(pydantic.BaseModel):
    """A table of a config. Unknown keys are errors."""

    model_config = pydantic.ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        serialize_by_alias=True,
    )


def options_of(reader: type) -> pydantic.AfterValidator:
    """Checks a table's keys against a reader's ``TypedDict`` of options."""

    def known(options: dict[str, Any]) -> dict[str, Any]:
        if not options.keys() <= reader.__annotations__.keys():
            raise ValueError(f"should be among {', '.join(reader.__annotations__)}")
        return options

    return pydantic.AfterValidator(known)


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


class Unit(Section):
    """Something at a bus. On a bus with several phases, one like it on each."""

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
    cost_q: Polynomial = [0.0, 0.0, 1.0]
    curtailment: NonNegativeFloat | None = None
    power_factor: Annotated[float, Field(gt=0, le=1)] | None = None
    ramp: PositiveFloat | None = None

    @pydantic.field_validator("availability", mode="before")
    @classmethod
    def _names_a_column(cls, value: Any) -> Any:
        # A whole number can be a column's name, and is looked for among them.
        if isinstance(value, float) or (isinstance(value, int) and value < 0):
            raise ValueError("should name a column of the data, which holds shares from 0 to 1")
        return value


class Continuous(Section):
    lag: PositiveFloat
    response: PositiveFloat | None = None
    step: PositiveFloat | None = None


class Training(Section):
    steps: PositiveInt = 2000
    batch: PositiveInt = 32
    horizon: NonNegativeInt = 3
    learning_rate: PositiveFloat = 1e-2
    jitter: NonNegativeFloat = 0.75
    beta: Annotated[float, Field(gt=0, lt=1)] | Literal["auto"] = "auto"
    lambda_: PositiveFloat | Literal["learned"] = Field(default=1e-4, alias="lambda")
    model: Literal["ac", "lindistflow", "linear"] = "ac"
    simulator: str | None = None
    precision: Literal["float64", "float32"] = "float64"


class OwnPolicy(Section):
    class_: str = Field(alias="class")
    options: dict[str, pydantic.JsonValue] = Field(default_factory=dict)
    projected: bool = False

    @pydantic.field_validator("options")
    @classmethod
    def _storable(cls, options: dict[str, Any]) -> dict[str, Any]:
        try:
            json.dumps(options, allow_nan=False)
            tomli_w.dumps(options)
        except (TypeError, ValueError):
            raise ValueError("should hold no None and only finite numbers") from None
        return options


class Parallel(Section):
    """Where a run is computed. That changes no result, so it is not stored with the run."""

    shard: bool = False
    cpu_devices: Annotated[int, Field(gt=0, le=4096)] | None = None
    coordinator: str | None = None
    processes: PositiveInt | None = None
    process: NonNegativeInt | None = None

    @pydantic.model_validator(mode="after")
    def _complete(self) -> Self:
        named = self.coordinator not in (None, "auto")
        if (self.processes is not None, self.process is not None) != (named, named):
            raise ValueError(
                "should have `processes` and `process` if, and only if, `coordinator` is an address"
            )
        if named and (self.process or 0) >= (self.processes or 0):
            raise ValueError("should have `process` below `processes`")
        return self


class Config(Section):
    #: A study's own keys that only training reads, which `dopf evaluate` therefore ignores.
    training_keys: ClassVar[tuple[str, ...]] = ()
    #: Whether `training` is for the study's own policies too, and not only for a user's.
    descends: ClassVar[bool] = False
    #: Its own dotted keys that hold a path or a built-in name.
    path_keys: ClassVar[tuple[str, ...]] = ("sessions.file",)

    study: str
    network: str
    control_load: PositiveFloat | None = None
    seed: int = Field(default=0, ge=0, lt=2**31 - 1000)
    seeds: int = Field(default=1, ge=1, le=1000)
    data: Data
    voltage: Voltage = Voltage()
    devices: list[Device] = Field(default_factory=list)
    training: Training = Training()
    policies: dict[PolicyName, OwnPolicy] = Field(default_factory=dict)
    parallel: Parallel = Field(default=Parallel(), exclude=True)

    def check(self) -> None:
        """Refuse keys that would have no effect."""
        if not (self.descends or self.policies) and self.training != type(self.training)():
            raise InputError(
                f"training: {self.study} reads it only for your own `policies`, and there are none"
            )

    def plain(self) -> dict[str, Any]:
        """As nested dictionaries, for TOML and JSON."""
        return self.model_dump(mode="json", exclude_none=True)


class StepConfig(Config):
    """Of a study that scores each step by itself."""

    descends = True

    continuous: Continuous | None = None
