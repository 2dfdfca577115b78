"""The cells of a file under their column names, with the place that each came from."""

import difflib
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dopf.errors import InputError, listing

MAX_ROWS = 40_000_000
MAX_COLUMNS = 200_000
MAX_CELLS = 200_000_000

_KEY = re.compile(
    r"(\w+ )?(bus|node|zone|meter|site|station|customer|client|consumer|household|house|home"
    r"|dwelling|user|haus|gebaude|woning|vivienda|hogar|utenza|logement|kund"
    r"|building|account|device|sensor|plant|feeder|location|area|region|country|asset|turbine"
    r"|kunden?|haushalt|anlage|zaehler|zahler|za?e?hlpunkt|mess(stelle|punkt|lokation)|knoten"
    r"|marktlokation|malo|standort|compteur|contador|contatore|cliente|klant|aansluiting"
    r"|ma+le(r|punkt)|matare|matpunkt|anlaggning|kayttopaikka|metering ?point"
    r"|ean|prm|pdl|pod|cups|nmi|mpan|gsrn)s?"
    r" ?(id|name|no|nr|number|nummer|numero|code|bezeichnung)?|(.* )?(id|identifi(er|ant))( .*)?"
    r"|name|naam|nom|nombre|nome|navn|namn|series"
)
_REMARK = re.compile(
    r"stat(us|e|o|ut)\b|quali|kwalit|kvalit|calidad|flag|comment|remark|\bnote|source|version"
    r"|tari[fe]|weather|season|day|week|month|year|scenario|episode|cluster|segment"
    r"|\b(mode|dst|row|record|reading|event|run|batch|file)\b"
)


@dataclass
class Table:
    """A table on its way from a file to a frame.

    Attributes:
        columns: By name, an array of numbers, an object array or a `Categorical` of text and
            numbers, or a `DatetimeIndex`.
        lines: Where each row is in the file, counted from 1.
        place: What `lines` counts, for messages.
        title: The text above the header.
        footnotes: The remarks below the last row.
        units: The cell under each column's name, where the file has a row of units.
        separator: The character between the fields of a text file.
        decimal: The decimal mark, where some columns were parsed with it already.
        headings: The file's column for each row, once a wide table has been stacked.
    """

    path: Path
    columns: dict[str, Any]
    lines: np.ndarray
    place: str = "line"
    title: str = ""
    units: dict[str, str] = field(default_factory=dict)
    separator: str = ""
    decimal: str = ""
    headings: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    footnotes: list[str] = field(default_factory=list)

    def where(self, row: int) -> str:
        return f"{self.place} {self.lines[row]}"

    def error(self, row: int, column: str | None, cause: str) -> InputError:
        """The error for one cell or row."""
        column = column if self.headings is None else self.headings[row]
        cell = self.where(row) + (f", column {quote(column)}" if column else "")
        return InputError(f"{self.path}: {cell}: {cause}")

    def keep(self, rows: np.ndarray) -> None:
        """Keep the rows that a mask or an array of positions selects."""
        self.columns = {name: cells[rows] for name, cells in self.columns.items()}
        self.lines = self.lines[rows]
        if self.headings is not None:
            self.headings = self.headings[rows]

    def drop(self, rows: np.ndarray, reason: str) -> None:
        """Drop the rows of a mask, with a note."""
        if rows.any():
            self.notes.append(
                f"Dropped {count(int(rows.sum()), 'row')} {reason} "
                f"(first at {self.where(int(rows.argmax()))})."
            )
            self.keep(~rows)

    def codes(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A column as positions among its distinct names, which are in the order of the rows."""
        codes, distinct = pd.factorize(self.columns[name], use_na_sentinel=False)
        cells = ("" if cell is pd.NaT else as_name(cell) for cell in distinct.tolist())
        merged, names = pd.factorize(np.fromiter(cells, object, len(distinct)))
        return merged.astype(np.int32)[codes], names

    def text(self, name: str) -> np.ndarray:
        """A column as names, empty where it has no value."""
        codes, names = self.codes(name)
        return names[codes]


def as_text(cell: object) -> str:
    if isinstance(cell, float) and (cell != cell or cell.is_integer()):
        return "" if cell != cell else str(int(cell))
    return "" if cell is None else str(cell).strip()


def as_name(cell: object) -> str:
    """A cell with single plain spaces and composed accents, so that equal names compare equal."""
    return unicodedata.normalize("NFC", " ".join(as_text(cell).split()))


def first_of_name(name: str) -> str:
    """``Status`` for ``Status (2)``, the second column of that name."""
    return re.sub(r" \(\d+\)$", "", name)


def words(name: str) -> str:
    """A column's name as lower-case words without accents: ``Start_TimeUTC`` is three."""
    spaced = re.sub(r"(?:(?<=[a-z]{2})|(?<=UTC|GMT))(?=[A-Z])", " ", name)
    letters = (c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", "".join(letters).casefold()))


def is_key(name: str) -> bool:
    """Whether a column of this name says which series a row belongs to."""
    joined = re.search(r"[A-Z]{2}(id|Id)$|(?<!GR|BR|AL|UM|OL|QU|PA)ID$", name)  # Not GRID or VALID
    named = _KEY.fullmatch(words(name)) or joined
    return bool(named) and not is_remark(name) and words(name) != "time zone"


def is_remark(name: str) -> bool:
    """Whether a column of this name describes a reading, as a status or a weekday does."""
    return _REMARK.search(words(name)) is not None


def find_column(path: Path, name: str, among: list[str]) -> str:
    """The column that an option names, in any letter case."""
    if name in among:
        return name
    matches = [other for other in among if words(other) == words(name)]
    if len(matches) == 1:
        return matches[0]
    close = difflib.get_close_matches(name, among, 1)
    hint = f"did you mean {quote(close[0])}?" if close else f"there are {listing(among)}"
    raise InputError(f"{path}: there is no column {quote(name)}; {hint}")


def check_shape(path: Path, rows: int, columns: int) -> None:
    """Refuse a table that is too large, before it is built."""
    for size, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if size > limit:
            raise InputError(f"{path}: has {size:,} {what} or more; the limit is {limit:,}")


def quote(cell: object) -> str:
    """A cell in a message: quoted, short and without control characters."""
    text = as_text(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
