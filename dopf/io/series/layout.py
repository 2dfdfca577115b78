"""Finding the table in a grid of cells: its title, header, row of units and footer."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from dopf.errors import InputError
from dopf.io.series import units as unit_names
from dopf.io.series.loads import is_load
from dopf.io.series.numbers import is_missing, looks_numeric
from dopf.io.series.stamps import looks_like_time
from dopf.io.series.table import Table, as_name, as_text, check_shape, count, quote, words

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
    lines = [number for number, _ in rows]
    if line is None:
        at, end = _locate(path, rows, place)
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
    units = list(map(as_text, rows[at + 1][1])) if 0 <= at < end else []
    if units:
        notes.append(f"Took {place} {lines[at + 1]} as units.")
    names = list(map(as_name, cells))
    if names:
        names[0] = re.sub(r"^[#%] *", "", names[0])
    if above and at >= 0 and _repeats(names):
        grouped = _under_groups(names, above[-1][1])
        names = names if _repeats(grouped) else grouped
    if repeats := _repeats(names):
        if (load := next(filter(is_load, repeats), "")) or len(set(names)) == 1:
            cause = f"two columns are named {quote(load or repeats[0])}; rename one"
            raise InputError(f"{path}: {place} {lines[at]}: {cause}")
        names = _numbered(names, set(repeats))
        notes.append(f"Numbered the columns that share a name, as in '{repeats[0]} (2)'.")
    seen: Counter[str] = Counter()
    for index, name in enumerate(names):
        # The hour that a clock change repeats may head two columns.
        names[index] = (name or f"column_{index + 1}") + " " * seen[name]
        seen[name] += bool(name)
    texts = [list(map(as_text, row)) for _, row in above]
    remarks = [" ".join(row).strip() for row in texts] + unit_names.metadata(texts)
    title = "\n".join(remarks)
    if not units:
        legend = unit_names.from_legend(remarks, names)
        aligned = [row for row in texts if len(row) == len(names) > 2 and all(row[-2:])]
        plain = [row for row in aligned if _is_units(row) and any(map(unit_names.scale, row))]
        units = ["", *plain[-1][1:]] if plain else [legend.get(name, "") for name in names]
    return Header(names, cells, units, title, lines[end] if end >= 0 else 0, notes)


class _Head:
    """The first rows of a file, judged against the kinds of value that its body holds."""

    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows
        self.kinds = [[kind(cell) for cell in cells[:_COLUMNS_JUDGED]] for _, cells in rows]
        self.valued = [
            at
            for at, kinds in enumerate(self.kinds)
            if {"number", "time"} & set(kinds) and not is_comment(rows[at][1])
        ]
        body = [self.kinds[at] for at in self.valued[len(self.valued) // 2 :]]
        self.expected = {}
        for column, kinds in enumerate(zip_longest(*body)):
            usual = max(("time", "number"), key=kinds.count)
            if kinds.count(usual) >= max(kinds.count("text"), 1):
                self.expected[column] = usual
        self.columns = list(self.expected)

    def judge(self, at: int, columns: list[int]) -> tuple[int, int]:
        """How many cells are values like those of the body, and how many are something else."""
        kinds = self.kinds[at]
        found = [column for column in columns if column < len(kinds) and kinds[column]]
        values = sum(kinds[column] in ("number", self.expected[column]) for column in found)
        return values, len(found) - values

    def is_data(self, at: int) -> bool:
        values, others = self.judge(at, self.columns)
        return not others and values > len(self.columns) / 2

    def is_heading(self, at: int) -> bool:
        # The first column proves little: a title fills it, and a header may leave it empty.
        later = self.columns[1:] or self.columns
        values, others = self.judge(at, later)
        return others >= max(len(later) / 2, values) and not self.judge(at, self.columns[:1])[0]

    def first_data(self) -> int:
        """The first row of values, past a small table of metadata and the blank line after it."""
        valued, rows = self.valued, self.rows
        middle, start = valued[len(valued) // 2], 0
        for at in range(1, min(middle, valued[0] + 5)):
            new_block = rows[at][0] > rows[at - 1][0] + 1 and rows[at][1] != rows[0][1]
            if new_block and set(self.kinds[at]) == {"text"} and self.is_heading(at):
                start = at
        return next((at for at in valued if at >= start and self.is_data(at)), middle)


def _locate(path: Path, rows: list[Row], place: str) -> tuple[int, int]:
    """The position of the row of names (-1 for none), and of the last row above the data."""
    head = _Head(rows)
    if not head.valued:
        raise InputError(f"{path}: has no rows with numbers below {place} {rows[0][0]}")
    if not head.columns:
        return 0, 0
    first = head.first_data()
    if headings := list(filter(head.is_heading, range(first))):
        return _choose_heading(rows, headings, first)
    later = head.columns[1:]
    for at in range(first):  # Names that are numbers, such as those of buses
        if head.judge(at, head.columns)[1] and sum(head.judge(at, later)) == len(later):
            return at, at
    cells = list(map(as_text, rows[first][1]))
    if all(name.isdigit() or not name for name in cells) and len(set(cells)) == len(cells) > 1:
        below = [row for _, row in rows[first + 1 : first + 4]]
        if not cells[0] and all(as_text(row[0]) for row in below):
            return first, first
        if not all(as_text(cell).isdigit() for row in below for cell in row):
            raise InputError(
                f"{path}: {place} {rows[first][0]}: these numbers may be names or values; "
                f"set the option `header` to {rows[first][0]} for names, or to 0"
            )
    above = head.valued[0] - 1
    if above >= 0 and sum(map(bool, head.kinds[above])) > 1 and not is_comment(rows[above][1]):
        return above, above
    return -1, next((at for at in head.valued if not head.judge(at, head.columns)[1]), first) - 1


def _choose_heading(rows: list[Row], headings: list[int], first: int) -> tuple[int, int]:
    """The last heading holds the names, unless it holds units or describes the columns."""
    at = end = headings[-1]
    if at - 1 in headings and _is_units(rows[at][1]) and not _is_units(rows[at - 1][1]):
        return at - 1, end
    if at + 1 < first and _is_units(rows[at + 1][1]):
        return at, end + 1
    while at - 1 in headings and not as_text(rows[end][1][0]):
        at -= 1
        names = list(map(as_text, rows[at][1]))
        if re.search("time|date", names[0], re.I) and all(names) and not _repeats(names):
            return at, end
    return end, end


def _is_units(cells: list[Any]) -> bool:
    texts = [text for cell in cells if (text := as_text(cell))]
    if len(texts) > 1 and unit_names.UNIT_WORD.fullmatch(words(texts[0])):
        texts = texts[1:]
    return all(text == "-" or _UNIT.fullmatch(text) for text in texts)


def _repeats(names: list[str]) -> list[str]:
    return [n for n, times in Counter(names).items() if n and times > 1 and not looks_like_time(n)]


def _numbered(names: list[str], repeats: set[str]) -> list[str]:
    """The names, with the second ``Status`` as ``Status (2)``."""
    taken, seen, result = set(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        while name in repeats and seen[name] > 1 and f"{name} ({seen[name]})" in taken:
            seen[name] += 1
        result.append(f"{name} ({seen[name]})" if name in repeats and seen[name] > 1 else name)
    return result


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
    return len(names) > 1 and kind(texts[0]) == "text" and "number" not in map(kind, texts)


def build_table(path: Path, header: Header, rows: list[Row], place: str) -> Table:
    """The table of the rows below a header."""
    width, notes = len(header.names), list(header.notes)
    check_shape(path, len(rows), width)
    below = [row for row in rows if row[0] > header.end]
    rows = _body(below, header, place, notes)
    if not rows:
        raise InputError(f"{path}: has no rows of data below the header")
    least = _fields_needed(header, rows)
    grid = np.full((len(rows), width), "", dtype=object)
    for index, (number, cells) in enumerate(rows):
        too_long = len(cells) > width and not is_blank(cells[width:])
        if too_long or len(cells) < least:
            hint = "; a value with a separator in it, such as a decimal comma, needs quotes"
            if all(len(other) == len(cells) for _, other in rows):
                hint = f". So has every row: the header may lack names, or{hint[1:]}"
            raise InputError(
                f"{path}: {place} {number}: has {count(len(cells), 'field')} where the table "
                f"has {width}{hint if too_long else ''}"
            )
        grid[index, : len(cells)] = cells[:width]
    lines = np.array([number for number, _ in rows])
    table = new_table(path, header, list(grid.T), lines, place, notes)
    footer = [" ".join(map(as_text, cells)).strip() for n, cells in below if n > lines[-1]]
    table.units = unit_names.from_legend(footer, header.names) | table.units
    table.footnotes = [line for line in footer if not _SUMMARY.fullmatch(line)]
    return table


def _body(rows: list[Row], header: Header, place: str, notes: list[str]) -> list[Row]:
    """The rows without comments, repeats of the header, and the footer."""
    skipped = {number for number, cells in rows if is_comment(cells) or _is_header(cells, header)}
    if skipped:
        notes.append(
            f"Skipped {count(len(skipped), place)} of comments or repeated names "
            f"(first at {place} {min(skipped)})."
        )
        rows = [row for row in rows if row[0] not in skipped]
    end = len(rows)
    labelled = sum(kind(cells[0]) == "text" for _, cells in rows[:2]) == 2
    while end and is_footer(rows[end - 1][1], header.names):
        if labelled and any(kind(cell) in ("number", "time") for cell in rows[end - 1][1]):
            break  # Where every row has a label, "Total" is one more series.
        end -= 1
    if end < len(rows):
        notes.append(f"Skipped the totals or remarks from {place} {rows[end][0]} on.")
    return rows[:end]


def _fields_needed(header: Header, rows: list[Row]) -> int:
    """A row may end early, but not before a column that the full rows always fill."""
    width = len(header.names)
    full = [cells for _, cells in rows if len(cells) >= width]
    if len(full) == len(rows):
        return width
    for column in reversed(range(width)):
        always = all(kind(cells[column]) == "number" for cells in full[:20])
        if always and (full or header.cells[column]):
            return column + 1
    return 0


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


def _is_header(cells: list[Any], header: Header) -> bool:
    first = as_text(cells[0])
    return first == header.cells[0] and list(map(as_text, cells)) == header.cells
