"""Columns that hold a bus's load: ``p_<bus>`` in MW and ``q_<bus>`` in Mvar."""

import re
from collections import Counter

import numpy as np

from dopf.errors import InputError, listing
from dopf.io.series.table import Table, quote

_UNIT = r"[kMG]?(?:W|var)"
_NAME = re.compile(
    rf"(?P<power>[pq])(?:(?:_|[ -](?=\d))(?!{_UNIT}$)(?P<bus>\S+?))??"
    rf"(?:(?:[ _]+| ?[\[(])(?P<unit>{_UNIT})[\])]?)?",
    re.I,
)
_PER_MEGA = {"": 1e6, "k": 1e3, "m": 1.0, "g": 1e-3}


def is_load(name: str) -> bool:
    match = _NAME.fullmatch(name)
    return bool(match and match["bus"])


def standard_name(name: str) -> str:
    """``P 18 [kW]`` as ``p_18``. Other names stay as they are."""
    match = _NAME.fullmatch(name)
    return f"{match['power'].lower()}_{match['bus']}" if match and match["bus"] else name


def name_at_bus(table: Table, name: str, bus: str) -> str | None:
    """The name that a column ``P [kW]`` takes for one bus; None if it is no power."""
    match = _NAME.fullmatch(name)
    if not match or match["bus"]:
        return None
    unit = _unit(table, match)
    return f"{match['power']}_{bus}" + (f" [{unit}]" if unit else "")


def standardise(table: Table, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The columns, with loads under their standard names and in MW or Mvar."""
    names = {name: standard_name(name) for name in columns}
    if twice := [name for name, times in Counter(names.values()).items() if times > 1]:
        raise InputError(f"{table.path}: two columns stand for {quote(twice[0])}")
    if renamed := [f"{quote(old)} as {new}" for old, new in names.items() if old != new]:
        table.notes.append(f"Read {listing(renamed, 3)}.")
    result, converted = {}, []
    for name, values in columns.items():
        match = _NAME.fullmatch(name)
        unit = _unit(table, match) if match and match["bus"] else ""
        scale = _PER_MEGA[re.sub("w|var", "", unit.lower())] if unit else 1
        result[names[name]] = values if scale == 1 else values / scale
        converted += [names[name]] if scale != 1 else []
    if converted:
        table.notes.append(f"Converted to MW or Mvar: {listing(converted)}.")
    return result


def _unit(table: Table, match: re.Match[str]) -> str:
    unit = match["unit"] or table.units.get(match[0], "").strip("[]() ").removeprefix("in ")
    return unit if re.fullmatch(_UNIT, unit, re.I) else ""
