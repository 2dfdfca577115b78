"""The forecast errors of many loads and availabilities, reduced to a few principal components."""

import dataclasses
import functools
import zlib
from typing import Any, Protocol, Self

import jax
import numpy as np

from dopf.devices import Conditions
from dopf.errors import InputError
from dopf.pytree import Array, Index
from dopf.uncertainty.forecast import Forecaster, Scenarios
from dopf.uncertainty.persistence import persistence, windows

#: The loads and the availabilities each get up to so many components, until so little is left.
_MOST, _NEGLIGIBLE = 3, 1e-3
#: Shares of a channel's largest standard deviation: its least, and the least that gives a sample.
_LEAST, _TELLING = 0.05, 0.3
#: The most forecasts that are tried on a data set, and the fewest that give samples.
_TRIED, _FEWEST = 600, 40
#: The training days from which a forecast takes the vehicles to come; and the parts of those days.
_DAYS, _FOLDS = 8, 5
#: Outside whole episodes, a forecaster is shown at most so many steps.
RECENT = 96


class Series(Protocol):
    """What is read of a `Dataset`."""

    @property
    def episode(self) -> Index: ...
    @property
    def episodes(self) -> Index: ...
    @property
    def episodic(self) -> bool: ...
    @property
    def timed(self) -> bool: ...
    def __getitem__(self, rows: Any) -> Conditions: ...
    def __hash__(self) -> int: ...


def channels(conditions: Conditions) -> Array:
    """The active loads, the reactive loads and the availabilities, side by side."""
    return np.concatenate([conditions.load_p, conditions.load_q, conditions.availability], -1)


def with_channels(conditions: Conditions, values: Array) -> Conditions:
    """The inverse of `channels`. The values may be changes, so nothing is checked."""
    parts = np.split(values, conditions.load_p.shape[-1] * np.array([1, 2]), axis=-1)
    leaves, structure = jax.tree.flatten(conditions)
    return jax.tree.unflatten(structure, [*parts, *leaves[3:]])


@dataclasses.dataclass(frozen=True, eq=False)
class ErrorSources:
    """A forecast of the next step, and a linear model of its errors.

    With ``xi`` the errors of the sources, each in its standard deviations, the `channels` are::

        forecast + spread(forecast) * (xi @ directions)

    The variance of a channel is a parabola in its forecast, so solar power has next to no error
    at night, and little under an overcast sky. Where no step came before, as at the start of an
    episode or among independent samples, the forecast is the mean.
    """

    _backtest: "_Backtest"
    steps: int | None  #: of an episode, if the data is in whole ones
    first: Array  #: (2, channels): the forecast where no step came before, and its spread
    span: Array  #: (2, channels): the least and the greatest forecast that the fit has seen
    variance: Array  #: (channels, 3): the parabola's coefficients, for a forecast within ``span``
    largest: Array  #: (channels,): the largest spread
    directions: Array  #: (sources, channels)
    analysis: Array  #: (channels, sources): gives ``xi`` from the errors divided by their spread
    #: The shares of the variance of the loads and of the availabilities that no source carries.
    unexplained: Array

    @classmethod
    def of(cls, data: Series, forecaster: Forecaster | None = None) -> Self:
        """Fit to training data. By default `Scenarios` forecasts days, and persistence the rest."""
        steps = data.episodes.shape[1] if data.episodic else None
        held_out: dict[int, Forecaster] = {}
        if not data.timed or steps == 1:
            forecaster = None
        elif forecaster is None and steps and len(data.episodes) > 1:
            forecaster, fold = _fitted(data, data.episodes), np.arange(len(data.episodes)) % _FOLDS
            for k in np.unique(fold):
                others = _fitted(data, data.episodes[fold != k])
                held_out |= {_key(data[day]): others for day in data.episodes[fold == k]}
        elif forecaster is None:
            forecaster = persistence
        opening = channels(data[data.episodes[:, 0] if steps else slice(None)])
        first = np.stack([opening.mean(axis=0), opening.std(axis=0)])
        fit = cls(_Backtest(forecaster, held_out), steps, first, *[None] * 6)
        forecast, actual = (x[:, 0] for x in fit._paths(data, 1)[1:])
        errors = actual - forecast
        errors[:, errors.std(axis=0) <= 1e-7 * np.abs(actual).max(axis=0)] = 0.0
        fit = dataclasses.replace(fit, span=np.stack([forecast.min(axis=0), forecast.max(axis=0)]))
        powers = fit._powers(forecast).transpose(1, 2, 0)
        variance = np.linalg.pinv(powers @ powers.mT) @ (powers @ errors.T[..., None] ** 2)
        fit = dataclasses.replace(fit, variance=variance[..., 0], largest=0.0)
        fit = dataclasses.replace(fit, largest=fit.spread(forecast).max(axis=0))
        spread = fit.spread(forecast)
        scaled = _divided(errors, spread)[fit._telling(spread)]

        is_load = np.arange(len(fit.largest)) < 2 * data[0].load_p.shape[-1]
        sizes = [fit.largest * block for block in (is_load, ~is_load)]
        analysis = np.hstack([size[:, None] * _components(scaled * size) for size in sizes])
        analysis = analysis if analysis.size else np.zeros((len(is_load), 1))
        scores = scaled @ analysis
        directions = np.linalg.lstsq(scores, scaled)[0]
        left, whole = ((x**2).sum(axis=0) for x in (scaled - scores @ directions, scaled))
        unexplained = _divided(np.square(sizes) @ left, np.square(sizes) @ whole)
        directions[np.abs(directions) < 1e-9] = 0.0
        return dataclasses.replace(
            fit, directions=directions, analysis=analysis, unexplained=unexplained
        )

    @property
    def forecaster(self) -> Forecaster | None:
        """None for independent samples."""
        return self._backtest.forecaster

    def next(self, past: Conditions | None) -> tuple[Array, Array]:
        """The forecast of the channels after the steps ``past``, and its `spread`."""
        if past is None or self.forecaster is None:
            return self.first[0], self.first[1]
        forecast = channels(self.forecaster(past, 1, 1))[0, 0]
        return forecast, self.spread(forecast)

    def spread(self, forecast: Array) -> Array:
        """The standard deviation of the error of each channel, for forecasts (..., channels)."""
        variance = (self._powers(forecast) * self.variance).sum(-1)
        return np.sqrt(np.maximum(variance, (_LEAST * self.largest) ** 2))

    def errors(self, missed: Array, spread: Array) -> Array:
        """``xi``, (..., sources), from what the forecast of the channels has missed."""
        return _divided(missed, spread) @ self.analysis

    def samples(self, data: Series, periods: int) -> tuple[Index, Array]:
        """Paths of ``xi``, (samples, periods, sources), and the row that each starts at.

        Steps at which some channel is nearly certain, such as those of the night, say nothing of
        its errors, and are left out.
        """
        rows, forecast, actual = self._paths(data, periods)
        spread = self.spread(forecast)
        kept = self._telling(spread[:, 0])
        return rows[kept], self.errors(actual - forecast, spread)[kept]

    def _paths(self, data: Series, periods: int) -> tuple[Index, Array, Array]:
        """First rows, and the forecast and the true channels, (paths, periods, channels)."""
        rows, later = _tried(self._backtest, data, periods)
        forecast = self.first[0] if later is None else later
        forecast, actual = np.broadcast_arrays(forecast, channels(data[rows]))
        return rows[:, 0], forecast, actual

    def _powers(self, forecast: Array) -> Array:
        low, high = self.span
        return np.clip(_divided(forecast - low, high - low), 0, 1)[..., None] ** np.arange(3)

    def _telling(self, spread: Array) -> Index:
        telling = (spread >= _TELLING * self.largest).mean(axis=1)
        kept = telling >= np.quantile(telling, 0.8)
        kept[np.argsort(_divided(spread, self.largest).sum(axis=1))[-_FEWEST:]] |= (
            kept.sum() < _FEWEST
        )
        return kept


def _divided(values: Array, by: Array) -> Array:
    return values / np.where(by > 1e-12, by, np.inf)


def _components(errors: Array) -> Array:
    """(channels, components): the weights of the leading principal components, of unit size.

    The total counts as a further channel. Among many independent loads it then comes first, as the
    error that moves the voltages most.
    """
    extended = np.hstack([errors, errors.sum(axis=1, keepdims=True)])
    power, axes = (x[..., ::-1] for x in np.linalg.eigh(extended.T @ extended / len(errors)))
    count = min(_MOST, np.sum(np.cumsum(power[::-1]) > _NEGLIGIBLE * power.sum()))
    axes = axes[:, :count] * np.where(axes[-1, :count] < 0, -1, 1)
    return (axes[:-1] + axes[-1]) / np.sqrt(power[:count])


@dataclasses.dataclass(frozen=True, eq=False)
class _Backtest:
    """A forecaster errs less on the days that it was fitted to, so others stand in on those."""

    forecaster: Forecaster | None
    held_out: dict[int, Forecaster]  #: by the `_key` of a training day: one fitted without it


def _fitted(data: Series, days: Index) -> Forecaster:
    return jax.device_put(Scenarios.of(data[days], _DAYS))


def _key(day: Conditions) -> int:
    return zlib.crc32(channels(day).tobytes())


@functools.lru_cache(maxsize=1)
def _tried(backtest: _Backtest, data: Series, periods: int) -> tuple[Index, Array]:
    """Runs of rows, (paths, periods), and the channels that were forecast a step ahead of each."""
    length = periods + (backtest.forecaster is not None)
    if not len(rows := windows(data.episode, length)):
        raise InputError(f"too few samples: no episode of the data has {length} steps")
    rows = rows[np.sort(np.random.default_rng(0).permutation(len(rows))[:_TRIED])]
    if backtest.forecaster is None:
        return rows, None
    found = []
    for last in rows[:, 0]:
        first, end = np.searchsorted(data.episode, data.episode[last] + np.arange(2))
        forecaster = backtest.forecaster
        if data.episodic:
            forecaster = backtest.held_out.get(_key(data[first:end]), forecaster)
        else:
            first = max(first, last + 1 - RECENT)
        found.append(channels(forecaster(data[first : last + 1], 1, periods)))
    return rows[:, 1:], np.vstack(found)
