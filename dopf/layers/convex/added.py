"""Checks the constraints that the AC layer does not know, at the dispatch that is handed out."""

from collections.abc import Sequence

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from dopf.host import on_host
from dopf.opf.program import Expression
from dopf.pytree import Array


def added_excess(
    constraints: Sequence[cp.Constraint], known: Sequence[tuple[Expression, Array]]
) -> Array:
    """The worst violation in each sample, with expressions replaced by values (samples, ...).

    CVXPY evaluates the constraints as they were written, on the host. The compiled form would not
    do: its auxiliary variables still hold the values of the convex answer.
    """
    count = len(known[0][1])
    if not constraints:
        return jnp.zeros(count)
    used = {id(part) for constraint in constraints for part in _parts(constraint)}
    known = [known[0], *(pair for pair in known[1:] if id(pair[0]) in used)]
    expressions = [expression for expression, _ in known]

    def worst(*arrays: Array) -> Array:
        shape = arrays[0].shape[: arrays[0].ndim - expressions[0].ndim]
        excess = np.zeros(shape)
        for sample in np.ndindex(shape):
            table = {id(e): x[sample] for e, x in zip(expressions, arrays, strict=True)}
            with np.errstate(all="ignore"):
                excess[sample] = np.max([_violation(c, table) for c in constraints])
        return np.where(np.isnan(excess), np.inf, excess)

    values = jax.lax.stop_gradient([value for _, value in known])
    result = jax.ShapeDtypeStruct((count,), jnp.float64)
    return on_host(worst, result, *values)


def _parts(node: Expression) -> list[Expression]:
    return [node, *(part for argument in node.args for part in _parts(argument))]


def _violation(constraint: cp.Constraint, table: dict[int, Array]) -> float:
    sides = [_evaluate(side, table) for side in constraint.args]
    if not all(np.isfinite(side).all() for side in sides):
        return np.inf
    if isinstance(constraint, cp.constraints.Inequality):
        return np.max(sides[0] - sides[1], initial=0.0)
    return np.max(constraint.copy([cp.Constant(side) for side in sides]).violation())


def _evaluate(node: Expression, table: dict[int, Array]) -> Array:
    if id(node) in table:
        return table[id(node)]
    if not node.args:
        return node.value
    value = node.numeric([_evaluate(argument, table) for argument in node.args])
    return np.reshape(value.toarray() if hasattr(value, "toarray") else value, node.shape)
