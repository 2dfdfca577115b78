"""Roots of many rising, piecewise-linear functions at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from dopf.pytree import Array

_MOST_ITERATIONS = 80


def clip(value: Array, low: Array, high: Array) -> Array:
    """As `jnp.clip`, with a cheaper derivative that is never split between two sides."""
    return jnp.where(value < low, low, jnp.where(value > high, high, value))


def accuracy() -> float:
    return 1e-10 if jnp.result_type(float) == jnp.float64 else 1e-6


def tiny() -> float:
    """The regularisation of the KKT systems, and the last weight of the barrier."""
    return 1e-11 if jnp.result_type(float) == jnp.float64 else 1e-7


def find_roots(function: Callable[[Array], Array], start: Array) -> Array:
    """Newton's method within a bracket, entry by entry. Arguments and values are of order one."""
    eps = jnp.finfo(start.dtype).eps

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, reach, _, count = state
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        low, high = jnp.where(value < 0, x, low), jnp.where(value > 0, x, high)
        going = (jnp.abs(value) > accuracy()) & (high - low > 4 * eps * (1e-3 + jnp.abs(x)))
        newton = x - value / jnp.maximum(slope, jnp.abs(value) / reach)
        inside = (low < newton) & (newton < high)
        x = jnp.where(going, jnp.where(inside, newton, (low + high) / 2), x)
        going &= inside | jnp.isfinite(high - low)
        return jnp.where(jnp.isfinite(x), x, newton), low, high, 3 * reach, going.any(), count + 1

    far = jnp.full_like(start, jnp.inf)
    first = start, -far, far, jnp.asarray(0.1, start.dtype), True, 0
    return jax.lax.while_loop(lambda x: x[4] & (x[5] < _MOST_ITERATIONS), improve, first)[0]


def follow_roots(function: Callable[[Array], Array], roots: Array) -> Array:
    """The roots, with their derivatives in whatever ``function`` closes over."""
    value, slope = jax.jvp(function, (roots,), (jnp.ones_like(roots),))
    still, slope = jax.lax.stop_gradient((value, slope))
    # A root on a plateau may stay where it is, and one at a jump does.
    moves = (slope > accuracy()) & (jnp.abs(still) < 1e3 * accuracy() * (1 + slope))
    return roots - jnp.where(moves, (value - still) / jnp.where(moves, slope, 1.0), 0.0)


def interpolate(at: Array, x: Array, y: Array) -> Array:
    """On a rising polyline with corners (corners, ...) in any order. Constant beyond them."""
    below = x <= at
    # Both coordinates rise, so the neighbouring corners are extremes in each. That is far quicker
    # than looking for their positions.
    last = [jnp.where(below, v, -jnp.inf).max(axis=0) for v in (x, y)]
    following = [jnp.where(below, jnp.inf, v).min(axis=0) for v in (x, y)]
    x0, y0 = (jnp.where(last[0] > -jnp.inf, a, b) for a, b in zip(last, following, strict=True))
    x1, y1 = (jnp.where(following[0] < jnp.inf, b, a) for a, b in zip(last, following, strict=True))
    return y0 + (y1 - y0) * (at - x0) * (x1 > x0) / jnp.where(x1 > x0, x1 - x0, 1.0)
