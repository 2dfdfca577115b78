"""Putting series of different spans, resolutions and time zones on one grid."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dopf.errors import InputError, listing, warn_of
from dopf.io import resampling
from dopf.io.resampling import Rule
from dopf.io.series.steps import spell, usual_step
from dopf.io.series.table import MAX_CELLS, MAX_ROWS, count

#: What each rule does towards shorter steps, and towards longer ones.
_VERBS = {
    "interpolate": ("Interpolated", "Averaged"),
    "hold": ("Held", "Averaged"),
    "sum": ("Split evenly", "Summed"),
}


class _Column(NamedTuple):
    """The known values of one column. Times are in nanoseconds, in UTC where there is a zone."""

    times: np.ndarray
    values: np.ndarray
    steps: np.ndarray  #: the step in force at each value
    step: int  #: the usual one
    start: int
    end: int


def align_series(
    frames: pd.DataFrame | Sequence[pd.DataFrame],
    *,
    step: str | timedelta | None = None,
    max_gap: str | timedelta = "1h",
    resample: Mapping[str, Rule] | None = None,
) -> pd.DataFrame:
    """Put frames on one regular time grid, over the span that all their columns share.

    A value stands for the step that starts at its time. Power and shares are averaged over
    longer steps and interpolated to shorter ones. A price holds through its step, and energy per
    interval is summed or split. A column that several frames hold, as in one file per day, is
    joined.

    Args:
        frames: One frame or several, as `read_series` returns them. A lone frame without times
            is returned as it is.
        step: The grid's step, such as ``"6s"`` or ``"15min"``; by default the finest there is.
        max_gap: Gaps up to this length are filled. Longer ones stay NaN.
        resample: By column, ``"interpolate"``, ``"hold"`` or ``"sum"``, in place of the rule that
            [its name and unit suggest](series-formats.md#aligning).

    Returns:
        A frame in the first frame's time zone. ``attrs["notes"]`` has the notes of the frames,
        then what was cut, resampled or filled.
    """
    frames = [frames] if isinstance(frames, pd.DataFrame) else list(frames)
    if len(frames) == 1 and step is None and not isinstance(frames[0].index, pd.DatetimeIndex):
        return frames[0].copy()
    _check(frames)
    longest_gap = duration("max_gap", max_gap, least=0)
    notes = [note for frame in frames for note in frame.attrs.get("notes", [])]
    zone = frames[0].index.tz
    if len({str(frame.index.tz) for frame in frames}) > 1:
        notes.append(f"Times were converted to {zone}.")

    def show(time: int) -> pd.Timestamp:
        return pd.Timestamp(time, tz=zone)

    done: dict[str, list[str]] = defaultdict(list)
    columns = _columns(frames, done)
    units = _units(frames, notes)
    given = {name: rule for frame in frames for name, rule in _stated(frame, "resample").items()}
    given |= resampling.check_rules({} if resample is None else resample, list(columns))
    finest = min(column.step for column in columns.values())
    width = finest if step is None else duration("step", step, least=1)
    latest = max(columns, key=lambda name: columns[name].start)
    earliest = min(columns, key=lambda name: columns[name].end)
    start, end = columns[latest].start, columns[earliest].end
    if start >= end:
        raise InputError(
            f"the series share no time: '{earliest}' ends at {show(end)} "
            f"and '{latest}' starts at {show(start)}"
        )

    # Keep the times of a series that has this step already; else start means on round times.
    midnight = start - (show(start).tz_localize(None).value % pd.Timedelta(days=1).value)
    kept = [c.start for c in columns.values() if c.step == width and _is_regular(c)]
    origin = kept[0] if kept else midnight if width >= finest else start
    first = start + (origin - start) % width
    rows = (end - first) // width
    if rows < 1:
        raise InputError(f"from {show(start)} to {show(end)} is no whole step of {spell(width)}")
    if rows > MAX_ROWS or rows * len(columns) > MAX_CELLS:
        raise InputError(
            f"steps of {spell(width)} from {show(start)} to {show(end)} make {rows:,} rows; the "
            f"limits are {MAX_ROWS:,} rows and {MAX_CELLS:,} values. Choose a longer `step`"
        )
    edges = first + width * np.arange(rows + 1)

    values = np.empty((len(columns), rows))
    for out, (name, column) in zip(values, columns.items(), strict=True):
        if column.start < first or column.end > edges[-1]:
            done[f"Cut to the span from {show(first)} to {show(edges[-1])}"].append(str(name))
        rule, holds = given.get(name, "interpolate"), ""
        if name not in given and not resampling.first_release.on:
            rule, holds = resampling.rule_of(name, units.get(name, ""), column.values)
        out[:], actions = _resample(column, rule, edges, longest_gap)
        if actions and holds:
            actions.insert(0, f"Taken as {holds} (option `resample`)")
        for action in actions:
            done[action].append(str(name))
    index = pd.date_range(show(first), periods=rows, freq=pd.offsets.Nano(width), name="time")
    index.freq = pd.Timedelta(width) if width % pd.Timedelta(days=1).value else None
    aligned = pd.DataFrame(values.T, index=index, columns=list(columns))
    notes += [f"{action}: {listing(names)}." for action, names in done.items()]
    aligned.attrs["notes"] = list(dict.fromkeys(notes))
    aligned.attrs |= {key: x for key, x in {"units": units, "resample": given}.items() if x}
    return aligned


def _stated(frame: pd.DataFrame, key: str) -> dict[Any, Any]:
    """What a frame's ``attrs`` say of its columns. They outlive columns that were dropped."""
    stated = frame.attrs.get(key)
    stated = stated if isinstance(stated, Mapping) else {}
    return {name: stated[name] for name in frame if stated.get(name)}


def _units(frames: list[pd.DataFrame], notes: list[str]) -> dict[Any, str]:
    """The unit of each column that states one, with a warning if its files disagree."""
    units: dict[Any, str] = {}
    for frame in frames:
        for name, unit in _stated(frame, "units").items():
            if (first := units.setdefault(name, str(unit))).casefold() != str(unit).casefold():
                doubt = f"column '{name}' is in {unit}, and is joined to one in {first} as it is."
                notes += warn_of([f"{_label(frame)}: {doubt}"])
    return units


def _is_regular(column: _Column) -> bool:
    return bool(np.mean((column.times - column.start) % column.step == 0) > 0.5)


def _label(frame: pd.DataFrame) -> str:
    return frame.attrs.get("source") or f"the series of {listing(list(map(str, frame)), 3)}"


def _check(frames: list[pd.DataFrame]) -> None:
    if not frames:
        raise InputError("there are no series to align")
    for frame in frames:
        if not isinstance(frame.index, pd.DatetimeIndex):
            raise InputError(f"{_label(frame)}: has no time column, and series are aligned by time")
        if frame.empty:
            raise InputError(f"{_label(frame)}: has no values")
        if frame.index.hasnans or frame.index.has_duplicates:
            raise InputError(f"{_label(frame)}: has missing or repeated times")
        if frame.columns.has_duplicates or any(kind.kind not in "biuf" for kind in frame.dtypes):
            raise InputError(f"{_label(frame)}: columns must hold numbers and differ in name")
    local = [frame for frame in frames if frame.index.tz is None]
    zoned = [frame for frame in frames if frame.index.tz is not None]
    if local and zoned:
        raise InputError(
            f"{_label(local[0])}: has no time zone, while {_label(zoned[0])} is in "
            f"{zoned[0].index.tz}; read it with the option `time_zone`"
        )


def duration(name: str, value: str | timedelta, least: int) -> int:
    """Nanoseconds in a duration. A bare number is refused: its unit would be a guess."""
    try:
        has_unit = isinstance(value, timedelta) or any(map(str.isalpha, value)) or value == "0"
        length = pd.Timedelta(value).value if has_unit else -1
    except (TypeError, ValueError, OverflowError):
        length = -1
    if length < least:
        raise InputError(f"`{name}` must be a duration such as '6s' or '15min', not {value!r}")
    return length


def _columns(frames: list[pd.DataFrame], done: dict[str, list[str]]) -> dict[str, _Column]:
    """The columns of all frames, with those of one name joined in time."""
    pieces = defaultdict(list)
    for frame in frames:
        stamps = frame.index.as_unit("ns").asi8
        order = np.argsort(stamps)
        stamps, table = stamps[order], frame.to_numpy(float, na_value=np.nan)[order]
        for name, values in zip(frame.columns, table.T, strict=True):
            pieces[name].append((stamps, values, _label(frame)))
    columns = {}
    for name, parts in pieces.items():
        parts.sort(key=lambda part: part[0][0])
        stamps = np.concatenate([part[0] for part in parts])
        values = np.concatenate([part[1] for part in parts])
        known = np.isfinite(values)
        times, values = stamps[known], values[known]
        source = listing([part[2] for part in parts], 3)
        if len(parts) > 1:
            stamps = np.unique(stamps)
            times, values = _join(times, values, len(parts) - 1, f"{source}: column '{name}'")
            done["Joined in time, the later series holding where two meet"].append(str(name))
        if len(stamps) < 2 or len(times) == 0:
            raise InputError(f"{source}: column '{name}' has too few values to tell its step")
        if len(parts) > 1:
            known = np.isin(stamps, times)
        step = resampling.usual_own_step(stamps, known)
        steps = resampling.own_steps(stamps, known, step)
        last = steps[-1] if steps[-1] != step else min(step, usual_step(stamps[-4:]))
        if whole := resampling.calendar_step(stamps, frames[0].index.tz):
            last = steps[-1] = whole
        end = max(stamps[-1] + last, times[-1] + 1)
        columns[name] = _Column(times, values, steps[known], step, int(stamps[0]), int(end))
    # Files of one series need not all have every column; a rare one must not cut the others.
    for frame in frames:
        own = [columns[name] for name in frame]
        start, end = min(column.start for column in own), max(column.end for column in own)
        columns |= {name: columns[name]._replace(start=start, end=end) for name in frame}
    return columns


def _join(
    times: np.ndarray, values: np.ndarray, seams: int, place: str
) -> tuple[np.ndarray, np.ndarray]:
    """Merge pieces, which may disagree only at the instant where one ends and the next starts."""
    returns = np.flatnonzero(np.diff(times) < 0)
    interleaved = any(times[at + 1] not in times[: at + 1] for at in returns)
    order = np.argsort(times, kind="stable")
    times, values = times[order], values[order]
    repeated = np.diff(times) == 0
    conflicts = np.sum(repeated & ~np.isclose(values[:-1], values[1:], rtol=1e-9, atol=0))
    if conflicts > seams or (interleaved and not repeated.any()):
        raise InputError(f"{place} is in several series that overlap and disagree; rename one")
    last = np.append(~repeated, True)[: len(times)]
    return times[last], values[last]


def _resample(
    column: _Column, rule: Rule, edges: np.ndarray, longest_gap: int
) -> tuple[np.ndarray, list[str]]:
    """A column's value in each step between the edges, and what it took."""
    times, values, own = column.times, column.values, column.steps
    grid, width = edges[:-1], int(edges[1] - edges[0])
    at = np.searchsorted(times, edges)
    if np.array_equal(times[at[0] : at[-1]], grid) and (own[at[0] : at[-1]] == width).all():
        return values[at[0] : at[-1]], []

    spans, lasts = np.diff(times), resampling.durations(times, own)
    is_gap = np.append(spans > lasts[:-1], True)
    is_open = is_gap & np.append(spans - own[:-1] > longest_gap, True)
    if rule == "sum":  # Its mean power, as energy per step of the grid, is averaged like any other.
        values = values * (width / lasts)

    def line(when: np.ndarray) -> np.ndarray:
        return np.interp(when - edges[0], times - edges[0], values)

    def locate(when: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value before each time, whether the time is in a gap, and whether it is unknown."""
        before = np.searchsorted(times, when, side="right") - 1
        in_gap = is_gap[before] & (when >= times[before] + own[before])
        return before, in_gap, (before < 0) | (in_gap & is_open[before])

    before, _, unknown = locate(grid)
    result = np.where(unknown, np.nan, np.where(is_open[before], values[before], line(grid)))
    averaged = (np.diff(at) > 1) | (width > own[before]) | (rule != "interpolate")
    if averaged.any():
        knots = np.sort(np.concatenate([edges, times, (times + own)[is_gap]]), kind="stable")
        distinct = np.append(True, np.diff(knots) > 0)
        knots = knots[distinct & (knots >= edges[0]) & (knots <= edges[-1])]
        starts, lengths = knots[:-1], np.diff(knots)
        before, in_gap, unknown = locate(starts)
        level = values[before]
        if rule != "hold":  # In a gap, the mean of the values that would fill it.
            level = np.where(in_gap, line(starts + (lengths - own[before]) // 2), level)
        shares = np.where(unknown, np.nan, level) * (lengths / width)
        result = np.where(averaged, np.add.reduceat(shares, np.searchsorted(starts, grid)), result)

    actions = []
    used = (times < edges[-1]) & (times + lasts > edges[0])
    for step in sorted(set(pd.unique(own[used]).tolist()) - {width}):
        verb = _VERBS[rule][width > step]
        actions.append(f"{verb} from steps of {spell(step)} to {spell(width)}")
    if not actions and np.any((times[at[0] : at[-1]] - edges[0]) % width):
        actions.append(f"Resampled from other times to steps of {spell(width)}")
    inside = (times[1:] > edges[0]) & ((times + own)[:-1] < edges[-1])
    if filled := int(np.sum((is_gap & ~is_open)[:-1] & inside)):
        how = "with the value before" if rule == "hold" else "linearly"
        actions.append(f"Filled {count(filled, 'gap')} of at most {spell(longest_gap)} {how}")
    if left := int(np.isnan(result).sum()):
        actions.append(
            f"Left {count(left, 'step')} empty, at the ends or in gaps over {spell(longest_gap)}"
        )
    return result, actions
