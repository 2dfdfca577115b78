"""Gains under which the local-feedback loop contracts.

Before its projection the update has the Jacobian ``J = I - rate (I + gain S)``, where ``S`` is the
slope of the devices' squared voltages. The projection acts on each device alone, so it expands no
norm that weights whole devices. In such a norm the loop therefore contracts by ``||J||``, and since
a norm is convex, a bound at some corners ``S`` holds everywhere between them.
"""

import jax
import jax.numpy as jnp
import numpy as np

from dopf.extremes import largest
from dopf.pytree import Array, PyTree


class Gains(PyTree):
    """The constants of the update. With ``h`` the cost's curvature, they are the paper's
    ``alpha = rate / h`` and ``k = gain * h``.
    """

    rate: Array  #: (devices,)
    gain: Array  #: (2, devices): MW and Mvar per unit of squared voltage
    weight: Array  #: (devices,), at least 1: the norm is ``||weight * x||``
    factor: Array  #: a step leaves at most this share of the distance to the equilibrium


def unit_gain(slope: Array, curvature: Array) -> Array:
    """Gains that share a correction as the optimum would, and make a loop gain of one."""
    own = np.abs(np.einsum("dcd->cd", slope))
    shares = (own + 1e-3 * own.max() + 1e-12) / curvature
    loop = np.einsum("ncd,cd->nd", slope, shares)
    return shares / (np.linalg.norm(loop, 2) or 1.0)


def certify(rate: Array, gain: Array, corners: Array, most: Array) -> Gains:
    """Scale ``gain`` down as far as needed for a contraction factor of at most ``most``."""
    strength = rate * jnp.linalg.norm(gain, axis=0)
    # These weights make the voltage loop nearly symmetric, where the norm is the spectral radius.
    weight = jnp.sqrt(1.001 / (strength / largest(strength) + 1e-3))
    open_loop, closed = largest(1 - rate), factor(rate, gain, weight, corners)
    # The norm is convex in the scale, so it stays under the line between these two.
    share = (most - open_loop) / (jnp.maximum(closed, most) - open_loop)
    return Gains(rate, share * gain, weight, jnp.minimum(closed, most))


@jax.jit
def factor(rate: Array, gain: Array, weight: Array, corners: Array) -> Array:
    """The largest weighted norm of the Jacobian over the slopes (corners, devices, 2, devices)."""
    loop = (weight * rate * gain)[None, :, :, None, None] * corners[:, None] / weight
    matrices = jnp.diag(jnp.tile(1 - rate, 2)) - loop.reshape(-1, gain.size, gain.size)
    held = jax.lax.stop_gradient(matrices)
    # One by one: a batched LAPACK call waits on XLA's thread pool, where two at once deadlock.
    values, vectors = jax.lax.map(jnp.linalg.eigh, jnp.matmul(held.mT, held, precision="highest"))
    worst = jnp.argmax(values[:, -1])
    return jnp.linalg.norm(jnp.matmul(matrices[worst], vectors[worst, :, -1], precision="highest"))


def tracking(
    gains: Gains, applied: Array, equilibrium: Array, optimum: Array, episode: Array
) -> dict[str, float]:
    """The largest distance from the optimum in MVA, and its bound, for arrays (steps, 2, devices).

    The bound is ``error + factor / (1 - factor) * drift``: the equilibrium's largest distance from
    the optimum, and its largest move in a step. An episode's first move is from zero.
    """

    def largest(x: Array) -> float:
        return float(np.linalg.norm(np.nan_to_num(x), axis=(1, 2)).max())

    continues = np.r_[False, np.diff(episode) == 0][:, None, None]
    moves = equilibrium - np.roll(equilibrium, 1, axis=0) * continues
    found, rho = {"tracking_error": largest(applied - optimum)}, float(gains.factor)
    if rho < 1:
        lag = rho / (1 - rho) * largest(np.asarray(gains.weight) * moves)
        found["tracking_bound"] = largest(equilibrium - optimum) + lag
    return found
