"""Tables in long form: the columns that say which series a row belongs to."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dopf.io.series import loads
from dopf.io.series.calendar import Calendar, content, is_whole, parts_of
from dopf.io.series.stamps import DAY, SECOND
from dopf.io.series.table import Table, find_column, first_of_name, is_key, is_remark, quote, words
from dopf.io.series.units import in_name
from dopf.io.series.zones import near_clock_change, zone_column

_PLACE = re.compile(r"(bus|node|zone|meter|site|station)( ?id| name)?")
_NUMBERED = re.compile(r"(id|no|nr|number|nummer|numero|code)$|^(bus|node|customer|kunde|ean|prm)$")
_KIND = re.compile(
    r"categor|kategor|channel|kanal|obis|register|direction|richtung|variable|quantity|parameter"
    r"|phase|scenario|episode|\b(type?|tipo|name)\b"
)


@dataclass
class Keys:
    """The key columns, the series of each row counted from 0, and each series' cells in them."""

    names: list[str]
    series: np.ndarray
    labels: list[tuple[str, ...]]


def find_keys(table: Table, calendar: Calendar, given: str | list[str] | None) -> Keys:
    """The keys that the option names, or those that the table needs."""
    if given is None:
        names = _choose(table, calendar)
    else:
        given = [given] if isinstance(given, str) else given
        names = list(dict.fromkeys(find_column(table.path, n, list(table.columns)) for n in given))
    # A key of P and Q goes first, so that with a bus it names a load.
    names.sort(key=lambda name: not all(map(loads.is_power, table.codes(name)[1][:9])))
    series: np.ndarray = np.zeros(len(table.lines), dtype=np.int32)
    labels: list[tuple[str, ...]] = [()]
    for name in names:
        codes, cells = table.codes(name)
        series, pairs = pd.factorize(series.astype(np.int64) * len(cells) + codes)
        labels = [(*labels[pair // len(cells)], cells[pair % len(cells)]) for pair in pairs]
    return Keys(names, series.astype(np.int32), labels)


def attributes(
    table: Table, keys: Keys, values: dict[str, np.ndarray], units: dict[str, list[str]]
) -> list[str]:
    """The columns of whole numbers without a unit that only number a series or count the hours."""
    first = np.zeros(len(keys.labels), dtype=int)
    first[keys.series] = np.arange(len(keys.series))
    counters = set(parts_of(list(values)).values())
    found = [
        name
        for name, column in values.items()
        if not (any(units[name]) or loads.is_power(name)) and is_whole(table, name)
        if name in counters or np.array_equal(column, column[first][keys.series])
    ]
    return found if len(found) < len(values) else []


def refine(groups: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, int]:
    """Number the pairs of two arrays of small whole numbers; also, how many pairs there are."""
    pairs = groups.astype(np.int64)
    pairs *= int(codes.max()) + 1
    pairs += codes
    if pairs.max() > 4 * len(pairs):
        pairs, distinct = pd.factorize(pairs)
        return pairs, len(distinct)
    seen = np.zeros(pairs.max() + 1, dtype=bool)  # Far smaller and faster than a hash table
    seen[pairs] = True
    return pairs, int(np.count_nonzero(seen))


def _choose(table: Table, calendar: Calendar) -> list[str]:
    """Add the column that parts the most rows of one time, for as long as one does."""
    wall, rows = calendar.stamps.wall, len(table.lines)
    taken = {*calendar.names, *calendar.unused, zone_column(table)}
    held = {name: content(table, name) for name in table.columns if name not in taken}
    # Text and the plainest keys go first: of two that part the same rows, the first names them.
    plain = [n for n in held if held[n] == "text" or _PLACE.fullmatch(words(n))]
    numbers = [n for n in held if held[n] == "number" and not _PLACE.fullmatch(words(n))]
    coded = [n for n in numbers if is_key(n) or _KIND.search(words(n))]
    if len(coded) == len(numbers):  # One of them holds the values.
        coded = coded[:-1]
    coded = [n for n in coded if is_whole(table, n)]
    if not plain + coded:
        return _key_of_blocks(table, held, wall)
    groups, times = pd.factorize(wall)
    size = len(times)
    codes = {name: table.codes(name)[0] for name in plain + coded}
    codes = {name: own for name, own in codes.items() if size == 1 or own.max() + 1 < rows}
    named = [n for n in codes if not is_remark(n) and (held[n] == "text" or _is_numbered(n))]
    repeated = {first_of_name(name) for name in held if first_of_name(name) != name}
    named = [name for name in named if first_of_name(name) not in repeated]
    chosen: list[str] = []
    while size < rows:
        sizes = {name: refine(groups, codes[name])[1] for name in codes if name not in chosen}
        # A column that parts few rows may only mark corrections, or the hour that clocks repeat.
        parting = [
            name
            for name, parted in sizes.items()
            if parted > 1.3 * size or (parted > size and name in named and _names_series(name))
            if parted > 1.3 * size or _parts_on_other_days(wall, groups, codes[name])
        ]
        if not parting:
            break
        chosen.append(best := max(parting, key=sizes.__getitem__))
        groups, size = refine(groups, codes[best])
    if not any(map(is_key, chosen)):
        wide = table.headings is not None and not chosen
        apart = [n for n in named if _follow_each_other(table, n, times, codes, chosen)]
        if sure := [name for name in apart if wide or is_key(name)]:
            chosen.append(sure[0])
        elif not chosen:
            chosen = _key_of_blocks(table, held, wall)
            if apart and not chosen:
                _note_doubt(table, apart[0])
    if table.headings is not None and not chosen:  # A lone series has a name too.
        lone = (name for name in plain if name in codes and first_of_name(name) not in repeated)
        chosen = [name for name in lone if not codes[name].any()][:1]
    return [name for name in table.columns if name in chosen]


def _key_of_blocks(table: Table, held: dict[str, str], wall: np.ndarray) -> list[str]:
    """A column that parts rows of distinct times into blocks, with a break in time after each.

    Under a name that is not an identifier's, the blocks may also be periods of one series. They
    are refused if they look like series: they go back in time, or are labelled like meters.
    """
    spans = np.diff(wall)
    if len(spans) < 3 or table.headings is not None or not (usual := np.median(spans)):
        return []
    steps = spans / usual
    breaks = ((steps < 0) | (steps > 1.5)) & ~(near_clock_change(wall[1:]) & (abs(spans) < DAY))
    if not breaks.any() or len(pd.unique(wall)) < len(wall):
        return []
    within = np.flatnonzero(~breaks)[:: len(spans) // 20 + 1]  # A sample rules out most columns.
    for name in sorted(held, key=lambda name: not is_key(name)):
        column = table.columns[name]
        if np.any(column[within] != column[within + 1]) or not _may_label(table, name, held):
            continue
        own, cells = table.codes(name)
        seams = np.diff(own) != 0
        if not (0 < seams.sum() == len(cells) - 1 < len(own) // 2 and breaks[seams].all()):
            continue
        if is_key(name):
            return [name]
        coded = held[name] == "text" and all(re.search(r"\d", cell) for cell in cells)
        if coded or (steps[seams] < 0).any():
            raise table.error(
                int(seams.argmax()) + 1,
                name,
                f"the times break off wherever this column changes; for a column of each of its "
                f"values set the option `keys` to {[name]}, or to [] if the file holds one series",
            )
        _note_doubt(table, name)
    return []


def _may_label(table: Table, name: str, held: dict[str, str]) -> bool:
    """Whether a column may hold the names of series, as text or as whole numbers beside values."""
    if is_remark(name) or parts_of([name]) or loads.is_power(name) or in_name(name):
        return False
    beside = any(kind == "number" and other != name for other, kind in held.items())
    if held[name] == "number":
        return beside and (is_key(name) or is_whole(table, name))
    return held[name] == "text"


def _note_doubt(table: Table, name: str) -> None:
    table.notes.append(f"If {quote(name)} names different series, set the option `keys` to it.")


def _is_numbered(name: str) -> bool:
    """Whether numbers under this name are names. Under "meter" they may be its readings."""
    return _NUMBERED.search(words(name)) is not None


def _names_series(name: str) -> bool:
    return is_key(name) or _KIND.search(words(name)) is not None


def _parts_on_other_days(wall: np.ndarray, groups: np.ndarray, codes: np.ndarray) -> bool:
    rows = ~near_clock_change(wall)
    groups, codes = groups[rows], codes[rows]
    return bool(rows.any()) and refine(groups, codes)[1] > refine(groups, np.zeros_like(codes))[1]


def _follow_each_other(
    table: Table, name: str, times: np.ndarray, codes: dict[str, np.ndarray], chosen: list[str]
) -> bool:
    """Whether a column names series that share no time, and is not a state of one series."""
    own = codes[name]
    distinct = int(own.max()) + 1
    if distinct == 1 or any(refine(codes[key], own)[1] == codes[key].max() + 1 for key in chosen):
        return False
    lines = np.count_nonzero(np.diff(table.lines)) + 1
    if distinct >= lines > 2 or (content(table, name) != "text" and 2 * distinct > lines):
        return False
    runs = np.count_nonzero(np.diff(own)) + 1
    spans = np.diff(np.sort(times))
    step = np.median(spans) if len(spans) else 0
    even = np.sum(spans == step) > 0.6 * len(spans) or np.gcd.reduce(spans) >= 300 * SECOND
    return bool(runs == distinct or not even or (runs == len(own) and 2 * distinct <= runs))
