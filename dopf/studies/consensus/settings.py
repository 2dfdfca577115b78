"""The study's own keys. docs/consensus.md describes them."""

from typing import Annotated, ClassVar, Literal, Self

import pydantic
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from dopf.studies.resources import ChargerUnit, Sessions
from dopf.studies.schema import Config, Section

Loss = Annotated[float, Field(ge=0, lt=1)]


class Generators(Section):
    """Those that are placed where neither the config nor the network has any."""

    count: NonNegativeInt = 6
    share: PositiveFloat = 0.5
    cost: tuple[float, float] = (25.0, 45.0)


class Vehicles(Section):
    """The chargers that are placed where the config lists none, and the rules for all stays."""

    count: NonNegativeInt = 30
    power: PositiveFloat = 0.011
    degradation: NonNegativeFloat = 2.0
    one_a_day: bool = False
    unmet: Literal["reduce", "refuse"] = "reduce"


class OneWayCharger(ChargerUnit):
    p_max: Annotated[float, Field(ge=0, le=0)] = 0.0
    p_min: Annotated[float, Field(lt=0)]
    q_max: Annotated[float, Field(ge=0, le=0)] = 0.0


class Weighting(Section):
    energy: NonNegativeFloat = 1.0
    voltage: NonNegativeFloat = 1.0
    generation: NonNegativeFloat = 1.0
    degradation: NonNegativeFloat = 1.0
    reference: PositiveFloat = 1.0


class Links(Section):
    turns: Annotated[list[list[tuple[str, str]]], Field(min_length=1)] | None = None
    loss: Loss = 0.0


class Plain(Section):
    iterations: PositiveInt = 1500
    step: PositiveFloat | Literal["tuned"] = "tuned"
    restart: NonNegativeInt | Literal["tuned"] = "tuned"
    settled: NonNegativeFloat = 0.0
    widening: Annotated[float, Field(ge=1)] = 1.0
    tolerance: NonNegativeFloat = 1e-9
    repairs: NonNegativeInt = 0


class Accelerated(Section):
    iterations: PositiveInt = 20_000
    penalty: PositiveFloat | Literal["tuned"] = "tuned"
    tolerance: PositiveFloat = 5e-5
    repairs: NonNegativeInt = 10


class Race(Section):
    iterations: NonNegativeInt = 100_000
    loss: Loss = 0.3
    gap: PositiveFloat = 1e-3
    regret_share: PositiveFloat = 0.02
    residual: PositiveFloat = 1e-4


class Settings(Config):
    training_keys: ClassVar[tuple[str, ...]] = (
        "consensus.step",
        "consensus.restart",
        "accelerated.penalty",
    )

    generators: Generators = Generators()
    vehicles: Vehicles = Vehicles()
    chargers: list[OneWayCharger] = Field(default_factory=list)
    sessions: Sessions = Sessions()
    weights: Weighting = Weighting()
    graph: Links = Links()
    consensus: Plain = Plain()
    accelerated: Accelerated = Accelerated()
    race: Race = Race()

    @pydantic.model_validator(mode="after")
    def _nothing_ignored(self) -> Self:
        if self.devices and self.generators not in (Generators(), Generators(count=0)):
            raise ValueError("should have `devices` or `generators`, not both")
        placing = {"count", "power", "degradation"}
        if self.chargers and self.vehicles.model_dump(include=placing) != Vehicles().model_dump(
            include=placing
        ):
            raise ValueError(
                "should have `chargers` or vehicles.count, .power and .degradation, not both"
            )
        return self
