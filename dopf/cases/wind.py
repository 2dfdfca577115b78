"""From the config's series to the wind of each farm, with its persistence forecast."""

import dataclasses
import re
import warnings

import numpy as np
import pandas as pd

from dopf.cases.schema import CaseConfig, Series
from dopf.cases.series import aligned, column_names, screen_files
from dopf.cases.units import Farm
from dopf.errors import InputError, InputWarning, listing, warn_of
from dopf.pytree import Array, Index
from dopf.sim.columns import PROFILE, check_followed, misnamed_columns, quantities, used_columns
from dopf.sim.dataset import Dataset
from dopf.sim.outliers import WIND
from dopf.sim.spelling import misspelt
from dopf.sim.task import Task
from dopf.uncertainty.forecast import calendar
from dopf.uncertainty.persistence import previous

_NOT_WIND = re.compile(r"(load|pv|price|p|q|available)(_.+)?", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Period:
    """The files of the training or the test data, and the farms' columns in them."""

    source: Series
    frames: list[pd.DataFrame]
    columns: list[str]
    wind: pd.DataFrame  #: on a regular grid, with NaN in every gap, however short

    @classmethod
    def of(cls, source: Series, frames: list[pd.DataFrame], farms: list[Farm]) -> "Period":
        origin = source.origin
        if not all(isinstance(frame.index, pd.DatetimeIndex) for frame in frames):
            raise InputError(f"{origin}: has no time column, which persistence errors need")
        columns = _columns(column_names(frames), farms, origin)
        return cls(source, frames, columns, aligned(source, frames, columns, source.step, "0"))

    @property
    def origin(self) -> str:
        return self.source.origin

    @property
    def step(self) -> pd.Timedelta:
        if len(self.wind) < 2:
            raise InputError(f"{self.origin}: too few samples: one row has no persistence error")
        return self.wind.index[1] - self.wind.index[0]

    def overlaps(self, other: "Period") -> bool:
        """Whether both hold some of the same rows of the same file."""
        if not set(self.source.files) & set(other.source.files):
            return False
        ours, theirs = (p.wind.index.tz_localize(None) for p in (self, other))
        return bool(ours[0] <= theirs[-1] and theirs[0] <= ours[-1])

    def dataset(self, config: CaseConfig, task: Task, weeks: int | None) -> Dataset:
        """The rows that have a forecast, of the even or odd ``weeks`` or of all.

        The signals ``wind`` and ``forecast`` are still in the unit of the file.
        """
        known = column_names(self.frames)
        used = [name for name in used_columns(known, task) if name not in self.columns]
        used = [name for name in used if config.load_profiles or not PROFILE.fullmatch(name)]
        frame = pd.DataFrame({"load": 1.0}, self.wind.index)
        if used:
            step, gap = self.step.to_pytimedelta(), self.source.max_gap
            frame = aligned(self.source, self.frames, [*used, *self.columns], step, gap)[used]
        others = [name for name in known if name not in self.columns]
        check_followed(others, task, self.origin)
        held = quantities(used, task, config.data.load_scale) | dict.fromkeys(self.columns, WIND)
        doubts = screen_files(self.frames, frame, held, self.origin)
        doubts += misspelt(misnamed_columns(others, task), self.origin)
        data = Dataset.of_screened(task, frame, config.data.load_scale, self.origin)
        data = dataclasses.replace(data, columns=tuple(used))
        wind = self.wind.reindex(data.index)[self.columns].to_numpy()
        kept = np.isfinite(wind).all(axis=1)
        gaps = int(np.sum(np.diff(kept.astype(int)) < 0))
        if weeks is not None:
            kept &= _week(data.index) % 2 == weeks
        data = data.with_screened(wind=wind, calendar=calendar(data.index)).take(
            np.flatnonzero(kept)
        )
        forecast = previous(data.signals["wind"], data.episode)
        if (rows := np.flatnonzero(np.isfinite(forecast).all(axis=1))).size < 2:
            which = (
                "" if weeks is None else ", in the alternate weeks that are kept for this period"
            )
            raise InputError(
                f"{self.origin}: too few samples: {len(rows)} persistence errors{which}"
            )
        notes = [*(data.notes if used else self.wind.attrs["notes"])]
        notes.append(f"The wind is the column {listing(self.columns)}.")
        if gaps:
            notes.append(f"No error is taken across the wind's {gaps:,} gaps.")
        if unused := [name for name in known if name not in used + self.columns]:
            notes.append(f"Columns not used: {listing(unused)}.")
        data = data.with_screened(forecast=forecast, hours=self.step / pd.Timedelta(hours=1)).take(
            rows
        )
        return dataclasses.replace(data, notes=(*notes, *warn_of(doubts)))


def in_megawatts(data: Dataset, train: Dataset, farms: list[Farm], names: list[str]) -> Dataset:
    """Scale the signals. A ``deviation`` is met on the training data, with a mean of zero."""
    wind, forecast = data.signals["wind"].copy(), data.signals["forecast"].copy()
    for k, (farm, name) in enumerate(zip(farms, names, strict=True)):
        if farm.capacity is not None:
            _check_shares(data, wind[:, k], name)
            wind[:, k], forecast[:, k] = farm.capacity * wind[:, k], farm.capacity * forecast[:, k]
            continue
        known = (train.signals["wind"] - train.signals["forecast"])[:, k]
        if not known.std() > 1e-9 * np.abs(train.signals["wind"][:, k]).max():
            raise InputError(f"{train.origin}: the wind has no errors to scale to a `deviation`")
        error = (wind[:, k] - forecast[:, k] - known.mean()) / known.std()
        wind[:, k], forecast[:, k] = farm.nominal + farm.deviation * error, farm.nominal
    return data.with_screened(wind=wind, forecast=forecast)


def describe_wind(train: Dataset, test: Dataset) -> list[str]:
    """Notes on the size of the errors. Periods that seem to be in different units are refused."""
    then, now = ((x.signals["wind"] - x.signals["forecast"]).std(axis=0) for x in (train, test))
    sizes = [listing([f"{x:.3g}" for x in each]) for each in (then, now)]
    notes = [
        f"The errors' standard deviation is {sizes[0]} MW in training, {sizes[1]} MW in the test."
    ]
    doubt = f"{test.origin}: {notes[0]} Is the wind of both periods in the same unit?"
    if (now > 10 * then).any():
        raise InputError(doubt)
    if ((now > 3 * then) | (3 * now < then)).any():
        warnings.warn(doubt, InputWarning, stacklevel=2)
    if (negative := (test.signals["wind"] < 0).any(axis=1)).any():
        notes.append(
            f"The scaled errors are not cut off, so the test wind runs from "
            f"{test.signals['wind'].min():.4g} to {test.signals['wind'].max():.4g} MW, and is "
            f"negative in {negative.mean():.1%} of the steps."
        )
    return notes


def _check_shares(data: Dataset, values: Array, name: str) -> None:
    if (wrong := (values < -0.05) | (values > 1.1)).any():
        row = int(np.argmax(wrong))
        raise InputError(
            f"{data.origin}: column '{name}', {data.place(row)}: {values[row]:g} is not a share of "
            "the farm's `capacity`, from 0 to 1"
        )


def _week(times: pd.DatetimeIndex) -> Index:
    """Counted from a Monday."""
    return np.asarray((times.tz_localize(None) - pd.Timestamp("2001-01-01")).days // 7)


def _columns(known: list[str], farms: list[Farm], origin: str) -> list[str]:
    """A farm that names none gets the next column called wind, or else the next of no other use."""
    named = [farm.column for farm in farms if farm.column is not None]
    if absent := [name for name in named if name not in known]:
        raise InputError(
            f"{origin}: no column {listing(absent)} for a farm; it has {listing(known)}"
        )
    free = [name for name in known if "wind" in name.lower()]
    free = free or [name for name in known if not _NOT_WIND.fullmatch(name)]
    free = [name for name in free if name not in named]
    if len(free) + len(named) < len(farms):
        raise InputError(
            f"{origin}: has {len(free) + len(named)} columns of wind for {len(farms)} farms. Give "
            f"each farm its `column`, of {listing(known)}"
        )
    return [farm.column or free.pop(0) for farm in farms]
