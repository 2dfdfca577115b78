"""Opening a table in any format, zipped or not. The formats are told apart by content."""

import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from dopf.errors import InputError, listing, require
from dopf.io import files
from dopf.io.archive import is_zip, unzip
from dopf.io.series import epw, layout, nem12, records
from dopf.io.series.delimited import read_delimited
from dopf.io.series.options import TableOptions
from dopf.io.series.parquet import read_parquet
from dopf.io.series.table import Table, as_text, check_shape, quote

_SHEET_ROWS = 1 << 20
_HEAD = 16  # rows, for a title and the eight above an EPW file's records
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook; save it as .xlsx or CSV",
    b"\x89HDF": "an HDF5 file; save the table as CSV or Parquet",
    b"MATLAB 5": "a MAT-file; save the table as CSV",
    b"ARROW1": "a Feather file; save the table as CSV or Parquet",
    b"%PDF": "a PDF, not a table",
    b"BZh91AY": "compressed with bzip2; unpack it, or use gzip",
    b"7z\xbc\xaf": "a 7-Zip archive; unpack it, or use zip",
    b"Rar!\x1a": "a RAR archive; unpack it, or use zip",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
}
_FORMULA_WITHOUT_VALUE = re.compile(rb"(?:</f>|<f[^<>]*/>)(?:<v ?/>|<v></v>|</c>)")


def read_table(
    path: Path, content: bytes, options: TableOptions, *, verbatim: bool = False
) -> Table:
    """The table in a file's content. With `verbatim`, text such as 007 stays text."""
    path, content, notes = unzip(path, content)
    table = _read_content(path, content, options, verbatim)
    table.notes[:0] = notes
    return table


def has_table_signature(path: Path, content: bytes) -> bool:
    """Whether the start of a file shows it to be an archive, a workbook, Parquet, EPW or NEM12."""
    if is_zip(content) or content.startswith(b"PAR1"):
        return True
    try:
        head = list(islice(records.split(files.decode(path, content[: 1 << 16])[0]), _HEAD))
    except InputError:
        return False
    return _first_record(head) is not None


def _read_content(path: Path, content: bytes, options: TableOptions, verbatim: bool) -> Table:
    for magic, cause in _UNSUPPORTED.items():
        if content.startswith(magic):
            raise InputError(f"{path}: is {cause}")
    if is_zip(content):
        return _read_workbook(path, content, options)
    if content.startswith(b"PAR1\x15") or content[:4] == content[-4:] == b"PAR1":
        with _damage(path, "Parquet file"):
            return read_parquet(path, content, _cell)
    text, notes = files.decode(path, content, options.get("encoding"))
    table = _read_records(path, lambda: records.split(text), options)
    table = table or read_delimited(path, text, options, verbatim=verbatim)
    table.notes[:0] = notes
    return table


def _read_records(
    path: Path, rows: Callable[[], Iterator[layout.Row]], options: TableOptions
) -> Table | None:
    """The table of a format without a header, if the first rows are of one."""
    if "header" in options:
        return None
    head = list(islice(rows(), _HEAD))
    if (start := _first_record(head)) is None:
        return None
    body = islice(rows(), start, None)
    if epw.is_epw(head[start:]):
        table = epw.read_epw(path, body, options)
    else:
        table = nem12.read_nem12(path, body, dict(options).get("duplicates"))
    if start:
        table.notes.append(f"Skipped what stands above line {head[start][0]}.")
    return table


def _first_record(head: list[layout.Row]) -> int | None:
    """The row on which an EPW or NEM12 file starts, below any title."""
    for at, (_, cells) in enumerate(head):
        if epw.is_epw(head[at:]) or nem12.is_meter_file(head[at:]):
            return at
        if cells[0] in ("200", "300"):  # Readings are never skipped.
            break
    return None


@contextmanager
def _damage(path: Path, kind: str) -> Iterator[None]:
    """The libraries have no one exception for a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path}: is a damaged {kind}: {error}") from None


def _read_workbook(path: Path, content: bytes, options: TableOptions) -> Table:
    with _damage(path, "workbook"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        files.check_unpacked(path, sum(entry.file_size for entry in archive.infolist()))
        openpyxl = require("openpyxl", "tables", f"{path}: reading a workbook")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        name, notes = _choose_sheet(path, book, options.get("sheet"))
        rows = list(_rows(path, book[name]))
        sheets = (entry for entry in archive.namelist() if entry.startswith("xl/worksheets/"))
        if any(_FORMULA_WITHOUT_VALUE.search(archive.read(entry)) for entry in sheets):
            formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[name]
            _check_computed(path, book[name], formulas)
    if table := _read_records(path, lambda: ((n, [*map(as_text, x)]) for n, x in rows), options):
        table.notes[:0] = notes
        return table
    width = max((len(cells) for _, cells in rows), default=0)
    check_shape(path, len(rows), width)
    for _, cells in rows:
        cells.extend([""] * (width - len(cells)))
    place = f"sheet {quote(name)}, row" if len(book.sheetnames) > 1 else "row"
    header = layout.find_header(path, rows[: layout.HEAD], "row", options.get("header"))
    table = layout.build_table(path, header, rows, "row")
    table.place = place
    table.notes[:0] = notes
    return table


def _choose_sheet(path: Path, book: Any, wanted: str | None) -> tuple[str, list[str]]:
    """The sheet asked for; else the first visible one that is more than a cover page."""
    names = [sheet.title for sheet in book.worksheets]
    if wanted is not None:
        if wanted not in names:
            raise InputError(f"{path}: has no sheet {quote(wanted)}; there are {listing(names)}")
        return wanted, []
    if len(names) == 1:
        return names[0], []
    sizes = {
        sheet.title: sum(
            any(layout.kind(cell) in ("number", "time") for cell in cells[:20])
            for _, cells in islice(_rows(path, sheet), 100)
        )
        for sheet in book.worksheets
        if sheet.sheet_state == "visible"
    }
    name = next(name for name, size in sizes.items() if 2 * size >= max(sizes.values()))
    others = listing([quote(other) for other in names if other != name])
    return name, [f"Read the sheet {quote(name)}, not {others} (option `sheet`)."]


def _rows(path: Path, sheet: Any) -> Iterator[layout.Row]:
    sheet.reset_dimensions()  # Some programs state a wrong size.
    width = filled = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if number > _SHEET_ROWS:
            raise InputError(f"{path}: has more than the {_SHEET_ROWS:,} rows of a sheet")
        width, filled = max(width, len(values)), filled + bool(values)
        check_shape(path, filled, width)
        cells = list(map(_cell, values))
        while cells and cells[-1] == "":
            cells.pop()
        if not layout.is_blank(cells):
            yield number, cells


def _check_computed(path: Path, values: Any, formulas: Any) -> None:
    formulas.reset_dimensions()
    for results, cells in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        for result, cell in zip(results, cells, strict=True):
            if cell.data_type == "f" and result.value is None and result.data_type == "n":
                raise InputError(
                    f"{path}: cell {cell.coordinate}: the formula has no stored result; "
                    "open the workbook in a spreadsheet and save it"
                )


def _cell(value: object) -> object:
    """A typed cell as a number or as the text that a CSV file would hold."""
    if value is None:
        return ""
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, dt.datetime) and value.year <= 1900:  # 24:00 is day one of the calendar
        value = value.replace(tzinfo=None) - dt.datetime(1899, 12, 31)
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, dt.datetime) and not 5000 < value.microsecond < 995_000:
        # A spreadsheet's times are fractions of a day, which drift when filled down.
        value = (value + dt.timedelta(milliseconds=5)).replace(microsecond=0)
    return str(value)
