"""What a user can say about a file where the file itself leaves it open."""

import difflib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from typing_extensions import TypedDict

from dopf.errors import InputError


class TableOptions(TypedDict, total=False):
    """The options of every reader of tables. Each is detected when left out.

    Attributes:
        time_zone: The zone of times that state none, such as ``"Europe/Berlin"`` or ``"+01:00"``.
            Times that state one are converted to it.
        day_first: Whether 01/02/2024 is the first of February.
        decimal: The decimal mark.
        separator: The character between fields.
        encoding: The text encoding, such as ``"cp1251"``.
        header: The line that holds the column names, counted from 1, or 0 if there is none.
        sheet: The name of the sheet in a workbook.
        missing: Further cells that mean "no value", such as ``-999``.
    """

    time_zone: str
    day_first: bool
    decimal: Literal[".", ","]
    separator: str
    encoding: str
    header: int
    sheet: str
    missing: list[str | float]


class SeriesOptions(TableOptions, total=False):
    """The options of `read_series`: those of `TableOptions`, and these.

    Attributes:
        time: The time column, or the columns of its parts; false to take rows as samples.
        columns: The columns to keep, in this order.
        keys: The columns that say which series a row belongs to; empty for one series.
        label: Whether a time is the start or the end of its step.
        duplicates: What to keep where one time has rows with different values.
    """

    time: str | list[str] | Literal[False]
    columns: list[str]
    keys: str | list[str]
    label: Literal["start", "end"]
    duplicates: Literal["first", "last", "mean"]


def check_options(path: Path, options: Mapping[str, Any], declared: type) -> None:
    """Refuse unknown options and values of the wrong kind."""
    if not options:
        return
    import pydantic

    known = list(declared.__annotations__)
    for name in options:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            hint = f"did you mean `{close[0]}`?" if close else f"there are {', '.join(known)}"
            raise InputError(f"{path}: there is no option `{name}`; {hint}")
    try:
        pydantic.TypeAdapter(declared).validate_python(options, strict=True)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        name, cause = str(first["loc"][0]), first["msg"].removeprefix("Input ")
        raise InputError(f"{path}: the option `{name}` {cause}, not {options[name]!r}") from None
