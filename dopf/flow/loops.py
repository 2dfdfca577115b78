"""Loops over (rows, samples) arrays, in the forms that XLA runs fastest on a CPU.

None of this is ever differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from dopf.flow.planar import Planar
from dopf.pytree import Array, Index

#: Takes ``shared`` and ``samples``. The latter and the result have the samples on the last axis.
Batched = Callable[[Any, Any], Any]
#: Voltages or their changes, and the samples for which they are final.
Attempt = tuple[Planar, Array]


class Stop(NamedTuple):
    """When an iteration ends."""

    tolerance: float  #: on a sample's largest step, and on the error that it leaves
    iterations: int
    relative: bool = False  #: whether the tolerance is a share of the first step


class _Settling(NamedTuple):
    """The state of `settle`. Sizes are squared, and per sample."""

    x: Planar
    size: Array  #: of the last step
    error: Array
    small: Array
    count: Array


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def widening(function: Batched) -> Batched:
    """Under `jax.vmap`, call the function once with more samples, and not along a new axis."""
    call = jax.custom_batching.custom_vmap(function)

    @call.def_vmap
    def rule(size: int, mapped: list[Any], shared: Any, samples: Any) -> tuple[Any, Any]:
        def spread(leaf: Array, is_mapped: bool) -> Array:
            return leaf if is_mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))

        def fold(leaf: Array) -> Array:
            return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], size * count)

        def unfold(leaf: Array) -> Array:
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, count), -2, 0)

        samples = jax.tree.map(spread, samples, mapped[1])
        count = jax.tree.leaves(samples)[0].shape[-1]
        if any(jax.tree.leaves(mapped[0])):
            shared = jax.tree.map(spread, shared, mapped[0])
            result = jax.lax.map(lambda pair: call(*pair), (shared, samples))
        else:
            result = jax.tree.map(unfold, call(shared, jax.tree.map(fold, samples)))
        return result, jax.tree.map(lambda _: True, result)

    return lambda shared, samples: (call if on_cpu() else function)(shared, samples)


def settle(update: Callable[[Planar], Planar], x: Planar, stop: Stop) -> Attempt:
    """Iterate ``x <- update(x)``.

    Steps that shrink by the factor ``rate`` leave an error of ``rate / (1 - rate)`` times the last
    one, and up to twice that while the rate still rises. A sample has settled once both its step
    and that error are within the tolerance. It then stays as it is, whatever else is in its batch.
    """

    def iterate(state: _Settling) -> _Settling:
        active, new = state.error > state.small, update(state.x)
        step = new - state.x
        size = sample_max(step.real**2 + step.imag**2)
        # A rate near one may be rounding noise, which must not keep a tiny step from counting.
        rate = jnp.sqrt(jnp.clip(size / state.size, 1 / 3**2, 0.99**2))
        error = jnp.where(active, size * (2 * rate / (1 - rate)) ** 2, state.error)
        small = state.small
        if stop.relative:
            small = jnp.where(state.count == 0, small * size, small)
        # Depending on the new error lets XLA overwrite the old values without a copy.
        x = new.where(active & (error < jnp.inf), state.x)
        return _Settling(x, size, error, small, state.count + 1)

    def unfinished(state: _Settling) -> Array:
        return jnp.any(state.error > state.small) & (state.count < stop.iterations)

    unknown, small = (jnp.full_like(x.real[0], value) for value in (jnp.inf, stop.tolerance**2))
    end = jax.lax.while_loop(unfinished, iterate, _Settling(x, unknown, unknown, small, 0))
    return end.x, (end.error <= end.small) & (end.error < jnp.inf)


def accumulate(array: Array, targets: Index, sources: Index, weights: Array | None = None) -> Array:
    """``array[target] += weight * array[source]``, pair after pair."""
    take, put = jax.lax.dynamic_index_in_dim, jax.lax.dynamic_update_index_in_dim

    def add(array: Array, at: tuple[Array, Array, Array | None]) -> tuple[Array, None]:
        target, source, weight = at
        added, old = (take(array, k, allow_negative_indices=False) for k in (source, target))
        new = old + (added if weight is None else weight * added)
        return put(array, new, target, 0, allow_negative_indices=False), None

    return jax.lax.scan(add, array, (targets, sources, weights))[0]


def sample_max(array: Array) -> Array:
    """The maximum of each sample's values, or NaN if one of them is. `jnp.max` can lose a NaN."""
    if not on_cpu():
        return jnp.where(jnp.isnan(array.sum(0)), jnp.nan, array.max(0))
    # Eight slices fuse with whatever makes the array, and leave little for the loop.
    rows = -(-len(array) // 8)
    starts = sorted({min(k * rows, len(array) - rows) for k in range(8)})
    array = functools.reduce(jnp.maximum, (array[k : k + rows] for k in starts))
    return jax.lax.scan(lambda most, new: (jnp.maximum(most, new), None), array[0], array)[0]
