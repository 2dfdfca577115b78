"""A file's columns under a config's names, and as the quantities that those names stand for."""

from collections import defaultdict

import numpy as np
import pandas as pd

from dopf.cases.schema import Series
from dopf.errors import listing, warn_of
from dopf.io import resampling
from dopf.io.series.loads import is_load
from dopf.io.series.stamps import HOUR
from dopf.io.series.units import is_energy, scale
from dopf.sim.columns import PRICE


def renamed(frame: pd.DataFrame, source: Series, load_scale: float) -> pd.DataFrame:
    """The frame after ``rename``, with the rule for each column in ``attrs["resample"]``.

    A study reads powers, multipliers and shares, whose size must not depend on the step. So energy
    per interval becomes its mean power, and holding that through the interval conserves the energy.
    """
    names = [source.rename.get(old, old) for old in frame]
    if resampling.first_release.on:
        return frame.set_axis(names, axis=1)
    stated, notes = frame.attrs.get("units", {}), list(frame.attrs["notes"])
    table, rules = frame.to_numpy(float, copy=True), {}
    units: dict[str, str] = {}
    done: dict[str, list[str]] = defaultdict(list)
    scaled = []
    for values, old, name in zip(table.T, frame, names, strict=True):
        unit = stated.get(old, "")
        rule = source.resample.get(name) or _rule(old, name, unit, values)
        hours = _to_usual_step(frame.index, values) if rule == "sum" else None
        if hours:
            done["Taken as energy per interval, at its mean power (key `resample`)"].append(name)
        factor, target = _conversion(name, unit, hours)
        # A scale near the factor is the config's own way of converting the unit.
        if is_load(name) and abs(np.log(load_scale / factor)) < abs(np.log(load_scale)) / 2:
            scaled.append(name)
        elif target and (factor != 1 or hours):
            values *= factor
            unit = target
            done[f"Converted to {target}"].append(name)
        units |= {name: unit} if unit else {}
        if rule != "interpolate" or name != old or name in source.resample:
            rules[name] = "hold" if rule == "sum" else rule
    notes += [f"{action}: {listing(columns)}." for action, columns in done.items()]
    if scaled:
        doubt = f"data.load_scale is taken to convert {listing(scaled)} to MW or Mvar."
        notes += warn_of([f"{frame.attrs['source']}: {doubt} Without it, dopf converts them."])
    result = pd.DataFrame(table, frame.index, names)
    result.attrs = frame.attrs | {"notes": notes, "units": units, "resample": rules}
    return result


def _rule(old: str, new: str, unit: str, values: np.ndarray) -> resampling.Rule:
    """What the file says of a column counts first, and then its new name."""
    if new == PRICE:
        return "hold"
    rule, holds = resampling.rule_of(old, unit, values)
    return rule if holds or new == old else resampling.rule_of(new, unit, values)[0]


def _to_usual_step(index: pd.Index, energies: np.ndarray) -> float | None:
    """Scale energies in place to the column's usual step, and give its hours if there are times."""
    known = np.isfinite(energies)
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2 or not known.any():
        return None
    stamps = index.as_unit("ns").asi8
    usual = resampling.usual_own_step(stamps, known)
    steps = resampling.own_steps(stamps, known, usual)
    energies[known] *= usual / resampling.durations(stamps[known], steps[known])
    return usual / HOUR


def _conversion(name: str, unit: str, hours: float | None) -> tuple[float, str]:
    """The factor from a power, or an energy per ``hours``, to the unit that a name stands for."""
    amount, _, area = unit.partition("/")
    size = scale(amount)
    if size is None or "VA" in amount or is_energy(amount) != bool(hours):
        return 1.0, ""
    factor = 1 / size[0] / (hours or 1.0)
    if area == "m2" and name.lower() == "irradiance":
        return 1e6 * factor, "W/m2"
    if not area and is_load(name):
        return factor, "MW" if name[0] in "pP" else "Mvar"
    return 1.0, ""
