"""Time zones and clock changes: from times on a file's clock to instants."""

import datetime as dt
import re
import zoneinfo

import numpy as np
import pandas as pd

from dopf.errors import InputError
from dopf.io.series.numbers import is_missing
from dopf.io.series.stamps import DAY, HOUR, Stamps
from dopf.io.series.table import Table, quote, words

# A region, its standard offset in hours, and its names for standard time, summer time and both.
_REGIONS = (
    ("Europe/Lisbon", 0, "WET", "WEST", ""),
    ("Europe/London", 0, "", "BST", ""),
    ("Europe/Brussels", 1, "CET MEZ", "CEST MESZ", ""),
    ("Europe/Athens", 2, "EET", "EEST", ""),
    ("America/New_York", -5, "EST", "EDT", "ET EPT"),
    ("America/Chicago", -6, "CST", "CDT", "CT CPT"),
    ("America/Denver", -7, "MST", "MDT", "MT MPT"),
    ("America/Los_Angeles", -8, "PST", "PDT", "PT PPT"),
    ("America/Anchorage", -9, "AKST", "AKDT", ""),
    ("Pacific/Honolulu", -10, "HST", "", ""),
    ("Australia/Perth", 8, "AWST", "", ""),
    ("Australia/Sydney", 10, "AEST", "AEDT", ""),
    ("Pacific/Auckland", 12, "NZST", "NZDT", ""),
    ("Asia/Tokyo", 9, "JST", "", ""),
    ("Asia/Seoul", 9, "KST", "", ""),
)
_REGION = {name: row[0] for row in _REGIONS for name in " ".join(row[2:]).split()}
_STANDARD = {name: row[1] for row in _REGIONS for name in row[2].split()}
_OFFSET = _STANDARD | {name: row[1] + 1 for row in _REGIONS for name in row[3].split()}
_NUMERIC = re.compile(r"(?:UTC|GMT)? ?(?:([-+])(\d\d?):?(\d\d)?)?", re.I)
_ZONE_COLUMN = re.compile(r"(time ?zone|tz|zeitzone|tijdzone|fuseau horaire)( start| from| von)?")
_SPELLED_OUT = re.compile(r"\b(eastern|central|mountain|pacific) standard time", re.I)


def is_zone(name: str) -> bool:
    """Whether a column is named after a zone alone, as one of times may be."""
    return name in _OFFSET or name in ("UTC", "GMT", "LST")


def _fixed(name: str) -> dt.tzinfo | None:
    """The zone of ``Z``, ``UTC`` or an offset such as ``UTC+01:00``."""
    match = _NUMERIC.fullmatch("UTC" if name.upper() == "Z" else name)
    if not name or not match or int(match[2] or 0) > 14:
        return None
    offset = dt.timedelta(hours=int(match[2] or 0), minutes=int(match[3] or 0))
    return dt.timezone(-offset if match[1] == "-" else offset) if offset else dt.UTC


def _zone(name: str) -> dt.tzinfo | None:
    try:
        # By way of pandas, so that the zone is of the kind that it uses itself.
        return _fixed(name) or pd.Timestamp(0, tz=zoneinfo.ZoneInfo(_REGION.get(name, name)).key).tz
    except (KeyError, ValueError, OSError):
        return None


def chosen_zone(table: Table, name: str | None) -> dt.tzinfo | None:
    """The zone of the option `time_zone`."""
    if name is not None and _zone(name) is None:
        raise InputError(
            f"{table.path}: the option `time_zone` must be like 'Europe/Berlin', 'UTC' or "
            f"'+01:00', not {name!r}"
        )
    return None if name is None else _zone(name)


def zone_column(table: Table) -> str | None:
    return next((name for name in table.columns if _ZONE_COLUMN.fullmatch(words(name))), None)


def stated_zone(table: Table, names: list[str]) -> str:
    """The zone that the time columns' names, a column of zones or the title states, or empty."""
    for name in names:
        label = f"{name} {table.units.get(name, '')}"
        if suffix := re.search(r" - .* (\([A-Z/]+\))$", str(table.columns[name][0])):
            label += suffix[1]  # after an interval
        if offset := re.search(r"(?:UTC|GMT) ?[-+]\d\d?(?::?\d\d)?", label, re.I):
            return offset[0]
        for region in re.findall(r"[A-Z][a-z]+/[A-Z][\w/]+", label):
            if _zone(region):
                return region
        if spelled := _SPELLED_OUT.search(words(label)):
            return f"{spelled[1][0].upper()}ST"
        for word in words(label).upper().split():
            if word in ("UTC", "GMT"):
                return "UTC"
            if word in _REGION and (word in label or word not in ("ET", "EST", "WEST", "WET")):
                summer = word.replace("ST", "DT")  # EST/EDT is local time.
                return summer if summer in _REGION and summer in label else word
    if name_of_zones := zone_column(table):
        zones = set(table.text(name_of_zones)) - {""}
        if len(zones) == 1 and _zone(zone := zones.pop()):
            return zone
    stated = re.search(r"time ?zone[ :=]+([\w/:+-]+)", table.title, re.I)
    if stated and _zone(stated[1]):
        return stated[1]
    for remark in re.findall(r"(?i)\b(?:times|hours|timestamps|time ?zone)\b(\D*)", table.title):
        if (spelled := _SPELLED_OUT.search(remark)) and "australia" not in remark.lower():
            return f"{spelled[1][0].upper()}ST"
        if (short := re.search(r"\b[A-Z]+ST\b(?!/)", remark)) and short[0] in _STANDARD:
            return short[0]
    return ""


def zoned_index(
    table: Table,
    column: str,
    stamps: Stamps,
    stated: str,
    chosen: dt.tzinfo | None,
    keys: np.ndarray | None,
) -> pd.DatetimeIndex:
    """The instants of a table's rows; NaT where a clock change skips the time.

    Args:
        stated: The zone that the file states for the whole column.
        chosen: The user's zone, which times without one are in and the result is given in.
        keys: The series that each row belongs to, if the rows are in time order within each.
            Their order tells the two runs of a repeated hour apart.
    """
    zone = _zone(stated) if stated else chosen
    if chosen and stated in _STANDARD and _is_meant(stated, chosen):
        zone = chosen
        table.notes.append(f"Read {stated} as the local time of {zone}, as `time_zone` says.")
    instants = stamps.wall.copy()
    codes, labels = pd.factorize(stamps.zones)
    codes = codes.astype(np.int32)
    bare = np.zeros(len(codes), dtype=bool)
    written = []
    for code, label in enumerate(labels):
        rows = codes == code
        hours = _OFFSET.get(label.upper())
        own = _zone(label) if hours is None else dt.timezone(dt.timedelta(hours=hours))
        if not label or (chosen and (own is None or label == "CST")):
            bare |= rows
        elif own is None:
            cause = f"the time zone {quote(label)} is not known; set the option `time_zone`"
            raise table.error(int(rows.argmax()), column, cause)
        else:
            instants[rows] = _localise(table, stamps.wall[rows], own, None)
            written.append(own)
    regions = {_REGION.get(label.upper(), "") for label in labels if label}
    if zone is None and len(regions) == 1 and "" not in regions and len(labels) > 1:
        zone = _zone(regions.pop())
    if bare.any() and written and zone is None:
        cause = "this time has no zone, while others have; set the option `time_zone`"
        raise table.error(int(bare.argmax()), column, cause)
    if bare.any() and zone is not None:
        wall = stamps.wall[bare]
        # EST says "standard", while CET is also what people call the local time.
        standard = stated.endswith("ST") and stamps.of_day
        fixed = stated in _STANDARD and zone is not chosen
        if fixed and _ignores_summer(table, wall, zone, bare, by_default=standard):
            zone = dt.timezone(dt.timedelta(hours=_STANDARD[stated]))
            table.notes.append(
                f"No clock change shows, so {stated} was read as {zone} (option `time_zone`)."
            )
        elif stated in _REGION and zone is not chosen:
            table.notes.append(f"Read {stated} as the local time of {zone} (option `time_zone`).")
        instants[bare] = _localise(table, wall, zone, None if keys is None else keys[bare])
    index = pd.DatetimeIndex(instants.view("datetime64[ns]"), name="time")
    if zone is None and not written:
        return index
    cells = table.columns.get(column)
    shown = chosen or getattr(cells, "tz", None) or zone
    return index.tz_localize("UTC").tz_convert(
        shown or (written[0] if len(set(written)) == 1 else dt.UTC)
    )


def _is_meant(abbreviation: str, zone: dt.tzinfo) -> bool:
    """Whether a zone is one that an abbreviation may stand for. CST stands for several."""
    offsets = [zone.utcoffset(dt.datetime(2020, month, 1)) for month in (1, 7)]
    return abbreviation == "CST" or dt.timedelta(hours=_STANDARD[abbreviation]) in offsets


def _both_ways(wall: np.ndarray, zone: dt.tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and the later instant of each time. They differ in a repeated hour."""
    index = pd.DatetimeIndex(wall.view("datetime64[ns]"))
    one, other = (
        index.tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT").asi8
        for summer in (True, False)
    )
    return np.minimum(one, other), np.maximum(one, other)


def _ignores_summer(
    table: Table, wall: np.ndarray, zone: dt.tzinfo, rows: np.ndarray, *, by_default: bool
) -> bool:
    """Whether the times run evenly through the zone's clock changes; if unseen, `by_default`."""
    codes, times = pd.factorize(wall, sort=True)
    early, late = _both_ways(times, zone)
    repeated, skipped = early != late, early == pd.NaT.value
    spans, offsets = np.diff(times), times - early
    spring = np.diff(offsets) > 0
    if by_default and len(spans):  # A longer gap, or a night without rows, shows no change.
        spring &= (spans == np.median(spans) + HOUR) & (spans <= 2 * HOUR)
    if repeated.any():
        counts = np.bincount(codes)
        usual = np.median(counts)
        return bool(counts[repeated].max() <= usual and (skipped.any() or not spring.any()))
    if not skipped.any():
        winter = min(zone.utcoffset(dt.datetime(2020, m, 1)) or dt.timedelta() for m in (1, 7))
        return by_default and not spring.any() and bool(offsets.max() > pd.Timedelta(winter).value)
    # Some exports list the skipped hour, but leave it empty.
    lines = np.flatnonzero(rows)
    values = [table.columns[name] for name in table.columns]
    first = lines[skipped[codes]][0]
    return not any(is_missing(cells[first]) and not is_missing(cells[lines[0]]) for cells in values)


def _localise(
    table: Table, wall: np.ndarray, zone: dt.tzinfo, keys: np.ndarray | None
) -> np.ndarray:
    instants, how = localise(wall, zone, keys)
    if how:
        table.notes.append(f"The hour that the clocks repeat in {zone} was read {how}.")
    return instants


def localise(wall: np.ndarray, zone: dt.tzinfo, keys: np.ndarray | None) -> tuple[np.ndarray, str]:
    """The instants of times on a zone's clock, and how a repeated hour was read, if any."""
    codes, times = pd.factorize(wall)
    early, late = _both_ways(times, zone)
    instants, repeated = early[codes], np.flatnonzero((early != late)[codes])
    if not len(repeated):
        return instants, ""
    if keys is not None and np.sum(wall[1:] < wall[:-1]) > np.sum(wall[1:] > wall[:-1]):
        repeated = repeated[::-1]  # The newest row comes first.
    latest: dict[tuple[object, int], int] = {}
    second_runs = 0
    for row in repeated:
        run = (row if keys is None else keys[row], (wall[row] + DAY // 2) // DAY)
        if wall[row] <= latest.get(run, -DAY * 10**5):
            instants[row] = late[codes[row]]
            second_runs += 1
        else:
            latest[run] = wall[row]
    return instants, "in the order of the rows" if second_runs else "as the first of its two runs"


def near_clock_change(wall: np.ndarray) -> np.ndarray:
    """Where a time is early on a Sunday of spring or autumn, when most clocks change."""
    near = (wall - 3 * DAY) % (7 * DAY) <= 4 * HOUR  # 1970 began on a Thursday.
    near[near] = pd.DatetimeIndex(wall[near]).month.isin([3, 4, 9, 10, 11])
    return near
