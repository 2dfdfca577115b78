"""The series ``network``: the profiles in a network's own file, and the dates of each period."""

import zlib
from typing import Any

import numpy as np
import pandas as pd

from dopf.cases.schema import AUTO, NETWORK, CaseConfig, Series
from dopf.errors import InputError, listing
from dopf.grid import Network
from dopf.grid.equipment import DAY, FLAT, Profiles, Shape
from dopf.io.align import duration
from dopf.io.series import read_series
from dopf.io.series.steps import spell
from dopf.io.series.table import MAX_CELLS
from dopf.pytree import Array

_BUILT_IN = ["simbench", "nl-prices"]
#: The month and the day on which each period starts and ends, in a year of data.
_OF_A_YEAR = {"train": ("05-01", "07-10"), "test": ("07-18", "07-24")}
#: Shapes without dates end on this day, on which the built-in sun is clear, or start in its year.
_NOMINAL_DAY = pd.Timestamp("2016-07-22")
_ONE_DAY = pd.Timedelta(days=1)
#: With fewer days than this, training has `_VARIED_DAYS`, most or all of them variations.
_FEW_DAYS, _VARIED_DAYS = 6, 10
#: From this many days on, shapes without dates start on 1 January.
_YEAR = 300


def with_periods(config: CaseConfig, network: Network) -> CaseConfig:
    """The config with the series ``auto`` resolved, and with dates and a step for ``network``."""
    profiles, periods = network.equipment.profiles, {}
    for name in ("train", "validation", "test"):
        if (source := getattr(config.data, name)) is None:
            continue
        if automatic := source.files == [AUTO]:
            source = source.model_copy(update={"series": NETWORK if profiles else _BUILT_IN})
        if NETWORK in source.files:
            if profiles is None:
                reasons = "".join(f" {text}" for text in network.equipment.omissions)
                raise InputError(
                    f"data.{name}: the series 'network' is the profiles in the network's own file, "
                    f"and {network.name} has none.{reasons}"
                )
            periods[name] = _completed(source, name, _usual_dates(profiles), _usual_step(profiles))
        elif automatic:
            periods[name] = _completed(source, name, _in_year(_NOMINAL_DAY.year), "15min")
    changes: dict[str, Any] = {"data": config.data.model_copy(update=periods)}
    if any(NETWORK in source.files for source in periods.values()):
        changes["use_equipment"] = True  # The profiles are those of the file's units.
    return config.model_copy(update=changes)


def _completed(source: Series, name: str, usual: dict[str, list[str]], step: str) -> Series:
    """A missing date is the usual one, or else as far from the given one as is usual."""
    if name not in usual and not (source.start and source.end):
        raise InputError(
            f"data.{name}: needs `start` and `end`; without it, a fifth of data.train is held out"
        )
    start, end = source.start, source.end
    if not (start and end):
        first, last = map(pd.Timestamp, usual[name])
        given = _bounds(start or usual[name][0], end or usual[name][1])
        if given[0] >= given[1]:
            day = given[0].normalize() if start else given[1] - _ONE_DAY
            first, last = day - (last - first), day + (last - first)
        start, end = start or f"{first:%Y-%m-%d}", end or f"{last:%Y-%m-%d}"
    return source.model_copy(update={"start": start, "end": end, "step": source.step or step})


def _bounds(start: Any, end: Any) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The first time of a period, and the first after it."""
    try:
        return pd.Period(start).start_time, (pd.Period(end) + 1).start_time
    except ValueError as error:
        raise InputError(f"`start` or `end` is not a date: {error}") from None


def _in_year(year: int) -> dict[str, list[str]]:
    return {name: [f"{year}-{day}" for day in days] for name, days in _OF_A_YEAR.items()}


def _origin(profiles: Profiles, year: int = _NOMINAL_DAY.year) -> pd.Timestamp:
    """The time of the first value, on the clock."""
    if profiles.start is not None:
        return profiles.start.tz_localize(None)
    if profiles.days >= _YEAR:
        return pd.Timestamp(year, 1, 1)
    return _NOMINAL_DAY - (profiles.days - 1) * _ONE_DAY


def _usual_dates(profiles: Profiles) -> dict[str, list[str]]:
    """The weeks of `_OF_A_YEAR` if the file has them; else its last days are the test days."""
    origin, days = _origin(profiles), profiles.days
    first, last = origin.ceil("D"), origin.floor("D") + (days - 1) * _ONE_DAY
    year = _in_year(first.year)
    if first <= pd.Timestamp(year["train"][0]) and pd.Timestamp(year["test"][1]) <= last:
        return year
    test = last - (int(np.clip(days // 5, 1, 7)) - 1) * _ONE_DAY
    train = test - _VARIED_DAYS * _ONE_DAY if days < _FEW_DAYS else max(first, test - 71 * _ONE_DAY)
    dates = {"train": (train, test - _ONE_DAY), "test": (test, last)}
    return {name: [f"{day:%Y-%m-%d}" for day in ends] for name, ends in dates.items()}


def _usual_step(profiles: Profiles) -> str:
    finest = min(shape.seconds for shape in profiles.shapes)
    return "1h" if finest >= 3600 else "30min" if finest == 1800 else "15min"


def network_frame(
    source: Series, network: Network, others: list[pd.DataFrame], varied: bool
) -> pd.DataFrame:
    """A period of the network's profiles, without the columns that the ``others`` have.

    Where the file has few days, a ``varied`` period draws variations of them. The columns ``pv``
    and ``wind`` are for plants without a profile, and ``attrs["spare"]`` says what they hold.
    """
    profiles = network.equipment.profiles
    assert profiles is not None
    seconds = duration("step", source.step or _usual_step(profiles), least=1) / 1e9
    zones = [frame.index.tz for frame in others if isinstance(frame.index, pd.DatetimeIndex)]
    zone = profiles.start.tz if profiles.start is not None else next(iter(zones), None)
    start, end = _bounds(source.start, source.end)
    if (end - start).total_seconds() / seconds * len(profiles.columns) > MAX_CELLS:
        raise InputError("network: the period has too many values; shorten it, or set a `step`")
    ends = (x.tz_localize(zone, True, "shift_forward") for x in (start, end))
    times = pd.date_range(*ends, freq=pd.Timedelta(seconds=seconds), inclusive="left", name="time")
    clock, origin = times.tz_localize(None), _origin(profiles, start.year)
    offsets = (clock - origin if profiles.start is None else times - profiles.start).total_seconds()
    offsets, days = offsets.to_numpy(), profiles.days
    drawn = ((offsets < 0) | (days == 1)) & (varied and days < _FEW_DAYS)
    span = max(shape.span for shape in profiles.shapes)
    kept = drawn | (profiles.start is None) | ((offsets >= 0) & (offsets + seconds <= span))
    if not kept.any():
        raise InputError(
            f"network: no row from {source.start} to {source.end}; the profiles of {network.name} "
            f"run from {origin} to {origin + pd.Timedelta(seconds=span)}"
        )
    times, clock, offsets, drawn = times[kept], clock[kept], offsets[kept], drawn[kept]
    # The last of several days is the test day, and nothing is drawn from it.
    offsets = np.where(drawn, np.mod(offsets, max(days - 1, 1) * DAY), offsets)
    sampler = _Sampler(clock, offsets, seconds, drawn)

    columns = {name: sampler.column(name, terms) for name, terms in profiles.columns.items()}
    spare = {}
    for name, kind in ("pv", "solar"), ("wind", "wind"):
        units = [unit for unit in network.equipment.units if unit.kind == kind]
        if own := [unit for unit in units if unit.column in profiles.columns]:
            sizes = [unit.p_max or 1e-9 for unit in own]
            columns[name] = np.average([columns[unit.column] for unit in own], 0, sizes)
            spare[name] = (
                f"The column '{name}' is the mean availability of the file's {kind} plants."
            )
        else:
            columns[name] = _built_in(name, clock, seconds)
            spare[name] = f"The file has no {kind} profile, so '{name}' is the series simbench's."
    taken = {str(name).casefold() for frame in others for name in frame}
    frame = pd.DataFrame({k: x for k, x in columns.items() if k.casefold() not in taken}, times)
    spare = {name: text for name, text in spare.items() if name in frame}
    notes = [*profiles.notes, *_notes(profiles, seconds, len(set(clock[drawn].normalize())))]
    frame.attrs = {"source": NETWORK, "notes": notes, "spare": spare}
    return frame


class _Sampler:
    """The shapes' means over the steps of a period, of which some are ``drawn`` as variations.

    Draws depend on the date and the shape's name alone. They are data, so a run's seed does not
    change them.
    """

    def __init__(
        self, clock: pd.DatetimeIndex, offsets: Array, seconds: float, drawn: Array
    ) -> None:
        self.offsets, self.seconds, self.drawn = offsets, seconds, drawn
        self.day, dates = pd.factorize(clock.normalize())
        self.dates = [date.toordinal() for date in dates]
        self.known: dict[tuple[Shape, bool], Array] = {}

    def column(self, name: str, terms: Any) -> Array:
        load = name.startswith(("p_", "q_"))
        for shape in terms:
            if (shape, load) not in self.known:
                self.known[shape, load] = self._means(shape, load)
        total = sum(weight * self.known[shape, load] for shape, weight in terms.items())
        return total if load else np.clip(total, 0.0, 1.0)

    def _means(self, shape: Shape, load: bool) -> Array:
        """A load moves by up to an hour, and is scaled. A plant is only scaled, by the weather."""
        if shape is FLAT or not self.drawn.any():
            return shape.means(self.offsets, self.seconds)
        shift, own = self._uniform(shape.name)
        common = self._uniform("")[0 if load else 1]
        factor = (1 + 0.15 * common) * (1 + 0.2 * own) if load else 0.9 + 0.25 * common
        means = shape.means(self.offsets + load * 3600 * shift, self.seconds)
        return np.where(self.drawn, factor * means, means)

    def _uniform(self, name: str) -> Array:
        """(2, steps): two numbers from -1 to 1 for each day that is drawn, and else zeros."""
        seeds = ([date, zlib.crc32(name.encode())] for date in self.dates)
        draws = np.array([np.random.default_rng(seed).uniform(-1, 1, 2) for seed in seeds])
        return draws[self.day].T * self.drawn


def _built_in(column: str, clock: pd.DatetimeIndex, seconds: float) -> Array:
    """The series simbench's at the same time of the year. It starts at midnight, standard time."""
    shape = Shape(column, read_series("simbench")[column].to_numpy(), 900.0)
    offsets = (clock.dayofyear - 1) * DAY + (clock - clock.normalize()).total_seconds()
    return np.clip(shape.means(offsets.to_numpy(), seconds), 0.0, 1.0)


def _notes(profiles: Profiles, seconds: float, drawn: int) -> list[str]:
    notes = []
    if profiles.start is None:
        days = "one day" if profiles.days == 1 else f"{profiles.days} days"
        notes.append(f"The file's shapes cover {days} and have no dates, so the dates are nominal.")
    if finer := sorted({shape.seconds for shape in profiles.shapes if shape.seconds < seconds}):
        steps = listing([spell(round(1e9 * step)) for step in finer], 3)
        notes.append(
            f"The profiles are averaged from steps of {steps} to {spell(round(1e9 * seconds))}, "
            "which lowers their peaks (key `step`)."
        )
    if drawn and profiles.days == 1:
        notes.append(
            f"The file has a single day, which is the test day. These {drawn} days are seeded "
            "variations of it, so they resemble it more than other real days would."
        )
    elif drawn:
        notes.append(f"{drawn} days are seeded variations of the file's days before its last.")
    return notes
