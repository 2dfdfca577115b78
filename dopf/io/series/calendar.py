"""Finding the columns of a table that tell the time, and combining them."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dopf.errors import InputError, listing
from dopf.io.series.numbers import is_missing, looks_numeric, read_numbers
from dopf.io.series.options import TableOptions
from dopf.io.series.stamps import (
    DAY,
    HOUR,
    SECOND,
    Stamps,
    day_number,
    empty_cells,
    looks_like_time,
    month_number,
    parse_stamps,
    stamps_from_numbers,
)
from dopf.io.series.table import Table, as_text, find_column, quote, words

_PARTS = {
    "year": "year|yr|yyyy|jahr|annee|ano|anno|jaar",
    "month": "month|mo|mon|monat|mois|mes|mese|maand",
    "day": "day|dy|dd|tag|jour|dia|giorno|dag|day of month",
    "day of year": "doy|day of year|dayofyear",
    "hour": "(delivery |opr )?(hours?|hr|hh|he)( ending| end| beginning| of day)?"
    "|stunde|heure|hora|ora|uur",
    "minute": "minutes?|min|minuto|minuut",
    "second": "seconds?|sec|sekunde",
    "period": "(settlement |trading )?(period|interval)",
}
_TIME_NAME = re.compile(
    r"\b(time|date|datetime|timestamp|stamp|epoch|unix|utc|mtu|datum|zeit|zeitstempel|uhrzeit"
    r"|fecha|tijd)\b|^(t|ts|ds|dt|day|tag)$"
)
_END_NAME = re.compile(r"\b(end|ending|to|until|stop|bis|ende|fin|he)\b")
_ELAPSED = re.compile(
    r"(?:elapsed time|elapsed|time|t)(?: in)? (ms|s|sec|seconds|min|minutes|h|hours)"
)
_UNITS = {"ms": SECOND // 1000, "s": SECOND, "m": 60 * SECOND, "h": HOUR}


@dataclass
class Calendar:
    """The times of a table's rows.

    Attributes:
        names: The columns that they were read from.
        unused: Other columns that hold times.
        since_midnight: The part of each time that is counted from midnight rather than read off
            a clock. The two differ on the days of a clock change.
    """

    stamps: Stamps
    names: list[str]
    unused: list[str]
    since_midnight: np.ndarray | None = None


def content(table: Table, name: str) -> str:
    """What a column mostly holds: "time", "number" or "text"; empty if nothing."""
    cells = table.columns[name]
    if cells.dtype.kind != "O":
        return "time" if isinstance(cells, pd.DatetimeIndex) else "number"
    sample = [as_text(cell) for cell in cells[:: len(cells) // 20 + 1] if not is_missing(cell)]
    if sample and sum(map(looks_like_time, sample)) * 2 >= len(sample):
        return "time"
    if sample and all(re.fullmatch(r"[012]?\d ?[-\u2013] ?[012]?\d", text) for text in sample):
        return "time"
    return (
        sample and ("number" if sum(map(looks_numeric, sample)) * 2 >= len(sample) else "text")
    ) or ""


def read_calendar(
    table: Table, options: TableOptions, wanted: str | list[str] | None
) -> Calendar | None:
    """The time of each row, from the columns `wanted` or from those that look the part."""
    names = list(table.columns)
    if wanted is not None:
        given = [wanted] if isinstance(wanted, str) else wanted
        names = [find_column(table.path, name, names) for name in given]
    contents = {name: content(table, name) for name in names}
    parts: dict[str, str] = {}
    for name in names:
        label = re.sub(r" (utc|gmt|local|lst|[a-z]{1,2}[se]t)$", "", words(name))
        for part, pattern in _PARTS.items():
            if re.fullmatch(pattern, label) and contents[name] != "time":
                parts.setdefault(part, name)
    timed = [name for name in names if contents[name] == "time"]
    named = [
        name
        for name in names
        if name not in timed
        and (_TIME_NAME.search(words(name)) or (wanted and name not in parts.values()))
    ]
    # Prefer the start of an interval to its end, and then UTC, which has no clock changes.
    timed.sort(key=lambda name: (bool(_END_NAME.search(words(name))), "utc" not in words(name)))
    clocks = [name for name in timed if _is_clock(table, name)]
    dates = [name for name in timed if name not in clocks]
    numeric = [name for name in named if contents[name] == "number"]
    day_first = options.get("day_first")

    stamps, used = None, []
    if dates:
        used = dates[:1]
        require_cells(table, used[0])
        stamps = parse_stamps(table, used[0], day_first)
    elif "year" in parts and ({"month", "day"} <= set(parts) or "day of year" in parts):
        keys = (
            ["year", "month", "day"] if {"month", "day"} <= set(parts) else ["year", "day of year"]
        )
        used = [parts[key] for key in keys]
        stamps = _date_from_parts(table, used, options)
    else:
        for name in numeric:
            values = _numbers(table, name, options)
            known = values[~np.isnan(values)]
            if len(known) and _is_date(table, name, known):
                require_cells(table, name)
                stamps, used = (
                    stamps_from_numbers(table, name, _numbers(table, name, options)),
                    [name],
                )
                break

    calendar = Calendar(stamps, used, []) if stamps else None
    if calendar and not calendar.stamps.of_day:
        rest = [name for name in numeric if name not in used and words(name) in ("time", "uhrzeit")]
        _add_time_of_day(table, calendar, clocks, parts, rest, options)
    calendar = calendar or _undated(table, clocks, numeric, options)
    if calendar is None:
        _refuse_unread(table, [name for name in named if contents[name] == "text"], wanted)
        return None
    if "ending" in words(calendar.names[-1]).split() and calendar.names[-1] in timed:
        steps = np.diff(np.unique(calendar.stamps.wall))
        calendar.stamps.wall -= int(np.median(steps)) if len(steps) else HOUR
        table.notes.append(f"Moved the times in {quote(calendar.names[-1])} to each step's start.")
    calendar.unused = [name for name in timed if name not in calendar.names]
    return calendar


def require_cells(table: Table, name: str) -> None:
    """Drop rows that are empty, and refuse those that lack only their time."""
    empty = empty_cells(table, name)
    for row in np.flatnonzero(empty):
        if not all(is_missing(cells[row]) for cells in table.columns.values()):
            raise table.error(int(row), name, "the row has values but no time")
    table.drop(empty, "without time or values")


def _is_clock(table: Table, name: str) -> bool:
    first = next(
        (text for cell in table.columns[name] if not is_missing(text := as_text(cell))), ""
    )
    return (
        re.match(r"\d\d?([:h]\d\d(?!\S* \d+[-/.]\d+[-/.])| ?[-\u2013] ?\d\d?$)", first) is not None
    )


def _is_date(table: Table, name: str, values: np.ndarray) -> bool:
    scratch = Table(table.path, {}, table.lines[~empty_cells(table, name)], table.place)
    return stamps_from_numbers(scratch, name, values) is not None


def _numbers(table: Table, name: str, options: TableOptions) -> np.ndarray:
    return read_numbers(
        table,
        [name],
        {"decimal": options["decimal"]} if "decimal" in options else {},
        required=[name],
    )[name]


def _counts(table: Table, name: str, options: TableOptions, most: int) -> np.ndarray:
    """A column of numbers from zero to `most`."""
    values = _numbers(table, name, options)
    wrong = ~((values >= 0) & (values <= most))
    if wrong.any():
        row = int(wrong.argmax())
        cell = quote(table.columns[name][row])
        raise table.error(row, name, f"{cell} is not a number from 0 to {most}")
    return values


def _date_from_parts(table: Table, names: list[str], options: TableOptions) -> Stamps:
    require_cells(table, names[0])
    if len(names) == 3 and content(table, names[1]) == "text":
        codes, months = pd.factorize(table.text(names[1]))
        numbers = [month_number(month) or month for month in months]
        table.columns[names[1]] = np.array(numbers, dtype=object)[codes]
    fields = np.column_stack([_counts(table, name, options, 9999) for name in names]).astype(int)
    codes, distinct = pd.factorize(fields @ [10**8, 10**4, 1][-len(names) :])
    days = []
    for row in np.unique(codes, return_index=True)[1]:
        year, *rest = fields[row].tolist()
        day = day_number(year, *rest) if len(rest) == 2 else day_number(year, 1, 1)
        if day is None or not 1 <= rest[0] <= 366:
            raise table.error(row, names[-1], f"{'-'.join(map(str, fields[row]))} is no valid date")
        days.append(day + (rest[0] - 1 if len(rest) == 1 else 0))
    return Stamps.unzoned(np.array(days, dtype=np.int64)[codes] * DAY)


def _add_time_of_day(
    table: Table,
    calendar: Calendar,
    clocks: list[str],
    parts: dict[str, str],
    numeric: list[str],
    options: TableOptions,
) -> None:
    """Add a column of clock times, or of hours, minutes or periods, to the dates."""
    stamps = calendar.stamps
    counter = parts.get("hour") or parts.get("period") or next(iter(numeric), None)
    if clocks:
        if (empty := empty_cells(table, clocks[0])).any():
            raise table.error(int(empty.argmax()), clocks[0], "the row has a date but no time")
        clock = parse_stamps(table, clocks[0], None)
        # A day's rows may end on 00:00, meaning 24:00.
        wraps = (np.diff(stamps.wall) == 0) & (np.diff(clock.wall) <= -DAY * 3 // 4)
        wraps = (
            np.append(False, wraps) & (clock.wall == 0) & np.append(np.diff(stamps.wall) > 0, True)
        )
        stamps.wall = stamps.wall + clock.wall + wraps * DAY
        stamps.zones = np.where(clock.zones != "", clock.zones, stamps.zones)
        calendar.names.append(clocks[0])
    elif counter and len(np.unique(stamps.wall)) < len(stamps.wall):
        values = _counts(table, counter, options, 2400)
        is_hour = counter == parts.get("hour")
        if values.max() > 300 and not (
            counter == parts.get("period") or (values % 100 >= 60).any()
        ):
            offset = (values // 100 * 60 + values % 100) * 60 * SECOND
        elif counter in numeric and values.max() < 1:
            offset = np.round(values * 86400) * SECOND
        elif is_hour or (counter in numeric and values.max() <= 25):
            values = _counts(table, counter, options, 25)
            ending = _END_NAME.search(words(counter)) or values.max() >= 24
            if values.min() >= 1 and ending:
                values = values - 1
                table.notes.append(f"Took hour 1 in {quote(counter)} to start at midnight.")
                calendar.since_midnight = np.round(values * 3600).astype(np.int64) * SECOND
            offset = np.round(values * 3600) * SECOND
        else:
            offset = _periods(table, counter, values)
            calendar.since_midnight = offset
        stamps.wall = stamps.wall + offset.astype(np.int64)
        calendar.names.append(counter)
        for part, unit in (("minute", 60), ("second", 1)):
            if not is_hour or part not in parts:
                break
            seconds = np.round(_counts(table, parts[part], options, 60) * unit * 1000)
            stamps.wall = stamps.wall + seconds.astype(np.int64) * 10**6
            calendar.names.append(parts[part])
            calendar.since_midnight = None


def _periods(table: Table, name: str, values: np.ndarray) -> np.ndarray:
    """The start of each numbered period of a day, which may have 23 to 25 hours."""
    first = min(int(values.min()), 1)
    for per_hour in (1, 2, 4, 6, 12):
        if 23 * per_hour <= values.max() + 1 - first <= 25 * per_hour:
            table.notes.append(f"Took {quote(name)} to count steps of {60 // per_hour} min.")
            return (values - first).astype(np.int64) * (HOUR // per_hour)
    cause = "the length of a period is not clear; write times of day instead"
    raise table.error(int(values.argmax()), name, cause)


def _undated(
    table: Table, clocks: list[str], numeric: list[str], options: TableOptions
) -> Calendar | None:
    """Times of day, or elapsed time in a stated unit."""
    if clocks:
        require_cells(table, clocks[0])
        stamps = parse_stamps(table, clocks[0], None)
        stamps.wall = run_past_midnight(stamps.wall)
        return Calendar(stamps, clocks[:1], [])
    for name in numeric or list(table.columns)[:1]:
        if unit := _ELAPSED.fullmatch(words(f"{name} {table.units.get(name, '')}")):
            require_cells(table, name)
            scale = _UNITS.get(unit[1]) or _UNITS[unit[1][0]]
            micro = np.round(_counts(table, name, options, 10**18 // scale) * (scale / 1000))
            return Calendar(Stamps.unzoned(micro.astype(np.int64) * 1000, dated=False), [name], [])
    return None


def run_past_midnight(clock: np.ndarray) -> np.ndarray:
    """Times of day in order, with a day added each time that they start over."""
    return clock + DAY * np.cumsum(np.diff(clock, prepend=clock[0]) <= -DAY // 2)


def _refuse_unread(table: Table, texts: list[str], wanted: str | list[str] | None) -> None:
    """A time column that cannot be read must not turn a series into independent samples."""
    for name in texts:
        row = int(np.argmin(empty_cells(table, name)))
        if wanted or re.search(r"\d", as_text(table.columns[name][row])):
            raise table.error(
                row,
                name,
                f"{quote(table.columns[name][row])} is not a date or a time; write it like "
                "2024-01-31 13:45, or set the option `time` to false",
            )
    if wanted:
        names = [wanted] if isinstance(wanted, str) else wanted
        raise InputError(
            f"{table.path}: the option `time` names {listing(list(map(quote, names)))}, "
            "which holds no dates or times"
        )
