"""Series as the conditions of a task: episodes in time, or independent samples."""

import dataclasses
import numbers
import os
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from dopf.devices import Conditions
from dopf.devices.arrays import LEAST_SHARE, MOST_SHARE, check_share
from dopf.errors import InputError, listing, warn_of
from dopf.io.series import read_series
from dopf.pytree import Array, Index, digest
from dopf.sim.columns import (
    CONSTANT,
    PRICE,
    Gather,
    assign_columns,
    check_followed,
    misnamed_columns,
    profile_note,
    quantities,
    used_columns,
)
from dopf.sim.outliers import PRICES, WIND, Quantity, place_of, screen
from dopf.sim.spelling import misspelt, suggestion
from dopf.sim.task import Task, check_task

_HOUR, _DAY = 3600, 86400
_UNTIMED = "its index is not of times, so its rows are independent samples."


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
    columns: tuple[str, ...] = ()  #: the names of those of ``values``, if a series gave them
    sources: tuple[pd.DataFrame, ...] = ()  #: the series as it was, if it has been resampled

    @classmethod
    def of(
        cls,
        task: Task,
        frame: pd.DataFrame | str | os.PathLike[str],
        *,
        load_scale: float = 1.0,
        origin: str = "the series",
    ) -> "Dataset":
        """Read as conditions the columns of a frame, or of a file or a built-in series.

        ``p_<bus>`` and ``q_<bus>`` replace a bus's load, in MW and Mvar. ``load``, or several
        ``load_<name>``, scale the network's other loads, dealt out to the buses in turn.
        ``available_<bus>``, or the column a device names, is the share of ``p_max`` it can deliver.
        ``price`` is charged per MWh from the source.

        A missing-value marker such as -999 is refused. Wild outliers, and columns whose names
        nearly mean something, give an `InputWarning`.
        """
        check_task(task)
        if isinstance(frame, str | os.PathLike):
            origin = os.fspath(frame) if origin == "the series" else origin
            frame = read_series(os.fspath(frame))
        if not isinstance(load_scale, numbers.Real | np.ndarray | jax.Array) or not np.all(
            np.isfinite(load_scale)
        ):
            raise InputError(f"load_scale must be a number, not {load_scale!r}")
        table = _as_frame(frame, task, origin)
        names = list(table.columns)
        check_followed(names, task, origin)
        held = quantities(used_columns(names, task), task, float(np.max(load_scale)))
        doubts = screen(table, held, origin) + misspelt(misnamed_columns(names, task), origin)
        return cls.of_screened(task, table, load_scale, origin).noting(warn_of(doubts))

    @classmethod
    def of_screened(
        cls, task: Task, frame: pd.DataFrame, load_scale: float, origin: str
    ) -> "Dataset":
        """`of`, for a frame whose cells and names were checked before it was resampled."""
        names = used_columns(list(frame.columns), task)
        if not names:
            raise InputError(
                f"{origin}: none of its columns ({listing(list(frame.columns))}) is a load or an "
                "availability. Name them p_<bus>, q_<bus>, load or available_<bus>."
                + suggestion(misnamed_columns(list(frame.columns), task))
            )
        notes = list(frame.attrs.get("notes", ()))
        if unused := [name for name in frame.columns if name not in names]:
            notes.append(f"Columns not used: {listing(unused)}.")
        p, q, available = assign_columns(names, task, origin)
        p, q = (Gather(load.column, load.weight * load_scale) for load in (p, q))
        timed = isinstance(frame.index, pd.DatetimeIndex)
        frame = frame.sort_index(kind="stable") if timed else frame.reset_index(drop=True)
        values = frame[names].to_numpy(float, na_value=np.nan)
        whole = np.isfinite(values).all(axis=1)
        if not whole.any():
            raise InputError(f"{origin}: no row has a value in each of {listing(names)}")
        episode = _episodes(frame.index[whole]) if timed else np.zeros(whole.sum(), int)
        data = cls(origin, values[whole], frame.index[whole], episode, (p, q, available))
        data = dataclasses.replace(data, columns=tuple(names))
        if not whole.all():
            first = place_of(frame.index, int(np.argmin(whole)))
            notes.append(f"{(~whole).sum():,} rows lack a value and are left out, from {first} on.")
        notes += profile_note(names, task, data.values)
        data._check_shares(names)
        if PRICE in names:
            hours = (data.step or _HOUR) / _HOUR
            data = data.with_screened(price=data.values[:, names.index(PRICE)], hours=hours)
        return dataclasses.replace(data, notes=tuple(notes))

    @classmethod
    def of_episodes(
        cls, conditions: Conditions, *, step: float, origin: str = "the samples"
    ) -> "Dataset":
        """Episodes given as conditions (episodes, steps), with ``step`` seconds per step."""
        if not isinstance(conditions, Conditions):
            raise InputError(f"conditions must be Conditions, not {type(conditions).__name__}")
        conditions = conditions.broadcast()
        if len(conditions.shape) not in (1, 2) or 0 in conditions.shape:
            raise InputError(
                f"{origin}: the leading axes are {conditions.shape}, not (episodes, steps)"
            )
        if not (isinstance(step, numbers.Real) and 0 < step < np.inf):
            raise InputError(f"step must be a positive number of seconds, not {step!r}")
        data = cls.of_samples(conditions, origin)
        times = pd.date_range("2000-01-01", periods=len(data), freq=pd.Timedelta(seconds=step))
        whole = dataclasses.replace(data, index=times, signals={})._whole(
            conditions.shape[-1], step
        )
        return whole.with_screened(**data.signals)

    @classmethod
    def of_samples(cls, conditions: Conditions, origin: str = "the samples") -> "Dataset":
        """Independent samples, from conditions with the same leading axes in every field."""
        check_share(f"{origin}: availability", conditions.availability, "a share of p_max")
        flat = jax.tree.map(lambda x: np.asarray(x, float), conditions).reshape(-1)
        parts = flat.load_p, flat.load_q, flat.availability
        ends = np.cumsum([part.shape[1] for part in parts])
        p, q, available = (
            Gather(columns, np.ones(len(columns)))
            for columns in np.split(np.arange(ends[-1]), ends[:-1])
        )
        rows = len(flat.load_p)
        load = Quantity(float(np.median(np.abs(flat.load_p).sum(axis=1))) if rows else 0.0)
        doubts = _screened("load_p", flat.load_p, load, origin)
        doubts += _screened("load_q", flat.load_q, load, origin)
        index, episode = pd.RangeIndex(rows), np.zeros(rows, int)
        data = cls(origin, np.hstack(parts), index, episode, (p, q, available))
        return data.noting(warn_of(doubts)).with_signals(**flat.signals)

    def with_signals(self, **signals: Array) -> "Dataset":
        """With more `Conditions.signals`: each a number, (rows,) or (rows, columns)."""
        data, doubts = self.with_screened(**signals), []
        for name, quantity in {PRICE: PRICES, "wind": WIND, "forecast": WIND}.items():
            if name in signals:
                doubts += _screened(name, data.signals[name], quantity, self.origin)
        return data.noting(warn_of(doubts))

    def with_screened(self, **signals: Array) -> "Dataset":
        """`with_signals`, for values that have been checked for outliers."""
        added = {}
        for name, given in signals.items():
            try:
                table = np.array(given, float)
            except (TypeError, ValueError) as error:
                raise InputError(f"the signal '{name}' is not numbers: {error}") from None
            table = table.reshape(-1, 1) if table.ndim < 2 else table
            if len(table) not in (1, len(self)):
                raise InputError(
                    f"{self.origin}: has {len(self):,} rows, but the signal '{name}' {len(table):,}"
                )
            added[name] = np.repeat(table, len(self), axis=0) if len(table) == 1 else table
        return dataclasses.replace(self, signals=self.signals | added)

    def noting(self, notes: list[str]) -> "Dataset":
        """With more `notes`."""
        return dataclasses.replace(self, notes=(*self.notes, *notes))

    def table(self) -> pd.DataFrame:
        """What series gave: the named columns, and the output of any wind farms."""
        table = pd.DataFrame(self.values[:, : len(self.columns)], self.index, list(self.columns))
        wind = np.transpose(self.signals.get("wind", np.zeros((len(self), 0))))
        return table.assign(**{f"farm {k}": output for k, output in enumerate(wind)})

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
        return data.noting([note])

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
            if (wrong := (share < LEAST_SHARE) | (share > MOST_SHARE)).any():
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
        if isinstance(rows, str):
            raise InputError(f"a Dataset is indexed by the positions of its rows, not by {rows!r}")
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
        return place_of(self.index, row)

    def take(self, rows: Any) -> "Dataset":
        """Some of the rows: by their positions, a slice or a mask, and in the order given.

        Wherever a row does not follow the one before it, a series starts a new episode.
        """
        try:
            if not isinstance(rows, slice):
                rows = np.ravel(rows) if np.size(rows) else np.zeros(0, int)
            rows = np.arange(len(self))[rows]
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(
                f"{self.origin}: rows must be positions among its {len(self):,} rows, a slice of "
                f"them, or a mask of that length: {error}"
            ) from None
        episode = self.episode[rows]
        whole = self.episodic and np.array_equal(rows, self.episodes[pd.unique(episode)].ravel())
        if self.timed:
            episode = np.cumsum(np.r_[False, (np.diff(rows) != 1) | (np.diff(episode) != 0)])
        return dataclasses.replace(
            self,
            values=self.values[rows],
            index=self.index[rows],
            episode=episode,
            signals={name: table[rows] for name, table in self.signals.items()},
            episodic=whole and len(rows) > 0,
        )

    def spread(self, count: int) -> Index:
        """At most ``count`` rows, evenly spread."""
        if not (isinstance(count, numbers.Integral) and count > 0):
            raise InputError(f"the number of rows must be a positive integer, not {count!r}")
        count = min(count, len(self))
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


def _as_frame(given: Any, task: Task, origin: str) -> pd.DataFrame:
    """A frame with names that are text, and with numbers in the columns that the task reads."""
    if not isinstance(given, pd.DataFrame | pd.Series | Mapping):
        raise InputError(
            "the data must be a DataFrame with named columns, or the name or path of a series, "
            f"not {type(given).__name__}"
        )
    try:
        frame = given if isinstance(given, pd.DataFrame) else pd.DataFrame(given)
    except ValueError as error:
        raise InputError(f"{origin}: is not a table: {error}") from None
    frame = frame.rename(columns=str)
    used = used_columns(list(frame.columns), task)
    if twice := [name for name in frame.columns[frame.columns.duplicated()] if name in used]:
        raise InputError(f"{origin}: more than one column is named {listing(twice)}")
    timed = isinstance(frame.index, pd.DatetimeIndex)
    if timed and frame.index.has_duplicates:
        again = frame.index[frame.index.duplicated()]
        warn_of([f"{origin}: {len(again):,} rows repeat another's time, the first at {again[0]}."])
    if not timed and len(frame) and _reads_as_time(frame.index[0]):
        warn_of([f"{origin}: {_UNTIMED} For a series, give it a pandas.DatetimeIndex."])
    if timed and frame.index.hasnans:
        raise InputError(f"{origin}: data row {np.argmax(frame.index.isna()) + 1} has no time")
    if not timed and (times := list(frame.select_dtypes(["datetime", "datetimetz"]))):
        warn_of([f"{origin}: {_UNTIMED} For a series, give frame.set_index('{times[0]}')."])
    for name in used:
        if frame[name].dtype.kind not in "biuf":
            values = pd.to_numeric(frame[name], errors="coerce")
            if (wrong := values.isna() & frame[name].notna()).any():
                row = int(np.argmax(wrong))
                place = place_of(frame.index if timed else pd.RangeIndex(len(frame)), row)
                raise InputError(
                    f"{origin}: column '{name}', {place}: {frame[name].iloc[row]!r} is not a number"
                )
            frame[name] = values
    return frame


def _reads_as_time(label: Any) -> bool:
    return isinstance(label, str | pd.Period) and bool(re.match(r"\d{4}-\d\d-\d\d", str(label)))


def _screened(name: str, table: Array, quantity: Quantity, origin: str) -> list[str]:
    """`screen` for an array (rows, columns)."""
    table = table.reshape(len(table), int(np.prod(table.shape[1:])))
    large = np.flatnonzero((np.abs(table) >= min(quantity.harmless, 99)).any(axis=0))
    frame = pd.DataFrame({f"{name}[{k}]": table[:, k] for k in large})
    return screen(frame, dict.fromkeys(frame, quantity), origin)


def _usual_step(times: pd.DatetimeIndex) -> float:
    times = times if times.is_monotonic_increasing else times.unique().sort_values()
    return float(np.median((times[1:] - times[:-1]).total_seconds()))


def _episodes(times: pd.DatetimeIndex) -> Index:
    if len(times) < 2:
        return np.zeros(len(times), int)
    gaps = (times[1:] - times[:-1]).total_seconds() > 1.5 * _usual_step(times)
    return np.cumsum(np.r_[False, gaps])
