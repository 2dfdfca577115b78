"""Where the interior-point method begins."""

import jax.numpy as jnp

from dopf.devices import Dispatch
from dopf.layers.native.interior import Iterate
from dopf.layers.native.packing import pack, unpack
from dopf.layers.native.problem import Point, Problem, select
from dopf.pytree import Array, PyTree

#: The first barrier: with no hint, from a dispatch, and from an earlier solution's multipliers.
_COLD, _GUIDED, _WARM = 0.03, 0.01, 1e-5


class Hint(PyTree):
    """A warm start, with the samples on the first axis."""

    dispatch: Dispatch
    memory: Array | None  #: a packed `Point`; all zero where the earlier search kept none


def blank(problem: Problem) -> Iterate:
    """An iterate of zeros."""
    count = len(problem.elastic)
    rows = jnp.zeros((len(problem.of_network()), count))
    nodal, height = jnp.zeros((problem.slots, 4, count)), rows[: problem.objective.curves]
    return Iterate(Point(nodal, jnp.zeros_like(problem.units.low), height, rows[0], rows), rows)


def begin(problem: Problem, voltage: Array, hint: Hint | None) -> Iterate:
    """A centred iterate, which need not satisfy any equation. Elastic rounds ignore the hint."""
    network, units, point = problem.network, problem.units, blank(problem).point
    parts = jnp.stack([voltage.real, voltage.imag], axis=1)
    parts = jnp.pad(parts, ((0, problem.slots - network.size), (0, 2), (0, 0)))
    nodal = point.nodal + parts * problem.holds_voltage()[:, None]
    point, barrier = point.replace(nodal=nodal, power=units.inside(point.power, 0.25)), _COLD
    if hint is not None:
        point, barrier = _follow(problem, point, hint)
    # Without multipliers to go by, no slack starts much narrower than its unit.
    width = jnp.where(barrier > _WARM, 0.4, barrier**0.5)
    height = problem.objective.highest(point.power, problem.supply(point)) + width
    point = point.replace(height=height)
    give, rows = problem.give(), problem.rows(point)
    needed = jnp.max(jnp.where(give > 0, rows / give, 0.0), axis=0)
    excess = jnp.where(problem.elastic, needed + 1, 0.0)
    # The slack and multiplier that keep their difference, and have the barrier as their product.
    lead = jnp.maximum(give * excess - rows, 0.0) - jnp.abs(point.dual)
    larger = (jnp.abs(lead) + jnp.sqrt(lead**2 + 4 * width**2)) / 2
    slack, equal = jnp.where(lead > 0, larger, width**2 / larger), problem.equalities()
    dual = jnp.where(equal, point.dual, barrier * problem.penalty(excess) / slack)
    return Iterate(point.replace(excess=excess, dual=dual), jnp.where(equal, 0.0, slack))


def _follow(problem: Problem, cold: Point, hint: Hint) -> tuple[Point, Array]:
    """The point and the barrier that the hint suggests, wherever it holds numbers."""
    given = jnp.stack([hint.dispatch.p.T, hint.dispatch.q.T])
    guided = jnp.isfinite(given).all((0, 1)) & ~problem.elastic
    power = problem.units.inside(cold.power.at[:, : given.shape[1]].set(given), 0.1)
    point = cold.replace(power=jnp.where(guided, power, cold.power))
    barrier = jnp.where(guided, _GUIDED, _COLD)
    if hint.memory is None or hint.memory.shape[1] != len(pack(cold)):
        return point, barrier
    warm = guided & jnp.isfinite(hint.memory).all(1) & hint.memory.any(1)
    return select(warm, unpack(hint.memory.T, cold), point), jnp.where(warm, _WARM, barrier)
