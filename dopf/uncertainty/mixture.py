"""A random process with a daily rhythm, whose next value follows a mixture of Gaussians."""

import functools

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
        """From the daily profiles and the joint mixture of ``history + 1`` consecutive ``z``."""
        roots = np.linalg.cholesky(covariances)
        given = mean, spread, low, high, reach, np.divide(weights, np.sum(weights)), centres, roots
        return cls(*(np.asarray(x, float) for x in (*given, np.linalg.inv(roots))))

    @property
    def order(self) -> tuple[int, int]:
        """The length of the history (N) and the number of components (n)."""
        return self.centres.shape[1] - 1, self.centres.shape[0]

    def value(self, z: Array, quarter: Array) -> Array:
        mean, spread = (jnp.asarray(x)[quarter % QUARTERS] for x in (self.mean, self.spread))
        return jnp.clip(mean + spread * z, self.low, self.high)

    def normalise(self, values: Array, quarter: Array) -> Array:
        """The ``z`` of measured values, on the host. NaN at times of day when nothing varies."""
        mean, spread = (np.asarray(x)[quarter % QUARTERS] for x in (self.mean, self.spread))
        return (values - mean) / np.where(spread > 0, spread, np.nan)

    def conditional(self, history: Array) -> tuple[Array, Array, Array]:
        """The weights, means and standard deviations of the next ``z``, with the components last.

        Each weight is the component's own times the likelihood of the history under it.
        """
        score, mean = self._components(history)
        return jax.nn.softmax(score, axis=-1), mean, self.roots[:, -1, -1]

    def _components(self, history: Array) -> tuple[Array, Array]:
        length = self.order[0]
        offset = [history[..., i, None] - self.centres[:, i] for i in range(length)]
        diagonal = jnp.diagonal(self.whitening, axis1=1, axis2=2)[:, :length]
        score, mean = jnp.log(self.weights) + jnp.log(diagonal).sum(1), self.centres[:, -1]
        # Written out, so that XLA fuses it all into one pass.
        for i in range(length):
            white = sum(self.whitening[:, i, j] * offset[j] for j in range(i + 1))
            score, mean = score - white**2 / 2, mean + self.roots[:, -1, i] * white
        return score, mean

    def expected(self, history: Array) -> Array:
        """The mean of the next ``z``."""
        weights, means, _ = self.conditional(history)
        return jnp.sum(weights * means, axis=-1)

    def log_density(self, history: Array, z: Array) -> Array:
        """Of the next ``z``, given the history."""
        score, means = self._components(history)
        each = jax.scipy.stats.norm.logpdf(z[..., None], means, self.roots[:, -1, -1])
        return jax.nn.logsumexp(jax.nn.log_softmax(score, axis=-1) + each, axis=-1)

    def first(self, noise: Array) -> Array:
        """A history from the stationary law, given standard normal noise (..., history + 1)."""
        chosen = _choose(self.weights, noise[..., 0])
        centre, root = jnp.asarray(self.centres)[chosen], jnp.asarray(self.roots)[chosen]
        return centre[..., :-1] + jnp.sum(root[..., :-1, :-1] * noise[..., None, 1:], axis=-1)

    def advance(self, history: Array, noise: Array) -> Array:
        """The history one step later, given standard normal noise (..., 2)."""
        weights, means, spreads = self.conditional(history)
        chosen = _choose(weights, noise[..., 0])[..., None]
        mean = jnp.take_along_axis(means, chosen, axis=-1, mode="clip")
        z = mean + jnp.asarray(spreads)[chosen] * noise[..., 1:]
        later = jnp.concatenate([history[..., 1:], z], axis=-1)
        return jnp.where(jnp.abs(z) > self.reach, noise[..., :1], later)

    @functools.partial(jax.jit, static_argnums=(2, 3))
    def sample(self, key: Array, steps: int, shape: tuple[int, ...] = ()) -> Array:
        """Trajectories (*shape, steps) that start at midnight."""
        length = self.order[0]
        noise = jax.random.normal(key, (steps + length + 1, *shape, 2))

        def step(history: Array, noise: Array) -> tuple[Array, Array]:
            history = self.advance(history, noise)
            return history, history[..., -1]

        start = self.first(jnp.moveaxis(noise[steps:, ..., 0], 0, -1))
        z = jax.lax.scan(step, start, noise[:steps])[1]
        return self.value(jnp.moveaxis(z, 0, -1), jnp.arange(steps))


def _choose(weights: Array, normal: Array) -> Array:
    """The component that a standard normal number falls on."""
    count = weights.shape[-1]
    below = jnp.matmul(weights, np.triu(np.ones((count, count)))[:, :-1], precision="highest")
    uniform = (1 + jax.lax.erf(normal * 0.5**0.5)) / 2
    return jnp.sum(below < uniform[..., None], axis=-1)
