"""The data that a config names."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dopf.cases.profiles import network_frame
from dopf.cases.renaming import renamed
from dopf.cases.schema import NETWORK, CaseConfig, Series
from dopf.devices import Conditions, Dispatch
from dopf.errors import InputError, InputWarning, NoSolutionError, listing, warn_of
from dopf.grid import Network
from dopf.io.align import align_series
from dopf.io.resampling import check_rules
from dopf.io.series import read_series
from dopf.policies.load_sharing import load_sharing
from dopf.policies.uncontrolled import own_choice
from dopf.pytree import Index
from dopf.sim.batches import in_batches, score
from dopf.sim.columns import check_followed, misnamed_columns, quantities, used_columns
from dopf.sim.dataset import Dataset
from dopf.sim.outliers import Quantity, screen
from dopf.sim.spelling import misspelt, near_misses
from dopf.sim.task import Task

Frames = dict[str, list[pd.DataFrame]]


def read_periods(config: CaseConfig, network: Network, training: bool) -> Frames:
    """The files of each period that the config names; without ``training``, of the test alone."""
    periods = ("train", "validation", "test") if training else ("test",)
    sources = {name: source for name in periods if (source := getattr(config.data, name))}
    return {
        name: read_frames(source, config.data.load_scale, network, varied=name != "test")
        for name, source in sources.items()
    }


def has_column(frames: Frames, name: str) -> bool:
    return all(any(name in frame for frame in period) for period in frames.values())


def shared_columns(frames: Frames) -> set[str]:
    """Those that every period has."""
    return set.intersection(*(set(column_names(period)) for period in frames.values()))


def column_names(frames: list[pd.DataFrame]) -> list[str]:
    return list(dict.fromkeys(name for frame in frames for name in frame))


def missed_column(frames: Frames, name: str) -> list[str]:
    """Warn if devices that would follow a column do not, though the data nearly has it."""
    having = [period for period in frames if has_column({period: frames[period]}, name)]
    doubts = []
    for period in (period for period in frames if period not in having):
        misses = near_misses(column_names(frames[period]), (), [name], None)
        doubts += misspelt(misses, f"data.{period}")
        if having:
            doubts.append(
                f"The column '{name}' is in data.{having[0]} but not in data.{period}, so no "
                "device follows it."
            )
    return warn_of(doubts)


def to_datasets(config: CaseConfig, task: Task, frames: Frames) -> dict[str, Dataset]:
    return {
        name: to_dataset(task, getattr(config.data, name), period, config.data.load_scale)
        for name, period in frames.items()
    }


def read_frames(
    source: Series, load_scale: float = 1.0, network: Network | None = None, varied: bool = False
) -> list[pd.DataFrame]:
    """A period's files, `renamed` and cut to its dates, and any `network_frame` ahead of them."""
    profiles = network.equipment.profiles if network and NETWORK in source.files else None
    files = [name for name in source.files if profiles is None or name != NETWORK]
    frames = [read_series(name, **source.options) for name in files]
    if profiles is not None and profiles.start is not None:
        # The days of all the files are then those of the profiles' clock.
        zone = profiles.start.tz
        frames = [x.tz_convert(zone) if getattr(x.index, "tz", None) else x for x in frames]
    if absent := [old for old in source.rename if not any(old in frame for frame in frames)]:
        raise InputError(f"{source.origin}: no column {listing(absent)} to rename")
    try:
        check_rules(source.resample, [source.rename.get(n, n) for n in column_names(frames)])
    except InputError as error:
        raise InputError(f"{source.origin}: {error}") from None
    frames = [renamed(frame, source, load_scale) for frame in frames]
    if source.start is not None or source.end is not None:
        frames = [_between(f, source, name) for f, name in zip(frames, files, strict=True)]
    if network is None or profiles is None:
        return frames
    return [network_frame(source, network, frames, varied), *frames]


def _between(frame: pd.DataFrame, source: Series, name: str) -> pd.DataFrame:
    if not isinstance(frame.index, pd.DatetimeIndex):
        raise InputError(f"{name}: has no time column, so `start` and `end` cannot select from it")
    clock, kept = frame.index.tz_localize(None), np.ones(len(frame), bool)
    try:
        if source.start is not None:
            kept &= clock >= pd.Period(source.start).start_time
        if source.end is not None:
            kept &= clock <= pd.Period(source.end).end_time
    except ValueError as error:
        raise InputError(f"{name}: `start` or `end` is not a date: {error}") from None
    part = frame[kept]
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
    origin = source.origin
    columns = column_names(frames)
    used = used_columns(columns, task)
    if not used:
        return Dataset.of_screened(task, pd.DataFrame(columns=columns), load_scale, origin)
    check_followed(columns, task, origin)
    parts = _only(frames, used)
    frame = parts[0]
    if len(parts) > 1 or len(frame) > 1:
        frame = aligned(source, frames, used, source.step, source.max_gap)
    doubts = screen_files(parts, frame, quantities(used, task, load_scale), origin)
    doubts += misspelt(misnamed_columns(columns, task), origin)
    data = Dataset.of_screened(task, frame, load_scale, origin)
    spare = frames[0].attrs.get("spare", {})
    data = data.noting([text for name, text in spare.items() if name in used])
    if unused := [name for name in columns if name not in used and name not in spare]:
        data = data.noting([f"Columns not used: {listing(unused)}."])
    return dataclasses.replace(data.noting(warn_of(doubts)), sources=tuple(parts))


def screen_files(
    frames: list[pd.DataFrame], grid: pd.DataFrame, held: dict[str, Quantity], origin: str
) -> list[str]:
    """`screen` the rows of each file that have gone into ``grid``, as the file has them."""
    doubts = []
    for frame in frames:
        if isinstance(grid.index, pd.DatetimeIndex) and len(grid) > 1:
            times, first, last = frame.index, grid.index[0], grid.index[-1]
            end = last + (last - grid.index[-2])
            # Interpolation reaches the nearest row on either side.
            after, before = times[times <= first].max(), times[times >= last].min()
            if not (inside := (times >= first) & (times < end)).any():
                continue
            frame = frame[inside | (times == after) | (times == before)]
        doubts += screen(frame, held, frame.attrs.get("source") or origin)
    return doubts


def aligned(
    source: Series, frames: list[pd.DataFrame], columns: list[str], step: Any, max_gap: str
) -> pd.DataFrame:
    """Some columns of a period's frames, on one time grid."""
    try:
        return align_series(_only(frames, columns), step=step, max_gap=max_gap)
    except InputError as error:
        named = any(Path(name).name in str(error) for name in source.files)
        raise InputError(str(error) if named else f"{source.origin}: {error}") from None


def _only(frames: list[pd.DataFrame], columns: list[str]) -> list[pd.DataFrame]:
    """A gap in a column that nothing reads must not cost any rows."""
    parts = [frame[[name for name in frame.columns if name in columns]] for frame in frames]
    return [part for part in parts if part.shape[1]]


def collapsed_rows(task: Task, data: Dataset) -> Index:
    """Which rows have no flow, with the devices idle, at their own choice or sharing the load.

    Warns of those, and raises `NoSolutionError` if they are the majority.
    """

    def idle(task: Task, conditions: Conditions) -> Dispatch:
        return Dispatch.of(np.zeros((*conditions.shape, 2, task.devices.size)))

    def solved(rows: Index) -> Index:
        conditions, converged = data[rows], np.zeros(len(rows), bool)
        for rule in (idle, own_choice, load_sharing):
            converged |= np.asarray(score(task, rule(task, conditions), conditions).flow.converged)
            if converged.all():
                break
        return converged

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
