"""What every solver does before and after a solve: check its input, and judge on the AC flow."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from dopf.devices import Conditions, Devices, Dispatch, operate, step_cost
from dopf.errors import InputError
from dopf.flow import Flow, FlowModel, worst_excess
from dopf.grid import Network
from dopf.pytree import Array


def feasibility_tolerance() -> float:
    """The largest excess of a dispatch that counts as feasible, at JAX's current precision."""
    return 1e-6 if jnp.result_type(float) == jnp.float64 else 1e-4


def flatten_samples(
    network: Network, devices: Devices, conditions: Conditions, target: Dispatch | None
) -> tuple[tuple[int, ...], Conditions, Dispatch]:
    """The common leading axes, and the inputs with those as one. No target is one of zero."""
    if target is None:
        target = Dispatch(jnp.zeros(devices.size), jnp.zeros(devices.size))
    given = {
        "load_p": (conditions.load_p, network.size, "nodes"),
        "load_q": (conditions.load_q, network.size, "nodes"),
        "availability": (conditions.availability, devices.size, "devices"),
        "the target's p": (target.p, devices.size, "devices"),
        "the target's q": (target.q, devices.size, "devices"),
    }
    for name, (values, size, what) in given.items():
        if jnp.shape(values)[-1:] != (size,):
            raise InputError(
                f"{name} has shape {jnp.shape(values)}, but its last axis must be the {size} "
                f"{what} of {network.name}"
            )
    leaves = jax.tree.leaves((conditions, target))
    try:
        shape = jnp.broadcast_shapes(*(jnp.shape(leaf)[:-1] for leaf in leaves))
    except ValueError:
        shapes = ", ".join(f"{name} {jnp.shape(entry[0])}" for name, entry in given.items())
        raise InputError(f"the leading axes do not agree: {shapes}") from None

    def flat(leaf: Array) -> Array:
        width = jnp.shape(leaf)[-1]
        full = jnp.broadcast_to(jnp.asarray(leaf, float), (*shape, width))
        return full.reshape(math.prod(shape), width)

    return shape, jax.tree.map(flat, conditions), jax.tree.map(flat, target)


@jax.jit
def assess(
    model: FlowModel,
    devices: Devices,
    dispatch: Dispatch,
    conditions: Conditions,
    target: Dispatch | None,
    state: Any = None,
) -> tuple[Array, Array]:
    """The objective and the worst excess on the AC flow, which is infinite where there is none."""
    flow = operate(model, devices, dispatch, conditions)
    objective = objective_of(model.network, devices, dispatch, conditions, flow, target, state)
    return objective, violation_of(model.network, flow)


def violation_of(network: Network, flow: Flow) -> Array:
    return jnp.where(flow.converged, worst_excess(network, flow), jnp.inf)


def objective_of(
    network: Network,
    devices: Devices,
    dispatch: Dispatch,
    conditions: Conditions,
    flow: Flow,
    target: Dispatch | None,
    state: Any,
) -> Array:
    """Half the squared distance to the target or, without one, the operating cost."""
    if target is not None:
        return ((dispatch.p - target.p) ** 2 + (dispatch.q - target.q) ** 2).sum(-1) / 2
    return step_cost(network, devices, dispatch, conditions, flow, state)
