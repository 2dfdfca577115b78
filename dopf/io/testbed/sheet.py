"""A small table with known columns, whose every complaint names the line and the column."""

import copy
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from dopf.errors import InputError, listing
from dopf.io.files import read_bytes
from dopf.io.series.numbers import read_numbers
from dopf.io.series.sources import read_table
from dopf.io.series.table import Table, find_column, quote
from dopf.pytree import Array, Index


class Sheet:
    def __init__(self, table: Table, numbers: dict[str, Array]) -> None:
        self._table, self._numbers, self.path = table, numbers, table.path

    @classmethod
    def read(cls, path: Path) -> "Sheet":
        table = read_table(path, read_bytes(path), {}, verbatim=True)
        try:
            # All columns at once, so that one can tell the decimal mark of another.
            return cls(table, read_numbers(table, list(table.columns), {}))
        except InputError as error:
            cause, option, _ = str(error).partition("set the option")
            advice = "save it with commas between columns and decimal points" if option else ""
            raise InputError(cause + advice) from None

    def __len__(self) -> int:
        return len(self._table.lines)

    @property
    def columns(self) -> list[str]:
        return [name.lower() for name in self._table.columns]

    def take(self, rows: Index) -> "Sheet":
        table = copy.copy(self._table)
        table.keep(rows)
        return Sheet(table, {name: values[rows] for name, values in self._numbers.items()})

    def text(self, name: str) -> Index:
        """A column as lower-case names. Whole numbers are spelled without decimals."""
        column = self._column(name)
        numbers = self._numbers.get(column, np.full(len(self), np.nan))
        cells = zip(self._table.text(column), numbers, strict=True)
        return np.array([f"{x:.0f}" if x.is_integer() else text.lower() for text, x in cells], str)

    def numbers(self, name: str, *, least: float = -np.inf, above: float = -np.inf) -> Array:
        if not len(self):
            return np.zeros(0)
        column = self._column(name)
        values = self._numbers.get(column)
        if values is None:
            values = read_numbers(self._table, [column], {}, required=[column])[column]
        self.refuse(np.isnan(values), name, "is not a number")
        self.refuse(values < least, name, f"must be at least {least:g}")
        self.refuse(values <= above, name, f"must be above {above:g}")
        return values

    def choice(self, name: str, among: Sequence[str]) -> Index:
        return np.array(among)[self.positions(name, among, f"one of {listing(list(among))}")]

    def positions(self, name: str, among: Sequence[str] | Index, what: str) -> Index:
        """Where each cell is among some distinct names."""
        found = pd.Index(among).get_indexer(self.text(name))
        self.refuse(found < 0, name, f"is not {what}")
        return found

    def unique(self, name: str, within: Array = 0) -> None:
        repeated = pd.DataFrame({"cell": self.text(name), "group": within}).duplicated()
        self.refuse(repeated.to_numpy(), name, "is listed twice")

    def refuse(self, wrong: Index, name: str, cause: str) -> None:
        if np.any(wrong):
            row, column = int(np.argmax(wrong)), self._column(name)
            raise self._table.error(
                row, column, f"{quote(self._table.columns[column][row])} {cause}"
            )

    def _column(self, name: str) -> str:
        return find_column(self.path, name, list(self._table.columns))
