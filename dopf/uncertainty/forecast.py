"""Forecasters: scenarios of the future, given the past."""

import functools
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from dopf.devices import Conditions, Vehicles
from dopf.errors import InputError
from dopf.pytree import Array, PyTree

#: The errors' covariance is mixed with this share of one whose correlation decays with time.
_SHRINKAGE, _HOURLY_CORRELATION = 0.1, 0.9
_RIDGE = 1.0


class Forecaster(Protocol):
    """Any function that gives scenarios of an episode's future from its past."""

    def __call__(self, past: Conditions, count: int, steps: int) -> Conditions:
        """``count`` equally likely futures, (count, steps), that follow ``past``, (steps seen,).

        It may leave out signals: then no vehicle arrives, and any other keeps its last value.
        """


def known(whole: Conditions, past: Conditions, count: int, steps: int) -> Conditions:
    """The perfect forecast of the episode ``whole``. Past its end, its last step holds."""
    rows = np.minimum(past.shape[0] + np.arange(steps), whole.shape[0] - 1)
    return whole[np.tile(rows, (count, 1))]


def appended(past: Conditions | None, now: Conditions) -> Conditions:
    """The past, (..., steps), with one more step, and with only the signals of that."""
    step = now[..., None, :]
    if past is None:
        return step
    past = past.replace(signals={name: past.signals[name] for name in now.signals})
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-2), past, step)


def continued(now: Conditions, later: Conditions, count: int) -> Conditions:
    """``count`` scenarios of ``now`` and a forecaster's answer, with the signals of ``now``."""
    if not isinstance(later, Conditions):
        raise InputError(f"a forecaster must give Conditions, not {type(later).__name__}")
    later = jax.device_get(later).broadcast()
    widths = [(x.load_p.shape[-1], x.availability.shape[-1]) for x in (later, now)]
    if len(later.shape) != 2 or later.shape[0] != count or widths[0] != widths[1]:
        raise InputError(
            f"a forecaster must give conditions ({count} scenarios, steps) for (nodes, devices) = "
            f"{widths[1]}, not {later.shape} for {widths[0]}"
        )
    ahead = 1 + np.arange(later.shape[1])[:, None]
    usual = {
        k: 0 * x if k.startswith("ev_") else x + ahead * (k == "step")
        for k, x in now.signals.items()
    }
    later = later.replace(signals={k: later.signals.get(k, x) for k, x in usual.items()})

    def joined(first: Array, rest: Array) -> Array:
        whole = np.empty((count, 1 + len(ahead), len(first)))
        whole[:, 0], whole[:, 1:] = first, rest
        return whole

    return jax.tree.map(joined, now, later)


def calendar(times: pd.DatetimeIndex) -> Array:
    """The signal ``calendar``, (rows, 3): Saturday, Sunday, and the nearness of 21 December."""
    winter = np.cos(2 * np.pi * (times.dayofyear + 10) / 365.25)
    return np.stack([times.dayofweek == 5, times.dayofweek == 6, winter], axis=1).astype(float)


def _channels(conditions: Conditions) -> Array:
    """All that is forecast, side by side."""
    price = jnp.broadcast_to(conditions.signals.get("price", 0.0), (*conditions.shape, 1))
    parts = conditions.load_p, conditions.load_q, conditions.availability, price
    return jnp.concatenate(parts, axis=-1)


def _regressors(conditions: Conditions) -> Array:
    known = jnp.broadcast_to(conditions.signals.get("calendar", 0.0), (*conditions.shape, 3))
    return jnp.concatenate([jnp.ones((*conditions.shape, 1)), known], axis=-1)


def position(conditions: Conditions) -> Array:
    """The step of the episode, as integers with the leading axes of the conditions."""
    if "step" not in conditions.signals:
        raise InputError("this needs data in whole episodes; see Dataset.in_days")
    return conditions.signals["step"][..., 0].astype(int)


class Forecast(PyTree):
    """Each load, availability and price as a Gaussian vector over the steps of a day.

    Its mean is linear in the signal ``calendar``, if there is one. The *belief*, (..., steps,
    channels), is the mean given the steps seen so far, so it holds those as they were.
    """

    mean: Array  #: (4, steps, channels): the constant, and the weights of the calendar
    #: (steps, steps, channels): how a surprise at one step moves the belief about each other.
    gain: Array
    lowest: Array  #: (steps, channels): nothing is forecast below this
    highest: Array

    @classmethod
    def of(cls, days: Conditions) -> "Forecast":
        """Fit to conditions (days, steps)."""
        values, known = np.asarray(_channels(days)), np.asarray(_regressors(days))[:, 0]
        count, steps, _ = values.shape
        centre = np.r_[0, known[:, 1:].mean(axis=0)]
        centred = known - centre
        normal = centred.T @ centred + _RIDGE * np.diag([0, 1, 1, 1])
        mean = np.tensordot(np.linalg.solve(normal, centred.T), values, 1)
        mean[0] -= np.tensordot(centre, mean, 1)
        errors = (values - np.tensordot(known, mean, 1)).transpose(2, 1, 0)
        spread = errors.std(axis=-1, keepdims=True)
        errors /= np.where(spread > 1e-9, spread, np.inf)
        hours = np.mean(days.signals.get("hours", 1.0)) * np.arange(steps)
        decaying = _HOURLY_CORRELATION ** np.abs(hours[:, None] - hours)
        share = max(_SHRINKAGE, steps / (steps + count))
        root = np.linalg.cholesky((1 - share) * errors @ errors.mT / count + share * decaying)
        # A step that hardly varies, such as one at dawn, must not turn a trifle into a storm.
        root *= np.maximum(spread, 0.05 * spread.max(axis=1, keepdims=True) + 1e-12)
        gain = root / np.diagonal(root, axis1=1, axis2=2)[:, None]
        lowest = np.where(values.min(axis=(0, 1)) < 0, -np.inf, np.zeros_like(values[0]))
        highest, nodes = np.full_like(lowest, np.inf), days.load_p.shape[-1]
        highest[:, 2 * nodes : -1], lowest[:, -1] = 1.0, -np.inf
        return cls(mean, gain.transpose(2, 1, 0), lowest, highest)

    @property
    def steps(self) -> int:
        return self.mean.shape[1]

    def start(self, shape: tuple[int, ...] = ()) -> Array:
        """A belief to hand to the first `update`."""
        return jnp.zeros((*shape, *self.mean.shape[1:]))

    def update(self, belief: Array, now: Conditions) -> Array:
        """The belief once ``now`` has been seen. An episode's first step starts it afresh."""
        step = position(now)
        prior = jnp.tensordot(_regressors(now), self.mean, 1, precision="highest")
        belief = jnp.where(step[..., None, None] == 0, prior, belief)
        expected = jnp.take_along_axis(belief, step[..., None, None], axis=-2)
        return belief + jnp.asarray(self.gain)[step] * (_channels(now)[..., None, :] - expected)

    def after(self, days: Conditions, step: Array) -> Array:
        """The belief about each of some days, (days, steps), after every `update` up to ``step``.

        The surprises of all steps come from one triangular solve. For many days that is quicker.
        """
        prior = jnp.tensordot(_regressors(days)[:, 0], self.mean, 1, precision="highest")
        gain, seen = jnp.transpose(self.gain), np.arange(self.steps)[:, None] <= step
        surprises = jax.scipy.linalg.solve_triangular(gain, (_channels(days) - prior).T, lower=True)
        return prior + jnp.matmul(gain, jnp.where(seen, surprises, 0.0), precision="highest").T

    def day(self, belief: Array, now: Conditions) -> Conditions:
        """The whole day as it is believed to be, (..., steps). No vehicle is announced in it."""
        values, nodes = jnp.clip(belief, self.lowest, self.highest), now.load_p.shape[-1]
        seen = np.arange(self.steps)[:, None] <= position(now)[..., None, None]
        values = jnp.where(seen, belief, values)
        load_p, load_q, available, price = jnp.split(
            values, [nodes, 2 * nodes, values.shape[-1] - 1], axis=-1
        )
        signals = {
            "price": price,
            "step": jnp.broadcast_to(np.arange(self.steps, dtype=float)[:, None], price.shape),
            "hours": jnp.broadcast_to(now.signals["hours"][..., None, :], price.shape),
        }
        return Conditions(load_p, load_q, available, signals)

    def ahead(self, belief: Array, now: Conditions) -> Conditions:
        """`day` turned so that ``now`` comes first, with all its signals, and the past last."""
        day = jax.tree.map(lambda leaf: from_step(leaf, position(now)), self.day(belief, now))
        return led_by(now, day)


def led_by(now: Conditions, later: Conditions) -> Conditions:
    """Conditions (..., steps) with ``now`` in place of the first. Signals they lack are zero."""
    signals = {name: later.signals.get(name, 0.0) for name in now.signals}
    first = np.arange(later.shape[-1])[:, None] == 0
    return jax.tree.map(
        lambda own, rest: jnp.where(first, own[..., None, :], rest),
        now,
        later.replace(signals=signals),
    )


def from_step(values: Array, step: Array) -> Array:
    """Values (..., steps, columns) turned so that ``step`` comes first and the past comes last."""
    rows = (step[..., None] + np.arange(values.shape[-2])) % values.shape[-2]
    return jnp.take_along_axis(values, rows[..., None], axis=-2)


class Scenarios(PyTree):
    """Futures that add to a forecast the errors that it made, at the same step, on past days.

    So the errors keep their tails, and their correlation over time, buses and kinds of data. Each
    scenario also has its past day's later vehicles.
    """

    forecast: Forecast
    days: Conditions  #: (days, steps)
    repeats: Array  #: per day: how often it has come before, where there were too few

    @classmethod
    def of(cls, days: Conditions, kept: int = 64) -> "Scenarios":
        """Fit to conditions (days, steps), and keep ``kept`` of the days, evenly spread."""
        count = min(days.shape[0], kept)
        repeats, turn = np.divmod(np.arange(kept), count)
        chosen = np.linspace(0, days.shape[0] - 1, count).round().astype(int)[turn]
        return cls(Forecast.of(days), days[chosen], repeats)

    def __call__(self, past: Conditions, count: int, steps: int) -> Conditions:
        """As a `Forecaster` of the rest of the day."""
        seen, day = past.shape[0], self.forecast.steps
        futures = _drawn(self, past[np.minimum(np.arange(day), seen - 1)], count)
        return jax.device_get(futures)[:, np.minimum(1 + np.arange(steps), day - seen)]

    def draw(self, belief: Array, now: Conditions, parked: Array, count: int) -> Conditions:
        """``count`` futures of one episode, (count, steps), each starting with ``now``.

        Their errors have a mean of zero, so a single one is the forecast with one day's vehicles.
        The days are those most like today in the calendar. ``parked`` is the steps that each
        vehicle has left to stay.
        """
        forecast, step = self.forecast, position(now)
        unlike = _regressors(self.days)[:, 0] - _regressors(now)
        days = jax.tree.map(jnp.asarray, self.days)[jnp.lexsort(((unlike**2).sum(1), self.repeats))]
        days = days[np.arange(count) % days.shape[0]]
        errors = _channels(days) - forecast.after(days, step) if count > 1 else 0 * belief[None]
        futures = jax.vmap(forecast.day, (0, None))(belief + errors - errors.mean(axis=0), now)
        if "ev_stay" in now.signals:
            today, ahead = Vehicles.arriving(now), np.arange(forecast.steps)[:, None] - step
            free = ahead >= jnp.maximum(jnp.maximum(parked, today.stay), 1)
            arrivals = jax.tree.map(
                lambda own, past: jnp.where(ahead == 0, own, free * past),
                today,
                Vehicles.arriving(days),
            )
            futures = futures.replace(signals=futures.signals | arrivals.as_signals())
        return jax.tree.map(lambda leaf: from_step(leaf, step[None]), futures)


@functools.partial(jax.jit, static_argnums=2)
def _drawn(source: Scenarios, past: Conditions, count: int) -> Conditions:
    """`Scenarios.draw` after a day's past, (steps,), which is filled up with its last row."""
    now, forecast = past[-1], source.forecast
    step = position(now)
    belief = jax.lax.fori_loop(
        0, step + 1, lambda k, x: forecast.update(x, past[k]), forecast.start()
    )
    since = step - np.arange(forecast.steps)[:, None]
    parked = jnp.where(since > 0, Vehicles.arriving(past).stay - since, 0.0).max(axis=0)
    return source.draw(belief, now, parked, count)
