"""Parsing dates and times of day, in the spellings that exports use."""

import datetime as dt
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dopf.errors import InputError
from dopf.io.series.numbers import is_missing
from dopf.io.series.table import Table, quote, words

SECOND = 10**9
HOUR = 3600 * SECOND
DAY = 24 * HOUR

_MONTHS = (
    "january januar janvier enero gennaio januari janeiro janner",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_WORD = r"[^\W\d_]"
_DATE = (
    r"\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{1,4}\.?|\d{4}年\d{1,2}月\d{1,2}日|(?:19|20)\d{6}"
    rf"|\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?{_WORD}{{3,9}}\.?[-/ ,]{{0,2}}(?:\d{{4}}|\d\d)"
    rf"|{_WORD}{{3,9}}\.?[-/ ]\d{{1,2}}(?:st|nd|rd|th)?(?:, ?|[-/ ])(?:\d{{4}}|\d\d)"
    rf"|\d{{4}}[-/]\d\d(?![-/\d])|{_WORD}{{3,9}}[- ]\d{{4}}"
)
_HALF = r"(?: ?[ap]\.?m\b\.?)?"
_CLOCK = rf"\d{{1,2}}[:h]\d\d(?::\d\d(?:[.,]\d+)?)?{_HALF}"
_ANY_CLOCK = rf"{_CLOCK}|\d{{1,2}}\.\d\d(?:\.\d\d)?|\d{{6}}|\d{{4}}|\d{{1,2}}{_HALF}"
_ZONE = rf"(?:UTC|GMT)? ?[-+]\d{{1,2}}(?::?\d\d)?|\(?[A-Z]{{1,5}}\)?|\[?{_WORD}+/[\w/]+\]?"
_STAMP = re.compile(
    rf"(?:{_WORD}{{2,10}}\.?,? )??(?:(?P<date>{_DATE})(?:(?:[T_:]|,? | - | at )"
    rf"(?P<clock>{_ANY_CLOCK}))?|(?P<lone>{_CLOCK})(?:,? (?P<after>{_DATE}))?)(?: Uhr)?"
    rf"(?: ?(?P<zone>{_ZONE}))??"
    rf"(?P<end>(?: (?:-|\u2013|to|bis) |\u2013|/|-(?=\d+[-/.]\d+[-/.]))\d.*)?",
    re.I,
)
_CTIME = re.compile(r"(\w{3} \d\d?) (\d\d:\d\d:\d\d(?: [A-Z]{3,4})?) (\d{4})$")
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?P<zone>Z|\+00:00)?)?")
HOUR_RANGE = re.compile(r"(\d\d?)\s?[-\u2013]\s?\d\d?")


@dataclass
class Stamps:
    """Times as the file writes them, before any time zone is applied.

    Attributes:
        wall: Nanoseconds since 1970 on the file's clock, or since midnight if not `dated`.
        zones: The offset or zone written with each time, or empty.
        dated: Whether there is a date, not just a time of day.
        of_day: Whether there is a time of day, not just a date.
        label: "start" or "end", if the cells show which of them a time is of its step.
    """

    wall: np.ndarray
    zones: pd.Categorical
    dated: bool = True
    of_day: bool = True
    label: str = ""

    @classmethod
    def unzoned(cls, wall: np.ndarray, *, dated: bool = True, zone: str = "") -> "Stamps":
        zones = pd.Categorical.from_codes(np.zeros(len(wall), dtype=np.int8), [zone])
        return cls(wall, zones, dated, bool((wall % DAY).any()))

    def add_zones(self, zones: pd.Categorical) -> None:
        """Give these zones to the times that have none."""
        if not any(self.zones.categories):
            self.zones = zones
        elif any(zones.categories):
            self.zones = pd.Categorical(np.where(self.zones == "", zones, self.zones))


def label_of(clock: np.ndarray) -> str:
    """Times of day that have 24:00 in place of 00:00 are the ends of their steps."""
    return "end" if clock.max() == DAY and clock.min() > 0 else ""


def looks_like_time(text: str) -> bool:
    """Whether a cell is a date or a time of day, and not also a number."""
    match = _match(text)
    if match is None or text.isdigit() or re.fullmatch(r"\d{1,3}(\.\d{3})+", text):
        return False
    return all(map(month_number, re.findall(rf"{_WORD}{{3,}}", match["date"] or "")))


def month_number(name: str) -> int | None:
    """The number of a month by its name or abbreviation, in several languages."""
    name = words(name)
    found = [n for n, month in enumerate(_MONTHS, 1) if f" {name}" in f" {month}"]
    return found[0] if len(found) == 1 and len(name) > 2 else None


def _match(text: str) -> re.Match[str] | None:
    if len(text) > 100:
        return None
    text = " ".join(text.split())
    return _STAMP.fullmatch(_CTIME.sub(r"\1 \3 \2", text) if text[:1].isalpha() else text)


def parse_stamps(table: Table, name: str, day_first: bool | None) -> Stamps:
    """The times in a column without empty cells. An interval stands for its start."""
    cells = table.columns[name]
    if isinstance(cells, pd.DatetimeIndex):
        if cells.min().year < 1700 or cells.max().year > 2200:
            raise table.error(0, name, "the years must be between 1700 and 2200")
        return Stamps.unzoned(cells.as_unit("ns").asi8, zone="UTC" if cells.tz else "")
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    if stamps := _parse_iso([str(cell).strip() for cell in distinct.tolist()]):
        return Stamps(stamps.wall[codes], stamps.zones[codes], of_day=stamps.of_day)
    codes, distinct = table.codes(name)

    parts, ranges = [], False
    for code, text in enumerate(distinct):
        hours = HOUR_RANGE.fullmatch(text)
        if not (match := _match(f"{hours[1]}:00" if hours else text)):
            raise _error(
                table,
                name,
                codes == code,
                "is not a date or a time; write it like 2024-01-31 13:45",
            )
        date, clock = match["date"] or match["after"], match["clock"] or match["lone"]
        parts.append((date or "", clock or "", (match["zone"] or "").strip("()[] ")))
        ranges |= bool(hours or match["end"])
    dates, clocks, zones = np.array(parts, dtype=object).T
    # In 00:00-01:00 the second time is no offset if another row starts with it.
    ends = np.array([zone[1:] or None for zone in zones], dtype=object)
    chained = np.sum(ends[:-1] == clocks[1:]) + np.sum(ends[1:] == clocks[:-1])
    if len(set(zones)) > 1 and 2 * chained >= len(zones) - 1:
        zones, ranges = np.full(len(zones), "", dtype=object), True

    known = {clock: clock_time(clock) for clock in set(clocks)}
    of_day = [known[clock] for clock in clocks]
    if None in of_day:
        raise _error(table, name, codes == of_day.index(None), "has no valid time of day")
    wall = np.array(of_day, dtype=np.int64)
    label = "start" if ranges else label_of(wall)
    stamps = Stamps(wall[codes], pd.Categorical(zones)[codes], any(dates), label=label)
    if stamps.dated:
        several = len(set(of_day)) > 1
        date_codes, dates = pd.factorize(dates)
        stamps.wall += DAY * _days(table, name, date_codes[codes], dates, day_first, several)
        stamps.of_day = bool((wall % DAY).any())
    return stamps


def _days(
    table: Table,
    name: str,
    date_codes: np.ndarray,
    distinct: np.ndarray,
    day_first: bool | None,
    several_a_day: bool,
) -> np.ndarray:
    """Days since 1970, with one order of day and month for the whole column."""
    spelled = re.search(r"(dd|tt|mm)\W(dd|tt|mm)\W[yj]{2}", f"{name} {table.units.get(name)}", re.I)
    if day_first is None and spelled:
        day_first = spelled[1].lower() != "mm"
    readings = {
        order: [_day(text, order) for text in distinct]
        for order in ([True, False] if day_first is None else [day_first])
    }
    valid = {order: days for order, days in readings.items() if None not in days}
    if not valid:
        code = max(days.index(None) for days in readings.values())
        possible = any(_day(distinct[code], order) is not None for order in (True, False))
        cause = "does not fit the order of day and month (option `day_first`)"
        raise _error(table, name, date_codes == code, cause if possible else "has no valid date")
    days, *other = valid.values()
    if other and other[0] != days:
        order = _settle_order(table, list(distinct), valid, several_a_day=several_a_day)
        if order is None:
            code = int(np.argmax(np.array(days) != other[0]))
            cause = "may have the day or the month first; set the option `day_first`"
            raise _error(table, name, date_codes == code, f"{cause} to true or false")
        days = valid[order]
    return np.array(days, dtype=np.int64)[date_codes]


def _error(table: Table, name: str, rows: np.ndarray, cause: str) -> InputError:
    row = int(rows.argmax())
    return table.error(row, name, f"{quote(table.columns[name][row])} {cause}")


def _parse_iso(texts: list[str]) -> Stamps | None:
    """The usual case at once: ISO times, all alike."""
    first = _ISO.fullmatch(texts[0])
    if not first or len(set(map(len, texts))) > 1:
        return None
    if zone := first["zone"]:
        if not all(text.endswith(zone) for text in texts):
            return None
        texts = [text.removesuffix(zone) for text in texts]
    shape = str.maketrans("123456789", "0" * 9)
    if "".join(texts).translate(shape) != texts[0].translate(shape) * len(texts):
        return None
    try:
        times = np.array(texts, dtype="datetime64[us]")
    except ValueError:
        return None
    if times.min() < np.datetime64("1700") or times.max() > np.datetime64("2200"):
        return None
    return Stamps.unzoned(times.astype(np.int64) * 1000, zone="UTC" if zone else "")


def clock_time(text: str) -> int | None:
    """Nanoseconds since midnight, up to 24:00."""
    fields = re.findall(r"\d\d" if text.isdigit() and len(text) > 2 else r"\d+", text)
    hour, minute, second = (int(field) for field in [*fields, "0", "0", "0"][:3])
    if half := re.search(r"([ap])\.?m", text, re.I):
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (half[1].lower() == "p")
    fraction = int(fields[3][:9].ljust(9, "0")) if len(fields) > 3 else 0
    time = (hour * 3600 + minute * 60 + second) * SECOND + fraction
    return time if minute < 60 and second < 60 and time <= DAY else None


def day_number(year: int, month: int, day: int) -> int | None:
    """Days since 1970, or None if there is no such date."""
    if year < 100:
        year += 2000 if year < 69 else 1900
    try:
        return (
            (dt.date(year, month, day) - dt.date(1970, 1, 1)).days if 1700 <= year < 2200 else None
        )
    except (ValueError, OverflowError):
        return None


def _day(text: str, day_first: bool) -> int | None:
    fields = re.findall(r"\d+", text)
    if not fields:
        return None
    if len(fields[0]) == 8:
        fields = [text[:4], text[4:6], text[6:]]
    numbers = list(map(int, fields))
    year = numbers.pop(0 if len(fields[0]) == 4 else -1)
    if year < 100 and max(map(len, fields)) > 2:
        return None
    if name := re.search(rf"{_WORD}{{3,}}", re.sub(r"(?<=\d)(st|nd|rd|th)", "", text)):
        numbers.insert(0, month_number(name[0]) or 0)
    elif day_first and len(fields[0]) != 4:
        numbers.reverse()
    month, day = [*numbers, 1][:2]
    return day_number(year, month, day)


def _settle_order(
    table: Table, dates: list[str], readings: dict[bool, list], *, several_a_day: bool
) -> bool | None:
    """Whether the day comes first, where all dates are valid both ways. None if nothing tells."""
    in_name = re.sub(r"[-_.]", "", table.path.name)
    named, consecutive = [], []
    for order, days in readings.items():
        if str(np.datetime64(days[0], "D")).replace("-", "") in in_name:
            named.append(order)
        if len(days) > 1 and max(days) - min(days) < len(set(days)):
            consecutive.append(order)
    if len(named) == 1:
        order, reason = named[0], "as in the file's name"
    elif all("." in date for date in dates):
        order, reason = True, "as is usual with points"
    elif len(consecutive) == 1 and several_a_day and len(dates) != 12:  # or one day of each month
        order, reason = consecutive[0], "which makes the days consecutive"
    else:
        return None
    table.notes.append(
        f"Dates were read with the {'day' if order else 'month'} first, {reason} "
        "(option `day_first`)."
    )
    return order


def stamps_from_numbers(table: Table, name: str, values: np.ndarray) -> Stamps | None:
    """Dates written as numbers: 2009070100, Unix time, or a spreadsheet's serial days."""
    low, high = values.min(), values.max()
    whole = bool((values % 1 == 0).all())
    for digits in (8, 10, 12, 14):
        if whole and low >= 19 * 10 ** (digits - 2) and high < 21 * 10 ** (digits - 2):
            date, clock = np.divmod(values.astype(np.int64) * 10 ** (14 - digits), 10**6)
            dates, codes = np.unique(date, return_inverse=True)
            clocks, clock_codes = np.unique(clock, return_inverse=True)
            days = np.array([_day(str(text), False) for text in dates], dtype=float)[codes]
            times = np.array([clock_time(f"{c:06}") for c in clocks], dtype=float)[clock_codes]
            invalid = np.isnan(days + times)
            if not invalid.any():
                stamps = Stamps.unzoned(days.astype(np.int64) * DAY + times.astype(np.int64))
                stamps.label = label_of(times)
                return stamps
            if invalid.mean() < 0.5:
                row = int(invalid.argmax())
                raise table.error(row, name, f"{quote(values[row])} is no valid date and time")
    for scale, unit in ((1, "seconds"), (1e3, "ms"), (1e6, "microseconds"), (1e9, "ns")):
        if low >= 6e8 * scale and high < 4e9 * scale:
            table.notes.append(f"Read {quote(name)} as Unix time in {unit}.")
            micro = np.round(values * (1e6 / scale)).astype(np.int64)
            return Stamps.unzoned(micro * 1000, zone="UTC")
    daily = len(values) < 2 or np.median(np.abs(np.diff(values))) <= 1 or "dat" in name.lower()
    if low >= 29221 and high < 54789 and daily:  # 1980 to 2049
        table.notes.append(f"Read {quote(name)} as a spreadsheet's serial dates.")
        seconds = (values - 25569) * 86400
        rounded = np.round(seconds)
        if len(np.unique(rounded)) < len(np.unique(np.round(seconds, 2))):
            rounded = seconds
        return Stamps.unzoned(np.round(rounded * 1000).astype(np.int64) * 10**6)
    return None


def empty_cells(table: Table, name: str) -> np.ndarray:
    """Where a column has no value."""
    cells = table.columns[name]
    if cells.dtype.kind != "O":
        return np.asarray(pd.isna(cells))
    if isinstance(cells, pd.Categorical):
        return np.array(list(map(is_missing, cells.categories)))[cells.codes]
    # What ends in a digit and is this long is a value; only the rest needs a look.
    sure = (isinstance(cell, str) and len(cell) > 9 and cell[-1] in "0123456789Z" for cell in cells)
    empty = ~np.fromiter(sure, bool, len(cells))
    empty[empty] = list(map(is_missing, cells[empty]))
    return empty
