"""What the rows around a clock change show: the zone, and how the ends of steps are written."""

import datetime as dt
import zoneinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from dopf.io.series.stamps import DAY, HOUR
from dopf.io.series.steps import usual_step
from dopf.io.series.zones import localise, near_clock_change

# Europe's clocks change at one instant, so the hour tells the zone. America's all change at 02:00.
_ZONES = ("Europe/Brussels", "Europe/London", "Europe/Athens", "America/New_York")


class _Reading(NamedTuple):
    """The rows near a clock change in one zone: their starts on its clock and as instants."""

    wall: np.ndarray
    instants: np.ndarray
    skipped: int
    repeated: np.ndarray


class Changes:
    """The rows that a clock change may touch.

    Args:
        wall: The start of each row on the file's clock, which the methods may correct in place.
        lengths: How far each time was moved back, if the file has the ends of its steps.
        series: The series of each row.
        filled: Whether each row has a value.
    """

    def __init__(
        self, wall: np.ndarray, lengths: np.ndarray | None, series: np.ndarray, filled: np.ndarray
    ) -> None:
        self._all, self._rows = wall, np.flatnonzero(near_clock_change(wall))
        self._wall, self._series = wall[self._rows], series[self._rows]
        self._filled = filled[self._rows]
        self._lengths = None if lengths is None else lengths[self._rows]

    def settle_ends(self, zone: dt.tzinfo) -> None:
        """A step that ends as the clocks change may be labelled by the old clock or the new."""
        if self._lengths is not None and len(self._rows):
            best = min(self._readings(zone), key=lambda one: one.skipped + one.repeated.sum())
            self._all[self._rows] = best.wall

    def find_zone(self) -> tuple[str, bool] | None:
        """A zone whose clock changes explain a repeated hour, and whether it is the only one."""
        repeated = self._repeats(self._wall)
        if not repeated.any():
            return None
        fits = [
            (name, reading)
            for name in _ZONES
            for reading in self._readings(zoneinfo.ZoneInfo(name))
            if self._explains(reading, repeated)
        ]
        if not fits:
            return None
        name, reading = fits[0]
        self._all[self._rows] = reading.wall
        return name, name.startswith("Europe") and len({name for name, _ in fits}) == 1

    def _readings(self, zone: dt.tzinfo) -> list[_Reading]:
        walls = [self._wall]
        if self._lengths is not None:
            ends = pd.DatetimeIndex(localise(self._wall + self._lengths, zone, self._series)[0])
            starts = (ends - pd.to_timedelta(self._lengths)).tz_localize("UTC").tz_convert(zone)
            walls.append(np.where(starts.isna(), self._wall, starts.tz_localize(None).asi8))
        readings = []
        for wall in walls:
            instants = localise(wall, zone, self._series)[0]
            skipped = instants == pd.NaT.value
            repeated = self._repeats(instants) & ~skipped
            readings.append(_Reading(wall, instants, int(np.sum(skipped & self._filled)), repeated))
        return readings

    def _repeats(self, times: np.ndarray) -> np.ndarray:
        return pd.DataFrame({"time": times, "series": self._series}).duplicated().to_numpy()

    def _explains(self, reading: _Reading, repeated: np.ndarray) -> bool:
        """Whether a whole hour is told apart, in a night whose rows are in order and unique."""
        parted, days = repeated & ~reading.repeated, self._wall // DAY
        night = np.isin(days, days[parted]) & (reading.instants != pd.NaT.value)
        if reading.skipped or not night.any() or reading.repeated[night].any():
            return False
        times = np.unique(reading.instants[night])
        if len(np.unique(self._wall[parted])) * usual_step(times) < HOUR:
            return False
        for order in (reading.instants, reading.wall):
            steps = pd.Series(order[night]).groupby([self._series[night], days[night]]).diff()
            if not (steps < 0).any() or not (steps > 0).any():
                return True
        return False
