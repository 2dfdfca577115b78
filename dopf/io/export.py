"""Writing tables that are safe to open in a spreadsheet."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from dopf.errors import FileError

_ROWS_AT_ONCE = 100_000
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# Spreadsheets in many locales split cells at semicolons and tabs, whatever the quoting.
_FORMULA = re.compile(r'(?:^|(?<=[;\t\r\n]))(?=[\s"]*[-=+@\uff1d\uff0b\uff0d\uff20])|^(?=[\t\r])')
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')


def write_csv(frame: pd.DataFrame, path: str | Path) -> None:
    """Write a frame's columns as UTF-8 CSV.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. Numbers keep every
    digit, and missing values are empty.
    """
    try:
        with Path(path).open("w", encoding="utf-8", errors="replace", newline="") as file:
            file.write(",".join(map(_cell, frame.columns)) + "\n")
            for start in range(0, len(frame), _ROWS_AT_ONCE):
                block = frame.iloc[start : start + _ROWS_AT_ONCE]
                rows = zip(*(_cells(column) for _, column in block.items()), strict=True)
                file.write("\n".join([",".join(row) or '""' for row in rows]) + "\n")
    except OSError as error:
        raise FileError(f"{path}: cannot be written: {error.strerror}") from None


def _cells(column: pd.Series) -> list[str]:
    """A column as text. Each distinct value is formatted once."""
    if column.dtype == object:
        column = column.astype(str).mask(column.isna())  # or 1, 1.0 and True count as one value
    codes, distinct = pd.factorize(column)
    if column.dtype == np.float64:
        texts = list(map(repr, distinct.tolist()))
    elif column.dtype.kind in "biufM":
        texts = np.asarray(distinct.astype(str)).tolist()
    else:
        texts = list(map(_cell, distinct))
    return np.array([*texts, ""], dtype=object)[codes].tolist()


def _cell(value: object) -> str:
    text = str(value)
    if _NUMBER.fullmatch(text):
        return text
    text = _FORMULA.sub("'", text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
