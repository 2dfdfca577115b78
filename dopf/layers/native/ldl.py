"""Sparse ``L D L.T`` factorisation with real blocks of four by four, batched along the last axis.

Matrices are (..., rows, columns, samples) and vectors (..., rows, samples). Products are written
as sums of slices, which XLA compiles to one loop that is vectorised over the samples.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from dopf.layers.native.schedule import Schedule
from dopf.pytree import Array, Index, PyTree, static


def transpose(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, -2, -3)


def times(left: Array, right: Array) -> Array:
    """The matrix product."""
    terms = range(left.shape[-2])
    return sum(left[..., :, k, None, :] * right[..., None, k, :, :] for k in terms)


def apply(matrix: Array, vector: Array) -> Array:
    """The product of a matrix and a vector."""
    return sum(matrix[..., k, :] * vector[..., None, k, :] for k in range(vector.shape[-2]))


def _take(array: Array, at: Array, axis: int = 0) -> Array:
    index = (slice(None),) * axis + (at,)
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def _subtract(array: Array, at: Array, change: Array) -> Array:
    return array.at[at].add(-change, mode="drop", wrap_negative_indices=False)


def _invert(block: Array) -> tuple[Array, Array]:
    """The inverses of (count, 4, 4, samples) by cofactors, which need no pivoting; determinants."""
    pairs = list(itertools.combinations(range(4), 2))
    # The twelve minors of the upper two rows and of the lower two.
    corners = [
        [4 * top + a, 4 * top + 4 + b, 4 * top + b, 4 * top + 4 + a]
        for top in (0, 2)
        for a, b in pairs
    ]
    flat = block.reshape(len(block), 16, -1)
    a, d, b, c = (_take(flat, at, 1) for at in np.transpose(corners))
    minors = a * d - b * c
    terms = np.zeros((3, 2, 16), np.int32)
    for row, column in itertools.product(range(4), repeat=2):
        others = [k for k in range(4) if k != column]
        for k, first in enumerate(others):
            minor = pairs.index(tuple(j for j in others if j != first))
            terms[k, :, 4 * column + row] = 4 * (row ^ 1) + first, minor + 6 * (row < 2)
    one, two, three = (_take(flat, entry, 1) * _take(minors, minor, 1) for entry, minor in terms)
    signs = (-1) ** np.add.outer(range(4), range(4)).reshape(16, 1)
    determinant = sum(
        sign * minors[:, k] * minors[:, 11 - k] for k, sign in enumerate((1, -1, 1, 1, -1, 1))
    )
    inverse = (one - two + three) * signs * (1 / determinant)[:, None]
    return inverse.reshape(block.shape), determinant


class Factors(PyTree):
    """An eliminated symmetric matrix."""

    row: Index = static()  #: (steps, width), of each block of ``lower``
    column: Index = static()
    lower: Array
    inverse: Array  #: of each pivot
    determinant: Array

    @classmethod
    def of(cls, plan: Schedule, blocks: Array) -> "Factors":
        """Factorise the matrix whose stored triangle is ``blocks``."""

        def eliminate(state: tuple[Array, ...], step: tuple[Array, ...]) -> tuple[tuple, Array]:
            blocks, inverse, lower = state
            number, pivot, entry, divisor, target, left, right = step
            inverted, determinant = _invert(_take(blocks, pivot))
            inverse = _put(inverse, number, inverted)
            lower = _put(lower, number, times(_take(blocks, entry), _take(inverse, divisor)))
            change = times(_take(lower, left), transpose(_take(blocks, right)))
            return (_subtract(blocks, target, change), inverse, lower), determinant

        row, column, *scale = plan.scale.swapaxes(0, 1)
        shape = blocks.shape[1:]
        empty = (jnp.zeros((table.size, *shape), blocks.dtype) for table in (plan.invert, row))
        steps = np.arange(len(row)), plan.invert, *scale, *plan.update.swapaxes(0, 1)
        (_, inverse, lower), determinant = jax.lax.scan(eliminate, (blocks, *empty), steps)
        pivots = inverse[plan.inverse_of], determinant.reshape(-1, shape[-1])[plan.inverse_of]
        return cls(row, column, lower.reshape(*row.shape, *shape), *pivots)

    def solve(self, x: Array) -> Array:
        """Solve for right-hand sides (size, 4, samples)."""

        def forward(x: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
            row, column, block = step
            return _subtract(x, row, apply(block, _take(x, column))), None

        def backward(x: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
            row, column, block = step
            return _subtract(x, column, apply(transpose(block), _take(x, row))), None

        x, _ = jax.lax.scan(forward, x, (self.row, self.column, self.lower))
        x = apply(self.inverse, x)
        return jax.lax.scan(backward, x, (self.row, self.column, self.lower), reverse=True)[0]


def _put(array: Array, step: Array, values: Array) -> Array:
    start = step * len(values)
    return jax.lax.dynamic_update_slice_in_dim(
        array, values, start, 0, allow_negative_indices=False
    )
