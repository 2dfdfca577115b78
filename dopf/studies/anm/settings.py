"""The keys of ``anm``. docs/anm.md describes them."""

from typing import Annotated, Any, ClassVar, Literal, Self

import pydantic
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from dopf.io.testbed import Flexibility
from dopf.studies.schema import Config, Section

#: As ``data.train``, the bed's own processes; as ``data.test``, runs drawn from the processes.
OWN, SAMPLED = "bed", "sampled"
Candidates = PositiveInt | Annotated[list[PositiveInt], Field(min_length=1)]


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


class LookaheadSettings(Section):
    model: Literal["milp", "misocp", "minlp"] = "milp"
    scenarios: tuple[PositiveInt, ...] = (1, 3)
    horizon: PositiveInt = 10
    samples: PositiveInt = 100
    gap: NonNegativeFloat = 0.01
    time_limit: PositiveFloat = 10.0
    loss_scale: NonNegativeFloat = 3.0

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if max(self.scenarios, default=1) > self.samples:
            raise ValueError("should have no more `scenarios` than `samples`")
        if self.loss_scale != 3.0 and self.model != "misocp":
            raise ValueError("should have `loss_scale` only with the model 'misocp'")
        return self


class Training(Section):
    simulator: ClassVar[None] = None

    steps: PositiveInt = 800
    batch: PositiveInt = 16
    horizon: PositiveInt = 48
    learning_rate: PositiveFloat = 5e-3
    hidden: tuple[PositiveInt, ...] = (64, 64)
    precision: Literal["float64", "float32"] = "float64"


class Settings(Config):
    descends = True
    training_keys = ("processes",)

    flexibility: Flexibility = "medium"
    processes: Processes = Processes()
    runs: Runs = Runs()
    reward: Reward = Reward()
    lookahead: LookaheadSettings = LookaheadSettings()
    training: Training = Training()  # type: ignore[assignment]

    @pydantic.field_validator("devices", "control_load")
    @classmethod
    def _unused(cls, value: Any) -> Any:
        if value:
            raise ValueError("should be left out, since a test bed's folder describes its devices")
        return value
