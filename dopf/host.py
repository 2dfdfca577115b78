"""NumPy code, called from within a compiled program."""

from collections.abc import Callable

import jax
import numpy as np

from dopf.pytree import Array


def on_host(function: Callable[..., Array], result: jax.ShapeDtypeStruct, *arrays: Array) -> Array:
    """``function`` of NumPy arrays, which under `jax.vmap` all gain the batch axis.

    JAX hands a callback its own arrays. Even `numpy.reshape` of one starts a JAX computation,
    which can wait for ever on the program that is waiting for the callback.
    """

    def call(*values: Array) -> Array:
        return function(*map(np.asarray, values))

    return jax.pure_callback(call, result, *arrays, vmap_method="broadcast_all")
