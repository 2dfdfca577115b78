"""Tables in text files: finding the separator and splitting the lines."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from dopf.errors import InputError, listing
from dopf.io.series import layout
from dopf.io.series.calendar import has_time_name
from dopf.io.series.loads import is_load
from dopf.io.series.numbers import decimal_marks, looks_numeric
from dopf.io.series.options import TableOptions
from dopf.io.series.stamps import looks_like_time
from dopf.io.series.table import MAX_COLUMNS, Table, check_shape, is_key, quote

_QUOTED = re.compile(r'"[^"]*"')
_HAS_UNIT = re.compile(r"\[.+\]|\([^()]*(Wh?|var|%)\)")
_LINES_JUDGED = 60
_FEW_CELLS = 1000


def read_delimited(path: Path, text: str, options: TableOptions, *, verbatim: bool) -> Table:
    """The table in a text. Unless `verbatim`, columns of plain numbers may come parsed."""
    if text.lstrip()[:1] in "<{" or re.match(r"\s*\[\s*[\[{]", text):
        raise InputError(f"{path}: holds HTML, XML or JSON, not a table; save it as CSV")
    check_shape(path, text.count("\n"), 1)
    lines = text.split("\n")
    separator = options.get("separator")
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.I):
        separator, lines[0] = separator or declared[1], ""
    if separator is not None and (len(separator) != 1 or separator in '"\n\r'):
        raise InputError(f"{path}: the option `separator` must be one character, not {separator!r}")
    filled = list(itertools.islice(filter(str.strip, lines), layout.HEAD))
    check_shape(path, 1, max((line.count(s) for line in filled for s in ",;\t| "), default=0))
    if _is_wrapped(filled):
        # A spreadsheet that expected semicolons has saved each line as one cell.
        lines = [line[1:-1].replace('""', '"') for line in lines]
        filled = list(itertools.islice(filter(str.strip, lines), layout.HEAD))
    if not separator and all(re.fullmatch(r"-?\d+,\d+", line.strip()) for line in filled):
        if "decimal" not in options:
            raise InputError(
                f"{path}: the commas may part two columns or be decimal marks; "
                "set the option `decimal` to '.' or ','"
            )
        separator = ";" if options["decimal"] == "," else ","
    separator = separator or _separator(filled)
    if spaced := separator == " ":
        one_name = len(filled[0].split()) < len(filled[-1].split())  # for date and time of day
        spaces = re.compile(r"[ \t]+(?!\d\d?:)" if one_name else r"[ \t]+")
        separator, lines = "\t", [spaces.sub("\t", line.strip()) for line in lines]

    head = _head(_rows(path, lines, separator))
    header = layout.find_header(path, head, "line", options.get("header"))
    table = None if verbatim else _read_plain(path, lines, separator, header, head, options)
    if table is None:
        rows = list(_rows(path, lines, separator))
        _complete(rows, header, spaced)
        table = layout.build_table(path, header, rows, "line")
    table.separator = separator
    return table


def _complete(rows: list[layout.Row], header: layout.Header, spaced: bool) -> None:
    """Pad the rows if none reaches the last names, as where a header ends in a remark.

    Rows that may be cut off or shifted instead are noted, or left for the table to refuse.
    """
    width = len(header.names)
    body = [(n, cells) for n, cells in rows if n > header.end and cells[0] != header.cells[0]]
    while body and layout.is_footer(body[-1][1], header.names):
        body.pop()
    sizes = Counter(len(cells) for _, cells in body)
    if not body or min(sizes) >= width:
        return
    usual, (line, last) = max(sizes, key=lambda size: (sizes[size], size)), body[-1]
    if len(last) < min(usual, width):
        header.notes.append(f"Line {line} has fewer fields than the others, and may be cut off.")
    absent = [name for name in header.cells[usual:] if name]
    alike = [cells for _, cells in body if len(cells) == usual]
    if not absent or max(sizes) >= width or spaced or usual < 2:
        return
    if any(_HAS_UNIT.search(name) or is_load(name) for name in absent):
        return
    for name, *cells in zip(header.names, *alike[:20], strict=False):
        kinds = set(map(layout.kind, cells))
        timed = has_time_name(name)
        if (timed and name != header.names[0] and kinds == {"number"}) or (
            not timed and _HAS_UNIT.search(name) and kinds == {"text"}
        ):
            return  # The values do not stand under their names.
    for cells in alike:
        cells.extend([""] * (width - usual))
    header.notes.append(
        f"The rows have {usual} fields and the header {width}; they were matched from the left, "
        f"so {listing(list(map(quote, absent)))} got no values."
    )


def _is_wrapped(lines: list[str]) -> bool:
    """Whether each line is one quoted cell that holds a whole row."""
    inner = [line[1:-1] for line in lines if line[0] == line[-1] == '"']
    rows = [text for text in inner if "," in text and '"' not in text.replace('""', "")]
    return len(rows) == len(lines) > 1 and not all(map(looks_numeric, rows[1:]))


def _separator(lines: list[str]) -> str:
    """The separator that splits the last lines evenly; a tab if there is one column."""
    lines = _QUOTED.sub("x", "\n".join(lines)).split("\n")
    body = [line for line in lines if not line.startswith(("#", "```"))]
    body = body[len(body) // 2 :][:_LINES_JUDGED]
    for separator in "\t;|,":
        if sum(separator in line for line in body) * 2 >= max(len(body), 1):
            lone = "," not in lines[0] and all(looks_numeric(line.strip()) for line in body)
            if separator == "," and lone and not any("," in line for line in _names(lines)):
                break  # One column with decimal commas
            return separator
    widths = Counter(len(line.split()) for line in body)
    whole = all(looks_numeric(line.strip()) and line.count(".") < 2 for line in body)
    whole = whole or any(looks_like_time(line.strip()) for line in body)
    if len(widths) == 1 and min(widths) > 1 and (not whole or _splits_alike(lines, min(widths))):
        return " "
    return "\t"


def _names(lines: list[str]) -> list[str]:
    """The last line of text above the numbers, if there is one."""
    texts = itertools.takewhile(lambda line: not looks_numeric(line.strip()), lines)
    return list(texts)[-1:]


def _splits_alike(lines: list[str], width: int) -> bool:
    """Whether spaces part values rather than thousands."""
    grouped = all(re.fullmatch(r"-?\d{1,3}( \d{3})*([.,]\d+)?", line.strip()) for line in lines[1:])
    return not grouped and len(lines[0].split()) == width


def _rows(path: Path, lines: list[str], separator: str) -> Iterator[layout.Row]:
    """The rows that are not blank, each with the line that it starts on."""
    source = (line + "\n" for line in itertools.chain(lines, ["\x00"]))
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if reader.line_num > len(lines):
                if start <= len(lines):
                    raise InputError(f"{path}: line {start}: a quote is never closed")
            elif any(map(str.strip, cells)):
                yield start, cells
            start = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{path}: line {start}: a field is too long or a quote is open") from None


def _head(rows: Iterator[layout.Row]) -> list[layout.Row]:
    """The first rows; fewer of a very wide table."""
    head, cells = [], 0
    for row in itertools.islice(rows, layout.HEAD):
        head.append(row)
        cells += len(row[1])
        if cells > 5 * MAX_COLUMNS:
            break
    return head


def _read_plain(
    path: Path,
    lines: list[str],
    separator: str,
    header: layout.Header,
    head: list[layout.Row],
    options: TableOptions,
) -> Table | None:
    """Parse a regular table with pandas' C reader. None if it needs a closer look."""
    width = len(header.names)
    numbers = [n for n in range(header.end, len(lines)) if lines[n].strip(f' \t"{separator}')]
    body = [lines[n] for n in numbers]
    check_shape(path, len(body), width)
    sample = [cells for number, cells in head if number > header.end]
    marks = decimal_marks(cell for cells in sample[:50] for cell in cells[:50])
    mark = options.get("decimal") or (min(marks) if len(marks) == 1 else "")
    names_line = lines[header.end - 1] if header.end else None
    regular = (
        len(body) * width > _FEW_CELLS
        and separator.isascii()
        and (mark or separator == ",")
        and mark != separator
        and all(line.count(separator) == width - 1 for line in body)
        and not any(line.startswith(("#", "//")) or line == names_line for line in body)
        and not layout.is_footer(body[-1].replace('"', "").split(separator), header.names)
    )
    if not regular:
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO("\n".join(body).encode()),
            sep=separator,
            header=None,
            names=range(width),
            index_col=False,
            decimal=mark or ".",
            dtype={at: object for at, name in enumerate(header.names) if is_key(name)},
            skipinitialspace=True,
            float_precision="round_trip",
            low_memory=False,
        )
    except ValueError:
        return None
    if len(frame) != len(body):
        return None
    columns = [column.to_numpy() for _, column in frame.items()]
    table = layout.new_table(path, header, columns, np.array(numbers) + 1, "line", header.notes)
    table.decimal = mark
    return table
