"""What all the tables of a config have in common."""

from typing import Annotated, Any

import pydantic
from pydantic import Field

Share = Annotated[float, Field(gt=0, le=1)]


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
