"""Reading time series and samples from a table."""

import re
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd

from dopf.errors import InputError, listing
from dopf.io import files
from dopf.io.series import loads, timeline, units, wide
from dopf.io.series.calendar import Calendar, content, has_time_name, read_calendar
from dopf.io.series.keys import Keys, attributes, find_keys
from dopf.io.series.numbers import read_numbers
from dopf.io.series.options import SeriesOptions, check_options
from dopf.io.series.sources import read_table
from dopf.io.series.table import Table, count, find_column, first_of_name, quote, words
from dopf.io.series.timeline import Columns


def builtin_series() -> list[str]:
    """The names of the series that come with dopf."""
    return list(files.builtin_tables("series"))


def read_series(source: str | Path, **options: Unpack[SeriesOptions]) -> pd.DataFrame:
    """Read a CSV, xlsx or Parquet table as floats, indexed by time where the file has it.

    Args:
        source: A path, or the name of a built-in series.
        options: ``time``, ``columns``, ``keys``, ``label``, ``time_zone``, ``day_first``,
            ``duplicates``, ``missing``, ``decimal``, ``separator``, ``encoding``, ``header`` and
            ``sheet``, as in [the table of options](series-formats.md#options). A file rarely needs
            one, and the error then names it.

    Returns:
        A frame with sorted, unique times, or with a `RangeIndex` if the rows are independent
        samples. A time is the start of its step, and missing values are NaN. Columns ``p_<bus>``
        and ``q_<bus>`` are in MW and Mvar, and the others in the file's units. ``attrs["units"]``
        maps each column whose unit is known to it, ``attrs["notes"]`` lists what was assumed or
        dropped, and ``attrs["source"]`` names the file.
    """
    path = files.table_path(source, "series")
    check_options(path, options, SeriesOptions)
    table = read_table(path, files.read_bytes(path), options, verbatim=bool(options.get("keys")))
    _drop_row_numbers(table)
    calendar = _find_calendar(table, options)
    frame, stated = _series(table, calendar, options) if calendar else _samples(table, options)
    frame = _select(table, frame, options.get("columns"))
    loads.to_power(table, frame, stated)
    frame.attrs = {
        "notes": list(dict.fromkeys(table.notes)),
        "source": str(source),
        "units": {name: stated[name] for name in frame if name in stated},
    }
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


def _samples(table: Table, options: SeriesOptions) -> tuple[pd.DataFrame, dict[str, str]]:
    first, cells = next(iter(table.columns.items()))
    if all(loads.is_load(str(cell)) for cell in cells[:5]):
        raise table.error(0, first, "loads in rows need times in the header; else turn the table")
    if given := [name for name in ("keys", "label") if options.get(name)]:
        raise InputError(f"{table.path}: the option `{given[0]}` needs times, and there are none")
    names = list(table.columns)
    values = _values(table, names, options, options.get("columns"))
    stated = _units(table, names, values, Keys([], np.zeros(len(table.lines), dtype=int), [()]))
    values, unit = loads.standardise(table, values, {name: stated[name][0] for name in values})
    return _frame(values), unit


def _series(
    table: Table, calendar: Calendar, options: SeriesOptions
) -> tuple[pd.DataFrame, dict[str, str]]:
    if not calendar.stamps.dated:
        wide.add_date(table, calendar.stamps, options)
    keys = find_keys(table, calendar, options.get("keys"))
    _note_unused_times(table, calendar, keys)
    taken = {*calendar.names, *calendar.unused, *keys.names}
    names = [name for name in table.columns if name not in taken]
    if table.headings is not None:
        if ignored := [quote(name) for name in names if name != wide.VALUE]:
            table.notes.append(f"Dropped the columns beside the times: {listing(ignored)}.")
        names = [wide.VALUE]
    values = _values(table, names, options, None if keys.names else options.get("columns"))
    stated = _units(table, names, values, keys)
    if len(keys.names) > 1 and (described := attributes(table, keys, values, stated)):
        values = {name: column for name, column in values.items() if name not in described}
        names_of = listing(list(map(quote, described)))
        table.notes.append(f"Dropped the columns that number the series or the hours: {names_of}.")
    filled = np.any([~np.isnan(column) for column in values.values()], axis=0)
    index = timeline.instants(table, calendar, keys.series, filled, options)
    if not keys.names:
        values, unit = loads.standardise(table, values, {name: stated[name][0] for name in values})
    values, index = timeline.arrange(
        table, values, index, calendar, keys, options.get("duplicates")
    )
    if keys.names:
        values, unit = loads.standardise(table, *timeline.spread(table, values, stated, keys))
    return timeline.order(table, _frame(values, index)), unit


def _note_unused_times(table: Table, calendar: Calendar, keys: Keys) -> None:
    """Name the columns of times that were passed over. A repeated one must agree with the first."""
    for name in calendar.unused:
        first = first_of_name(name)
        if first != name and first in calendar.names:
            own = table.text(name)
            order = list(table.columns)
            between = order[order.index(first) : order.index(name)]
            differs = (own != table.text(first)) & (own != "")
            if differs.any() and any(content(table, other) == "number" for other in between):
                cause = f"has other times than {quote(first)}; save each series in its own file"
                raise table.error(int(differs.argmax()), name, cause)
    if unused := [quote(name) for name in calendar.unused if name not in keys.names]:
        used = listing(list(map(quote, calendar.names)))
        table.notes.append(f"Took the time from {used}, not {listing(unused)} (option `time`).")


def _units(table: Table, names: list[str], values: Columns, keys: Keys) -> dict[str, list[str]]:
    """The unit of each column of values in each series, or empty. Rows in others are converted."""
    texts = [n for n in table.columns if n not in values and content(table, n) == "text"]
    numbers = [name for name in names if name in values or content(table, name) == "number"]
    powers = {name: loads.unit_in_name(name) for name in filter(loads.is_power, numbers)}
    stated, beside = units.of_columns(table, numbers, units.find_columns(table, texts), powers)
    captioned = [n for n in texts if units.UNIT_WORD.fullmatch(words(n)) and n not in keys.names]
    if captioned:  # It holds no known unit, or it would stand beside the loads.
        amiss = [n for n in powers if n not in stated and (keys.names or loads.is_load(n))]
        beside = dict.fromkeys(amiss, captioned[0]) | beside
    found = {}
    for name, column in values.items():
        found[name] = [stated.get(name, "")] * len(keys.labels)
        if name in beside:
            found[name] = units.unify(table, beside[name], column, keys.series)
            unknown = [unit for unit in found[name] if unit and not units.spell(unit)]
            if unknown and name in powers:
                row = int(np.argmax(table.text(beside[name]) == unknown[0]))
                cause = (
                    "is no unit of a load; write W, kW, MW, kvar, kWh or the like, there or in "
                    f"the load's name, as in '{name} [kW]'"
                )
                raise table.error(row, beside[name], f"{quote(unknown[0])} {cause}")
            table.notes.append(f"Took the units from the column {quote(beside[name])}.")
    return found


def _values(
    table: Table, names: list[str], options: SeriesOptions, wanted: list[str] | None
) -> Columns:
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
        if unused := [name for name in texts if not units.find_columns(table, [name])]:
            table.notes.append(f"Dropped the columns of text: {listing(list(map(quote, unused)))}.")
    if not numbers:
        raise InputError(f"{table.path}: has no column of values")
    return numbers


def _frame(columns: Columns, index: pd.Index | None = None) -> pd.DataFrame:
    return pd.DataFrame(np.vstack(list(columns.values())).T, index, list(columns), copy=False)


def _select(table: Table, frame: pd.DataFrame, wanted: list[str] | None) -> pd.DataFrame:
    """The columns asked for, else all but the empty ones; and a note on missing values."""
    missing = frame.isna().sum()
    if wanted is not None:
        names = [find_column(table.path, loads.standard_name(name), list(frame)) for name in wanted]
        frame = frame.reindex(columns=list(dict.fromkeys(names)))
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
