"""Reading time series and samples from a table."""

import re
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd

from dopf.errors import InputError, listing
from dopf.io import files
from dopf.io.series import loads, timeline, wide
from dopf.io.series.calendar import Calendar, content, has_time_name, read_calendar
from dopf.io.series.numbers import read_numbers
from dopf.io.series.options import SeriesOptions, check_options
from dopf.io.series.sources import read_table
from dopf.io.series.table import Table, count, find_column, quote


def builtin_series() -> list[str]:
    """The names of the series that come with dopf."""
    return list(files.builtin_tables("series"))


def read_series(source: str | Path, **options: Unpack[SeriesOptions]) -> pd.DataFrame:
    """Read a CSV, xlsx or Parquet table as floats, indexed by time where the file has it.

    Args:
        source: A path, or the name of a built-in series.
        options: ``time``, ``columns``, ``time_zone``, ``day_first``, ``duplicates``, ``missing``,
            ``decimal``, ``separator``, ``encoding``, ``header`` and ``sheet``, as in
            [the table of options](series-formats.md#options). A file rarely needs one, and the
            error then names it.

    Returns:
        A frame with sorted, unique times, or with a `RangeIndex` if the rows are independent
        samples. Missing values are NaN. Columns ``p_<bus>`` and ``q_<bus>`` are in MW and Mvar, and
        the others in the file's units. ``attrs["notes"]`` lists what was assumed or dropped, and
        ``attrs["source"]`` names the file.
    """
    path = files.table_path(source, "series")
    check_options(path, options, SeriesOptions)
    table = read_table(path, files.read_bytes(path), options)
    _drop_row_numbers(table)
    calendar = _find_calendar(table, options)
    frame = _samples(table, options) if calendar is None else _series(table, calendar, options)
    frame = _select(table, frame, options.get("columns"))
    frame.attrs = {"notes": list(dict.fromkeys(table.notes)), "source": str(source)}
    return frame


def _drop_row_numbers(table: Table) -> None:
    """Drop the unnamed first column that pandas and R write."""
    first, *others = table.columns
    unnamed = first in ("column_1", "Unnamed: 0") and others and others[0] != "column_2"
    if unnamed and all(cell.isdigit() and len(cell) < 8 for cell in table.text(first)):
        table.notes.append("Dropped the first column, which numbers the rows.")
        del table.columns[first]


def _find_calendar(table: Table, options: SeriesOptions) -> Calendar | None:
    """The rows' times. Times that cannot be read must not turn a series into samples unnoticed."""
    wanted = options.get("time")
    if wanted is False:
        return None
    if wanted:
        given = [wanted] if isinstance(wanted, str) else wanted
        among = [find_column(table.path, name, list(table.columns)) for name in given]
    else:
        among = None
        wide.stack(table)
    if calendar := read_calendar(table, options, among):
        return calendar
    for name in among or filter(has_time_name, table.columns):
        cells = table.text(name)
        row = int(np.argmax(cells != ""))
        if among or (content(table, name) == "text" and re.search(r"\d", cells[row])):
            cause = "is not a date or a time; write it like 2024-01-31 13:45, or set the option"
            raise table.error(row, name, f"{quote(cells[row])} {cause} `time` to false")
        table.notes.append(f"{quote(name)} holds no dates, so the rows are independent samples.")
    return None


def _samples(table: Table, options: SeriesOptions) -> pd.DataFrame:
    first, cells = next(iter(table.columns.items()))
    if all(loads.is_load(str(cell)) for cell in cells[:5]):
        raise table.error(0, first, "loads in rows need times in the header; else turn the table")
    return _frame(table, _values(table, list(table.columns), options, options.get("columns")))


def _series(table: Table, calendar: Calendar, options: SeriesOptions) -> pd.DataFrame:
    if not calendar.stamps.dated:
        wide.add_date(table, calendar.stamps, options)
    key = timeline.find_key(table, calendar)
    keys = table.text(key) if key else np.zeros(len(table.lines), dtype=int)
    index = timeline.instants(table, calendar, keys, options)
    if calendar.unused:
        used, unused = (listing(list(map(quote, n))) for n in (calendar.names, calendar.unused))
        table.notes.append(f"Took the time from {used}, not {unused} (option `time`).")
    taken = {*calendar.names, *calendar.unused, key}
    names = [name for name in table.columns if name not in taken]
    if table.headings is not None:
        if ignored := [quote(name) for name in names if name != wide.VALUE]:
            table.notes.append(f"Dropped the columns beside the times: {listing(ignored)}.")
        names = [wide.VALUE]
    values = _values(table, names, options, None if key else options.get("columns"))
    frame = pd.DataFrame(values, index) if key else _frame(table, values, index)
    frame, keys = timeline.arrange(table, frame, calendar, keys, options)
    if key:
        frame = _frame(table, *timeline.spread(table, frame, keys, key))
    return timeline.order(table, frame)


def _values(
    table: Table, names: list[str], options: SeriesOptions, wanted: list[str] | None
) -> dict[str, np.ndarray]:
    """The columns that hold numbers. Only those wanted are read, so that others cannot fail."""
    required = names if table.headings is not None else list(filter(loads.is_load, names))
    if wanted is not None:
        known = {loads.standard_name(name): name for name in names}
        found = (find_column(table.path, loads.standard_name(n), list(known)) for n in wanted)
        names = required = [known[name] for name in dict.fromkeys(found)]
    numbers = read_numbers(table, names, options, required=required)
    if texts := [name for name in names if name not in numbers]:
        if not numbers:
            row = int(np.argmax(table.text(texts[-1]) != ""))
            cause = "is not a number, and no column holds numbers"
            raise table.error(row, texts[-1], f"{quote(table.columns[texts[-1]][row])} {cause}")
        table.notes.append(f"Dropped the columns of text: {listing(list(map(quote, texts)))}.")
    if not numbers:
        raise InputError(f"{table.path}: has no column of values")
    return numbers


def _frame(
    table: Table, columns: dict[str, np.ndarray], index: pd.Index | None = None
) -> pd.DataFrame:
    columns = loads.standardise(table, columns)
    return pd.DataFrame(np.array(list(columns.values())).T, index, list(columns))


def _select(table: Table, frame: pd.DataFrame, wanted: list[str] | None) -> pd.DataFrame:
    """The columns asked for, else all but the empty ones; and a note on missing values."""
    missing = frame.isna().sum()
    if wanted is not None:
        names = [find_column(table.path, loads.standard_name(name), list(frame)) for name in wanted]
        frame = frame[list(dict.fromkeys(names))]
    else:
        # An empty load stays, or the network's own load would take its place unnoticed.
        empty = [n for n in missing.index[missing == len(frame)] if not loads.is_load(n)]
        if empty:
            frame = frame.drop(columns=empty)
            table.notes.append(f"Dropped the empty columns: {listing(list(map(quote, empty)))}.")
    missing = missing[frame.columns]
    if missing.sum() == frame.size:
        raise InputError(f"{table.path}: has no values")
    if missing.any():
        gappy = listing(list(map(quote, missing.index[missing > 0])))
        table.notes.append(f"{count(int(missing.sum()), 'value')} missing, in {gappy}.")
    return frame
