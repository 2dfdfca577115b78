"""Australian interval meter data: the NEM12 form of AEMO's Meter Data File Format.

A 200 record opens a channel of a connection point (NMI), each 300 record holds a day of it, and
400 records give the quality of parts of that day. The 100, 500 and 900 records hold no readings.
"""

import datetime as dt
import math
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dopf.errors import InputError, listing
from dopf.io.series import records
from dopf.io.series.layout import Row
from dopf.io.series.table import Table, check_shape, count, quote

_MARKET_TIME = dt.timezone(dt.timedelta(hours=10))
_MINUTES = 1440
#: Actual, estimated, final substitute, null, substitute or variable; and the method's number.
_QUALITY = re.compile(r"[AEFNSV]\d{0,2}", re.I)
_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6}
_UNITS = {
    (prefix + base).upper(): (prefix, base)
    for prefix in _PREFIXES
    for base in ("Wh", "varh", "VAh", "W", "var", "VA", "V", "A")
}


class _Channel(NamedTuple):
    name: str
    prefix: str
    base: str  #: the unit without its prefix
    minutes: int


@dataclass
class _Day:
    channel: _Channel
    line: int
    date: dt.date
    values: np.ndarray
    quality: np.ndarray  #: a letter per interval
    updated: str


def is_meter_file(head: list[Row]) -> bool:
    """NEM12 or NEM13. Some meter portals leave out the 100 record."""
    if head and re.fullmatch(r"100,NEM1[23]", ",".join(head[0][1][:2]).upper()):
        return True
    if [cells[0] for _, cells in head[:2]] != ["200", "300"] or len(head[0][1]) < 9:
        return False
    return re.match(r"300,\d{8},", ",".join(head[1][1])) is not None


def read_nem12(path: Path, rows: Iterable[Row], duplicates: object) -> Table:
    """One column per NMI and channel, with each reading at the start of its interval."""
    notes = ["Read as a NEM12 meter file, in market time (+10:00), which has no summer time."]
    days = _days(path, rows, notes)
    if not days:
        raise InputError(f"{path}: is a NEM12 file without readings (300 records)")
    channels: dict[str, _Channel] = {}
    sent: dict[tuple[dt.date, str], list[_Day]] = defaultdict(list)
    for day in days:
        first = channels.setdefault(day.channel.name, day.channel)
        if day.channel.base != first.base:
            raise InputError(
                f"{path}: line {day.line}: {first.name} is in {day.channel.prefix}"
                f"{day.channel.base} here, and in {first.prefix}{first.base} before"
            )
        scale = _PREFIXES[day.channel.prefix] / _PREFIXES[first.prefix]
        day.values = np.where(day.quality == "N", np.nan, scale * day.values)
        sent[day.date, first.name].append(day)
    if guessed := sum(int(np.isin(day.quality, list("EFS")).sum()) for day in days):
        notes.append(f"Kept {count(guessed, 'estimated or substituted reading')}.")
    if again := [each[1].line for each in sent.values() if len(each) > 1]:
        notes.append(
            f"Merged {count(len(again), 'day')} sent more than once (first at line {min(again)}), "
            f"keeping the {duplicates or 'latest update'} (option `duplicates`)."
        )
    table = _table(path, sent, list(channels), duplicates, notes)
    table.units = {name: c.prefix + c.base for name, c in channels.items() if c.base}
    return table


def _days(path: Path, rows: Iterable[Row], notes: list[str]) -> list[_Day]:
    days: list[_Day] = []
    channel, before = None, ""
    for line, cells in rows:
        place, kind = f"{path}: line {line}", cells[0]
        if kind == "250" or (kind == "100" and "NEM13" in "".join(cells[1:2]).upper()):
            raise InputError(
                f"{path}: is a NEM13 file, which holds a meter's register readings, months apart, "
                "and no series; ask for the interval data (NEM12)"
            )
        if kind == "200":
            channel = _channel(place, cells)
        elif kind == "300" and channel:
            days.append(_day(path, line, cells, channel))
        elif kind == "400" and before in ("300", "400"):
            _set_quality(place, cells, days[-1])
        elif kind in ("300", "400"):
            raise InputError(f"{place}: a {kind} record must follow a {int(kind) - 100} record")
        elif kind in ("100", "900"):
            channel = None
        elif kind != "500":
            raise InputError(f"{place}: {quote(kind)} is not a type of record in NEM12")
        before = kind
    if before != "900":
        notes.append("The closing 900 record is missing, so the file may be cut off.")
    return days


def _channel(place: str, cells: list[str]) -> _Channel:
    _, nmi, _, register, suffix, _, _, unit, length = (cells + [""] * 8)[:9]
    if not (length.isdecimal() and int(length) and _MINUTES % int(length) == 0):
        raise InputError(f"{place}: the interval length {quote(length)} is no part of a day")
    if not re.fullmatch(r"\w+", nmi):  # A spreadsheet rounds it to 6.1E+09, and so merges meters.
        raise InputError(f"{place}: {quote(nmi)} is not an NMI; use the file as it was sent")
    prefix, base = _UNITS.get(unit.upper(), ("", unit))
    return _Channel(f"{nmi}_{suffix or register}", prefix, base, int(length))


def _day(path: Path, line: int, cells: list[str], channel: _Channel) -> _Day:
    size = _MINUTES // channel.minutes
    flags = (at for at in range(2, len(cells)) if _QUALITY.fullmatch(cells[at]))
    end = next(flags, len(cells))
    if end != size + 2 or end == len(cells):
        found = count(max(end - 2, 0), "reading") + " and no quality flag" * (end == len(cells))
        raise InputError(
            f"{path}: line {line}: has {found}, where a day of {channel.minutes}-minute intervals "
            f"has {size} and a flag"
        )
    try:
        date = dt.date.fromisoformat(cells[1])
    except ValueError:
        date = dt.date.min
    if not 1700 <= date.year < 2200:
        raise InputError(f"{path}: line {line}: {quote(cells[1])} is not a date such as 20240131")
    values = records.numbers(path, line, cells[2:end])
    updated = "".join(cells[end + 3 : end + 4])
    return _Day(channel, line, date, values, np.full(size, cells[end][0].upper()), updated)


def _set_quality(place: str, cells: list[str], day: _Day) -> None:
    _, first, last, quality = (cells + [""] * 3)[:4]
    size = len(day.values)
    if not (first.isdecimal() and last.isdecimal() and 1 <= int(first) <= int(last) <= size):
        raise InputError(
            f"{place}: the intervals {quote(first)} to {quote(last)} are not among the day's {size}"
        )
    if not _QUALITY.fullmatch(quality):
        raise InputError(f"{place}: {quote(quality)} is not a quality flag")
    day.quality[int(first) - 1 : int(last)] = quality[0].upper()


def _table(
    path: Path,
    sent: dict[tuple[dt.date, str], list[_Day]],
    names: list[str],
    duplicates: object,
    notes: list[str],
) -> Table:
    """Each day at the shortest interval that any channel has on it."""
    steps: dict[dt.date, int] = {}
    lines: dict[dt.date, int] = {}
    for (date, _), each in sorted(sent.items()):
        steps[date] = math.gcd(steps.get(date, 0), *(day.channel.minutes for day in each))
        lines.setdefault(date, each[0].line)
    sizes = [_MINUTES // step for step in steps.values()]
    check_shape(path, sum(sizes), len(names))
    starts = dict(zip(steps, np.cumsum([0, *sizes]), strict=False))
    columns, split = {name: np.full(sum(sizes), np.nan) for name in names}, []
    for (date, name), each in sent.items():
        values = _merged(each, steps[date], duplicates)
        columns[name][starts[date] : starts[date] + len(values)] = values
        split += [name] if any(day.channel.minutes > steps[date] for day in each) else []
    if split:
        notes.append(
            "Split evenly into the shorter intervals of other readings on the same day: "
            f"{listing(list(dict.fromkeys(split)))}."
        )
    if len(lengths := sorted(set(steps.values()))) > 1:
        notes.append(f"The intervals differ by day: {listing([f'{n} min' for n in lengths])}.")
    times = [np.datetime64(date, "m") + np.arange(0, _MINUTES, n) for date, n in steps.items()]
    index = pd.DatetimeIndex(np.concatenate(times).astype("datetime64[ns]"), tz=_MARKET_TIME)
    rows = np.repeat(list(lines.values()), sizes)
    return Table(path, {"time": index} | columns, rows, decimal=".", notes=notes)


def _merged(versions: list[_Day], step: int, duplicates: object) -> np.ndarray:
    """A channel's day in intervals of `step` minutes. A null reading never replaces another."""
    if duplicates is None and all(day.updated.isdecimal() for day in versions):
        versions = sorted(versions, key=lambda day: day.updated.ljust(14, "0"))
    readings = []
    for day in versions:
        parts = day.channel.minutes // step
        is_energy = day.channel.base.endswith("h")
        readings.append(np.repeat(day.values / (parts if is_energy else 1), parts))
    if len(readings) == 1:
        return readings[0]
    groups = pd.DataFrame(readings).groupby(np.zeros(len(readings)))
    return groups.agg(duplicates or "last").to_numpy()[0]
