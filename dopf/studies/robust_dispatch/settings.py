"""The keys of the study. docs/robust-dispatch.md describes them."""

from typing import Annotated, Literal, Self

import numpy as np
import pydantic
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from dopf.errors import InputError
from dopf.opf.robust import Form
from dopf.opf.robust.grid import Model
from dopf.studies.resources import ConsumerUnit, Share, StorageUnit
from dopf.studies.schema import Config, Section, Unit
from dopf.uncertainty.ambiguity import SupportPolytope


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


class Risk(Section):
    form: Form = "constraint"
    rho: NonNegativeFloat | None = None
    alpha: Share = 0.05
    model: Model = "auto"

    @pydantic.model_validator(mode="after")
    def _priced(self) -> Self:
        if self.form == "constraint" and self.rho is not None:
            raise ValueError("should have no `rho` in the form 'constraint'")
        return self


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


class Experiments(Section):
    sets: NonNegativeInt = 100
    sizes: list[PositiveInt] = Field(default_factory=list)
    radii: list[PositiveFloat] = Field(default_factory=list)
    rhos: Annotated[list[NonNegativeFloat], Field(min_length=1)] | None = None


class Settings(Config):
    training_keys = (
        "horizon",
        "alternate_weeks",
        *(f"errors.{key}" for key in ("samples", "radius", "splits", "confidence")),
    )

    farms: list[Farm] = Field(default_factory=list)
    lines: list[Line] = Field(default_factory=list)
    storage: list[StorageUnit] = Field(default_factory=list)
    consumers: list[ConsumerUnit] = Field(default_factory=list)
    device_limits: bool = True
    ramp: PositiveFloat | None = None
    load_profiles: bool = True
    alternate_weeks: bool | None = None
    horizon: PositiveInt = 1
    memory: PositiveInt | None = None
    risk: Risk = Risk()
    errors: Errors = Errors()
    experiments: Experiments = Experiments()

    @property
    def one_way(self) -> list[tuple[str, str]]:
        return [(line.from_, line.to) for line in self.lines if line.one_way]

    def check(self) -> None:
        """Refuse keys that would have no effect."""
        super().check()
        unused = {
            "data.validation": (
                self.data.validation is not None,
                "the radius is cross-validated on the training samples",
            ),
            "experiments.rhos": (
                self.experiments.rhos is not None and self.risk.form == "constraint",
                "the form 'constraint' puts no price on risk",
            ),
            "errors.splits and errors.confidence": (
                isinstance(self.errors.radius, float)
                and (self.errors.splits, self.errors.confidence)
                != (Errors().splits, Errors().confidence),
                "errors.radius is given",
            ),
            "memory": (self.memory is not None and self.horizon == 1, "the horizon is one period"),
        }
        for key, (given, why) in unused.items():
            if given:
                raise InputError(f"the config's {key}: would have no effect, since {why}")
