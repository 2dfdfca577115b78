"""The study's own keys. docs/consensus.md describes them."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from dopf.errors import InputError
from dopf.studies.resources import ChargerUnit, Sessions
from dopf.studies.schema import Config, PerUnit, Section

Loss = Annotated[float, Field(ge=0, lt=1)]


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


class OneWayCharger(ChargerUnit):
    p_max: Annotated[float, Field(ge=0, le=0)] = 0.0
    p_min: Annotated[float, Field(lt=0)]
    q_max: Annotated[float, Field(ge=0, le=0)] = 0.0


class Weighting(Section):
    energy: NonNegativeFloat = 1.0
    voltage: NonNegativeFloat = 1.0
    generation: NonNegativeFloat = 1.0
    degradation: NonNegativeFloat = 1.0
    reference: PerUnit = 1.0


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

    def check(self) -> None:
        super().check()
        if self.devices and self.generators not in (Generators(), Generators(count=0)):
            raise InputError("generators: none are placed where the config lists `devices`")
        if ramped := [k for k, device in enumerate(self.devices) if device.ramp]:
            raise InputError(f"devices.{ramped[0]}.ramp: an agent's generator can have no ramp")
        placing, usual = {"count", "power", "degradation"}, Vehicles()
        changed = [key for key, value in self.vehicles if value != getattr(usual, key)]
        if self.chargers and (unread := [key for key in changed if key in placing]):
            raise InputError(
                f"vehicles.{unread[0]}: no charger is placed where `chargers` lists some"
            )
        if not (self.chargers or self.vehicles.count) and (
            changed != ["count"] or self.sessions != Sessions()
        ):
            raise InputError(
                "vehicles.count is 0, so nothing reads `sessions` or the rest of `vehicles`"
            )
