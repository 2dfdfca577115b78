"""From rows with times to a frame with one row per time, in order."""

import datetime as dt
from collections import Counter
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from dopf.errors import InputError
from dopf.io.series import loads, zones
from dopf.io.series.calendar import Calendar, content, is_whole
from dopf.io.series.changes import Changes
from dopf.io.series.keys import Keys, refine
from dopf.io.series.options import SeriesOptions
from dopf.io.series.stamps import DAY, HOUR, Stamps
from dopf.io.series.steps import join_typical_year, move_to_starts, spell, usual_step
from dopf.io.series.table import Table, check_shape, count, is_key, quote
from dopf.io.series.units import in_brackets

Columns = dict[str, np.ndarray]

_STANDARD_TIME = "on standard time all year, with those in summer time moved back one hour"


def instants(
    table: Table, calendar: Calendar, series: np.ndarray, filled: np.ndarray, options: SeriesOptions
) -> pd.DatetimeIndex:
    """The instant at which each row's step starts; NaT where a clock change skips its time."""
    stamps, column = calendar.stamps, calendar.names[-1]
    lengths = move_to_starts(table, stamps, calendar.names, series, options.get("label"))
    join_typical_year(table, stamps)
    chosen = zones.chosen_zone(table, options.get("time_zone"))
    stated = zones.stated_zone(table, calendar.names)
    if not stated and (name := zones.zone_column(table)) and content(table, name) == "text":
        stamps.add_zones(pd.Categorical.from_codes(*table.codes(name)))
    counted = calendar.since_midnight
    if (
        counted is not None
        and table.headings is None
        and _counts_on(stamps.wall - counted, counted)
    ):
        midnights = Stamps(stamps.wall - counted, stamps.zones, of_day=False)
        if stated or chosen:
            index = zones.zoned_index(table, column, midnights, stated, chosen, None)
            return (index + pd.to_timedelta(counted)).rename("time")
        if counted.max() >= DAY:
            return _on_standard_time(table, column, midnights.wall, counted)
    if stamps.dated and not any(stamps.zones.categories):
        changes = Changes(stamps.wall, lengths, series, filled)
        if zone := zones.chosen_zone(table, stated or None) or chosen:
            changes.settle_ends(zone)
        elif "duplicates" not in options and (found := changes.find_zone()):
            calendar.zone_inferred = True
            return _in_found_zone(table, stamps, series, *found)
    return zones.zoned_index(table, column, stamps, stated, chosen, series)


def _in_found_zone(
    table: Table, stamps: Stamps, series: np.ndarray, name: str, certain: bool
) -> pd.DatetimeIndex:
    """The times in the zone that their clock changes show; on its standard time if others fit."""
    zone = pd.Timestamp(0, tz=name).tz
    index = pd.DatetimeIndex(zones.localise(stamps.wall, zone, series)[0], name="time")
    reading = f"as the local time of {name}" if certain else _STANDARD_TIME
    table.notes.append(
        "The file states no zone, but repeats the hour of a clock change. Its times were read in "
        f"the order of the rows and {reading} (option `time_zone`)."
    )
    if certain:
        return index.tz_localize("UTC").tz_convert(zone)
    return index + zone.utcoffset(dt.datetime(2020, 1, 1))


def _on_standard_time(
    table: Table, column: str, days: np.ndarray, counted: np.ndarray
) -> pd.DatetimeIndex:
    """Periods that are numbered through Europe's clock changes, whose days all its zones share.

    America's markets differ in which hour they number 25, so theirs are not guessed.
    """
    start, end = (
        zones.localise(day, ZoneInfo("Europe/London"), None)[0] for day in (days, days + DAY)
    )
    if (beyond := start + counted >= end).any():
        cause = "a day has 25 hours, as at a clock change; set the option `time_zone`"
        raise table.error(int(np.argmax(counted * beyond)), column, cause)
    table.notes.append(
        "The file states no zone, but numbers the 25 hours of Europe's clock change. Its times "
        f"were read {_STANDARD_TIME} (option `time_zone`)."
    )
    return pd.DatetimeIndex(start + counted, name="time")


def _counts_on(days: np.ndarray, counted: np.ndarray) -> bool:
    """Whether periods are numbered through a clock change, so that a day ends early or late."""
    last = pd.Series(counted).groupby(days).max()
    short = (last < 23 * HOUR) & zones.near_clock_change(last.index.to_numpy())
    return bool(last.max() >= DAY or short.iloc[:-1].any())


def arrange(
    table: Table,
    values: Columns,
    index: pd.DatetimeIndex,
    calendar: Calendar,
    keys: Keys,
    rule: str | None,
) -> tuple[Columns, pd.DatetimeIndex]:
    """Each column of values as an array of shape (series, times), and those times."""
    skipped = index.isna()
    for row in np.flatnonzero(skipped).tolist():
        if not all(np.isnan(column[row]) for column in values.values()):
            raise table.error(
                row,
                calendar.names[-1],
                f"{pd.Timestamp(calendar.stamps.wall[row])} does not exist in {index.tz}, where "
                "the clocks skip it; if the file has no summer time, set the option `time_zone` "
                "to an offset such as '+01:00'",
            )
    if skipped.any():
        table.notes.append(f"Dropped {count(int(skipped.sum()), 'empty row')} in the skipped hour.")
    cells, times = pd.factorize(index)
    shape = len(keys.labels), len(times)
    check_shape(table.path, shape[1], shape[0] * len(values))
    cells += keys.series * np.int64(shape[1])
    cells[skipped] = -1  # They go to a spare cell at the end.
    rows = np.arange(len(cells), dtype=np.int32)
    first = np.full(shape[0] * shape[1] + 1, -1, dtype=np.int32)
    first[cells[::-1]] = rows[::-1]
    again = np.flatnonzero((first[cells] != rows) & ~skipped)
    if len(again):
        shared = np.union1d(again, first[cells[again]])
        earlier = first[cells[shared]]
        part = pd.DataFrame({name: column[shared] for name, column in values.items()})
        merged = part.groupby(earlier).transform(rule or "first")
        if rule is None:
            differs = (np.abs(part - merged) > 0).any(axis=1).to_numpy()
            _refuse_conflicts(table, index, calendar, keys, shared, earlier, differs)
        for name, column in values.items():
            column[shared] = merged[name]
        table.notes.append(
            f"Merged {count(len(again), 'row')} with an earlier one of the same time "
            f"(first at {table.where(again[0])}), keeping the {rule or 'first'}."
        )
    first = first[:-1].reshape(shape)
    grids = {name: np.where(first < 0, np.nan, column[first]) for name, column in values.items()}
    return grids, times.rename("time")


def _refuse_conflicts(
    table: Table,
    index: pd.DatetimeIndex,
    calendar: Calendar,
    keys: Keys,
    rows: np.ndarray,
    earlier: np.ndarray,
    differs: np.ndarray,
) -> None:
    """Refuse `rows` that share a time and differ, with the likeliest cause.

    `duplicates` drops values, so it is named only where nothing else explains them.
    """
    again = rows != earlier
    wall = index[rows].tz_localize(None).asi8
    at_change = zones.near_clock_change(wall) & again
    if index.tz is None and np.array_equal(at_change, again) and _is_hour(index, wall[again]):
        differs = again
    if not differs.any():
        return
    throughout = 3 * differs.sum() > len(index) and differs.sum() > 1
    if (at_change & differs).any() and at_change[differs].mean() > 0.5:
        differs = differs & at_change
        hint = (
            "if the clocks went back, set the option `time_zone` to the place's zone, such as "
            "'Europe/Berlin', and `label` to 'end' if the times end their steps"
        )
    elif name := _parting_column(table, calendar, keys, rows, earlier, throughout=throughout):
        if content(table, name) == "time":
            hint = f"the rows differ in {quote(name)}, so name that in the option `time` or `keys`"
        else:
            hint = (
                f"the rows differ in {quote(name)}; for a column of each, set the option `keys` "
                f"to {[*keys.names, name]}"
            )
    elif throughout:
        hint = (
            "so are many others, as if the file held several series or a part of the time were "
            "missing; name the columns that tell the rows apart in the option `keys` or `time`"
        )
    else:
        hint = "the values differ, so correct the file or choose with the option `duplicates`"
        if calendar.zone_inferred or (index.tz is None and (at_change & differs).any()):
            hint += ", and then set `time_zone` too, or the hour that the clocks repeat is merged"
    at = int(differs.argmax())
    cause = f"{index[rows[at]]} is also at {table.where(earlier[at])}; {hint}"
    raise table.error(rows[at], calendar.names[-1], cause)


def _is_hour(index: pd.DatetimeIndex, repeated: np.ndarray) -> bool:
    """Whether the repeated times fill an hour after 01:00, as when the clocks go back."""
    times, again = np.unique(index.asi8), np.unique(repeated)
    autumn = pd.DatetimeIndex(again).month != 3
    filled = len(times) > 1 and len(again) * usual_step(times) >= HOUR
    return filled and bool(autumn.all()) and bool((again % DAY >= HOUR).all())


def _parting_column(
    table: Table,
    calendar: Calendar,
    keys: Keys,
    rows: np.ndarray,
    earlier: np.ndarray,
    *,
    throughout: bool,
) -> str | None:
    """The column that best tells apart rows of one time, of those that may be no values."""
    held = {n: content(table, n) for n in table.columns if n not in calendar.names + keys.names}
    best, most, numbers = None, len(np.unique(earlier)), [*held.values()].count("number")
    for name, kind in held.items():
        if kind == "number" and not ((throughout or is_key(name)) and is_whole(table, name)):
            continue
        codes, cells = table.codes(name)
        if kind == "number" and (2 * len(cells) > len(codes) or numbers < 2):
            continue
        if (parted := refine(earlier, codes[rows])[1]) > most:
            best, most = name, parted
    return best


def spread(
    table: Table, grids: Columns, units: dict[str, list[str]], keys: Keys
) -> tuple[Columns, dict[str, str]]:
    """One column per series, or per series and quantity: p and bus 18 make ``p_18``."""
    grids = {name: grid for name, grid in grids.items() if not np.isnan(grid).all()} or grids
    labels = ["_".join(filter(None, cells)) for cells in keys.labels]
    names = [
        loads.name_at_bus(name, label) or (label if len(grids) == 1 else f"{name}_{label}") or name
        for name in grids
        for label in labels
    ]
    if twice := [name for name, times in Counter(names).items() if times > 1]:
        raise InputError(f"{table.path}: two series would be named {quote(twice[0])}; rename one")
    stated = [
        loads.unit_in_name(label) or in_brackets(label) or unit
        for name in grids
        for label, unit in zip(labels, units[name], strict=True)
    ]
    if table.headings is None or len(keys.names) > 1:
        each = " and ".join(map(quote, keys.names))
        table.notes.append(f"Made a column of each {each} (option `keys`).")
    series = (row for grid in grids.values() for row in grid)
    return dict(zip(names, series, strict=True)), dict(zip(names, stated, strict=True))


def order(table: Table, frame: pd.DataFrame) -> pd.DataFrame:
    """Sort by time, and note the gaps."""
    if not frame.index.is_monotonic_increasing:
        frame = frame.sort_index()
        table.notes.append("The rows were sorted by time.")
    times = frame.index.asi8
    if len(times) < 3:
        return frame
    step, spans = usual_step(times), np.diff(times)
    gaps = spans > 1.5 * step
    if gaps.any():
        table.notes.append(
            f"The steps of {spell(step)} have {count(int(gaps.sum()), 'gap')}, the longest of "
            f"{spell(int(spans.max()) - step)} after {frame.index[spans.argmax()]}."
        )
        skipped = gaps & (spans == step + HOUR) & zones.near_clock_change(times[:-1])
        if frame.index.tz is None and skipped.any():
            table.notes.append(
                f"The hour missing after {frame.index[skipped.argmax()]} may be a clock change "
                "(option `time_zone`)."
            )
    return frame
