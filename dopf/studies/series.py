"""The data that a config names."""

import dataclasses
import warnings

import numpy as np
import pandas as pd

from dopf.devices import Dispatch
from dopf.errors import InputError, InputWarning, NoSolutionError, listing
from dopf.io.align import align_series
from dopf.io.series import read_series
from dopf.policies.uncontrolled import own_choice
from dopf.pytree import Index
from dopf.sim.batches import in_batches, score
from dopf.sim.columns import used_columns
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task
from dopf.studies.schema import Series


def read_frames(source: Series) -> list[pd.DataFrame]:
    """A period's files, renamed and cut to its dates."""
    frames = []
    for name in _names(source):
        frame = read_series(name, **source.options).rename(columns=source.rename)
        if source.start is not None or source.end is not None:
            frame = _between(frame, source, name)
        frames.append(frame)
    columns = {name for frame in frames for name in frame.columns}
    if absent := [old for old, new in source.rename.items() if new not in columns]:
        raise InputError(f"{listing(_names(source))}: no column {listing(absent)} to rename")
    return frames


def _names(source: Series) -> list[str]:
    return [source.series] if isinstance(source.series, str) else source.series


def _between(frame: pd.DataFrame, source: Series, name: str) -> pd.DataFrame:
    if not isinstance(frame.index, pd.DatetimeIndex):
        raise InputError(f"{name}: has no time column, so `start` and `end` cannot select from it")
    try:
        part = frame.loc[source.start : source.end]
    except (TypeError, ValueError, KeyError):
        span = f"start = {source.start!r} and end = {source.end!r}"
        raise InputError(f"{name}: cannot select {span}; write dates as 2016-07-31") from None
    if part.empty:
        raise InputError(
            f"{name}: no row from {source.start or 'its start'} to {source.end or 'its end'}; "
            f"it runs from {frame.index[0]} to {frame.index[-1]}"
        )
    return part


def to_dataset(
    task: Task, source: Series, frames: list[pd.DataFrame], load_scale: float
) -> Dataset:
    """The frames on one time grid, as the task's conditions."""
    origin = listing(_names(source))
    columns = [name for frame in frames for name in frame.columns]
    used = used_columns(columns, task)
    if not used:
        return Dataset.of(task, frames[0], origin=origin)
    # A gap in a column that nothing reads must not cost any rows.
    wanted = [frame[[name for name in frame.columns if name in used]] for frame in frames]
    try:
        frame = align_series(
            [f for f in wanted if f.shape[1]], step=source.step, max_gap=source.max_gap
        )
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    data = Dataset.of(task, frame, load_scale=load_scale, origin=origin)
    if unused := [name for name in dict.fromkeys(columns) if name not in used]:
        return dataclasses.replace(
            data, notes=(*data.notes, f"Columns not used: {listing(unused)}.")
        )
    return data


def collapsed_rows(task: Task, data: Dataset) -> Index:
    """Which rows have no power flow, neither with the devices idle nor at their own choice.

    Warns of those, and raises `NoSolutionError` if they are the majority.
    """

    def solved(rows: Index) -> Index:
        conditions = data[rows]
        idle = np.zeros((len(rows), 2, task.devices.size))
        converged = np.asarray(score(task, Dispatch.of(idle), conditions).flow.converged)
        if converged.all():
            return converged
        own = own_choice(task, conditions)
        return converged | np.asarray(score(task, own, conditions).flow.converged)

    failed = ~in_batches(solved, len(data))
    if failed.any():
        row = int(np.argmax(failed))
        message = (
            f"{data.origin}: {data.place(row)}: {task.network.name} has no power flow at this load "
            f"of {data[row].load_p.sum():.4g} MW, which is beyond the point of voltage collapse "
            f"({failed.sum():,} of {len(data):,} rows are)."
        )
        if failed.mean() > 0.5:
            raise NoSolutionError(f"{message} Loads are read in MW and Mvar.")
        warnings.warn(message, InputWarning, stacklevel=2)
    return failed
