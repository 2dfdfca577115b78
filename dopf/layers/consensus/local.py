"""The agents' own problems, solved exactly and all at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Dynamics
from dopf.extremes import largest
from dopf.grid import Cost, Limits
from dopf.pytree import Array, PyTree

_NEWTON_STEPS = 20


class Stays(PyTree):
    """One-way chargers that must deliver each vehicle's energy, (chargers, steps)."""

    arrival: Array  #: a number that tells the stays apart
    most: Array  #: MW, the paper's pi y_max
    need: Array  #: the sum of the charging power over the stay, e / dt

    @classmethod
    def of(cls, own: Dynamics, first: int) -> "Stays":
        """The devices from ``first`` on, in a description from `with_needs_met`."""
        arrival = jnp.cumsum(own.kept == 0, axis=0)
        gain = jnp.where(own.energy_min == own.energy_max, own.energy_min, 0.0) - own.inflow
        need = jnp.where(arrival[:, None] == arrival[None], gain[None], 0.0).sum(1)
        need = need.T[first:] / own.charging[first:, None]
        return cls(arrival.T[first:], -own.limits.p_min.T[first:], need)


def charge(stays: Stays, curvature: Array, slope: Array) -> Array:
    """The charging powers that meet each need at the least ``curvature y^2 / 2 + slope y``.

    Water-filling: every step that is neither idle nor at full power has the same marginal cost.
    That level lies between two of the costs at which some step starts or saturates.
    """
    # Chargers go last, where the sums over a stay vectorise.
    stays, curvature, slope = jax.tree.map(jnp.transpose, (stays, curvature, slope))
    together = stays.arrival[:, None] == stays.arrival[None]
    curvature = _positive(curvature, slope, stays.most)

    def total(values: Array) -> Array:
        return jnp.where(together, values, 0.0).sum(0)

    start, reach, most = jax.lax.stop_gradient((slope, 1 / curvature, stays.most))
    # The maximum keeps XLA from fusing product and sum in some uses of `end` and not in others.
    end, below = start + jnp.maximum(most / reach, 0.0), jnp.full_like(start, -jnp.inf)
    for level in start, end:
        drawn = jnp.clip((level[None] - start[:, None]) * reach[:, None], 0, most[:, None])
        short = jnp.where(total(drawn) <= stays.need, level, -jnp.inf)
        below = jnp.maximum(below, jnp.where(together, short[:, None], -jnp.inf).max(0))
    full = end <= below
    free = (start <= below) & ~full
    # Counted from that level, so that no large numbers cancel where the cost is nearly linear.
    offset = jnp.where(free, (below - slope) / curvature, jnp.where(full, stays.most, 0.0))
    give = jnp.where(free, 1 / curvature, 0.0)
    lacking, shared = stays.need - total(offset[:, None]), total(give[:, None])
    return (offset + give * lacking / jnp.where(shared > 0, shared, 1.0)).T


def generate(limits: Limits, curvature: Array, cross: Array, slope: Array) -> Array:
    """The set-points (2, ...) within the limits that minimise a convex quadratic.

    ``curvature`` (2, ...) is the diagonal of its Hessian, and ``cross`` the other entry.
    """
    span = jnp.maximum(limits.p_max - limits.p_min, limits.q_max - limits.q_min)
    curvature = _positive(curvature, slope, span[None])
    best = _on_polygon(limits, curvature, cross, slope)
    if (radius := limits.s_max) is None:
        return best
    # Beyond the circle, the answer is the disc's own minimum, or where a side meets the circle.
    a, b, c = _sides(limits)
    half = _root(radius**2 - c**2)
    meetings = [jnp.stack([c * a - t * b, c * b + t * a]) for t in (half, -half)]
    p, q = jnp.concatenate([_on_disc(radius, curvature, cross, slope)[:, None], *meetings], axis=1)
    beyond = (a[:, None] * p + b[:, None] * q - c[:, None]).max(0)
    real = jnp.maximum(beyond, jnp.hypot(p, q) - radius) <= 256 * jnp.finfo(p.dtype).eps * radius
    return jnp.where(
        (best**2).sum(0) > radius**2, _least(p, q, real, curvature, cross, slope), best
    )


def generate_on_segments(
    cost_q: Cost, limits: Limits, curvature: Array, cross: Array, slope: Array
) -> Array:
    """`generate`, (2, units, steps), with what the segments of ``cost_q`` add to the first one."""

    def reactive(more: Array) -> Array:
        return generate(limits, curvature, cross, slope.at[1].add(more[:, None]))[1].T

    q, (a, b, c) = on_segments(cost_q, reactive).T, _sides(limits)
    # The best active power among those that go with that reactive power.
    ends = (c - b * q[None]) / jnp.where(jnp.abs(a) > 1e-9, a, 1.0)
    low, high = (
        sign * largest(jnp.moveaxis(jnp.where(sign * a < -1e-9, sign * ends, -jnp.inf), 0, -1))
        for sign in (1, -1)
    )
    bend = _positive(curvature[0], slope[0], limits.p_max - limits.p_min)
    p = clip(-(slope[0] + cross * q) / bend, low, high)
    if limits.s_max is not None:
        most = _root(limits.s_max**2 - q**2)
        p = clip(p, -most, most)
    return jnp.stack([p, q])


def on_segments(cost: Cost, least: Callable[[Array], Array]) -> Array:
    """The minimum of a convex function plus what the segments of ``cost`` add to the first one.

    ``least(slope)`` is that of the function plus a line, (..., units).
    """
    steeper = cost.slopes[:, None] - cost.slopes[..., None]
    higher = cost.intercepts[..., None] - cost.intercepts[:, None]
    # A segment ends where the first steeper one overtakes it.
    ends = jnp.where(steeper > 0, higher / jnp.where(steeper > 0, steeper, 1.0), jnp.inf).min(-1)
    each = jax.vmap(least, 1, -1)(cost.slopes - cost.slopes[:, :1])
    return largest(jnp.minimum(each, jnp.broadcast_to(ends, each.shape)))


def within_triangle(x: Array, most: Array) -> Array:
    """The nearest point to ``x``, (2, ...), with ``x >= 0`` and ``sum(x / most) <= 1``."""
    boxed, length = clip(x, 0.0, most), (most**2).sum(0)
    along = ((most[0] - x[0]) * most[0] + x[1] * most[1]) / jnp.where(length > 0, length, 1.0)
    along = clip(along, 0.0, 1.0)
    beyond = boxed[0] * most[1] + boxed[1] * most[0] > most[0] * most[1]
    return jnp.where(beyond[None], most * jnp.stack([1 - along, along]), boxed)


def clip(value: Array, low: Array, high: Array) -> Array:
    """With the whole derivative on a bound, where `jnp.clip` would halve it."""
    return jnp.where(value < low, low, jnp.where(value > high, high, value))


def _root(square: Array) -> Array:
    """Zero, with no derivative, where there is no positive root."""
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)


def _positive(curvature: Array, slope: Array, span: Array) -> Array:
    """A curvature that also breaks the ties of a linear cost, and is too small to do more."""
    least = (
        1e4 * jnp.finfo(slope.dtype).eps * (jnp.abs(slope) + 1e-6) / jnp.where(span > 0, span, 1)
    )
    return jnp.maximum(curvature, jax.lax.stop_gradient(least))


def _solved(curvature: Array, cross: Array, x: Array) -> Array:
    """The inverse of the Hessian, times ``x``."""
    hp, hq = curvature
    determinant = jnp.maximum(hp * hq - cross**2, 4 * jnp.finfo(hp.dtype).eps * hp * hq)
    return jnp.stack([hq * x[0] - cross * x[1], hp * x[1] - cross * x[0]]) / determinant


def _least(p: Array, q: Array, real: Array, curvature: Array, cross: Array, slope: Array) -> Array:
    """The cheapest of the ``real`` ones among some points, which lie along the first axis."""
    (hp, hq), (gp, gq) = curvature, slope
    cost = (hp * p / 2 + cross * q + gp) * p + (hq * q / 2 + gq) * q
    best = jnp.argmin(jnp.where(real, cost, jnp.inf), axis=0)
    chosen = np.arange(len(p)).reshape(-1, *[1] * best.ndim) == best[None]
    return jnp.stack([jnp.where(chosen, x, 0.0).sum(0) for x in (p, q)])


def _on_disc(radius: Array, curvature: Array, cross: Array, slope: Array) -> Array:
    """The trust-region problem, by Newton's method on the secular equation for its multiplier."""
    radius = jnp.maximum(radius, 1e-9)

    def newton(_: int, pull: Array) -> Array:
        x = _solved(curvature + pull, cross, slope)
        size = (x**2).sum(0) + 1e-30
        fall = (x * _solved(curvature + pull, cross, x)).sum(0) + 1e-30
        return jnp.maximum(pull + (jnp.sqrt(size) / radius - 1) * size / fall, 0.0)

    below = jnp.maximum(jnp.hypot(*slope) / radius - curvature.sum(0), 0.0)
    pull = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, jax.lax.stop_gradient(below))
    # The last step gives the multiplier its derivative.
    x = -_solved(curvature + newton(0, jax.lax.stop_gradient(pull)), cross, slope)
    return x * radius / jnp.sqrt(jnp.maximum((x**2).sum(0), radius**2))


def _on_polygon(limits: Limits, curvature: Array, cross: Array, slope: Array) -> Array:
    """The answer is the free minimum if that is inside, and else the best point of some side."""
    (a, b, c), (hp, hq), (gp, gq) = _sides(limits), curvature, slope
    free = -_solved(curvature, cross, slope)
    inside = (a * free[0] + b * free[1] <= c).all(0)

    # Side k is the points c (a, b) + t (-b, a). Every side that crosses it bounds t.
    rise = a[None] * -b[:, None] + b[None] * a[:, None]
    room = c[None] - c[:, None] * (a[None] * a[:, None] + b[None] * b[:, None])
    crosses = jnp.abs(rise) > 1e-9
    stop = room / jnp.where(crosses, rise, 1.0)
    low, high = (
        sign * largest(jnp.moveaxis(jnp.where(sign * rise < -1e-9, sign * stop, -jnp.inf), 1, -1))
        for sign in (1, -1)
    )
    slack = 64 * jnp.finfo(hp.dtype).eps * jnp.abs(c[:4]).max(0)
    real = (low <= high + slack) & (crosses | (room >= -slack)).all(1)

    p, q = c * a, c * b
    along = -b * (hp * p + cross * q + gp) + a * (cross * p + hq * q + gq)
    t = -along / (hp * b**2 - 2 * cross * a * b + hq * a**2)
    t = clip(t, low, high)
    return jnp.where(inside, free, _least(p - t * b, q + t * a, real, curvature, cross, slope))


def _sides(limits: Limits) -> tuple[Array, Array, Array]:
    """The half-planes ``a p + b q <= c``, (sides, ...), with normals of unit length."""
    c = jnp.stack([-limits.p_min, limits.p_max, -limits.q_min, limits.q_max])
    a, b = np.array([[-1.0, 1, 0, 0], [0, 0, -1, 1]]).reshape(2, 4, *[1] * (c.ndim - 1))
    box = jnp.stack(jnp.broadcast_arrays(a, b, c))
    if limits.cuts is None:
        return box[0], box[1], box[2]
    cuts = jnp.moveaxis(limits.cuts, (-1, -2), (0, 1))
    length = jnp.hypot(cuts[0], cuts[1])
    real = jnp.isfinite(cuts[2]) & (length > 0)
    cuts = jnp.where(real, cuts / jnp.where(real, length, 1.0), box[:, :1])
    a, b, c = jnp.concatenate([box, cuts], axis=1)
    return a, b, c
