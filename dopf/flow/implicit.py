"""The one rule for differentiating a solution without differentiating the search for it."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from dopf.pytree import Array

#: Solves with a matrix, or with its transpose if the flag is set.
LinearSolve = Callable[[Array, bool], Array]


def solve_linear(matvec: Callable[[Array], Array], x: Array, solve: LinearSolve) -> Array:
    """``matvec``'s inverse at ``x``, found by ``solve`` and differentiated through ``matvec``."""
    return jax.lax.custom_linear_solve(
        matvec, x, lambda _, x: solve(x, False), lambda _, x: solve(x, True)
    )


def implicit_tangent(
    residual: Callable[[Array, Any], Array],
    root: Array,
    given: Any,
    tangents: Any,
    solve: LinearSolve,
) -> Array:
    """How a root of ``residual(root, given)`` moves when ``given`` moves by ``tangents``.

    For use in a `jax.custom_jvp` rule; tangents may be symbolic zeros, which then cost nothing.
    The result is linear in the tangents and can be transposed, so reverse mode works too.
    """
    leaves, structure = jax.tree.flatten(given)
    changes = jax.tree.leaves(tangents)
    moving = [
        i
        for i, change in enumerate(changes)
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    ]

    def of_moving(*values: Array) -> Array:
        replaced = dict(zip(moving, values, strict=True))
        changed = [replaced.get(*pair) for pair in enumerate(leaves)]
        return residual(root, jax.tree.unflatten(structure, changed))

    _, push = jax.jvp(of_moving, [leaves[i] for i in moving], [changes[i] for i in moving])
    return solve_linear(
        lambda step: jax.jvp(lambda x: residual(x, given), (root,), (step,))[1], -push, solve
    )
