"""What the formats share whose fields are known by their position, and not by a header."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dopf.errors import InputError
from dopf.io.series.layout import Row
from dopf.io.series.numbers import is_missing
from dopf.io.series.table import quote


def split(text: str) -> Iterator[Row]:
    """The records of a text, without quotes and the empty fields that a spreadsheet pads them with.

    The separator is the one after the first word of an EPW or NEM12 file.
    """
    found = re.search(r'^[" ]*(?:LOCATION|[12]00)[" ]*([,;\t])', text[:4000], re.M | re.I)
    separator = found[1] if found else ","
    for number, line in enumerate(re.finditer(r"^.*$", text, re.M), 1):
        record = line[0].replace('"', "").rstrip(f"{separator} ")
        if record and not record.startswith(("#", "```")):
            yield number, [field.strip() for field in record.split(separator)]


def numbers(path: Path, line: int, fields: list[str]) -> np.ndarray:
    """Some fields of a record as floats, NaN where they are empty."""
    try:
        return np.array(fields, dtype=float)
    except ValueError:
        values = np.full(len(fields), np.nan)
    for at, field in enumerate(fields):
        try:
            values[at] = np.nan if is_missing(field) else float(field.replace(",", "."))
        except ValueError:
            raise InputError(f"{path}: line {line}: {quote(field)} is not a number") from None
    return values
