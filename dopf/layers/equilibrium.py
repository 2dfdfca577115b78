"""The fixed point of a contraction, with implicit gradients."""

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
    update: Update, approximate: Update, tolerance: float, start: Array, given: Any
) -> tuple[Array, Array]:
    """Solve ``x = update(x, given)``. Returns ``x``, and which samples converged.

    ``approximate`` is a cheap contraction with nearly the slope of ``update``, such as the same
    controller on a linear grid. It does most of the iterating, and has no effect on the answer.
    Derivatives flow to ``given`` alone, so ``update`` must not close over a tracer.
    """
    return _iterate(lambda x: update(x, given), lambda x: approximate(x, given), start, tolerance)


@functools.partial(fixed_point.defjvp, symbolic_zeros=True)
def _fixed_point_jvp(
    update: Update, approximate: Update, tolerance: float, primals: tuple, tangents: tuple
) -> tuple[tuple, tuple]:
    start, given = primals
    root, converged = fixed_point(update, approximate, tolerance, start, given)
    slopes = [jax.linearize(lambda x, f=f: f(x, given), root)[1] for f in (update, approximate)]

    def solve(push: Array, transposed: bool) -> Array:
        exact, cheap = (_transpose(slope, root) if transposed else slope for slope in slopes)
        return _iterate(lambda x: exact(x) + push, cheap, push, tolerance)[0]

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
