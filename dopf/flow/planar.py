"""Complex arrays held as two real ones, which XLA fuses and vectorises far better on a CPU."""

from typing import Any

import jax
import jax.numpy as jnp

from dopf.pytree import Array, PyTree


class Planar(PyTree):
    """The arithmetic that the iterations need. A right operand may be any complex array."""

    real: Array
    imag: Array

    @classmethod
    def of(cls, z: Array) -> "Planar":
        return cls(z.real, z.imag)

    def joined(self) -> Array:
        """As an ordinary complex array."""
        return jax.lax.complex(*jnp.broadcast_arrays(self.real, self.imag))

    def conj(self) -> "Planar":
        return Planar(self.real, -self.imag)

    def scaled(self, factor: Array) -> "Planar":
        """Times a real array."""
        return Planar(self.real * factor, self.imag * factor)

    def where(self, kept: Array, other: Array) -> "Planar":
        """Itself where ``kept``, and ``other`` elsewhere."""
        return Planar(
            jnp.where(kept, self.real, other.real), jnp.where(kept, self.imag, other.imag)
        )

    def __getitem__(self, at: Any) -> "Planar":
        return Planar(self.real[at], self.imag[at])

    def __neg__(self) -> "Planar":
        return Planar(-self.real, -self.imag)

    def __add__(self, other: Array) -> "Planar":
        return Planar(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Array) -> "Planar":
        return Planar(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Array) -> "Planar":
        return Planar(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )
