"""NumPy code, called from within a compiled program."""

from collections.abc import Callable

import jax
import numpy as np

from dopf import parallel
from dopf.errors import InputError
from dopf.pytree import Array
from dopf.startup import has_spare_thread


def on_host(function: Callable[..., Array], result: jax.ShapeDtypeStruct, *arrays: Array) -> Array:
    """``function`` of NumPy arrays, which under `jax.vmap` all gain the batch axis.

    JAX hands a callback its own arrays. Even `numpy.reshape` of one starts a JAX computation,
    which can wait for ever on the program that is waiting for the callback.
    """
    count = jax.local_device_count("cpu")
    if parallel.shards() > 1 and not has_spare_thread(count):
        raise InputError(
            f"a host callback would wait for ever, since {count} CPU devices take all of XLA's "
            f"threads; set the environment variable PJRT_NPROC={count + 1} before JAX starts"
        )

    def call(*values: Array) -> Array:
        return function(*map(np.asarray, values))

    return jax.pure_callback(call, result, *arrays, vmap_method="broadcast_all")
