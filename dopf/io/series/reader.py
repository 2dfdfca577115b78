"""Reading time series and samples from a table."""

import re
from collections import Counter
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd

from dopf import resources
from dopf.errors import InputError, listing
from dopf.io.files import read_bytes
from dopf.io.series import timeline, wide
from dopf.io.series.calendar import Calendar, read_calendar
from dopf.io.series.numbers import read_numbers
from dopf.io.series.options import SeriesOptions, check_options
from dopf.io.series.sources import read_table
from dopf.io.series.table import Table, count, find_column, quote

_POWER_UNIT = r"[kMG]?(?:W|var)"
_LOAD = re.compile(
    rf"([pq])(?:_(\S+?)|[ -](\d\S*?))?(?:[ _]+({_POWER_UNIT})| ?[\[(]({_POWER_UNIT})[\])])?", re.I
)
_TO_MEGA = {"": 1e6, "k": 1e3, "m": 1.0, "g": 1e-3}


def builtin_series() -> list[str]:
    """The names of the series that come with dopf."""
    folder = resources.folder("datasets") / "series"
    return sorted(path.name.removesuffix(".csv.gz") for path in folder.glob("*.csv.gz"))


def read_series(source: str | Path, **options: Unpack[SeriesOptions]) -> pd.DataFrame:
    """Read a CSV, xlsx or Parquet table as floats, indexed by time where the file has it.

    Args:
        source: A path, or the name of a built-in series.
        options: See `SeriesOptions`. A file rarely needs one, and the error then names it.

    Returns:
        A frame with sorted, unique times, or with a `RangeIndex` if the rows are independent
        samples. Missing values are NaN. ``attrs["notes"]`` lists what was assumed or dropped, and
        ``attrs["source"]`` names the file.
    """
    path = Path(source).expanduser()
    if source in builtin_series():
        path = resources.folder("datasets") / "series" / f"{source}.csv.gz"
    elif re.fullmatch(r"[\w-]{1,80}", str(source)) and not path.exists():
        names = listing(builtin_series())
        raise InputError(f"{source}: no such file or built-in series; there are {names}")
    check_options(path, options, SeriesOptions)
    table = read_table(path, read_bytes(path), options)
    time, calendar = options.get("time"), None
    if time is not False:
        wide.stack(table)
        calendar = read_calendar(table, options, time)
    frame = _samples(table, options) if calendar is None else _series(table, calendar, options)
    frame = _select(table, frame, options.get("columns"))
    frame.attrs = {"notes": list(dict.fromkeys(table.notes)), "source": str(source)}
    return frame


def _samples(table: Table, options: SeriesOptions) -> pd.DataFrame:
    first = next(iter(table.columns))
    labels = table.text(first)[:5]
    if table.columns[first].dtype == object and all(re.match(r"[pq]_\d", cell) for cell in labels):
        raise table.error(0, first, "loads in rows need times in the header; else turn the table")
    names = list(table.columns)
    unnamed = first in ("column_1", "Unnamed: 0") and names[1:2] not in ([], ["column_2"])
    if unnamed and all(map(str.isdigit, table.text(first))):
        table.notes.append("Dropped the first column, which numbers the rows.")
        names.remove(first)
    return _values(table, names, options, select=True)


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
    frame = _values(table, names, options, select=key is None).set_axis(index)
    frame, keys = timeline.arrange(table, frame, calendar, keys, options)
    if key:
        frame = timeline.spread(table, frame, keys, key)
        frame = _frame(table, {name: frame[name].to_numpy() for name in frame}).set_axis(
            frame.index
        )
    return timeline.order(table, frame)


def _values(
    table: Table, names: list[str], options: SeriesOptions, *, select: bool
) -> pd.DataFrame:
    """The columns that hold numbers. Only those asked for are read, so that others cannot fail."""
    required = [name for name in names if (load := _LOAD.fullmatch(name)) and (load[2] or load[3])]
    if select and "columns" in options:
        known = {name: name for name in names} | {_load_name(name): name for name in names}
        wanted = (known[find_column(table.path, name, list(known))] for name in options["columns"])
        names = required = list(dict.fromkeys(wanted))
    if table.headings is not None:
        required = names
    numbers = read_numbers(table, names, options, required=required)
    if texts := [name for name in names if name not in numbers]:
        if not numbers:
            row = int(np.argmax(table.text(texts[-1]) != ""))
            cell = quote(table.columns[texts[-1]][row])
            raise table.error(
                row, texts[-1], f"{cell} is not a number, and no column holds numbers"
            )
        table.notes.append(f"Dropped the columns of text: {listing(list(map(quote, texts)))}.")
    if not numbers:
        raise InputError(f"{table.path}: has no column of values")
    return _frame(table, numbers)


def _load_name(name: str) -> str:
    """A load column's name without unit, spelled as ``p_18``. Other names stay as they are."""
    load = _LOAD.fullmatch(name)
    if not load or not any(load.groups()[1:]):
        return name
    bus = load[2] or load[3]
    if bus and re.fullmatch(_POWER_UNIT, bus, re.I):
        return name
    return f"{load[1].lower()}_{bus}" if bus else name


def _frame(table: Table, numbers: dict[str, np.ndarray]) -> pd.DataFrame:
    """A frame of the columns, with loads under their usual names and in MW or Mvar."""
    names, converted = list(map(_load_name, numbers)), []
    for name, values in numbers.items():
        load = _LOAD.fullmatch(name)
        if (
            load
            and re.match("[pq]_", _load_name(name))
            and not re.fullmatch(rf"._{_POWER_UNIT}", name, re.I)
        ):
            unit = load[4] or load[5] or table.units.get(name, "").strip("[]() ")
            if re.fullmatch(_POWER_UNIT, unit, re.I):
                scale = _TO_MEGA[re.sub("w|var", "", unit.lower())]
                numbers[name] = values / scale
                converted += [name] * (scale != 1)
    if twice := [name for name, times in Counter(names).items() if times > 1]:
        raise InputError(f"{table.path}: two columns stand for {quote(twice[0])}")
    if converted:
        table.notes.append(f"Converted to MW or Mvar: {listing(converted)}.")
    if renamed := [
        f"{old} as {new}" for old, new in zip(numbers, names, strict=True) if old != new
    ]:
        table.notes.append(f"Read {listing(renamed, 3)}.")
    return pd.DataFrame(np.array(list(numbers.values())).T, columns=names)


def _select(table: Table, frame: pd.DataFrame, wanted: list[str] | None) -> pd.DataFrame:
    """The columns asked for, else all but the empty ones; and a note on missing values."""
    missing = frame.isna().sum()
    if wanted is not None:
        names = [find_column(table.path, _load_name(name), list(frame)) for name in wanted]
        frame = frame[list(dict.fromkeys(names))]
    else:
        # An empty load stays, or the network's own load would take its place unnoticed.
        empty = [n for n in missing.index[missing == len(frame)] if not re.match("[pq]_", n)]
        if empty:
            frame = frame.drop(columns=empty)
            table.notes.append(f"Dropped the empty columns: {listing(list(map(quote, empty)))}.")
    missing = missing[frame.columns]
    if missing.sum() == frame.size:
        raise InputError(f"{table.path}: has no values")
    if missing.any():
        names = listing(list(map(quote, missing.index[missing > 0])))
        table.notes.append(f"{count(int(missing.sum()), 'value')} missing, in {names}.")
    return frame
