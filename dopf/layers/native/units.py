"""The powers that the search may choose, and the sets they must stay in.

A unit is a device, or the reactive power of the generators that hold a node's voltage.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Devices
from dopf.devices.wiring import Wiring
from dopf.flow.injection import squared
from dopf.grid import GROUND, Network
from dopf.layers.native import plane
from dopf.opf.checks import feasibility_tolerance
from dopf.pytree import Array, PyTree


class Units(PyTree):
    """The devices come first. Powers are (2, units, samples), in MW and Mvar."""

    wiring: Wiring
    low: Array
    high: Array
    span: Array  #: (units, samples): a typical change of power
    curvature: Array | None  #: one over the radius of the circle; zero where there is none
    cuts: Array | None  #: (3, cuts, units, samples): ``a p + b q <= c``, scaled by ``size``

    @classmethod
    def of(
        cls, network: Network, devices: Devices, conditions: Conditions, state: Any, tether: Array
    ) -> "Units":
        """``tether`` keeps each device's powers within that multiple of the network's load."""
        limits, held = devices.limits(conditions, state), network.regulated_nodes
        shape = (*conditions.shape, devices.size)

        def column(values: Array, at_held: float) -> Array:
            values = jnp.broadcast_to(jnp.asarray(values, float), shape).T
            return jnp.pad(values, ((0, len(held)), (0, 0)), constant_values=at_held)

        low = jnp.stack([column(limits.p_min, 0.0), column(limits.q_min, -np.inf)])
        high = jnp.stack([column(limits.p_max, 0.0), column(limits.q_max, np.inf)])
        reach = _reach(network, conditions)
        far = tether * jax.lax.stop_gradient(reach)
        far = jnp.where(np.arange(low.shape[1])[:, None] < devices.size, far, np.inf)
        low, high = (
            jnp.where(low < -far, jnp.minimum(-far, high), low),
            jnp.where(high > far, jnp.maximum(far, low), high),
        )
        width, curvature, cuts = (high - low).max(0), None, None
        if limits.s_max is not None:
            radius = column(limits.s_max, np.inf)
            low, high = (jnp.where(radius > 0, bound, 0.0) for bound in (low, high))
            width = jnp.minimum(width, 2 * radius)
            curvature = 1 / jnp.where(radius > 0, radius, jnp.inf)
        span = jnp.clip(width, 1e-3 * reach, reach)
        if limits.cuts is not None:
            given = jnp.broadcast_to(limits.cuts, (*shape, *limits.cuts.shape[-2:])).T
            given = jnp.pad(given, ((0, 0), (0, 0), (0, len(held)), (0, 0)))
            cuts = _normalised(given, jax.lax.stop_gradient(span))
        wiring = Wiring.of([*devices.legs, *(((node, GROUND),) for node in held)])
        return cls(wiring, low, high, span, curvature, cuts)

    @property
    def count(self) -> int:
        return self.wiring.size

    @property
    def size(self) -> Array:
        """The ``span`` as a scale of rows and steps, on which no solution depends."""
        return jax.lax.stop_gradient(self.span)

    @property
    def row_count(self) -> int:
        cuts = 0 if self.cuts is None else self.cuts.shape[1]
        return self.count * (4 + (self.curvature is not None) + cuts)

    @property
    def _fixed(self) -> Array:
        return self.high - self.low <= 8 * jnp.finfo(self.size.dtype).eps * self.size

    def rows(self, power: Array) -> Array:
        """The upper bounds, the lower bounds, the circles and the cuts, as ``row <= 0``."""
        scale = 1 / self.size
        parts = [
            jnp.where(self.high < jnp.inf, (power - self.high) * scale, -1.0),
            jnp.where((self.low > -jnp.inf) & ~self._fixed, (self.low - power) * scale, -1.0),
        ]
        if self.curvature is not None:
            parts.append(plane.ring(self.curvature * jax.lax.complex(*power))[None])
        if self.cuts is not None:
            parts.append(self.cuts[0] * power[0] + self.cuts[1] * power[1] - self.cuts[2])
        return jnp.concatenate(parts).reshape(self.row_count, power.shape[-1])

    def hold(self, power: Array) -> Array:
        """Whether the devices' projected ``power`` is within their sets, which may be empty."""
        power = jnp.pad(power, ((0, 0), (0, self.count - power.shape[1]), (0, 0)))
        crossed = ((self.low - self.high) / self.size).reshape(-1, power.shape[-1])
        rows = jnp.concatenate([self.rows(power), crossed])
        return jnp.all(rows <= feasibility_tolerance(), axis=0)

    def equalities(self) -> Array:
        """A fixed power has no lower bound, and equals its upper one."""
        fixed = self._fixed.reshape(2 * self.count, self.size.shape[-1])
        return jnp.pad(fixed, ((0, self.row_count - len(fixed)), (0, 0)))

    def hessian(self, power: Array, dual: Array, weight: Array) -> Array:
        """The rows' curvature plus their weighted squared gradients, (units, 2, 2, samples)."""
        kinds = self.row_count // self.count
        dual, weight = (x.reshape(kinds, *self.size.shape) for x in (dual, weight))
        box = jnp.where(self.high < jnp.inf, weight[:2], 0.0)
        box += jnp.where((self.low > -jnp.inf) & ~self._fixed, weight[2:4], 0.0)
        box /= self.size**2
        total = plane.matrix(box[0], 0.0, 0.0, box[1])
        if self.curvature is not None:
            w = self.curvature * jax.lax.complex(*power)
            circle = plane.ring_derivatives(w, dual[4], weight[4])[1]
            total += circle.matrix() * self.curvature[:, None, None] ** 2
        if self.cuts is not None and self.cuts.shape[1]:
            a, b, _ = self.cuts
            total += sum(
                plane.matrix(a * a, a * b, a * b, b * b) * weight[-len(a) :, :, None, None]
            )
        return total

    def inside(self, power: Array, margin: Array) -> Array:
        """``power`` moved into the box and the circle by a share ``margin`` of their width."""
        margin = margin * jnp.minimum(self.high - self.low, self.span)
        if self.curvature is not None:
            loading = self.curvature * jnp.sqrt(squared(jax.lax.complex(*power)))
            power = power / jnp.maximum(1.0, loading / (1 - margin.max(0) * self.curvature))
        return jnp.clip(power, self.low + margin, self.high - margin)


def _reach(network: Network, conditions: Conditions) -> Array:
    """The power that the network is built for, as far as its load tells."""
    own = jnp.sum(jnp.abs(network.load_p) + jnp.abs(network.load_q))
    now = jnp.sum(jnp.abs(conditions.load_p) + jnp.abs(conditions.load_q), axis=-1)
    most = jnp.maximum(own, now)
    return jnp.where(most > 0, most, network.base_mva)


def _normalised(cuts: Array, size: Array) -> Array:
    """With normals of length ``1 / size``. A cut that does not apply becomes ``0 <= 1``."""
    length = jax.lax.stop_gradient(jnp.hypot(cuts[0], cuts[1]))
    real = (length > 0) & (cuts[2] < jnp.inf)
    scaled = jnp.where(real, cuts, 0.0) / jnp.where(real, length * size, 1.0)
    return jnp.where(real, scaled, np.array([0.0, 0.0, 1.0])[:, None, None, None])
