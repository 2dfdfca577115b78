"""What a device knows of its own cost. Arrays are (..., 2, devices): active, then reactive."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Dispatch, source_cost
from dopf.grid import Limits
from dopf.pytree import Array, PyTree
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task


def box(task: Task, limits: Limits) -> tuple[Array, Array]:
    """The lower and upper bounds. One that is infinite becomes the size of the network's load."""
    network = task.network
    load = jnp.abs(network.load_p).sum() + jnp.abs(network.load_q).sum()
    reach = jnp.where(load > 0, load, network.base_mva)
    circle = jnp.inf if limits.s_max is None else limits.s_max[..., None, :]
    low = jnp.maximum(Dispatch(limits.p_min, limits.q_min).stacked, -circle)
    high = jnp.minimum(Dispatch(limits.p_max, limits.q_max).stacked, circle)
    return (
        jnp.where(jnp.isfinite(low), low, jnp.minimum(high, 0) - reach),
        jnp.where(jnp.isfinite(high), high, jnp.maximum(low, 0) + reach),
    )


def project(limits: Limits, x: Array) -> Array:
    """The nearest set-points within the limits."""
    return Dispatch(*limits.project(x[..., 0, :], x[..., 1, :])).stacked


def marginal_cost(task: Task, x: Array, conditions: Conditions, state: Any = None) -> Array:
    """The slope of each device's cost, less the source's price at the network's own load."""
    network = task.network
    sources = len(network.source.node)
    supply = (jnp.full(sources, load.sum() / sources) for load in (network.load_p, network.load_q))
    price = jnp.stack(jax.grad(source_cost, (1, 2))(network, *supply)).mean(-1, keepdims=True)
    price += conditions.tariff[..., None] * np.array([[1.0], [0.0]])
    x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, (*conditions.shape, 1, 1)))
    return jax.grad(lambda x: task.devices.cost(Dispatch.of(x), conditions, state).sum())(x) - price


def cheapest(task: Task, conditions: Conditions, state: Any = None) -> Array:
    """The set-points that each device would choose if there were no grid; of equals, the least."""
    limits = task.devices.limits(conditions, state)
    low, high = box(task, limits)
    near = jnp.clip(0.0, low, high)
    direction = -jnp.sign(marginal_cost(task, near, conditions, state))
    near, far = jnp.broadcast_arrays(near, jnp.where(direction > 0, high, low))

    def gain(x: Array) -> Array:
        return -direction * marginal_cost(task, x, conditions, state)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        further = gain(middle) > 0
        return jnp.where(further, middle, ends[0]), jnp.where(further, ends[1], middle)

    # One secant step solves a quadratic cost. Only other costs need the interval halved.
    first, last = gain(near), gain(far)
    beyond = last >= 0
    secant = near + (far - near) * first / jnp.where(beyond, 1.0, first - last)
    exact = beyond | (jnp.abs(gain(secant)) <= 64 * jnp.finfo(first.dtype).eps * (first - last))
    halved = jax.lax.cond(
        exact.all(), lambda: near, lambda: jax.lax.fori_loop(0, 54, halve, (near, far))[0]
    )
    best = jnp.where(beyond, jnp.where(direction == 0, near, far), jnp.where(exact, secant, halved))
    return project(limits, best)


class Scales(PyTree):
    """The sizes of a task's set-points and costs, at full availability."""

    low: Array  #: the box, as `box` gives it
    high: Array
    span: Array  #: the width of the box, and never zero
    curvature: Array  #: the cost's mean second derivative across the box, regulariser included
    regulariser: Array  #: the curvature that was added where the cost is nearly linear
    cost: Array  #: a scalar: about how much the total cost varies over the boxes


def usual_tariff(data: Dataset) -> float:
    """The mean magnitude of what a MW from the source costs for a step; zero without a price."""
    signals = Conditions(np.zeros(1), np.zeros(1), np.zeros(1), data.signals)
    return float(np.abs(signals.tariff).mean())


def price_curvature(task: Task, tariff: Array) -> Array:
    """(..., 1, devices): the curvature whose slope across a device's range equals the tariff."""
    return jnp.abs(tariff)[..., None] / scales(task).span.max(axis=0)


@jax.jit
def scales(task: Task) -> Scales:
    nominal = Conditions.nominal(task.network, task.devices)
    state = task.devices.initial_state()
    low, high = box(task, task.devices.limits(nominal, state))
    widest = jnp.max(high - low, initial=0.0)
    span = jnp.maximum(high - low, jnp.where(widest > 0, 1e-3 * widest, 1.0))
    below, above = (marginal_cost(task, x, nominal, state) for x in (low, low + span))
    own, steepest = (above - below) / span, jnp.maximum(jnp.abs(below), jnp.abs(above))
    cost = jnp.sum(steepest * (high - low)) / 2
    cost = jnp.where(cost > 0, cost, 1.0)
    # A cost with no slope at all borrows a tenth of the mean device's.
    usual = jnp.maximum(steepest / span, 0.1 * cost / max(np.size(span), 1) / span**2)
    curvature = jnp.where(own > 1e-3 * usual, own, usual)
    return Scales(low, high, span, curvature, curvature - own, cost)
