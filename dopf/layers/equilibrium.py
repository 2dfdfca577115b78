"""The equilibrium of a feedback loop, with implicit gradients."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from dopf.flow.implicit import implicit_tangent
from dopf.pytree import Array

#: Maps a point (..., size) and a pytree of inputs to the next point. Leading axes are a batch.
Update = Callable[[Array, Any], Array]
_Map = Callable[[Array], Array]

_MOST_ITERATIONS = 200
_INNER_ITERATIONS = 12


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def fixed_point(
    update: Update, approximate: Update | None, tolerance: float, start: Array, given: Any
) -> tuple[Array, Array]:
    """Solve ``x = update(x, given)``. Returns ``x``, and which samples converged.

    ``approximate`` is a cheap contraction with nearly the slope of ``update``, such as the same
    controller on a linear grid. It does most of the iterating, and has no effect on the answer.
    Without one, ``update`` is damped, and may be negative feedback of any gain.
    Derivatives flow to ``given`` alone, so ``update`` must not close over a tracer.
    """
    if approximate is None:
        return _relax(lambda x: update(x, given), start, tolerance)
    return _iterate(lambda x: update(x, given), lambda x: approximate(x, given), start, tolerance)


@functools.partial(fixed_point.defjvp, symbolic_zeros=True)
def _fixed_point_jvp(
    update: Update, approximate: Update | None, tolerance: float, primals: tuple, tangents: tuple
) -> tuple[tuple, tuple]:
    start, given = primals
    root, converged = fixed_point(update, approximate, tolerance, start, given)
    maps = [update] if approximate is None else [update, approximate]
    slopes = [jax.linearize(lambda x, f=f: f(x, given), root)[1] for f in maps]

    def solve(push: Array, transposed: bool) -> Array:
        exact, *cheap = (_transpose(slope, root) if transposed else slope for slope in slopes)
        if not cheap:
            return _relax(lambda x: exact(x) + push, push, tolerance)[0]
        return _iterate(lambda x: exact(x) + push, cheap[0], push, tolerance)[0]

    def residual(x: Array, given: Any) -> Array:
        return x - update(x, given)

    change = implicit_tangent(residual, root, given, tangents[1], solve)
    unchanged = jax.custom_derivatives.zero_from_primal(converged, symbolic_zeros=True)
    return (root, converged), (change, unchanged)


def _transpose(linear: _Map, like: Array) -> _Map:
    transposed = jax.linear_transpose(linear, like)
    return lambda x: transposed(x)[0]


def _iterate(exact: _Map, cheap: _Map, x: Array, tolerance: float) -> tuple[Array, Array]:
    """Defect correction: iterate ``cheap``, shifted to agree with ``exact`` at the last point."""

    def correct(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        x, going, count = state
        first = exact(x)
        defect = first - cheap(x)
        moved = jax.lax.fori_loop(0, _INNER_ITERATIONS, lambda _, x: cheap(x) + defect, first)
        # Where the two maps disagree too much to settle, fall back on the contraction itself.
        moved = jnp.where(count < 20, moved, first)
        far = jnp.abs(moved - x).max(-1, initial=0) > tolerance * jnp.abs(moved).max(-1, initial=0)
        return jnp.where(going[..., None], moved, x), going & far, count + 1

    def unfinished(state: tuple[Array, Array, int]) -> Array:
        return state[1].any() & (state[2] < _MOST_ITERATIONS)

    x, going, _ = jax.lax.while_loop(unfinished, correct, (x, jnp.ones(x.shape[:-1], bool), 0))
    return x, ~going & jnp.isfinite(x).all(-1)


def _relax(update: _Map, x: Array, tolerance: float) -> tuple[Array, Array]:
    """Steps of ``rate * (update(x) - x)``, at a rate that follows the inverse of the local gain."""

    def norm(x: Array) -> Array:
        return jnp.linalg.norm(x, axis=-1, keepdims=True)

    def step(state: tuple) -> tuple:
        x, before, rate, going, count = state
        residual = update(x) - x
        secant = rate * norm(before) / (norm(residual - before) + 1e-30)
        rate = jnp.where(count > 0, jnp.minimum(jnp.minimum(1.5 * rate, secant), 1), rate)
        going &= norm(residual) > tolerance * norm(x)
        return jnp.where(going, x + rate * residual, x), residual, rate, going, count + 1

    def unfinished(state: tuple) -> Array:
        return state[3].any() & (state[4] < _MOST_ITERATIONS)

    one = jnp.ones((*x.shape[:-1], 1), x.dtype)
    x, _, _, going, _ = jax.lax.while_loop(unfinished, step, (x, 0 * x, one / 2, one > 0, 0))
    return x, ~going[..., 0] & jnp.isfinite(x).all(-1)
