"""Finding the table in a grid of cells: its title, header, row of units and footer."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dopf.errors import InputError
from dopf.io.series.numbers import is_missing, looks_numeric
from dopf.io.series.stamps import looks_like_time
from dopf.io.series.table import Table, as_name, as_text, check_shape, count, quote

Row = tuple[int, list[Any]]
"""A line number and the cells on that line."""

HEAD = 400
"""The number of rows that the layout is judged by."""

_COLUMNS_JUDGED = 40
_PLAIN_NUMBER = re.compile(r"-?\d+([.,]\d+)?|true|false", re.I)
_UNIT = re.compile(
    r"[\[(].*[\])]|(in )?([kmg]?(wh?|w?p|va|varh?|v|a)|p\.?u\.?|%|°c?|deg|hz|s|h|min|utc|units?"
    r"|\w*[$€£]|eur|usd|gbp|[\w$€£]+/[\w²^]+|[ymdhs:./ -]{5,})",
    re.I,
)
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|mean|average|avg|mittelwert"
    r"|moyenne|median|min|max|minimum|maximum|count|std)\b.*",
    re.I,
)


@dataclass
class Header:
    """What stands above the data, which begins after the line `end`."""

    names: list[str]
    cells: list[str]
    units: list[str]
    title: str
    end: int
    notes: list[str]


def is_blank(cells: list[Any]) -> bool:
    return not any(map(as_text, cells))


def is_comment(cells: list[Any]) -> bool:
    first = as_text(cells[0])
    return first.startswith(("#", "//", "```")) and not is_missing(first)


def kind(cell: object) -> str:
    """One of "number", "time" and "text", or empty for a missing value."""
    text = as_text(cell)
    if is_missing(text):
        return ""
    if _PLAIN_NUMBER.fullmatch(text):
        return "number"
    return "time" if looks_like_time(text) else "number" if looks_numeric(text) else "text"


def find_header(path: Path, rows: list[Row], place: str, line: int | None) -> Header:
    """The header among a file's first rows, none of them blank; `line` if the user gave it."""
    if not rows:
        raise InputError(f"{path}: has no rows of data")
    kinds = [[kind(cell) for cell in cells[:_COLUMNS_JUDGED]] for _, cells in rows]
    lines = [number for number, _ in rows]
    if line is None:
        at, end = _locate(path, rows, kinds, place)
    elif line == 0:
        at = end = -1
    elif line in lines:
        at = lines.index(line)
        end = at + (at + 1 < len(rows) and _is_units(rows[at + 1][1]))
    else:
        raise InputError(f"{path}: the option `header` names {place} {line}, which is empty")
    if at < 0:
        width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
        notes = ["There is no header, so the columns are named column_1 and so on."]
        above = rows[: end + 1]
        cells = [""] * width
    else:
        notes, above, cells = [], rows[:at], list(map(as_text, rows[at][1]))
    if above:
        notes.append(f"Skipped {count(len(above), place)} above the table.")
    units = list(map(as_text, rows[end][1])) if 0 <= at < end else []
    if units:
        notes.append(f"Took {place} {lines[end]} as units.")
    names = list(map(as_name, cells))
    if names:
        names[0] = re.sub(r"^[#%] *", "", names[0])
    if above and at >= 0 and _repeats(names):
        names = _under_groups(names, above[-1][1])
    if repeats := _repeats(names):
        raise InputError(f"{path}: {place} {lines[at]}: two columns are named {quote(repeats[0])}")
    seen: Counter[str] = Counter()
    for index, name in enumerate(names):
        # The hour that a clock change repeats may head two columns.
        names[index] = (name or f"column_{index + 1}") + " " * seen[name]
        seen[name] += bool(name)
    title = "\n".join(" ".join(map(as_text, row)).strip() for _, row in above)
    return Header(names, cells, units, title, lines[end] if end >= 0 else 0, notes)


def _locate(path: Path, rows: list[Row], kinds: list[list[str]], place: str) -> tuple[int, int]:
    """The position of the row of names (-1 for none), and of the last row above the data."""
    valued = [at for at, row in enumerate(kinds) if {"number", "time"} & set(row)]
    valued = [at for at in valued if not is_comment(rows[at][1])]
    if not valued:
        raise InputError(f"{path}: has no rows with numbers below {place} {rows[0][0]}")
    body = [kinds[at] for at in valued[len(valued) // 2 :]]
    expected = {}
    for column in range(max(map(len, body))):
        seen = Counter(row[column] for row in body if column < len(row))
        usual = max(("time", "number"), key=lambda name: seen[name])
        if seen[usual] and seen[usual] >= seen["text"]:
            expected[column] = usual
    if not expected:
        return 0, 0

    def judge(at: int, columns: list[int]) -> tuple[int, int]:
        """How many cells are values like those of the body, and how many are something else."""
        found = [(kinds[at][c], expected[c]) for c in columns if kinds[at][c : c + 1] > [""]]
        values = sum(has in (wanted, "number") for has, wanted in found)
        return values, len(found) - values

    every = list(expected)
    later = every[1:] or every  # A title fills the first column, where a header may be empty.
    clean = (at for at in valued if (n := judge(at, every))[1] == 0 and n[0] > len(every) / 2)
    first = next(clean, valued[len(valued) // 2])
    headings = [
        at
        for at in range(first)
        if (n := judge(at, later))[1] >= max(len(later) / 2, n[0])
        and (later is every or not judge(at, every[:1])[0])
    ]
    if headings:
        at = end = headings[-1]
        if at - 1 in headings and _is_units(rows[at][1]) and not _is_units(rows[at - 1][1]):
            at -= 1
        elif at + 1 < first and _is_units(rows[at + 1][1]):
            end += 1
        return at, end
    for at in range(first):  # Names that are numbers, such as those of buses
        if judge(at, every)[1] and all(kinds[at][column : column + 1] > [""] for column in later):
            return at, at
    cells = list(map(as_text, rows[first][1]))
    if all(name.isdigit() or not name for name in cells) and len(set(cells)) == len(cells) > 1:
        below = [as_text(cell) for _, row in rows[first + 1 : first + 4] for cell in row]
        if not cells[0] or (below and not all(map(str.isdigit, below))):
            if not cells[0] and all(kinds[at][0] for at in valued[valued.index(first) + 1 :]):
                return first, first
            line = rows[first][0]
            raise InputError(
                f"{path}: {place} {line}: these numbers may be names or values; "
                f"set the option `header` to {line} for names, or to 0"
            )
    above = valued[0] - 1
    if above >= 0 and len(rows[above][1]) == len(rows[first][1]) and all(kinds[above]):
        return above, above
    return -1, min(first, next((at for at in valued if not judge(at, every)[1]), first)) - 1


def _is_units(cells: list[Any]) -> bool:
    texts = [text for cell in cells if (text := as_text(cell))]
    return all(text == "-" or _UNIT.fullmatch(text) for text in texts)


def _repeats(names: list[str]) -> list[str]:
    return [n for n, times in Counter(names).items() if n and times > 1 and not looks_like_time(n)]


def _under_groups(names: list[str], groups: list[Any]) -> list[str]:
    """Prefix repeated names with the group, often a merged cell, that they stand under."""
    repeated, group, joined = set(_repeats(names)), "", []
    for index, name in enumerate(names):
        group = (as_text(groups[index]) if index < len(groups) else "") or group
        joined.append(f"{group} {name}".strip() if name in repeated else name)
    return joined


def is_footer(cells: list[Any], names: list[str]) -> bool:
    """Whether a row at the end of a table is a total or a remark."""
    texts = [text for cell in cells if (text := as_text(cell))]
    if not texts or is_comment(cells) or _SUMMARY.fullmatch(texts[0]):
        return True
    return len(names) > 1 and not any(kind(text) != "text" for text in texts)


def build_table(path: Path, header: Header, rows: list[Row], place: str) -> Table:
    """The table of the rows below a header."""
    names, notes = header.names, list(header.notes)
    rows = [row for row in rows if row[0] > header.end]
    check_shape(path, len(rows), len(names))
    skipped = [row for row in rows if is_comment(row[1]) or _is_header(row[1], header)]
    if skipped:
        notes.append(
            f"Skipped {count(len(skipped), place)} of comments or repeated names "
            f"(first at {place} {skipped[0][0]})."
        )
        lines = {number for number, _ in skipped}
        rows = [row for row in rows if row[0] not in lines]
    end = len(rows)
    labelled = sum(kind(cells[0]) == "text" for _, cells in rows[:2]) == 2
    while end and is_footer(rows[end - 1][1], names):
        if labelled and any(kind(cell) == "number" for cell in rows[end - 1][1]):
            break  # Where every row has a label, "Total" is one more series.
        end -= 1
    if end < len(rows):
        notes.append(f"Skipped the totals or remarks from {place} {rows[end][0]} on.")
    rows = rows[:end]
    if not rows:
        raise InputError(f"{path}: has no rows of data below the header")

    width = len(names)
    complete = [cells for _, cells in rows if len(cells) >= width]
    filled = (
        [
            column
            for column in range(width)
            if complete and all(kind(cells[column]) == "number" for cells in complete[:20])
        ]
        if len(complete) < len(rows)
        else []
    )
    grid = np.full((len(rows), width), "", dtype=object)
    for index, (number, cells) in enumerate(rows):
        too_long = len(cells) > width and not is_blank(cells[width:])
        too_short = filled and len(cells) <= filled[-1]
        if too_long or too_short or (not complete and len(cells) < _named_width(header)):
            hint = "; a value with a separator in it, such as a decimal comma, needs quotes"
            raise InputError(
                f"{path}: {place} {number}: has {count(len(cells), 'field')} where the table "
                f"has {width}{hint if too_long else ''}"
            )
        grid[index, : len(cells)] = cells[:width]
    lines_kept = np.array([number for number, _ in rows])
    return new_table(path, header, list(grid.T), lines_kept, place, notes)


def new_table(
    path: Path, header: Header, columns: list[Any], lines: np.ndarray, place: str, notes: list[str]
) -> Table:
    """Name the columns, and leave out those with neither name nor values."""
    named = {
        name: cells
        for name, given, cells in zip(header.names, header.cells, columns, strict=True)
        if given or any(map(as_text, cells))
    }
    units = {name: unit for name, unit in zip(header.names, header.units, strict=False) if unit}
    return Table(path, named, lines, place, header.title, units, notes=notes)


def _named_width(header: Header) -> int:
    return max((index + 1 for index, cell in enumerate(header.cells) if cell), default=0)


def _is_header(cells: list[Any], header: Header) -> bool:
    first = as_text(cells[0])
    return first == header.cells[0] and list(map(as_text, cells)) == header.cells
