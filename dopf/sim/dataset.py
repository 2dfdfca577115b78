"""Series as the conditions of a task: episodes in time, or independent samples."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from dopf.devices import Conditions
from dopf.errors import InputError, listing
from dopf.pytree import Array, Index
from dopf.sim.columns import CONSTANT, Gather, assign_columns, profile_note, used_columns
from dopf.sim.task import Task


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Rows of conditions. ``data[rows]`` gives the `Conditions` for any NumPy index of rows."""

    origin: str
    values: Array  #: (rows, columns)
    index: pd.Index  #: times, or the rows' positions in the file
    episode: Index  #: per row; a gap in time starts a new one
    gathers: tuple[Gather, Gather, Gather]
    notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, task: Task, frame: pd.DataFrame, *, load_scale: float = 1.0, origin: str = "the series"
    ) -> "Dataset":
        """Read a frame's columns as conditions.

        ``p_<bus>`` and ``q_<bus>`` replace a bus's load, in MW and Mvar. ``load``, or several
        ``load_<name>``, scale the network's other loads, dealt out to the buses in turn.
        ``available_<bus>``, or the column a device names, is the share of ``p_max`` it can deliver.
        """
        frame = frame.rename(columns=str)
        names = used_columns(list(frame.columns), task)
        if not names:
            raise InputError(
                f"{origin}: none of its columns ({listing(list(frame.columns))}) is a load or an "
                "availability. Name them p_<bus>, q_<bus>, load or available_<bus>"
            )
        notes = list(frame.attrs.get("notes", ()))
        if unused := [name for name in frame.columns if name not in names]:
            notes.append(f"Columns not used: {listing(unused)}.")
        p, q, available = assign_columns(names, task, origin)
        p, q = (Gather(load.column, load.weight * load_scale) for load in (p, q))
        timed = isinstance(frame.index, pd.DatetimeIndex)
        frame = frame.sort_index(kind="stable") if timed else frame.reset_index(drop=True)
        values = frame[names].to_numpy(float)
        whole = np.isfinite(values).all(axis=1)
        if not whole.any():
            raise InputError(f"{origin}: no row has a value in each of {listing(names)}")
        episode = _episodes(frame.index[whole]) if timed else np.zeros(whole.sum(), int)
        data = cls(origin, values[whole], frame.index[whole], episode, (p, q, available))
        if not whole.all():
            first = _place(frame.index, int(np.argmin(whole)))
            notes.append(f"{(~whole).sum():,} rows lack a value and are left out, from {first} on.")
        notes += profile_note(names, task, data.values)
        data._check_shares(names)
        return dataclasses.replace(data, notes=tuple(notes))

    def _check_shares(self, names: list[str]) -> None:
        for column in sorted(set(self.gathers[2].column) - {CONSTANT}):
            share = self.values[:, column]
            if (wrong := (share < -0.01) | (share > 1.1)).any():
                row = int(np.argmax(wrong))
                raise InputError(
                    f"{self.origin}: column '{names[column]}', {self.place(row)}: {share[row]:g} "
                    "is not an availability, which is a share of p_max from 0 to 1"
                )

    def __repr__(self) -> str:
        return f"Dataset({self.origin!r}, {len(self):,} {'steps' if self.timed else 'samples'})"

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> Conditions:
        return self.conditions(self.values[rows])

    def conditions(self, values: Array) -> Conditions:
        """The conditions that values (..., columns) stand for."""
        p, q, available = (gather(values) for gather in self.gathers)
        return Conditions(p, q, np.clip(available, 0.0, 1.0))

    @property
    def timed(self) -> bool:
        """Whether the rows follow each other in time. If not, they are independent samples."""
        return isinstance(self.index, pd.DatetimeIndex)

    @property
    def step(self) -> float | None:
        """Seconds per row, where that is known."""
        return _usual_step(self.index) if self.timed and len(self) > 1 else None

    def place(self, row: int) -> str:
        """A row as a user would find it in the file."""
        return _place(self.index, row)

    def take(self, rows: Index) -> "Dataset":
        """Some of the rows, in rising order. A cut in a series starts a new episode."""
        episode = self.episode[rows]
        if self.timed:
            episode = np.cumsum(np.r_[False, (np.diff(rows) != 1) | (np.diff(episode) != 0)])
        changes = {"values": self.values[rows], "index": self.index[rows], "episode": episode}
        return dataclasses.replace(self, **changes)

    def spread(self, count: int) -> Index:
        """At most ``count`` rows, evenly spread."""
        return np.unique(np.linspace(0, len(self) - 1, count).round().astype(int))

    def split(self) -> tuple["Dataset", "Dataset"]:
        """Four fifths for training and one for validation.

        Validation gets the last days of a series, or the last samples. Of a series shorter than
        five days it gets every fifth stretch, so that both parts see every time of day.
        """
        if len(self) < 5:
            raise InputError(
                f"{self.origin}: {len(self)} rows are too few to train and validate on"
            )
        rows = np.arange(len(self))
        held = rows >= 0.8 * len(self)
        if self.timed:
            day, days = pd.factorize(self.index.tz_localize(None).normalize())
            held = day >= round(0.8 * len(days))
            if len(days) < 5:
                held = rows // max(len(self) // 25, 1) % 5 == 2
        return self.take(rows[~held]), self.take(rows[held])


def _place(index: pd.Index, row: int) -> str:
    return str(index[row]) if isinstance(index, pd.DatetimeIndex) else f"data row {index[row] + 1}"


def _usual_step(times: pd.DatetimeIndex) -> float:
    return float(np.median((times[1:] - times[:-1]).total_seconds()))


def _episodes(times: pd.DatetimeIndex) -> Index:
    if len(times) < 2:
        return np.zeros(len(times), int)
    gaps = (times[1:] - times[:-1]).total_seconds() > 1.5 * _usual_step(times)
    return np.cumsum(np.r_[False, gaps])
