"""The inputs of a solver as samples on one leading axis."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Devices, Dispatch
from dopf.devices.operation import check_shapes
from dopf.grid import Network
from dopf.pytree import Array

Shape = tuple[int, ...]


def leading_axes(
    network: Network, devices: Devices, conditions: Conditions, target: Dispatch | None
) -> Shape:
    """Those that the inputs broadcast to. Inputs that do not fit the problem are refused."""
    return check_shapes(network, devices, target, conditions, exact=True)


def state_axes(devices: Devices, state: Any) -> list[Shape]:
    """Per leaf of a state, its leading axes: what it has in front of the initial one's."""
    leaves = jax.tree.leaves(state)
    ranks = [np.ndim(x) for x in jax.tree.leaves(devices.initial_state())] or [1] * len(leaves)
    return [np.shape(x)[: max(np.ndim(x) - k, 0)] for x, k in zip(leaves, ranks, strict=True)]


def flatten(tree: Any, shape: Shape) -> Any:
    """Leaves (..., width) as floats (samples, width), with their leading axes as ``shape``."""

    def flat(leaf: Array) -> Array:
        space: Any = jnp if isinstance(leaf, jax.Array) else np
        full = space.broadcast_to(space.asarray(leaf, float), (*shape, np.shape(leaf)[-1]))
        return full.reshape(math.prod(shape), full.shape[-1])

    return jax.tree.map(flat, tree)


def flatten_state(devices: Devices, state: Any, shape: Shape) -> Any:
    """As `flatten`, for a state, whose leaves keep their types and may have any axes."""

    def flat(leaf: Array, front: Shape) -> Array:
        own = np.shape(leaf)[len(front) :]
        return jnp.broadcast_to(leaf, shape + own).reshape(math.prod(shape), *own)

    leaves, structure = jax.tree.flatten(state)
    return jax.tree.unflatten(structure, map(flat, leaves, state_axes(devices, state)))


def mapped(function: Callable[..., Any], shape: Shape, *arguments: Any) -> Any:
    """A function of one sample, over the leading axes ``shape``."""
    if not shape:
        return function(*arguments)
    flat = jax.tree.map(lambda x: x.reshape(math.prod(shape), *x.shape[len(shape) :]), arguments)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), jax.vmap(function)(*flat))


def finite(tree: Any, shape: Shape) -> Array:
    """Which samples, on the leading axes ``shape``, hold nothing but finite numbers."""
    flags = [
        jnp.isfinite(leaf).reshape(*shape, math.prod(leaf.shape[len(shape) :]))
        for leaf in jax.tree.leaves(tree)
    ]
    return jnp.concatenate(flags, axis=-1).all(-1)


def choose(flag: Array, one: Any, other: Any = None) -> Any:
    """``one`` where the flag is set, along its leading axes, and elsewhere ``other`` or zero."""

    def pick(a: Array, b: Array) -> Array:
        return jnp.where(flag.reshape(flag.shape + (1,) * (a.ndim - flag.ndim)), a, b)

    return jax.tree.map(pick, one, jax.tree.map(jnp.zeros_like, one) if other is None else other)
