"""The vehicles that come to a case's chargers."""

import dataclasses
import warnings

import numpy as np
import pandas as pd

from dopf.cases.schema import CaseConfig
from dopf.cases.units import Sessions
from dopf.devices import Chargers, Vehicles
from dopf.errors import InputError, InputWarning, NoSolutionError
from dopf.io.sessions import read_sessions
from dopf.opf.coupled import shortfalls
from dopf.sim.charging import with_arrivals
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task


def with_vehicles(
    config: CaseConfig, task: Task, periods: dict[str, Dataset]
) -> dict[str, Dataset]:
    """Each period with its arrivals. They are data, so the run's seed does not change them."""
    settings, groups = config.sessions, getattr(task.devices, "groups", ())
    chargers = next((group for group in groups if isinstance(group, Chargers)), None)
    if chargers is None:
        if settings != Sessions() and config.placement != "agents":
            raise InputError("`sessions` is set, but the config lists no `chargers`")
        return periods
    sessions = read_sessions(settings.file, **settings.options)
    sizes = settings.model_dump(include={"capacity", "vehicles"})
    dates = pd.DatetimeIndex(sessions["arrival"]).tz_localize(None).normalize()
    others = sessions[~dates.isin(periods["test"].index.tz_localize(None).normalize())]
    found = {}
    for name, days in periods.items():
        # Training days take no session of a test date, unless there are no others.
        pool = others if name != "test" and len(others) else sessions
        data = with_arrivals(days, chargers, pool, held_out=name == "test", **sizes)
        if config.placement == "agents":
            data = _longest_stays(data) if config.vehicles.one_a_day else data
            data = _within_reach(data, chargers, config, name)
        found[name] = data
    return found


def _longest_stays(data: Dataset) -> Dataset:
    """Only the longest stay of each charger and day."""
    arrivals = Vehicles.arriving(data[data.episodes])
    kept = np.arange(arrivals.stay.shape[1])[:, None] == arrivals.stay.argmax(axis=1)[:, None]
    signals = {k: (x * kept).reshape(len(data), -1) for k, x in arrivals.as_signals().items()}
    note = f"Each keeps its longest stay of a day: {np.count_nonzero(signals['ev_stay'])} in all."
    return dataclasses.replace(data.with_signals(**signals), notes=(*data.notes, note))


def _within_reach(data: Dataset, chargers: Chargers, config: CaseConfig, period: str) -> Dataset:
    """With each need that its stay is too short for refused, or cut to what the stay allows."""
    energy, target, found = data.signals["ev_energy"].copy(), data.signals["ev_target"], []
    for rows in data.episodes:
        for unmet in shortfalls(chargers, data[rows]):
            place = rows[unmet.arrival], unmet.charger
            energy[place] = target[place] - unmet.share * (target[place] - energy[place])
            found.append(f"on {data.index[rows[0]]:%Y-%m-%d} {unmet.message}")
    data = data.with_signals(ev_energy=energy, ev_unreachable=energy - data.signals["ev_energy"])
    if not found:
        return data
    named = "; ".join(found[:8]) + (f"; and {len(found) - 8} more" if len(found) > 8 else "")
    named += ". Stays are rounded to whole steps, and end at midnight"
    if config.vehicles.unmet == "refuse" and period == "test":
        raise NoSolutionError(f"{config.sessions.file}, in data.{period}: {named}.")
    note = f"Needs that cannot be met were reduced to what can (vehicles.unmet): {named}."
    if period == "test":
        warnings.warn(f"{config.sessions.file}: {note}", InputWarning, stacklevel=2)
    return dataclasses.replace(data, notes=(*data.notes, note))
