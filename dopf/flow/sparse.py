"""Sparse LU factorisation in pure JAX, batched along the last axis.

An entry is a *block*, an array (..., parts, samples). With one part it is a complex number ``a``.
With two it is the map ``x -> a x + b conj(x)``: any real 2 x 2 matrix, which is what the power-flow
Jacobian has per pair of nodes.
"""

import jax
import jax.numpy as jnp

from dopf.flow.elimination import schedule
from dopf.pytree import Array, Index, PyTree, static


def apply(block: Array, x: Array) -> Array:
    """``block(x)``, for ``x`` of shape (..., samples)."""
    linear = block[..., 0, :] * x
    return linear if block.shape[-2] == 1 else linear + block[..., 1, :] * x.conj()


def compose(outer: Array, inner: Array) -> Array:
    """The block of ``outer(inner(x))``."""
    if outer.shape[-2] == 1:
        return outer * inner
    return outer[..., :1, :] * inner + outer[..., 1:, :] * inner[..., ::-1, :].conj()


def transpose(block: Array) -> Array:
    """The transpose in JAX's convention for complex cotangents."""
    if block.shape[-2] == 1:
        return block
    return jnp.stack([block[..., 0, :], block[..., 1, :].conj()], axis=-2)


def _invert(block: Array) -> Array:
    size = block.real**2 + block.imag**2
    if block.shape[-2] == 1:
        return block.conj() * (1 / size)
    adjugate = jnp.stack([block[..., 0, :].conj(), -block[..., 1, :]], axis=-2)
    return adjugate * (1 / (size[..., :1, :] - size[..., 1:, :]))


class Factors(PyTree):
    """An eliminated matrix."""

    steps: Index = static()
    mirror: Index = static()
    entries: Array

    @classmethod
    def of(
        cls, size: int, rows: Index, columns: Index, blocks: Array, serial: bool = False
    ) -> "Factors":
        """Factorise the matrix that has the sum of ``blocks`` at ``(rows, columns)``."""
        plan = schedule(size, rows, columns, serial)
        entries = jnp.zeros((len(plan.mirror), *blocks.shape[1:]), blocks.dtype)

        def eliminate(entries: Array, row: Array) -> tuple[Array, None]:
            left, pivot, right = (_take(entries, at) for at in row[1:])
            change = compose(compose(left, _invert(pivot)), right)
            return _subtract(entries, row[0], change), None

        entries, _ = jax.lax.scan(eliminate, entries.at[plan.position].add(blocks), plan.factor)
        return cls(plan.substitute, plan.mirror, entries)

    def pivot_determinants(self, size: int) -> Array:
        """Of blocks with two parts: (size, samples). Their product is the matrix's determinant."""
        squares = self.entries[:size].real ** 2 + self.entries[:size].imag ** 2
        return squares[:, 0] - squares[:, 1]

    def solve(self, x: Array, transposed: bool = False) -> Array:
        """Solve for right-hand sides (size, samples)."""
        entries = transpose(self.entries[self.mirror]) if transposed else self.entries
        inverse = _invert(entries[: len(x)])

        def substitute(x: Array, row: Array) -> tuple[Array, None]:
            weight = compose(_take(entries, row[1]), _take(inverse, row[2]))
            return _subtract(x, row[0], apply(weight, _take(x, row[2]))), None

        return apply(inverse, jax.lax.scan(substitute, x, self.steps)[0])


def _take(array: Array, at: Array) -> Array:
    return array.at[at].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _subtract(array: Array, at: Array, change: Array) -> Array:
    return array.at[at].add(-change, mode="drop", wrap_negative_indices=False)
