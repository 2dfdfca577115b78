"""Complex numbers as points of the plane, and real 2 x 2 matrices (..., 2, 2, samples) on it."""

import jax
import jax.numpy as jnp

from dopf.flow.injection import squared
from dopf.pytree import Array


def matrix(a: Array, b: Array, c: Array, d: Array) -> Array:
    """``[[a, b], [c, d]]``, from entries of shape (..., samples)."""
    entries = jnp.stack(jnp.broadcast_arrays(a, b, c, d), axis=-2)
    return entries.reshape(*entries.shape[:-2], 2, 2, entries.shape[-1])


def rotation(c: Array) -> Array:
    """The matrix of ``x -> c x``."""
    return matrix(c.real, -c.imag, c.imag, c.real)


def reflection(c: Array) -> Array:
    """The matrix of ``x -> conj(c x)``, and of the bilinear form ``Re(c x y)``."""
    return matrix(c.real, -c.imag, -c.imag, -c.real)


class Form:
    """The symmetric bilinear form ``mean * Re(x conj(y)) + Re(skew * x * y)``."""

    def __init__(self, mean: Array, skew: Array) -> None:
        self.mean, self.skew = mean, skew

    @classmethod
    def diagonal(cls, real: Array, imaginary: Array) -> "Form":
        return cls((real + imaginary) / 2, (real - imaginary) / 2 + 0j)

    @classmethod
    def along(cls, direction: Array, lengthwise: Array, crosswise: Array = 0.0) -> "Form":
        """With these eigenvalues along and across ``direction``, times its squared length."""
        mean, half = (lengthwise + crosswise) / 2, (lengthwise - crosswise) / 2
        return cls(mean * squared(direction), half * direction.conj() ** 2)

    def __add__(self, other: "Form") -> "Form":
        return Form(self.mean + other.mean, self.skew + other.skew)

    def matrix(self) -> Array:
        real, imaginary = self.skew.real, self.skew.imag
        return matrix(self.mean + real, -imaginary, -imaginary, self.mean - real)


def ring(w: Array) -> Array:
    """``abs(w) - 1``, rounded off where ``abs(w) < 1/2`` so that it is smooth at zero."""
    square = squared(w)
    return jnp.where(square > 0.25, jnp.sqrt(jnp.maximum(square, 0.2)), square + 0.25) - 1


def ring_derivatives(w: Array, multiplier: Array, weight: Array) -> tuple[Array, Form]:
    """The gradient and Hessian of ``multiplier * ring(w)``, with the weighted squared gradient."""
    square = squared(w)
    bend = jax.lax.rsqrt(jnp.maximum(square, 0.25))
    straight = jnp.where(square > 0.25, multiplier * bend, 0.0)
    form = Form.along(bend * w, weight - straight) + Form(multiplier * bend, 0j)
    return multiplier * bend * w, form
