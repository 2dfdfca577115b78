"""The tables that test beds share: prices, the turbines' power curve, and fitted processes."""

from pathlib import Path

import numpy as np

from dopf.errors import InputError
from dopf.io.testbed.sheet import Sheet
from dopf.pytree import Array

#: Each process's unit in seasonal.csv, and the factor to dopf's. A load is in kWh per quarter of an
#: hour there, for a ``load_scale`` of one.
_UNITS = {"wind": ("m_s", 1.0), "sun": ("W_m2", 1.0), "load": ("kW", 0.004)}


def read_curve(path: Path) -> Array:
    """(2, points): rising wind speeds, and shares of the rated power."""
    sheet = Sheet.read(path)
    sheet.unique("wind_speed_m_s")
    speed, share = (sheet.numbers(x, least=0) for x in ("wind_speed_m_s", "fraction_of_rated"))
    sheet.refuse(share > 1, "fraction_of_rated", "must be at most 1")
    if len(sheet) < 2:
        raise InputError(f"{path}: a power curve needs at least two points")
    return np.stack([speed, share])[:, np.argsort(speed)]


def read_prices(path: Path) -> Array:
    """One price for each quarter of an hour, from a table by ``hour`` or by ``quarter``."""
    sheet = Sheet.read(path)
    clock, count = ("quarter", 96) if "quarter" in sheet.columns else ("hour", 24)
    return (
        _through_the_day(sheet, clock, count).numbers("price_per_MWh", least=0).repeat(96 // count)
    )


def read_processes(folder: Path) -> dict[str, tuple[Array, ...]]:
    """By name: the daily mean and spread, and the mixture's weights, centres and covariances."""
    seasonal = _through_the_day(Sheet.read(folder / "seasonal.csv"), "quarter", 96)
    return {
        name: (
            factor * seasonal.numbers(f"{name}_mean_{unit}"),
            factor * np.abs(seasonal.numbers(f"{name}_std_{unit}")),
            *_mixture(Sheet.read(folder / f"gmm_{name}.csv")),
        )
        for name, (unit, factor) in _UNITS.items()
    }


def _through_the_day(sheet: Sheet, clock: str, count: int) -> Sheet:
    at = sheet.positions(clock, list(map(str, range(count))), f"a whole number up to {count - 1}")
    sheet.unique(clock)
    if len(missing := np.setdiff1d(np.arange(count), at)):
        raise InputError(f"{sheet.path}: has no row for {clock} {missing[0]}")
    return sheet.take(np.argsort(at))


def _mixture(sheet: Sheet) -> tuple[Array, Array, Array]:
    size = max(sum(name.startswith("mean_") for name in sheet.columns), 2)
    centres = np.array([sheet.numbers(f"mean_{i}") for i in range(size)]).T
    entries = [[sheet.numbers(f"cov_{i}_{j}") for j in range(size)] for i in range(size)]
    covariances = np.moveaxis(np.array(entries), -1, 0)
    lopsided = ~np.isclose(covariances, covariances.swapaxes(1, 2), 1e-4).all(axis=(1, 2))
    singular = np.linalg.eigvalsh(covariances)[:, 0] <= 1e-12
    sheet.refuse(lopsided | singular, "component", "has no symmetric, positive definite covariance")
    weights = sheet.numbers("weight", least=0)
    if abs(weights.sum() - 1) > 0.01:
        raise InputError(f"{sheet.path}: the weights sum to {weights.sum():.4g}, not to 1")
    return weights, centres, covariances
