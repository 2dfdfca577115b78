"""How a column is resampled: the rule for its quantity, and the step that each value lasts."""

import re
from collections.abc import Mapping
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from dopf.errors import InputError, listing
from dopf.io.series.loads import is_load
from dopf.io.series.steps import column_steps, usual_step
from dopf.io.series.table import words
from dopf.io.series.units import CURRENCIES, PRICE_ENDINGS, PRICE_WORDS
from dopf.modes import Mode

#: For power, shares and states; for prices; and for energy per interval.
Rule = Literal["interpolate", "hold", "sum"]

_ENERGY = r"(?:[kmgt]?(?:wh|varh|vah)|[km]j|j(?= ?/ ?c?m))"
_ENERGY_UNIT = re.compile(rf"(?<![a-z]){_ENERGY}(?![a-z])|(?<=[a-z]{{3}})[km]wh(?![a-z])")
_PER_ENERGY = re.compile(rf"(/|per|\b(pro|par|por|je)\b) ?{_ENERGY}(?![a-z])")
_PER_TIME = re.compile(
    rf"{_ENERGY}(/m\^?[2²])? ?(/| per ) ?(h|hr|hour|d|day|a|yr?|year)(?![a-z])(?! ?[2²])"
)
_POWER_UNIT = re.compile(r"(?<![a-z])([kmg]w|[km]va|[km]?var|w|p\.?u|%)(?![a-z])")
_CURRENCY = re.compile(rf"[$€£¥¢]|(?<![a-z])({CURRENCIES})(?![a-z])")
_PRICE = re.compile(rf"({PRICE_ENDINGS}|\b({PRICE_WORDS}|lb?mp|rrp|pun|pvpc|hoep))\d*\b")
# A nodal price or a part of it. CAISO lists them in a column named MW.
_NODAL_PRICE = re.compile(r"\b(lb?mp|mc[cel]|mlc|mghg)$")
_TARIFF = re.compile(r"(tariff?s?|tariff?[ae]s?|tarief|taryfa|entgelte?)\d*\b")
_ENERGY_NAME = re.compile(r"\b(energy|energie|energia|energi)\b")
_STATE = re.compile(
    r"\b(so[ce]|state of (charge|energy)|etat de charge|estado de carga|stato di carica|stored"
    r"|level|content|remaining|capacity|cum|accumulated)\b|[ck]umul|acumul|kapazitat"
    r"|(zahler|zaehler|meter|full|fuell|speicher|lade|ladezu)stand|speicherinhalt"
)
_REGISTER = re.compile(r"\b(register|reading|index|counter|meter|zahler|lectura|lettura|total)\b")

#: Read as release 9b0875a did, so that a run which it began is finished on the same data. It
#: interpolated every column, and took each to have one step throughout.
first_release = Mode("first_release")


def check_rules(given: Any, columns: list[Any]) -> dict[Any, Rule]:
    """The option `resample`, which must name known columns and known rules."""
    rules = get_args(Rule)
    if not isinstance(given, Mapping) or any(rule not in rules for rule in given.values()):
        raise InputError(
            f"`resample` must map columns to 'interpolate', 'hold' or 'sum', not {given!r}"
        )
    if absent := [str(name) for name in given if name not in columns]:
        there = listing(list(map(str, columns)))
        raise InputError(f"`resample` names no column {listing(absent)}; there are {there}")
    return dict(given)


def rule_of(name: Any, unit: str, values: np.ndarray) -> tuple[Rule, str]:
    """The rule that a column's name, unit and values in time order suggest, and what it holds.

    The description is empty for power, shares and whatever else gives no sign.
    """
    label, text = words(str(name)), f"{name} {unit}".casefold().replace("_", " ")
    if is_load(str(name)) and not _ENERGY_UNIT.search(text):
        return "interpolate", ""
    energy, currency = _ENERGY_UNIT.search(text), _CURRENCY.search(text)
    power = _POWER_UNIT.search(text)
    if (
        _PER_ENERGY.search(text)
        or (currency and (energy or (power and "/" in text)))
        or (_PRICE.search(label) and (currency or not power))
        or (_NODAL_PRICE.search(label) and not unit)
        or (_TARIFF.search(label) and (currency or not (power or energy)))
    ):
        return "hold", "a price"
    named = _ENERGY_NAME.search(label) and not (unit or power or currency or "[" in text)
    if not (energy or named) or _PER_TIME.search(text):
        return "interpolate", ""
    if _STATE.search(label) or _accumulates(values, bool(_REGISTER.search(label))):
        return "interpolate", "a meter register or a state of charge"
    return "sum", "energy per interval"


def _accumulates(values: np.ndarray, named: bool) -> bool:
    """Whether values only rise, but for resets. Energy per interval falls about as often."""
    values = values[np.isfinite(values)]
    changes = np.diff(values)
    rises = changes[changes > 0]
    if len(rises) < 2 or len(rises) < 20 * np.sum(changes < 0):
        return False
    # A short or even ramp from near zero could be either.
    uneven = len(rises) >= 12 and not np.allclose(rises, rises[0])
    return bool(named or uneven or len(rises) > 200 or values[0] > 50 * np.median(rises))


def own_steps(stamps: np.ndarray, known: np.ndarray, usual: int) -> np.ndarray:
    """The step in force at each row, in nanoseconds: `column_steps`, but for a resumed run."""
    if first_release.on:
        return np.full(len(stamps), usual)
    return column_steps(stamps, known, usual)


def usual_own_step(stamps: np.ndarray, known: np.ndarray) -> int:
    """The commonest step of a column: that of the rows, or of its values if they are even."""
    times = stamps[known]
    sparse = 2 < len(times) < len(stamps) and np.ptp(np.diff(times)) == 0
    return usual_step(times if sparse else stamps)


def durations(times: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """How long each value lasts: until the next one or, before a gap, for its own step."""
    spans = np.diff(times)
    return np.append(np.where(spans > 1.5 * steps[:-1], steps[:-1], spans), steps[-1])


def calendar_step(stamps: np.ndarray, zone: Any) -> int | None:
    """The length of the last of some calendar days, months or years, which vary in length."""
    clock = pd.DatetimeIndex(stamps[-4:], tz=zone).tz_localize(None)
    if len(clock) < 3 or np.diff(clock).min() < pd.Timedelta(days=1) or first_release.on:
        return None
    if (frequency := pd.infer_freq(clock)) is None:
        return None
    end = clock[-1] + pd.tseries.frequencies.to_offset(frequency)
    return int(end.tz_localize(zone, True, "shift_forward").value - stamps[-1])
