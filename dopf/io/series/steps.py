"""What a time stands for: the length of its step, its start or its end, and a nominal year."""

import re

import numpy as np
import pandas as pd

from dopf.io.series.stamps import DAY, HOUR, SECOND, Stamps
from dopf.io.series.table import Table, quote, words

_UNITS = (("d", DAY), ("h", HOUR), ("min", 60 * SECOND), ("s", SECOND), ("ms", 10**6), ("ns", 1))
_END = re.compile(
    r"(\b|interval+|period|hour|time|date|zeit)(end|ending|ende)(\b|time|date|zeit|datum)"
    r"|\b(until|stop|bis|fin|fine|final|fim|hasta|he|einde?|koniec)\b"
    r"|\b(eind|slutt?|til+|tot) ?(tijd|datum|dato|tid)|\b(slutt?|loppu\w*|paattym\w*)\b"
    r"|(^|\w )(to|tot|til+)( (date|time|timestamp|utc|gmt|local|[a-z]{1,2}[se]t))*$"
)
_START = re.compile(r"start|begin|anfang|debut|ini[cz]io|\b(from|von|ab|van|fra|fran|desde)\b")
_ENDS_IN_TITLE = re.compile(
    r"\b(end of (the |each )?(period|interval|hour)|(hours?|intervals?|periods?) ending"
    r"|intervallende|ende des (mess)?intervalls|fin (de l |d )intervalle)\b(?! \d)"
)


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


def column_steps(stamps: np.ndarray, known: np.ndarray, usual: int) -> np.ndarray:
    """The step in force at each of the sorted rows, for a column with values in the rows `known`.

    An hourly column in a table of quarter hours has a step of its own.
    """
    steps = _steps(stamps, usual_step(stamps), 2)
    if 2 < known.sum() < len(stamps):
        steps[known] = np.maximum(steps[known], _steps(stamps[known], usual, 6))
    return steps


def _steps(times: np.ndarray, usual: int, fewest: int) -> np.ndarray:
    """Tell a change of step from gaps: a step repeats, at least `fewest` times if it is longer."""
    spans = np.diff(times)
    if len(spans) < 2 or np.ptp(spans) == 0:
        return np.full(len(times), usual if len(spans) < 2 else spans[0])
    starts = np.flatnonzero(np.append(True, spans[1:] != spans[:-1]))
    span, repeats = spans[starts], np.diff(np.append(starts, len(spans)))
    last = starts == starts[-1]
    shorter = (1.5 * span <= usual) & ((repeats > 1) | (last & (usual % span == 0)))
    # A few rows may be missing at even distances by chance, and outages last hours or days.
    regular = (starts == 0) | last | (repeats * (span / usual - 1) >= 6)
    brief = span <= HOUR
    longer = (span >= 1.5 * usual) & (repeats >= np.where(regular & brief, fewest, 12))
    steady = np.repeat((span == usual) | shorter | longer, repeats)
    if steady.mean() < 0.5:
        return np.full(len(times), usual)
    latest = np.maximum.accumulate(np.where(steady, np.arange(len(spans)), steady.argmax()))
    return spans[np.append(latest, latest[-1])]


def with_calendar(times: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The steps that start at sorted times, with each day or month at its own length."""
    spans = np.diff(times)
    own = (spans >= 23 * HOUR) & (np.abs(spans - steps[:-1]) < 0.12 * steps[:-1])
    return np.append(np.where(own, spans, steps[:-1]), steps[-1:])


def names_start(name: str) -> bool:
    """Whether a column of this name holds the starts of intervals."""
    return _START.search(words(name)) is not None


def names_end(name: str) -> bool:
    """Whether a column of this name holds the ends of intervals."""
    return bool(_END.search(words(name))) and not names_start(name)


def move_to_starts(
    table: Table, stamps: Stamps, names: list[str], series: np.ndarray, label: str | None
) -> np.ndarray | None:
    """If the times are the ends of their steps, move them to the starts and return the lengths."""
    if stamps.label == "start" or label == "start":
        return None
    times = np.sort(pd.unique(stamps.wall))
    usual = usual_step(times) if len(times) > 1 else HOUR
    reason = "the option `label` says" if label else _sign_of_ends(table, stamps, names, usual)
    if not reason:
        return None
    lengths = np.empty_like(stamps.wall)
    for rows in np.split(np.argsort(series, kind="stable"), np.bincount(series).cumsum()[:-1]):
        backwards, at = np.unique(-stamps.wall[rows], return_inverse=True)
        lengths[rows] = with_calendar(backwards, _steps(backwards, usual, 2))[at]
    stamps.wall = stamps.wall - lengths
    table.notes.append(
        f"Moved the times to the start of each step of {spell(usual)}: they are its end, as "
        f"{reason}{'' if label else ' (option `label`)'}."
    )
    return lengths


def _sign_of_ends(table: Table, stamps: Stamps, names: list[str], step: int) -> str:
    """What shows that the times end their steps; empty if nothing does."""
    name = names[-1]
    if names_start(name):
        return ""
    for name in names:
        said = names_end(name) or names_end(table.units.get(name, ""))
        if said and (stamps.of_day or step < DAY or "ending" in words(name)):
            return f"{quote(name)} says"
    if stamps.label == "end":
        return "the days close with 24:00"
    if step < DAY and _ENDS_IN_TITLE.search(words(table.title)):
        return "the title says"
    span = stamps.wall[[stamps.wall.argmin(), stamps.wall.argmax()]]
    if zone := getattr(table.columns.get(name), "tz", None):
        span = pd.DatetimeIndex(span, tz="UTC").tz_convert(zone).tz_localize(None).asi8
    if stamps.dated and step <= HOUR and list(span % DAY) == [step, 0]:
        if step < HOUR:
            return "they run from one step after midnight to midnight"
        # So do the hours of whole days in UTC on a clock that is one hour ahead.
        table.notes.append(
            "The times run from 01:00 to midnight and were taken as the starts of their steps. "
            "If they are the ends, set the option `label` to 'end'."
        )
    return ""


def nominal_year(*, leap: bool) -> int:
    """The year of times that have none of their own."""
    return 1992 if leap else 1990


def join_typical_year(table: Table, stamps: Stamps) -> None:
    """Move the months of a typical year, which each come from another year, into one."""
    jumps = np.abs(np.diff(stamps.wall)) > 300 * DAY
    if not stamps.dated or not jumps.any():
        return
    codes, wall = pd.factorize(stamps.wall)
    times = pd.DatetimeIndex(wall)
    year = nominal_year(leap=bool(((times.month == 2) & (times.day == 29)).any()))
    months = times.month.to_numpy(np.int64) - 1
    months = months + 12 * np.cumsum(np.diff(months, prepend=months[0]) == -11)
    firsts = (np.datetime64(f"{year}-01") + months).astype("datetime64[ns]").view(np.int64)
    joined = firsts + (times.day.to_numpy(np.int64) - 1) * DAY + wall % DAY
    spans, seams = np.diff(joined), np.abs(np.diff(wall - joined)) > 300 * DAY
    if seams.all() or not seams.any() or not ((spans > 0).all() or (spans < 0).all()):
        return
    if np.abs(spans[seams]).max() <= min(np.abs(spans[~seams]).max(), DAY):
        stamps.wall = joined[codes]
        table.notes.append(
            f"The months come from different years, as in a typical year, and were put in {year}."
        )
