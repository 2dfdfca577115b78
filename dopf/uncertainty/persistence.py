"""The persistence forecast, which expects a series to stay where it is, and its errors."""

import numpy as np

from dopf.devices import Conditions
from dopf.pytree import Array, Index


def persistence(past: Conditions, count: int, steps: int) -> Conditions:
    """The `Forecaster` by which the last loads and availabilities hold."""
    return past.replace(signals={})[np.full((count, steps), -1)]


def previous(values: Array, episode: Index) -> Array:
    """Each row's forecast: the row before it. NaN where an episode begins, as after a gap."""
    follows = np.diff(episode, prepend=episode[:1] - 1) == 0
    return np.where(follows[:, None], np.roll(values, 1, axis=0), np.nan)


def windows(episode: Index, length: int) -> Index:
    """Every run of so many consecutive rows within an episode, (runs, length)."""
    rows = np.arange(max(len(episode) - length + 1, 0))[:, None] + np.arange(length)
    return rows[episode[rows[:, 0]] == episode[rows[:, -1]]]


def error_paths(actual: Array, forecast: Array, episode: Index, periods: int = 1) -> Array:
    """What came in the next ``periods`` rows, less the forecast for the first of them.

    The arguments have a row per step. The result is (paths, periods, columns), and has no path
    that leaves its episode or lacks a value.
    """
    rows = windows(episode, periods)
    paths = actual[rows] - forecast[rows[:, :1]]
    return paths[np.isfinite(paths).all((1, 2))]
