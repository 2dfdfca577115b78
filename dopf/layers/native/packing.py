"""Pytrees of samples as single arrays, which compile to far fewer kernels than their leaves do."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.pytree import Array


def pack(tree: Any) -> Array:
    """The leaves, each (..., samples), as one array of floats (numbers, samples)."""
    leaves = jax.tree.leaves(tree)
    return jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]).astype(float) for leaf in leaves])


def unpack(packed: Array, like: Any) -> Any:
    """The inverse of `pack`. The number of samples in ``like`` does not matter."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([math.prod(leaf.shape[:-1]) for leaf in leaves])
    parts = zip(jnp.split(packed, ends[:-1]), leaves, strict=True)
    shaped = [x.reshape(*leaf.shape[:-1], packed.shape[1]).astype(leaf.dtype) for x, leaf in parts]
    return jax.tree.unflatten(structure, shaped)
