"""A random process with a daily rhythm, whose next value follows a mixture of Gaussians."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from dopf.pytree import Array, PyTree

QUARTERS = 96  #: steps per day


class MixtureProcess(PyTree):
    """``x = clip(mean[quarter] + spread[quarter] * z)``, where ``z`` is stationary.

    Consecutive values of ``z`` are jointly a Gaussian mixture, which gives the law of the next one
    given a *history*: the last few, oldest first, on the last axis. Make one with `of` or
    `fit_process`.
    """

    mean: Array  #: (96,)
    spread: Array
    low: Array
    high: Array
    #: A ``z`` beyond this starts afresh, since a fitted mixture can run away outside its data.
    reach: Array
    weights: Array  #: (components,)
    centres: Array  #: (components, history + 1)
    roots: Array  #: the Cholesky factors of the covariances
    whitening: Array  #: their inverses

    @classmethod
    def of(
        cls,
        mean: Array,
        spread: Array,
        weights: Array,
        centres: Array,
        covariances: Array,
        *,
        low: float = -np.inf,
        high: float = np.inf,
        reach: float = np.inf,
    ) -> "MixtureProcess":
        """From the daily profiles and the joint mixture of ``history + 1`` consecutive ``z``.

        Args:
            mean, spread: Per quarter of an hour from midnight, (96,).
            weights: Of the components; they need not sum to one.
            centres: (components, history + 1), with the oldest value first.
            covariances: (components, history + 1, history + 1).
            low, high: Where values are clipped.
            reach: A ``z`` beyond this starts the history afresh.
        """
        roots = np.linalg.cholesky(covariances)
        given = mean, spread, low, high, reach, np.divide(weights, np.sum(weights)), centres, roots
        return cls(*(np.asarray(x, float) for x in (*given, np.linalg.inv(roots))))

    @property
    def order(self) -> tuple[int, int]:
        """The length of the history (N) and the number of components (n)."""
        return self.centres.shape[1] - 1, self.centres.shape[0]

    def value(self, z: Array, quarter: Array) -> Array:
        """The value that ``z`` stands for at a quarter of the day."""
        mean, spread = (jnp.asarray(x)[quarter % QUARTERS] for x in (self.mean, self.spread))
        return jnp.clip(mean + spread * z, self.low, self.high)

    def normalise(self, values: Array, quarter: Array) -> Array:
        """The ``z`` of measured values, on the host. NaN at times of day when nothing varies."""
        mean, spread = (np.asarray(x)[quarter % QUARTERS] for x in (self.mean, self.spread))
        return (values - mean) / np.where(spread > 0, spread, np.nan)

    def _conditional(self, history: Array) -> tuple[Array, Array]:
        """The log weights, up to a constant, and the means of the next ``z``: (components, ...).

        Each weight is the component's own times the likelihood of the history under it.
        """
        length, count = self.order
        inverse, flat = self.whitening[:, :length, :length], history.reshape(-1, length)
        # One product for everything, with the samples last, where they vectorise.
        slope = jnp.einsum("ci,cij->cj", self.roots[:, -1, :length], inverse, precision="highest")
        rows = jnp.concatenate([inverse, slope[:, None]], axis=1)
        offset = jnp.sum(rows * self.centres[:, None, :length], axis=-1, keepdims=True)
        mapped = jnp.matmul(rows.reshape(-1, length), flat.T, precision="highest")
        mapped = mapped.reshape(count, length + 1, len(flat)) - offset
        prior = jnp.log(self.weights) + jnp.log(jnp.diagonal(inverse, 0, 1, 2)).sum(axis=1)
        score = prior[:, None] - sum(mapped[:, i] ** 2 for i in range(length)) / 2
        mean = self.centres[:, -1:] + mapped[:, -1]
        return score.reshape(count, *history.shape[:-1]), mean.reshape(count, *history.shape[:-1])

    def expected(self, history: Array) -> Array:
        """The mean of the next ``z``."""
        score, means = self._conditional(history)
        weights = _weights(score)
        return sum(map(jnp.multiply, weights, means)) / sum(weights)

    def log_density(self, history: Array, z: Array) -> Array:
        """Of the next ``z``, given the history."""
        score, means = (jnp.moveaxis(x, 0, -1) for x in self._conditional(history))
        each = jax.scipy.stats.norm.logpdf(z[..., None], means, self.roots[:, -1, -1])
        return jax.nn.logsumexp(jax.nn.log_softmax(score, axis=-1) + each, axis=-1)

    def first(self, noise: Array) -> Array:
        """A history from the stationary law, given uniform noise (..., history + 1)."""
        chosen = jnp.sum(jnp.cumsum(self.weights)[:-1] < noise[..., :1], axis=-1)
        centre, root = jnp.asarray(self.centres)[chosen], jnp.asarray(self.roots)[chosen]
        return centre[..., :-1] + jnp.sum(root[..., :-1, :-1] * _normal(noise[..., None, 1:]), -1)

    def advance(self, history: Array, noise: Array) -> Array:
        """The history one step later, given uniform noise (..., 2)."""
        score, means = self._conditional(history)
        below, normal = list(itertools.accumulate(_weights(score))), _normal(noise[..., 1])
        z = means[0] + self.roots[0, -1, -1] * normal
        for k in range(1, len(below)):
            drawn = means[k] + self.roots[k, -1, -1] * normal
            z = jnp.where(below[k - 1] < noise[..., 0] * below[-1], drawn, z)
        # Or XLA would work it out again for every entry of the history.
        z = jax.lax.optimization_barrier(z)
        later = jnp.concatenate([history[..., 1:], z[..., None]], axis=-1)
        afresh = 12**0.5 * (noise[..., :1] - 0.5)
        return jnp.where(jnp.abs(z[..., None]) > self.reach, afresh, later)

    @functools.partial(jax.jit, static_argnums=(2, 3))
    def sample(self, key: Array, steps: int, shape: tuple[int, ...] = ()) -> Array:
        """Trajectories (*shape, steps) that start at midnight."""
        length = self.order[0]
        noise = uniform(key, (steps + length + 1, *shape, 2))

        def step(history: Array, noise: Array) -> tuple[Array, Array]:
            history = self.advance(history, noise)
            return history, history[..., -1]

        start = self.first(jnp.moveaxis(noise[steps:, ..., 0], 0, -1))
        z = jax.lax.scan(step, start, noise[:steps])[1]
        return self.value(jnp.moveaxis(z, 0, -1), jnp.arange(steps))


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Noise strictly between 0 and 1. Random bits are dear, so each number takes only 23."""
    return jax.random.uniform(key, shape, jnp.float32) + 2.0**-24


def _normal(uniform: Array) -> Array:
    return 2**0.5 * jax.lax.erf_inv(2 * uniform - 1)


def _weights(score: Array) -> list[Array]:
    """Not normalised. A list, because XLA fuses sums that are written out, and not reductions."""
    score = jax.lax.optimization_barrier(score)
    return list(jnp.exp(score - functools.reduce(jnp.maximum, list(score))))
