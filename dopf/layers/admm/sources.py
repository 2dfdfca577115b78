"""The own problem of a generator or a renewable plant.

With ramps, the rest of the day costs a convex, piecewise-quadratic function of the present output.
Dynamic programming finds its slope exactly, as a polyline that gains two corners a step.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Dynamics
from dopf.grid import Limits
from dopf.layers.admm.roots import clip, interpolate
from dopf.pytree import Array, PyTree

#: In ADMM's unit, this stands for no limit.
_FAR = 1e3


class Sources(PyTree):
    """Devices whose cost is a parabola in p and in q, plus that of the rest of the day.

    Powers are in ADMM's unit, and prices in the stage's.
    """

    limits: Limits
    slope: Array  #: (2, devices): of the present cost, at zero
    curvature: Array
    #: (corners, devices): outputs, and the slope there of the cost of the rest of the day.
    outputs: Array
    later: Array

    def respond(self, argument: Array, target: Array, weight: Array) -> tuple[Array, Array]:
        """The present set-points (2, devices), and the slope of the whole cost in ``p``.

        ``argument`` is ``p`` plus the slope of the later cost, and so passes through its jumps.
        The present costs ``weight / 2`` times the square of the distance to ``target``, too.
        """
        limits, curvature = self.limits, self.curvature + weight
        best = (weight * target - self.slope) / curvature
        p = interpolate(argument, self.outputs + self.later, self.outputs)
        p = clip(p, limits.p_min, limits.p_max)
        q, turn = jax.jvp(lambda p: clip(best[1], *_reactive(limits, p)), (p,), (jnp.ones_like(p),))
        slope = curvature[0] * (p - best[0]) + curvature[1] * (q - best[1]) * turn
        return jnp.stack([p, q]), (slope + argument - p) / (1 + curvature[0])


def _reactive(limits: Limits, p: Array) -> tuple[Array, Array]:
    """The range of ``q`` at ``p``. Where a cut meets another bound, the cut counts."""
    low, high = limits.q_min + 0 * p, limits.q_max + 0 * p
    if limits.s_max is not None:
        room = jnp.sqrt(jnp.maximum(limits.s_max**2 - p**2, 1e-12))
        low, high = jnp.where(-room > low, -room, low), jnp.where(room < high, room, high)
    for a, b, c in [] if limits.cuts is None else jnp.moveaxis(limits.cuts, (-2, -1), (0, 1)):
        edge = (c - a * p) / jnp.where(b == 0, 1.0, b)
        low = jnp.where((b < 0) & (edge > low - 1e-7), edge, low)
        high = jnp.where((b > 0) & (edge < high + 1e-7), edge, high)
    return low, high


def active_range(rating: Limits) -> Array:
    """(2, devices): the least and the most MW that a circle or half-planes leave. On the host."""
    far = np.array([[-np.inf], [np.inf]]) + np.zeros(len(rating.p_min))
    if rating.s_max is None and rating.cuts is None:
        return far
    size = np.abs(np.clip([rating.p_min, rating.p_max], -_FAR, _FAR)).max(axis=0)
    reach = np.asarray(jax.jit(Limits.project)(rating, np.sign(far) * 1e5 * size, 0 * size)[0])
    return np.where(np.isclose(reach, [rating.p_min, rating.p_max]), far, reach)


def in_unit(limits: Limits, reach: Array, unit: float) -> Limits:
    """Finite limits in ``unit`` MW, with ``p`` within ``reach``."""
    p_min, p_max = (clip(x, *reach) for x in (limits.p_min, limits.p_max))
    sides = p_min, p_max, limits.q_min, limits.q_max, limits.s_max
    scaled = Limits(*(x if x is None else jnp.clip(x / unit, -_FAR, _FAR) for x in sides))
    if limits.cuts is None:
        return scaled
    return scaled.replace(cuts=jnp.minimum(limits.cuts / np.array([1, 1, unit]), _FAR))


def sources_of(
    model: Dynamics, now: Limits, reach: Array, prices: Array, unit: float, scale: Array
) -> Sources:
    """From a description, the present limits, and prices (steps, 2, devices) in currency."""
    _, slopes, squares = jnp.moveaxis(model.parabolas(), 0, 2) / scale
    slopes -= prices / scale
    limits, curvatures = in_unit(now, reach, unit), 2 * unit * squares
    outputs = jnp.stack(jnp.broadcast_arrays(limits.p_min, limits.p_max, model.output)[:2])
    later = jnp.zeros_like(outputs)
    if model.ramping.any() and len(prices) > 1:
        ramps = (jnp.minimum(x, model.span) / unit for x in (model.ramp_down, model.ramp_up))
        wide = in_unit(model.limits, reach, unit)
        outputs, later = _later_slope(wide, slopes, curvatures, *ramps)
    return Sources(limits, slopes[0], curvatures[0], outputs, later)


def _later_slope(
    limits: Limits, slopes: Array, curvature: Array, down: Array, up: Array
) -> tuple[Array, Array]:
    """The corners of the polyline, from each step's limits, ramps and cost net of its revenue."""
    low, high = jnp.broadcast_arrays(limits.p_min, limits.p_max)

    def reactive_cost(p: Array) -> Array:
        q = clip(-slopes[:, 1] / jnp.maximum(curvature[:, 1], 1e-9), *_reactive(limits, p))
        return q * (slopes[:, 1] + curvature[:, 1] * q / 2)

    # More output can allow more reactive power. Its worth is taken as linear in between.
    gain = (reactive_cost(high) - reactive_cost(low)) / jnp.where(high > low, high - low, 1.0)
    corners = np.arange(2 * len(low))[:, None]

    def earlier(line: tuple[Array, Array], step: tuple[Array, ...]) -> tuple[Any, None]:
        (x, y), (count, low, high, slope, bend, down, up) = line, step
        y = y + slope + jnp.maximum(bend, 1e-7) * x
        ends = interpolate(jnp.stack([low, high]), x[:, None], y[:, None])
        y = jnp.where(x <= low, ends[0], jnp.where(x >= high, ends[1], y))
        x = clip(x, low, high)
        best = interpolate(0.0, y, x)
        x = jnp.where(y < 0, x - up, x + down)
        new = (corners == 2 * count) | (corners == 2 * count + 1)
        flat = jnp.where(corners % 2, best + down, best - up)
        # Corners that are not yet in use repeat one that is.
        unused = corners > 2 * count + 1
        return (jnp.where(new | unused, flat, x), jnp.where(new | unused, 0.0, y)), None

    x = jnp.where(corners % 2, high[-1], low[-1])
    steps = np.arange(len(low), 0, -1), low, high, slopes[:, 0] + gain, curvature[:, 0], down, up
    return jax.lax.scan(earlier, (x, 0 * x), tuple(part[1:] for part in steps), reverse=True)[0]
