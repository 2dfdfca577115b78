"""Reading charging sessions: ACN-Data's JSON, or a table with one session a row."""

import re
from pathlib import Path
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd

from dopf.errors import InputError, listing
from dopf.io import files
from dopf.io.archive import unzip
from dopf.io.series import zones
from dopf.io.series.calendar import read_calendar
from dopf.io.series.numbers import read_numbers
from dopf.io.series.options import TableOptions, check_options
from dopf.io.series.sources import read_table
from dopf.io.series.stamps import DAY, HOUR, empty_cells
from dopf.io.series.table import Table, find_column, quote, words
from dopf.io.session_json import is_json, read_json

# Patterns for a column's name without spaces, unit or zone; the better ones come first.
_WHEN = "(date|time|datetime|timestamp|at)?"
_NAMES = {
    "arrival": [
        rf"(arrival|arrive|connection|connect|connected|plugin|connectionstart){_WHEN}",
        rf"(session|transaction|charging|charge)?(start|started|begin){_WHEN}",
    ],
    "departure": [
        rf"(departure|depart|disconnection|disconnect|disconnected|plugout|unplug"
        rf"|connectionend){_WHEN}",
        rf"(session|transaction|charging|charge)?(end|ended|stop|stopped){_WHEN}",
    ],
    "energy": [
        "(energy)?delivered(energy)?",
        "(total|charged|consumed)?(energy)?(total|charged|consumed|consumption)?",
        "(energy)?(requested|demand)(energy)?",
    ],
    "station": [
        "(charging)?station(id|name)?",
        "(evse|charger|chargepoint|cp|space|connector)(id|name)?",
    ],
}
_UNIT = re.compile(r"([km]?)wh")
_PER_MWH = {"Wh": 1e6, "kWh": 1e3, "MWh": 1.0}


class SessionOptions(TableOptions, total=False):
    """The options of `read_sessions`: those of `TableOptions`, and these.

    Attributes:
        columns: The file's column for any of ``arrival``, ``departure``, ``energy``, ``station``.
        energy_unit: The unit of the file's energies.
    """

    columns: dict[Literal["arrival", "departure", "energy", "station"], str]
    energy_unit: Literal["Wh", "kWh", "MWh"]


def builtin_sessions() -> list[str]:
    """The names of the sets of charging sessions that come with dopf."""
    return list(files.builtin_tables("sessions"))


def read_sessions(source: str | Path, **options: Unpack[SessionOptions]) -> pd.DataFrame:
    """Read charging sessions from ACN-Data's JSON or from a CSV, xlsx or Parquet table.

    Args:
        source: A path, or the name of a built-in set of sessions.
        options: Those of `read_series` but ``time``, ``keys``, ``label`` and ``duplicates``. Here
            ``columns`` maps any of the result's columns to the file's, as in
            ``{"energy": "Menge"}``, and ``energy_unit`` is the file's unit: ``"Wh"``, ``"kWh"`` or
            ``"MWh"``.

    Returns:
        One row per session, by arrival: ``arrival`` and ``departure`` (in the site's time zone
        where it is known), ``energy`` in MWh, and ``station`` (empty where the file has none).
        ``attrs["notes"]`` lists what was assumed or dropped.
    """
    path = files.table_path(source, "sessions")
    check_options(path, options, SessionOptions)
    path, data, notes = unzip(path, files.read_bytes(path))
    if is_json(data):
        table = read_json(path, data, options.get("encoding"))
    else:
        table = read_table(path, data, options, verbatim=True)
    table.notes[:0] = notes
    found = _find_columns(table, options)
    needed = [*found["arrival"], *found["departure"], *found["energy"]]
    incomplete = np.any([empty_cells(table, name) for name in needed], axis=0)
    table.drop(incomplete, "without arrival, departure or energy")
    if incomplete.all():
        raise InputError(f"{path}: no session has an arrival, a departure and an energy")

    arrival, departure = _times(table, found["arrival"], found["departure"], options)
    frame = pd.DataFrame(
        {
            "arrival": arrival,
            "departure": departure,
            "energy": _energy(table, found["energy"][0], options),
            "station": table.text(found["station"][0]) if found["station"] else "",
        }
    )
    backwards = (frame["departure"] < frame["arrival"]).to_numpy()
    if backwards.mean() > 0.5:
        raise table.error(int(backwards.argmax()), found["departure"][0], "is before the arrival")
    flaws = {
        "without energy": lambda: frame["energy"].isna(),
        "with a departure that is not after the arrival": lambda: frame.departure <= frame.arrival,
        "repeating another": lambda: frame.duplicated() & (frame["station"] != ""),
    }
    for reason, flaw in flaws.items():
        rows = flaw().to_numpy()
        table.drop(rows, reason)
        frame = frame[~rows]
    if frame.empty:
        raise InputError(f"{path}: no session has an energy and a departure after its arrival")
    frame = frame.sort_values("arrival", kind="stable", ignore_index=True)
    frame.attrs = {"notes": list(dict.fromkeys(table.notes)), "source": str(source)}
    return frame


def holds_sessions(path: str | Path, **options: Any) -> bool:
    """Whether a file lists sessions rather than a series. The options may be either reader's."""
    path = files.user_path(path)
    if isinstance(options.get("columns"), dict) or "energy_unit" in options:
        return True
    shared: Any = {name: options[name] for name in TableOptions.__annotations__ if name in options}
    check_options(path, shared, TableOptions)
    try:
        path, data, _ = unzip(path, files.read_bytes(path))
        if is_json(data):
            return True
        table = read_table(path, data, shared)
        found = _find_columns(table, {})
    except InputError:
        return False
    if found["station"] or re.search("arriv|connect|plug", words(found["arrival"][0])):
        return True
    # Meter readings have a start, an end and an energy too, but each ends where the next starts.
    starts, ends = table.text(found["arrival"][-1]), table.text(found["departure"][-1])
    return len(starts) > 1 and bool(np.mean(starts[1:] == ends[:-1]) < 0.5)


def _find_columns(table: Table, options: SessionOptions) -> dict[str, list[str]]:
    """The columns of each field. A time may take two: its date and its time of day."""
    names = list(table.columns)
    bare = {
        name: re.sub(
            r"^utc|(utc|gmt|local)$", "", words(_UNIT.sub("", name.lower())).replace(" ", "")
        )
        for name in names
    }
    given: dict[Any, str] = options.get("columns", {})
    found = {}
    for field, patterns in _NAMES.items():
        if field in given:
            found[field] = [find_column(table.path, given[field], names)]
            continue
        matches = [
            [name for name in names if re.fullmatch(pattern, bare[name]) and words(name)]
            for pattern in patterns
        ]
        best = next(filter(None, matches), [])
        found[field] = best if field in ("arrival", "departure") else best[:1]
        if not best and field != "station":
            raise InputError(
                f"{table.path}: none of the columns {listing(list(map(quote, names)))} is known "
                f"as the {field}; name it in the option `columns`"
            )
    if found["energy"][0] not in given.values() and "deliver" not in bare[found["energy"][0]]:
        table.notes.append(f"Took the energy from {quote(found['energy'][0])}.")
    return found


def _times(
    table: Table, arrival: list[str], departure: list[str], options: SessionOptions
) -> list[pd.DatetimeIndex]:
    """Arrivals and departures, read as one column so that they share zone and order of dates."""
    rows = len(table.lines)
    arrival, departure = _pair(table, arrival, departure)
    both = Table(table.path, {}, np.tile(table.lines, 2), table.place, table.title)
    both.notes, both.separator, both.decimal = table.notes, table.separator, table.decimal
    both.headings = np.array([arrival[0], departure[-1]], dtype=object).repeat(rows)
    for first, second in zip(arrival, departure, strict=True):
        cells = [table.columns[first], table.columns[second]]
        typed = all(isinstance(part, pd.DatetimeIndex) for part in cells)
        if typed and cells[0].dtype == cells[1].dtype:
            both.columns[first] = cells[0].append(cells[1])
        else:
            both.columns[first] = np.concatenate([table.text(first), table.text(second)])
    calendar = read_calendar(both, options, arrival)
    if calendar is None or not calendar.stamps.dated:
        raise table.error(0, arrival[0], f"{quote(table.columns[arrival[0]][0])} has no date")
    stamps = calendar.stamps
    if set(arrival) & set(departure):  # One date for both: an earlier departure is the next day's.
        stamps.wall[rows:] += DAY * (stamps.wall[rows:] < stamps.wall[:rows])
    chosen = zones.chosen_zone(table, options.get("time_zone"))
    stated = zones.stated_zone(table, arrival)
    index = zones.zoned_index(both, arrival[0], stamps, stated, chosen, None)
    if index.hasnans:
        row = int(index.isna().argmax())
        cause = (
            f"{pd.Timestamp(stamps.wall[row])} does not exist in {index.tz} (option `time_zone`)"
        )
        raise both.error(row, None, cause)
    site = zones.chosen_zone(table, zones.stated_zone(table, []) or None)
    if site and not chosen:
        index = index.tz_convert(site)
    start, end = index[:rows], index[rows:]
    if index.tz is not None:  # A departure may lie in the second run of a repeated hour.
        later = end + pd.Timedelta(HOUR)
        end = end.where((end > start) | (later.tz_localize(None) != end.tz_localize(None)), later)
    return [start, end]


def _pair(table: Table, arrival: list[str], departure: list[str]) -> tuple[list[str], list[str]]:
    """Matching columns for both times. A time of day alone takes the session's date."""
    if re.match(r"\d\d?:", table.text(departure[0])[0]) and len(departure) == 1:
        dates = [name for name in arrival if words(name).endswith("date")]
        dates += [name for name in table.columns if words(name) in ("date", "day", "datum")]
        clocks = [name for name in arrival if name not in dates]
        if dates and clocks:
            return [dates[0], clocks[0]], [dates[0], departure[0]]
    return (arrival, departure) if len(arrival) == len(departure) else (arrival[:1], departure[:1])


def _energy(table: Table, name: str, options: SessionOptions) -> np.ndarray:
    """The energies in MWh."""
    values = read_numbers(table, [name], options, required=[name])[name]
    if (values < 0).any():
        row = int(np.argmax(values < 0))
        raise table.error(row, name, f"the energy {quote(table.columns[name][row])} is negative")
    stated = _UNIT.search(f"{name} {table.units.get(name, '')}".lower())
    unit: str | None = options.get("energy_unit")
    unit = unit or (stated and {"": "Wh", "k": "kWh", "m": "MWh"}[stated[1]])
    if unit is None:
        usual = np.median(values[values > 0]) if (values > 0).any() else 0
        fits = [unit for unit, per_mwh in _PER_MWH.items() if 1e-3 <= usual / per_mwh <= 0.1]
        if not fits:
            raise InputError(
                f"{table.path}: column {quote(name)} states no unit; set the option `energy_unit`"
            )
        unit = fits[0]
        table.notes.append(
            f"Took {quote(name)} to be in {unit}, by its size (option `energy_unit`)."
        )
    return values / _PER_MWH[unit]
