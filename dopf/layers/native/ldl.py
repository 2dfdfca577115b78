"""Sparse ``L D L.T`` factorisation with real blocks of four by four, batched along the last axis.

Matrices are (..., rows, columns, samples) and vectors (..., rows, samples). Products are written
as sums of slices, which XLA compiles to one loop that is vectorised over the samples.
"""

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


def unfused(product: Array) -> Array:
    """``product`` with its last bit rounded off, so that no fused multiply-add can absorb it.

    XLA computes a cheap expression anew wherever it is used, with or without a fused multiply-add.
    A difference that cancels a huge term must have the same value in all those places.
    """
    kind = jnp.finfo(product.dtype)
    return jax.lax.reduce_precision(product, kind.nexp, kind.nmant - 1)


def _take(array: Array, at: Array, axis: int = 0) -> Array:
    index = (slice(None),) * axis + (at,)
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def _subtract(array: Array, at: Array, change: Array) -> Array:
    return array.at[at].add(-change, mode="drop", wrap_negative_indices=False)


def _shear(block: Array) -> Array:
    """Per row of symmetric blocks, the multiple of its twin whose removal cancels a large part.

    Rows 0 and 1 are twins, as are rows 2 and 3. An active limit adds a huge matrix of rank one to
    either corner, and the inverse is only usable once that is confined to a single row.
    """
    upper = np.arange(4)[:, None] < 2
    first, second, between = (
        jnp.where(upper, block[:, None, i, j], block[:, None, i + 2, j + 2])
        for i, j in ((0, 0), (1, 1), (0, 1))
    )
    leads = jnp.abs(first) >= jnp.abs(second)
    larger, weaker = jnp.where(leads, first, second), leads == (np.arange(4)[:, None] % 2 == 1)
    return jnp.where(weaker & (jnp.abs(between) < 2 * jnp.abs(larger)), between / larger, 0.0)


def _exchanged(matrix: Array, axis: int, mask: int) -> Array:
    """With index ``i`` of an axis of four taken from ``i ^ mask``."""
    split = matrix.reshape(*matrix.shape[:axis], 2, 2, *matrix.shape[axis + 1 :])
    return jnp.flip(split, [axis + k for k in (0, 1) if mask & (2 >> k)]).reshape(matrix.shape)


def _sheared(shear: Array, matrix: Array) -> Array:
    return matrix - unfused(shear[:, :, None] * _exchanged(matrix, 1, 1))


def _invert(block: Array) -> tuple[Array, Array]:
    """The inverses of (count, 4, 4, samples) by cofactors, which need no pivoting; determinants.

    An exclusive or permutes four indices evenly, so the cofactor of ``(i, j)`` is the determinant
    of the entries ``(i ^ m, j ^ n)`` for ``m`` and ``n`` from 1 to 3, with no sign.
    """
    rows = (_exchanged(block, 1, mask) for mask in (1, 2, 3))
    (a, b, c), (d, e, f), (g, h, i) = ([_exchanged(x, 2, mask) for mask in (1, 2, 3)] for x in rows)
    cofactors = a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)
    determinant: Array = sum(block[:, 0, k] * cofactors[:, 0, k] for k in range(4))
    return transpose(cofactors) * (1 / determinant)[:, None, None], determinant


class Factors(PyTree):
    """An eliminated symmetric matrix."""

    row: Index = static()  #: (steps, width), of each block of ``lower``
    column: Index = static()
    lower: Array
    shear: Array  #: of each pivot
    inverse: Array  #: of each sheared pivot
    determinant: Array

    @classmethod
    def of(cls, plan: Schedule, blocks: Array) -> "Factors":
        """Factorise the matrix whose stored triangle is ``blocks``."""

        def eliminate(state: tuple[Array, ...], step: tuple[Array, ...]) -> tuple[tuple, Array]:
            blocks, shear, inverse, lower = state
            number, pivot, entry, divisor, target, left, right = step
            pivots = _take(blocks, pivot)
            multiples = _shear(pivots)
            inverted, determinant = _invert(_sheared(multiples, pivots))
            shear, inverse = _put(shear, number, multiples), _put(inverse, number, inverted)
            upper = _sheared(_take(shear, divisor), transpose(_take(blocks, entry)))
            lower = _put(lower, number, transpose(times(_take(inverse, divisor), upper)))
            change = times(_take(lower, left), transpose(_take(blocks, right)))
            return (_subtract(blocks, target, change), shear, inverse, lower), determinant

        row, column, *scale = plan.scale.swapaxes(0, 1)
        shape, pivots = blocks.shape[1:], plan.invert.size
        empty = map(jnp.zeros, [(pivots, *shape[1:]), (pivots, *shape), (row.size, *shape)])
        steps = np.arange(len(row)), plan.invert, *scale, *plan.update.swapaxes(0, 1)
        (_, *kept, lower), determinant = jax.lax.scan(eliminate, (blocks, *empty), steps)
        kept.append(determinant.reshape(pivots, -1))
        return cls(
            row, column, lower.reshape(*row.shape, *shape), *(x[plan.inverse_of] for x in kept)
        )

    def solve(self, x: Array) -> Array:
        """Solve for right-hand sides (size, 4, samples)."""

        def forward(x: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
            row, column, block = step
            return _subtract(x, row, apply(block, _take(x, column))), None

        def backward(x: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
            row, column, block = step
            return _subtract(x, column, apply(transpose(block), _take(x, row))), None

        x, _ = jax.lax.scan(forward, x, (self.row, self.column, self.lower))
        x = apply(self.inverse, _sheared(self.shear, x[:, :, None])[:, :, 0])
        return jax.lax.scan(backward, x, (self.row, self.column, self.lower), reverse=True)[0]


def _put(array: Array, step: Array, values: Array) -> Array:
    start = step * len(values)
    return jax.lax.dynamic_update_slice_in_dim(
        array, values, start, 0, allow_negative_indices=False
    )
