"""Finding the columns of a table that tell the time, and combining them."""

import re
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dopf.errors import InputError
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
    label_of,
    month_number,
    parse_stamps,
    stamps_from_numbers,
)
from dopf.io.series.steps import names_end, names_start, nominal_year
from dopf.io.series.table import Table, as_text, is_key, quote, words
from dopf.io.series.zones import is_zone

ACROSS = "time of column"
"""The column that holds the header's times, once a wide table has been stacked."""

_PARTS = {
    "year": "year|yr|yyyy|jahr|annee|ano|anno|jaar|ar|aar|vuosi",
    "month": "month|mo|mon|monat|mois|mes|mese|maand|manad|maned|kuukausi",
    "day": "day|dy|dd|tag|jour|dia|giorno|dag|paiva|day of month",
    "day of year": "doy|day of year|dayofyear",
    "hour": "(delivery |opr )?(hours?|hr|hh|he)( ending| end| beginning| of day)?"
    "|stunde|heure|hora|ora|uur|timme|tunti",
    "minute": "minutes?|min|minuto|minuut",
    "second": "seconds?|sec|sekunde",
    "period": "(settlement |trading |delivery )?(period|interval)",
}
_TIME_NAME = re.compile(
    r"\b(time|date|datetime|timestamp|stamp|epoch|unix|utc|mtu|datum|zeit|zeitstempel|uhrzeit"
    r"|fecha|tijd)\b|^(t|ts|ds|dt|day|tag)$"
)
_NO_YEAR = re.compile(
    r"(\d\d?([-/.])\d\d?|[^\W\d]{3,9}\.? \d\d?|\d\d?\.?[- ]?[^\W\d]{3,9})\.?,? (\d\d?:\d\d.*)"
)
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
        zone_inferred: Whether only the order of the rows told a repeated hour's runs apart.
    """

    stamps: Stamps
    names: list[str]
    unused: list[str] = field(default_factory=list)
    since_midnight: np.ndarray | None = None
    zone_inferred: bool = False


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
    named = has_time_name(name) or "hour" in parts_of([name])
    if named and all(HOUR_RANGE.fullmatch(as_text(cell)) for cell in spread):
        return "time"
    for usual in ("time", "number"):
        if kinds and 2 * kinds.count(usual) >= len(kinds):
            return usual
    return "text" if kinds else ""


def is_whole(table: Table, name: str) -> bool:
    """Whether a column holds only whole numbers without a sign, where it holds anything."""
    cells = table.columns[name]
    spread = map(as_text, cells[:: len(cells) // 10 + 1])
    if not all(cell.isdigit() or not cell for cell in spread):
        return False
    return all(cell.isdigit() or not cell for cell in table.codes(name)[1])


def has_time_name(name: str) -> bool:
    return _TIME_NAME.search(words(name)) is not None


def read_calendar(table: Table, options: TableOptions, among: list[str] | None) -> Calendar | None:
    """The time of each row, from the given columns or from those that look the part."""
    yearless = [name for name in among or table.columns if _add_year(table, name)]
    found = _candidates(table, among)
    calendar = _dated(table, found, options)
    if calendar is None and (calendar := _without_year(table, found, options)):
        yearless = calendar.names[:1]
    if calendar and not calendar.stamps.of_day:
        if found.clocks:
            _add_clock(table, calendar, found.clocks[0])
        elif len(pd.unique(calendar.stamps.wall)) < len(table.lines):
            _add_counters(table, calendar, found, options)
    calendar = calendar or _undated(table, found, options)
    if calendar is None:
        return None
    if calendar.names[0] in yearless:
        _run_past_new_year(table, calendar.stamps)
    calendar.unused = [name for name in found.dates + found.clocks if name not in calendar.names]
    return calendar


def parts_of(names: list[str]) -> dict[str, str]:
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
    timed.sort(key=lambda name: (names_end(name), "utc" not in words(name)))
    clocks = [name for name in timed if _is_clock(table, name)]
    numbers = [name for name, held in contents.items() if held == "number"]
    dates = [name for name in timed if name not in clocks]
    parts = parts_of([name for name, held in contents.items() if held != "time"])
    if len(dates) == 2 and not clocks and _ends_in_utc(*dates):
        dates.reverse()
    if len(dates) > 1 and not clocks and not parts:  # The export's own date is in every row.
        fixed = [name for name in dates if len(pd.unique(table.columns[name])) == 1]
        if any(name not in fixed and not names_end(name) for name in dates):
            dates.sort(key=fixed.__contains__)
    zoned = [name for name in numbers if is_zone(name) and is_whole(table, name)]
    numbers = [name for name in numbers if among or has_time_name(name) or name in zoned]
    return _Candidates(dates, clocks, numbers, parts)


def _ends_in_utc(first: str, second: str) -> bool:
    """Whether the second column holds ends in UTC, and the first may hold them in local time."""
    utc = [re.search(r"\b(utc|gmt)\b", words(name)) is not None for name in (first, second)]
    return utc == [False, True] and names_end(second) and not names_start(first)


def _add_year(table: Table, name: str) -> bool:
    """Write a nominal year into times such as ``Jan 1, 13:00``, if the column holds such."""
    cells = table.columns[name]
    if cells.dtype.kind != "O" or not _NO_YEAR.fullmatch(" ".join(as_text(cells[0]).split())):
        return False
    codes, texts = table.codes(name)
    matches = [_NO_YEAR.fullmatch(text) for text in texts]
    dates = {match[1] for match in matches if match}
    leap = any(re.fullmatch(r"(?i)29\W*(0?2|f\D+)|(0?2|f\D+)\W29", date) for date in dates)
    for at, match in enumerate(matches):
        if match:
            texts[at] = f"{match[1]}{match[2] or ' '}{nominal_year(leap=leap)} {match[3]}"
    if kind(texts[0]) != "time":
        return False
    table.columns[name] = texts[codes]
    return True


def _without_year(table: Table, found: _Candidates, options: TableOptions) -> Calendar | None:
    """Dates from a month and a day, if the rows follow the calendar. Else they are samples."""
    names = [found.parts.get(part, "") for part in ("month", "day")]
    if not all(names) or content(table, names[1]) != "number":
        return None
    telling = [*found.parts.values(), *found.clocks, *found.numbers, *filter(is_key, table.columns)]
    rows = pd.DataFrame({name: table.codes(name)[0] for name in telling})
    days = rows[names].diff().any(axis=1).sum() + 1
    if rows.duplicated().mean() > 0.01 or any(empty_cells(table, name).any() for name in names):
        return None
    try:
        stamps = _date_from_parts(table, names, options)
    except InputError:
        return None
    spans = np.abs(np.diff(stamps.wall))
    if np.sum(spans > DAY) > max(0.1 * days, 1 if days > 3 else 0) and days > 0.5 * len(rows):
        return None
    return Calendar(stamps, names)


def _run_past_new_year(table: Table, stamps: Stamps) -> None:
    """Put the months that follow December in the next year, unless the rows start over."""
    wall = stamps.wall
    year = pd.Timestamp(wall.min()).year
    if (np.diff(wall) < -360 * DAY).any():
        later = wall < wall[0]
        stamps.wall = wall + DAY * (365 * later if year % 4 else -366 * (~later & later.any()))
    table.notes.append(f"The times have no year, so they were put in {year}.")


def _dated(table: Table, found: _Candidates, options: TableOptions) -> Calendar | None:
    """Dates from a column of text, from columns of parts, or from a column of numbers."""
    for name in found.dates[:1]:
        _require_cells(table, name)
        return Calendar(parse_stamps(table, name, options.get("day_first")), [name])
    for parts in (("year", "month", "day"), ("year", "day of year")):
        if all(part in found.parts for part in parts):
            names = [found.parts[part] for part in parts]
            _require_cells(table, names[0])
            stamps = _date_from_parts(table, names[1:], options, names[0])
            return Calendar(stamps, names)
    for name in (name for name in found.numbers if has_time_name(name) or not is_zone(name)):
        values = _numbers(table, name, options)
        known = ~np.isnan(values)
        dated_rows = Table(table.path, {}, table.lines[known], table.place, notes=table.notes)
        if known.any() and (read := stamps_from_numbers(dated_rows, name, values[known])):
            _require_cells(table, name)
            return Calendar(read, [name])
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


def _date_from_parts(
    table: Table, names: list[str], options: TableOptions, years: str | None = None
) -> Stamps:
    """Dates from a month and a day, or a day of the year; in a nominal year without `years`."""
    if len(names) == 2 and content(table, names[0]) == "text":
        codes, months = table.codes(names[0])
        numbers = [month_number(month) or month for month in months]
        table = replace(table, columns=table.columns | {names[0]: np.array(numbers, object)[codes]})
    columns = [_counts(table, name, options, 9999) for name in filter(None, [years, *names])]
    if not years:
        leap = bool(np.any((columns[0] == 2) & (columns[1] == 29)))
        columns.insert(0, np.full(len(table.lines), nominal_year(leap=leap)))
    fields = np.column_stack(columns).astype(int)
    codes, _ = pd.factorize(fields @ [10**8, 10**4, 1][-len(columns) :])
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
    dates, clock = calendar.stamps, _clock(table, name)
    if name != ACROSS:
        clock.wall = clock.wall + DAY * _closes_day(table, dates.wall, clock.wall)
        clock.label = clock.label or label_of(clock.wall)
    clock.add_zones(dates.zones)
    dates.wall, dates.zones, dates.label = dates.wall + clock.wall, clock.zones, clock.label
    dates.of_day = True
    calendar.names.append(name)


def _clock(table: Table, name: str, *, running: bool = False) -> Stamps:
    """Times of day. Those across the top, or `running` down the rows, go on past midnight."""
    stamps = parse_stamps(table, name, None)
    if running or name == ACROSS:
        width = int(np.sum(table.lines == table.lines[0])) if name == ACROSS else len(table.lines)
        row = stamps.wall[:width]
        row = row + DAY * np.cumsum(np.diff(row, prepend=row[0]) <= -DAY // 2)
        stamps.wall = np.tile(row, len(table.lines) // width)
        if not stamps.label and width > 1 and row[1] == 2 * row[0]:
            stamps.label = label_of(row)
    return stamps


def _closes_day(table: Table, dates: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """The rows that say 00:00 for 24:00: they follow the evening of their own date."""
    way = -1 if np.sum(np.diff(clock) < 0) > np.sum(np.diff(clock) > 0) + 1 else 1
    dates, clock = dates[::way], clock[::way]
    new = np.append(True, (np.diff(dates) != 0) | (np.diff(clock) != 0))  # Series share a time.
    dates, clock = dates[new], clock[new]
    closes = (clock == 0) & np.append(False, (np.diff(dates) == 0) & (clock[:-1] >= 18 * HOUR))
    if table.headings is not None or not np.array_equal(closes, clock == 0):
        closes &= np.append(np.diff(dates) > 0, True)  # Else the next series starts its day.
    return closes[np.cumsum(new) - 1][::way]


def _add_counters(
    table: Table, calendar: Calendar, found: _Candidates, options: TableOptions
) -> None:
    """Add columns of hours, minutes and seconds, or of numbered periods, to the dates."""
    parts = found.parts
    plain = [name for name in found.numbers if words(name) in ("time", "uhrzeit") or is_zone(name)]
    plain = [name for name in plain if name not in calendar.names]
    name = parts.get("hour") or parts.get("period") or next(iter(plain), None)
    if name is None:
        return
    calendar.names.append(name)
    values = _counts(table, name, options, 2400)
    counted = False
    if (
        values.max() > (25 if is_zone(name) else 300) and (values % 100 < 60).all()
    ):  # 1345 for 13:45
        seconds = (values // 100 * 60 + values % 100) * 60
    elif name in plain and _is_dotted_clock(values):
        seconds = values // 1 * 3600 + values % 1 * 6000
    elif name in plain and values.max() < 1:  # A spreadsheet's share of a day
        seconds = values * 86400
    elif name == parts.get("hour") or (name in plain and values.max() <= 25):
        values = _counts(table, name, options, 25)
        counted = values.min() >= 1 and bool(values.max() >= 24 or names_end(name))
        seconds = (values - counted) * 3600
        if counted:
            table.notes.append(f"Took hour 1 in {quote(name)} to start at midnight.")
    else:
        seconds, counted = _periods(table, name, values), True
    offset = np.round(seconds).astype(np.int64) * SECOND
    if name == parts.get("hour"):
        offset += _within_hour(table, calendar, parts, options)
    calendar.stamps.wall = calendar.stamps.wall + offset
    calendar.stamps.label, calendar.stamps.of_day = "start" if counted else label_of(offset), True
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
        return Calendar(_clock(table, name, running=True), [name])
    for name in [n for n in found.numbers if not is_zone(n)] or list(table.columns)[:1]:
        if unit := _ELAPSED.fullmatch(words(f"{name} {table.units.get(name, '')}")):
            _require_cells(table, name)
            scale = _UNITS.get(unit[1]) or _UNITS[unit[1][0]]
            micro = np.round(_counts(table, name, options, 10**18 // scale) * (scale / 1000))
            return Calendar(Stamps.unzoned(micro.astype(np.int64) * 1000, dated=False), [name])
    return None
