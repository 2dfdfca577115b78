"""Series as the conditions of a task: episodes in time, or independent samples."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from dopf.devices import Conditions
from dopf.errors import InputError, listing
from dopf.pytree import Array, Index, digest
from dopf.sim.columns import CONSTANT, PRICE, Gather, assign_columns, profile_note, used_columns
from dopf.sim.task import Task

_HOUR, _DAY = 3600, 86400


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Rows of conditions. ``data[rows]`` gives the `Conditions` for any NumPy index of rows."""

    origin: str
    values: Array  #: (rows, columns)
    index: pd.Index  #: times, or the rows' positions in the file
    episode: Index  #: per row; a gap in time starts a new one
    gathers: tuple[Gather, Gather, Gather]
    notes: tuple[str, ...] = ()
    signals: dict[str, Array] = dataclasses.field(default_factory=dict)  #: each (rows, columns)
    #: Whether the episodes are whole and of one length. Costs are then reported per episode.
    episodic: bool = False

    @classmethod
    def of(
        cls, task: Task, frame: pd.DataFrame, *, load_scale: float = 1.0, origin: str = "the series"
    ) -> "Dataset":
        """Read a frame's columns as conditions.

        ``p_<bus>`` and ``q_<bus>`` replace a bus's load, in MW and Mvar. ``load``, or several
        ``load_<name>``, scale the network's other loads, dealt out to the buses in turn.
        ``available_<bus>``, or the column a device names, is the share of ``p_max`` it can deliver.
        ``price`` is charged per MWh from the source.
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
        if PRICE in names:
            hours = (data.step or _HOUR) / _HOUR
            data = data.with_signals(price=data.values[:, names.index(PRICE)], hours=hours)
        return dataclasses.replace(data, notes=tuple(notes))

    @classmethod
    def of_episodes(
        cls, conditions: Conditions, *, step: float, origin: str = "the samples"
    ) -> "Dataset":
        """Episodes given as conditions (episodes, steps), with ``step`` seconds per step."""
        count, steps = conditions.shape
        flat = jax.tree.map(lambda x: np.asarray(x, float).reshape(count * steps, -1), conditions)
        parts = flat.load_p, flat.load_q, flat.availability
        ends = np.cumsum([part.shape[1] for part in parts])
        p, q, available = (
            Gather(columns, np.ones(len(columns)))
            for columns in np.split(np.arange(ends[-1]), ends[:-1])
        )
        times = pd.date_range("2000-01-01", periods=count * steps, freq=pd.Timedelta(seconds=step))
        episode = np.repeat(np.arange(count), steps)
        data = cls(origin, np.hstack(parts), times, episode, (p, q, available))
        return data._whole(steps, step).with_signals(**flat.signals)

    def with_signals(self, **signals: Array) -> "Dataset":
        """With more `Conditions.signals`: each a number, (rows,) or (rows, columns)."""
        tables = {
            name: np.broadcast_to(np.reshape(x, (np.size(x), 1)), (len(self), 1))
            if np.ndim(x) < 2
            else x
            for name, x in signals.items()
        }
        added = {name: np.array(table, float) for name, table in tables.items()}
        return dataclasses.replace(self, signals=self.signals | added)

    def in_days(self) -> "Dataset":
        """Each whole calendar day as an episode. The others are left out, with a note."""
        if not self.step or _DAY % self.step:
            cause = f"a step of {self.step:g} s" if self.step else "no times"
            raise InputError(f"{self.origin}: has {cause}, so it cannot be cut into days")
        steps = round(_DAY / self.step)
        day, days = pd.factorize(self.index.tz_localize(None).normalize())
        whole = np.bincount(day) == steps
        if not whole.any():
            raise InputError(f"{self.origin}: has no whole day of {steps} steps")
        data = self.take(np.flatnonzero(whole[day]))._whole(steps, self.step)
        if whole.all():
            return data
        dropped = listing([f"{date:%Y-%m-%d}" for date in days[~whole]], 4)
        note = f"Days without exactly {steps} steps are left out: {dropped}."
        return dataclasses.replace(data, notes=(*self.notes, note))

    def _whole(self, steps: int, seconds: float) -> "Dataset":
        episode, step = np.divmod(np.arange(len(self)), steps)
        data = dataclasses.replace(self, episode=episode, episodic=True)
        return data.with_signals(step=step, hours=seconds / _HOUR)

    @property
    def episodes(self) -> Index:
        """The rows of `episodic` data, as (episodes, steps)."""
        if not self.episodic:
            raise InputError(f"{self.origin}: is not in whole episodes; see Dataset.in_days")
        return np.arange(len(self)).reshape(self.episode[-1] + 1, -1)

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
        return self.shifted(rows, 0.0)

    def shifted(self, rows: Any, shift: Array) -> Conditions:
        """The conditions of some rows, with ``shift`` added to their `values`."""
        values = self.values[rows] + shift
        p, q, available = (gather(values) for gather in self.gathers)
        signals = {name: table[rows] for name, table in self.signals.items()}
        return Conditions(p, q, np.clip(available, 0.0, 1.0), signals)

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
        rows = np.ravel(rows)
        episode = self.episode[rows]
        whole = self.episodic and len(rows) == len(set(episode)) * self.episodes.shape[1]
        if self.timed:
            episode = np.cumsum(np.r_[False, (np.diff(rows) != 1) | (np.diff(episode) != 0)])
        return dataclasses.replace(
            self,
            values=self.values[rows],
            index=self.index[rows],
            episode=episode,
            signals={name: table[rows] for name, table in self.signals.items()},
            episodic=whole,
        )

    def spread(self, count: int) -> Index:
        """At most ``count`` rows, evenly spread."""
        return np.unique(np.linspace(0, len(self) - 1, count).round().astype(int))

    def mean(self, rows: int = 4096) -> Conditions:
        """The mean conditions, over at most so many rows."""
        return jax.tree.map(lambda leaf: leaf.mean(axis=0), self[self.spread(rows)])

    def digest(self) -> str:
        """A fingerprint of the numbers, to notice when a file has changed."""
        return digest([self.values, *self.signals.values()])

    def split(self) -> tuple["Dataset", "Dataset"]:
        """Four fifths for training and one for validation.

        Validation gets the last episodes, days or samples. Of a series shorter than
        five days it gets every fifth stretch, so that both parts see every time of day.
        """
        if len(self) < 5:
            raise InputError(
                f"{self.origin}: {len(self)} rows are too few to train and validate on"
            )
        rows = np.arange(len(self))
        held = rows >= 0.8 * len(self)
        if self.episodic:
            if (count := len(self.episodes)) < 2:
                raise InputError(f"{self.origin}: one episode is too few to train and validate on")
            held = self.episode >= min(round(0.8 * count), count - 1)
        elif self.timed:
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
