"""A maximum that is safe to differentiate."""

import jax.numpy as jnp

from dopf.pytree import Array


def largest(values: Array) -> Array:
    """The maximum over the last axis.

    The derivative of `jnp.max` looks for the entries that equal the maximum. XLA may compute them a
    second time with other rounding, so that none does, and the derivative is then NaN.
    """
    if values.shape[-1] == 1:
        return jnp.asarray(values)[..., 0]
    return jnp.take_along_axis(values, jnp.argmax(values, -1, keepdims=True), -1)[..., 0]
