"""The forecast errors of many loads and availabilities, reduced to a few principal components."""

from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions
from dopf.errors import InputError
from dopf.pytree import Array, Index, PyTree, static
from dopf.uncertainty.forecast import Forecast
from dopf.uncertainty.persistence import windows

#: The loads and the availabilities each get up to so many components, until so little is left.
_MOST, _NEGLIGIBLE = 3, 1e-3
#: Shares of a channel's largest standard deviation: its least, and the least that gives a sample.
_LEAST, _TELLING = 0.05, 0.3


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


def channels(conditions: Conditions) -> Array:
    """The active loads, the reactive loads and the availabilities, side by side."""
    return np.concatenate([conditions.load_p, conditions.load_q, conditions.availability], -1)


def with_channels(conditions: Conditions, values: Array) -> Conditions:
    """The inverse of `channels`. The values may be changes, so nothing is checked."""
    parts = np.split(values, conditions.load_p.shape[-1] * np.array([1, 2]), axis=-1)
    leaves, structure = jax.tree.flatten(conditions)
    return jax.tree.unflatten(structure, [*parts, *leaves[3:]])


class ErrorSources(PyTree):
    """A forecast of the next step, and a linear model of its errors.

    With ``xi`` the errors of the sources, each in its standard deviations, the `channels` are::

        forecast + spread(forecast) * (xi @ directions)

    The variance of a channel is a parabola in its forecast, so solar power has next to no error
    at night, and little under an overcast sky. Whole days are forecast by `Forecast`, any other
    series by persistence, and independent samples and the first step of an episode by their mean.
    """

    forecaster: Forecast | None
    timed: bool = static()
    first: Array  #: (2, channels): the forecast where no step came before, and its spread
    span: Array  #: (2, channels): the least and the greatest forecast that the fit has seen
    variance: Array  #: (channels, 3): the parabola's coefficients, for a forecast within ``span``
    largest: Array  #: (channels,): the largest spread
    directions: Array  #: (sources, channels)
    analysis: Array  #: (channels, sources): gives ``xi`` from the errors divided by their spread
    #: The shares of the variance of the loads and of the availabilities that no source carries.
    unexplained: Array

    @classmethod
    def of(cls, data: Series) -> Self:
        """Fit to training data."""
        days = data.episodic and data.episodes.shape[1] > 1
        opening = channels(data[data.episodes[:, 0] if data.episodic else slice(None)])
        first = np.stack([opening.mean(axis=0), opening.std(axis=0)])
        forecaster = Forecast.of(data[data.episodes]) if days else None
        fit = cls(forecaster, data.timed, first, *[None] * 6)
        forecast, actual = (x[:, 0] for x in fit._paths(data, 1)[1:])
        errors = actual - forecast
        errors[:, errors.std(axis=0) <= 1e-7 * np.abs(actual).max(axis=0)] = 0.0
        fit = fit.replace(span=np.stack([forecast.min(axis=0), forecast.max(axis=0)]))
        powers = fit._powers(forecast).transpose(1, 2, 0)
        variance = np.linalg.pinv(powers @ powers.mT) @ (powers @ errors.T[..., None] ** 2)
        fit = fit.replace(variance=variance[..., 0], largest=0.0)
        fit = fit.replace(largest=fit.spread(forecast).max(axis=0))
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
        return fit.replace(directions=directions, analysis=analysis, unexplained=unexplained)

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
        rows = windows(data.episode, periods + self.timed)
        if not len(rows):
            raise InputError(f"too few samples: no episode has {periods + self.timed} steps")
        before, rows, actual = rows[:, 0], rows[:, -periods:], channels(data[:])
        forecast = actual[before, None] if self.timed else self.first[0]
        if self.forecaster is not None:
            found = channels(_forecasts(self.forecaster, data[data.episodes], np.arange(periods)))
            forecast = found.reshape(-1, *found.shape[2:])[before]
        return rows[:, 0], *np.broadcast_arrays(forecast, actual[rows])

    def _powers(self, forecast: Array) -> Array:
        low, high = self.span
        return np.clip(_divided(forecast - low, high - low), 0, 1)[..., None] ** np.arange(3)

    def _telling(self, spread: Array) -> Index:
        telling = (spread >= _TELLING * self.largest).mean(axis=1)
        return telling >= np.quantile(telling, 0.8)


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


@jax.jit
def _forecasts(forecaster: Forecast, days: Conditions, leads: Index) -> Conditions:
    """After each step of some days, what is expected of the next ones: (days, steps, leads)."""

    def step(belief: Array, now: Conditions) -> tuple[Array, Conditions]:
        belief = forecaster.update(belief, now)
        return belief, forecaster.ahead(belief, now)[:, 1 + leads]

    steps = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), days)
    found = jax.lax.scan(step, forecaster.start(days.shape[:1]), steps)[1]
    return jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), found)
