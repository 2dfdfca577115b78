"""Fitting a `MixtureProcess` to measurements, and choosing its order."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Literal

import jax
import numpy as np
import pandas as pd

from dopf.errors import InputError, InputWarning
from dopf.io.align import align_series
from dopf.pytree import Array
from dopf.uncertainty.mixture import QUARTERS, MixtureProcess

Order = tuple[int, int]
_FEWEST_DAYS = 4
#: More tuples than this slow the fit down, and hardly change it.
_MOST_TUPLES = 12_000
#: Each candidate is simulated this often, for this many trajectories of two days.
_DRAWS, _TRAJECTORIES = 20, 48
_ACCEPTED = 0.1
_DRIFT = 0.15


def by_day(frames: Sequence[pd.DataFrame], max_gap: str = "1h") -> Array:
    """Measurements as (columns, days, 96), by the series' own clock. NaN where there is none."""
    if not all(isinstance(frame.index, pd.DatetimeIndex) for frame in frames):
        raise InputError("the series has no times, which a process with a daily rhythm needs")
    frame = align_series(frames, step="15min", max_gap=max_gap)
    clock = frame.index.tz_localize(None)
    slot = np.asarray((clock - clock.min().normalize()) // pd.Timedelta("15min"))
    values = np.full((frame.shape[1], (slot.max() // QUARTERS + 1) * QUARTERS), np.nan)
    values[:, slot] = frame.to_numpy(float).T
    return values.reshape(frame.shape[1], -1, QUARTERS)


def fit_process(
    series: pd.Series | pd.DataFrame | Array,
    history: int | Sequence[int] = 1,
    components: int | Sequence[int] = 1,
    *,
    choose: Literal["likelihood", "abc"] = "likelihood",
    low: float = -np.inf,
    high: float = np.inf,
    seed: int = 0,
) -> MixtureProcess:
    """Fit a process by maximum likelihood.

    Args:
        series: Measurements indexed by time, or an array (..., days, 96). Several columns are
            taken as independent records of one process. Nothing is fitted across a gap.
        history, components: The order, or the candidates for it.
        choose: Among candidates, take the best ``"likelihood"`` of the next value on held-out
            days, or the most probable one by approximate Bayesian computation (``"abc"``).
        low, high: Where sampled values are clipped.
        seed: Of the fit's random start, and of the simulations of ``"abc"``.
    """
    if isinstance(series, pd.Series | pd.DataFrame):
        series = by_day([pd.DataFrame(series).rename(columns=str)])
    if np.ndim(series) < 2 or np.shape(series)[-1] != QUARTERS:
        raise InputError(f"an array of measurements is (..., days, 96), not {np.shape(series)}")
    days = np.reshape(series, (-1, *np.shape(series)[-2:]))
    lengths, counts = (np.atleast_1d(x).tolist() for x in (history, components))
    orders = list(itertools.product(lengths, counts))
    if not orders or np.min(orders) < 1:
        raise InputError("history and components must be at least 1")
    if choose not in ("likelihood", "abc"):
        raise InputError(f"unknown way to choose an order, '{choose}'; use 'likelihood' or 'abc'")
    if len(orders) > 1:
        judge = posterior if choose == "abc" else held_out_likelihood
        scores = judge(days, orders, seed)
        orders = [max(scores, key=lambda order: scores[order])]
    process = _fit(days, orders[0], seed)
    if process.order[1] > 1:
        _warn_of_drift(process)
    return process.replace(low=np.asarray(low), high=np.asarray(high))


def _warn_of_drift(process: MixtureProcess) -> None:
    """Nothing in the likelihood of single steps keeps a mixture's long runs like the data."""
    values = np.asarray(process.sample(jax.random.key(0), 3 * QUARTERS, (400,)))
    z = process.normalise(values[:, -QUARTERS:], np.arange(QUARTERS))
    mean, spread = np.nanmean(z), np.nanstd(z)
    if max(abs(mean), abs(spread - 1)) > _DRIFT:
        message = (
            f"a process of order {process.order} drifts: on its third day the mean is {mean:+.2f} "
            f"standard deviations from the data's, and the spread {spread:.2f} times the data's. "
            "Try fewer components, or let 'abc' choose"
        )
        warnings.warn(message, InputWarning, stacklevel=3)


def _fit(days: Array, order: Order, seed: int) -> MixtureProcess:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    seen = np.isfinite(days).sum(axis=(0, 1))
    if seen.min() < _FEWEST_DAYS:
        hour, quarter = divmod(int(seen.argmin()), 4)
        raise InputError(
            f"only {seen.min()} days have a value at {hour:02}:{15 * quarter:02}; a process needs "
            f"{_FEWEST_DAYS} at every time of day, besides any that are held out"
        )
    mean, spread = np.nanmean(days, axis=(0, 1)), np.nanstd(days, axis=(0, 1))
    # Dividing by the spread of twilight would make outliers of a few watts.
    spread = np.where(spread > max(0.02 * spread.max(), 1e-9 * np.abs(mean).max()), spread, 0.0)
    size = order[0] + 1
    white = MixtureProcess.of(mean, spread, np.ones(1), np.zeros((1, size)), np.eye(size)[None])
    if not spread.any():
        return white
    tuples = _tuples(white, days, size)
    if len(tuples) < (needed := 2 * order[1] * size**2):
        raise InputError(
            f"{len(tuples)} runs of {size} consecutive values are too few for {order[1]} "
            f"components, which need {needed}"
        )
    reach = np.abs(tuples).max() + 1
    tuples = np.random.default_rng(seed).permutation(tuples)[:_MOST_TUPLES]
    mixture = GaussianMixture(order[1], reg_covar=1e-5, max_iter=200, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        mixture.fit(tuples)
    parts = mixture.weights_, mixture.means_, mixture.covariances_
    return MixtureProcess.of(mean, spread, *parts, reach=reach)


def _tuples(process: MixtureProcess, days: Array, size: int) -> Array:
    """Every run of ``size`` consecutive normalised values."""
    z = process.normalise(days, np.arange(QUARTERS)).reshape(len(days), -1)
    runs = np.lib.stride_tricks.sliding_window_view(z, size, axis=1).reshape(-1, size)
    return runs[np.isfinite(runs).all(axis=1)]


def _padded(process: MixtureProcess, components: int) -> MixtureProcess:
    """With further components of no weight, so that candidates share their compiled code."""
    own = process.order[1]
    rows = np.minimum(np.arange(components), own - 1)
    parts = {name: getattr(process, name)[rows] for name in ("centres", "roots", "whitening")}
    return process.replace(weights=np.pad(process.weights, (0, components - own)), **parts)


_log_density = jax.jit(MixtureProcess.log_density)


def held_out_likelihood(days: Array, orders: Sequence[Order], seed: int = 0) -> dict[Order, float]:
    """Per order, the mean log density of the next value on every fifth day, fitted to the rest."""
    held = (np.arange(days.shape[1]) % 5 == 2)[:, None]
    longest, most = np.max(orders, axis=0)
    scores = {}
    for order in orders:
        process = _fit(np.where(held, np.nan, days), order, seed)
        tuples = _tuples(process, np.where(held, days, np.nan), longest + 1)
        density = _log_density(_padded(process, most), tuples[:, -order[0] - 1 : -1], tuples[:, -1])
        scores[order] = float(np.mean(density)) if len(tuples) else 0.0
    return scores


def posterior(days: Array, orders: Sequence[Order], seed: int = 0) -> dict[Order, float]:
    """Per order, its probability by rejection sampling, from a uniform prior.

    Every fitted candidate is simulated equally often. The tenth of all simulations whose summary
    statistics are nearest to the data's is accepted, the nearer with more weight.
    """
    most, simulated = max(count for _, count in orders), []
    for number, order in enumerate(orders):
        process = _fit(days, order, seed)
        if not process.spread.any():
            return {order: 1 / len(orders) for order in orders}
        key, shape = jax.random.key(seed + number), (_DRAWS, _TRAJECTORIES)
        draws = np.asarray(_padded(process, most).sample(key, 2 * QUARTERS, shape))
        simulated += [_summary(process, draw.reshape(-1, 2, QUARTERS)) for draw in draws]
    difference = np.array(simulated) - _summary(process, days)
    distance = np.nansum((difference / (np.std(simulated, axis=0) + 1e-12)) ** 2, axis=1)
    weight = np.maximum(1 - distance / np.quantile(distance, _ACCEPTED), 0.0)
    shares = weight.reshape(len(orders), -1).sum(axis=1) / weight.sum()
    return dict(zip(orders, shares.tolist(), strict=True))


def _summary(process: MixtureProcess, days: Array) -> Array:
    """Quantiles of the normalised values and of their steps, and autocorrelations."""
    z = process.normalise(days, np.arange(QUARTERS)).reshape(len(days), -1)
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    sizes = np.nanquantile(np.abs(np.diff(z)), [0.25, 0.5, 0.9, 0.99])
    memory = [autocorrelation(z, lag) for lag in (1, 2, 4, 8, 16)]
    return np.r_[np.nanquantile(z, levels), sizes, memory]


def autocorrelation(values: Array, lag: int) -> float:
    """The correlation of values ``lag`` steps apart along the last axis, without the gaps."""
    early, late = values[..., :-lag], values[..., lag:]
    both = np.isfinite(early + late)
    if both.sum() < 2 or not early[both].std() * late[both].std():
        return np.nan
    return float(np.corrcoef(early[both], late[both])[0, 1])
