"""Everything that a config names, read and checked before any work starts."""

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dopf.errors import InputError, InputWarning
from dopf.pytree import digest
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task
from dopf.studies.config import load_config, study_module
from dopf.studies.equipment import equip, limited_network
from dopf.studies.schema import Config, Continuous, StepConfig
from dopf.studies.series import collapsed_rows, has_column, read_periods, to_datasets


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
        for name in sorted(data.keys() - {"test"}):
            if overlap := _overlap(data[name], data["test"], name):
                notes.append(overlap)
                warnings.warn(overlap, InputWarning, stacklevel=2)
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
    return read(config, training)


def _step_case(config: StepConfig, training: bool) -> Case:
    network, frames = limited_network(config), read_periods(config, training)
    resolved, task, placement = equip(config, network, has_column(frames, "pv"))
    data, notes = to_datasets(config, task, frames), [placement]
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


def _overlap(train: Dataset, test: Dataset, name: str) -> str | None:
    if train.origin != test.origin or train.timed != test.timed:
        return None
    if not (shared := int(test.index.isin(train.index).sum())):
        return None
    return f"{test.origin}: {shared:,} test rows are in data.{name} too, so the metrics flatter."
