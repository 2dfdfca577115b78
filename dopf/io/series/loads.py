"""Columns that hold a bus's load: ``p_<bus>`` in MW and ``q_<bus>`` in Mvar."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from dopf.errors import InputError, listing
from dopf.io.series.stamps import HOUR
from dopf.io.series.steps import column_steps, usual_step, with_calendar
from dopf.io.series.table import Table, quote
from dopf.io.series.units import is_energy, scale, spell

_UNIT = r"[kMG]?(?:W|var)h?"
_NAME = re.compile(
    rf"(?P<power>[pq])(?:(?:_|[ -](?=\d))(?!{_UNIT}$)(?P<bus>\S+?))??"
    rf"(?:(?:[ _]+(?:in )?| ?[\[(](?:in )?| ?/ ?)(?P<unit>{_UNIT})[\])]?)?",
    re.I,
)


def is_power(name: str) -> bool:
    """Whether a column is a load, or is one given a bus: ``p_18``, ``Q [kvar]``."""
    return _NAME.fullmatch(name) is not None


def is_load(name: str) -> bool:
    match = _NAME.fullmatch(name)
    return bool(match and match["bus"])


def standard_name(name: str) -> str:
    """``P 18 [kW]`` as ``p_18``. Other names stay as they are."""
    match = _NAME.fullmatch(name)
    return f"{match['power'].lower()}_{match['bus']}" if match and match["bus"] else name


def unit_in_name(name: str) -> str:
    """The unit that a load's name ends in, if any."""
    match = _NAME.fullmatch(name)
    return spell(match["unit"] or "") if match else ""


def name_at_bus(name: str, bus: str) -> str | None:
    """The name that a column ``P [kW]`` takes for one bus; None if it is no power."""
    match = _NAME.fullmatch(name)
    if not match or match["bus"]:
        return None
    return f"{match['power']}_{bus}" + (f" [{match['unit']}]" if match["unit"] else "")


def standardise(
    table: Table, columns: dict[str, np.ndarray], units: dict[str, str]
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The columns and their units, with loads under their standard names, in MW(h) or Mvar(h)."""
    names = {name: standard_name(name) for name in columns}
    if twice := [name for name, times in Counter(names.values()).items() if times > 1]:
        raise InputError(f"{table.path}: two columns stand for {quote(twice[0])}")
    if renamed := [f"{quote(old)} as {new}" for old, new in names.items() if old != new]:
        table.notes.append(f"Read {listing(renamed, 3)}.")
    result, new_units, converted = {}, {}, []
    for old, new in names.items():
        unit, result[new] = units.get(old, ""), columns[old]
        if is_load(old) and (size := scale(unit or "MW")):
            if "VA" in unit:
                cause = "a load needs active or reactive power"
                raise InputError(f"{table.path}: {quote(old)} is in {unit}, but {cause}")
            unit = ("MW" if new[0] == "p" else "Mvar") + "h" * is_energy(unit)
            if size[0] != 1:
                result[new] = result[new] / size[0]
                converted.append(new)
        if unit:
            new_units[new] = unit
    if converted:
        table.notes.append(f"Converted to MW or Mvar: {listing(converted)}.")
    return result, new_units


def to_power(table: Table, frame: pd.DataFrame, units: dict[str, str]) -> None:
    """Divide the loads that are energies by the length of their steps, in place."""
    energies = [name for name in frame if is_load(name) and is_energy(units.get(name, ""))]
    if not energies:
        return
    if not isinstance(frame.index, pd.DatetimeIndex) or len(frame) < 2:
        raise InputError(
            f"{table.path}: {quote(energies[0])} holds energy, and without two times the length "
            "of a step is not known; give the load as a power"
        )
    times = frame.index.asi8
    usual = usual_step(times)
    for name in energies:
        values = frame[name].to_numpy(copy=True)
        known = ~np.isnan(values)
        steps = column_steps(times, known, usual)[known]
        values[known] /= with_calendar(times[known], steps) / HOUR
        frame.loc[:, name] = values
        units[name] = units[name].removesuffix("h")
    table.notes.append(f"Divided the energy by the length of each step: {listing(energies)}.")
