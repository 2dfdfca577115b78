"""EnergyPlus weather files (EPW), after the data dictionary in its Auxiliary Programs manual."""

import datetime as dt
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from dopf.errors import InputError
from dopf.io.series import records
from dopf.io.series.layout import Row
from dopf.io.series.options import TableOptions
from dopf.io.series.steps import nominal_year
from dopf.io.series.table import Table, check_shape, count

_RADIATION = "Wh/m2"
#: By pvlib's names: the position in a record, the unit, and the least value that means "missing".
_FIELDS = {
    "temp_air": (6, "°C", 99.9),
    "temp_dew": (7, "°C", 99.9),
    "relative_humidity": (8, "%", 999),
    "atmospheric_pressure": (9, "Pa", 999999),
    "etr": (10, _RADIATION, 9999),
    "etrn": (11, _RADIATION, 9999),
    "ghi_infrared": (12, _RADIATION, 9999),
    "ghi": (13, _RADIATION, 9999),
    "dni": (14, _RADIATION, 9999),
    "dhi": (15, _RADIATION, 9999),
    "global_hor_illum": (16, "lux", 999900),
    "direct_normal_illum": (17, "lux", 999900),
    "diffuse_horizontal_illum": (18, "lux", 999900),
    "zenith_luminance": (19, "cd/m2", 9999),
    "wind_direction": (20, "deg", 999),
    "wind_speed": (21, "m/s", 999),
    "total_sky_cover": (22, "tenths", 99),
    "opaque_sky_cover": (23, "tenths", 99),
    "visibility": (24, "km", 9999),
    "ceiling_height": (25, "m", 99999),
    "precipitable_water": (28, "mm", 999),
    "aerosol_optical_depth": (29, "", 0.999),
    "snow_depth": (30, "cm", 999),
    "days_since_last_snowfall": (31, "days", 99),
    "albedo": (32, "", 999),
    "liquid_precipitation_depth": (33, "mm", 999),
    "liquid_precipitation_quantity": (34, "hr", 99),
}
_WIDTH, _LEAST_WIDTH = 35, 22
_HEADINGS = ("DESIGN COND", "TYPICAL/EXTREME", "GROUND TEMP", "HOLIDAYS/", "DATA PERIODS")
#: In W/m2, more than the sun gives above the atmosphere, and than the sky gives in the infrared.
_MOST_SOLAR, _MOST_INFRARED = 1500, 600


def is_epw(head: list[Row]) -> bool:
    first = [cells[0].upper() for _, cells in head]
    return first[:1] == ["LOCATION"] and any(word.startswith(_HEADINGS) for word in first)


def read_epw(path: Path, rows: Iterable[Row], options: TableOptions) -> Table:
    """The weather, with each record at the start of its interval in local standard time."""
    heading: list[Row] = []
    body: list[np.ndarray] = []
    lines, widths = [], []
    for line, cells in rows:
        begun = body or (heading and heading[-1][1][0].upper() == "DATA PERIODS")
        if not begun and not (cells[0].isdigit() and len(cells) > 5):
            heading.append((line, cells))
            continue
        if not _LEAST_WIDTH <= len(cells) <= _WIDTH:
            raise InputError(
                f"{path}: line {line}: has {count(len(cells), 'field')} where an EPW record has "
                f"{_WIDTH}"
            )
        check_shape(path, len(body), _WIDTH)
        fields = cells + ["nan"] * (_WIDTH - len(cells))
        fields[5] = fields[26] = fields[27] = "nan"  # Flags and weather codes
        lines.append(line)
        body.append(records.numbers(path, line, fields))
        widths.append(len(cells))
    if not body:
        raise InputError(f"{path}: is an EPW file without records of weather")
    data, table = np.array(body), Table(path, {}, np.array(lines), decimal=".")
    if min(widths) < max(widths):
        table.notes.append(
            f"The record at {table.where(int(np.argmin(widths)))} has {min(widths)} fields where "
            f"others have {max(widths)}; it may be cut off."
        )
    clock, per_hour = _clock(table, data)
    table.columns["time"] = _zoned(table, clock, heading, options)
    for name, (at, unit, missing) in _FIELDS.items():
        table.columns[name] = np.where(data[:, at] >= missing, np.nan, data[:, at])
        table.units |= {name: unit} if unit else {}
    if per_hour > 1:
        _settle_radiation(table, per_hour)
    return table


def _clock(table: Table, data: np.ndarray) -> tuple[pd.DatetimeIndex, int]:
    """The start of each record, and the records per hour. Hour 1 runs from 00:00 to 01:00."""
    year, month, day, hour, minute = data[:, :5].T
    if (wrong := ~np.isin(hour, range(1, 25))).any():
        row = int(wrong.argmax())
        raise table.error(row, None, f"the hour is {hour[row]:g}, but EPW counts from 1 to 24")
    # A real record changes its year only forwards, and then goes back in the calendar.
    years, months = np.diff(year), np.diff(month)
    if ((years < 0) | ((years > 0) & (months >= 0))).any() or not 1700 <= year[0] < 2200:
        first = nominal_year(leap=bool(((month == 2) & (day == 29)).any()))
        year = first + np.cumsum(np.append(0, months < 0))
        table.notes.append(f"The months are of a typical year, and were dated {first}.")
    parts = pd.DataFrame({"year": year, "month": month, "day": day})
    days = pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce")).as_unit("ns")
    if days.hasnans:
        row = int(days.isna().argmax())
        date = "-".join(f"{part:g}" for part in data[row, :3])
        raise table.error(row, None, f"{date} is no valid date")
    hours = days + pd.to_timedelta(hour - 1, "h")
    # The minute of an hourly record is 0 or 60 by its source, and means nothing.
    per_hour = int(pd.Series(minute).groupby(hours.asi8).nunique().median())
    if per_hour <= 1:
        return hours, 1
    step = 60 / per_hour
    # The minute ends a record. Where it is never 60, the file counts from 0 instead.
    start = minute - step if np.nanmax(minute) == 60 else minute
    if (wrong := ~np.isin(start, step * np.arange(per_hour))).any():
        row = int(wrong.argmax())
        cause = f"the minute {minute[row]:g} does not fit {per_hour} records an hour"
        raise table.error(row, None, cause)
    return hours + pd.to_timedelta(start, "min"), per_hour


def _zoned(
    table: Table, clock: pd.DatetimeIndex, heading: list[Row], options: TableOptions
) -> pd.DatetimeIndex:
    """The times in the zone of the LOCATION line, which knows no summer time."""
    line, cells = heading[0]
    # A comma in the name of the place moves the fields.
    field = cells[-2] if len(cells) > 10 else "".join(cells[8:9])
    (hours,) = records.numbers(table.path, line, [field])
    table.notes.append(
        "Read as an EPW weather file. Each record is at the start of its interval, so hour 1 is "
        "at 00:00."
    )
    from_pvgis = any("Irradiance Time Offset" in "".join(cells) for _, cells in heading)
    if "time_zone" in options and (from_pvgis or not -12 <= hours <= 14):
        return clock
    if not -12 <= hours <= 14:
        raise InputError(
            f"{table.path}: line {line}: LOCATION has no time zone from -12 to 14 hours; set the "
            "option `time_zone` to an offset such as '+01:00'"
        )
    zone = dt.timezone(dt.timedelta(hours=hours))
    if from_pvgis and hours:
        table.notes.append(
            f"LOCATION states {zone}, but PVGIS may count the hours in UTC; if so, set the option "
            "`time_zone` to 'UTC'."
        )
    return clock.tz_localize(zone)


def _settle_radiation(table: Table, per_hour: int) -> None:
    """The format asks for the energy in each record, but many short records hold its mean rate."""
    names = [name for name, unit in table.units.items() if unit == _RADIATION]
    most = {name: _MOST_INFRARED if name == "ghi_infrared" else _MOST_SOLAR for name in names}
    if any(np.mean(per_hour * table.columns[name] > most[name]) > 0.01 for name in names):
        table.units |= dict.fromkeys(names, "W/m2")
        table.notes.append("The radiation is too large for Wh/m2 per record, and is in W/m2.")
    else:
        table.notes.append(f"The radiation was taken as Wh/m2 in each {60 / per_hour:g} min.")
