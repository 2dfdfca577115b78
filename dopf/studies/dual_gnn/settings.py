"""The keys of the study. docs/dual-gnn.md describes them."""

from typing import ClassVar, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from dopf.studies.resources import ChargerUnit, ConsumerUnit, Sessions, StorageUnit
from dopf.studies.schema import Config, Section


class Coordination(Section):
    rho: PositiveFloat = 0.1
    adaptive: bool = True
    tolerance: float = Field(default=1e-6, gt=0, lt=1)
    iterations: PositiveInt = 400
    subproblems: Literal["native", "layers"] = "native"


class Regression(Section):
    """A network that is fitted to hindsight."""

    width: PositiveInt = 48
    steps: PositiveInt = 1000
    batch: PositiveInt = 32
    learning_rate: PositiveFloat = 3e-3


class Imitation(Regression):
    steps: PositiveInt = 1500
    tuning_steps: NonNegativeInt = 200


class Tuning(Section):
    steps: PositiveInt = 20
    batch: PositiveInt = 16
    learning_rate: PositiveFloat = 7e-4
    tolerance: float = Field(default=1e-4, gt=0, lt=1)


class Baselines(Section):
    scenarios: PositiveInt = 10
    persistence: NonNegativeFloat = 1.0


class Settings(Config):
    training_keys: ClassVar[tuple[str, ...]] = ("gnn", "direct", "tuning")

    storage: list[StorageUnit] = Field(default_factory=list)
    chargers: list[ChargerUnit] = Field(default_factory=list)
    consumers: list[ConsumerUnit] = Field(default_factory=list)
    sessions: Sessions = Sessions()
    admm: Coordination = Coordination()
    gnn: Regression = Regression()
    direct: Imitation = Imitation()
    tuning: Tuning = Tuning()
    baselines: Baselines = Baselines()
