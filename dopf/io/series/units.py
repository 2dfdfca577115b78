"""The unit of a column, wherever the file states it, in one spelling."""

import re
from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import pandas as pd

from dopf.errors import InputError, listing
from dopf.io.series.table import Table, is_key, is_remark, quote, words

UNIT_WORD = re.compile(
    r"\b(units?|uom|\w*einheit(en)?|unites?|unidad(es|e)?|unita|eenheid|enhe[td]|yksikko|jednostka)\b"
)
_ELECTRIC = re.compile(r"(k|m|g|kilo|mega|giga)? ?(w|watts?|var|va)[ -]?(h|hrs?|hours?)?", re.I)
CURRENCIES = (
    "euros?|eur|usd|gbp|chf|aud|cad|nzd|dkk|nok|sek|pln|czk|huf|ron|jpy|cny|inr|brl|cents?|[øö]re"
)
#: The words for a price: those that can end a compound, and those that stand alone.
PRICE_ENDINGS = "prices?|preise?|prijs|prijzen|pris|priser|hinta"
PRICE_WORDS = "prix|precios?|prezz[oi]|precos?|cena|ceny"
_MONEY = rf"[$€£¥]|{CURRENCIES}|ct|rp|ore"
_SPELLED = "V kV A kA Hz % °C °F K m/s km/h m m2 m3 mm cm Pa hPa kPa mbar bar kWp p.u. deg lx"
_PLAIN = {unit.lower(): unit for unit in _SPELLED.split()} | {
    **dict.fromkeys(("c", "degc", "deg c", "degree celsius", "celsius"), "°C"),
    **{"€": "EUR", "euro": "EUR", "£": "GBP", "pu": "p.u.", "degree": "deg", "degrees": "deg"},
}
_PRICE = re.compile(rf"{PRICE_ENDINGS}|{PRICE_WORDS}|cost|kosten|tari[fe]|\blb?mp")
_OTHER_QUANTITY = re.compile(r"temp|volt|spannung|tension|current|freq|factor|speed|humid|hour|hr$")
_FIGURE = re.compile(r"-?\d+([.,]\d+)*")
_PER_MEGA = {"": 1e6, "k": 1e3, "M": 1.0, "G": 1e-3}


def spell(text: str) -> str:
    """A unit in its usual spelling, such as ``kWh`` or ``EUR/MWh``; empty if it is not known."""
    text = re.sub(r"^in |\^", "", text.strip("[]() ")).replace("²", "2").replace("³", "3")
    if match := _ELECTRIC.fullmatch(text):
        prefix = {"k": "k", "m": "M", "g": "G", "": ""}[(match[1] or "")[:1].lower()]
        base = {"var": "var", "va": "VA"}.get(match[2].lower(), "W")
        return prefix + base + "h" * bool(match[3])
    if text.lower() in _PLAIN:
        return _PLAIN[text.lower()]
    if re.fullmatch(_MONEY, text, re.I):
        return text.upper() if re.fullmatch("[a-z]{3}", text, re.I) else text
    above, _, below = (part.strip() for part in text.partition("/"))
    if not below or " " in above:
        return ""
    top = spell(above)
    if is_energy(top) and below.lower() == "h":
        return top[:-1]
    if is_energy(top) and re.fullmatch(r"hh|qh|\d+ ?min|interval\w*", below, re.I):
        return top
    bottom = spell(below)
    return f"{top or above}/{bottom or below}" if scale(top) or scale(bottom) else ""


def scale(unit: str) -> tuple[float, str] | None:
    """How many of a unit of power or energy make a million, and of what: 1000 and Wh for kWh."""
    match = re.fullmatch(r"([kMG]?)((?:W|var|VA)h?)", unit)
    return (_PER_MEGA[match[1]], match[2]) if match else None


def is_energy(unit: str) -> bool:
    return bool(scale(unit)) and unit.endswith("h")


def in_brackets(text: str) -> str:
    """The last known unit in brackets; else what square brackets hold, unless it is a number."""
    found = re.findall(r"[\[(]([^\[\]()]+)[\])]", text)
    square = re.findall(r"\[([^\W\d][^\[\]]{0,11})\]", text)
    return next(filter(None, map(spell, reversed(found))), square[-1] if square else "")


def in_name(name: str) -> str:
    """The unit in a name such as ``Load [kW]``, ``Menge in kWh`` or ``price_eur_per_mwh``."""
    if unit := in_brackets(name):
        return unit
    text = re.sub(r"[ _](?:per|pro|par)[ _]|(?<=[wh])_(?=m2)| ?/ ?", "/", name, flags=re.I)
    text = re.sub(rf"(?<![a-z])({_MONEY}|g|kg|t)[ _](?=[km]wh)", r"\1/", text, flags=re.I)
    tokens = re.split(r"[ _,:()-]+", text.strip())
    for at, token in reversed(list(enumerate(tokens))):
        unit = spell(token)
        if unit.count("/") == 1 and len(token.partition("/")[0]) > 4 and not _PRICE.search(token):
            unit = spell(token.partition("/")[2]) or unit  # Power/kW
        sure = "/" in unit or re.fullmatch(r"[kMG](W|var|VA)h?|Wh|Hz|kV|°C|hPa|EUR|USD", unit)
        if (sure or (unit == "W" and 0 < at == len(tokens) - 1)) and _suits(name, unit):
            return unit
    return ""


def _suits(name: str, unit: str) -> bool:
    """A price is not in kWh, though it may be named after them."""
    return not (scale(unit) and _PRICE.search(words(name)))


def from_legend(lines: Iterable[str], names: list[str]) -> dict[str, str]:
    """The units in lines that explain a column: ``GHI Units: W/m2``, ``P: Power (W)``."""
    found, known = {}, set(names)
    for line in lines:
        head, _, rest = line.lstrip("# ").partition(":")
        name = re.sub(r"(?i) units?$", "", head.strip())
        if name in known and (unit := spell(rest) or spell(in_brackets(rest))):
            found[name] = unit
    return found


def metadata(rows: list[list[str]]) -> list[str]:
    """The units in a small table of metadata, where they stand below their captions, as lines."""
    return [
        f"{caption}: {cell}"
        for captions, cells in pairwise(rows)
        if not any(map(spell, captions))
        for caption, cell in zip(captions, cells, strict=False)
        if UNIT_WORD.search(words(caption)) and spell(cell)
    ]


def _in_line(line: str) -> list[str]:
    """The units that a line of the title gives to the table. Not so ``Peak (kW): 30``."""
    if re.match(r"\W*\w[\w ]* Units: ", line) and not re.match(r"(?i)\W*(data|value)", line):
        return []  # That of one column
    line = re.sub(r"[\[(]([^\[\]()]*)[\])]", lambda m: m[0] if spell(m[1]) else f" {m[1]} ", line)
    tokens = re.findall(r"[\[(][^\[\]()]*[\])]|\b[kKMG] W\w*|[^\s,;:=\[(]+", line)
    found = []
    for before, token, after in zip(["", *tokens], tokens, [*tokens[1:], ""], strict=False):
        unit = spell(token) or spell(token.rstrip("."))
        figure = _FIGURE.fullmatch(after) and not re.fullmatch(r"(19|20)\d\d|.*\.\d+\.\d{4}", after)
        quantity = figure or (token[0] not in "[(" and _FIGURE.fullmatch(before))
        captioned = UNIT_WORD.search(words(line)) and token == tokens[-1]
        announced = before.lower() in ("in", "en", "em", "i") or token[0] in "[("
        plain = unit != "W" and "VA" not in unit and any(map(scale, unit.split("/")))
        plain = plain and before.lower() not in ("from", "a")
        if unit and not quantity and (captioned or plain or (announced and unit == "W")):
            found.append(unit)
    return found


def _in_title(lines: list[str], names: list[str]) -> dict[str, list[str]]:
    """The units in the title for each column. A line that names columns is for those alone."""
    found: dict[str, list[str]] = {name: [] for name in names}
    for line in lines:
        if units := _in_line(line):
            said = f" {words(line)} "
            for name in [name for name in names if f" {words(name)} " in said] or names:
                found[name] += [unit for unit in dict.fromkeys(units) if unit not in found[name]]
    return found


def _in_cell(cell: str) -> str:
    """The unit in a cell such as ``kW`` or ``kW (mean)``."""
    return spell(cell) or in_name(cell)


def find_columns(table: Table, texts: list[str]) -> list[str]:
    """Those of the columns of text that hold units."""
    found = []
    for name in texts:
        cells = [cell for cell in table.codes(name)[1][:50] if cell.strip("-")]
        spelled = list(map(spell, cells))
        plainly = all(spelled) and any(len(unit) > 1 and unit != "°C" for unit in spelled)
        if plainly or (UNIT_WORD.search(words(name)) and any(map(_in_cell, cells))):
            found += [] if re.search("curren|wahrung|valuta|devise", words(name)) else [name]
    return found


def of_columns(
    table: Table, values: list[str], unit_columns: list[str], powers: dict[str, str]
) -> tuple[dict[str, str], dict[str, str]]:
    """The unit of each column of values that has one, and the column of units of the others.

    The nearest statement holds: the column's name, its cells or the row of units, a column of
    units beside it, and last the title or a footnote.

    Args:
        powers: Those of the `values` that are loads, each with the unit in its name, if any.
    """
    priced = any(_PRICE.search(words(name)) for name in table.columns.keys() - values)
    stated = {}
    for name in values:
        below = table.units.get(name, "")
        named = "" if below == "1" or (priced and name == "MW") else in_name(name)
        stated[name] = powers.get(name, named) or spell(below) or below.strip("[]()- ")
    unstated = [name for name in values if not stated[name]]
    amounts = [
        name
        for name in values
        if name in powers
        or len(values) == 1
        or not (is_key(name) or is_remark(name) or _OTHER_QUANTITY.search(words(name)))
    ]
    beside = _beside(table, amounts, unit_columns, powers)
    beside = {name: beside[name] for name in unstated if name in beside}
    titled = _in_title([*table.title.splitlines(), *table.footnotes], values)
    named_price = any(_PRICE.search(words(name)) for name in values)
    for name in [name for name in amounts if not stated[name] and name not in beside]:
        fitting = [unit for unit in titled[name] if _suits(name, unit)]
        if name in powers:
            fitting = [unit for unit in fitting if scale(unit)]
            fitting = [u for u in fitting if ("var" in u) == (name[0] in "qQ")] or fitting
            if len(fitting) > 1:
                raise InputError(
                    f"{table.path}: the title names the units {listing(fitting)}; write that of "
                    f"{quote(name)} in its name, as in '{name} [{fitting[0]}]'"
                )
        elif len(values) > 1 and not _PRICE.search(words(name)):
            fitting = [unit for unit in fitting if scale(unit) or not named_price]
        if len(fitting) == 1:
            stated[name] = fitting[0]
            table.notes.append(f"Took the unit {fitting[0]} from the text around the table.")
    return {name: unit for name, unit in stated.items() if unit}, beside


def _beside(
    table: Table, values: list[str], unit_columns: list[str], powers: dict[str, str]
) -> dict[str, str]:
    """A column of units is for the values before it or, if the first has none, for those after."""
    if not unit_columns:
        return {}
    members = {*values, *unit_columns}
    order = [name for name in table.columns if name in members]
    found, current = {}, ""
    for name in order if order[0] in unit_columns else reversed(order):
        if name in unit_columns:
            current = name
        elif current or (name in powers and len(unit_columns) == 1):
            found[name] = current or unit_columns[0]
    for column in unit_columns:  # "Price unit" is for "Price" alone.
        owner = UNIT_WORD.sub("", words(column)).strip()
        if owners := [name for name in values if words(name) == owner]:
            found = {n: c for n, c in found.items() if c != column} | {owners[0]: column}
    return found


def unify(table: Table, column: str, values: np.ndarray, series: np.ndarray) -> list[str]:
    """Convert each series in `values` to its first unit in a column of units, and list these."""
    codes, cells = table.codes(column)
    renamed, units = pd.factorize(np.array([_in_cell(c) or c.strip("-") for c in cells], object))
    if len(units) == 1:
        return [units[0]] * (int(series.max()) + 1)
    codes = renamed[codes]
    rows = np.flatnonzero((units != "")[codes] & ~np.isnan(values))[::-1]
    first = np.full(int(series.max()) + 1, -1)
    first[series[rows]] = codes[rows]
    rows = rows[codes[rows] != first[series[rows]]][::-1]
    pairs = codes[rows] * len(units) + first[series[rows]]
    for pair in pd.unique(pairs):
        own, wanted = units[list(divmod(pair, len(units)))]
        old, new, at = scale(own), scale(wanted), rows[pairs == pair]
        if not (old and new and old[1] == new[1]):
            cause = f"{own} follows {wanted} in one series; to part them, add this column to"
            raise table.error(int(at[0]), column, f"{cause} the option `keys`")
        values[at] = values[at] * new[0] / old[0]
        table.notes.append(f"Converted the rows in {own} to {wanted}.")
    return list(np.append(units, "")[first])
