"""The parts of the policies' neural networks. They multiply at full precision on a GPU too."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from dopf.pytree import Array


class Standardise(nnx.Module):
    """Zero mean and unit spread over ``samples``, per feature. A constant one becomes zero."""

    def __init__(self, samples: Array) -> None:
        samples = np.asarray(samples, float)
        self.mean, spread = samples.mean(axis=0), samples.std(axis=0)
        varies = spread > 1e-6 * np.abs(self.mean) + 1e-12
        self.weight = np.divide(1, spread, out=np.zeros_like(spread), where=varies)

    def __call__(self, features: Array) -> Array:
        return (features - self.mean) * self.weight


def dense(inputs: int, outputs: int, rngs: nnx.Rngs, **options: Any) -> nnx.Linear:
    """Flax's linear layer, in the default floating-point type."""
    dtype = jnp.result_type(float)
    return nnx.Linear(inputs, outputs, param_dtype=dtype, precision="highest", rngs=rngs, **options)


def within(x: Array, low: Array, high: Array) -> Array:
    """Clip. Beyond a bound, ``x`` still gets those gradients whose descent leads back inside.

    With the exact derivative, an output that has left its box would never learn again.
    """
    side = jax.lax.stop_gradient(jnp.sign(x - jnp.clip(x, low, high)))
    return jnp.where(side < 0, low, jnp.where(side > 0, high, x)) + _inward(x, side)


@jax.custom_vjp
def _inward(x: Array, side: Array) -> Array:
    return jnp.zeros_like(side)


_inward.defvjp(
    lambda x, side: (jnp.zeros_like(side), side),
    lambda side, slope: (jnp.where(side * slope > 0, slope, 0.0), jnp.zeros_like(side)),
)


def generator(rngs: nnx.Rngs) -> np.random.Generator:
    """NumPy draws the weights of an `Affine`: JAX would compile a generator for every shape."""
    return np.random.default_rng(np.asarray(jax.random.key_data(rngs.params())))


class Affine(nnx.Module):
    """A linear layer from given weights. With leading axes, they are several layers at once."""

    def __init__(self, kernel: Array, bias: Array) -> None:
        self.kernel, self.bias = (nnx.Param(jax.device_put(x)) for x in (kernel, bias))

    def __call__(self, features: Array) -> Array:
        return jnp.matmul(features, self.kernel[...], precision="highest") + self.bias[...]
