"""The keys that say which methods run, and how. docs/configuration.md has their meanings."""

import json
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
import tomli_w
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from dopf.cases.schema import CaseConfig
from dopf.cases.section import Section, Share
from dopf.errors import InputError
from dopf.uncertainty.ambiguity import SupportPolytope

#: The name of a method is also the name of its files.
PolicyName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]*$")]
Loss = Annotated[float, Field(ge=0, lt=1)]


class Descent(Section):
    """A method's own table for gradient descent. What a user sets in `training` is copied here."""

    steps: PositiveInt
    batch: PositiveInt
    learning_rate: PositiveFloat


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
    hidden: tuple[PositiveInt, ...] = (64, 64)  #: of the method `learned`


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


class Controller(Section):
    hidden: tuple[PositiveInt, ...] = (16, 16)
    max_contraction: float = Field(default=0.9, gt=0.5, lt=1)


class Feedback(Section):
    settled: bool | Literal["auto"] = "auto"


class RecurrentSettings(Descent):
    steps: PositiveInt = 400
    batch: PositiveInt = 16
    learning_rate: PositiveFloat = 5e-3
    hidden: PositiveInt = 48
    horizon: NonNegativeInt = 23


class ProxySettings(Section):
    hidden: tuple[PositiveInt, ...] = (64, 64)
    penalty: NonNegativeFloat = 10.0


class Layer(Section):
    kind: Literal["native", "convex"] = "native"
    model: Literal["socp", "lindistflow", "linear", "dc"] = "socp"
    smoothing: NonNegativeFloat = 0.0

    @pydantic.model_validator(mode="after")
    def _of_one_kind(self) -> Self:
        if self.smoothing if self.kind == "convex" else self.model != "socp":
            raise ValueError("should have `smoothing` only if native, and `model` only if convex")
        return self


class Coordination(Section):
    rho: PositiveFloat = 0.1
    adaptive: bool = True
    tolerance: float = Field(default=1e-6, gt=0, lt=1)
    iterations: PositiveInt = 400
    subproblems: Literal["native", "layers"] = "native"


class Regression(Descent):
    """A network that is fitted to hindsight."""

    width: PositiveInt = 48
    steps: PositiveInt = 1000
    batch: PositiveInt = 32
    learning_rate: PositiveFloat = 3e-3


class Imitation(Regression):
    steps: PositiveInt = 1500
    tuning_steps: NonNegativeInt = 200


class Tuning(Descent):
    steps: PositiveInt = 20
    batch: PositiveInt = 16
    learning_rate: PositiveFloat = 7e-4
    tolerance: float = Field(default=1e-4, gt=0, lt=1)


class Baselines(Section):
    scenarios: PositiveInt = 10
    persistence: NonNegativeFloat = 1.0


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


class Links(Section):
    turns: Annotated[list[list[tuple[str, str]]], Field(min_length=1)] | None = None
    loss: Loss = 0.0


class Plain(Section):
    iterations: PositiveInt = 1500
    step: PositiveFloat | Literal["tuned"] = 1000.0
    restart: NonNegativeInt | Literal["tuned"] = 600
    settled: NonNegativeFloat = 0.0
    widening: Annotated[float, Field(ge=1)] = 1.0
    tolerance: NonNegativeFloat = 1e-9
    repairs: NonNegativeInt = 10


class Accelerated(Section):
    iterations: PositiveInt = 20_000
    penalty: PositiveFloat | Literal["tuned"] = 100.0
    tolerance: PositiveFloat = 5e-5
    repairs: NonNegativeInt = 10


class Race(Section):
    iterations: NonNegativeInt = 0
    loss: Loss = 0.0
    gap: PositiveFloat = 1e-3
    regret_share: PositiveFloat = 0.02
    residual: PositiveFloat = 1e-4


class Bounds(Section):
    """A box, further faces, or both."""

    low: float | list[float] | None = None
    high: float | list[float] | None = None
    normals: list[list[float]] = Field(default_factory=list)
    offsets: list[float] = Field(default_factory=list)

    def of(self, farms: int) -> SupportPolytope:
        sides = (
            -np.inf if self.low is None else self.low,
            np.inf if self.high is None else self.high,
        )
        if any(isinstance(x, list) and len(x) != farms for x in (*sides, *self.normals)):
            raise InputError(f"its lists need one number for each of the {farms} wind farms")
        box = SupportPolytope.box(*(np.broadcast_to(side, farms) for side in sides))
        return SupportPolytope([*box.normals, *self.normals], [*box.offsets, *self.offsets])


class Errors(Section):
    samples: PositiveInt = 100
    radius: NonNegativeFloat | Literal["auto", "history"] = "auto"
    splits: Annotated[int, Field(ge=2)] = 40
    confidence: Share = 1.0
    support: Bounds | None = None
    profiles: bool | None = None  #: whether loads and sun are uncertain; by default without wind


class Experiments(Section):
    sets: NonNegativeInt = 0
    sizes: list[PositiveInt] = Field(default_factory=list)
    radii: list[PositiveFloat] = Field(default_factory=list)
    rhos: Annotated[list[NonNegativeFloat], Field(min_length=1)] | None = None


class Hosting(Section):
    """The search for each method's hosting capacity."""

    methods: Literal["quick", "all"] | list[PolicyName] = Field(default_factory=list)
    curtailed: Annotated[float, Field(ge=0, le=1)] = 0.05
    precision: Annotated[float, Field(ge=1e-6, le=1)] = 0.01


class Config(CaseConfig):
    """A whole config: the case, the methods, and their tables."""

    methods: list[PolicyName] | None = None  #: by default those that are quick
    seeds: int = Field(default=1, ge=1, le=1000)
    policies: dict[PolicyName, OwnPolicy] = Field(default_factory=dict)
    #: Per method, changes to the tables below that hold for it alone.
    settings: dict[PolicyName, dict[str, pydantic.JsonValue]] = Field(default_factory=dict)
    #: Whether methods work on a far smaller equivalent of the network, where there is one.
    kron_reduction: bool = True
    parallel: Parallel = Field(default=Parallel(), exclude=True)
    hosting: Hosting = Hosting()

    training: Training = Training()
    controller: Controller = Controller()
    feedback: Feedback = Feedback()
    recurrent: RecurrentSettings = RecurrentSettings()
    proxy: ProxySettings = ProxySettings()
    layer: Layer = Layer()
    admm: Coordination = Coordination()
    gnn: Regression = Regression()
    direct: Imitation = Imitation()
    tuning: Tuning = Tuning()
    baselines: Baselines = Baselines()
    lookahead: LookaheadSettings = LookaheadSettings()
    graph: Links = Links()
    consensus: Plain = Plain()
    accelerated: Accelerated = Accelerated()
    race: Race = Race()
    errors: Errors = Errors()
    memory: PositiveInt | None = None
    experiments: Experiments = Experiments()

    @pydantic.field_validator("methods", mode="before")
    @classmethod
    def _from_text(cls, value: Any) -> Any:
        if isinstance(value, str):
            return [name.strip() for name in value.strip("[]").split(",") if name.strip()]
        return value


#: The keys that only methods read.
TABLES = tuple(Config.model_fields)[tuple(Config.model_fields).index("training") :]
