"""Finding the columns of a table that tell the time, and combining them."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from dopf.io.series.layout import kind
from dopf.io.series.numbers import is_missing, read_numbers
from dopf.io.series.options import TableOptions
from dopf.io.series.stamps import (
    DAY,
    HOUR,
    HOUR_RANGE,
    SECOND,
    Stamps,
    day_number,
    empty_cells,
    month_number,
    parse_stamps,
    stamps_from_numbers,
)
from dopf.io.series.table import Table, as_text, quote, words

_PARTS = {
    "year": "year|yr|yyyy|jahr|annee|ano|anno|jaar",
    "month": "month|mo|mon|monat|mois|mes|mese|maand",
    "day": "day|dy|dd|tag|jour|dia|giorno|dag|day of month",
    "day of year": "doy|day of year|dayofyear",
    "hour": "(delivery |opr )?(hours?|hr|hh|he)( ending| end| beginning| of day)?"
    "|stunde|heure|hora|ora|uur",
    "minute": "minutes?|min|minuto|minuut",
    "second": "seconds?|sec|sekunde",
    "period": "(settlement |trading |delivery )?(period|interval)",
}
_TIME_NAME = re.compile(
    r"\b(time|date|datetime|timestamp|stamp|epoch|unix|utc|mtu|datum|zeit|zeitstempel|uhrzeit"
    r"|fecha|tijd)\b|^(t|ts|ds|dt|day|tag)$"
)
_END_NAME = re.compile(r"\b(end|ending|to|until|stop|bis|ende|fin|he)\b")
_ELAPSED = re.compile(
    r"(?:elapsed time|elapsed|time|t)(?: in)? (ms|s|sec|seconds|min|minutes|h|hours)"
)
_LONE_CLOCK = re.compile(r"\d\d?[:h]\d\d(?!.* \d+[-/.]\d+[-/.])")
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
    unused: list[str] = field(default_factory=list)
    since_midnight: np.ndarray | None = None


class _Candidates(NamedTuple):
    """The columns that may tell the time, the likeliest first."""

    dates: list[str]
    clocks: list[str]
    numbers: list[str]
    parts: dict[str, str]


def content(table: Table, name: str) -> str:
    """What a column mostly holds: "time", "number" or "text"; empty if nothing."""
    cells = table.columns[name]
    if cells.dtype.kind != "O":
        return "time" if isinstance(cells, pd.DatetimeIndex) else "number"
    spread = cells[:: len(cells) // 10 + 1]
    kinds = [found for cell in spread if (found := kind(cell))]
    named = has_time_name(name) or "hour" in _parts([name])
    if named and all(HOUR_RANGE.fullmatch(as_text(cell)) for cell in spread):
        return "time"
    for usual in ("time", "number"):
        if kinds and 2 * kinds.count(usual) >= len(kinds):
            return usual
    return "text" if kinds else ""


def has_time_name(name: str) -> bool:
    return _TIME_NAME.search(words(name)) is not None


def read_calendar(table: Table, options: TableOptions, among: list[str] | None) -> Calendar | None:
    """The time of each row, from the given columns or from those that look the part."""
    found = _candidates(table, among)
    calendar = _dated(table, found, options)
    if calendar and not calendar.stamps.of_day:
        if found.clocks:
            _add_clock(table, calendar, found.clocks[0])
        elif len(np.unique(calendar.stamps.wall)) < len(table.lines):
            _add_counters(table, calendar, found, options)
    calendar = calendar or _undated(table, found, options)
    if calendar is None:
        return None
    timed, last = found.dates + found.clocks, calendar.names[-1]
    if last in timed and "ending" in words(last).split():
        steps = np.diff(np.unique(calendar.stamps.wall))
        calendar.stamps.wall = calendar.stamps.wall - (
            int(np.median(steps)) if len(steps) else HOUR
        )
        table.notes.append(f"Moved the times in {quote(last)} to the start of each step.")
    calendar.unused = [name for name in timed if name not in calendar.names]
    return calendar


def _parts(names: list[str]) -> dict[str, str]:
    """The first of these columns for each part of a date or time."""
    parts: dict[str, str] = {}
    for name in names:
        label = re.sub(r" (utc|gmt|local|lst|[a-z]{1,2}[se]t)$", "", words(name))
        for part, pattern in _PARTS.items():
            if re.fullmatch(pattern, label):
                parts.setdefault(part, name)
    return parts


def _candidates(table: Table, among: list[str] | None) -> _Candidates:
    contents = {name: content(table, name) for name in among or table.columns}
    timed = [name for name, held in contents.items() if held == "time"]
    # Prefer the start of an interval to its end, and then UTC, which has no clock changes.
    timed.sort(key=lambda name: (bool(_END_NAME.search(words(name))), "utc" not in words(name)))
    clocks = [name for name in timed if _is_clock(table, name)]
    numbers = [name for name, held in contents.items() if held == "number"]
    return _Candidates(
        dates=[name for name in timed if name not in clocks],
        clocks=clocks,
        numbers=[name for name in numbers if among or has_time_name(name)],
        parts=_parts([name for name, held in contents.items() if held != "time"]),
    )


def _dated(table: Table, found: _Candidates, options: TableOptions) -> Calendar | None:
    """Dates from a column of text, from columns of parts, or from a column of numbers."""
    for name in found.dates[:1]:
        _require_cells(table, name)
        return Calendar(parse_stamps(table, name, options.get("day_first")), [name])
    for parts in (("year", "month", "day"), ("year", "day of year")):
        if all(part in found.parts for part in parts):
            names = [found.parts[part] for part in parts]
            return Calendar(_date_from_parts(table, names, options), names)
    for name in found.numbers:
        values = _numbers(table, name, options)
        known = ~np.isnan(values)
        dated_rows = Table(table.path, {}, table.lines[known], table.place, notes=table.notes)
        if known.any() and (stamps := stamps_from_numbers(dated_rows, name, values[known])):
            _require_cells(table, name)
            return Calendar(stamps, [name])
    return None


def _require_cells(table: Table, name: str) -> None:
    """Drop rows that are empty, and refuse those that lack only their time."""
    empty = empty_cells(table, name)
    for row in np.flatnonzero(empty):
        if not all(is_missing(cells[row]) for cells in table.columns.values()):
            raise table.error(int(row), name, "the row has values but no time")
    table.drop(empty, "without time or values")


def _is_clock(table: Table, name: str) -> bool:
    first = next((as_text(cell) for cell in table.columns[name] if not is_missing(cell)), "")
    return bool(HOUR_RANGE.fullmatch(first) or _LONE_CLOCK.match(first))


def _numbers(table: Table, name: str, options: TableOptions) -> np.ndarray:
    return read_numbers(table, [name], options | {"missing": []}, required=[name])[name]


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
    _require_cells(table, names[0])
    if len(names) == 3 and content(table, names[1]) == "text":
        codes, months = pd.factorize(table.text(names[1]))
        numbers = [month_number(month) or month for month in months]
        table.columns[names[1]] = np.array(numbers, dtype=object)[codes]
    fields = np.column_stack([_counts(table, name, options, 9999) for name in names]).astype(int)
    codes, _ = pd.factorize(fields @ [10**8, 10**4, 1][-len(names) :])
    days = []
    for row in np.unique(codes, return_index=True)[1]:
        year, *rest = fields[row].tolist()
        day = day_number(year, *rest) if len(rest) == 2 else day_number(year, 1, 1)
        if day is None or not 1 <= rest[0] <= 366:
            raise table.error(row, names[-1], f"{'-'.join(map(str, fields[row]))} is no valid date")
        days.append(day + (rest[0] - 1 if len(rest) == 1 else 0))
    return Stamps.unzoned(np.array(days, dtype=np.int64)[codes] * DAY)


def _add_clock(table: Table, calendar: Calendar, name: str) -> None:
    """Add a column of times of day to the dates."""
    if (empty := empty_cells(table, name)).any():
        raise table.error(int(empty.argmax()), name, "the row has a date but no time")
    dates, clock = calendar.stamps, parse_stamps(table, name, None)
    # The last row of a day may say 00:00 for 24:00.
    next_day = np.diff(dates.wall)
    is_last = np.append(False, next_day == 0) & np.append(next_day > 0, True)
    wraps = is_last & (clock.wall == 0) & (np.roll(clock.wall, 1) >= 18 * HOUR)
    dates.wall = dates.wall + clock.wall + wraps * DAY
    dates.zones = np.where(clock.zones != "", clock.zones, dates.zones)
    calendar.names.append(name)


def _add_counters(
    table: Table, calendar: Calendar, found: _Candidates, options: TableOptions
) -> None:
    """Add columns of hours, minutes and seconds, or of numbered periods, to the dates."""
    parts = found.parts
    plain = [name for name in found.numbers if words(name) in ("time", "uhrzeit")]
    plain = [name for name in plain if name not in calendar.names]
    name = parts.get("hour") or parts.get("period") or next(iter(plain), None)
    if name is None:
        return
    calendar.names.append(name)
    values = _counts(table, name, options, 2400)
    counted = False
    if values.max() > 300 and (values % 100 < 60).all():  # 1345 for 13:45
        seconds = (values // 100 * 60 + values % 100) * 60
    elif name in plain and _is_dotted_clock(values):
        seconds = values // 1 * 3600 + values % 1 * 6000
    elif name in plain and values.max() < 1:  # A spreadsheet's share of a day
        seconds = values * 86400
    elif name == parts.get("hour") or (name in plain and values.max() <= 25):
        values = _counts(table, name, options, 25)
        counted = values.min() >= 1 and bool(values.max() >= 24 or _END_NAME.search(words(name)))
        seconds = (values - counted) * 3600
        if counted:
            table.notes.append(f"Took hour 1 in {quote(name)} to start at midnight.")
    else:
        seconds, counted = _periods(table, name, values), True
    offset = np.round(seconds).astype(np.int64) * SECOND
    if name == parts.get("hour"):
        offset += _within_hour(table, calendar, parts, options)
    calendar.stamps.wall = calendar.stamps.wall + offset
    calendar.since_midnight = offset if counted else None


def _is_dotted_clock(values: np.ndarray) -> bool:
    """Whether 13.30 is half past one. Decimal hours would show .25, .5 and .75."""
    minutes = set(np.round(values % 1 * 100, 6))
    return values.max() <= 24 and minutes <= set(range(60)) and not minutes <= {0, 25, 50}


def _within_hour(
    table: Table, calendar: Calendar, parts: dict[str, str], options: TableOptions
) -> np.ndarray:
    """What minutes and seconds, or numbered parts of an hour, add to it."""
    seconds = np.zeros(len(table.lines))
    if "minute" in parts:
        for part, size in (("minute", 60), ("second", 1)):
            if part in parts:
                seconds += size * _counts(table, parts[part], options, 60)
                calendar.names.append(parts[part])
    elif "period" in parts and content(table, parts["period"]) == "number":
        periods = _numbers(table, parts["period"], options)
        if periods.min() == 1 and periods.max() in (4, 12):
            seconds = (periods - 1) * 3600 / periods.max()
            calendar.names.append(parts["period"])
    return np.round(seconds * 1000).astype(np.int64) * 10**6


def _periods(table: Table, name: str, values: np.ndarray) -> np.ndarray:
    """The second at which each numbered period starts in its day, which may have 23 to 25 hours."""
    first = min(int(values.min()), 1)
    for per_hour in (1, 2, 4, 6, 12):
        if 23 * per_hour <= values.max() + 1 - first <= 25 * per_hour:
            table.notes.append(f"Took {quote(name)} to count steps of {60 // per_hour} min.")
            return (values - first) * (3600 // per_hour)
    cause = "the length of a period is not clear; write times of day instead"
    raise table.error(int(values.argmax()), name, cause)


def _undated(table: Table, found: _Candidates, options: TableOptions) -> Calendar | None:
    """Times of day, or elapsed time in a stated unit."""
    for name in found.clocks[:1]:
        _require_cells(table, name)
        stamps = parse_stamps(table, name, None)
        if table.headings is None:
            stamps.wall = run_past_midnight(stamps.wall)
        return Calendar(stamps, [name])
    for name in found.numbers or list(table.columns)[:1]:
        if unit := _ELAPSED.fullmatch(words(f"{name} {table.units.get(name, '')}")):
            _require_cells(table, name)
            scale = _UNITS.get(unit[1]) or _UNITS[unit[1][0]]
            micro = np.round(_counts(table, name, options, 10**18 // scale) * (scale / 1000))
            return Calendar(Stamps.unzoned(micro.astype(np.int64) * 1000, dated=False), [name])
    return None


def run_past_midnight(clock: np.ndarray) -> np.ndarray:
    """Times of day in order, with a day added each time that they start over."""
    return clock + DAY * np.cumsum(np.diff(clock, prepend=clock[0]) <= -DAY // 2)
