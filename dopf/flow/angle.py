"""The angle of a complex number. On a CPU `jnp.angle` takes longer than the power flow itself."""

import math

import jax
import jax.numpy as jnp

from dopf.pytree import Array


@jax.custom_jvp
def angle(z: Array) -> Array:
    """`jnp.angle` to within rounding, from operations that vectorise. It is flat at zero."""
    x, y = jnp.abs(z.real), jnp.abs(z.imag)
    low, high = jnp.minimum(x, y), jnp.maximum(x, y)
    # Measured from the nearest axis or diagonal, the tangent is at most 0.42.
    diagonal = low > math.tan(math.pi / 8) * high
    below = jnp.where(diagonal, low + high, jnp.where(high > 0, high, 1.0))
    tangent = jnp.where(diagonal, low - high, low) / below
    square, series = tangent * tangent, jnp.zeros_like(tangent)
    for power in range(39, 0, -2):
        series = 1 / power - square * series
    result = tangent * series + jnp.where(diagonal, math.pi / 4, 0.0)
    result = jnp.where(y > x, math.pi / 2 - result, result)
    result = jnp.where(z.real < 0, math.pi - result, result)
    return jnp.where(z.imag < 0, -result, result)


@angle.defjvp
def _angle_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,), (change,) = primals, tangents
    turn = z.real * change.imag - z.imag * change.real
    return angle(z), turn * (1 / (z.real**2 + z.imag**2 + 1e-30))
