"""What an engineer reads from scored steps: the limits that bind, curtailment, and the time."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from dopf.devices import Conditions, Dispatch, Inverters, groups_of
from dopf.devices.flexible import Curtailable
from dopf.pytree import Array, Index
from dopf.sim.constraints import TOLERANCE, Residual
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task


class Nearest(NamedTuple):
    """Per row, the element that is nearest to a limit of one kind, or furthest beyond it."""

    excess: Array  #: its residual; minus infinity where nothing has a limit, or the flow failed
    value: Array  #: the quantity that is limited, such as the voltage in p.u.
    limit: Array
    element: Array  #: its name


def nearest_limits(residuals: Iterable[Residual], converged: Array) -> dict[str, Nearest]:
    """By kind, from the residuals of a batch of rows."""
    found: dict[str, Nearest] = {}
    for residual in residuals:
        if not residual.elements:
            continue
        value = np.asarray(residual.value)
        # A slack bus often sits exactly at its limits, where it would hide every other bus.
        ignored = ~converged[:, None] | (residual.fixed & (value <= TOLERANCE))
        value = np.where(ignored, -np.inf, value)
        at, excess = value.argmax(axis=1), value.max(axis=1)
        limit = np.broadcast_to(residual.limit, value.shape[1:])[at]
        reading = limit + residual.side * np.where(np.isfinite(excess), excess, np.nan)
        own = Nearest(excess, reading, limit, np.array(residual.elements, object)[at])
        other = found.get(residual.kind, own)
        pairs = zip(own, other, strict=True)
        found[residual.kind] = Nearest(*(np.where(excess > other.excess, *x) for x in pairs))
    return found


def worst_cases(
    nearest: dict[str, Nearest], converged: Array, data: Dataset
) -> dict[str, dict[str, Any]]:
    """The metric ``limits``. A kind is left out if the network has no such limit."""
    found = {}
    for kind, each in nearest.items():
        row = int(each.excess.argmax())
        share = float(np.mean((each.excess > TOLERANCE) | ~converged))
        if np.isfinite(each.excess[row]):
            found[kind] = {
                "worst": max(float(each.excess[row]), 0.0),
                "value": float(each.value[row]),
                "limit": float(each.limit[row]),
                "element": each.element[row],
                **{key: column.tolist()[0] for key, column in moments(data, [row]).items()},
                "share": share,
            }
        elif not converged.any():
            found[kind] = dict.fromkeys(("worst", "element", "time")) | {"share": share}
    return found


def dated(data: Dataset) -> bool:
    """Whether the rows have times of their own, which samples and random episodes have not."""
    return data.timed and bool(data.columns)


def steps_in_episode(data: Dataset) -> Index:
    return np.arange(len(data)) - np.searchsorted(data.episode, data.episode)


def moments(data: Dataset, rows: Any = slice(None)) -> dict[str, Array]:
    """The ``episode``, the ``step`` and the ``time`` of some rows, as a run's files give them.

    The time is ISO 8601 text, or None unless they are `dated`. A sample's step is its position in
    the file.
    """
    times = [time.isoformat() if dated(data) else None for time in data.index[rows]]
    return {
        "episode": data.episode[rows],
        "step": (steps_in_episode(data) if data.timed else np.asarray(data.index))[rows],
        "time": np.array(times, object),
    }


def step_hours(data: Dataset) -> float:
    """How long a row lasts. A sample without a time counts as an hour, as it does for a price."""
    if "hours" in data.signals:
        return float(data.signals["hours"].mean())
    return (data.step or 3600) / 3600


def renewable_peaks(task: Task, data: Dataset) -> Array:
    """(2, devices): ``p_max`` and ``s_max`` of the solar and wind plants, and 0 for the rest.

    A generator is such a plant if the network's file says so or, where that does not
    describe it, if the data sets its availability. What any other does not deliver is headroom.
    """
    devices, units, availability = task.devices, task.network.equipment.units, data.gathers[2]
    varies = np.r_[(data.values != 1).any(axis=0), False][availability.column]
    stated = {name: unit.kind in ("solar", "wind") for unit in units for name in unit.generators}
    follows = varies | np.array([column is not None for column in devices.profiles])
    weather = np.array(list(map(stated.get, devices.names, follows)))
    peaks, first = np.zeros((2, devices.size)), 0
    for group in groups_of(devices):
        own, first = slice(first, first + group.size), first + group.size
        if isinstance(group, Inverters | Curtailable):
            rating = group.rating
            plant = (weather[own] | isinstance(group, Curtailable)) & np.isfinite(rating.p_max)
            peaks[0, own] = np.where(plant, rating.p_max, 0.0)
            peaks[1, own] = np.where(plant, np.inf if rating.s_max is None else rating.s_max, 0.0)
    return peaks


def curtailment(peaks: Array, dispatch: Dispatch, conditions: Conditions) -> tuple[Array, Array]:
    """The MW that sun and wind make available in each row, and those of them that are not used."""
    available = np.minimum(peaks[0] * conditions.availability, peaks[1])
    return available.sum(axis=-1), np.clip(available - dispatch.p, 0.0, available).sum(axis=-1)
