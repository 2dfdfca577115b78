"""Turning cells into floats, whatever the decimal mark, grouping or sign.

A column is joined into one string, a cell a line, so that each rule is one pass in C.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dopf.io.series.options import TableOptions
from dopf.io.series.table import Table, as_text, quote

MISSING = frozenset(
    [
        *("", "-", "--", "---", "\u2013", "\u2014", "\u2212", ".", "..", "...", ":", "?", "\\n"),
        *("nan", "-nan", "nat", "na", "<na>", "n/a", "n.a.", "n/e", "n/v", "n.v.", "nd", "n/d"),
        *("k.a.", "null", "none", "nil", "missing", "no data"),
        *("#n/a", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#wert!"),
    ]
)
_TRUTH = {"true": "1", "false": "0"}
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "}
    | {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
)
_UNIT = r"[$€£¥%]|(?i:[kmg]?(?:wh?|var?|v)|ka)|A|p\.?u\.?|EUR|USD|GBP|CHF|°C|m/s"
_AFFIX = re.compile(rf"(?<=\d) ?((?:{_UNIT})(?:/\w+)?)$|^(-?)([$€£¥]) ?", re.M)
_NEGATIVE = re.compile(r"^\(([\d.,' ]+)\)$|^([\d.,' ]+)-$", re.M)
_LOOKS_NUMERIC = re.compile(
    rf"[-+(]?[$€£¥]? ?-?[.,]?\d[\d.,' ]*(?:[eEdD][-+]?\d+)?[-)]? ?(?:(?:{_UNIT})(?:/\w+)?)?"
)


def _grammar(mark: str) -> str:
    group = "[,' ]" if mark == "." else "[.' ]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
    return rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?"


_NUMBER = {mark: re.compile(_grammar(mark)) for mark in ".,"}
_NOT_NUMBER = {mark: re.compile(rf"^(?!{_grammar(mark)}$).+", re.M) for mark in ".,"}
_ONLY = {
    mark: re.compile(rf"^(?!{_grammar(other)}$){_grammar(mark)}$", re.M)
    for mark, other in (".,", ",.")
}
_EITHER = re.compile(r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$", re.M)
_WHOLE = re.compile(r"^[-+]?[1-9]\d{0,2}$", re.M)


def is_missing(cell: object) -> bool:
    return as_text(cell).lower() in MISSING


def looks_numeric(text: str) -> bool:
    return len(text) < 60 and _LOOKS_NUMERIC.fullmatch(text.translate(_PLAIN)) is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove: 0,5 proves the comma, 1,234 nothing."""
    text = "\n".join(cell.strip() for cell in cells)
    return {mark for mark in ".," if _proof(text, mark)}


def _proof(text: str, mark: str) -> re.Match[str] | None:
    return _ONLY[mark].search(text) if "." in text or "," in text else None


@dataclass
class _Text:
    """The text cells of one column, a line each and empty where missing.

    Attributes:
        codes: The line of each row, if equal cells share one.
    """

    name: str
    lines: str
    unit: str = ""
    codes: np.ndarray | None = None

    def row(self, match: re.Match[str]) -> int:
        line = self.lines.count("\n", 0, match.start())
        return line if self.codes is None else int(np.argmax(self.codes == line))


def read_numbers(
    table: Table, names: list[str], options: TableOptions, *, required: Iterable[str] = ()
) -> dict[str, np.ndarray]:
    """These columns as floats. One that is mostly text is left out, unless it is required."""
    required = set(required)
    marks = [as_text(cell) for cell in options.get("missing", [])]
    missing = MISSING | {mark.lower() for mark in marks}
    numbers, texts = {}, []
    for name in names:
        cells = table.columns[name]
        if cells.dtype.kind in "biuf":
            numbers[name] = cells.astype(float)
            continue
        codes = None
        if isinstance(cells, pd.Categorical):
            codes, cells = pd.factorize(cells)
        cells = np.asarray(cells, dtype=object)
        typed = np.array([isinstance(cell, int | float) for cell in cells.tolist()], dtype=bool)
        values = np.where(typed, cells, np.nan).astype(float)
        text = _tidy(name, np.where(typed, "", cells), missing)
        text.codes = codes
        if name in required or _mostly_numbers(text, values):
            numbers[name] = values
            texts.append(text)

    proofs = {
        text.name: {mark: proof for mark in _marks_in(text) if (proof := _proof(text.lines, mark))}
        for text in texts
    }
    proven = {mark for found in proofs.values() for mark in found}
    proven = proven or ({table.decimal} if table.decimal else set())
    for text in texts:
        mark = options.get("decimal") or _decimal_mark(table, text, proofs[text.name], proven)
        parsed = _parse(table, text, mark)
        numbers[text.name] = np.where(np.isnan(parsed), numbers[text.name], parsed)
        if text.codes is not None:
            numbers[text.name] = numbers[text.name][text.codes]
        if text.unit == "%":
            table.notes.append(f"Percentages in {quote(text.name)} were divided by 100.")
            table.units[text.name] = "1"
        elif text.unit:
            table.units[text.name] = text.unit

    sentinels = [float(mark) for mark in marks if re.fullmatch(r"-?\d+\.?\d*(e[-+]?\d+)?", mark)]
    for name, values in numbers.items():
        if sentinels:
            values[np.isin(values, sentinels)] = np.nan
        if np.isinf(values).any():
            row = int(np.isinf(values).argmax())
            raise table.error(row, name, f"{quote(table.columns[name][row])} is not finite")
    return numbers


def _tidy(name: str, cells: np.ndarray, missing: frozenset[str]) -> _Text:
    """Bring signs, spaces and units to one spelling."""
    stripped = [("" if cell is None else str(cell)).strip() for cell in cells.tolist()]
    plain = dict.fromkeys(missing, "") | _TRUTH
    lines = "\n".join([plain.get(cell.lower(), cell) for cell in stripped])
    if lines.count("\n") >= len(cells):
        return _tidy(
            name, np.array([cell.replace("\n", " ") for cell in stripped], object), missing
        )
    if not re.search(r"[^-+\d.,eE\n]|-$", lines, re.M | re.ASCII):
        return _Text(name, lines)
    lines = re.sub(r"""^(?:'|=")(.*?)"?$""", r"\1", lines.translate(_PLAIN), flags=re.M)
    units = {suffix or prefix for suffix, _, prefix in _AFFIX.findall(lines)}
    unit = units.pop() if len(units) == 1 else ""
    if unit:
        lines = _AFFIX.sub(r"\2", lines)
        if unit == "%":  # Only the cells that carry the sign are hundredths.
            pairs = zip(lines.split("\n"), stripped, strict=True)
            lines = "\n".join(line + "e-2" * cell.endswith("%") for line, cell in pairs)
    return _Text(name, _NEGATIVE.sub(r"-\1\2", lines), unit)


def _mostly_numbers(text: _Text, typed: np.ndarray) -> bool:
    cells = np.array(text.lines.split("\n"), dtype=object)
    if text.codes is not None:
        rows = text.codes[((cells != "") | ~np.isnan(typed))[text.codes]]
        cells, typed = (column[rows[:: len(rows) // 5000 + 1]] for column in (cells, typed))
    cells, known = cells[cells != ""], np.count_nonzero(~np.isnan(typed))
    sample = cells[:: len(cells) // 500 + 1]
    fits = sum(_is_number(_AFFIX.sub("", cell)) for cell in sample)
    return bool(known + len(cells) * fits / max(len(sample), 1) >= (known + len(cells)) / 2)


def _is_number(cell: str) -> bool:
    return any(_NUMBER[mark].fullmatch(cell) for mark in ".,")


def _marks_in(text: _Text) -> str:
    """The marks worth looking for proof of. Without the other one, only 1,234,567 proves it."""
    lines = text.lines
    return "".join(
        mark
        for mark, other in (".,", ",.")
        if mark in lines or re.search(rf"[{other}]\d+[{other}]", lines)
    )


def _decimal_mark(
    table: Table, text: _Text, proofs: dict[str, re.Match[str]], in_file: set[str]
) -> str:
    """A column's decimal mark: by its own cells, else by the rest of the file."""
    if len(proofs) == 2:
        first, second = sorted(proofs.values(), key=re.Match.start)
        raise table.error(
            text.row(second),
            text.name,
            f"{quote(second[0])} has another decimal mark than {quote(first[0])} "
            f"at {table.where(text.row(first))}",
        )
    for marks in (set(proofs), in_file):
        if len(marks) == 1:
            return next(iter(marks))
    doubt = _EITHER.search(text.lines)
    if not doubt or (table.separator == "," and "." in doubt[0]):
        return "."
    if "." in doubt[0] and table.separator != ";" and not in_file and not _WHOLE.search(text.lines):
        table.notes.append(
            "A point, as in 1.234, was taken as the decimal mark (option `decimal`)."
        )
        return "."
    raise table.error(
        text.row(doubt),
        text.name,
        f"{quote(doubt[0])} may have a decimal mark or a thousands mark; "
        "set the option `decimal` to '.' or ','",
    )


def _parse(table: Table, text: _Text, mark: str) -> np.ndarray:
    if wrong := _NOT_NUMBER[mark].search(text.lines):
        row = text.row(wrong)
        cause = (
            f"does not fit the decimal mark '{mark}' (option `decimal`)"
            if _is_number(wrong[0])
            else "is not a finite number; correct it, or list it in the option `missing`"
        )
        raise table.error(row, text.name, f"{quote(table.columns[text.name][row])} {cause}")
    spelling = dict.fromkeys(".,' ") | {mark: ".", "d": "e", "D": "e"}
    cells = text.lines.translate(str.maketrans(spelling)).split("\n")
    return np.array([float(cell) if cell else np.nan for cell in cells])
