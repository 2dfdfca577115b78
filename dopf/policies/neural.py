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


def generator(rngs: nnx.Rngs) -> np.random.Generator:
    """NumPy draws the weights of an `Affine`: JAX would compile a generator for every shape."""
    return np.random.default_rng(np.asarray(jax.random.key_data(rngs.params())))


class Affine(nnx.Module):
    """A linear layer from given weights. With leading axes, they are several layers at once."""

    def __init__(self, kernel: Array, bias: Array) -> None:
        self.kernel, self.bias = (nnx.Param(jax.device_put(x)) for x in (kernel, bias))

    def __call__(self, features: Array) -> Array:
        return jnp.matmul(features, self.kernel[...], precision="highest") + self.bias[...]
