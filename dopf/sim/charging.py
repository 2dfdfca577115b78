"""Charging sessions, as the arrivals at the charging points of a data set's days."""

import dataclasses

import numpy as np
import pandas as pd

from dopf.devices import Chargers, Vehicles
from dopf.errors import InputError
from dopf.sim.dataset import Dataset

_WEEK = 7


def with_arrivals(
    data: Dataset,
    chargers: Chargers,
    sessions: pd.DataFrame,
    *,
    capacity: float = 0.06,
    vehicles: float = 1.0,
    held_out: bool | None = None,
    seed: int = 0,
) -> Dataset:
    """Give each day of ``data`` the sessions of one day of ``sessions``.

    That is the same date if the sessions cover all the dates. Otherwise it is the same weekday of
    one of their weeks, taken in turn. A day's sessions are taken in a
    random order, each by a charging point that is free for its stay, until none is left. A stay
    is rounded to whole steps, and ends with the day at the latest.

    Args:
        sessions: As `read_sessions` gives them.
        capacity: A battery's MWh. A vehicle wants to leave full, and so arrives with that less
            its session's energy.
        vehicles: How many like vehicles a session stands for.
        held_out: Of sessions from other dates, take only every fourth week (True), or only the
            rest (False), so that test and training days share none. That needs four weeks.
    """
    if not (data.episodic and data.step):
        raise InputError(f"{data.origin}: charging sessions need data in whole days")
    if sessions.empty:
        raise InputError(f"{data.origin}: there are no charging sessions for these days")
    rows, step = data.episodes, pd.Timedelta(seconds=data.step)
    arrival, departure = (
        pd.DatetimeIndex(sessions[name]).tz_localize(None) for name in ("arrival", "departure")
    )
    dates = arrival.normalize()
    first, last = (np.round((time - dates) / step).astype(int) for time in (arrival, departure))
    first = np.minimum(first, rows.shape[1] - 1)
    last = np.clip(last, first + 1, rows.shape[1])
    full = vehicles * np.maximum(sessions["energy"].to_numpy(), capacity)
    held = full - vehicles * sessions["energy"].to_numpy()
    days = data.index[rows[:, rows.shape[1] // 2]].tz_localize(None).normalize()
    table, placed, offered = np.zeros((4, len(data), chargers.size)), 0, 0
    for day, date in zip(rows, _matching(days, dates, held_out), strict=True):
        rng = np.random.default_rng([seed, date.toordinal()])
        busy = np.zeros((len(day), chargers.size), bool)
        for k in rng.permutation(np.flatnonzero(dates == date)):
            offered += 1
            if len(free := np.flatnonzero(~busy[first[k] : last[k]].any(axis=0))):
                point, placed = rng.choice(free), placed + 1
                busy[first[k] : last[k], point] = True
                table[:, day[first[k]], point] = last[k] - first[k], held[k], full[k], full[k]
    note = f"The {chargers.size} charging points take {placed:,} of {offered:,} sessions."
    data = data.with_signals(**Vehicles(*table).as_signals())
    return dataclasses.replace(data, notes=(*data.notes, note))


def _matching(
    days: pd.DatetimeIndex, dates: pd.DatetimeIndex, held_out: bool | None
) -> pd.DatetimeIndex:
    start, span = dates.min(), (dates.max() - dates.min()).days + 1
    offset = np.asarray((days - start).days)
    if offset.min() < 0 or offset.max() >= span:
        weeks = np.arange(span // _WEEK)
        if held_out is not None and len(weeks) >= 4:
            weeks = weeks[(weeks % 4 == 3) == held_out]
        week, weekday = np.divmod(offset, _WEEK)
        offset = _WEEK * weeks[week % len(weeks)] + weekday if len(weeks) else offset % span
    return start + pd.to_timedelta(offset, "D")
