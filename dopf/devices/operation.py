"""What a dispatch does to a network, and what it costs."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from dopf.devices.base import Conditions, Devices, Dispatch
from dopf.flow import Flow, FlowModel
from dopf.grid import Network
from dopf.pytree import Array


def at_nodes(network: Network, devices: Devices, power: Array) -> Array:
    """Per-device powers (..., devices) summed per node, (..., nodes)."""
    return jnp.zeros((*jnp.shape(power)[:-1], network.size)).at[..., devices.node].add(power)


def operate(model: FlowModel, devices: Devices, dispatch: Dispatch, conditions: Conditions) -> Flow:
    """The flow with the devices at their set-points."""
    p, q = (at_nodes(model.network, devices, power) for power in (dispatch.p, dispatch.q))
    return model(p, q, load_p=conditions.load_p, load_q=conditions.load_q)


def source_cost(
    network: Network, source_p: Array, source_q: Array, conditions: Conditions | None = None
) -> Array:
    """What the slack generators and any price charge for the source's power, (..., sources)."""
    units = network.generators.take(np.flatnonzero(network.generators.slack))
    place = np.argmax(units.node[:, None] == network.source.node, axis=1)
    cost = jnp.sum(units.cost_p(source_p[..., place]) + units.cost_q(source_q[..., place]), axis=-1)
    if conditions is None or "price" not in conditions.signals:
        return cost
    return cost + jnp.sum(conditions.tariff * source_p, axis=-1)


def step_cost(
    network: Network,
    devices: Devices,
    dispatch: Dispatch,
    conditions: Conditions,
    flow: Flow,
    state: Any = None,
) -> Array:
    """The devices' cost plus the source's."""
    cost = devices.cost(dispatch, conditions, state).sum(-1)
    return cost + source_cost(network, flow.source_p, flow.source_q, conditions)
