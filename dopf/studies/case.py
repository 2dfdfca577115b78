"""Everything that a config names, read and checked before any work starts."""

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dopf.errors import InputError, InputWarning, listing, warn_of
from dopf.io.pandapower.scope import for_study
from dopf.io.series import builtin_series
from dopf.pytree import digest
from dopf.sim.columns import PROFILE
from dopf.sim.dataset import Dataset
from dopf.sim.overlap import shared_rows
from dopf.sim.task import Task
from dopf.studies.config import load_config, study_module
from dopf.studies.equipment import equip, limited_network, would_follow_pv
from dopf.studies.plausibility import check_sizes, doubtful_keys
from dopf.studies.schema import Config, Continuous, StepConfig
from dopf.studies.series import (
    collapsed_rows,
    has_column,
    missed_column,
    read_frames,
    read_periods,
    to_dataset,
    to_datasets,
)


@dataclasses.dataclass(frozen=True)
class Case:
    """A task with its data. Where nothing is to be trained, all three periods are the test data."""

    config: Config  #: resolved: its paths are absolute, and placed devices are listed
    task: Task
    train: Dataset
    validation: Dataset
    test: Dataset
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls, config: Config, task: Task, periods: dict[str, Dataset], notes: Sequence[str] = ()
    ) -> "Case":
        """From the periods read. Without one for validation, training gives up a fifth."""
        data, notes = dict(periods), [*notes, *task.network.notes]
        for note in dict.fromkeys(note for period in data.values() for note in period.notes):
            names = [name for name, period in data.items() if note in period.notes]
            notes.append(f"{' and '.join(names).capitalize()} data: {note}")
        if "train" not in data:
            return cls(config, task, data["test"], data["test"], data["test"], tuple(notes))
        for known, new in ("train", "test"), ("validation", "test"), ("train", "validation"):
            if known in data and new in data:
                notes += _compared(data[known], data[new], known, new)
        if "validation" not in data:
            data["train"], data["validation"] = data["train"].split()
        return cls(config, task, data["train"], data["validation"], data["test"], tuple(notes))

    def digests(self) -> dict[str, str]:
        """Fingerprints of what was read, to notice when a file has changed."""
        periods = {"train": self.train, "validation": self.validation, "test": self.test}
        found = {"network": digest(self.task.network), "devices": digest(self.task.devices)}
        return found | {f"data.{name}": data.digest() for name, data in periods.items()}


def load_case(config: str | os.PathLike[str], settings: Mapping[str, Any] | None = None) -> Case:
    """The task and the data of a built-in config or a TOML file, with overrides by dotted key."""
    return read_case(load_config(config, settings))


def read_case(config: Config, training: bool = True) -> Case:
    """The case as its study reads it. Without ``training``, only the test data is read."""
    read: Any = getattr(study_module(config.study), "read_case", _step_case)
    # Most sizes grow with the network, but the worst need not wait for it to be read.
    check_sizes(config, training)
    with for_study():
        case = read(config, training)
    check_sizes(config, training, case.task.network.size)
    doubts = warn_of(doubtful_keys(config, case.task.network))
    return dataclasses.replace(case, notes=(*case.notes, *doubts))


def compared_with_training(case: Case) -> Case:
    """For a case that was read without training: warn as `Case.of` would have done.

    Training data that has moved, or that does not suit the case's network, is passed over.
    """
    if case.train is not case.test or not case.test.columns:
        return case
    data, notes = case.config.data, []
    for name, source in {"train": data.train, "validation": data.validation}.items():
        if source is None:
            continue
        try:
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                frames = read_frames(source, data.load_scale)
                known = to_dataset(case.task, source, frames, data.load_scale)
        except InputError:
            continue
        notes += _compared(known, case.test, name, "test")
    return dataclasses.replace(case, notes=(*case.notes, *notes))


def _step_case(config: StepConfig, training: bool) -> Case:
    network, frames = limited_network(config), read_periods(config, training)
    resolved, task, placement = equip(config, network, has_column(frames, "pv"))
    data, notes = to_datasets(config, task, frames), [placement]
    if would_follow_pv(config, network):
        notes += missed_column(frames, "pv")
    for name, period in list(data.items()):
        if (collapsed := collapsed_rows(task, period)).any():
            fate = "are scored as they turn out" if name == "test" else "are left out"
            notes.append(
                f"{collapsed.sum():,} {name} rows are beyond voltage collapse, and {fate}."
            )
            data[name] = period if name == "test" else period.take(np.flatnonzero(~collapsed))
    if config.continuous is not None:
        task = _in_continuous_time(task, config.continuous, data["test"])
    return Case.of(resolved, task, data, notes)


def _in_continuous_time(task: Task, continuous: Continuous, test: Dataset) -> Task:
    from dopf.sim.continuous import with_lag

    if (step := continuous.step or test.step) is None:
        raise InputError(
            f"{test.origin}: has no times, so set continuous.step, the seconds per row"
        )
    return with_lag(task, step=step, lag=continuous.lag, response=continuous.response)


def _compared(known: Dataset, new: Dataset, first: str, second: str) -> list[str]:
    """Warn of the columns that only one of two periods has, and the rows that both have."""
    doubts = []
    for one, other, has, lacks in (known, new, first, second), (new, known, second, first):
        theirs = {name.casefold() for name in other.columns}
        # Multipliers under quite other names stand in for each other.
        ours = {name.casefold() for name in one.columns if PROFILE.fullmatch(name)}
        if not ours & theirs and any(map(PROFILE.fullmatch, theirs)):
            theirs |= ours
        if only := [name for name in one.columns if name.casefold() not in theirs]:
            doubts.append(
                f"data.{has} has the column {listing(only)} and data.{lacks} does not, so the two "
                "periods state different problems."
            )
    warn_of(doubts)
    if not (shared := shared_rows(known, new)):
        return doubts
    overlap = (
        f"{new.origin}: {second.capitalize()} rows also occur in the "
        f"{'training' if first == 'train' else first} data, so the "
        f"{'results are' if second == 'test' else 'validation is'} optimistic: {shared:,} "
        f"{second} rows are in data.{first} too."
    )
    # SimBench's wind repeats some of its days. That is worth a note, but is no user's mistake.
    builtin = known.origin == new.origin and new.origin in builtin_series()
    if builtin and known.step == new.step and not new.index.isin(known.index).any():
        return [*doubts, f"{overlap} The series repeats them at other times."]
    return doubts + warn_of([overlap])
