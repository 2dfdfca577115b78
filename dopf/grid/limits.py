"""The set of active and reactive power that a unit can deliver."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from dopf.pytree import Array, PyTree


class Limits(PyTree):
    """The power that each of some units can deliver: a box, cut by a circle and by half-planes.

    Give the fields below in their order, each (..., units). Injection is positive, and a bound that
    does not apply is infinite.
    """

    p_min: Array  #: MW
    p_max: Array  #: MW
    q_min: Array  #: Mvar
    q_max: Array  #: Mvar
    s_max: Array | None = None  #: MVA, the radius of the circle
    #: (units, cuts, 3): a row ``(a, b, c)`` means ``a p + b q <= c``. Pad with ``(0, 0, inf)``.
    cuts: Array | None = None

    def take(self, units: Array) -> "Limits":
        """The limits of some of the units, by position."""
        return jax.tree.map(lambda leaf: leaf[units], self)

    def project(self, p: Array, q: Array) -> tuple[Array, Array]:
        """The nearest point of each unit's set, which must not be empty.

        ``p`` and ``q`` are MW and Mvar, (..., units), and so is the result.
        """
        if self.s_max is None and self.cuts is None:
            return _clip(p, self.p_min, self.p_max), _clip(q, self.q_min, self.q_max)
        nearest = jnp.vectorize(_nearest, signature="(2),(k,3),()->(2)")(
            jnp.stack(jnp.broadcast_arrays(p, q), axis=-1),
            self._half_planes(),
            jnp.inf if self.s_max is None else self.s_max,
        )
        return nearest[..., 0], nearest[..., 1]

    def _half_planes(self) -> Array:
        bounds = jnp.broadcast_arrays(-self.p_min, self.p_max, -self.q_min, self.q_max)
        offsets = jnp.stack(bounds, axis=-1)[..., None]
        normals = np.array([[-1.0, 0.0], [1.0, 0.0], [0.0, -1.0], [0.0, 1.0]])
        box = jnp.concatenate([jnp.broadcast_to(normals, (*offsets.shape[:-1], 2)), offsets], -1)
        if self.cuts is None:
            return box
        cuts = jnp.broadcast_to(self.cuts, (*box.shape[:-2], *self.cuts.shape[-2:]))
        return jnp.concatenate([box, cuts], axis=-2)


def wedge(low: Array, high: Array) -> Array:
    """The cuts that keep ``q`` between ``low * p`` and ``high * p``: a range of power factors."""
    low, high = jnp.broadcast_arrays(low, high)
    one, zero = jnp.ones_like(low), jnp.zeros_like(low)
    return jnp.stack([jnp.stack([low, -one, zero], -1), jnp.stack([-high, one, zero], -1)], -2)


def _clip(value: Array, low: Array, high: Array) -> Array:
    """Clip, with the whole derivative on a bound; `jnp.clip` would halve it there."""
    return jnp.where(value < low, low, jnp.where(value > high, high, value))


def _nearest(point: Array, planes: Array, radius: Array) -> Array:
    """Project on a polygon within a disc: the answer has at most two active sides, so try all."""
    real = jnp.isfinite(planes[:, 2]) & jnp.any(planes[:, :2] != 0, axis=1)
    planes = jnp.where(real[:, None], planes, jnp.array([1.0, 0.0, 0.0]))
    planes = planes / jnp.linalg.norm(planes[:, :2], axis=1, keepdims=True)
    normal, offset = planes[:, :2], planes[:, 2:]
    along = jnp.stack([-normal[:, 1], normal[:, 0]], axis=1)
    disc = jnp.where(jnp.isfinite(radius), radius, 0.0)

    def root(square: Array) -> Array:
        return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)

    def dot(a: Array, b: Array) -> Array:
        return jnp.sum(a * b, axis=-1, keepdims=True)

    one, other = np.array(list(itertools.combinations(range(len(planes)), 2))).T
    sine = dot(normal[other], along[one])
    sine = jnp.where(jnp.abs(sine) > 1e-9, sine, 1.0)
    foot, chord = normal * offset, along * root(disc**2 - offset**2)
    length = root(point @ point)
    candidates = jnp.concatenate(
        [
            point[None],
            foot + along * dot(along, point),
            foot[one] + along[one] * (offset[other] - dot(normal[other], foot[one])) / sine,
            point[None] * disc / jnp.where(length > 0, length, 1.0),
            foot + chord,
            foot - chord,
        ]
    )
    trial = jax.lax.stop_gradient(candidates)
    size = jnp.linalg.norm(trial, axis=1)
    outside = jnp.where(real, dot(trial[:, None], normal)[..., 0] - offset.T, 0.0).max(axis=1)
    inside = jnp.maximum(outside, size - radius) <= 64 * jnp.finfo(size.dtype).eps * (1 + size)
    distance = jnp.sum((trial - point) ** 2, axis=1)
    return candidates[jnp.argmin(jnp.where(inside, distance, jnp.inf))]
