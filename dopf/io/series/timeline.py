"""From rows with times to a frame with one row per time, in order."""

import numpy as np
import pandas as pd

from dopf.io.series import loads, zones
from dopf.io.series.calendar import Calendar, content
from dopf.io.series.options import SeriesOptions
from dopf.io.series.stamps import DAY, HOUR, SECOND, Stamps
from dopf.io.series.table import Table, check_shape, count, is_key, quote

_UNITS = (("d", DAY), ("h", HOUR), ("min", 60 * SECOND), ("s", SECOND), ("ms", 10**6), ("ns", 1))


def usual_step(times: np.ndarray) -> int:
    """The median step between sorted times in nanoseconds, rounded if the times jitter."""
    spans = np.diff(times)
    step = int(np.partition(spans, middle := (len(spans) - 1) // 2)[middle])
    if np.mean(spans == step) < 0.5:
        for _, size in _UNITS:
            if abs((rounded := round(step / size) * size) - step) <= 0.02 * step:
                return rounded
    return step


def spell(duration: int) -> str:
    """Nanoseconds in the largest unit that divides them."""
    return next(f"{duration // size} {unit}" for unit, size in _UNITS if duration % size == 0)


def find_key(table: Table, calendar: Calendar) -> str | None:
    """The column that names each row's series, where several series share the times."""
    wall = calendar.stamps.wall
    times = len(pd.unique(wall))
    if times > 0.75 * len(wall) and table.headings is None:
        return None
    best, most = None, 0 if table.headings is not None else 1.3 * times
    for name in table.columns:
        if name not in calendar.names and (is_key(name) or content(table, name) == "text"):
            pairs = len(pd.MultiIndex.from_arrays([wall, table.text(name)]).unique())
            if pairs > most:
                best, most = name, pairs
    return best


def instants(
    table: Table, calendar: Calendar, keys: np.ndarray, options: SeriesOptions
) -> pd.DatetimeIndex:
    """The instant of each row; NaT where a clock change skips its time."""
    stamps, column = calendar.stamps, calendar.names[-1]
    chosen = zones.chosen_zone(table, options.get("time_zone"))
    stated = zones.stated_zone(table, calendar.names)
    if not stated and (name := zones.zone_column(table)) and content(table, name) == "text":
        stamps.zones = np.where(stamps.zones == "", table.text(name), stamps.zones)
    counted = calendar.since_midnight
    if (
        counted is not None
        and table.headings is None
        and _counts_on(stamps.wall - counted, counted)
    ):
        if not (stated or chosen):
            cause = "a day has 25 hours, as at a clock change; set the option `time_zone`"
            if counted.max() >= DAY:
                raise table.error(int(counted.argmax()), column, cause)
        else:
            midnights = Stamps(stamps.wall - counted, stamps.zones)
            index = zones.zoned_index(table, column, midnights, stated, chosen, None)
            return (index + pd.to_timedelta(counted)).rename("time")
    return zones.zoned_index(table, column, stamps, stated, chosen, keys)


def _counts_on(days: np.ndarray, counted: np.ndarray) -> bool:
    """Whether periods are numbered through a clock change, so that a day ends early or late."""
    last = pd.Series(counted).groupby(days).max()
    short = (last < 23 * HOUR) & zones.near_clock_change(last.index.to_numpy())
    return bool(last.max() >= DAY or short.iloc[:-1].any())


def arrange(
    table: Table,
    frame: pd.DataFrame,
    calendar: Calendar,
    keys: np.ndarray,
    options: SeriesOptions,
) -> tuple[pd.DataFrame, np.ndarray]:
    """Leave one row per time and key, of a frame that has the table's rows."""
    index, column = frame.index, calendar.names[-1]
    empty = frame.isna().all(axis=1).to_numpy()
    if (wrong := index.isna() & ~empty).any():
        row = int(wrong.argmax())
        raise table.error(
            row,
            column,
            f"{pd.Timestamp(calendar.stamps.wall[row])} does not exist in {index.tz}, where the "
            "clocks skip it; if the file has no summer time, set the option `time_zone` to an "
            "offset such as '+01:00'",
        )
    keep = ~index.isna()
    if not keep.all():
        table.notes.append(f"Dropped {count(int((~keep).sum()), 'empty row')} in the skipped hour.")
    pairs = pd.DataFrame({"time": index.asi8, "key": keys})
    repeated = pairs.duplicated().to_numpy() & keep
    if repeated.any():
        rule = options.get("duplicates")
        if rule is None:
            _refuse_conflicts(table, frame, pairs, repeated, column)
        groups = frame.groupby([pairs["time"].to_numpy(), keys], sort=False)
        frame = groups.transform(rule or "first")
        table.notes.append(
            f"Merged {count(int(repeated.sum()), 'row')} with an earlier one of the same time "
            f"(first at {table.where(int(repeated.argmax()))}), keeping the {rule or 'first'}."
        )
    keep &= ~repeated
    return (frame, keys) if keep.all() else (frame[keep], keys[keep])


def _refuse_conflicts(
    table: Table, frame: pd.DataFrame, pairs: pd.DataFrame, repeated: np.ndarray, column: str
) -> None:
    groups = pairs.groupby(["time", "key"], sort=False).ngroup().to_numpy()
    earlier = np.unique(groups, return_index=True)[1][groups]
    values = frame.to_numpy()
    known = frame.groupby(groups).transform("first").to_numpy()
    differs = (np.abs(values - known) > 0).any(axis=1)
    at_change = zones.near_clock_change(frame.index.asi8) & repeated
    if frame.index.tz is None and np.array_equal(at_change, repeated) and _is_hour(frame, repeated):
        differs, hint = repeated, "if the clocks went back, set the option `time_zone`; else set"
    elif frame.index.tz is None and (at_change & differs).any():
        hint = "if the clocks went back, set the option `time_zone`; else set"
    else:
        hint = "the values differ, so set"
    if differs.any():
        row = int(differs.argmax())
        raise table.error(
            row,
            column,
            f"{frame.index[row]} is also at {table.where(earlier[row])}; {hint} "
            "the option `duplicates` to 'first', 'last' or 'mean'",
        )


def _is_hour(frame: pd.DataFrame, repeated: np.ndarray) -> bool:
    """Whether the repeated times fill an hour after 01:00, as when the clocks go back."""
    times, again = np.unique(frame.index.asi8), np.unique(frame.index.asi8[repeated])
    autumn = frame.index[repeated].month != 3
    filled = len(times) > 1 and len(again) * usual_step(times) >= HOUR
    return filled and bool(autumn.all()) and bool((again % DAY >= HOUR).all())


def spread(
    table: Table, frame: pd.DataFrame, keys: np.ndarray, key: str
) -> tuple[dict[str, np.ndarray], pd.Index]:
    """One column per key, or per key and quantity: p and bus 18 make ``p_18``."""
    codes, labels = pd.factorize(keys)
    rows, index = pd.factorize(frame.index)
    frame = frame.dropna(axis=1, how="all") if frame.notna().any(axis=None) else frame
    check_shape(table.path, len(index), len(labels) * frame.shape[1])
    columns = {}
    for name in frame:
        values = np.full((len(labels), len(index)), np.nan)
        values[codes, rows] = frame[name].to_numpy()
        for label, series in zip(labels, values, strict=True):
            plain = label if frame.shape[1] == 1 else f"{name}_{label}"
            columns[loads.name_at_bus(table, name, label) or plain or name] = series
    if table.headings is None:
        table.notes.append(f"Made a column of each {quote(key)}.")
    return columns, index.rename("time")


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
